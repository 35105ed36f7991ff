"""The whole account of a take: what the speaker stands on, and the walls around it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from wallsense.dsp.echoes.echo import Echo, weigh_echoes
from wallsense.dsp.echoes.refinement import Fit
from wallsense.dsp.echoes.search import find_echoes
from wallsense.dsp.echoes.window import open_window
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.walls.background import remove_background
from wallsense.dsp.walls.cell_weights import cell_weights
from wallsense.dsp.walls.evidence import Evidence, Source
from wallsense.dsp.walls.explanation import explain
from wallsense.dsp.walls.filter_bank import FilterBank
from wallsense.dsp.walls.likelihood import Pulses
from wallsense.dsp.walls.planes import COARSE_BANDS, STEP
from wallsense.dsp.walls.proposals import heard_planes, near_planes
from wallsense.dsp.walls.rays import Layout
from wallsense.dsp.walls.refinement import Explanation, sharpened
from wallsense.dsp.walls.selection import weigh
from wallsense.dsp.walls.support import Support, supports

GAP_M = 0.025  # from the outermost microphone to the nearest wall that is sought: a cabinet's rim, and some air
BEYOND_M = 0.1  # a wall just out of range still hides what lies behind it
LATE_M = 0.8  # of path after the furthest wall's echo, for its corners and a loudspeaker's lag
RIVAL_COST = 3.0  # log odds against a cabinet that is not the likeliest for its direct sound
DOUBT = 4.0  # log odds for or against a table, that the walls may still overturn


class Driver(NamedTuple):
    """One loudspeaker's responses, the echoes that the ℓ1 search found in them, and the same responses as cells."""

    alignment: Alignment
    fit: Fit
    echoes: Sequence[Echo]
    bank: FilterBank
    source: Source


@dataclass(frozen=True, slots=True, eq=False)
class Scene:
    drivers: Sequence[Driver]
    support: Support
    walls: Explanation
    log_odds: float  # against neither table nor wall
    nearest_m: float  # at which a wall was sought


def explain_scene(alignments: Sequence[Alignment], max_distance_m: float) -> Scene:
    """One set of walls for all drivers, with the cabinet and the level of echoes under which they explain most."""
    rivals = zip(*(map(one.assuming, one.rivals) for one in alignments), strict=False)
    cabinets = [[_driver(one, max_distance_m) for one in assumed] for assumed in (alignments, *rivals)]

    def explain_at(drivers: Sequence[Driver], levels: slice, cost: float) -> list[tuple[float, Scene]]:
        shieldings = list(drivers[0].alignment.templates.shieldings.items())[levels]
        scenes = [(odds - cost, _explain_at(gain, drivers, max_distance_m)) for gain, odds in shieldings]
        return [(odds + scene.log_odds, scene) for odds, scene in scenes]

    costs = [0.0, *[RIVAL_COST] * len(cabinets)]
    firsts = [explain_at(drivers, slice(1), cost)[0] for drivers, cost in zip(cabinets, costs, strict=False)]
    best = int(np.argmax([odds for odds, _ in firsts]))
    scene = max([firsts[best], *explain_at(cabinets[best], slice(1, None), costs[best])], key=lambda pair: pair[0])[1]
    return replace(scene, walls=sharpened(scene.walls, [driver.echoes for driver in scene.drivers]))


def _explain_at(shielding: float, drivers: Sequence[Driver], max_distance_m: float) -> Scene:
    """On a table or in the air."""
    banks, sources = [one.bank for one in drivers], [replace(one.source, shielding=shielding) for one in drivers]
    accounts = map(supports, (driver.alignment for driver in drivers), banks, sources)
    positions = drivers[0].alignment.device.microphones_m
    nearest_m = min(float(np.linalg.norm(positions[:, :2], axis=1).max()) + GAP_M, max_distance_m / 2)
    distances_m = np.arange(nearest_m, max_distance_m + BEYOND_M, STEP[0])
    near = near_planes(distances_m)

    def scene_on(standing: Sequence[Support]) -> Scene:
        take = Evidence(
            tuple(map(remove_background, map(_standing_on, sources, standing), (d.echoes for d in drivers)))
        )
        heard = [heard_planes(d.echoes, s.layout, nearest_m) for s, d in zip(take.sources, drivers, strict=True)]
        walls, support = explain(take, np.vstack(heard), near, distances_m), max(standing, key=lambda s: s.log_odds)
        return Scene(drivers, support, walls, walls.log_odds + sum(one.log_odds for one in standing), nearest_m)

    in_the_air, on_a_table = zip(*accounts, strict=True)
    table_odds = sum(support.log_odds for support in on_a_table)
    if table_odds < -DOUBT:
        return scene_on(in_the_air)
    with_table = scene_on(on_a_table)
    # A near wall's echo can pass for a table's. If one is about as likely, the whole explanations decide.
    rival = weigh(Evidence(tuple(map(_standing_on, sources, in_the_air))), near, COARSE_BANDS).over_nothing.max()
    if table_odds > max(rival, 0) + DOUBT:
        return with_table
    return max(scene_on(in_the_air), with_table, key=lambda scene: scene.log_odds)


def _driver(alignment: Alignment, max_distance_m: float) -> Driver:
    fit = find_echoes(open_window(alignment, max_distance_m))
    furthest_m = float(np.linalg.norm(alignment.device.loudspeaker_m)) + 2 * max_distance_m + LATE_M
    bank, polar = FilterBank.design(alignment, furthest_m), alignment.templates.polar
    cells = bank.analyse(alignment.responses)
    source = Source(
        bands=bank.bands,
        pulses=Pulses(bank.tabulate(polar.shapes), polar.lags.astype(np.float64)),
        cells=cells,
        layout=Layout.of(alignment),
        doubt=polar.doubt,
        cell_weights=cell_weights(bank.bands, cells, alignment.samples_per_m),
        gains=np.ones((1, len(bank.bands.hops))),
    )
    return Driver(alignment, fit, weigh_echoes(fit), bank, source)


def _standing_on(source: Source, support: Support) -> Source:
    return replace(source, cells=support.cells, layout=source.layout._replace(table_m=support.depth_m))
