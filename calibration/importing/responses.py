"""What the readers of all formats have in common: an impulse response, and the azimuth that goes with it.

Whatever a file holds, its reader turns it into `ImpulseResponse`s, by way of `from_spectrum` for a frequency response.
Except in SOFA files, the azimuth and the plane of a measurement stand only in the name of its file or its column.
`angles_in` and `horizontal_only` read them from there.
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
from wallsense.base.number_table import MAX_VALUE
from wallsense.dsp import fft
from wallsense.dsp.errors import InputError
from wallsense.dsp.spectra import minimum_phase

MAX_ANGLES = 720  # In one file or folder.
RATE_RANGE_HZ = (8_000, 768_000)
MIN_SAMPLES = 8  # A shorter response counts as empty.
NEEDED_BAND_HZ = (1000.0, 6000.0)  # A frequency response must span at least this band.
# Unevenly spaced frequencies are interpolated onto the bins of an FFT of this rate and size, which lasts 85 ms.
GRID_RATE, GRID_SIZE = 48_000, 4096
MAX_PHASE_STEP_HZ = 250.0  # Between frequencies. In wider steps, the phase of a 1 ms delay can no longer be unwrapped.

ANGLE = re.compile(r"(-?)(\d+(?:[.,]\d+)?)\s*(°|º|deg)?", re.IGNORECASE)
ON_AXIS = re.compile(r"on[-_ ]?axis", re.IGNORECASE)
HORIZONTAL_WORDS = {"h", "hor", "horiz", "horizontal"}
CLEARLY_VERTICAL_WORDS = {"ver", "vert", "vertical"}
VERTICAL_WORDS = CLEARLY_VERTICAL_WORDS | {"v"}  # A lone v may also stand for a version, as in `box v2`.


@dataclass(frozen=True, slots=True, eq=False)
class ImpulseResponse:
    """One response as another program measured it, at that program's rate, time origin and level."""

    samples: Floats  # [samples]
    sample_rate: float
    start_s: float = 0.0  # the time of the first sample
    timed: bool = True  # False if the file has no usable phase, so that the time of arrival is unknown


class PolarSet(NamedTuple):
    """The responses around a loudspeaker, as a file or a folder gives them."""

    responses: list[tuple[float, ImpulseResponse]]  # each after its angle in degrees
    notes: list[str]  # for the user, on what was chosen or ignored


def unreadable(path: Path, problem: str) -> InputError:
    return InputError("bad_directivity", f"{str(path)!r}: {problem}")


def checked(response: ImpulseResponse, path: Path) -> ImpulseResponse:
    """Returns the response, or raises if its rate, its samples or its start time cannot be right."""
    samples = response.samples
    if not RATE_RANGE_HZ[0] <= response.sample_rate <= RATE_RANGE_HZ[1]:
        raise unreadable(path, f"its sample rate is {response.sample_rate:g}. It must be in hertz, from 8000 up.")
    is_usable = len(samples) >= MIN_SAMPLES and np.abs(samples).max() < MAX_VALUE and np.ptp(samples) > 1 / MAX_VALUE
    if not is_usable:
        raise unreadable(path, "a response is empty, silent or not a number. Export it again.")
    if not abs(response.start_s) < MAX_VALUE:
        raise unreadable(path, "a response's start time or delay is not a number. Export it again.")
    return response


def from_spectrum(frequencies_hz: Floats, values: Complexes, path: Path) -> ImpulseResponse:
    """The impulse response that has these complex values [frequencies].

    It is exact if the frequencies are the bins of an FFT. Any others are interpolated. If there is no phase, or its
    steps are too wide to unwrap, the response is the one of minimum phase.
    """
    steps_hz = np.diff(frequencies_hz)
    frequencies_rise = len(steps_hz) and frequencies_hz[0] >= 0 and (steps_hz > 1 / MAX_VALUE).all()
    if not (frequencies_rise and np.isfinite(values).all() and np.any(values)):
        raise unreadable(path, "its frequencies must be positive and rising, and its levels must be numbers.")
    if frequencies_hz[0] > NEEDED_BAND_HZ[0] or frequencies_hz[-1] < NEEDED_BAND_HZ[1]:
        raise unreadable(
            path, f"it spans {frequencies_hz[0]:g} to {frequencies_hz[-1]:g} Hz. Export at least 1 to 6 kHz, in hertz."
        )
    has_phase = bool(np.abs(values.imag).max() > 1e-9 * np.abs(values).max())
    first_bin = frequencies_hz[0] / steps_hz.mean()
    if has_phase and np.ptp(steps_hz) < 1e-2 * steps_hz.mean() and abs(first_bin - round(first_bin)) < 1e-2:
        size = 2 * (round(first_bin) + len(steps_hz))
        return _from_period(fft.irfft(np.pad(values, (round(first_bin), 0)), size), size * float(steps_hz.mean()))

    grid_hz = np.linspace(0, GRID_RATE / 2, GRID_SIZE // 2 + 1)
    is_needed_step = (frequencies_hz[1:] > NEEDED_BAND_HZ[0]) & (frequencies_hz[:-1] < NEEDED_BAND_HZ[1])
    if not has_phase or steps_hz[is_needed_step].max() > MAX_PHASE_STEP_HZ:
        log_gains = np.log(np.abs(values) + 1e-6 * np.abs(values).max())
        samples = fft.irfft(minimum_phase(np.exp(np.interp(grid_hz, frequencies_hz, log_gains))), GRID_SIZE)
        return ImpulseResponse(np.roll(samples, GRID_SIZE // 4), GRID_RATE, timed=False)

    # The group delay is taken out while interpolating, so that the phase turns slowly from one frequency to the next.
    phase_steps = np.angle(values[1:] * values[:-1].conj())
    delay_s = -float(np.median((phase_steps / steps_hz)[is_needed_step])) / (2 * np.pi)
    undelayed = values * np.exp(2j * np.pi * frequencies_hz * delay_s)
    spectrum = np.interp(grid_hz, frequencies_hz, undelayed, right=0) * np.exp(-2j * np.pi * grid_hz * delay_s)
    return _from_period(fft.irfft(spectrum, GRID_SIZE), GRID_RATE)


def _from_period(samples: Floats, sample_rate: float) -> ImpulseResponse:
    """An inverse FFT is periodic, so a pulse near time zero has its leading edge at the far end. That is moved back."""
    power = samples**2
    at_start, at_end = power[: len(samples) // 16].sum(), power[-len(samples) // 16 :].sum()
    shift = len(samples) // 4 if at_start > 1e-2 * power.sum() or at_end > 1e-4 * power.sum() else 0
    return ImpulseResponse(np.roll(samples, shift), sample_rate, -shift / sample_rate)


class _Number(NamedTuple):
    """A number in a name, as ANGLE matches it. The dash and the unit may be empty."""

    dash: str
    digits: str
    unit: str


def angles_in(names: Sequence[str], path: Path) -> list[float]:
    """The angle in degrees that each name gives. Raises if that is unclear, or if two names give the same angle."""
    numbers = _angle_numbers(names, path)
    # A dash before every number only separates it from the name. A negative angle then has two, as in `box--30`.
    dash_is_separator = all(number.dash for number in numbers)
    angles: list[float] = []
    for name, number in zip(names, numbers, strict=True):
        is_negative = re.search(r"--\d", name) if dash_is_separator else number.dash
        angle = float(number.digits.replace(",", ".")) * (-1 if is_negative else 1)
        if abs(angle) > 360:
            raise unreadable(path, f"{name!r} would be at {angle:g}°. Give angles in degrees, up to 360.")
        if angle in angles:
            raise unreadable(path, f"{names[angles.index(angle)]!r} and {name!r} are both at {angle:g}°. Remove one.")
        angles.append(angle)
    return angles


def _angle_numbers(names: Sequence[str], path: Path) -> tuple[_Number, ...]:
    """The number in each name that is its angle: the one that varies from name to name.

    If every name marks a number as degrees, only the marked numbers are looked at.
    """
    numbers_by_name = []
    for name in names:
        text = name if re.search(r"\d\s*(°|deg)", name) else ON_AXIS.sub("0°", name)
        numbers = [_Number(*match) for match in ANGLE.findall(text)]
        if not numbers:
            raise unreadable(path, f"{name!r} has no angle in its name. Name it like 'speaker_030', or move it away.")
        numbers_by_name.append(numbers)
    marked_by_name = [[number for number in numbers if number.unit] for numbers in numbers_by_name]
    all_are_marked = all(marked_by_name)
    columns = zip(*(marked_by_name if all_are_marked else numbers_by_name), strict=False)
    varying = [column for column in columns if len(set(column)) > 1]
    counts_differ = len({len(numbers) for numbers in numbers_by_name}) > 1
    if len(varying) != 1 or (counts_differ and not all_are_marked):
        raise unreadable(
            path, f"it is unclear which number is the angle in names like {names[-1]!r}. Mark it, as in '30deg'."
        )
    return varying[0]


def horizontal_only(names: Sequence[str]) -> tuple[list[int], list[str]]:
    """The indexes of the names that are not marked as vertical, and a note for the user if any are.

    A word that all the names have in common singles none of them out. If all are vertical, all are kept.
    """
    words = [Counter(words_in(name)) for name in names]
    common = reduce(and_, words)
    marks = [set(own - common) for own in words]
    kept = [index for index, own in enumerate(marks) if own & HORIZONTAL_WORDS or not own & VERTICAL_WORDS]
    if not kept or CLEARLY_VERTICAL_WORDS & set(common):
        return list(range(len(names))), ["The angles are marked as vertical, and were taken for the horizontal circle."]
    if len(kept) < len(names):
        return kept, [f"Measurements marked as vertical were passed over: {len(names) - len(kept)}."]
    return kept, []


def words_in(name: str) -> list[str]:
    """The runs of letters in a name, in lower case. The `deg` of `30deg` is no word."""
    return re.findall(r"[a-z]+", re.sub(r"(?<=\d)deg", " ", name.lower()))
