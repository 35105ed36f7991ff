"""Real FFTs along the last axis, on pyFFTW, in the precision of their input.

Plans are estimated, never measured: measuring can take minutes on an ARM board.
"""

import threading
from collections import OrderedDict
from typing import Any

import numpy as np

from wallsense.dsp.arrays import Complexes, Floats

PLAN_CACHE_BYTES = 48 << 20  # a plan owns its buffers, so the cache is bounded by their size


class _Plans(threading.local):
    """Each thread's plans, least recently used first."""

    def __init__(self) -> None:
        self.plans: OrderedDict[tuple[Any, ...], Any] = OrderedDict()

    def get(self, rows: tuple[int, ...], size: int, single: bool, inverse: bool) -> Any:
        key = (rows, size, single, inverse)
        if key in self.plans:
            self.plans.move_to_end(key)
            return self.plans[key]
        import pyfftw  # only now: it brings much of scipy, which a sweep should not wait for

        if opposite := self.plans.get((rows, size, single, not inverse)):  # the two can share their buffers
            buffers = (opposite.output_array, opposite.input_array)
        else:
            samples = pyfftw.empty_aligned((*rows, size), np.float32 if single else np.float64)
            bins = pyfftw.empty_aligned((*rows, size // 2 + 1), np.complex64 if single else np.complex128)
            buffers = (bins, samples) if inverse else (samples, bins)
        direction = "FFTW_BACKWARD" if inverse else "FFTW_FORWARD"
        plan = self.plans[key] = pyfftw.FFTW(*buffers, direction=direction, flags=("FFTW_ESTIMATE",))
        while sum(2 * kept.input_array.nbytes for kept in self.plans.values()) > PLAN_CACHE_BYTES:
            self.plans.popitem(last=False)
        return plan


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
