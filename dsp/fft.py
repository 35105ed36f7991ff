"""Real FFTs along the last axis, on pyFFTW, in the precision of their input.

Plans are estimated, never measured: measuring can take minutes on an ARM board.
"""

import math
import threading
from functools import lru_cache
from typing import Any

import numpy as np

from wallsense.base.arrays import Complexes, Floats

BUFFER_BYTES = 16 << 20  # only what is used of them takes memory
KEPT_PLANS = 256


class _Plans(threading.local):
    """Each thread's plans. They share two buffers, as one runs at a time. One that does not fit is not kept."""

    def __init__(self) -> None:
        self._buffers: list[Any] = []
        self._kept = lru_cache(KEPT_PLANS)(self._plan)

    def get(self, rows: tuple[int, ...], size: int, single: bool, inverse: bool) -> Any:
        needed = math.prod(rows) * (size + 2) * (4 if single else 8)
        plan = self._kept if needed <= BUFFER_BYTES else self._plan
        return plan(rows, size, single, inverse, needed)

    def _plan(self, rows: tuple[int, ...], size: int, single: bool, inverse: bool, needed: int) -> Any:
        import pyfftw  # only now: it brings much of scipy, which a sweep should not wait for

        self._buffers = self._buffers or [pyfftw.empty_aligned(BUFFER_BYTES, np.uint8) for _ in range(2)]
        first, second = (one if needed <= len(one) else pyfftw.empty_aligned(needed, np.uint8) for one in self._buffers)
        samples = np.ndarray((*rows, size), np.float32 if single else np.float64, first)
        bins = np.ndarray((*rows, size // 2 + 1), np.complex64 if single else np.complex128, second)
        if inverse:
            return pyfftw.FFTW(bins, samples, direction="FFTW_BACKWARD", flags=("FFTW_ESTIMATE",))
        return pyfftw.FFTW(samples, bins, flags=("FFTW_ESTIMATE",))


_plans = _Plans()


def _run(plan: Any, values: Floats | Complexes) -> Any:
    count = min(values.shape[-1], plan.input_array.shape[-1])
    plan.input_array[..., :count] = values[..., :count]
    plan.input_array[..., count:] = 0
    plan.execute()
    return plan.output_array


def rfft(samples: Floats, size: int) -> Complexes:
    """The spectrum of `samples`, cut or padded with zeros to `size`."""
    spectrum: Complexes = _run(_plans.get(samples.shape[:-1], size, samples.dtype == np.float32, False), samples)
    return spectrum.copy()


def irfft(spectrum: Complexes, size: int) -> Floats:
    """`size` samples from `spectrum`, which is cut or padded with zeros to fit."""
    samples: Floats = _run(_plans.get(spectrum.shape[:-1], size, spectrum.dtype == np.complex64, True), spectrum)
    return samples * (1 / size)


def fast_size(least: int) -> int:
    """A size of at least `least` that transforms quickly. There are four an octave, so plans get reused."""
    step = 1 << max(least.bit_length() - 3, 1)
    return -(-least // step) * step
