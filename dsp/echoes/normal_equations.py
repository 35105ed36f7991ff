"""Least squares for echoes in order of range. Each overlaps only its neighbours, so the matrix is a narrow band.

Rows for the direct path's terms, which overlap everything, come last. Only the lower triangle is used, from column
`first[row]` on.
"""

import numpy as np

from wallsense.dsp.arrays import Floats, Integers
from wallsense.dsp.jit import compiled


@compiled
def assemble(
    starts: Integers, signals: Floats, factors: Floats, signal_of: Integers, dense: Floats
) -> tuple[Floats, Integers]:
    """The inner products of all columns: those of the echoes, then `dense` [columns, microphones, samples].

    The block of the dense columns with each other is left for the caller, as it does not change.
    """
    echoes, microphones, kinds, taps = signals.shape
    width, samples = len(signal_of), dense.shape[2]
    size = echoes * width + len(dense)
    matrix, first = np.zeros((size, size)), np.zeros(size, np.int64)
    products = np.empty((kinds, kinds))
    for late in range(echoes):
        for early in range(late, -1, -1):
            for microphone in range(microphones):
                a, b = starts[late, microphone], starts[early, microphone]
                begin, end = max(a, b, 0), min(min(a, b) + taps, samples)
                if begin >= end:
                    continue
                first[late * width : (late + 1) * width] = early * width
                for i in range(kinds):
                    for j in range(kinds):
                        products[i, j] = _dot(
                            signals[late, microphone, i],
                            begin - a,
                            signals[early, microphone, j],
                            begin - b,
                            end - begin,
                        )
                for i in range(width):
                    factor, row = factors[late, microphone, i], matrix[late * width + i]
                    for j in range(width):
                        product = products[signal_of[i], signal_of[j]]
                        row[early * width + j] += factor * factors[early, microphone, j] * product
    for column in range(len(dense)):
        correlate(starts, signals, factors, signal_of, dense[column], matrix[echoes * width + column])
    return matrix, first


@compiled
def correlate(
    starts: Integers, signals: Floats, factors: Floats, signal_of: Integers, data: Floats, out: Floats
) -> None:
    """Add to `out` the inner product of `data` [microphones, samples] with each column of the echoes."""
    echoes, microphones, kinds, taps = signals.shape
    products = np.empty(kinds)
    for echo in range(echoes):
        for microphone in range(microphones):
            start = starts[echo, microphone]
            begin, end = max(start, 0), min(start + taps, data.shape[1])
            for kind in range(kinds):
                products[kind] = _dot(
                    signals[echo, microphone, kind], begin - start, data[microphone], begin, end - begin
                )
            for i in range(len(signal_of)):
                out[echo * len(signal_of) + i] += factors[echo, microphone, i] * products[signal_of[i]]


@compiled
def cosines(starts: Integers, waves: Floats) -> Floats:
    """[echoes, echoes]: how alike each two rendered echoes are."""
    echoes, microphones, taps = waves.shape
    products = np.zeros((echoes, echoes))
    for late in range(echoes):
        for early in range(late + 1):
            for microphone in range(microphones):
                a, b = starts[late, microphone], starts[early, microphone]
                begin, count = max(a, b), taps - abs(a - b)
                products[late, early] += _dot(
                    waves[late, microphone], begin - a, waves[early, microphone], begin - b, count
                )
    for late in range(echoes):
        for early in range(late):
            products[late, early] /= np.sqrt(products[late, late] * products[early, early]) + 1e-30
            products[early, late] = products[late, early]
    return products


@compiled
def factorise(matrix: Floats, first: Integers) -> None:
    """Replace the matrix by its Cholesky factor."""
    for row in range(len(matrix)):
        values = matrix[row]
        for column in range(first[row], row):
            begin = max(first[row], first[column])
            values[column] -= _dot(values, begin, matrix[column], begin, column - begin)
            values[column] /= matrix[column, column]
        rest = values[row] - _dot(values, first[row], values, first[row], row - first[row])
        values[row] = np.sqrt(max(rest, 1e-7 * values[row], 1e-30))


@compiled
def solve(factor: Floats, first: Integers, right: Floats) -> Floats:
    solution = right.copy()
    _forward(factor, first, solution, 0)
    for row in range(len(factor) - 1, -1, -1):
        solution[row] /= factor[row, row]
        for column in range(first[row], row):
            solution[column] -= factor[row, column] * solution[row]
    return solution


@compiled
def variances(factor: Floats, first: Integers, sums: Floats) -> Floats:
    """vᵀA⁻¹v for each v in `sums` [echoes, sums, parameters], which weighs that echo's own unknowns."""
    echoes, count, width = sums.shape
    result = np.empty((echoes, count))
    for echo in range(echoes):
        for index in range(count):
            vector = np.zeros(len(factor))
            for parameter in range(width):
                vector[echo * width + parameter] = sums[echo, index, parameter]
            _forward(factor, first, vector, echo * width)
            result[echo, index] = _dot(vector, 0, vector, 0, len(vector))
    return result


@compiled
def _forward(factor: Floats, first: Integers, vector: Floats, offset: int) -> None:
    for row in range(offset, len(factor)):
        vector[row] -= _dot(factor[row], first[row], vector, first[row], row - first[row])
        vector[row] /= factor[row, row]


@compiled
def _dot(a: Floats, from_a: int, b: Floats, from_b: int, count: int) -> float:
    """Unsigned indexes spare numba its check for negative ones, which would keep the loop from vectorising."""
    total = a.dtype.type(0)
    for step in range(count):
        total += a[np.uint64(from_a + step)] * b[np.uint64(from_b + step)]
    return float(total)
