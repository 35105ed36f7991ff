"""celer, skglm and scikit-learn on the dense matrix, each in the settings that might suit it best."""

from collections.abc import Callable
from functools import partial

import celer
import numpy as np
import skglm
from sklearn import linear_model

from wallsense.base.arrays import Floats

Solve = Callable[[float], Floats]  # from a relative tolerance to the coefficients
WITH_GRAM = "scikit-learn, Gram given"
GRAM_LIMIT_BYTES = 1 << 28
ITERATIONS = 100_000  # so that only the tolerance stops a solver
LARGE_SWEEPS = 60  # of plain descent on a large matrix: by then it has lost, and finishing can take half a minute


def dense_matrix(kernels: Floats, ranges: int) -> Floats:
    """Φ in column order, which is what coordinate descent wants."""
    directions, microphones, taps = kernels.shape
    columns = np.zeros((directions, ranges, microphones, ranges + taps - 1))
    for delay in range(ranges):
        columns[:, delay, :, delay : delay + taps] = kernels
    return columns.reshape(directions * ranges, -1).T


def gram_matrix(matrix: Floats) -> Floats | None:
    """ΦᵀΦ, where it fits in memory."""
    return matrix.T @ matrix if 8 * matrix.shape[1] ** 2 <= GRAM_LIMIT_BYTES else None


def certify(matrix: Floats, data: Floats, penalty: float, solution: Floats) -> tuple[float, float]:
    """The objective and the relative duality gap, from the dense matrix and no solver's word."""
    residual = data - matrix @ solution
    objective = residual @ residual / 2 + penalty * np.abs(solution).sum()
    dual = residual * min(1, penalty / np.abs(matrix.T @ residual).max())
    return float(objective), float(1 - (dual @ data - dual @ dual / 2) / objective)


def rivals(matrix: Floats, gram: Floats | None, data: Floats, penalty: float) -> dict[str, dict[str, Solve]]:
    """Each library's variants by name. They are called below their estimators' input checks where they allow it."""
    alpha = penalty / len(data)  # all three divide the squared error by the number of rows

    def with_celer(first_size: int, prune: bool, tolerance: float) -> Floats:
        options = {"p0": first_size, "prune": prune, "tol": tolerance, "max_iter": 1000}
        return np.asarray(celer.celer_path(matrix, data, "lasso", alphas=[alpha], **options)[1][:, 0])

    def with_skglm(first_size: int, tolerance: float) -> Floats:
        solver = skglm.solvers.AndersonCD(p0=first_size, tol=tolerance * alpha, fit_intercept=False, max_iter=1000)
        return np.asarray(solver.solve(matrix, data, skglm.datafits.Quadratic(), skglm.penalties.L1(alpha))[0])

    def with_descent(table: Floats | bool, tolerance: float) -> Floats:
        sweeps = ITERATIONS if gram is not None else LARGE_SWEEPS
        options = {"precompute": table, "tol": tolerance, "max_iter": sweeps, "copy_X": False, "check_input": False}
        products = None if table is False else matrix.T @ data
        return np.asarray(linear_model.lasso_path(matrix, data, alphas=[alpha], Xy=products, **options)[1][:, 0])

    def with_lars(table: Floats | None, _: float) -> Floats:
        options = {"alpha_min": alpha, "method": "lasso", "return_path": False, "max_iter": ITERATIONS}
        return np.asarray(linear_model.lars_path(matrix, data, Gram=table, **options)[2])

    plain: dict[str, dict[str, Solve]] = {
        "celer": {
            f"p0={size}, prune={prune}": partial(with_celer, size, prune)
            for size, prune in ((10, True), (100, True), (100, False))
        },
        "skglm": {f"p0={size}": partial(with_skglm, size) for size in (10, 100)},
        "scikit-learn": {"descent": partial(with_descent, False)},
    }
    if gram is None:
        return plain
    # LARS reads the whole matrix at every step, so it is a contender only where that is small.
    plain["scikit-learn"]["LARS"] = partial(with_lars, None)
    plain["scikit-learn"]["descent, own Gram"] = lambda tolerance: with_descent(matrix.T @ matrix, tolerance)
    return plain | {WITH_GRAM: {"descent": partial(with_descent, gram), "LARS": partial(with_lars, gram)}}
