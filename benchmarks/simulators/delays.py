"""The spectra of delays, without an exponential for every bin."""

import math

import numpy as np

from wallsense.base.arrays import Complexes, Floats


def delay_spectra(delays_s: Floats, frequencies_hz: Floats) -> Complexes:
    """exp(-2πi × delay × frequency), as [..., bins], for delays [...] and for frequencies evenly spaced from zero."""
    coarse, fine = _factors(delays_s, frequencies_hz)
    return (coarse[..., :, None] * fine[..., None, :]).reshape(*delays_s.shape, -1)[..., : len(frequencies_hz)]


def echoes_spectra(gains: Floats, delays_s: Floats, frequencies_hz: Floats) -> Complexes:
    """The sum [rows, bins] of the `delay_spectra` of echoes, whose gains and delays are [rows, echoes]."""
    coarse, fine = _factors(delays_s, frequencies_hz)
    return ((gains[..., None] * coarse).mT @ fine).reshape(len(gains), -1)[:, : len(frequencies_hz)]


def _factors(delays_s: Floats, frequencies_hz: Floats) -> tuple[Complexes, Complexes]:
    """The spectra at the first bin of each block of bins, and within the first block. Any bin is a product of two."""
    block = math.isqrt(len(frequencies_hz))
    exponents = -2j * np.pi * delays_s[..., None]
    return np.exp(exponents * frequencies_hz[::block]), np.exp(exponents * frequencies_hz[:block])
