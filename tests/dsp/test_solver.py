"""The ℓ1 solver, against scikit-learn's and against a duality gap worked out from the dense matrix."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Lasso

from wallsense.dsp.solver import EchoOperator, max_penalty, solve_lasso


def dense(operator):
    """The operator's matrix, with each column written out by itself and no FFT."""
    delayed = [np.pad(operator.kernels, ((0, 0), (0, 0), (q, operator.ranges - 1 - q))) for q in range(operator.ranges)]
    return np.stack(delayed, 1).reshape(operator.directions * operator.ranges, -1).T.astype(float)


def objective_and_gap(operator, data, penalty, solution, nonnegative=False):
    matrix, s = dense(operator), solution.coefficients.ravel()
    residual = data.ravel() - matrix @ s
    objective = residual @ residual / 2 + penalty * np.abs(s).sum()
    correlation = matrix.T @ residual
    dual = residual * penalty / max(penalty, (correlation if nonnegative else np.abs(correlation)).max())
    return objective, 1 - (dual @ data.ravel() - dual @ dual / 2) / objective


def echoes(directions=8, width=1.0, ranges=40, dtype=np.float64):
    """An operator of Gaussian pulses on a small ring, and five echoes in noise. Wider pulses are more alike."""
    random = np.random.default_rng(1)
    delays = 3 * np.cos(2 * np.pi * (np.arange(directions)[:, None] / directions - np.arange(4) / 4))
    operator = EchoOperator(np.exp(-(((np.arange(24) - 12 - delays[..., None]) / width) ** 2)).astype(dtype), ranges)
    s = np.zeros(directions * ranges)
    s[random.choice(len(s), 5)] = [1, -0.8, 0.6, 0.5, -0.3]
    return operator, (dense(operator) @ s).reshape(4, -1) + random.normal(0, 0.05, (4, operator.samples))


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("share", [0.5, 0.02])
def test_solution_matches_scikit_learn(share, nonnegative):
    operator, data = echoes()
    penalty = share * max_penalty(operator, data)
    solution = solve_lasso(operator, data, penalty, tolerance=1e-10, nonnegative=nonnegative)
    reference = Lasso(penalty / data.size, fit_intercept=False, positive=nonnegative, tol=1e-12, max_iter=100_000)
    reference.fit(dense(operator), data.ravel())
    np.testing.assert_allclose(solution.coefficients.ravel(), reference.coef_, atol=1e-6)
    np.testing.assert_allclose(solution.residual.ravel(), data.ravel() - reference.predict(dense(operator)), atol=1e-6)


@given(
    st.tuples(st.integers(1, 8), st.integers(1, 4), st.integers(1, 12), st.integers(1, 20)),
    st.floats(0.01, 0.99),
    st.sampled_from([1e-9, 1.0, 1e9]),
    st.booleans(),
)
def test_gap_closes_at_any_shape_and_level(shape, share, level, nonnegative):
    random = np.random.default_rng(shape)
    operator = EchoOperator(random.normal(size=shape[:3]), shape[3])
    data = level * random.normal(size=(shape[1], operator.samples))
    penalty = share * max_penalty(operator, data)
    solution = solve_lasso(operator, data, penalty, tolerance=1e-7, nonnegative=nonnegative)
    objective, gap = objective_and_gap(operator, data, penalty, solution, nonnegative)
    assert gap <= 1e-7
    assert solution.objective == pytest.approx(objective, rel=1e-9, abs=0)


@pytest.mark.parametrize("nonnegative", [False, True])
def test_gap_closes_where_columns_are_nearly_dependent(nonnegative):
    operator, data = echoes(directions=72, width=5.0)
    penalty = 0.003 * max_penalty(operator, data)
    solution = solve_lasso(operator, data, penalty, tolerance=1e-8, nonnegative=nonnegative)
    assert objective_and_gap(operator, data, penalty, solution, nonnegative)[1] <= 1e-8


def test_long_grid_whose_gram_matrix_is_a_narrow_band():
    random = np.random.default_rng(4)
    operator = EchoOperator(random.normal(size=(3, 3, 9)), 150)
    data = random.normal(size=(3, operator.samples))
    solution = solve_lasso(operator, data, 1.0, tolerance=1e-9)
    assert np.count_nonzero(solution.coefficients) > 200
    assert objective_and_gap(operator, data, 1.0, solution)[1] <= 1e-9


def test_repeated_and_silent_kernels_do_no_harm():
    plain, data = echoes()
    padded = EchoOperator(np.concatenate([plain.kernels, plain.kernels, 0 * plain.kernels]), plain.ranges)
    objectives = [solve_lasso(operator, data, 0.2, tolerance=1e-9).objective for operator in (plain, padded)]
    assert objectives[1] == pytest.approx(objectives[0], rel=1e-8)


@pytest.mark.parametrize("nonnegative", [False, True])
def test_max_penalty_is_where_the_first_source_appears(nonnegative):
    operator, data = echoes()
    largest = max_penalty(operator, -data, nonnegative=nonnegative)
    above, below = (
        solve_lasso(operator, -data, share * largest, tolerance=1e-12, nonnegative=nonnegative).coefficients
        for share in (1.001, 0.999)
    )
    assert (np.count_nonzero(above), np.count_nonzero(below)) == (0, 1)


@pytest.mark.parametrize("bound", [{"max_rounds": 1}, {"max_support": 32}])
def test_work_on_noise_is_bounded_and_the_gap_is_reported_truly(bound):
    operator, data = echoes()
    noise = np.random.default_rng(2).normal(size=data.shape)
    solution = solve_lasso(operator, noise, 0.1, tolerance=1e-9, **bound)
    assert 0 < np.count_nonzero(solution.coefficients) <= 32
    assert solution.gap == pytest.approx(objective_and_gap(operator, noise, 0.1, solution)[1])
    assert solution.gap > 0.1


def test_single_precision_stops_at_its_limit():
    operator, data = echoes(dtype=np.float32)
    solution = solve_lasso(operator, data, 0.2, tolerance=0.0)
    assert solution.rounds < 20
    assert objective_and_gap(operator, data, 0.2, solution)[1] < 1e-5


def test_silence_has_no_sources():
    operator, data = echoes()
    solution = solve_lasso(operator, 0 * data, max_penalty(operator, 0 * data), tolerance=1e-6)
    assert not solution.coefficients.any()
    assert solution.gap == 0
