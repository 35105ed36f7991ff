"""Fitting biquads to a curve, within limits, and with no more of them than pay.

`fit_biquads` repeats three steps. It adds peaks, each where it removes most of the remaining error. It tunes all
frequencies, gains and Qs together, by bounded least squares, with a penalty on any part of the response that leaves the
goal's limits. And it drops each biquad that the others can do without, as they can if two have grown alike.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import product

import numpy as np

from wallsense.base.arrays import Booleans, Floats
from wallsense.dsp.correction.biquad import DESIGN_RATE, FREQUENCIES_HZ, SHELF_Q, magnitude_db
from wallsense.dsp.correction.equaliser import MAX_PEAKS, Biquad, BiquadType
from wallsense.dsp.least_squares import least_squares

# Placing the biquads. A pair of numbers is the range within which the fit may tune a parameter.
MIN_PEAK_HZ = 25.0
LOW_SHELF_HZ, HIGH_SHELF_HZ = (30.0, 300.0), (1000.0, 10_000.0)
CUT_DB, BOOST_DB, HIGH_SHELF_DB = (-30.0, 0.0), (0.0, 15.0), (-30.0, 15.0)
CUT_Q, BOOST_Q = (0.4, 10.0), (0.4, 5.0)  # a narrower cut would miss its room mode once the air has warmed
# A biquad pays if it lowers the weighted mean squared error by the square of this. That is about what it takes to
# remove a third of a decibel over a sixth of an octave. With more, the filter would jump as biquads come and go.
MIN_IMPROVEMENT_DB = 0.05
MIN_GAIN_DB = 0.25
SIMILAR, ALIKE = 0.8, 0.9  # two biquads whose responses have this correlation are tried as one, or are always joined
FLAT_TREBLE_DB = 0.1  # a goal that stays this close to 0 dB above the highest peak needs no high shelves
# The cost of a squared gain, against the mean squared error. It keeps neighbours from cancelling, and holds back the
# narrowest detail of the goal, which is the least certain.
GAIN_COST, SHELF_GAIN_COST = 2e-3, 1e-3
STEP_COST = 1e-3  # likewise, of a squared step in the linear estimates by which biquads are added and dropped
ROUNDS = 3  # of adding, tuning and dropping

# Tuning them.
SOFT_LIMITS, STIFF_LIMITS = 10.0, 3e3  # weights of the penalty for leaving the limits. The soft one lets biquads move
ROUNDING_MARGIN_DB = 0.01  # kept from each limit, for each biquad that acts there: twice the rounding error of a gain
PARAMETER_SCALES = np.array([0.1, 1.0, 0.3])  # steps of log frequency, gain and log Q that count as equally large
DIFFERENCE_STEP = 1e-4  # of each parameter, for the derivatives
TOLERANCE = 2e-3  # tuning ends at a step that lowers the misfit by less than this fraction
FIRST_SHORTFALL, SHORTFALL_GROWTH = 0.003, 2.0  # how gains are scaled down if the fit still leaves the limits
CHECKED_HZ = np.geomspace(1, 23_900, 4000)  # where the result is checked: so dense that no peak hides between two
LIMIT_TOLERANCE_DB = 5e-4

KINDS: tuple[BiquadType, ...] = ("low_shelf", "peaking", "high_shelf")  # in the order in which they are published
WARPED = np.tan(np.pi * FREQUENCIES_HZ / DESIGN_RATE)  # the frequencies as the bilinear transform maps them

_Range = tuple[float, float]


@dataclass(frozen=True, slots=True, eq=False)
class Goal:
    """The curve that a filter should follow, and the limits that it must keep. Each array is at FREQUENCIES_HZ."""

    wanted_db: Floats
    weights: Floats  # of the squared error
    floor_db: float
    ceiling_db: Floats
    scale: float = 1.0  # the biquads are those that the goal would get if it were divided by this, with less gain
    gain_cost: float = GAIN_COST

    def excess_db(self, filters: Sequence[Biquad]) -> tuple[float, float]:
        """How far these biquads rise above the ceiling, and how far they fall below the floor, at any frequency."""
        level_db = magnitude_db(filters, CHECKED_HZ)
        ceiling_db = np.interp(CHECKED_HZ, FREQUENCIES_HZ, self.ceiling_db)
        return float(np.max(level_db - ceiling_db)), float(self.floor_db - level_db.min())


@dataclass(frozen=True, eq=False)
class _Section:
    """A biquad while it is fitted. Its parameters [3] are its log frequency, its gain in decibels, and its log Q.

    A parameter whose two bounds are equal is fixed.
    """

    kind: BiquadType
    values: Floats
    lower: Floats
    upper: Floats

    @classmethod
    def starting_as(cls, start: Biquad, frequency_hz: _Range, gain_db: _Range, q: _Range) -> "_Section":
        values, lower, upper = np.column_stack(
            [np.log([start.frequency_hz, *frequency_hz]), (start.gain_db, *gain_db), np.log([start.q, *q])]
        )
        return cls(start.type, values, lower, upper)

    def with_gain(self, gain_db: float) -> "_Section":
        return replace(self, values=np.clip((self.values[0], gain_db, self.values[2]), self.lower, self.upper))

    def with_least_gain(self) -> "_Section":
        """This biquad, bound to at least MIN_GAIN_DB of boost or of cut."""
        lower, upper = self.lower.copy(), self.upper.copy()
        if self.values[1] > 0 or not lower[1]:
            lower[1] = MIN_GAIN_DB
        else:
            upper[1] = -MIN_GAIN_DB
        return replace(self, values=np.clip(self.values, lower, upper), lower=lower, upper=upper)

    @cached_property
    def shape(self) -> Floats:
        """Its response [frequencies] for each decibel of its gain, to which that response is nearly proportional."""
        return _levels_db(self.kind, np.array([self.values[0], 1.0, self.values[2]]))

    def rounded(self, gain_factor: float) -> Biquad:
        """The biquad as it is published, so that the limits are checked on what a player will get."""
        log_hz, gain_db, log_q = self.values.tolist()
        gain_db = round(gain_factor * gain_db, 2)
        return Biquad(self.kind, round(math.exp(log_hz), 1), gain_db, round(math.exp(log_q), 3))


def fit_biquads(goal: Goal, max_peak_hz: float, max_peaks: int = MAX_PEAKS) -> tuple[Biquad, ...]:
    """Biquads that follow the goal: any low shelf, the peaks by frequency, then any high shelves.

    The result is always within the goal's limits, however the fit goes. At worst it is empty, which is flat.
    """
    scale = goal.scale
    unscaled = replace(
        goal, wanted_db=goal.wanted_db / scale, floor_db=goal.floor_db / scale, ceiling_db=goal.ceiling_db / scale
    )
    sections = _sections_for(unscaled, max_peak_hz, max_peaks)
    if scale != 1:
        sections = _Fit([one.with_gain(scale * one.values[1]) for one in sections], goal, STIFF_LIMITS).sections
    return _within_limits(sections, goal)


def _sections_for(goal: Goal, max_peak_hz: float, max_peaks: int) -> list[_Section]:
    sections = _shelves(goal, max_peak_hz)
    for done in range(ROUNDS):
        grown = _with_more_peaks(sections, goal, max_peak_hz, max_peaks)
        if done and len(grown) == len(sections):
            break
        sections = _tuned_and_thinned(grown, goal, SOFT_LIMITS)
    if max(goal.excess_db(_published(sections))) > LIMIT_TOLERANCE_DB:
        if all(section.kind != "low_shelf" for section in sections):  # without one, the boosts would have to give way
            sections = [_shelves(goal, max_peak_hz)[0], *sections]
        sections = _tuned_and_thinned(sections, goal, STIFF_LIMITS)
    return sections


def _within_limits(sections: Sequence[_Section], goal: Goal) -> tuple[Biquad, ...]:
    """Scale the boosts down until the ceiling holds, and the cuts until the floor does. It seldom takes 1%."""
    shortfalls = np.zeros(2)  # of the boosts and of the cuts, as fractions of their gains
    while True:
        filters = _published(sections, *(1 - shortfalls).tolist())
        is_exceeded = np.array(goal.excess_db(filters)) > LIMIT_TOLERANCE_DB
        if not (is_exceeded & (shortfalls < 1)).any():
            return filters
        shortfalls[is_exceeded] = np.clip(SHORTFALL_GROWTH * shortfalls[is_exceeded], FIRST_SHORTFALL, 1)


def _published(sections: Sequence[_Section], boost_factor: float = 1.0, cut_factor: float = 1.0) -> tuple[Biquad, ...]:
    biquads = [section.rounded(boost_factor if section.values[1] > 0 else cut_factor) for section in sections]
    biquads.sort(key=lambda biquad: (KINDS.index(biquad.type), biquad.frequency_hz))
    return tuple(biquad for biquad in biquads if biquad.gain_db)


def _levels_db(kind: BiquadType, values: Floats) -> Floats:
    """The gains [..., frequencies] of biquads of one kind, whose parameters are `values` [..., 3].

    This is the magnitude of what `biquad.in_series` gives. In real numbers it is several times faster.
    """
    log_hz, gain_db, log_q = values[..., :1], values[..., 1:2], values[..., 2:]
    w2 = (WARPED / np.tan(np.pi * np.exp(log_hz) / DESIGN_RATE)) ** 2  # the squared frequency, relative to its own
    a, damping = 10 ** (gain_db / 40), w2 * np.exp(-2 * log_q)
    if kind == "peaking":
        detuning = (1 - w2) ** 2
        power = (detuning + damping * a**2) / (detuning + damping / a**2)
    else:
        ratio = ((a - w2) ** 2 + damping * a) / ((1 - a * w2) ** 2 + damping * a)
        power = a**2 * (ratio if kind == "low_shelf" else 1 / ratio)
    levels_db: Floats = 10 / math.log(10) * np.log(power)
    return levels_db


# Adding biquads


def _shelves(goal: Goal, max_peak_hz: float) -> list[_Section]:
    """A low shelf, and two high shelves if the goal is not flat in the treble, which takes a house curve.

    The low shelf may only cut. It alone sets the response near 0 Hz, where no goal allows a boost, and the fit would
    not notice one below its lowest frequency.
    """

    def shelf(kind: BiquadType, start_hz: float, range_hz: _Range, range_db: _Range) -> _Section:
        return _Section.starting_as(Biquad(kind, start_hz, 0.0, SHELF_Q), range_hz, range_db, (SHELF_Q, SHELF_Q))

    shelves = [shelf("low_shelf", 80.0, LOW_SHELF_HZ, CUT_DB)]
    treble_db = goal.wanted_db[max(max_peak_hz, HIGH_SHELF_HZ[0]) < FREQUENCIES_HZ]
    if np.abs(treble_db).max() >= FLAT_TREBLE_DB:
        shelves += [shelf("high_shelf", start_hz, HIGH_SHELF_HZ, HIGH_SHELF_DB) for start_hz in (2000.0, 8000.0)]
    return shelves


@lru_cache(1)
def candidate_peaks(max_peak_hz: float) -> tuple[Floats, Floats]:
    """Peaks of 1 dB, at 24 frequencies an octave and five Qs.

    Returns their frequency and Q [peaks, 2], and their responses [peaks, frequencies] in decibels.
    """
    centres_hz = np.geomspace(MIN_PEAK_HZ, max_peak_hz, round(24 * math.log2(max_peak_hz / MIN_PEAK_HZ)))
    places = np.array(list(product(centres_hz, CUT_Q[1] / 2 ** np.arange(5))))
    return places, _levels_db("peaking", np.insert(np.log(places), 1, 1.0, axis=1))


def _with_more_peaks(sections: Sequence[_Section], goal: Goal, max_peak_hz: float, max_peaks: int) -> list[_Section]:
    """Add the candidates that pay, by orthogonal least squares. Each biquad is a fixed shape, so the fit is linear."""
    weights = np.sqrt(goal.weights / goal.weights.sum())
    places, responses_db = candidate_peaks(max_peak_hz)
    chosen = list(sections)
    shapes = np.reshape([section.shape for section in chosen], (-1, len(weights))) * weights
    lacking_db = goal.wanted_db - sum(_levels_db(section.kind, section.values) for section in chosen)
    # The products of each shape with each candidate and, in the last column, with what is lacking.
    others = np.vstack([responses_db, lacking_db]) * weights
    products, energies, with_lacking = shapes @ others.T, np.sum(others**2, 1), others @ others[-1]

    def supplied() -> Floats:
        """The gains [chosen, candidates + 1] with which the chosen shapes come closest to each of the others."""
        return np.linalg.solve(shapes @ shapes.T + STEP_COST * np.eye(len(shapes)), products)

    for _ in range(max_peaks - sum(section.kind == "peaking" for section in chosen)):
        gains = supplied()
        overlaps = (with_lacking - gains[:, -1] @ products)[:-1]
        gains_db = overlaps / ((energies - np.sum(gains * products, 0))[:-1] + STEP_COST)
        is_allowed = (gains_db < 0) | (places[:, 1] <= BOOST_Q[1])
        improvements = np.where(is_allowed, gains_db * overlaps, 0)  # of the mean squared error
        best = np.argmax(improvements)
        if improvements[best] < MIN_IMPROVEMENT_DB**2:
            break
        gain_range, q_range = (CUT_DB, CUT_Q) if gains_db[best] < 0 else (BOOST_DB, BOOST_Q)
        peak = Biquad("peaking", places[best, 0], 0.0, places[best, 1])
        chosen.append(_Section.starting_as(peak, (MIN_PEAK_HZ, max_peak_hz), gain_range, q_range))
        shapes, products = np.vstack([shapes, others[best]]), np.vstack([products, others @ others[best]])
    steps_db = supplied()[:, -1]
    return [one.with_gain(one.values[1] + step_db) for one, step_db in zip(chosen, steps_db, strict=True)]


# Tuning biquads, and dropping them


def _tuned_and_thinned(sections: Sequence[_Section], goal: Goal, limit_weight: float) -> list[_Section]:
    """Tune the biquads. Then do with one fewer, for as long as the rest can make up for it."""
    fit = _Fit(sections, goal, limit_weight)
    while fit.sections:
        for fewer, is_required in _ways_to_thin(fit):
            thinner = _Fit(fewer, goal, limit_weight)
            if is_required or thinner.misfit < fit.misfit + MIN_IMPROVEMENT_DB**2:
                fit = thinner
                break
        else:
            break
    return fit.sections


def _ways_to_thin(fit: "_Fit") -> Iterator[tuple[list[_Section], bool]]:
    """Thinner sets of biquads that are worth a try, each with whether it must be taken whatever its misfit.

    The misfit alone would keep some that nobody wants: a stack of two like peaks gets round the limit on Q.
    """
    sections, gains_db = fit.sections, np.array([section.values[1] for section in fit.sections])
    weakest = int(np.abs(gains_db).argmin())
    if abs(gains_db[weakest]) < MIN_GAIN_DB:
        others = [*sections[:weakest], *sections[weakest + 1 :]]
        yield others, False
        # It may be needed after all: a slight cut can keep the skirts of the boosts under the ceiling.
        yield [*others, sections[weakest].with_least_gain()], True

    # A shelf is kept for as long as it has gain. It sets the response where the error has no weight, which would jump.
    peaks = [index for index, section in enumerate(sections) if section.kind == "peaking"]
    if not peaks:
        return
    shapes = np.array([sections[index].shape for index in peaks]) * np.sign(gains_db[peaks])[:, None]
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True)
    likeness = np.triu(shapes @ shapes.T, 1)
    if likeness.max() > SIMILAR:
        pair = [peaks[index] for index in divmod(int(likeness.argmax()), len(peaks))]
        mean = np.average([sections[index].values for index in pair], 0, gains_db[pair])
        joined = replace(sections[pair[0]], values=mean).with_gain(gains_db[pair].sum())
        yield [joined, *(one for index, one in enumerate(sections) if index not in pair)], likeness.max() > ALIKE

    cost, others = min(map(fit.without, peaks), key=lambda option: option[0])
    if cost < MIN_IMPROVEMENT_DB**2:
        yield others, False


class _Fit:
    """A set of biquads, tuned by least squares.

    There are three sets of residuals: the error against the goal, the excess beyond its limits, and the gains.

    Attributes:
        sections: The tuned biquads.
        misfit: The sum of the squares of the first two sets.
    """

    def __init__(self, sections: Sequence[_Section], goal: Goal, limit_weight: float) -> None:
        self._goal = goal
        self._weights = np.sqrt(goal.weights / goal.weights.sum())
        start, self._lower, self._upper = np.reshape(
            [(section.values, section.lower, section.upper) for section in sections], (-1, 3, 3)
        ).swapaxes(0, 1)
        self._scales = np.tile(PARAMETER_SCALES, len(sections))
        self._is_kind = {kind: np.array([section.kind == kind for section in sections], bool) for kind in KINDS}
        self._gain_weights = np.sqrt(np.where(self._is_kind["peaking"], goal.gain_cost, SHELF_GAIN_COST))
        # The change of the response if every gain were 1 dB off. Rounding the gains needs a margin for that.
        sensitivity = sum((np.abs(section.shape) for section in sections), np.finfo(float).eps)
        self._ceiling_db = goal.ceiling_db - ROUNDING_MARGIN_DB * sensitivity
        self._floor_db = np.minimum(goal.floor_db + ROUNDING_MARGIN_DB * sensitivity, self._ceiling_db)
        self._excess_weights = np.sqrt(limit_weight / goal.weights.sum()) / sensitivity

        values, bounds = start.ravel(), (self._lower.ravel(), self._upper.ravel())
        if sections:
            values = least_squares(self._residuals, values, self._jacobian, bounds, self._scales, TOLERANCE).values
        self._values = values.reshape(-1, 3)
        self.sections = [replace(one, values=own) for one, own in zip(sections, self._values, strict=True)]
        self.misfit = float(np.sum(self._residuals(values)[: 2 * len(FREQUENCIES_HZ)] ** 2))

    @cached_property
    def _curvature(self) -> Floats:
        """Of the misfit, by each pair of parameters."""
        slopes = self._jacobian(self._values.ravel())[: 2 * len(FREQUENCIES_HZ)]
        return slopes.T @ slopes

    def without(self, index: int) -> tuple[float, list[_Section]]:
        """How much the misfit would grow without this biquad, and the others as they would make up for it.

        Both are estimates, from the derivatives at the tuned values.
        """
        can_move: Booleans = (self._lower < self._values) & (self._values < self._upper)
        can_move[:, 1], can_move[index] = True, False
        moving, gain, gain_db = np.flatnonzero(can_move), 3 * index + 1, self._values[index, 1]
        curvature, pull = self._curvature[np.ix_(moving, moving)], gain_db * self._curvature[moving, gain]
        steps = np.linalg.solve(curvature + np.diag(STEP_COST / self._scales[moving] ** 2), pull)
        cost = gain_db**2 * self._curvature[gain, gain] - 2 * steps @ pull + steps @ curvature @ steps
        values = self._values.copy()
        values[can_move] += steps
        moved = zip(self.sections, np.clip(values, self._lower, self._upper), strict=True)
        return float(cost), [replace(one, values=own) for number, (one, own) in enumerate(moved) if number != index]

    def _each_db(self, values: Floats) -> Floats:
        """Each biquad's response [biquads, ..., frequencies], for values [biquads, ..., 3]."""
        levels_db = np.empty((*values.shape[:-1], len(FREQUENCIES_HZ)))
        for kind, is_kind in self._is_kind.items():
            if is_kind.any():
                levels_db[is_kind] = _levels_db(kind, values[is_kind])
        return levels_db

    def _excess(self, total_db: Floats) -> Floats:
        weighted: Floats = (total_db - np.clip(total_db, self._floor_db, self._ceiling_db)) * self._excess_weights
        return weighted

    def _residuals(self, values: Floats) -> Floats:
        total_db = self._each_db(values.reshape(-1, 3)).sum(0)
        error = (total_db - self._goal.wanted_db) * self._weights
        return np.concatenate([error, self._excess(total_db), self._gain_weights * values[1::3]])

    def _jacobian(self, values: Floats) -> Floats:
        steps = DIFFERENCE_STEP * np.eye(4, 3, -1)  # the first row is no step, and each other moves one parameter
        each_db = self._each_db(values.reshape(-1, 1, 3) + steps)
        slopes = ((each_db[:, 1:] - each_db[:, :1]) / DIFFERENCE_STEP).reshape(len(values), len(FREQUENCIES_HZ)).T
        active_weights = np.where(self._excess(each_db[:, 0].sum(0)) != 0, self._excess_weights, 0)
        ridge = self._gain_weights[:, None] * np.eye(len(values))[1::3]
        return np.vstack([slopes * self._weights[:, None], slopes * active_weights[:, None], ridge])
