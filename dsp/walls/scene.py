"""The whole explanation of a take: what the speaker stands on, and the walls around it.

Some things must be assumed before walls can be sought: whether there is a table or a shelf and, if the profile has no
directivity, the cabinet's shape and how much it shields the microphones. The walls are sought under each assumption,
and the scene with the highest log odds wins.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.dsp.echoes import Echoes
from wallsense.dsp.walls import priors
from wallsense.dsp.walls.evidence import Evidence, Residual
from wallsense.dsp.walls.planes import GRID_STEP, grid, walls_at_range
from wallsense.dsp.walls.search import COARSE_BANDS, Explanation, search_walls
from wallsense.dsp.walls.surfaces import Support, find_shelf, stand_and_table, subtract_steep_echoes

MIN_GAP_M = 0.025  # from the outermost microphone to the nearest wall that is sought: a cabinet's rim, and some air
NEAR_GRID_M = 0.26  # the grid of near walls reaches this much further. Within it, a wall's paths overlap
OVERREACH_M = 0.1  # walls are sought this far out of range, since such a wall still hides what lies behind it
UNDECIDED_LOG_ODDS = 4.0  # the walls may still overturn log odds this large, for or against a table


@dataclass(frozen=True, slots=True, eq=False)
class Scene:
    echoes: Sequence[Echoes]  # of each loudspeaker
    support: Support  # as the loudspeaker that is surest of it hears it
    explanation: Explanation
    log_odds: float  # against neither table nor wall
    limits_m: tuple[float, float]  # the distances between which walls were sought
    rivals: tuple["Scene", ...] = ()  # less likely scenes, under the other cabinets and shieldings


def explain_scene(cabinets: Sequence[Sequence[Echoes]], max_distance_m: float) -> Scene:
    """One set of walls for all loudspeakers, under the cabinet and the shielding with which they explain most.

    Args:
        cabinets: For each cabinet that the profile leaves open, the echoes of each loudspeaker. The likeliest is first.
    """
    scenes = []
    for rank, echoes in enumerate(cabinets):
        residuals = [Residual.of(one.alignment, max_distance_m) for one in echoes]
        cabinet_log_odds = priors.RIVAL_CABINET_LOG_ODDS if rank else 0.0
        for shielding, shielding_log_odds in echoes[0].alignment.templates.shieldings:
            scene = _explain(echoes, [replace(one, shielding=shielding) for one in residuals], max_distance_m)
            scenes.append(replace(scene, log_odds=scene.log_odds + shielding_log_odds + cabinet_log_odds))
    best, *rivals = sorted(scenes, key=lambda scene: -scene.log_odds)
    return replace(best, rivals=tuple(rivals))


def _explain(echoes: Sequence[Echoes], residuals: Sequence[Residual], max_distance_m: float) -> Scene:
    """The best scene under one cabinet and one shielding."""
    microphones_m = residuals[0].layout.microphones_m
    nearest_m = min(np.hypot(microphones_m[:, 0], microphones_m[:, 1]).max() + MIN_GAP_M, max_distance_m / 2)
    distances_m = np.arange(nearest_m, max_distance_m + OVERREACH_M, GRID_STEP[0])
    azimuths_rad = np.arange(0, 2 * np.pi - GRID_STEP[1] / 2, GRID_STEP[1])
    near_grid = grid(distances_m[distances_m < nearest_m + NEAR_GRID_M], azimuths_rad)

    def search(evidence: Evidence) -> Explanation:
        pairs = zip(echoes, evidence.residuals, strict=True)
        proposed = np.vstack([walls_at_range(one.images_m, residual.layout).reshape(-1, 2) for one, residual in pairs])
        return search_walls(evidence, proposed[proposed[:, 0] > nearest_m], near_grid, distances_m)

    outcomes = []
    for supports in _likely_supports(echoes, residuals, near_grid):
        evidence = Evidence(tuple(map(subtract_steep_echoes, (one.residual for one in supports), echoes)))
        outcomes.append((supports, evidence, search(evidence)))
    supports, evidence, explanation = max(outcomes, key=lambda outcome: _log_odds(outcome[0]) + outcome[2].log_odds)
    # A shelf is sought last, since a flat array hears a table much as it does a shelf, and a wall may mimic one too.
    if shelf := find_shelf(evidence, explanation):
        under_shelf = search(shelf.evidence)
        if under_shelf.log_odds + shelf.log_ratio > explanation.log_odds:
            explanation = under_shelf
    surest = max(supports, key=lambda support: support.log_odds)
    log_odds = _log_odds(supports) + explanation.log_odds
    return Scene(echoes, surest, explanation, log_odds, (float(nearest_m), max_distance_m))


def _likely_supports(
    echoes: Sequence[Echoes], residuals: Sequence[Residual], near_grid: Floats
) -> list[Sequence[Support]]:
    """Every loudspeaker's support: on a stand, on a table, or both in turn if the walls must decide.

    A table must also beat the best near wall, whose echo can pass for a table's.
    """
    pairs = [stand_and_table(one.alignment, residual) for one, residual in zip(echoes, residuals, strict=True)]
    stands, tables = zip(*pairs, strict=True)
    if _log_odds(tables) < -UNDECIDED_LOG_ODDS:
        return [stands]
    near_walls = Evidence(tuple(stand.residual for stand in stands)).weigh(near_grid, COARSE_BANDS)
    if _log_odds(tables) > max(near_walls.over_nothing.max(), 0) + UNDECIDED_LOG_ODDS:
        return [tables]
    return [stands, tables]


def _log_odds(supports: Sequence[Support]) -> float:
    return sum(support.log_odds for support in supports)
