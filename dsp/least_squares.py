"""Small nonlinear least-squares problems with bounds, by Levenberg and Marquardt's method.

scipy.optimize would do, but every measurement is a new process. Importing it costs 23 MB and 0.17 s on a PC, which is
longer than a take's analysis.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from wallsense.base.arrays import Floats

TOLERANCE = 1e-4
MAX_TRIALS = 100
FIRST_DAMPING = 1e-3  # as a fraction of the largest curvature
GOOD_STEP_RATIO = 0.25  # a step is good if it gives this much of the reduction that the linear model predicted
DIFFERENCE_STEP = 1e-6  # for finite differences, in units of each value's scale


class Minimum(NamedTuple):
    values: Floats
    misfit: float  # the sum of the squared residuals
    curvature: Floats  # JᵀJ. If the residuals are in standard deviations, it is the inverse of the values' covariance


def least_squares(
    residuals: Callable[[Floats], Floats],
    start: Floats,
    jacobian: Callable[[Floats], Floats] | None = None,
    bounds: tuple[Floats | float, Floats | float] = (-np.inf, np.inf),
    scales: Floats | float = 1.0,
    tolerance: float = TOLERANCE,
) -> Minimum:
    """The local minimum of the sum of squared residuals that lies downhill from `start`.

    Args:
        residuals: From values [values] to residuals [residuals].
        start: The first guess [values].
        jacobian: From values to the residuals' derivatives [residuals, values]. The default is finite differences.
        bounds: The lowest and the highest of each value.
        scales: For each value, a change that matters about as much as the others' do.
        tolerance: The search ends at a good step that lowers the misfit by less than this fraction.
    """
    value_scales = np.ones(len(start)) * scales

    def derivatives(values: Floats, errors: Floats) -> Floats:
        if jacobian:
            return jacobian(values)
        steps = DIFFERENCE_STEP * value_scales
        return np.transpose([residuals(values + step) - errors for step in np.diag(steps)]) / steps

    values = np.clip(start, *bounds)
    errors = residuals(values)
    slopes = derivatives(values, errors)
    curvature = slopes.T @ slopes
    damping = FIRST_DAMPING * np.sum((slopes * value_scales) ** 2, 0).max() + np.finfo(float).tiny
    for _ in range(MAX_TRIALS):
        gradient, misfit = errors @ slopes, errors @ errors
        is_free = np.where(gradient > 0, values > bounds[0], values < bounds[1])  # the others press against a bound
        damped = curvature + np.diag(damping / value_scales**2)
        trial = values.copy()
        trial[is_free] -= np.linalg.solve(damped[np.ix_(is_free, is_free)], gradient[is_free])
        trial = np.clip(trial, *bounds)
        if np.array_equal(trial, values):
            break
        predicted_reduction = misfit - np.sum((errors + slopes @ (trial - values)) ** 2)
        trial_errors = residuals(trial)
        reduction = misfit - trial_errors @ trial_errors
        is_good = reduction > GOOD_STEP_RATIO * predicted_reduction > 0
        damping *= 1 / 4 if is_good else 4
        if reduction > 0:
            values, errors = trial, trial_errors
            slopes = derivatives(values, errors)
            curvature = slopes.T @ slopes
        if is_good and reduction < tolerance * misfit:
            break
    return Minimum(values, float(errors @ errors), curvature)
