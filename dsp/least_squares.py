"""Small nonlinear least-squares problems with bounds, by Levenberg and Marquardt's method.

scipy.optimize would do, but every measurement is a new process. Importing it costs 23 MB and 0.17 s on a PC, which is
longer than a take's analysis.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from wallsense.base.arrays import Floats

TOLERANCE = 1e-4  # a good step that takes a smaller share off the misfit is the last
MAX_TRIALS = 100
FIRST_DAMPING = 1e-3  # of the largest curvature
GOOD_STEP = 0.25  # of the gain that the linear model promised
NUDGE = 1e-6


class Solution(NamedTuple):
    values: Floats
    misfit: float  # the sum of the squared residuals
    curvature: Floats  # JᵀJ: for residuals in standard deviations, the inverse of the values' covariance


def least_squares(
    residuals: Callable[[Floats], Floats],
    start: Floats,
    jacobian: Callable[[Floats], Floats] | None = None,
    bounds: tuple[Floats | float, Floats | float] = (-np.inf, np.inf),
    scales: Floats | float = 1.0,
) -> Solution:
    """The nearest minimum. `scales` are changes of the values that matter alike. Without `jacobian`, it nudges them."""

    def slopes_here() -> Floats:
        if jacobian:
            return jacobian(values)
        return np.transpose([residuals(values + nudge) - errors for nudge in np.diag(NUDGE * units)]) / (NUDGE * units)

    values, units = np.clip(start, *bounds), np.ones(len(start)) * scales
    errors = residuals(values)
    slopes = slopes_here()
    damping = FIRST_DAMPING * np.sum((slopes * units) ** 2, 0).max() + np.finfo(float).tiny
    for _ in range(MAX_TRIALS):
        gradient, misfit = errors @ slopes, errors @ errors
        free = np.where(gradient > 0, values > bounds[0], values < bounds[1])  # the rest press against a bound
        damped = (slopes.T @ slopes + np.diag(damping / units**2))[np.ix_(free, free)]
        trial = values.copy()
        trial[free] -= np.linalg.solve(damped, gradient[free])
        if np.array_equal(trial := np.clip(trial, *bounds), values):
            break
        promised = misfit - np.sum((errors + slopes @ (trial - values)) ** 2)
        trial_errors = residuals(trial)
        gained = misfit - trial_errors @ trial_errors
        is_good = gained > GOOD_STEP * promised > 0
        damping *= 1 / 4 if is_good else 4
        if gained > 0:
            values, errors = trial, trial_errors
            slopes = slopes_here()
        if is_good and gained < TOLERANCE * misfit:
            break
    return Solution(values, float(errors @ errors), slopes.T @ slopes)
