"""Search for the set of walls that explains the responses best.

An explanation grows from one wall, by adding whichever other wall raises its log odds most. Each new wall brings its
paths by the table and round its corners with the earlier ones. It must beat both an object in its place and no
reflector at all. Explanations are grown from a few first walls. The best is then refined: each of its walls is moved
to the peak of its likelihood, whose curvature gives the wall's standard deviations.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, reduce

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.dsp.walls import priors
from wallsense.dsp.walls.evidence import Candidates, Evidence
from wallsense.dsp.walls.planes import GRID_STEP, coincide, grid, lie_behind

COARSE_BANDS = 4  # a grid is scanned in the bands up to 2.5 kHz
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


@dataclass(frozen=True, slots=True, eq=False)
class Explanation:
    walls: tuple[FoundWall, ...]  # nearest first
    remainder: Evidence  # with all of them subtracted
    log_odds: float  # against no wall at all


def search_walls(evidence: Evidence, proposed: Floats, near_grid: Floats, distances_m: Floats) -> Explanation:
    """The best explanation that begins with a proposed wall or a near one.

    Args:
        proposed: The planes that the single echoes suggest.
        near_grid: Planes close to the cabinet, where paths overlap and no single echo need fit a wall.
        distances_m: The distances at which a wall is sought square to the first.
    """
    near = _climb(evidence, _scan(evidence, near_grid, SHORTLIST), (0.5,)).planes
    starts = np.vstack([proposed, near])
    shortlist = _climb(evidence, _best_distinct(starts, evidence.weigh(starts).scores, SHORTLIST), (0.25,))
    candidates = np.vstack([shortlist.planes, proposed])
    explanations = [(0.0, evidence.planes)]
    for first in _first_walls(shortlist):
        if not any(coincide(first[None], planes).any() for _, planes in explanations):
            explanations += _grow(evidence, first, candidates, distances_m)
    _, best = max(explanations, key=lambda explanation: explanation[0])
    return _refine(evidence, _prefer_nearer(evidence, best, candidates))


def _first_walls(shortlist: Candidates) -> Floats:
    """The best planes, and also the best that lie behind no other: a corner's echo may be clearer than its walls'."""
    planes, scores = shortlist.planes, shortlist.scores
    behind = lie_behind(planes, planes) & ~coincide(planes, planes)
    in_view = ~behind[:, shortlist.over_nothing > 0].any(1)
    return np.vstack(
        [_best_distinct(planes, scores, FIRST_WALLS), _best_distinct(planes[in_view], scores[in_view], FIRST_WALLS)]
    )


def _grow(evidence: Evidence, plane: Floats, candidates: Floats, distances_m: Floats) -> Iterator[tuple[float, Floats]]:
    """Yield the log odds and the planes of ever larger explanations that begin with `plane`.

    The first wall may be unlikely by itself: in a corner, it is the two walls together that explain the responses.
    """
    first = _climb(evidence, plane[None], (0.125,))
    if first.over_nothing[0] < priors.SQUARE_WALL_LOG_ODDS:
        return
    log_odds, evidence = float(first.scores[0]), evidence.subtract_wall(first.planes[0])
    square = grid(distances_m, first.planes[0, 1] + np.array([-np.pi / 2, np.pi / 2]))
    candidates = np.vstack([candidates, _climb(evidence, _scan(evidence, square, NEXT_WALLS), (0.5,)).planes])
    while True:
        yield log_odds, evidence.planes
        in_conflict = lie_behind(candidates, evidence.planes).any(1) | lie_behind(evidence.planes, candidates).any(0)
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


def _prefer_nearer(evidence: Evidence, planes: Floats, candidates: Floats) -> Floats:
    """Replace each wall by one in front of it, if that is heard too. A wall's floor bounce mimics a wall behind it."""
    planes = planes.copy()
    for index, (distance_m, azimuth_rad) in enumerate(planes):
        parallel = np.cos(candidates[:, 1] - azimuth_rad) > np.cos(GRID_STEP[1])
        heights_m = np.sqrt(np.maximum(distance_m**2 - candidates[:, 0] ** 2, 0))
        may_bounce = (heights_m > BOUNCE_HEIGHTS_M[0]) & (heights_m < BOUNCE_HEIGHTS_M[1])
        nearer = candidates[parallel & may_bounce & ~lie_behind(candidates, np.delete(planes, index, 0)).any(1)]
        if len(nearer):
            remainder = _subtract_all(evidence, planes)
            best = _best_distinct(nearer, remainder.weigh(nearer).scores, NEXT_WALLS)
            tried = _climb(remainder, best, (0.25, 0.125))
            # The prior favours it for being parallel to the wall behind it. That proves nothing, so more is asked.
            if tried.over_all.max() + priors.SQUARE_WALL_LOG_ODDS > 0:
                planes[index] = tried.planes[np.argmax(tried.scores)]
    return planes


def _refine(evidence: Evidence, planes: Floats) -> Explanation:
    """Refine each wall with the others subtracted, and keep those that are still likelier than not."""
    planes, turn_sd_rad = _turn_together(evidence, planes)
    walls = []
    for index in range(len(planes)):
        wall = _refine_wall(_subtract_all(evidence, np.delete(planes, index, 0)), planes[index])
        wall.deviations[1] = max(wall.deviations[1], turn_sd_rad)
        planes[index] = wall.plane
        walls.append(wall)
    kept = sorted((wall for wall in walls if wall.log_odds > 0), key=lambda wall: float(wall.plane[0]))
    planes = np.reshape([wall.plane for wall in kept], (-1, 2))
    return Explanation(tuple(kept), _subtract_all(evidence, planes), _joint_log_odds(evidence, planes))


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
    log_odds = float(evidence.weigh(plane[None]).over_all[0]) + priors.SELECTION_LOG_ODDS
    return FoundWall(plane, deviations, evidence.midrange_reflectance(plane), log_odds)


def _joint_log_odds(evidence: Evidence, planes: Floats) -> float:
    """The log odds of all these walls against none: the sum of each one's, given those before it."""
    total = 0.0
    for index, plane in enumerate(planes):
        if index:
            evidence = evidence.subtract_wall(planes[index - 1])
        total += float(evidence.weigh(plane[None]).over_nothing[0])
    return total


def _subtract_all(evidence: Evidence, planes: Floats) -> Evidence:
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
