"""The gains with which a fixed bank of biquads follows a curve between a floor and a ceiling.

Only gains are fitted. That problem is all but linear and has one answer, which moves smoothly with the curve;
free frequencies would jump from one local minimum to another.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wallsense.dsp.arrays import Floats
from wallsense.dsp.correction.biquad import Biquad

GAIN_DECIMALS = 2
MARGIN_DB = 0.01  # for each section: twice what rounding its gain can add
RIDGE = 1e-3  # keeps neighbours from cancelling each other with large gains
STIFFNESSES = (1.0, 1e1, 1e2, 1e3, 1e4, 1e5)  # of the limits, raised in turn so that Newton's steps stay short
MAX_STEPS = 30
SETTLED_DB = 1e-4


def fit_gains(
    bank: Sequence[Biquad],
    frequencies_hz: Floats,
    sample_rate: int,
    *,
    target_db: Floats,
    weights: Floats,
    floor_db: float,
    ceiling_db: Floats,
) -> tuple[Biquad, ...]:
    """Least squares in decibels, with the limits as ever stiffer penalties."""

    def responses_db(gains_db: Floats) -> Floats:
        sections = (replace(section, gain_db=gain_db) for section, gain_db in zip(bank, gains_db, strict=True))
        return np.stack([section.response_db(frequencies_hz, sample_rate) for section in sections], 1)

    reach = np.abs(responses_db(np.ones(len(bank)))).sum(1)
    upper_db = ceiling_db - MARGIN_DB * reach
    lower_db = np.minimum(floor_db + MARGIN_DB * reach, upper_db)
    gains_db = np.zeros(len(bank))
    for stiffness in STIFFNESSES:
        for _ in range(MAX_STEPS):
            each_db = responses_db(gains_db)
            slopes = (responses_db(gains_db + 1e-3) - each_db) / 1e-3
            total_db = each_db.sum(1)
            excess_db = total_db - np.clip(total_db, lower_db, upper_db)
            penalties = stiffness * (excess_db != 0) / reach**2
            curvature = (slopes.T * (weights + penalties)) @ slopes + RIDGE * weights.sum() * np.eye(len(bank))
            gradient = slopes.T @ (weights * (total_db - target_db) + penalties * excess_db)
            step_db = np.linalg.solve(curvature, gradient + RIDGE * weights.sum() * gains_db)
            gains_db -= step_db
            if np.abs(step_db).max() < SETTLED_DB:
                break
    return tuple(
        replace(section, gain_db=round(float(gain_db), GAIN_DECIMALS) + 0.0)
        for section, gain_db in zip(bank, gains_db, strict=True)
    )
