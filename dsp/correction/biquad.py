"""Equaliser sections as the Audio EQ Cookbook defines them, which is how every player here reads them.

Tuning biquads so that they follow a curve between a floor and a ceiling, by bounded least squares.

Which biquads to fit, and where each starts: a low shelf, seven peaks, and two high shelves if needed.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from typing import Literal, NamedTuple, get_args

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.dsp.least_squares import least_squares

BiquadType = Literal["peaking", "low_shelf", "high_shelf"]
DESIGN_RATE = 48_000  # the sections that correct the bass lie so low that another rate hardly changes them
SHELF_Q = 0.707  # the one value that all players agree on: some ignore a shelf's Q, and use this


@dataclass(frozen=True, slots=True)
class Biquad:
    type: BiquadType
    frequency_hz: float
    gain_db: float
    q: float

    def __post_init__(self) -> None:
        if self.type not in get_args(BiquadType):
            raise ValueError(f"There is no biquad of type {self.type!r}.")

    def response_db(self, frequencies_hz: Floats, sample_rate: int = DESIGN_RATE) -> Floats:
        return decibels(self.response(frequencies_hz, sample_rate))

    def response(self, frequencies_hz: Floats, sample_rate: int = DESIGN_RATE) -> Complexes:
        return section_response(
            self.type, np.array([self.frequency_hz, self.gain_db, self.q]), frequencies_hz, sample_rate
        )


def section_response(kind: BiquadType, tuning: Floats, frequencies_hz: Floats, sample_rate: int) -> Complexes:
    """[..., frequencies], for a `tuning` [3, ...] of frequency, gain and Q."""
    frequency_hz, gain_db, q = tuning[..., None]
    # The bilinear transform, with the section's own frequency kept in place.
    s = 1j * np.tan(np.pi * frequencies_hz / sample_rate) / np.tan(np.pi * frequency_hz / sample_rate)
    root = 10 ** (gain_db / 40)
    if kind == "peaking":
        top, bottom = s * s + s * root / q + 1, s * s + s / (root * q) + 1
    else:
        slope = s * np.sqrt(root) / q
        low, high = s * s + slope + root, root * s * s + slope + 1
        top, bottom = (root * low, high) if kind == "low_shelf" else (root * high, low)
    response: Complexes = top / bottom
    return response


def in_series(filters: Iterable[Biquad], frequencies_hz: Floats, sample_rate: int = DESIGN_RATE) -> Complexes:
    response = np.ones(len(frequencies_hz), complex)
    for section in filters:
        response *= section.response(frequencies_hz, sample_rate)
    return response


def decibels(response: Complexes) -> Floats:
    level_db: Floats = 20 * np.log10(np.abs(response))
    return level_db


FREQUENCIES_HZ, STEPS_AN_OCTAVE = np.geomspace(5, 20_000, 576), 48
RIDGE = 1e-3  # the cost of a section's gain beside that of the mean error: it keeps neighbours from cancelling
CHECKED_HZ = np.geomspace(1, 23_900, 4000)  # so that no peak falls between two
MARGIN_DB = 0.01  # from each limit, for each section in reach: twice what rounding its gain can add
SLACK_DB = 5e-4
STIFFNESSES = (1e1, 1e3, 1e5)  # of the limits, raised in turn so that the sections find their places first
NUDGES = 1e-4 * np.eye(3, 4, 1)  # none, and one for each of a section's three numbers
BACKING_OFF = (1.0, 0.99, 0.97, 0.9, 0.8, 0.6, 0.3)  # the shares of the fitted gains that are tried in turn


class Range(NamedTuple):
    """How far a section may be tuned. A number whose two ends are the same stays."""

    start: Biquad
    frequency_hz: tuple[float, float]
    gain_db: tuple[float, float]
    q: tuple[float, float]


@dataclass(frozen=True, slots=True, eq=False)
class Goal:
    """At FREQUENCIES_HZ."""

    wanted_db: Floats
    weights: Floats
    floor_db: float
    ceiling_db: Floats

    def allows(self, filters: Sequence[Biquad]) -> bool:
        level_db, ceiling_db = (
            decibels(in_series(filters, CHECKED_HZ)),
            np.interp(CHECKED_HZ, FREQUENCIES_HZ, self.ceiling_db),
        )
        return bool(np.all((level_db >= self.floor_db - SLACK_DB) & (level_db <= ceiling_db + SLACK_DB)))


def fit_sections(ranges: Sequence[Range], goal: Goal) -> tuple[Biquad, ...]:
    """The result is within the goal's limits, whatever the solver does: at worst it is flat."""
    kinds = [one.start.type for one in ranges]
    values = _packed([(one.start.frequency_hz, one.start.gain_db, one.start.q) for one in ranges])
    lowest, highest = (_packed([[ends[end] for ends in one[1:]] for one in ranges]) for end in (0, 1))
    free, values = lowest < highest, np.clip(values, lowest, highest)
    weights, gains = np.sqrt(goal.weights / goal.weights.sum()), np.sqrt(RIDGE) * np.eye(values.size)[1::3]

    def levels_db(tuned: Floats, nudges: Floats = NUDGES[:, :1]) -> Floats:
        """[sections, nudges, frequencies]."""
        values[free] = tuned
        tunings = _unpacked(values[..., None] + nudges)
        each = [section_response(*pair, FREQUENCIES_HZ, DESIGN_RATE) for pair in zip(kinds, tunings, strict=True)]
        return decibels(np.array(each))

    def excess(total_db: Floats) -> Floats:
        beyond: Floats = (total_db - np.clip(total_db, lower_db, upper_db)) * firmness
        return beyond

    def residuals(tuned: Floats) -> Floats:
        total_db = levels_db(tuned).sum((0, 1))
        return np.concatenate([(total_db - goal.wanted_db) * weights, excess(total_db), gains @ values.ravel()])

    def jacobian(tuned: Floats) -> Floats:
        each_db = levels_db(tuned, NUDGES)
        slopes = ((each_db[:, 1:] - each_db[:, :1]) / NUDGES.max())[free].T
        limited = (excess(each_db[:, 0].sum(0)) != 0) * firmness
        return np.vstack([slopes * weights[:, None], slopes * limited[:, None], gains[:, free.ravel()]])

    for stiffness in STIFFNESSES:
        reach = np.sum(
            [np.abs(replace(one, gain_db=1).response_db(FREQUENCIES_HZ)) for one in _sections(ranges, values)], 0
        )
        upper_db = goal.ceiling_db - MARGIN_DB * reach
        lower_db = np.minimum(goal.floor_db + MARGIN_DB * reach, upper_db)
        firmness = np.sqrt(stiffness / goal.weights.sum()) / reach
        bounds, scales = (lowest[free], highest[free]), np.tile([0.1, 1, 0.3], (len(ranges), 1))[free]
        values[free] = least_squares(residuals, values[free], jacobian, bounds, scales).values
        if goal.allows(filters := _sections(ranges, values)):
            return filters
    lessened = (_sections(ranges, values * (1, share, 1)) for share in BACKING_OFF)
    return next(filter(goal.allows, lessened), ())


def _packed(tunings: Sequence[Sequence[float]]) -> Floats:
    """[sections, 3], with the logarithms of frequency and Q."""
    values = np.array(tunings, float)
    values[:, ::2] = np.log(values[:, ::2])
    return values


def _unpacked(values: Floats) -> Floats:
    tunings = values.copy()
    tunings[:, ::2] = np.exp(values[:, ::2])
    return tunings


def _sections(ranges: Sequence[Range], values: Floats) -> tuple[Biquad, ...]:
    """Rounded as they are written."""
    return tuple(
        Biquad(one.start.type, round(hz, 1), round(gain_db, 2) + 0.0, round(q, 3))
        for one, (hz, gain_db, q) in zip(ranges, _unpacked(values).tolist(), strict=True)
    )


PEAKS = 7
CUTS_DB, BOOSTS_DB, ANY_GAIN_DB = (-30.0, 0.0), (0.0, 15.0), (-30.0, 15.0)
CUT_QS, BOOST_QS = (0.4, 8.0), (0.4, 2.0)  # a narrower cut would miss its mode once the room has warmed
LOWEST_HZ, LOW_SHELF_HZ, HIGH_SHELF_HZ = 25.0, (30.0, 300.0), (1000.0, 10_000.0)
MIN_MENDED_DB = 0.02  # rms: a section that mends less is left out
TREBLE_DB = 0.1  # a goal that stays within this above its highest peak needs no high shelf
BANK_SHELF_HZ, BANK_LOWEST_HZ = 60.0, 70.0
BANK_OVERLAP = 1.5  # a peak's bandwidth over the peaks' spacing


def fixed_bank(goal: Goal, highest_hz: float) -> list[Range]:
    """Peaks at even steps of pitch, of which only the gains are fitted."""
    centres_hz = np.geomspace(BANK_LOWEST_HZ, 1.2 * highest_hz, PEAKS)
    width = float(centres_hz[1] / centres_hz[0]) ** BANK_OVERLAP
    q = round(math.sqrt(width) / (width - 1), 2)
    bank = [
        Biquad("low_shelf", BANK_SHELF_HZ, 0.0, SHELF_Q),
        *(Biquad("peaking", round(hz), 0.0, q) for hz in centres_hz),
    ]
    fixed = [Range(one, (one.frequency_hz,) * 2, ANY_GAIN_DB, (one.q,) * 2) for one in bank]
    return fixed + _high_shelves(goal, highest_hz)


def placed(goal: Goal, highest_hz: float) -> list[Range]:
    """Each peak goes where it mends most of what the others leave: orthogonal least squares over a grid of them."""
    top_hz, weights = 2 * highest_hz, np.sqrt(goal.weights / goal.weights.sum())
    tunings, cuts_db = _grid(top_hz)
    grid = -cuts_db * weights
    chosen = [_shelf("low_shelf", 80.0, LOW_SHELF_HZ), *_high_shelves(goal, highest_hz)]
    shapes = [one.start.response_db(FREQUENCIES_HZ) / one.start.gain_db * weights for one in chosen]
    for _ in range(PEAKS):
        fit = np.linalg.solve(np.inner(shapes, shapes) + RIDGE * np.eye(len(shapes)), shapes)
        left, fresh = (rows - rows @ fit.T @ shapes for rows in (goal.wanted_db * weights, grid))
        gains_db = grid @ left / (np.sum(grid * fresh, 1) + RIDGE)
        mended = gains_db * (grid @ left) * ((gains_db < 0) | (tunings[:, 2] <= BOOST_QS[1]))
        if mended[best := np.argmax(mended)] < MIN_MENDED_DB**2:
            break
        start = Biquad("peaking", tunings[best, 0], gains_db[best], tunings[best, 2])
        chosen.append(
            Range(start, (LOWEST_HZ, top_hz), *((CUTS_DB, CUT_QS) if start.gain_db < 0 else (BOOSTS_DB, BOOST_QS)))
        )
        shapes.append(grid[best])
    gains_db = np.linalg.solve(
        np.inner(shapes, shapes) + RIDGE * np.eye(len(shapes)), shapes @ (goal.wanted_db * weights)
    )
    return [
        one._replace(start=replace(one.start, gain_db=gain_db)) for one, gain_db in zip(chosen, gains_db, strict=True)
    ]


@lru_cache(1)
def _grid(top_hz: float) -> tuple[Floats, Floats]:
    """The frequency, gain and Q of peaks that each cut by a decibel, and their responses."""
    centres_hz = np.geomspace(LOWEST_HZ, top_hz, round(24 * math.log2(top_hz / LOWEST_HZ)))
    tunings = np.array(list(product(centres_hz, [-1.0], CUT_QS[1] / 2 ** np.arange(5))))
    return tunings, decibels(section_response("peaking", tunings.T, FREQUENCIES_HZ, DESIGN_RATE))


def _shelf(kind: BiquadType, start_hz: float, range_hz: tuple[float, float]) -> Range:
    return Range(Biquad(kind, start_hz, -0.1, SHELF_Q), range_hz, ANY_GAIN_DB, (SHELF_Q, SHELF_Q))


def _high_shelves(goal: Goal, highest_hz: float) -> list[Range]:
    if np.abs(goal.wanted_db[max(2 * highest_hz, HIGH_SHELF_HZ[0]) < FREQUENCIES_HZ]).max() < TREBLE_DB:
        return []
    return [_shelf("high_shelf", start_hz, HIGH_SHELF_HZ) for start_hz in (2000.0, 8000.0)]
