"""The compiled loops of the ℓ1 solver.

A cell is the number range · directions + direction. Cells are kept in rising order, so each overlaps only a run of
its neighbours and their Gram matrix is a band.
"""

import numpy as np

from wallsense.dsp.arrays import Floats, Integers
from wallsense.dsp.jit import compiled

LEAST_GROWTH = 24  # cells that a round may add, however small the support
SWEEPS = 5  # of coordinate descent between Newton steps: enough to settle most signs
MAX_CYCLES = 30
RIDGE = 1e-12  # keeps the Cholesky factor real when columns repeat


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
def measure_gap(
    data: Floats, residual: Floats, correlation: Floats, values: Floats, penalty: float, nonnegative: bool
) -> tuple[float, float]:
    """The objective, and the duality gap as a fraction of it."""
    energy, norm = _dot(residual.ravel(), residual.ravel()), _norm(values)
    fit = _dot(residual.ravel(), data.ravel()) - energy
    objective = 0.5 * energy + penalty * norm
    gap = _gap(energy, fit, norm, _peak(correlation.ravel(), nonnegative), penalty)
    return objective, gap / objective if objective else 0.0


@compiled
def choose_working_set(
    correlation: Floats, support: Integers, values: Floats, penalty: float, nonnegative: bool, limit: int
) -> tuple[Integers, Floats]:
    """The support and the cells that most want to join it, with their starting values."""
    directions, ranges = correlation.shape
    room = min(max(LEAST_GROWTH, support.size), limit - support.size)
    for cell in support:
        correlation[cell % directions, cell // directions] = 0
    best, scores = np.empty(room + 1, np.int64), np.empty(room + 1)
    count, least = 0, penalty
    for direction in range(directions):
        row = correlation[direction]
        for index in range(ranges):
            score = row[index] if nonnegative else abs(row[index])
            if score <= least:
                continue
            sign = np.sign(row[index])
            if score < sign * row[max(index - 1, 0)] or score < sign * row[min(index + 1, ranges - 1)]:
                continue
            place = count
            while place > 0 and scores[place - 1] < score:
                best[place], scores[place] = best[place - 1], scores[place - 1]
                place -= 1
            best[place], scores[place] = index * directions + direction, score
            count = min(count + 1, room)
            if count == room and room > 0:
                least = scores[room - 1]
    size = support.size + count
    cells, start = np.empty(size, np.int64), np.empty(size)
    for index in range(size):
        cell = support[index] if index < support.size else best[index - support.size]
        place = index
        while place > 0 and cells[place - 1] > cell:
            cells[place], start[place] = cells[place - 1], start[place - 1]
            place -= 1
        cells[place], start[place] = cell, values[index] if index < support.size else 0.0
    return cells, start


@compiled
def _newton(gram: Floats, first: Integers, slope: Floats, values: Floats, penalty: float) -> None:
    size = values.size
    active, count = np.empty(size, np.int64), 0
    for index in range(size):
        if values[index] != 0:
            active[count] = index
            count += 1
    factor, begin, step = np.empty((count, count)), np.empty(count, np.int64), np.empty(count)
    low = 0
    for row in range(count):
        while active[low] < first[active[row]]:
            low += 1
        begin[row] = low
        for column in range(low, row + 1):
            entry = gram[active[row], active[column]] - _dot(factor[row, low:column], factor[column, low:column])
            if column < row:
                factor[row, column] = entry / factor[column, column]
            else:
                factor[row, row] = np.sqrt(max(entry, RIDGE * gram[active[row], active[row]]))
        pull = slope[active[row]] - penalty * np.sign(values[active[row]])
        step[row] = (pull - _dot(factor[row, low:row], step[low:row])) / factor[row, row]
    for row in range(count - 1, -1, -1):
        step[row] /= factor[row, row]
        _subtract(step[begin[row] : row], step[row], factor[row, begin[row] : row])
    length = 1.0
    for row in range(count):
        if step[row] * values[active[row]] < 0:
            length = min(length, -values[active[row]] / step[row])
    for row in range(count):
        values[active[row]] += length * step[row]
        _subtract(slope, length * step[row], gram[active[row]])


@compiled
def solve_working_set(
    kernels: Floats,
    data: Floats,
    cells: Integers,
    values: Floats,
    penalty: float,
    nonnegative: bool,
    allowed_gap: float,
) -> tuple[Integers, Floats, Floats]:
    """Solve on `cells` alone, from `values`. Returns the support, its values and the residual."""
    directions, taps, microphones = kernels.shape
    columns, length, size = kernels.reshape(directions, taps * microphones), taps * microphones, cells.size
    residual = np.empty(data.size)
    for microphone in range(microphones):
        for sample in range(data.shape[1]):
            residual[sample * microphones + microphone] = data[microphone, sample]
    total = _dot(residual, residual)
    gram, target, slope = np.zeros((size, size)), np.empty(size), np.empty(size)
    first, last = np.empty(size, np.int64), np.empty(size, np.int64)
    for row in range(size):
        kernel, offset = columns[cells[row] % directions], cells[row] // directions * microphones
        slope[row] = target[row] = _dot(kernel, residual[offset : offset + length])
        for column in range(row, -1, -1):
            lag = offset - cells[column] // directions * microphones
            if lag >= length:
                break
            gram[row, column] = gram[column, row] = _dot(
                kernel[: length - lag], columns[cells[column] % directions, lag:]
            )
            first[row], last[column] = column, row + 1
    for row in range(size):
        _subtract(slope, values[row], gram[row])
    for _ in range(MAX_CYCLES):
        for _ in range(SWEEPS):
            for row in range(size):
                pull = slope[row] + gram[row, row] * values[row]
                shrunk = max(pull - penalty, 0.0) + (0.0 if nonnegative else min(pull + penalty, 0.0))
                change = shrunk / gram[row, row] - values[row]
                if change != 0:
                    values[row] += change
                    _subtract(slope[first[row] : last[row]], change, gram[row, first[row] : last[row]])
        fit = _dot(values, slope)
        if (
            _gap(total - _dot(values, target) - fit, fit, _norm(values), _peak(slope, nonnegative), penalty)
            <= allowed_gap
        ):
            break
        _newton(gram, first, slope, values, penalty)
    count = 0
    for row in range(size):
        if values[row] > 0 or (values[row] < 0 and not nonnegative):
            offset = cells[row] // directions * microphones
            _subtract(residual[offset : offset + length], values[row], columns[cells[row] % directions])
            cells[count], values[count] = cells[row], values[row]
            count += 1
    return cells[:count], values[:count], residual.reshape(data.shape[1], microphones).T.copy()
