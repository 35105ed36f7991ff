"""The responses of biquads, and how a set of them is fitted to a curve.

The biquads are those of the Audio EQ Cookbook, which is how every supported player reads them.

`fit_biquads` works in two steps. It first places a low shelf and up to seven peaks, one after another, each where it
removes most of the remaining error. It then tunes all their frequencies, gains and Qs together, by bounded least
squares, with a penalty on any part of the response that leaves the goal's limits.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import product
from typing import NamedTuple

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.dsp.correction.equaliser import MAX_PEAKS, Biquad, BiquadType, Correction
from wallsense.dsp.least_squares import least_squares

DESIGN_RATE = 48_000  # Hz. The biquads that correct the bass lie so low that another rate hardly changes them
SHELF_Q = 0.707  # the only Q that all players agree on: some ignore a shelf's Q, and always use this
RINGING_S = 0.5  # the least length of an impulse response, by which a narrow cut in the deep bass has died away

# Every curve of the design is sampled at these frequencies.
FREQUENCIES_HZ = np.geomspace(5, 20_000, 576)
STEPS_AN_OCTAVE = 48

# Placing the biquads. A pair of numbers is the range within which the fit may tune a parameter.
MIN_PEAK_HZ = 25.0
LOW_SHELF_HZ, HIGH_SHELF_HZ = (30.0, 300.0), (1000.0, 10_000.0)
CUT_DB, BOOST_DB, HIGH_SHELF_DB = (-30.0, 0.0), (0.0, 15.0), (-30.0, 15.0)
CUT_Q, BOOST_Q = (0.4, 8.0), (0.4, 2.0)  # a narrower cut would miss its room mode once the air has warmed
MIN_IMPROVEMENT_DB = 0.02  # rms: a peak that removes less error than this is left out
FLAT_TREBLE_DB = 0.1  # a goal that stays this close to 0 dB above the highest peak needs no high shelves
RIDGE = 1e-3  # the cost of a squared gain, against the mean squared error. It keeps neighbours from cancelling

# Tuning them.
LIMIT_WEIGHTS = (1e1, 1e3, 1e5)  # of the penalty for leaving the limits. It starts low, so that biquads can move freely
ROUNDING_MARGIN_DB = 0.01  # kept from each limit, for each biquad that acts there: twice the rounding error of a gain
PARAMETER_SCALES = (0.1, 1.0, 0.3)  # steps of log frequency, gain and log Q that the solver treats as equally large
DIFFERENCE_STEP = 1e-4  # of each parameter, for the derivatives
GAIN_FACTORS = (1.0, 0.99, 0.97, 0.9, 0.8, 0.6, 0.3)  # tried in turn on all gains, if the fit still leaves the limits
CHECKED_HZ = np.geomspace(1, 23_900, 4000)  # where the result is checked: so dense that no peak hides between two
LIMIT_TOLERANCE_DB = 5e-4


def in_series(filters: Iterable[Biquad], frequencies_hz: Floats, sample_rate: int = DESIGN_RATE) -> Complexes:
    """The complex response [frequencies] of these biquads, one after another."""
    response = np.ones(len(frequencies_hz), complex)
    for biquad in filters:
        parameters = np.array([biquad.frequency_hz, biquad.gain_db, biquad.q])
        response *= _response(biquad.type, parameters, frequencies_hz, sample_rate)
    return response


def magnitude_db(filters: Iterable[Biquad], frequencies_hz: Floats, sample_rate: int = DESIGN_RATE) -> Floats:
    """The gain [frequencies] of these biquads in series, in decibels."""
    return decibels(in_series(filters, frequencies_hz, sample_rate))


def decibels(response: Complexes) -> Floats:
    level_db: Floats = 20 * np.log10(np.abs(response))
    return level_db


def impulse_response(correction: Correction, sample_rate: int) -> Floats:
    """The taps [samples] of the common filters, with the preamp. Each biquad is minimum phase, so the result is too."""
    size = 1 << math.ceil(math.log2(RINGING_S * sample_rate))
    spectrum = in_series(correction.filters, np.fft.rfftfreq(size, 1 / sample_rate), sample_rate)
    return np.fft.irfft(spectrum * 10 ** (correction.preamp_db / 20), size)


def filter_for(correction: Correction, channels: Sequence[int]) -> Callable[[Floats], Complexes] | None:
    """The response that a player applies to these output channels, as a function of frequency. None if it is flat."""
    filters = correction.filters
    for loudspeaker in correction.loudspeakers:
        if set(channels) <= set(loudspeaker.channels):
            filters = loudspeaker.filters
            break
    return partial(in_series, filters) if filters else None


def _response(kind: BiquadType, parameters: Floats, frequencies_hz: Floats, sample_rate: int) -> Complexes:
    """The responses [..., frequencies] of biquads of one type, whose `parameters` [3, ...] are hertz, decibels, Q."""
    frequency_hz, gain_db, q = parameters[..., None]
    # The bilinear transform, prewarped so that the biquad's own frequency stays in place.
    s = 1j * np.tan(np.pi * frequencies_hz / sample_rate) / np.tan(np.pi * frequency_hz / sample_rate)
    a = 10 ** (gain_db / 40)  # the Cookbook's A
    if kind == "peaking":
        numerator, denominator = s * s + s * a / q + 1, s * s + s / (a * q) + 1
    else:
        damping = s * np.sqrt(a) / q
        low, high = s * s + damping + a, a * s * s + damping + 1
        numerator, denominator = (a * low, high) if kind == "low_shelf" else (a * high, low)
    response: Complexes = numerator / denominator
    return response


@dataclass(frozen=True, slots=True, eq=False)
class Goal:
    """The curve that a filter should follow, and the limits that it must keep. Each array is at FREQUENCIES_HZ."""

    wanted_db: Floats
    weights: Floats  # of the squared error
    floor_db: float
    ceiling_db: Floats

    def allows(self, filters: Sequence[Biquad]) -> bool:
        """Whether these biquads stay between the floor and the ceiling at every frequency."""
        level_db = magnitude_db(filters, CHECKED_HZ)
        floor_db = self.floor_db - LIMIT_TOLERANCE_DB
        ceiling_db = np.interp(CHECKED_HZ, FREQUENCIES_HZ, self.ceiling_db) + LIMIT_TOLERANCE_DB
        return bool(np.all((level_db >= floor_db) & (level_db <= ceiling_db)))


_Range = tuple[float, float]


class _Tunable(NamedTuple):
    """A biquad before it is tuned, and the range of each parameter. A parameter whose two ends are equal is fixed."""

    start: Biquad
    frequency_hz: _Range
    gain_db: _Range
    q: _Range


def fit_biquads(goal: Goal, max_peak_hz: float, max_peaks: int = MAX_PEAKS) -> tuple[Biquad, ...]:
    """Biquads that follow the goal: the low shelf, the peaks by frequency, then any high shelves.

    The result is always within the goal's limits, however the fit goes. At worst it is empty, which is flat.
    """
    order = ("low_shelf", "peaking", "high_shelf")
    fitted = _tune(_place(goal, max_peak_hz, max_peaks), goal)
    return tuple(sorted(fitted, key=lambda biquad: (order.index(biquad.type), biquad.frequency_hz)))


def _place(goal: Goal, max_peak_hz: float, max_peaks: int) -> list[_Tunable]:
    """Choose the peaks from a grid of candidates, by orthogonal least squares.

    A biquad's response in decibels is nearly proportional to its gain. So here each one is a fixed shape, its weighted
    response to 1 dB of gain, and the fit is linear.
    """
    weights = np.sqrt(goal.weights / goal.weights.sum())
    wanted = goal.wanted_db * weights
    parameters, cuts_db = candidate_peaks(max_peak_hz)
    candidates = -cuts_db * weights
    chosen = _shelves(goal, max_peak_hz)
    shapes = [magnitude_db([shelf.start], FREQUENCIES_HZ) / shelf.start.gain_db * weights for shelf in chosen]

    def gram() -> Floats:
        return np.asarray(np.inner(shapes, shapes) + RIDGE * np.eye(len(shapes)))

    for _ in range(max_peaks):
        # Take out of the goal, and out of each candidate, what the biquads chosen so far can supply.
        pseudoinverse = np.linalg.solve(gram(), shapes)
        residual = wanted - wanted @ pseudoinverse.T @ shapes
        orthogonal = candidates - candidates @ pseudoinverse.T @ shapes
        gains_db = candidates @ residual / (np.sum(candidates * orthogonal, 1) + RIDGE)
        is_allowed = (gains_db < 0) | (parameters[:, 2] <= BOOST_Q[1])
        improvements = np.where(is_allowed, gains_db * (candidates @ residual), 0)  # of the mean squared error
        best = np.argmax(improvements)
        if improvements[best] < MIN_IMPROVEMENT_DB**2:
            break
        peak = Biquad("peaking", parameters[best, 0], gains_db[best], parameters[best, 2])
        gain_range, q_range = (CUT_DB, CUT_Q) if peak.gain_db < 0 else (BOOST_DB, BOOST_Q)
        chosen.append(_Tunable(peak, (MIN_PEAK_HZ, max_peak_hz), gain_range, q_range))
        shapes.append(candidates[best])
    gains_db = np.linalg.solve(gram(), shapes @ wanted)
    return [
        tunable._replace(start=replace(tunable.start, gain_db=gain_db))
        for tunable, gain_db in zip(chosen, gains_db, strict=True)
    ]


@lru_cache(1)
def candidate_peaks(max_peak_hz: float) -> tuple[Floats, Floats]:
    """Peaks that cut by 1 dB, at 24 frequencies an octave and five Qs.

    Returns their frequency, gain and Q [peaks, 3], and their responses [peaks, frequencies] in decibels.
    """
    centres_hz = np.geomspace(MIN_PEAK_HZ, max_peak_hz, round(24 * math.log2(max_peak_hz / MIN_PEAK_HZ)))
    parameters = np.array(list(product(centres_hz, [-1.0], CUT_Q[1] / 2 ** np.arange(5))))
    return parameters, decibels(_response("peaking", parameters.T, FREQUENCIES_HZ, DESIGN_RATE))


def _shelves(goal: Goal, max_peak_hz: float) -> list[_Tunable]:
    """A low shelf, and two high shelves if the goal is not flat in the treble, which takes a house curve.

    The low shelf may only cut. It alone sets the response near 0 Hz, where no goal allows a boost, and the fit would
    not notice one below its lowest frequency.
    """

    def shelf(kind: BiquadType, start_hz: float, range_hz: _Range, range_db: _Range) -> _Tunable:
        start = Biquad(kind, start_hz, -0.1, SHELF_Q)  # a small gain, from which `_place` takes the shelf's shape
        return _Tunable(start, range_hz, range_db, (SHELF_Q, SHELF_Q))

    shelves = [shelf("low_shelf", 80.0, LOW_SHELF_HZ, CUT_DB)]
    treble_db = goal.wanted_db[max(max_peak_hz, HIGH_SHELF_HZ[0]) < FREQUENCIES_HZ]
    if np.abs(treble_db).max() >= FLAT_TREBLE_DB:
        shelves += [shelf("high_shelf", start_hz, HIGH_SHELF_HZ, HIGH_SHELF_DB) for start_hz in (2000.0, 8000.0)]
    return shelves


def _tune(tunables: Sequence[_Tunable], goal: Goal) -> tuple[Biquad, ...]:
    """Fit with an ever stiffer penalty on the limits, until they hold. If they never do, scale all gains down."""
    kinds = [tunable.start.type for tunable in tunables]
    ranges = np.array([(tunable.frequency_hz, tunable.gain_db, tunable.q) for tunable in tunables])
    lower, upper = _to_log(ranges[..., 0]), _to_log(ranges[..., 1])
    starts = np.array([(one.start.frequency_hz, one.start.gain_db, one.start.q) for one in tunables])
    values = np.clip(_to_log(starts), lower, upper)
    for limit_weight in LIMIT_WEIGHTS:
        values = _fit(kinds, values, (lower, upper), goal, limit_weight)
        if goal.allows(filters := _rounded(kinds, values)):
            return filters
    for factor in GAIN_FACTORS:
        if goal.allows(filters := _rounded(kinds, values * (1, factor, 1))):
            return filters
    return ()


def _fit(
    kinds: Sequence[BiquadType], start: Floats, bounds: tuple[Floats, Floats], goal: Goal, limit_weight: float
) -> Floats:
    """One least-squares fit. The start, the bounds and the result are [biquads, 3], as `_to_log` gives them.

    There are three sets of residuals: the error against the goal, the excess beyond its limits, and the gains.
    """
    is_free = bounds[0] < bounds[1]
    weights = np.sqrt(goal.weights / goal.weights.sum())
    ridge = np.sqrt(RIDGE) * np.eye(start.size)[1::3]  # picks the gains out of all parameters
    # The change of the response [frequencies] if every gain were 1 dB off. Rounding the gains needs a margin for that.
    unit_biquads = [replace(biquad, gain_db=1) for biquad in _rounded(kinds, start)]
    sensitivity = np.sum([np.abs(magnitude_db([biquad], FREQUENCIES_HZ)) for biquad in unit_biquads], 0)
    upper_db = goal.ceiling_db - ROUNDING_MARGIN_DB * sensitivity
    lower_db = np.minimum(goal.floor_db + ROUNDING_MARGIN_DB * sensitivity, upper_db)
    excess_weights = np.sqrt(limit_weight / goal.weights.sum()) / sensitivity

    def with_fixed(free_values: Floats) -> Floats:
        values = start.copy()
        values[is_free] = free_values
        return values

    def levels_db(values: Floats) -> Floats:
        """Each biquad's response [biquads, ..., frequencies], for values [biquads, 3, ...]."""
        pairs = zip(kinds, _from_log(values), strict=True)
        return decibels(np.array([_response(kind, own, FREQUENCIES_HZ, DESIGN_RATE) for kind, own in pairs]))

    def excess(total_db: Floats) -> Floats:
        weighted: Floats = (total_db - np.clip(total_db, lower_db, upper_db)) * excess_weights
        return weighted

    def residuals(free_values: Floats) -> Floats:
        values = with_fixed(free_values)
        total_db = levels_db(values).sum(0)
        return np.concatenate([(total_db - goal.wanted_db) * weights, excess(total_db), ridge @ values.ravel()])

    def jacobian(free_values: Floats) -> Floats:
        steps = DIFFERENCE_STEP * np.eye(3, 4, 1)  # the first column is no step, and each other moves one parameter
        each_db = levels_db(with_fixed(free_values)[..., None] + steps)
        slopes = ((each_db[:, 1:] - each_db[:, :1]) / DIFFERENCE_STEP)[is_free].T
        active_weights = np.where(excess(each_db[:, 0].sum(0)) != 0, excess_weights, 0)
        return np.vstack([slopes * weights[:, None], slopes * active_weights[:, None], ridge[:, is_free.ravel()]])

    scales = np.tile(PARAMETER_SCALES, (len(kinds), 1))[is_free]
    free_bounds = (bounds[0][is_free], bounds[1][is_free])
    return with_fixed(least_squares(residuals, start[is_free], jacobian, free_bounds, scales).values)


def _to_log(parameters: Floats) -> Floats:
    """Frequency, gain and Q [biquads, 3] as the fit tunes them: with the logarithms of the frequency and the Q."""
    values = parameters.astype(float)
    values[:, ::2] = np.log(values[:, ::2])
    return values


def _from_log(values: Floats) -> Floats:
    parameters = values.copy()
    parameters[:, ::2] = np.exp(values[:, ::2])
    return parameters


def _rounded(kinds: Sequence[BiquadType], values: Floats) -> tuple[Biquad, ...]:
    """The biquads as they are published, so that the limits are checked on what a player will get."""
    return tuple(
        Biquad(kind, round(frequency_hz, 1), round(gain_db, 2) + 0.0, round(q, 3))  # adding 0.0 turns -0.0 into 0.0
        for kind, (frequency_hz, gain_db, q) in zip(kinds, _from_log(values).tolist(), strict=True)
    )
