"""Upright planes as rows of (distance in metres, azimuth in radians), and the geometry among them.

The odds of one more wall: its evidence, less what speaks against a wall in any one place.

Take each wall of an explanation to the peak of its likelihood, and say how sure and how exact it is.

Search for the set of walls that explains a take best.

An explanation grows from one wall by whichever other adds most. Each brings its paths by the table and round its
corners with those before it, and has to beat both an object in its place and nothing at all.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from wallsense.base.arrays import Booleans, Floats
from wallsense.dsp.echoes import Layout
from wallsense.dsp.report import Wall
from wallsense.dsp.walls.evidence import Evidence

COARSE_BANDS = 4  # up to 2.5 kHz, in which a grid is scanned
STEP = np.array([0.016, np.radians(20)])  # of that grid: a wall between two steps still shows at both
HIDING_M, HIDING_RAD = 0.03, 0.05  # the errors allowed for, in asking whether a point lies on a wall
HIDING_SHARE = 0.2  # of that wall's distance, at most: a second wall beside a very near one must stay in view
FACE_M = 0.06  # beside a plane's foot, up to an obtuse corner: two planes with less are one wall, badly fitted


def planes_from(walls: Sequence[Wall]) -> Floats:
    return np.reshape([(wall.distance_m, np.radians(wall.azimuth_deg)) for wall in walls], (-1, 2))


def planes_of(images_m: Floats, layout: Layout) -> Floats:
    """[images, ways, 2]: the wall that would send an echo from as far off: through the air, and by way of any table."""
    source, height = complex(*layout.loudspeaker_m[:2]), layout.loudspeaker_m[2]
    heights = np.array([height, -2 * layout.table_m - height] if layout.table_m else [height])
    across = np.sqrt(np.maximum(np.sum(images_m**2, 1, keepdims=True) - heights**2, 0))
    images = across * np.exp(1j * np.arctan2(images_m[:, 1:2], images_m[:, :1]))
    azimuths = np.angle(images - source)
    return np.stack([((images + source) / 2 * np.exp(-1j * azimuths)).real, azimuths], -1)


def grid(distances_m: Floats, azimuths_rad: Floats) -> Floats:
    return np.stack(np.meshgrid(distances_m, azimuths_rad, indexing="ij"), -1).reshape(-1, 2)


def hidden(planes: Floats, walls: Floats) -> Booleans:
    """[planes, walls]: whether the foot of a plane lies on or behind a wall, as that of every further bounce does."""
    turns = planes[:, 1:] - walls[:, 1]
    slack = np.minimum(HIDING_M + HIDING_RAD * planes[:, :1] * np.abs(np.sin(turns)), HIDING_SHARE * walls[:, 0])
    slack += FACE_M * np.abs(np.sin(turns)) * np.cos(turns)
    behind: Booleans = planes[:, :1] * np.cos(turns) > walls[:, 0] - slack
    return behind


def alike(planes: Floats, others: Floats) -> Booleans:
    """[planes, others]: whether two are so close that they are one wall."""
    near = np.abs(planes[:, :1] - others[:, 0]) < 1.1 * STEP[0]
    same: Booleans = near & (np.cos(planes[:, 1:] - others[:, 1]) > np.cos(1.1 * STEP[1]))
    return same


def peaks(planes: Floats, values: Floats, count: int) -> Floats:
    """The best few that are distinct, best first."""
    kept: list[int] = []
    order = np.argsort(-values)[: 16 * count]
    while len(order) and len(kept) < count:
        kept.append(order[0])
        order = order[~alike(planes[order], planes[order[:1]])[:, 0]]
    return planes[kept]


# Log odds against a reflector in any one place, before the take is heard. Most walls are square to one another.
WALL_COST, SQUARE_COST, OBJECT_COST = 8.0, 3.5, 7.0
MIMIC_COST = 3.0  # the best of a search is flattered: in furnished homes, half the walls with these log odds are true
TEMPERING = 1.7  # neighbouring cells share their clutter, so log odds overstate the evidence by about this factor
FACING_COST = 2.0  # on top, for a parallel one: speakers stand in corners more often than between two walls
SQUARE_SD_RAD = 0.04
STENCIL = grid(np.array([0.0, -1.0, 1.0]), np.array([0.0, -1.0, 1.0]))
CROSS = STENCIL[(STENCIL == 0).any(1)]


class Weighed(NamedTuple):
    """Log odds for one more wall on each of some planes."""

    planes: Floats
    over_nothing: Floats
    over_all: Floats  # over nothing or an object

    @property
    def gains(self) -> Floats:
        """What each adds to an explanation. One that is likelier an object adds nothing, however well it fits."""
        return np.where(self.over_all > 0, self.over_nothing, self.over_all)


def confidence(log_odds: float) -> float:
    return 0.5 + 0.5 * float(np.tanh(log_odds / TEMPERING / 2))


def weigh(left: Evidence, planes: Floats, bands: int | None = None) -> Weighed:
    wall, thing = left.weigh(planes, bands)
    turns = planes[:, 1:] - left.planes[:, 1]
    square = -SQUARE_COST - 0.5 * (np.sin(2 * turns) / 2 / SQUARE_SD_RAD) ** 2 - FACING_COST * np.cos(turns) ** 2
    over_nothing = wall + np.logaddexp(-WALL_COST, square.max(1, initial=-np.inf))
    return Weighed(planes, over_nothing, over_nothing - np.logaddexp(0, thing - OBJECT_COST))


def climb(left: Evidence, planes: Floats, scales: Sequence[float]) -> Weighed:
    """Move each plane to the likeliest of its neighbours, at each of these shares of a step in turn."""
    for scale in scales:
        tried = weigh(left, left.moved(planes[:, None], scale * CROSS * STEP).reshape(-1, 2))
        best = len(CROSS) * np.arange(len(planes)) + tried.over_nothing.reshape(-1, len(CROSS)).argmax(1)
        planes = tried.planes[best]
    return Weighed(planes, tried.over_nothing[best], tried.over_all[best])


FINE_STEP = STEP / 8
FLATTEST = 0.25  # the least curvature of a peak, in fine steps: it bounds a step, and a deviation
TO_PARABOLOID = np.linalg.pinv([(x, y, x * x / 2, x * y, y * y / 2, 1) for x, y in STENCIL])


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


def refine(take: Evidence, planes: Floats) -> Explanation:
    """Refine each wall with the others in place, and keep those that still hold."""
    (planes, turn_sd), findings = _turn(take, planes), []
    for index in range(len(planes)):
        findings.append(_refine_one(reduce(Evidence.without, np.delete(planes, index, 0), take), planes[index]))
        planes[index] = findings[-1].plane
        findings[-1].deviations[1] = max(findings[-1].deviations[1], turn_sd)
    kept = sorted((found for found in findings if found.log_odds > 0), key=lambda found: float(found.plane[0]))
    planes = np.reshape([found.plane for found in kept], (-1, 2))
    return Explanation(tuple(kept), reduce(Evidence.without, planes, take), _total(take, planes))


def _turn(take: Evidence, planes: Floats) -> tuple[Floats, float]:
    """Turn all walls together, as their corners let none turn alone. Also gives the deviation of that turn."""
    if len(planes) < 2:
        return planes.copy(), 0.0

    @cache
    def totals(steps: int) -> float:
        return _total(take, take.moved(planes, steps * FINE_STEP * [0, 1]))

    best = 0
    while (better := max(best, best - 1, best + 1, key=totals)) != best:
        best = better
    curvature = max(2 * totals(best) - totals(best - 1) - totals(best + 1), FLATTEST)
    top = best + (totals(best + 1) - totals(best - 1)) / 2 / curvature
    return take.moved(planes, top * FINE_STEP * [0, 1]), float(FINE_STEP[1] / np.sqrt(curvature))


def _total(take: Evidence, planes: Floats) -> float:
    lefts = accumulate(planes[:-1], Evidence.without, initial=take)
    return sum(float(weigh(left, plane[None]).over_nothing[0]) for left, plane in zip(lefts, planes, strict=False))


def _refine_one(left: Evidence, plane: Floats) -> Finding:
    """Take a wall to the top of its peak, which a paraboloid through nine points describes."""
    plane = climb(left, plane[None], (0.25, 0.25)).planes[0]
    fitted = TO_PARABOLOID @ weigh(left, left.moved(plane, STENCIL * FINE_STEP)).over_nothing
    curvatures, axes = np.linalg.eigh(-fitted[[[2, 3], [3, 4]]])
    covariance = axes / np.maximum(curvatures, FLATTEST) @ axes.T
    plane = left.moved(plane, np.clip(covariance @ fitted[:2], -1, 1) * FINE_STEP)
    deviations = np.sqrt(covariance.diagonal()) * FINE_STEP
    deviations[0] = np.hypot(deviations[0], left.moved(plane, deviations * [0, 1])[0] - plane[0])
    return Finding(plane, deviations, left.reflectance(plane), float(weigh(left, plane[None]).over_all[0]) - MIMIC_COST)


SHORTLIST = 6  # of the proposals, that are followed up
FIRST_WALLS = 2  # from which an explanation is grown
NEXT_WALLS = 2  # that are followed up at each step
MAX_WALLS = 5
HEIGHTS_M = (0.3, 1.8)  # of the floor or the ceiling, by way of which a wall may be heard


def find_walls(take: Evidence, heard: Floats, near: Floats, distances_m: Floats) -> Explanation:
    """The best explanation that begins with a proposed wall.

    Args:
        heard: The planes of the echoes that the search found.
        near: A grid of planes, close to the cabinet.
        distances_m: At which a wall is sought square to the first.
    """
    proposed = np.vstack([heard, climb(take, _scan(take, near, SHORTLIST), (0.5,)).planes])
    shortlist = climb(take, peaks(proposed, weigh(take, proposed).gains, SHORTLIST), (0.25,))
    candidates = np.vstack([shortlist.planes, heard])
    explanations = [(0.0, take.planes)]
    # A corner's echo may be plainer than either wall's, so the best that lie behind no other are tried as well.
    behind = hidden(shortlist.planes, shortlist.planes) & ~alike(shortlist.planes, shortlist.planes)
    in_view = ~behind[:, shortlist.over_nothing > 0].any(1)
    firsts = [peaks(shortlist.planes[some], shortlist.gains[some], FIRST_WALLS) for some in (slice(None), in_view)]
    for first in np.vstack(firsts):
        if not any(alike(first[None], planes).any() for _, planes in explanations):
            explanations += _grow(take, first, candidates, distances_m)
    best = max(explanations, key=lambda explanation: explanation[0])[1]
    return refine(take, _in_front(take, best, candidates))


def _grow(left: Evidence, plane: Floats, candidates: Floats, distances_m: Floats) -> Iterator[tuple[float, Floats]]:
    """Ever larger explanations that begin with `plane`, each with its log odds.

    The first wall may be unlikely by itself: in a corner, it is the two together that explain the take.
    """
    first = climb(left, plane[None], (0.125,))
    if first.over_nothing[0] < -SQUARE_COST:
        return
    total, left = float(first.gains[0]), left.without(first.planes[0])
    square = grid(distances_m, left.planes[0, 1] + np.array([-np.pi / 2, np.pi / 2]))
    candidates = np.vstack([candidates, climb(left, _scan(left, square, NEXT_WALLS), (0.5,)).planes])
    while True:
        yield total, left.planes
        candidates = candidates[~hidden(candidates, left.planes).any(1) & ~hidden(left.planes, candidates).any(0)]
        weighed = weigh(left, candidates)
        candidates, gains = (values[weighed.over_nothing > -WALL_COST] for values in (candidates, weighed.gains))
        if not len(candidates) or len(left.planes) == MAX_WALLS:
            return
        tried = climb(left, peaks(candidates, gains, NEXT_WALLS), (0.25, 0.125))
        best = int(np.argmax(tried.gains))
        if tried.gains[best] < 0:
            return
        total, left = total + float(tried.gains[best]), left.without(tried.planes[best])


def _in_front(take: Evidence, planes: Floats, candidates: Floats) -> Floats:
    """A wall's echo by way of the floor looks like a wall behind it. So one gives way to any that holds in front."""
    planes = planes.copy()
    for index, plane in enumerate(planes):
        others = np.delete(planes, index, 0)
        facing = np.cos(candidates[:, 1] - plane[1]) > np.cos(STEP[1])
        heights_m = np.sqrt(np.maximum(plane[0] ** 2 - candidates[:, 0] ** 2, 0))
        facing &= (heights_m > HEIGHTS_M[0]) & (heights_m < HEIGHTS_M[1])
        nearer = candidates[facing & ~hidden(candidates, others).any(1)]
        if len(nearer):
            left = reduce(Evidence.without, planes, take)
            tried = climb(left, peaks(nearer, weigh(left, nearer).gains, NEXT_WALLS), (0.25, 0.125))
            if tried.over_all.max() > SQUARE_COST:  # it is parallel to the wall behind it, which proves nothing
                plane[:] = tried.planes[np.argmax(tried.gains)]
    return planes


def _scan(left: Evidence, planes: Floats, count: int) -> Floats:
    return peaks(planes, weigh(left, planes, COARSE_BANDS).over_nothing, count)
