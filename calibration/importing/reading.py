"""One response from another program's measurement, and the way to it from a frequency response."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from wallsense.dsp import fft
from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.errors import InputError
from wallsense.dsp.spectra import minimum_phase
from wallsense.dsp.text.number_table import LARGEST

RATE_RANGE_HZ = (8_000, 768_000)
NEEDED_BAND_HZ = (1000.0, 6000.0)  # the least that a frequency response must span
GRID_RATE, GRID_SIZE = 48_000, 4096  # onto which uneven frequencies are interpolated: 85 ms
COARSEST_HZ = 250.0  # between frequencies; in wider steps, a millisecond's delay can no longer be unwrapped


@dataclass(frozen=True, slots=True, eq=False)
class Reading:
    samples: Floats  # an impulse response
    sample_rate: float
    start_s: float = 0.0  # the time of its first sample
    timed: bool = True  # False if the file gave no usable phase


class PolarSet(NamedTuple):
    readings: list[tuple[float, Reading]]  # each with its azimuth
    notes: list[str]  # of what was chosen or passed over


def unreadable(path: Path, problem: str) -> InputError:
    return InputError("bad_directivity", f"{str(path)!r}: {problem}")


def checked(reading: Reading, path: Path) -> Reading:
    if not RATE_RANGE_HZ[0] <= reading.sample_rate <= RATE_RANGE_HZ[1]:
        raise unreadable(path, f"its sample rate is {reading.sample_rate:g}. It must be in hertz, from 8000 up.")
    if len(reading.samples) < 8 or not (
        np.abs(reading.samples).max() < LARGEST and np.ptp(reading.samples) > 1 / LARGEST
    ):
        raise unreadable(path, "a response is empty, silent or not a number. Export it again.")
    if not abs(reading.start_s) < LARGEST:
        raise unreadable(path, "a response's start time or delay is not a number. Export it again.")
    return reading


def from_spectrum(frequencies_hz: Floats, values: Complexes, path: Path) -> Reading:
    """Exact for the bins of an FFT. Other frequencies are interpolated; with no usable phase, it is the minimum."""
    steps = np.diff(frequencies_hz)
    if not (
        len(steps)
        and frequencies_hz[0] >= 0
        and (steps > 1 / LARGEST).all()
        and np.isfinite(values).all()
        and np.any(values)
    ):
        raise unreadable(path, "its frequencies must be positive and rise, and its levels be numbers.")
    if frequencies_hz[0] > NEEDED_BAND_HZ[0] or frequencies_hz[-1] < NEEDED_BAND_HZ[1]:
        raise unreadable(
            path, f"it spans {frequencies_hz[0]:g} to {frequencies_hz[-1]:g} Hz. Export at least 1 to 6 kHz, in hertz."
        )
    has_phase = bool(np.abs(values.imag).max() > 1e-9 * np.abs(values).max())
    skipped = frequencies_hz[0] / steps.mean()
    if has_phase and np.ptp(steps) < 1e-2 * steps.mean() and abs(skipped - round(skipped)) < 1e-2:
        size = 2 * (round(skipped) + len(steps))
        return _unwrapped(fft.irfft(np.pad(values, (round(skipped), 0)), size), size * float(steps.mean()))

    grid = np.linspace(0, GRID_RATE / 2, GRID_SIZE // 2 + 1)
    levels = np.log(np.abs(values) + 1e-6 * np.abs(values).max())
    needed = (frequencies_hz[1:] > NEEDED_BAND_HZ[0]) & (frequencies_hz[:-1] < NEEDED_BAND_HZ[1])
    if not has_phase or steps[needed].max() > COARSEST_HZ:
        samples = fft.irfft(minimum_phase(np.exp(np.interp(grid, frequencies_hz, levels))), GRID_SIZE)
        return Reading(np.roll(samples, GRID_SIZE // 4), GRID_RATE, timed=False)

    turns = np.angle(values[1:] * values[:-1].conj())
    delay_s = -float(np.median((turns / steps)[needed])) / (2 * np.pi)
    prompt = values * np.exp(2j * np.pi * frequencies_hz * delay_s)
    spectrum = np.interp(grid, frequencies_hz, prompt, right=0) * np.exp(-2j * np.pi * grid * delay_s)
    return _unwrapped(fft.irfft(spectrum, GRID_SIZE), GRID_RATE)


def _unwrapped(samples: Floats, sample_rate: float) -> Reading:
    """A response from a spectrum is periodic. If it starts at time zero, its first flank lies at the far end."""
    power = samples**2
    first, last = power[: len(samples) // 16].sum(), power[-len(samples) // 16 :].sum()
    shift = len(samples) // 4 if first > 1e-2 * power.sum() or last > 1e-4 * power.sum() else 0
    return Reading(np.roll(samples, shift), sample_rate, -shift / sample_rate)
