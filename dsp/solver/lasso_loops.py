"""The compiled loops of the ℓ1 solver.

A cell is the number range · directions + direction. Cells are kept in rising order, so each overlaps only a run of
its neighbours and their Gram matrix is a band. Signals and kernels are flat with the microphone varying fastest,
so the overlap of two delayed kernels is one run of memory. Inner loops count without a sign: numba then drops its check
for negative indexes, and they vectorise.
"""

import math

import numpy as np

from wallsense.dsp.arrays import Floats, Integers
from wallsense.dsp.jit import compiled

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
def _subtract(target: Floats, scale: float, values: Floats) -> None:
    for index in range(values.size):
        target[index] -= scale * values[index]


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
def correlate_residual(table: Floats, taps: int, of_data: Floats, support: Integers, values: Floats) -> Floats:
    """Φᵀr from Φᵀh and the Gram table, with no transform."""
    directions, ranges = of_data.shape
    correlation = of_data.copy()
    for entry in range(support.size):
        delay, source = divmod(support[entry], directions)
        low, high, value = max(delay - taps + 1, 0), min(delay + taps, ranges), values[entry]
        for direction in range(directions):
            for index in range(np.uint64(low), np.uint64(high)):
                correlation[direction, index] -= value * table[source, direction, index + np.uint64(taps - 1 - delay)]
    return correlation


@compiled
def find_violations(
    correlation: Floats, support: Integers, penalty: float, nonnegative: bool, most: int
) -> tuple[Integers, float]:
    """The cells outside the support that most want to join it, and the peak of Φᵀr, or the penalty if that is more.

    A cell counts only at a crest along the range: its flanks want to join for the same echo. Overwrites `correlation`.
    """
    directions, ranges = correlation.shape
    floor = 0.0 if nonnegative else -1.0
    peak = least = penalty
    for cell in support:
        value = correlation[cell % directions, cell // directions]
        peak = max(peak, value, floor * value)
        correlation[cell % directions, cell // directions] = 0
    cells, scores, count = np.empty(most + 1, np.int64), np.empty(most + 1), 0
    for direction in range(directions):
        row = correlation[direction]
        for index in range(ranges):
            if abs(row[index]) <= least:
                continue
            sign = 1.0 if row[index] > 0 else floor
            score = sign * row[index]
            if score <= max(least, sign * row[index - 1] if index else 0.0):
                continue
            if index + 1 < ranges and score < sign * row[index + 1]:
                continue
            peak, place = max(peak, score), count
            while place > 0 and scores[place - 1] < score:
                cells[place], scores[place] = cells[place - 1], scores[place - 1]
                place -= 1
            cells[place], scores[place] = index * directions + direction, score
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
def _gather_gram(
    table: Floats, columns: Floats, microphones: int, cells: Integers
) -> tuple[Floats, Integers, Integers]:
    """The cells' inner products, and the run of each row that is not zero."""
    (directions, length), size = columns.shape, cells.size
    gram, first, last = np.empty((size, size)), np.empty(size, np.int64), np.empty(size, np.int64)
    taps, delays, bearings = length // microphones, np.empty(size, np.int64), np.empty(size, np.int64)
    for row in range(size):
        delays[row], bearings[row] = divmod(cells[row], directions)
        for other in range(row, -1, -1):
            lag = delays[row] - delays[other]
            if lag >= taps:
                break
            if table.size:
                product = table[bearings[row], bearings[other], taps - 1 - lag]
            else:
                shift = lag * microphones
                product = _dot(columns[bearings[row], : length - shift], columns[bearings[other], shift:])
            gram[row, other] = gram[other, row] = product
            first[row], last[other] = other, row + 1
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
    """The lower Cholesky factor of the active cells' Gram matrix, and where each row of it begins."""
    factor, begin, low = np.empty((active.size, active.size)), np.empty(active.size, np.int64), 0
    for row in range(active.size):
        cell = active[row]
        while active[low] < first[cell]:
            low += 1
        begin[row] = low
        for column in range(low, row + 1):
            entry = gram[cell, active[column]]
            for index in range(np.uint64(low), np.uint64(column)):
                entry -= factor[row, index] * factor[column, index]
            if column < row:
                factor[row, column] = entry / factor[column, column]
            else:
                factor[row, row] = math.sqrt(max(entry, 0.0) + RIDGE * gram[cell, cell])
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
        offset = cells[row] // directions * microphones
        target[row] = _dot(columns[cells[row] % directions], data[offset : offset + length])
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
            offset = cells[row] // directions * microphones
            _subtract(residual[offset : offset + length], values[row], columns[cells[row] % directions])
            cells[count], values[count] = cells[row], values[row]
            count += 1
    return cells[:count], values[:count], residual
