"""The ℓ1 solver, which finds the few image sources that explain the responses.

`EchoOperator` is the paper's Φ, from image sources s on a polar grid to the microphones' responses h. `solve_lasso`
minimises ½‖h − Φs‖² + λ‖s‖₁ over a small working set of grid cells, which grows until the duality gap is closed.
docs/solver.md describes the steps. Below, r is the residual h − Φs, and the support is the cells where s is not zero.

The compiled loops rely on three conventions:

- A cell's number is range · directions + direction. Cells are kept in rising order, so each overlaps only a run of its
  neighbours, and their Gram matrix is banded.
- Signals and kernels are flat, with the microphone varying fastest. The overlap of two delayed kernels is then one run
  of memory.
- Inner loops count with `np.uint64`. numba then drops its check for negative indexes, and the loops vectorise.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wallsense.base.arrays import Complexes, Floats, Integers
from wallsense.dsp.fft import fast_size, irfft, rfft
from wallsense.dsp.jit import compiled

MAX_ROUNDS = 60  # echoes on a fine grid need up to 30
MAX_SUPPORT = 1000  # cells. A solution with more sources than this describes noise
MIN_GROWTH = 32  # a round may add as many cells as the support has, but at least this many
INNER_GAP_RATIO = 0.1  # a working set is solved to this fraction of the gap that the round aims at
DESCENT_PASSES = 3  # of coordinate descent before each Newton step: enough to settle most signs
MAX_NEWTON_STEPS = 10  # in one round. What is left unsolved waits for the next round
RIDGE = 1e-10  # relative to the diagonal. It damps the Newton step, which then descends even if columns are dependent


class EchoOperator:
    """Φ, applied by FFT and never built as a matrix. Column (p, q) is `kernels[p]`, delayed by q samples.

    A kernel holds both the loudspeaker's response towards one direction and each microphone's delay from that
    direction, so the array may have any shape. Transforms run in the kernels' precision.

    Args:
        kernels: [directions, microphones, taps].
        ranges: The number of delays, one sample apart.
    """

    def __init__(self, kernels: Floats, ranges: int) -> None:
        if kernels.ndim != 3 or kernels.size == 0 or ranges < 1:
            raise ValueError(f"Expected [directions, microphones, taps] and a range, got {kernels.shape} and {ranges}.")
        self.kernels = kernels if kernels.dtype == np.float32 else np.asarray(kernels, np.float64)
        self.directions, self.microphones, self.taps = kernels.shape
        self.ranges = int(ranges)
        self.samples = self.ranges + self.taps - 1
        self._size = fast_size(self.samples)
        self._spectra = rfft(self.kernels, self._size)

    @cached_property
    def flat_kernels(self) -> Floats:
        """The kernels as the solver reads them: [directions, taps · microphones], in double precision."""
        return np.array(self.kernels.transpose(0, 2, 1), np.float64, order="C").reshape(self.directions, -1)

    def forward(self, sources: Floats) -> Floats:
        """Φs: from sources [directions, ranges] to responses [microphones, samples]."""
        spectra = self._transform(sources, (self.directions, self.ranges))
        return irfft(np.einsum("pmf,pf->mf", self._spectra, spectra), self._size)[:, : self.samples]

    def adjoint(self, responses: Floats) -> Floats:
        """Φᵀh, a matched filter and delay-and-sum: from responses [microphones, samples] to [directions, ranges]."""
        spectra = self._transform(responses, (self.microphones, self.samples))
        return irfft(_summed_cross_spectra(self._spectra, spectra), self._size)[:, : self.ranges]

    def _transform(self, signals: Floats, shape: tuple[int, int]) -> Complexes:
        if signals.shape != shape:
            raise ValueError(f"Expected an array of shape {shape}, got {signals.shape}.")
        return rfft(signals.astype(self.kernels.dtype, copy=False), self._size)


@compiled
def _summed_cross_spectra(kernels: Complexes, responses: Complexes) -> Complexes:
    """The cross-spectra [directions, bins] of each kernel with the responses, summed over the microphones."""
    directions, microphones, bins = kernels.shape
    sums = np.zeros((directions, bins), kernels.dtype)
    for direction in range(directions):
        for microphone in range(microphones):
            for index in range(bins):
                kernel = kernels[direction, microphone, index]
                sums[direction, index] += kernel.conjugate() * responses[microphone, index]
    return sums


@dataclass(frozen=True, slots=True, eq=False)
class Solution:
    coefficients: Floats  # s, [directions, ranges]
    residual: Floats  # [microphones, samples]
    objective: float
    gap: float  # the relative duality gap: the objective is within this fraction of its minimum
    rounds: int


def max_penalty(operator: EchoOperator, data: Floats, *, nonnegative: bool = False) -> float:
    """λmax: the smallest penalty at which the solution is all zeros."""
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
    """Solve for `data` [microphones, samples], until the duality gap is at most `tolerance` times the objective.

    `max_rounds` and `max_support` bound the work. A solve that reaches either, or the limit of the operator's
    precision, returns its best solution so far, with its true gap.
    """

    def unflattened(signals: Floats) -> Floats:
        return signals.reshape(operator.samples, operator.microphones).T

    penalty, nonnegative = float(penalty), bool(nonnegative)  # other types would each be compiled anew
    flat_data: Floats = np.array(data.T, np.float64, order="C").ravel()
    data_correlation = operator.adjoint(data).T.ravel()
    support: Integers = np.empty(0, np.int64)
    values: Floats = np.empty(0)
    residual, correlation = flat_data, data_correlation.copy()
    rounds, objective, gap = 0, np.inf, np.inf
    while True:
        max_joining = min(max(MIN_GROWTH, len(support)), max_support - len(support))
        joining, peak = _find_violations(correlation, operator.directions, support, penalty, nonnegative, max_joining)
        objective_before, gap_before = objective, gap
        objective, gap = _objective_and_gap(flat_data, residual, values, peak, penalty)
        has_progressed = objective < objective_before or gap < gap_before
        if gap <= tolerance or rounds == max_rounds or not has_progressed:
            break
        support, values, residual = _solve_working_set(
            operator.flat_kernels,
            operator.microphones,
            flat_data,
            data_correlation,
            support,
            values,
            joining,
            penalty,
            nonnegative,
            INNER_GAP_RATIO * max(tolerance, INNER_GAP_RATIO * gap) * objective,
        )
        correlation = operator.adjoint(unflattened(residual)).T.ravel()
        rounds += 1
    coefficients = np.zeros((operator.ranges, operator.directions))
    coefficients.put(support, values)
    return Solution(coefficients.T, unflattened(residual), objective, gap, rounds)


@compiled
def _find_violations(
    correlation: Floats, directions: int, support: Integers, penalty: float, nonnegative: bool, max_count: int
) -> tuple[Integers, float]:
    """The cells outside the support where Φᵀr most exceeds the penalty, and the peak of Φᵀr or the penalty if greater.

    Only a local maximum along the range counts, since the cells beside it exceed the penalty for the same echo. This
    sets `correlation` [cells], which is Φᵀr, to zero on the support.
    """
    negative_sign = 0.0 if nonnegative else -1.0  # 0 makes every negative correlation score nothing
    peak = threshold = penalty
    for cell in support:
        peak = max(peak, correlation[cell], negative_sign * correlation[cell])
        correlation[cell] = 0
    cells, scores, count = np.empty(max_count + 1, np.int64), np.empty(max_count + 1), 0
    for cell in range(correlation.size):
        if abs(correlation[cell]) <= threshold:
            continue
        sign = 1.0 if correlation[cell] > 0 else negative_sign
        score = sign * correlation[cell]
        if score <= max(threshold, sign * correlation[cell - directions] if cell >= directions else 0.0):
            continue
        if cell + directions < correlation.size and score < sign * correlation[cell + directions]:
            continue
        peak = max(peak, score)
        place = count  # insert the cell into the list, which is sorted by falling score
        while place > 0 and scores[place - 1] < score:
            cells[place], scores[place] = cells[place - 1], scores[place - 1]
            place -= 1
        cells[place], scores[place] = cell, score
        count = min(count + 1, max_count)
        if 0 < count == max_count:
            threshold = scores[max_count - 1]
    return cells[:count], peak


@compiled
def _objective_and_gap(
    data: Floats, residual: Floats, values: Floats, peak: float, penalty: float
) -> tuple[float, float]:
    """The objective, and the duality gap as a fraction of it. `peak` is that of Φᵀr."""
    energy, norm = _dot(residual, residual), _l1_norm(values)
    objective = 0.5 * energy + penalty * norm
    gap = _duality_gap(energy, _dot(residual, data) - energy, norm, peak, penalty)
    return objective, gap / objective if objective else 0.0


@compiled
def _duality_gap(energy: float, overlap: float, norm: float, peak: float, penalty: float) -> float:
    """The gap, from ‖r‖², r·Φs, ‖s‖₁ and the peak of Φᵀr. The dual point is the residual, scaled to be feasible."""
    scale = penalty / peak if peak > penalty else 1.0
    return 0.5 * (1 - scale) ** 2 * energy + penalty * norm - scale * overlap


@compiled
def _solve_working_set(
    kernels: Floats,
    microphones: int,
    data: Floats,
    data_correlation: Floats,
    support: Integers,
    values: Floats,
    joining: Integers,
    penalty: float,
    nonnegative: bool,
    allowed_gap: float,
) -> tuple[Integers, Floats, Floats]:
    """Solve on the support and the joining cells alone. Returns the new support, its values, and the flat residual.

    `data_correlation` [cells] is Φᵀh over the whole grid, and `allowed_gap` is absolute.
    """
    directions, length = kernels.shape
    cells, values = _merge(support, values, joining)
    gram, first, last = _gram_matrix(kernels, microphones, cells)
    target, correlation = np.empty(cells.size), np.empty(cells.size)  # Φᵀh and Φᵀr, on the working set
    for row in range(cells.size):
        target[row] = data_correlation[cells[row]]
    data_energy = _dot(data, data)
    for _ in range(MAX_NEWTON_STEPS):
        for row in range(cells.size):
            rest = target[row]
            for other in range(np.uint64(first[row]), np.uint64(last[row])):
                rest -= gram[row, other] * values[other]
            correlation[row] = rest
        overlap = _dot(values, correlation)
        energy = data_energy - _dot(values, target) - overlap
        if _duality_gap(energy, overlap, _l1_norm(values), _peak(correlation, nonnegative), penalty) <= allowed_gap:
            break
        _descend(gram, first, last, correlation, values, penalty, nonnegative)
        _newton_step(gram, first, correlation, values, penalty)
    residual, count = data.copy(), 0
    for row in range(cells.size):
        if values[row] > 0 or (values[row] < 0 and not nonnegative):
            delay, direction = divmod(cells[row], directions)
            value = values[row]
            for index in range(np.uint64(length)):
                residual[index + np.uint64(delay * microphones)] -= value * kernels[direction, index]
            cells[count], values[count] = cells[row], value
            count += 1
    return cells[:count], values[:count], residual


@compiled
def _merge(support: Integers, values: Floats, joining: Integers) -> tuple[Integers, Floats]:
    """All cells in rising order, and their values, which are 0 for those that join.

    This is an insertion sort, because numba takes seconds to compile its own sort.
    """
    size = support.size + joining.size
    cells, merged = np.empty(size, np.int64), np.empty(size)
    for index in range(size):
        cell = support[index] if index < support.size else joining[index - support.size]
        place = index
        while place > 0 and cells[place - 1] > cell:
            cells[place], merged[place] = cells[place - 1], merged[place - 1]
            place -= 1
        cells[place], merged[place] = cell, values[index] if index < support.size else 0.0
    return cells, merged


@compiled
def _gram_matrix(kernels: Floats, microphones: int, cells: Integers) -> tuple[Floats, Integers, Integers]:
    """The inner products [cells, cells] of these cells' columns, and the band in which they can differ from zero.

    Only `gram[row, first[row] : last[row]]` is filled in. The rest of each row is uninitialised.
    """
    directions, length = kernels.shape
    size = cells.size
    delays, kernel_of = np.empty(size, np.int64), np.empty(size, np.int64)
    for row in range(size):
        delays[row], kernel_of[row] = divmod(cells[row], directions)
    first, last = _overlapping(delays, length // microphones)
    gram = np.empty((size, size))
    for row in range(size):
        for earlier in range(first[row], row + 1):
            shift = (delays[row] - delays[earlier]) * microphones
            product = _dot(kernels[kernel_of[row], : length - shift], kernels[kernel_of[earlier], shift:])
            gram[row, earlier] = gram[earlier, row] = product
    return gram, first, last


@compiled
def _overlapping(delays: Integers, taps: int) -> tuple[Integers, Integers]:
    """For each cell, the index of the first cell whose kernel overlaps its own in time, and one past the last."""
    first, last = np.empty(delays.size, np.int64), np.empty(delays.size, np.int64)
    low = high = 0
    for row in range(delays.size):
        while delays[low] <= delays[row] - taps:
            low += 1
        while high < delays.size and delays[high] < delays[row] + taps:
            high += 1
        first[row], last[row] = low, high
    return first, last


@compiled
def _descend(
    gram: Floats,
    first: Integers,
    last: Integers,
    correlation: Floats,
    values: Floats,
    penalty: float,
    nonnegative: bool,
) -> None:
    """Coordinate descent with soft thresholding. It updates `values`, and keeps `correlation` equal to Φᵀr."""
    for _ in range(DESCENT_PASSES):
        for row in range(values.size):
            unshrunk = correlation[row] + gram[row, row] * values[row]
            shrunk = max(unshrunk - penalty, 0.0) + (0.0 if nonnegative else min(unshrunk + penalty, 0.0))
            change = shrunk / gram[row, row] - values[row]
            if change != 0:
                values[row] += change
                for other in range(np.uint64(first[row]), np.uint64(last[row])):
                    correlation[other] -= change * gram[row, other]


@compiled
def _newton_step(gram: Floats, first: Integers, correlation: Floats, values: Floats, penalty: float) -> None:
    """Move `values` to the minimum for their present signs. A value that reaches zero on the way stays there.

    Neighbouring columns are nearly parallel, and coordinate descent alone needs thousands of passes to separate them.
    """
    active, downhill, count = np.empty(values.size, np.int64), np.empty(values.size), 0
    for cell in range(values.size):
        if values[cell] != 0:
            active[count] = cell
            downhill[count] = correlation[cell] - math.copysign(penalty, values[cell])  # the negative gradient
            count += 1
    factor, begin = _cholesky(gram, first, active[:count])
    step = np.empty(count)
    for _ in range(count):
        for row in range(count):  # forward substitution
            rest = downhill[row]
            for index in range(np.uint64(begin[row]), np.uint64(row)):
                rest -= factor[row, index] * step[index]
            step[row] = rest / factor[row, row]
        fraction, blocking = 1.0, -1  # how much of the step can be taken, and which value then reaches zero
        for row in range(count - 1, -1, -1):  # back substitution
            step[row] = solved = step[row] / factor[row, row]
            for index in range(np.uint64(begin[row]), np.uint64(row)):
                step[index] -= solved * factor[row, index]
            if (values[active[row]] + fraction * step[row]) * values[active[row]] < 0:
                fraction, blocking = -values[active[row]] / step[row], row
        for row in range(count):
            values[active[row]] += fraction * step[row]
            downhill[row] *= 1 - fraction
        if blocking < 0:
            break
        values[active[blocking]] = downhill[blocking] = 0
        _remove_from_factor(factor, begin, blocking)


@compiled
def _cholesky(gram: Floats, first: Integers, active: Integers) -> tuple[Floats, Integers]:
    """The lower Cholesky factor [active, active] of the active cells' Gram matrix, and where each row's band begins.

    It is built a column at a time, and each column is also stored as a row above the diagonal. The inner loops then
    run along memory, and no entry has to wait for the one before it.
    """
    size = active.size
    factor, work = np.empty((size, size)), np.empty(size)
    begin, end, low = np.empty(size, np.int64), np.full(size + 3, size), 0  # `end` is where each column's band ends
    for row in range(size):
        while active[low] < first[active[row]]:
            end[low] = row
            low += 1
        begin[row] = low
    for column in range(size):
        cell, start, k = active[column], np.uint64(column), begin[column]
        for row in range(start, np.uint64(end[column])):
            work[row] = gram[cell, np.uint64(active[row])]
        while k + 4 <= column:  # subtract the earlier columns, four at a time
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
        for row in range(end[column], end[column + 3]):  # a block of four columns reads this far beyond the band
            factor[column, row] = 0
        factor[column, column] = diagonal
    return factor, begin


@compiled
def _remove_from_factor(factor: Floats, begin: Integers, removed: int) -> None:
    """Give a cell the row and column of the identity, and restore the factor below it by Givens rotations."""
    cosines, sines = np.empty(begin.size), np.empty(begin.size)
    for column in range(begin[removed], removed + 1):
        factor[removed, column] = column == removed
    for row in range(removed + 1, begin.size):
        carry = factor[row, removed] if begin[row] <= removed else 0.0
        factor[row, removed] = 0
        for column in range(np.uint64(max(begin[row], removed + 1)), np.uint64(row)):
            entry = factor[row, column]
            factor[row, column] = cosines[column] * entry + sines[column] * carry
            carry = cosines[column] * carry - sines[column] * entry
        length = math.sqrt(factor[row, row] ** 2 + carry**2)
        cosines[row], sines[row], factor[row, row] = factor[row, row] / length, carry / length, length


@compiled
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for index in range(a.size):
        total += a[index] * b[index]
    return total


@compiled
def _peak(values: Floats, nonnegative: bool) -> float:
    peak = 0.0
    for index in range(values.size):
        peak = max(peak, values[index] if nonnegative else abs(values[index]))
    return peak


@compiled
def _l1_norm(values: Floats) -> float:
    total = 0.0
    for index in range(values.size):
        total += abs(values[index])
    return total
