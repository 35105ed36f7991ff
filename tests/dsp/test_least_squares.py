"""The small least-squares solver, against known minima and against scipy's."""

import numpy as np
import pytest
from scipy import optimize

from wallsense.dsp.least_squares import least_squares


def valley(point):
    """The residuals of Rosenbrock's function, whose only minimum is at (1, 1)."""
    return np.array([10 * (point[1] - point[0] ** 2), 1 - point[0]])


def test_it_follows_a_curved_valley_to_its_end_or_to_a_bound():
    assert least_squares(valley, np.array([-1.2, 1.0])).values == pytest.approx([1, 1], abs=1e-6)
    bounded = least_squares(valley, np.array([-1.2, 1.0]), bounds=(-np.inf, np.array([0.5, 9])))
    assert (*bounded.values, bounded.misfit) == pytest.approx((0.5, 0.25, 0.25), abs=1e-3)


@pytest.mark.parametrize("seed", range(10))
def test_bounded_linear_problem_has_scipys_misfit_whatever_its_units(seed):
    random = np.random.default_rng(seed)
    scales = 10 ** random.uniform(-3, 3, 8)
    matrix, wanted, bounds = random.normal(size=(30, 8)) / scales, random.normal(size=30), (0.0, 0.2 * scales)
    found = least_squares(lambda values: matrix @ values - wanted, 0.1 * scales, lambda _: matrix, bounds, scales)
    assert found.misfit == pytest.approx(2 * optimize.lsq_linear(matrix, wanted, bounds, "bvls").cost, rel=1e-3)
    assert np.all((found.values >= 0) & (found.values <= bounds[1]))
    assert found.curvature == pytest.approx(matrix.T @ matrix)


def test_it_never_steps_to_where_the_residuals_are_no_numbers():
    with np.errstate(invalid="ignore"):
        assert least_squares(np.log, np.array([30.0])).values == pytest.approx([1], abs=1e-6)


def test_flat_problem_stays_at_its_start():
    assert least_squares(lambda _: np.ones(3), np.array([2.0, 5.0])).values.tolist() == [2, 5]
