"""One response from another program's measurement, and the way to it from a frequency response.

The angle and the plane of a measurement, from its name.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import and_
from pathlib import Path
from typing import NamedTuple

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.base.number_table import LARGEST
from wallsense.dsp import fft
from wallsense.dsp.errors import InputError
from wallsense.dsp.spectra import minimum_phase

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


ANGLE = re.compile(r"(-?)(\d+(?:[.,]\d+)?)\s*(°|º|deg)?", re.IGNORECASE)
ON_AXIS = re.compile(r"on[-_ ]?axis", re.IGNORECASE)
HORIZONTAL = {"h", "hor", "horiz", "horizontal"}
VERTICAL = {"v", "ver", "vert", "vertical"}


def angles_in(names: Sequence[str], path: Path) -> list[float]:
    """Of the numbers in each name, the angle is the one marked as degrees, or else the one that varies."""
    found = [ANGLE.findall(name if re.search(r"\d\s*(°|deg)", name) else ON_AXIS.sub("0°", name)) for name in names]
    for name, numbers in zip(names, found, strict=True):
        if not numbers:
            raise unreadable(path, f"{name!r} has no angle in its name. Name it like 'speaker_030', or move it away.")
    marked = [[number for number in numbers if number[2]] for numbers in found]
    columns = list(zip(*(marked if all(marked) else found), strict=False))
    varying = [column for column in columns if len(set(column)) > 1]
    if len(varying) != 1 or (not all(marked) and len({len(numbers) for numbers in found}) > 1):
        raise unreadable(
            path, f"it is unclear which number is the angle in names like {names[-1]!r}. Mark it, as in '30deg'."
        )
    hyphens = all(sign for sign, _, _ in varying[0])  # before every number, a dash only parts it from the name
    angles = [float(digits.replace(",", ".")) * (-1 if sign and not hyphens else 1) for sign, digits, _ in varying[0]]
    if hyphens:
        angles = [-angle if re.search(r"--\d", name) else angle for angle, name in zip(angles, names, strict=True)]
    for index, angle in enumerate(angles):
        if abs(angle) > 360:
            raise unreadable(path, f"{names[index]!r} would be at {angle:g}°. Give angles in degrees, up to 360.")
        if (other := angles.index(angle)) != index:
            raise unreadable(path, f"{names[other]!r} and {names[index]!r} are both at {angle:g}°. Remove one.")
    return angles


def horizontal(names: Sequence[str]) -> tuple[list[int], list[str]]:
    """Which of these are not of a vertical circle, and what to tell the user of the others.

    A word that all the names share marks nothing, as with the v of `box v2`.
    """
    words = [Counter(words_in(name)) for name in names]
    shared = reduce(and_, words)
    own = [set(each - shared) for each in words]
    kept = [index for index, marks in enumerate(own) if marks & HORIZONTAL or not marks & VERTICAL]
    if not kept or (VERTICAL - {"v"}) & set(shared):
        return list(range(len(names))), ["The angles are marked as vertical, and were taken for the horizontal circle."]
    return kept, [f"Measurements marked as vertical were passed over: {len(names) - len(kept)}."] * (
        len(kept) < len(names)
    )


def words_in(name: str) -> list[str]:
    return re.findall(r"[a-z]+", re.sub(r"(?<=\d)deg", " ", name.lower()))
