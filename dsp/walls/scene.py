"""The whole account of a take: what the speaker stands on, and the walls around it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.dsp.echoes import Echoes
from wallsense.dsp.walls.evidence import Evidence, Source
from wallsense.dsp.walls.search import COARSE_BANDS, STEP, Explanation, find_walls, grid, planes_of, weigh
from wallsense.dsp.walls.surfaces import Standing, find_shelf, remove_background, standings

GAP_M = 0.025  # from the outermost microphone to the nearest wall that is sought: a cabinet's rim, and some air
NEAR_M = 0.26  # from there: a nearer wall's paths overlap, and no single echo need fit them
BEYOND_M = 0.1  # a wall just out of range still hides what lies behind it
RIVAL_COST = 3.0  # log odds against a cabinet, or a length of its pulse, that is not the likeliest
DOUBT = 4.0  # log odds for or against a table, that the walls may still overturn


@dataclass(frozen=True, slots=True, eq=False)
class Scene:
    echoes: Sequence[Echoes]  # of each loudspeaker
    standing: Standing
    walls: Explanation
    log_odds: float  # against neither table nor wall
    limits_m: tuple[float, float]  # between which walls were sought
    rivals: tuple["Scene", ...] = ()  # less likely, under the other cabinets and levels that the profile leaves open


def explain_scene(cabinets: Sequence[Sequence[Echoes]], max_distance_m: float) -> Scene:
    """One set of walls for all loudspeakers, with the cabinet and the level of echoes under which they explain most.

    `cabinets` has the echoes of each loudspeaker under each cabinet that the profile leaves open, the likeliest first.
    """
    scenes = []
    for echoes in cabinets:
        sources = [Source.of(one.alignment, max_distance_m) for one in echoes]
        for gain, odds in echoes[0].alignment.templates.shieldings:
            scene = _explain(echoes, [replace(source, shielding=gain) for source in sources], max_distance_m)
            scenes.append(replace(scene, log_odds=scene.log_odds + odds - RIVAL_COST * (echoes is not cabinets[0])))
    best, *rivals = sorted(scenes, key=lambda scene: -scene.log_odds)
    return replace(best, rivals=tuple(rivals))


def _explain(echoes: Sequence[Echoes], sources: Sequence[Source], max_distance_m: float) -> Scene:
    nearest_m = min(np.hypot(*sources[0].layout.microphones_m.T[:2]).max() + GAP_M, max_distance_m / 2)
    distances_m = np.arange(nearest_m, max_distance_m + BEYOND_M, STEP[0])
    near = grid(distances_m[distances_m < nearest_m + NEAR_M], np.arange(0, 2 * np.pi - STEP[1] / 2, STEP[1]))

    def search(take: Evidence) -> Explanation:
        heard = np.vstack(list(map(_proposals, take.sources, echoes)))
        return find_walls(take, heard[heard[:, 0] > nearest_m], near, distances_m)

    choices = _table_or_stand(echoes, sources, near)
    takes = [Evidence(tuple(map(remove_background, (one.source for one in each), echoes))) for each in choices]
    explained = zip(choices, takes, map(search, takes), strict=True)
    each, take, walls = max(explained, key=lambda scene: _log_odds(scene[0]) + scene[2].log_odds)
    # Only now, since a flat array hears a table much as it does a shelf. A wall may mimic one too.
    if shelf := find_shelf(take, walls):
        under_it = search(shelf.take)
        walls = under_it if under_it.log_odds + shelf.log_ratio > walls.log_odds else walls
    clearest, limits_m = max(each, key=lambda one: one.log_odds), (float(nearest_m), max_distance_m)
    return Scene(echoes, clearest, walls, _log_odds(each) + walls.log_odds, limits_m)


def _table_or_stand(echoes: Sequence[Echoes], sources: Sequence[Source], near: Floats) -> list[Sequence[Standing]]:
    """Both, if the whole explanations must decide: a `near` wall's echo can pass for a table's."""
    on_a_stand, on_a_table = zip(*map(standings, (one.alignment for one in echoes), sources), strict=True)
    if _log_odds(on_a_table) < -DOUBT:
        return [on_a_stand]
    wall_odds = weigh(Evidence(tuple(one.source for one in on_a_stand)), near, COARSE_BANDS).over_nothing.max()
    return [on_a_table] if _log_odds(on_a_table) > max(wall_odds, 0) + DOUBT else [on_a_stand, on_a_table]


def _log_odds(each: Sequence[Standing]) -> float:
    return sum(one.log_odds for one in each)


def _proposals(source: Source, echoes: Echoes) -> Floats:
    return planes_of(echoes.images_m, source.layout).reshape(-1, 2)
