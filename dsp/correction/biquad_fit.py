"""Tuning biquads so that they follow a curve between a floor and a ceiling, by bounded least squares."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from wallsense.dsp.arrays import Floats
from wallsense.dsp.correction.biquad import DESIGN_RATE, Biquad, decibels, in_series, section_response
from wallsense.dsp.least_squares import least_squares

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
