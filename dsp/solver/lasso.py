"""Minimise ½‖h − Φs‖² + λ‖s‖₁ over a small working set that grows until the duality gap is closed."""

from dataclasses import dataclass

import numpy as np

from wallsense.dsp.arrays import Floats, Integers
from wallsense.dsp.solver.lasso_loops import correlate_residual, find_violations, measure_gap, solve_working_set
from wallsense.dsp.solver.operator import EchoOperator

LEAST_GROWTH = 32  # cells that a round may add, however small the support
INNER_SHARE = 0.1  # a working set is solved just well enough that it is not what keeps the gap open
FEW_DIRECTIONS = 16  # up to this, the Gram table costs less than the later rounds save by it
MAX_ROUNDS = 60  # echoes on a fine grid need up to 30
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

    `max_rounds` and `max_support` bound the work. A solve that meets either, or the limit of the operator's precision,
    returns its best so far, with its true gap.
    """
    of_data = correlation = operator.adjoint(data).T.ravel()
    columns, microphones = operator.flat_kernels, operator.microphones
    flat: Floats = np.array(data.T, np.float64, order="C").ravel()
    penalty, nonnegative = float(penalty), bool(nonnegative)
    support: Integers = np.empty(0, np.int64)
    values: Floats = np.empty(0)
    residual, rounds, objective, gap = flat, 0, np.inf, np.inf
    while True:
        room = min(max(LEAST_GROWTH, len(support)), max_support - len(support))
        joining, peak = find_violations(correlation, operator.directions, support, penalty, nonnegative, room)
        objective_before, gap_before = objective, gap
        objective, gap = measure_gap(flat, residual, values, peak, penalty)
        progressing = objective < objective_before or gap < gap_before
        if gap <= tolerance or rounds == max_rounds or not progressing:
            break
        if rounds == 1 and operator.directions <= FEW_DIRECTIONS and not operator.gram_table.size:
            operator.tabulate()
        table = operator.gram_table
        allowed_gap = INNER_SHARE * max(tolerance, INNER_SHARE * gap) * objective
        support, values, residual = solve_working_set(
            table, columns, microphones, flat, of_data, support, values, joining, penalty, nonnegative, allowed_gap
        )
        if table.size:
            correlation = correlate_residual(table, of_data, support, values)
        else:
            correlation = operator.adjoint(residual.reshape(data.shape[::-1]).T).T.ravel()
        rounds += 1
    coefficients = np.zeros((operator.ranges, operator.directions))
    coefficients.put(support, values)
    return Solution(coefficients.T, residual.reshape(data.shape[::-1]).T, objective, gap, rounds)
