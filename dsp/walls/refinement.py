"""Take each wall of an explanation to the peak of its likelihood, and say how sure and how exact it is."""

from dataclasses import dataclass
from functools import cache, reduce
from itertools import accumulate

import numpy as np

from wallsense.dsp.arrays import Floats
from wallsense.dsp.walls.evidence import Evidence
from wallsense.dsp.walls.planes import STEP
from wallsense.dsp.walls.selection import MIMIC_COST, STENCIL, climb, weigh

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
