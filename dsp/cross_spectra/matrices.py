"""Thousands of small Hermitian matrices [size, size, ...], one for each band or bin."""

import numpy as np

from wallsense.dsp.arrays import Complexes, Floats

RIDGE = 1e-6  # of the trace: single precision cannot tell a smaller eigenvalue from zero


def inverse(matrices: Complexes, ridge: Floats) -> Complexes:
    """Of each, with `ridge` added to its diagonal. LAPACK would spend ten times as long on calling itself."""
    swept = matrices.astype(np.complex128)
    for index in range(len(swept)):  # Gauss-Jordan, in place
        scale = 1 / (swept[index, index].real + ridge)
        row, column = swept[index] * scale, swept[:, index].copy()
        swept -= column[:, None] * row
        swept[index], swept[:, index], swept[index, index] = row, -column * scale, scale
    return swept


def least_ridge(matrices: Complexes) -> Floats:
    return RIDGE * trace(matrices).astype(np.float64) + 1e-30


def trace(matrices: Complexes) -> Floats:
    traces: Floats = np.trace(matrices).real
    return traces


def outer(vectors: Complexes) -> Complexes:
    """[size, size, ...], conjugate along the first axis, as a least-squares fit's normal equations have it."""
    return vectors.conj()[:, None] * vectors
