"""Real FFTs along the last axis, on pyFFTW, in the precision of their input.

FFTW's plans are estimated and never measured, because measuring them can take minutes on an ARM board.
"""

import math
import threading
from functools import lru_cache
from typing import Any

import numpy as np

from wallsense.base.arrays import Complexes, Floats

BUFFER_BYTES = 16 << 20  # the size of each shared buffer. Only the part that is used takes memory
MAX_KEPT_PLANS = 256  # for each thread


def rfft(samples: Floats, size: int) -> Complexes:
    """The spectrum [..., size // 2 + 1] of `samples`, which are first cut or padded with zeros to `size`."""
    plan = _plans.get(samples.shape[:-1], size, single=samples.dtype == np.float32, inverse=False)
    spectrum: Complexes = _execute(plan, samples)
    return spectrum.copy()


def irfft(spectrum: Complexes, size: int) -> Floats:
    """The samples [..., size] of `spectrum`, which is first cut or padded with zeros to fit."""
    plan = _plans.get(spectrum.shape[:-1], size, single=spectrum.dtype == np.complex64, inverse=True)
    samples: Floats = _execute(plan, spectrum)
    return samples * (1 / size)


def fast_size(min_size: int) -> int:
    """A size of at least `min_size` that transforms quickly. There are only four an octave, so plans get reused."""
    step = 1 << max(min_size.bit_length() - 3, 1)
    return math.ceil(min_size / step) * step


def _execute(plan: Any, values: Floats | Complexes) -> Any:
    """Transform `values`. The result lies in a shared buffer, which the next transform overwrites."""
    count = min(values.shape[-1], plan.input_array.shape[-1])
    plan.input_array[..., :count] = values[..., :count]
    plan.input_array[..., count:] = 0
    plan.execute()
    return plan.output_array


class _Plans(threading.local):
    """The FFTW plans of one thread. Only one runs at a time, so they share an input buffer and an output buffer.

    A transform that is too large for those gets buffers of its own, and its plan is not kept.
    """

    def __init__(self) -> None:
        self._buffers: list[Any] = []
        self._kept_plan = lru_cache(MAX_KEPT_PLANS)(self._new_plan)

    def get(self, rows: tuple[int, ...], size: int, single: bool, inverse: bool) -> Any:
        """A plan for real signals [*rows, size], in single or double precision."""
        needed_bytes = math.prod(rows) * (size + 2) * (4 if single else 8)
        make_plan = self._kept_plan if needed_bytes <= BUFFER_BYTES else self._new_plan
        return make_plan(rows, size, single, inverse, needed_bytes)

    def _new_plan(self, rows: tuple[int, ...], size: int, single: bool, inverse: bool, needed_bytes: int) -> Any:
        import pyfftw  # imported late because it loads much of scipy, which a sweep should not have to wait for

        if not self._buffers:
            self._buffers = [pyfftw.empty_aligned(BUFFER_BYTES, np.uint8) for _ in range(2)]
        buffers = self._buffers
        if needed_bytes > len(buffers[0]):
            buffers = [pyfftw.empty_aligned(needed_bytes, np.uint8) for _ in range(2)]
        samples = np.ndarray((*rows, size), np.float32 if single else np.float64, buffers[0])
        bins = np.ndarray((*rows, size // 2 + 1), np.complex64 if single else np.complex128, buffers[1])
        if inverse:
            return pyfftw.FFTW(bins, samples, direction="FFTW_BACKWARD", flags=("FFTW_ESTIMATE",))
        return pyfftw.FFTW(samples, bins, flags=("FFTW_ESTIMATE",))


_plans = _Plans()
