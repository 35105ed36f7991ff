"""The solver's rivals: celer, skglm and scikit-learn on the dense matrix, each with several likely settings."""

from collections.abc import Callable
from functools import partial

import celer
import numpy as np
import skglm
from sklearn import linear_model

from wallsense.base.arrays import Floats

Solve = Callable[[float], Floats]  # from a relative tolerance to the coefficients
GRAM_LIMIT_BYTES = 1 << 28
ITERATIONS = 100_000  # so that only the tolerance stops a solver
# Plain coordinate descent on a large matrix is stopped after this many passes. It has lost the race by then, and
# finishing could take half a minute.
MAX_PASSES_IF_LARGE = 60


def dense_matrix(kernels: Floats, ranges: int) -> Floats:
    """Φ [microphones · samples, directions · ranges], stored column by column, as coordinate descent prefers."""
    directions, microphones, taps = kernels.shape
    columns = np.zeros((directions, ranges, microphones, ranges + taps - 1))
    for delay in range(ranges):
        columns[:, delay, :, delay : delay + taps] = kernels
    return columns.reshape(directions * ranges, -1).T


def certify(matrix: Floats, data: Floats, penalty: float, solution: Floats) -> tuple[float, float]:
    """The objective and the relative duality gap, worked out from the dense matrix. No solver is trusted."""
    residual = data - matrix @ solution
    objective = residual @ residual / 2 + penalty * np.abs(solution).sum()
    dual = residual * min(1, penalty / np.abs(matrix.T @ residual).max())
    return float(objective), float(1 - (dual @ data - dual @ dual / 2) / objective)


def rivals(matrix: Floats, data: Floats, penalty: float) -> dict[str, dict[str, Solve]]:
    """Each library's variants by name. They are called below their estimators' input checks where they allow it."""
    alpha = penalty / len(data)  # all three divide the squared error by the number of rows
    is_small = 8 * matrix.shape[1] ** 2 <= GRAM_LIMIT_BYTES  # so that ΦᵀΦ fits in memory

    def with_celer(first_size: int, prune: bool, tolerance: float) -> Floats:
        options = {"p0": first_size, "prune": prune, "tol": tolerance, "max_iter": 1000}
        return np.asarray(celer.celer_path(matrix, data, "lasso", alphas=[alpha], **options)[1][:, 0])

    def with_skglm(first_size: int, tolerance: float) -> Floats:
        solver = skglm.solvers.AndersonCD(p0=first_size, tol=tolerance * alpha, fit_intercept=False, max_iter=1000)
        return np.asarray(solver.solve(matrix, data, skglm.datafits.Quadratic(), skglm.penalties.L1(alpha))[0])

    def with_descent(gram: Floats | bool, tolerance: float) -> Floats:
        passes = ITERATIONS if is_small else MAX_PASSES_IF_LARGE
        options = {"precompute": gram, "tol": tolerance, "max_iter": passes, "copy_X": False, "check_input": False}
        products = None if gram is False else matrix.T @ data
        return np.asarray(linear_model.lasso_path(matrix, data, alphas=[alpha], Xy=products, **options)[1][:, 0])

    def with_lars(_: float) -> Floats:
        options = {"alpha_min": alpha, "method": "lasso", "return_path": False, "max_iter": ITERATIONS}
        return np.asarray(linear_model.lars_path(matrix, data, **options)[2])

    variants: dict[str, dict[str, Solve]] = {
        "celer": {
            f"p0={size}, prune={prune}": partial(with_celer, size, prune)
            for size, prune in ((10, True), (100, True), (100, False))
        },
        "skglm": {f"p0={size}": partial(with_skglm, size) for size in (10, 100)},
        "scikit-learn": {"descent": partial(with_descent, False)},
    }
    if is_small:  # LARS reads the whole matrix at every step, so it too is a contender only on a small one
        variants["scikit-learn"]["LARS"] = with_lars
        variants["scikit-learn"]["descent, own Gram"] = lambda tolerance: with_descent(matrix.T @ matrix, tolerance)
    return variants
