"""Minimise ½‖h − Φs‖² + λ‖s‖₁ over a small working set that grows until the duality gap is closed."""

from dataclasses import dataclass

import numpy as np

from wallsense.dsp.arrays import Floats
from wallsense.dsp.lasso_loops import choose_working_set, measure_gap, solve_working_set
from wallsense.dsp.operator import EchoOperator

MAX_ROUNDS = 60  # echoes need under 20
MAX_SUPPORT = 1000  # a solution with more sources than this describes noise


@dataclass(frozen=True, slots=True, eq=False)
class Solution:
    coefficients: Floats  # [directions, ranges]
    residual: Floats  # [microphones, samples]
    objective: float
    gap: float  # the objective is within this fraction of its minimum
    rounds: int


def max_penalty(operator: EchoOperator, data: Floats, *, nonnegative: bool = False) -> float:
    """λmax: the least penalty at which the solution is all zeros."""
    correlation = operator.adjoint(data)
    return max(float(correlation.max()), 0.0 if nonnegative else -float(correlation.min()))


def solve_lasso(
    operator: EchoOperator,
    data: Floats,
    penalty: float,
    *,
    tolerance: float,
    nonnegative: bool = False,
    max_rounds: int = MAX_ROUNDS,
    max_support: int = MAX_SUPPORT,
) -> Solution:
    """Solve for `data` [microphones, samples] until the duality gap is at most `tolerance` times the objective.

    `max_rounds` and `max_support` bound the work. A solve that meets either returns its best so far, with its true gap.
    """
    data = np.ascontiguousarray(data, np.float64)
    # With microphones innermost, the overlap of two delayed kernels is one run of memory.
    kernels = np.ascontiguousarray(operator.kernels.transpose(0, 2, 1), np.float64)
    penalty, tolerance = float(penalty), float(tolerance)
    support, values, residual = np.zeros(0, np.int64), np.zeros(0), data.copy()
    rounds = 0
    while True:
        correlation = np.ascontiguousarray(operator.adjoint(residual), np.float64)
        objective, gap = measure_gap(data, residual, correlation, values, penalty, nonnegative)
        if not gap > tolerance or rounds == max_rounds:
            break
        cells, start = choose_working_set(correlation, support, values, penalty, nonnegative, max_support)
        support, values, residual = solve_working_set(
            kernels, data, cells, start, penalty, nonnegative, 0.1 * max(tolerance, 0.1 * gap) * objective
        )
        rounds += 1
    coefficients = np.zeros((operator.directions, operator.ranges))
    coefficients[support % operator.directions, support // operator.directions] = values
    return Solution(coefficients, residual, objective, gap, rounds)
