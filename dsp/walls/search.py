"""Search for the set of walls that explains the responses best.

An explanation grows from one wall, by adding whichever other wall raises its log odds most. Each new wall brings its
paths by the table and round its corners with the earlier ones. It must beat both an object in its place and no
reflector at all. Explanations are grown from a few first walls, and the best is kept.

Only the final explanation is refined: each of its walls is moved to the peak of its likelihood, whose curvature gives
the wall's standard deviations.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.dsp.walls import priors
from wallsense.dsp.walls.evidence import Candidates, Evidence
from wallsense.dsp.walls.planes import GRID_STEP, coincide, grid, lie_behind

COARSE_BANDS = 4  # a grid is scanned in the bands up to 2.5 kHz
NEAR_GRID_M = 0.26  # the grid of near walls reaches this far beyond the nearest. Within it, a wall's paths overlap
SHORTLIST = 6  # how many of the proposed planes are looked at closely
FIRST_WALLS = 2  # from how many of those an explanation is grown
NEXT_WALLS = 2  # how many candidates are looked at closely for each further wall
MAX_WALLS = 5
BOUNCE_HEIGHTS_M = (0.3, 1.8)  # the range of distances to a floor or ceiling by way of which a wall may be heard

# A point and its eight neighbours, in steps of distance and azimuth, and the same without the diagonal ones.
STENCIL = grid(np.array([0.0, -1.0, 1.0]), np.array([0.0, -1.0, 1.0]))
CROSS = STENCIL[(STENCIL == 0).any(1)]
# Turns values on the stencil into the gradient (two terms), the Hessian (three) and the height of a paraboloid.
TO_PARABOLOID = np.linalg.pinv([(x, y, x * x / 2, x * y, y * y / 2, 1) for x, y in STENCIL])
FINE_STEP = GRID_STEP / 8
MIN_CURVATURE = 0.25  # of a peak, in log odds per fine step squared. It limits both a move and a standard deviation


@dataclass(frozen=True, slots=True, eq=False)
class FoundWall:
    plane: Floats  # [2]
    deviations: Floats  # [2]: the standard deviations of its distance and azimuth, in metres and radians
    reflectance: float
    log_odds: float  # that it is a wall, given the other walls


class Explanation(NamedTuple):
    """Walls that explain the responses together."""

    log_odds: float  # against no wall at all
    remainder: Evidence  # with those walls subtracted. Its planes are in the order in which they were found


def near_candidates(evidence: Evidence, distances_m: Floats) -> Candidates:
    """The best planes of a grid close to the cabinet, where paths overlap and no single echo need fit a wall."""
    azimuths_rad = np.arange(0, 2 * np.pi - GRID_STEP[1] / 2, GRID_STEP[1])
    planes = grid(distances_m[distances_m < distances_m[0] + NEAR_GRID_M], azimuths_rad)
    return _climb(evidence, _scan(evidence, planes, SHORTLIST), (0.5,))


def search_walls(evidence: Evidence, proposed: Floats, distances_m: Floats) -> Explanation:
    """The best explanation that begins with one of the proposed planes.

    `distances_m` are those at which a second wall is sought, square to the first.
    """
    shortlist = _climb(evidence, _best_distinct(proposed, evidence.weigh(proposed).scores, SHORTLIST), (0.25,))
    candidates = np.vstack([shortlist.planes, proposed])
    explanations = [Explanation(0.0, evidence)]
    for first in _first_walls(shortlist):
        if not any(coincide(first[None], explanation.remainder.planes).any() for explanation in explanations):
            explanations += _grow(evidence, first, candidates, distances_m)
    return max(explanations, key=lambda explanation: explanation.log_odds)


def refit_walls(evidence: Evidence, planes: Floats) -> Explanation:
    """The best explanation by walls near these few planes. It takes a small part of the time of a search."""
    explanations = [Explanation(0.0, evidence)]
    if len(planes):
        near = _climb(evidence, planes, (0.5, 0.25))
        explanations += _grow(evidence, near.planes[np.argmax(near.scores)], near.planes, planes[:0, 0])
    return max(explanations, key=lambda explanation: explanation.log_odds)


def log_odds_of_each(evidence: Evidence, planes: Floats) -> Floats:
    """[planes]: for each plane, the log odds that it is a wall, given the others."""
    rests = (subtract_walls(evidence, np.delete(planes, index, 0)) for index in range(len(planes)))
    return np.array([_wall_log_odds(rest, plane) for rest, plane in zip(rests, planes, strict=True)])


def _wall_log_odds(evidence: Evidence, plane: Floats) -> float:
    return float(evidence.weigh(plane[None]).over_all[0]) + priors.SELECTION_LOG_ODDS


def _first_walls(shortlist: Candidates) -> Floats:
    """The best planes, and also the best that lie behind no other: a corner's echo may be clearer than its walls'."""
    planes, scores = shortlist.planes, shortlist.scores
    behind = lie_behind(planes, planes) & ~coincide(planes, planes)
    in_view = ~behind[:, shortlist.over_nothing > 0].any(1)
    return np.vstack(
        [_best_distinct(planes, scores, FIRST_WALLS), _best_distinct(planes[in_view], scores[in_view], FIRST_WALLS)]
    )


def _grow(evidence: Evidence, plane: Floats, candidates: Floats, distances_m: Floats) -> Iterator[Explanation]:
    """Yield ever larger explanations that begin with `plane`.

    The first wall may be unlikely by itself: in a corner, it is the two walls together that explain the responses.
    """
    first = _climb(evidence, plane[None], (0.125,))
    if first.over_nothing[0] < priors.SQUARE_WALL_LOG_ODDS:
        return
    log_odds, evidence = float(first.scores[0]), evidence.subtract_wall(first.planes[0])
    if len(distances_m):
        square = grid(distances_m, first.planes[0, 1] + np.array([-np.pi / 2, np.pi / 2]))
        candidates = np.vstack([candidates, _climb(evidence, _scan(evidence, square, NEXT_WALLS), (0.5,)).planes])
    while True:
        yield Explanation(log_odds, evidence)
        in_conflict = lie_behind(candidates, evidence.planes).any(1) | lie_behind(evidence.planes, candidates).any(0)
        if in_conflict.all():
            return
        weighed = evidence.weigh(candidates[~in_conflict])
        plausible = weighed.over_nothing > priors.WALL_LOG_ODDS
        candidates = weighed.planes[plausible]
        if not len(candidates) or len(evidence.planes) == MAX_WALLS:
            return
        tried = _climb(evidence, _best_distinct(candidates, weighed.scores[plausible], NEXT_WALLS), (0.25, 0.125))
        best = int(np.argmax(tried.scores))
        if tried.scores[best] < 0:
            return
        log_odds, evidence = log_odds + float(tried.scores[best]), evidence.subtract_wall(tried.planes[best])


def prefer_nearer(remainder: Evidence, candidates: Floats) -> Floats:
    """Replace each wall by one in front of it, if that is heard too. A wall's floor bounce mimics a wall behind it."""
    planes = remainder.planes.copy()
    for index, (distance_m, azimuth_rad) in enumerate(planes):
        parallel = np.cos(candidates[:, 1] - azimuth_rad) > np.cos(GRID_STEP[1])
        heights_m = np.sqrt(np.maximum(distance_m**2 - candidates[:, 0] ** 2, 0))
        may_bounce = (heights_m > BOUNCE_HEIGHTS_M[0]) & (heights_m < BOUNCE_HEIGHTS_M[1])
        nearer = candidates[parallel & may_bounce & ~lie_behind(candidates, np.delete(planes, index, 0)).any(1)]
        if len(nearer):
            best = _best_distinct(nearer, remainder.weigh(nearer).scores, NEXT_WALLS)
            tried = _climb(remainder, best, (0.25, 0.125))
            # The prior favours it for being parallel to the wall behind it. That proves nothing, so more is asked.
            if tried.over_all.max() + priors.SQUARE_WALL_LOG_ODDS > 0:
                planes[index] = tried.planes[np.argmax(tried.scores)]
    return planes


def refine_walls(evidence: Evidence, planes: Floats) -> tuple[FoundWall, ...]:
    """Refine each wall with the others subtracted, and keep those that are still likelier than not, nearest first."""
    planes, turn_sd_rad = _turn_together(evidence, planes)
    walls = []
    for index in range(len(planes)):
        wall = _refine_wall(subtract_walls(evidence, np.delete(planes, index, 0)), planes[index])
        wall.deviations[1] = max(wall.deviations[1], turn_sd_rad)
        planes[index] = wall.plane
        walls.append(wall)
    return tuple(sorted((wall for wall in walls if wall.log_odds > 0), key=lambda wall: float(wall.plane[0])))


def _turn_together(evidence: Evidence, planes: Floats) -> tuple[Floats, float]:
    """Turn all walls by one angle, since their corners let none turn alone.

    Returns the new planes, and the standard deviation of that angle in radians.
    """
    if len(planes) < 2:
        return planes.copy(), 0.0

    @cache
    def log_odds(steps: int) -> float:
        return _joint_log_odds(evidence, evidence.moved(planes, steps * FINE_STEP * [0, 1]))

    best = 0
    while max(log_odds(best - 1), log_odds(best + 1)) > log_odds(best):
        best = max(best - 1, best + 1, key=log_odds)
    curvature = max(2 * log_odds(best) - log_odds(best - 1) - log_odds(best + 1), MIN_CURVATURE)
    peak = best + (log_odds(best + 1) - log_odds(best - 1)) / 2 / curvature
    return evidence.moved(planes, peak * FINE_STEP * [0, 1]), float(FINE_STEP[1] / np.sqrt(curvature))


def _refine_wall(evidence: Evidence, plane: Floats) -> FoundWall:
    """Move a wall to the top of its peak, which a paraboloid through nine points describes."""
    plane = _climb(evidence, plane[None], (0.25, 0.25)).planes[0]
    paraboloid = TO_PARABOLOID @ evidence.weigh(evidence.moved(plane, STENCIL * FINE_STEP)).over_nothing
    gradient, hessian = paraboloid[:2], paraboloid[[[2, 3], [3, 4]]]
    curvatures, axes = np.linalg.eigh(-hessian)
    covariance = axes / np.maximum(curvatures, MIN_CURVATURE) @ axes.T
    plane = evidence.moved(plane, np.clip(covariance @ gradient, -1, 1) * FINE_STEP)
    deviations = np.sqrt(covariance.diagonal()) * FINE_STEP
    # An error of azimuth moves the distance too.
    deviations[0] = np.hypot(deviations[0], evidence.moved(plane, deviations * [0, 1])[0] - plane[0])
    return FoundWall(plane, deviations, evidence.midrange_reflectance(plane), _wall_log_odds(evidence, plane))


def _joint_log_odds(evidence: Evidence, planes: Floats) -> float:
    """The log odds of all these walls against none: the sum of each one's, given those before it."""
    total = 0.0
    for index, plane in enumerate(planes):
        if index:
            evidence = evidence.subtract_wall(planes[index - 1])
        total += float(evidence.weigh(plane[None]).over_nothing[0])
    return total


def subtract_walls(evidence: Evidence, planes: Floats) -> Evidence:
    return reduce(Evidence.subtract_wall, planes, evidence)


def _scan(evidence: Evidence, planes: Floats, count: int) -> Floats:
    """The best few planes of a grid."""
    return _best_distinct(planes, evidence.weigh(planes, COARSE_BANDS).over_nothing, count)


def _climb(evidence: Evidence, planes: Floats, scales: Sequence[float]) -> Candidates:
    """Move each plane to the likeliest of its neighbours, once for each of these fractions of a grid step."""
    for scale in scales:
        tried = evidence.weigh(evidence.moved(planes[:, None], scale * CROSS * GRID_STEP).reshape(-1, 2))
        best = len(CROSS) * np.arange(len(planes)) + tried.over_nothing.reshape(-1, len(CROSS)).argmax(1)
        planes = tried.planes[best]
    return Candidates(planes, tried.over_nothing[best], tried.over_all[best])


def _best_distinct(planes: Floats, scores: Floats, count: int) -> Floats:
    """Up to `count` planes with the highest scores, best first, of which no two are the same wall."""
    kept: list[int] = []
    order = np.argsort(-scores)[: 16 * count]
    while len(order) and len(kept) < count:
        kept.append(order[0])
        order = order[~coincide(planes[order], planes[order[:1]])[:, 0]]
    return planes[kept]
