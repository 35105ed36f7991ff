"""Minimise ½‖h − Φs‖² + λ‖s‖₁ over a small working set that grows until the duality gap is closed.

The compiled loops of the ℓ1 solver.

A cell is the number range · directions + direction. Cells are kept in rising order, so each overlaps only a run of
its neighbours and their Gram matrix is a band. Signals and kernels are flat with the microphone varying fastest,
so the overlap of two delayed kernels is one run of memory. Inner loops count without a sign: numba then drops its check
for negative indexes, and they vectorise.
"""

import math
from dataclasses import dataclass

import numpy as np

from wallsense.base.arrays import Floats, Integers
from wallsense.dsp.jit import compiled
from wallsense.dsp.solver.operator import EchoOperator

MIN_GROWTH = 32  # cells that a round may add, however small the support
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
        room = min(max(MIN_GROWTH, len(support)), max_support - len(support))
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


SWEEPS = 3  # of coordinate descent between Newton steps: enough to settle most signs
MAX_CYCLES = 10  # of the two, in one round: what is left unsolved waits for the next
RIDGE = 1e-10  # damps the Newton step, so that it still descends when the columns are dependent


@compiled
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for index in range(a.size):
        total += a[index] * b[index]
    return total


@compiled
def _gap(energy: float, fit: float, norm: float, peak: float, penalty: float) -> float:
    """From ‖r‖², r·Φs, ‖s‖₁ and the peak of Φᵀr. The dual point is the residual, scaled to be feasible."""
    scale = penalty / peak if peak > penalty else 1.0
    return 0.5 * (1 - scale) ** 2 * energy + penalty * norm - scale * fit


@compiled
def _peak(values: Floats, nonnegative: bool) -> float:
    peak = 0.0
    for index in range(values.size):
        peak = max(peak, values[index] if nonnegative else abs(values[index]))
    return peak


@compiled
def _norm(values: Floats) -> float:
    total = 0.0
    for index in range(values.size):
        total += abs(values[index])
    return total


@compiled
def measure_gap(data: Floats, residual: Floats, values: Floats, peak: float, penalty: float) -> tuple[float, float]:
    """The objective, and the duality gap as a fraction of it. Signals are flat."""
    energy, norm = _dot(residual, residual), _norm(values)
    objective = 0.5 * energy + penalty * norm
    gap = _gap(energy, _dot(residual, data) - energy, norm, peak, penalty)
    return objective, gap / objective if objective else 0.0


@compiled
def correlate_residual(table: Floats, of_data: Floats, support: Integers, values: Floats) -> Floats:
    """Φᵀr from Φᵀh and the Gram table, with no transform. Both are by cell."""
    directions, lags, _ = table.shape
    rows, correlation = table.reshape(directions, -1), of_data.copy()
    for entry in range(support.size):
        (delay, source), value = divmod(support[entry], directions), values[entry]
        start = (delay - lags // 2) * directions
        for cell in range(np.uint64(max(start, 0)), np.uint64(min(start + lags * directions, of_data.size))):
            correlation[cell] -= value * rows[source, cell - np.uint64(start)]
    return correlation


@compiled
def find_violations(
    correlation: Floats, directions: int, support: Integers, penalty: float, nonnegative: bool, most: int
) -> tuple[Integers, float]:
    """The cells outside the support that most want to join it, and the peak of Φᵀr, or the penalty if that is more.

    A cell counts only at a crest along the range: its flanks want to join for the same echo. Overwrites `correlation`.
    """
    floor = 0.0 if nonnegative else -1.0
    peak = least = penalty
    for cell in support:
        peak = max(peak, correlation[cell], floor * correlation[cell])
        correlation[cell] = 0
    cells, scores, count = np.empty(most + 1, np.int64), np.empty(most + 1), 0
    for cell in range(correlation.size):
        if abs(correlation[cell]) <= least:
            continue
        sign = 1.0 if correlation[cell] > 0 else floor
        score = sign * correlation[cell]
        if score <= max(least, sign * correlation[cell - directions] if cell >= directions else 0.0):
            continue
        if cell + directions < correlation.size and score < sign * correlation[cell + directions]:
            continue
        peak, place = max(peak, score), count
        while place > 0 and scores[place - 1] < score:
            cells[place], scores[place] = cells[place - 1], scores[place - 1]
            place -= 1
        cells[place], scores[place] = cell, score
        count = min(count + 1, most)
        if 0 < count == most:
            least = scores[most - 1]
    return cells[:count], peak


@compiled
def _merge(support: Integers, values: Floats, joining: Integers) -> tuple[Integers, Floats]:
    """An insertion sort: numba takes seconds to compile its own."""
    size = support.size + joining.size
    cells, start = np.empty(size, np.int64), np.empty(size)
    for index in range(size):
        cell = support[index] if index < support.size else joining[index - support.size]
        place = index
        while place > 0 and cells[place - 1] > cell:
            cells[place], start[place] = cells[place - 1], start[place - 1]
            place -= 1
        cells[place], start[place] = cell, values[index] if index < support.size else 0.0
    return cells, start


@compiled
def _runs(delays: Integers, taps: int) -> tuple[Integers, Integers]:
    """For each cell, the first that overlaps it, and one past the last."""
    first, last, low, high = np.empty(delays.size, np.int64), np.empty(delays.size, np.int64), 0, 0
    for row in range(delays.size):
        while delays[low] <= delays[row] - taps:
            low += 1
        while high < delays.size and delays[high] < delays[row] + taps:
            high += 1
        first[row], last[row] = low, high
    return first, last


@compiled
def _gather_gram(
    table: Floats, columns: Floats, microphones: int, cells: Integers
) -> tuple[Floats, Integers, Integers]:
    """The cells' inner products, and the run of each row that is not zero."""
    (directions, length), size = columns.shape, cells.size
    taps, entries = length // microphones, table.reshape(-1)
    delays, bearings = np.empty(size, np.int64), np.empty(size, np.int64)
    for row in range(size):
        delays[row], bearings[row] = divmod(cells[row], directions)
    gram, (first, last) = np.empty((size, size)), _runs(delays, taps)
    for row in range(size):
        if table.size:
            origin = (bearings[row] * table.shape[1] + taps - 1 - delays[row]) * directions
            for other in range(np.uint64(first[row]), np.uint64(last[row])):
                gram[row, other] = entries[np.uint64(origin + cells[other])]
            continue
        for earlier in range(first[row], row + 1):
            shift = (delays[row] - delays[earlier]) * microphones
            product = _dot(columns[bearings[row], : length - shift], columns[bearings[earlier], shift:])
            gram[row, earlier] = gram[earlier, row] = product
    return gram, first, last


@compiled
def _descend(
    gram: Floats, first: Integers, last: Integers, slope: Floats, values: Floats, penalty: float, nonnegative: bool
) -> None:
    """Sweeps of coordinate descent, keeping `slope` equal to Φᵀr."""
    for _ in range(SWEEPS):
        for row in range(values.size):
            pull = slope[row] + gram[row, row] * values[row]
            shrunk = max(pull - penalty, 0.0) + (0.0 if nonnegative else min(pull + penalty, 0.0))
            change = shrunk / gram[row, row] - values[row]
            if change != 0:
                values[row] += change
                for other in range(np.uint64(first[row]), np.uint64(last[row])):
                    slope[other] -= change * gram[row, other]


@compiled
def _factorise(gram: Floats, first: Integers, active: Integers) -> tuple[Floats, Integers]:
    """The lower Cholesky factor of the active cells' Gram matrix, and where each row of it begins.

    It is built by columns, which are kept as rows above the diagonal: no entry then waits for the one before it.
    """
    size = active.size
    factor, work = np.empty((size, size)), np.empty(size)
    begin, end, low = np.empty(size, np.int64), np.full(size + 3, size), 0
    for row in range(size):
        while active[low] < first[active[row]]:
            end[low] = row
            low += 1
        begin[row] = low
    for column in range(size):
        cell, start, k = active[column], np.uint64(column), begin[column]
        for row in range(start, np.uint64(end[column])):
            work[row] = gram[cell, np.uint64(active[row])]
        while k + 4 <= column:
            a, b, c, d = factor[column, k], factor[column, k + 1], factor[column, k + 2], factor[column, k + 3]
            for row in range(start, np.uint64(end[k + 3])):
                work[row] -= (
                    a * factor[k, row] + b * factor[k + 1, row] + c * factor[k + 2, row] + d * factor[k + 3, row]
                )
            k += 4
        for rest in range(k, column):
            a = factor[column, rest]
            for row in range(start, np.uint64(end[rest])):
                work[row] -= a * factor[rest, row]
        diagonal = math.sqrt(max(work[column], 0.0) + RIDGE * gram[cell, cell])
        for row in range(start, np.uint64(end[column])):
            factor[row, column] = factor[column, row] = work[row] / diagonal
        for row in range(end[column], end[column + 3]):  # as far as a block of four reads
            factor[column, row] = 0
        factor[column, column] = diagonal
    return factor, begin


@compiled
def _strike_out(factor: Floats, begin: Integers, gone: int) -> None:
    """Make a cell's row and column those of the identity, mending the rows below by Givens rotations."""
    cosines, sines = np.empty(begin.size), np.empty(begin.size)
    for column in range(begin[gone], gone + 1):
        factor[gone, column] = column == gone
    for row in range(gone + 1, begin.size):
        carry = factor[row, gone] if begin[row] <= gone else 0.0
        factor[row, gone] = 0
        for column in range(np.uint64(max(begin[row], gone + 1)), np.uint64(row)):
            entry = factor[row, column]
            factor[row, column] = cosines[column] * entry + sines[column] * carry
            carry = cosines[column] * carry - sines[column] * entry
        length = math.sqrt(factor[row, row] ** 2 + carry**2)
        cosines[row], sines[row], factor[row, row] = factor[row, row] / length, carry / length, length


@compiled
def _newton(gram: Floats, first: Integers, slope: Floats, values: Floats, penalty: float) -> None:
    """Go to the minimum for the present signs, leaving at zero each value that reaches it on the way.

    Neighbouring columns are nearly parallel, and coordinate descent alone needs thousands of sweeps to part them.
    """
    active, pull, count = np.empty(values.size, np.int64), np.empty(values.size), 0
    for cell in range(values.size):
        if values[cell] != 0:
            active[count], pull[count] = cell, slope[cell] - math.copysign(penalty, values[cell])
            count += 1
    factor, begin = _factorise(gram, first, active[:count])
    step = np.empty(count)
    for _ in range(count):
        for row in range(count):
            rest = pull[row]
            for index in range(np.uint64(begin[row]), np.uint64(row)):
                rest -= factor[row, index] * step[index]
            step[row] = rest / factor[row, row]
        length, blocking = 1.0, -1
        for row in range(count - 1, -1, -1):
            step[row] = solved = step[row] / factor[row, row]
            for index in range(np.uint64(begin[row]), np.uint64(row)):
                step[index] -= solved * factor[row, index]
            if (values[active[row]] + length * step[row]) * values[active[row]] < 0:
                length, blocking = -values[active[row]] / step[row], row
        for row in range(count):
            values[active[row]] += length * step[row]
            pull[row] *= 1 - length
        if blocking < 0:
            break
        values[active[blocking]] = pull[blocking] = 0
        _strike_out(factor, begin, blocking)


@compiled
def solve_working_set(
    table: Floats,
    columns: Floats,
    microphones: int,
    data: Floats,
    of_data: Floats,
    support: Integers,
    values: Floats,
    joining: Integers,
    penalty: float,
    nonnegative: bool,
    allowed_gap: float,
) -> tuple[Integers, Floats, Floats]:
    """Solve on the support and the joining cells alone. Returns the new support, its values and the residual."""
    directions, length = columns.shape
    cells, values = _merge(support, values, joining)
    gram, first, last = _gather_gram(table, columns, microphones, cells)
    target, slope = np.empty(cells.size), np.empty(cells.size)
    for row in range(cells.size):
        target[row] = of_data[cells[row]]
    total = _dot(data, data)
    for _ in range(MAX_CYCLES):
        for row in range(cells.size):
            rest = target[row]
            for other in range(np.uint64(first[row]), np.uint64(last[row])):
                rest -= gram[row, other] * values[other]
            slope[row] = rest
        fit, peak = _dot(values, slope), _peak(slope, nonnegative)
        if _gap(total - _dot(values, target) - fit, fit, _norm(values), peak, penalty) <= allowed_gap:
            break
        _descend(gram, first, last, slope, values, penalty, nonnegative)
        _newton(gram, first, slope, values, penalty)
    residual, count = data.copy(), 0
    for row in range(cells.size):
        if values[row] > 0 or (values[row] < 0 and not nonnegative):
            (delay, direction), value = divmod(cells[row], directions), values[row]
            for index in range(np.uint64(length)):
                residual[index + np.uint64(delay * microphones)] -= value * columns[direction, index]
            cells[count], values[count] = cells[row], value
            count += 1
    return cells[:count], values[:count], residual
