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
from wallsense.dsp.walls.planes import STEP
from wallsense.dsp.walls.proposals import heard_planes, near_planes
from wallsense.dsp.walls.rays import Layout
from wallsense.dsp.walls.settling import Explanation
from wallsense.dsp.walls.support import Support, supports
from wallsense.dsp.walls.worth import cell_worth

GAP_M = 0.025  # from the outermost microphone to the nearest wall that is sought: a cabinet's rim, and some air
BEYOND_M = 0.1  # a wall just out of range still hides what lies behind it
LATE_M = 0.8  # of path after the furthest wall's echo, for its corners and a loudspeaker's lag
DOUBTFUL = (-4.0, 30.0)  # log odds of a table that the walls may still overturn: a near wall can pass for one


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
    in_the_air, on_a_table = zip(*accounts, strict=True)
    table_odds = sum(support.log_odds for support in on_a_table)
    scenes = []
    for standing, odds, possible in (
        (in_the_air, 0.0, table_odds < DOUBTFUL[1]),
        (on_a_table, table_odds, table_odds > DOUBTFUL[0]),
    ):
        if possible:
            take = Evidence(tuple(map(_standing_on, sources, drivers, standing)))
            heard = [heard_planes(d.echoes, s.layout, nearest_m) for s, d in zip(take.sources, drivers, strict=True)]
            walls = explain(take, np.vstack(heard), near_planes(distances_m), distances_m)
            support = max(standing, key=lambda support: support.log_odds)
            noises = tuple(source.cells.floor for source in sources)
            scenes.append((odds + walls.log_odds, Scene(support, walls, noises, nearest_m)))
    return max(scenes, key=lambda scene: scene[0])[1]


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


def _standing_on(source: Source, driver: Driver, support: Support) -> Source:
    source = replace(source, cells=support.cells, layout=source.layout._replace(table_m=support.depth_m))
    return remove_background(source, driver.echoes)
