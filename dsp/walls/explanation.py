"""Search for the set of walls that explains a take best.

An explanation grows from one wall by whichever other adds most. Each brings its paths by the table and round its
corners with those before it, and has to beat both an object in its place and nothing at all.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, reduce
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from wallsense.dsp.arrays import Floats
from wallsense.dsp.walls.evidence import Evidence
from wallsense.dsp.walls.planes import COARSE_BANDS, STEP, alike, grid, hidden, peaks

# Log odds against a reflector in any one place, before the take is heard. Most walls are square to one another.
WALL_COST, SQUARE_COST, OBJECT_COST = 8.0, 4.0, 7.0
MIMIC_COST = 3.0  # the best of a search is flattered: in furnished homes, half the walls with these log odds are true
SQUARE_SD_RAD = 0.06
SHORTLIST = 8  # of the proposals, that are followed up
FIRST_WALLS = 3  # from which an explanation is grown
NEXT_WALLS = 3  # that are followed up at each step
MOST_WALLS = 5
BOUNCE_M = 0.04  # the least by which a floor makes a wall seem further off
STENCIL = grid(np.array([0.0, -1.0, 1.0]), np.array([0.0, -1.0, 1.0]))
CROSS = STENCIL[(STENCIL == 0).any(1)]
FINE_STEP = STEP / 8
FLATTEST = 0.25  # the least curvature of a peak, in fine steps: it bounds a step, and a deviation


@dataclass(frozen=True, slots=True, eq=False)
class Finding:
    """One wall of an explanation."""

    plane: Floats  # [2]
    deviations: Floats  # [2], from the curvature of its likelihood
    reflectance: float
    log_odds: float  # given the others


@dataclass(frozen=True, slots=True, eq=False)
class Explanation:
    findings: tuple[Finding, ...]  # nearest first
    left: Evidence  # what they leave of the take
    log_odds: float  # against no wall at all


class Weighed(NamedTuple):
    """Log odds for one more wall on each of some planes."""

    planes: Floats
    over_nothing: Floats
    over_all: Floats  # over nothing or an object

    @property
    def gains(self) -> Floats:
        """What each adds to an explanation. One that is likelier an object adds nothing, however well it fits."""
        return np.where(self.over_all > 0, self.over_nothing, self.over_all)


def explain(take: Evidence, heard: Floats, near: Floats, distances_m: Floats) -> Explanation:
    """The best explanation that begins with a proposed wall.

    Args:
        heard: The planes of the echoes that the search found.
        near: A grid of planes, close to the cabinet.
        distances_m: At which a wall is sought square to the first.
    """
    proposed = np.vstack([heard, _climb(take, _scan(take, near, SHORTLIST), (0.5,)).planes])
    shortlist = _climb(take, peaks(proposed, _weigh(take, proposed).gains, SHORTLIST), (0.25,))
    candidates = np.vstack([shortlist.planes, heard])
    explanations = [(0.0, take.planes)]
    for first in peaks(shortlist.planes, shortlist.gains, FIRST_WALLS):
        if not any(alike(first[None], planes).any() for _, planes in explanations):
            explanations += _grow(take, first, candidates, distances_m)
    best = max(explanations, key=lambda explanation: explanation[0])[1]
    return _refit(take.refined(), _nearest(take, best, candidates))


def _nearest(take: Evidence, planes: Floats, candidates: Floats) -> Floats:
    """A wall's echo by way of the floor looks like a wall behind it. So one gives way to any that holds in front."""
    planes = planes.copy()
    for index, plane in enumerate(planes):
        others = np.delete(planes, index, 0)
        facing = np.cos(candidates[:, 1] - plane[1]) > np.cos(STEP[1])
        nearer = candidates[facing & (candidates[:, 0] < plane[0] - BOUNCE_M) & ~hidden(candidates, others).any(1)]
        if len(nearer):
            left = reduce(Evidence.without, planes, take)
            tried = _climb(left, peaks(nearer, _weigh(left, nearer).gains, NEXT_WALLS), (0.25, 0.125))
            if tried.over_all.max() > SQUARE_COST:  # it is parallel to the wall behind it, which proves nothing
                plane[:] = tried.planes[np.argmax(tried.gains)]
    return planes


def _refit(take: Evidence, planes: Floats) -> Explanation:
    """Settle each wall with the others in place, and keep those that still hold."""
    (planes, turn_sd), findings = _turn(take, planes), []
    for index in range(len(planes)):
        findings.append(_settle(reduce(Evidence.without, np.delete(planes, index, 0), take), planes[index]))
        planes[index] = findings[-1].plane
        findings[-1].deviations[1] = max(findings[-1].deviations[1], turn_sd)
    kept = sorted((found for found in findings if found.log_odds > 0), key=lambda found: float(found.plane[0]))
    planes = np.reshape([found.plane for found in kept], (-1, 2))
    return Explanation(tuple(kept), reduce(Evidence.without, planes, take), _total(take, planes))


def _turn(take: Evidence, planes: Floats) -> tuple[Floats, float]:
    """Turn all walls together, as their corners let none turn alone. Also gives the deviation of that turn."""
    if len(planes) < 2:
        return planes.copy(), 0.0
    totals = cache(
        lambda steps: _total(
            replace(take, held_rad=steps * FINE_STEP[1]), take.moved(planes, steps * FINE_STEP * [0, 1])
        )
    )
    best = 0
    while (better := max(best, best - 1, best + 1, key=totals)) != best:
        best = better
    curvature = max(2 * totals(best) - totals(best - 1) - totals(best + 1), FLATTEST)
    top = best + (totals(best + 1) - totals(best - 1)) / 2 / curvature
    return take.moved(planes, top * FINE_STEP * [0, 1]), float(FINE_STEP[1] / np.sqrt(curvature))


def _total(take: Evidence, planes: Floats) -> float:
    lefts = accumulate(planes[:-1], Evidence.without, initial=take)
    return sum(float(_weigh(left, plane[None]).over_nothing[0]) for left, plane in zip(lefts, planes, strict=False))


def _grow(left: Evidence, plane: Floats, candidates: Floats, distances_m: Floats) -> Iterator[tuple[float, Floats]]:
    """Ever larger explanations that begin with `plane`, each with its log odds.

    The first wall may be unlikely by itself: in a corner, it is the two together that explain the take.
    """
    first = _climb(left, plane[None], (0.125,))
    if first.over_nothing[0] < -SQUARE_COST:
        return
    total, left = float(first.gains[0]), left.without(first.planes[0])
    square = grid(distances_m, left.planes[0, 1] + np.array([-np.pi / 2, np.pi / 2]))
    candidates = np.vstack([candidates, _climb(left, _scan(left, square, NEXT_WALLS), (0.5,)).planes])
    while True:
        yield total, left.planes
        candidates = candidates[~hidden(candidates, left.planes).any(1) & ~hidden(left.planes, candidates).any(0)]
        weighed = _weigh(left, candidates)
        candidates, gains = (values[weighed.over_nothing > -WALL_COST] for values in (candidates, weighed.gains))
        if not len(candidates) or len(left.planes) == MOST_WALLS:
            return
        tried = _climb(left, peaks(candidates, gains, NEXT_WALLS), (0.25, 0.125))
        best = int(np.argmax(tried.gains))
        if tried.gains[best] < 0:
            return
        total, left = total + float(tried.gains[best]), left.without(tried.planes[best])


def _weigh(left: Evidence, planes: Floats, bands: int | None = None) -> Weighed:
    wall, thing = left.weigh(planes, bands)
    askew = np.abs(np.sin(2 * (planes[:, 1:] - left.planes[:, 1])) / 2).min(1, initial=1)
    over_nothing = wall + np.logaddexp(-WALL_COST, -SQUARE_COST - 0.5 * (askew / SQUARE_SD_RAD) ** 2)
    return Weighed(planes, over_nothing, over_nothing - np.logaddexp(0, thing - OBJECT_COST))


def _scan(left: Evidence, planes: Floats, count: int) -> Floats:
    return peaks(planes, _weigh(left, planes, COARSE_BANDS).over_nothing, count)


def _climb(left: Evidence, planes: Floats, scales: Sequence[float]) -> Weighed:
    """Move each plane to the likeliest of its neighbours, at each of these shares of a step in turn."""
    for scale in scales:
        tried = _weigh(left, left.moved(planes[:, None], scale * CROSS * STEP).reshape(-1, 2))
        best = len(CROSS) * np.arange(len(planes)) + tried.over_nothing.reshape(-1, len(CROSS)).argmax(1)
        planes = tried.planes[best]
    return Weighed(planes, tried.over_nothing[best], tried.over_all[best])


def _settle(left: Evidence, plane: Floats) -> Finding:
    """Take a wall to the top of its peak, which a paraboloid through nine points describes.

    The pulse's shape is held meanwhile. Off the calibrated plane it is only roughly known, and would turn the wall.
    """
    x, y = STENCIL.T
    terms = np.linalg.pinv(np.stack([x, y, x * x / 2, x * y, y * y / 2, x**0], 1))
    plane = _climb(left, plane[None], (0.25, 0.25)).planes[0]
    for _ in range(2):
        fitted = (
            terms
            @ _weigh(replace(left, held_rad=y * FINE_STEP[1]), left.moved(plane, STENCIL * FINE_STEP)).over_nothing
        )
        curvatures, axes = np.linalg.eigh(-fitted[[[2, 3], [3, 4]]])
        covariance = axes / np.maximum(curvatures, FLATTEST) @ axes.T
        plane = left.moved(plane, np.clip(covariance @ fitted[:2], -1, 1) * FINE_STEP)
    deviations = np.sqrt(covariance.diagonal()) * FINE_STEP
    deviations[0] = np.hypot(deviations[0], left.moved(plane, deviations * [0, 1])[0] - plane[0])
    log_odds = float(_weigh(left, plane[None]).over_all[0]) - MIMIC_COST
    return Finding(plane, deviations, left.reflectance(plane), log_odds)
