"""Search for the planes that explain the responses best.

Every kind of plane is weighed and subtracted in the same way, and differs only in its prior. The order matters, though,
since a small flat array can mistake one kind for another. Steep echoes go first, because in the bass they look like any
wall's. The walls come next. A shelf comes last, because it is heard mainly by its corner with a wall.

An explanation grows from one wall, by adding whichever other wall raises its log odds most. Each new wall brings its
paths by the table and round its corners with the earlier ones. It must beat both an object in its place and no
reflector at all. Explanations are grown from a few first walls, and the best is kept.

At the end, an explanation is refined: each of its walls is moved to the peak of its likelihood, whose curvature gives
the wall's standard deviations.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.dsp.walls import priors
from wallsense.dsp.walls.echoes import Echoes
from wallsense.dsp.walls.evidence import Candidates, Evidence, Residual
from wallsense.dsp.walls.planes import GRID_STEP, UP, coincide, grid, lie_behind, planes_of_images, walls_at_range

# A grid is scanned in the lowest bands alone, up to 2.5 kHz. That is quicker, and forgives a coarser grid.
COARSE_BANDS = 4
NEAR_GRID_M = 0.26  # the grid of near walls reaches this far beyond the nearest. Within it, a wall's paths overlap
SHORTLIST = 6  # how many of the proposed planes are looked at closely
BEAM = 2  # how many alternatives are followed up, for the first wall and for each further one
SHELF_HEIGHTS_M = np.arange(0.04, 0.8, 0.008)  # the heights to try, above the array
# A steep echo with a shorter path may be a wall's own, since the loudspeaker lies below the array.
MIN_STEEP_RANGE_M = 0.9
BOUNCE_HEIGHTS_M = (0.3, 1.8)  # the range of distances to a floor or ceiling by way of which a wall may be heard

STENCIL = grid([0, -1, 1], [0, -1, 1])  # a point and its eight neighbours, in steps of distance and azimuth
FINE_STEP = GRID_STEP / 8
MIN_CURVATURE = 0.25  # of a peak, in log odds per fine step squared. It limits both a move and a standard deviation


@dataclass(frozen=True, slots=True, eq=False)
class FoundWall:
    plane: Floats  # [3]
    deviations: Floats  # [2]: the standard deviations of its distance and azimuth, in metres and radians
    reflectance: float
    log_odds: float  # that it is a wall, given the other walls


class Explanation(NamedTuple):
    """Walls that explain the responses together."""

    log_odds: float  # against no wall at all
    remainder: Evidence  # with those walls subtracted. They are listed in the order in which they were found


def subtract_steep_echoes(residual: Residual, echoes: Echoes) -> Residual:
    """Subtract the plane of each steep echo that is clearly there, unless a wall at its range explains it as well.

    These are the floor, the ceiling, cupboards, and their corners with the walls.
    """
    images_m = echoes.images_m[echoes.are_steep & (echoes.ranges_m > MIN_STEEP_RANGE_M)]
    if not len(images_m):
        return residual
    planes, walls = planes_of_images(images_m, residual.layout), walls_at_range(images_m, residual.layout)
    as_wall = Evidence((residual,)).log_ratios(walls.reshape(-1, 3))[0].reshape(len(walls), -1).max(1)
    # Only the horizontal plane is calibrated, so the directivity towards a steep plane counts as unknown.
    evidence = Evidence((replace(residual, directivity_uncertainty=1.0),))
    as_steep = evidence.log_ratios(planes)[0]
    accepted = (as_steep > as_wall) & (as_steep + priors.plane_log_odds(planes, evidence.walls) > 0)
    clearest_first = planes[accepted][np.argsort(-as_steep[accepted])]
    return replace(residual, cells=_subtract_all(evidence, clearest_first).residuals[0].cells)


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
    firsts = np.vstack([_first_walls(shortlist), _side_of_corner(evidence, shortlist, distances_m[0])])
    is_repeated = np.tril(coincide(firsts, firsts), -1).any(1)
    for first in firsts[~is_repeated]:
        explanations += _grow(evidence, first, candidates, distances_m)
    return max(explanations, key=lambda explanation: explanation.log_odds)


def refit_walls(evidence: Evidence, planes: Floats) -> Explanation:
    """The best explanation by walls near these few planes. It takes a small part of the time of a search."""
    explanations = [Explanation(0.0, evidence)]
    if len(planes):
        near = _climb(evidence, planes, (0.5, 0.25))
        explanations += _grow(evidence, near.planes[np.argmax(near.scores)], near.planes, distances_m=np.zeros(0))
    return max(explanations, key=lambda explanation: explanation.log_odds)


def search_under_shelf(
    evidence: Evidence, explanation: Explanation, proposed: Floats, distances_m: Floats
) -> tuple[Evidence, Explanation]:
    """Seek a shelf, and then the walls again. Returns `evidence` and `explanation` as they are if that is no better.

    The corner between a shelf and the wall behind the speaker would pass for a wall to either side. The cabinet shades
    the shelf's own echo, so the shelf is fitted together with that corner.
    """
    if not len(explanation.remainder.walls):
        return evidence, explanation
    beside_wall, shelves = evidence.subtract(explanation.remainder.walls[0]), grid(SHELF_HEIGHTS_M, 0, UP)
    log_ratios = beside_wall.log_ratios(shelves)[0]
    shelf = shelves[np.argmax(log_ratios)]
    if log_ratios.max() + priors.plane_log_odds(shelf[None], beside_wall.walls)[0] < 0:
        return evidence, explanation
    less_shelf = evidence.subtract(shelf, beside_wall.fit(shelf)._replace(corners=evidence.planes))
    under_shelf = search_walls(less_shelf, proposed, distances_m)
    if under_shelf.log_odds > max(explanation.log_odds - log_ratios.max(), 0):
        return less_shelf, under_shelf
    return evidence, explanation


def prefer_nearer(remainder: Evidence, candidates: Floats) -> Floats:
    """The walls [count, 3] of an explanation, each replaced by a parallel one in front of it if that is heard too.

    A wall's echo by way of the floor or the ceiling mimics a wall behind it.
    """
    planes = remainder.walls
    for index, (distance_m, azimuth_rad, _) in enumerate(planes):
        parallel = np.cos(candidates[:, 1] - azimuth_rad) > np.cos(GRID_STEP[1])
        heights_m = np.sqrt(np.maximum(distance_m**2 - candidates[:, 0] ** 2, 0))
        may_bounce = (heights_m > BOUNCE_HEIGHTS_M[0]) & (heights_m < BOUNCE_HEIGHTS_M[1])
        nearer = candidates[parallel & may_bounce & ~lie_behind(candidates, np.delete(planes, index, 0)).any(1)]
        if len(nearer):
            tried = _climb(remainder, nearer[[np.argmax(remainder.weigh(nearer).scores)]], (0.25, 0.125))
            # The prior favours it for being parallel to the wall behind it. That proves nothing, so more is asked.
            if tried.over_all[0] + priors.SQUARE_WALL_LOG_ODDS > 0:
                planes[index] = tried.planes[0]
    return planes


def refine_walls(evidence: Evidence, planes: Floats) -> tuple[FoundWall, ...]:
    """Refine each wall with the others subtracted, and keep those that are still likelier than not, nearest first."""
    planes, turn_sd_rad = _turn_together(evidence, planes)
    walls = []
    for index in range(len(planes)):
        wall = _refine_wall(_subtract_all(evidence, np.delete(planes, index, 0)), planes[index])
        wall.deviations[1] = max(wall.deviations[1], turn_sd_rad)
        planes[index] = wall.plane
        walls.append(wall)
    return tuple(sorted((wall for wall in walls if wall.log_odds > 0), key=lambda wall: float(wall.plane[0])))


def explain_by(evidence: Evidence, planes: Floats) -> Explanation:
    """The explanation by just these walls. Its log odds are the sum of each wall's, given those before it."""
    log_odds = 0.0
    for plane in planes:
        log_odds += float(evidence.weigh(plane[None]).over_nothing[0])
        evidence = evidence.subtract(plane)
    return Explanation(log_odds, evidence)


def _first_walls(shortlist: Candidates) -> Floats:
    """The best planes, and also the best that lie behind no other: a corner's echo may be clearer than its walls'."""
    planes, scores = shortlist.planes, shortlist.scores
    behind = lie_behind(planes, planes) & ~coincide(planes, planes)
    in_view = ~behind[:, shortlist.over_nothing > 0].any(1)
    return np.vstack([_best_distinct(planes, scores, BEAM), _best_distinct(planes[in_view], scores[in_view], BEAM)])


def _side_of_corner(evidence: Evidence, shortlist: Candidates, nearest_m: float) -> Floats:
    """One wall [0 or 1, 3] of the square corner that one of the best planes may be the echo of.

    If a corner's walls are equally far off, their echoes arrive together, and neither proposes its wall. The echo of
    the corner itself comes alone, from midway between them and from √2 times as far.
    """
    corners = _best_distinct(shortlist.planes, shortlist.scores, BEAM)
    sides = corners[:, None] * [np.sqrt(0.5), 1, 1] + grid(0, [-np.pi / 4, np.pi / 4])  # [corners, left or right, 3]
    sides = sides[sides[:, 0, 0] > nearest_m]
    if not len(sides):
        return np.zeros((0, 3))
    log_odds = evidence.weigh(sides.reshape(-1, 3)).over_nothing.reshape(-1, 2)
    corner = np.argmax(log_odds.sum(1))
    likelier_side: Floats = sides[corner, [np.argmax(log_odds[corner])]]
    return likelier_side


def _grow(evidence: Evidence, plane: Floats, candidates: Floats, distances_m: Floats) -> Iterator[Explanation]:
    """Yield ever larger explanations that begin with `plane`.

    Further walls come from the `candidates`, and from a scan of `distances_m` square to the first wall.
    The first wall may be unlikely by itself: in a corner, it is the two walls together that explain the responses.
    """
    first = _climb(evidence, plane[None], (0.125,))
    if first.over_nothing[0] < priors.SQUARE_WALL_LOG_ODDS:
        return
    log_odds, evidence = float(first.scores[0]), evidence.subtract(first.planes[0])
    if len(distances_m):
        square = grid(distances_m, first.planes[0, 1] + np.array([-np.pi / 2, np.pi / 2]))
        candidates = np.vstack([candidates, _climb(evidence, _scan(evidence, square, BEAM), (0.5,)).planes])
    while True:
        yield Explanation(log_odds, evidence)
        in_conflict = lie_behind(candidates, evidence.walls).any(1) | lie_behind(evidence.walls, candidates).any(0)
        if in_conflict.all():
            return
        weighed = evidence.weigh(candidates[~in_conflict])
        plausible = weighed.over_nothing > priors.WALL_LOG_ODDS
        candidates = weighed.planes[plausible]
        if not len(candidates):
            return
        tried = _climb(evidence, _best_distinct(candidates, weighed.scores[plausible], BEAM), (0.25, 0.125))
        best = int(np.argmax(tried.scores))
        if tried.scores[best] < 0:
            return
        log_odds, evidence = log_odds + float(tried.scores[best]), evidence.subtract(tried.planes[best])


def _turn_together(evidence: Evidence, planes: Floats) -> tuple[Floats, float]:
    """Turn all walls by one angle, since their corners let none turn alone.

    Returns the new planes, and the standard deviation of that angle in radians.
    """
    if len(planes) < 2:
        return planes.copy(), 0.0

    @cache
    def log_odds(steps: int) -> float:
        turned = evidence.moved(planes, steps * FINE_STEP * [0, 1, 0])
        earlier = explain_by(evidence, turned[:-1])  # the last wall need not be subtracted
        return earlier.log_odds + float(earlier.remainder.weigh(turned[-1:]).over_nothing[0])

    best = 0
    while max(log_odds(best - 1), log_odds(best + 1)) > log_odds(best):
        best = max(best - 1, best + 1, key=log_odds)
    # Where two walls' echoes arrive together, the peak has a dip in its middle. A fit to five points spans that.
    offsets = range(-2, 3)
    quadratic, slope, _ = np.polyfit(offsets, [log_odds(best + offset) for offset in offsets], 2)
    curvature = max(-2 * quadratic, MIN_CURVATURE)
    peak = best + np.clip(slope / curvature, -1, 1)
    return evidence.moved(planes, peak * FINE_STEP * [0, 1, 0]), float(FINE_STEP[1] / np.sqrt(curvature))


def _refine_wall(evidence: Evidence, plane: Floats) -> FoundWall:
    """Move a wall to the top of its peak, which a paraboloid through nine points describes."""
    plane = _climb(evidence, plane[None], (0.25,)).planes[0]
    heights = evidence.weigh(evidence.moved(plane, STENCIL * FINE_STEP)).over_nothing
    terms = [(x, y, x * x / 2, x * y, y * y / 2, 1) for x, y, _ in STENCIL]
    paraboloid = np.linalg.lstsq(terms, heights)[0]
    gradient, hessian = paraboloid[:2], paraboloid[[[2, 3], [3, 4]]]
    curvatures, axes = np.linalg.eigh(-hessian)
    covariance = axes / np.maximum(curvatures, MIN_CURVATURE) @ axes.T
    plane = evidence.moved(plane, np.append(np.clip(covariance @ gradient, -1, 1), 0) * FINE_STEP)
    deviations = np.sqrt(covariance.diagonal()) * FINE_STEP[:2]
    # An error of azimuth moves the distance too.
    deviations[0] = np.hypot(deviations[0], evidence.moved(plane, np.array([0, deviations[1], 0]))[0] - plane[0])
    log_odds = float(evidence.weigh(plane[None]).over_all[0]) + priors.SELECTION_LOG_ODDS
    return FoundWall(plane, deviations, evidence.midrange_reflectance(plane), log_odds)


def _subtract_all(evidence: Evidence, planes: Floats) -> Evidence:
    return reduce(Evidence.subtract, planes, evidence)


def _scan(evidence: Evidence, planes: Floats, count: int) -> Floats:
    """The best few planes of a grid."""
    return _best_distinct(planes, evidence.weigh(planes, COARSE_BANDS).over_nothing, count)


def _climb(evidence: Evidence, planes: Floats, scales: Sequence[float]) -> Candidates:
    """Move each plane to the likeliest of its neighbours, once for each of these fractions of a grid step."""
    cross = STENCIL[np.count_nonzero(STENCIL, 1) < 2]
    for scale in scales:
        tried = evidence.weigh(evidence.moved(planes[:, None], scale * cross * GRID_STEP).reshape(-1, 3))
        best = len(cross) * np.arange(len(planes)) + tried.over_nothing.reshape(-1, len(cross)).argmax(1)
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
