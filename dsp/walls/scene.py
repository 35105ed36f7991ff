"""The whole account of a take: what the speaker stands on, and the walls around it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from wallsense.dsp.arrays import Floats
from wallsense.dsp.echoes.evidence import Echo
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.walls.background import remove_background
from wallsense.dsp.walls.evidence import Evidence, Source
from wallsense.dsp.walls.explanation import explain
from wallsense.dsp.walls.filter_bank import FilterBank
from wallsense.dsp.walls.likelihood import Pulses
from wallsense.dsp.walls.materials import WALLS, WALLS_OF_UNKNOWN_DIRECTIVITY
from wallsense.dsp.walls.odds import weigh
from wallsense.dsp.walls.planes import COARSE_BANDS, STEP
from wallsense.dsp.walls.proposals import heard_planes, near_planes
from wallsense.dsp.walls.rays import Layout
from wallsense.dsp.walls.settling import Explanation
from wallsense.dsp.walls.support import Support, supports
from wallsense.dsp.walls.worth import cell_worth

GAP_M = 0.025  # from the outermost microphone to the nearest wall that is sought: a cabinet's rim, and some air
BEYOND_M = 0.1  # a wall just out of range still hides what lies behind it
LATE_M = 0.8  # of path after the furthest wall's echo, for its corners and a loudspeaker's lag
DOUBT = 4.0  # log odds for or against a table, that the walls may still overturn


class Driver(NamedTuple):
    """One loudspeaker's responses, and the echoes that the ℓ1 search found in them."""

    alignment: Alignment
    echoes: Sequence[Echo]


@dataclass(frozen=True, slots=True, eq=False)
class Scene:
    support: Support
    walls: Explanation
    noises: tuple[Floats, ...]  # of each driver's cells
    nearest_m: float  # at which a wall was sought


def explain_scene(drivers: Sequence[Driver], max_distance_m: float) -> Scene:
    """One set of walls for all drivers, on a table or in the air."""
    sources, accounts = zip(*(_prepare(driver.alignment, max_distance_m) for driver in drivers), strict=True)
    positions = drivers[0].alignment.device.microphones_m
    nearest_m = min(float(np.linalg.norm(positions[:, :2], axis=1).max()) + GAP_M, max_distance_m / 2)
    distances_m = np.arange(nearest_m, max_distance_m + BEYOND_M, STEP[0])
    near, noises = near_planes(distances_m), tuple(source.cells.floor for source in sources)

    def scene_on(standing: Sequence[Support]) -> Scene:
        take = Evidence(
            tuple(map(remove_background, map(_standing_on, sources, standing), (d.echoes for d in drivers)))
        )
        heard = [heard_planes(d.echoes, s.layout, nearest_m) for s, d in zip(take.sources, drivers, strict=True)]
        support = max(standing, key=lambda support: support.log_odds)
        return Scene(support, explain(take, np.vstack(heard), near, distances_m), noises, nearest_m)

    in_the_air, on_a_table = zip(*accounts, strict=True)
    table_odds = sum(support.log_odds for support in on_a_table)
    if table_odds < -DOUBT:
        return scene_on(in_the_air)
    with_table = scene_on(on_a_table)
    # A near wall's echo can pass for a table's. If one is about as likely, the whole explanations decide.
    rival = weigh(Evidence(tuple(map(_standing_on, sources, in_the_air))), near, COARSE_BANDS).over_nothing.max()
    if table_odds > max(rival, 0) + DOUBT:
        return with_table
    without = scene_on(in_the_air)
    return with_table if table_odds + with_table.walls.log_odds > without.walls.log_odds else without


def _prepare(alignment: Alignment, max_distance_m: float) -> tuple[Source, tuple[Support, Support]]:
    furthest_m = float(np.linalg.norm(alignment.device.loudspeaker_m)) + 2 * max_distance_m + LATE_M
    bank, polar = FilterBank.design(alignment, furthest_m), alignment.polar
    cells = bank.analyse(alignment.responses)
    source = Source(
        bands=bank.bands,
        pulses=Pulses(bank.tabulate(polar.shapes), polar.lags.astype(np.float64)),
        cells=cells,
        layout=Layout.of(alignment),
        materials=WALLS if alignment.device.calibration.has_directivity else WALLS_OF_UNKNOWN_DIRECTIVITY,
        worth=cell_worth(bank.bands, cells, alignment.samples_per_m),
        gains=np.ones((1, len(bank.bands.hops))),
    )
    return source, supports(alignment, bank, source)


def _standing_on(source: Source, support: Support) -> Source:
    return replace(source, cells=support.cells, layout=source.layout._replace(table_m=support.depth_m))
