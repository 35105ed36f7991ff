"""Opening a SOFA file that may be damaged, and reading its numbers within limits.

Directivity in a SOFA file (AES69), as impulse responses or as transfer functions.
"""

import math
import re
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.base.number_table import LARGEST
from wallsense.base.text import shortened
from wallsense.calibration.importing.reading import (
    NEEDED_BAND_HZ,
    PolarSet,
    Reading,
    checked,
    from_spectrum,
    unreadable,
)
from wallsense.dsp.errors import InputError
from wallsense.dsp.geometry import azimuth_of, speed_of_sound

MAX_VALUES = 20_000_000  # a small file can claim any size
# One wrong byte can send the HDF5 library into an endless loop, which not even Ctrl-C ends. So a child tries it first.
TRIAL = """import resource, sys, time, netCDF4
resource.setrlimit(resource.RLIMIT_CPU, [int(time.process_time() + float(sys.argv[2])) + 1] * 2)
netCDF4.Dataset(sys.argv[1])"""
TRIAL_S = 3.0  # of the processor's time; opening takes a hundredth of that


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """Whatever is missing from the file, or of the wrong kind, becomes a refusal."""
    try:
        import sofar
    except ImportError:
        raise InputError("missing_extra", "SOFA files need sofar. Install it with: pip install sofar") from None
    try:
        if _stops_the_library(path):
            raise ValueError("it is damaged")
        with sofar.SofaStream(str(path)) as file:
            yield file
    except (OSError, AttributeError, ValueError, LookupError, TypeError, RuntimeError) as error:
        raise unreadable(path, f"it is no complete SOFA file ({shortened(str(error))}).") from None


def numbers(variable: Any, *index: int | slice) -> Floats:
    """The whole variable, or its part at `index`. Raises ValueError, for `opened` to explain."""
    if not 0 < math.prod(variable.shape) <= (math.inf if index else MAX_VALUES):
        raise ValueError(f"{variable.name} is empty, or far too large")
    values: Floats = np.ma.filled(np.ma.asarray(variable[index or ...], np.float64), np.nan)
    if not (np.abs(values) < LARGEST).all():
        raise ValueError(f"{variable.name} has a value that is missing or far too large")
    return values


def _stops_the_library(path: Path) -> bool:
    command = [sys.executable, "-P", "-c", TRIAL, str(path), str(TRIAL_S)]
    return subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True).returncode < 0


MAX_DIRECTIONS = 200_000  # a sphere in steps of 1° has 65,000
MAX_RESPONSES = 12_000  # in the horizontal ring, which is all that is loaded: 720 for each of 16 drivers
HIGHEST_RING_DEG = 15.0  # the ring nearest the horizontal must be this near
RING_WIDTH_DEG = 0.5
SPARSE_RING = 8  # directions; a grid with no rings gives those within its own spacing of the horizontal
FRONT, UP = (1.0, 0.0, 0.0), (0.0, 0.0, 1.0)
MAX_DRIVERS = 16
SHORTEST_SPECTRUM = 1024  # samples, so that even a short response has bins in the band
HEAD_RELATED = re.compile("HRIR|HRTF|HRSOS|BRIR|Headphone|SimpleFreeField")
HEAD_RADIUS_M = 0.15

Ring = list[tuple[float, Reading]]
Reader = Callable[[int, int, int], Reading]  # by measurement, receiver and emitter


def read_sofa(path: Path, driver: int | None = None) -> PolarSet:
    """The responses in the loudspeaker's horizontal plane. `driver` counts from 1."""
    with opened(path) as file:
        return _chosen(_drivers(file, path), driver, path)


def _chosen(drivers: list[Ring], number: int | None, path: Path) -> PolarSet:
    count = len(drivers)
    if number is not None and not 1 <= number <= count:
        raise InputError("bad_usage", f"--driver is {number}, but {path} holds {count}. They count from 1.")
    if count == 1:
        return PolarSet(drivers[0], [])
    why = "as asked"
    if number is None:
        number = 1 + int(np.argmax([_power_in_band(ring) for ring in drivers]))
        why = "as the loudest from {:g} to {:g} Hz. --driver N chooses another".format(*NEEDED_BAND_HZ)
    note = f"The file holds {count} drivers, or sets of the same directions. Driver {number} is used, {why}."
    return PolarSet(drivers[number - 1], [note])


def _power_in_band(ring: Ring) -> float:
    powers = []
    for _, reading in ring:
        size = max(len(reading.samples), SHORTEST_SPECTRUM)
        hz = np.fft.rfftfreq(size, 1 / reading.sample_rate)
        spectrum = np.fft.rfft(reading.samples, size)[(hz >= NEEDED_BAND_HZ[0]) & (hz <= NEEDED_BAND_HZ[1])]
        powers.append(np.mean(np.abs(spectrum) ** 2))
    return float(np.mean(powers))


def _drivers(file: Any, path: Path) -> list[Ring]:
    """A file holds several as emitters, or as measurements that repeat the same directions."""
    kind = file.GLOBAL_DataType
    if HEAD_RELATED.search(file.GLOBAL_SOFAConventions):
        raise _head_related(path, f"its convention is {shortened(file.GLOBAL_SOFAConventions)}")
    if kind not in ("FIR", "FIR-E", "TF"):
        raise unreadable(
            path, f"its data type is {shortened(repr(kind))}. Save it as GeneralFIR or FreeFieldDirectivityTF."
        )
    measurements, receivers, length, *more = shape = (file.Data_Real if kind == "TF" else file.Data_IR).shape
    if not all(shape) or len(more) > (kind != "TF") or (kind == "TF" and file.Data_Imag.shape != shape):
        raise ValueError(f"its data have the shape {shape}")
    if measurements * receivers > MAX_DIRECTIONS:
        raise unreadable(path, f"it has over {MAX_DIRECTIONS:,} directions. Save the horizontal ring alone.")
    rays, poses = _rays(file, measurements, receivers, path)
    sets, emitters = _repeats(poses), range(more[0] if more else 1)
    if len(sets) * len(emitters) > MAX_DRIVERS:
        raise unreadable(path, f"it has over {MAX_DRIVERS} drivers, or sets of the same directions. Save one alone.")
    rings = [[(rows[row], receiver) for row, receiver in _ring(rays[rows], path)] for rows in sets]
    if (count := sum(map(len, rings)) * len(emitters)) > MAX_RESPONSES or count * length > MAX_VALUES:
        raise unreadable(
            path,
            f"its horizontal ring has over {MAX_RESPONSES:,} responses or {MAX_VALUES:,} values. Save fewer "
            "directions, or shorter responses.",
        )
    reading = _spectrum_reader(file, path) if kind == "TF" else _response_reader(file)
    return [
        [_at_one_metre(reading(*place, emitter), rays[place], path) for place in ring]
        for ring in rings
        for emitter in emitters
    ]


def _repeats(poses: Floats) -> list[list[int]]:
    """The measurements of each time round. A turntable that merely ends where it began has gone round once."""
    visits: dict[bytes, list[int]] = {}
    for row, pose in enumerate(poses.round(4) + 0.0):
        visits.setdefault(pose.tobytes(), []).append(row)
    rounds = min(map(len, visits.values()))
    if rounds == 1:
        return [list(range(len(poses)))]
    return [[rows[number * len(rows) // rounds] for rows in visits.values()] for number in range(rounds)]


def _ring(rays: Floats, path: Path) -> list[list[int]]:
    """The places [measurement, receiver] of the ring nearest the horizontal, the nearest first."""
    lengths_m = np.linalg.norm(rays, axis=-1)
    heights_deg = np.degrees(np.arctan2(np.abs(rays[..., 2]), np.hypot(rays[..., 0], rays[..., 1])))
    heights_deg[lengths_m == 0] = 90
    limit_deg = np.sort(heights_deg, None)[:SPARSE_RING][-1] + RING_WIDTH_DEG
    places = np.argwhere(heights_deg <= min(limit_deg, HIGHEST_RING_DEG))
    if not len(places):
        raise unreadable(path, f"none of its directions is within {HIGHEST_RING_DEG:g}° of the horizontal.")
    return sorted(places.tolist(), key=lambda place: heights_deg[tuple(place)].round(1))


def _at_one_metre(reading: Reading, ray: Floats, path: Path) -> tuple[float, Reading]:
    length_m = float(np.linalg.norm(ray))
    start_s = reading.start_s - length_m / speed_of_sound(20.0)
    return azimuth_of(ray), checked(replace(reading, samples=reading.samples * length_m, start_s=start_s), path)


def _head_related(path: Path, sign: str) -> InputError:
    return unreadable(
        path,
        f"it is head-related ({sign}): it tells how a listener's ears hear, not how a loudspeaker radiates. "
        "Give the loudspeaker's directivity, as GeneralFIR or FreeFieldDirectivityTF.",
    )


def _spectrum_reader(file: Any, path: Path) -> Reader:
    frequencies_hz = numbers(file.N)
    if frequencies_hz.shape != file.Data_Real.shape[2:]:
        raise ValueError("N does not list each frequency of the data")

    def reading(row: int, receiver: int, _emitter: int) -> Reading:
        real, imaginary = (numbers(part, row, receiver) for part in (file.Data_Real, file.Data_Imag))
        return from_spectrum(frequencies_hz, real + 1j * imaginary, path)

    return reading


def _response_reader(file: Any) -> Reader:
    rates, delays = numbers(file.Data_SamplingRate).ravel(), np.atleast_3d(np.atleast_2d(numbers(file.Data_Delay)))

    def reading(row: int, receiver: int, emitter: int) -> Reading:
        rate = float(rates[row % len(rates)])
        start_s = float(delays[tuple(np.mod((row, receiver, emitter), delays.shape))]) / max(rate, 1)
        index = (row, receiver, slice(None), emitter)[: file.Data_IR.ndim]
        return Reading(numbers(file.Data_IR, *index), rate, start_s)

    return reading


def _rays(file: Any, measurements: int, receivers: int, path: Path) -> tuple[Floats, Floats]:
    """From the loudspeaker to each microphone, in the loudspeaker's frame: [measurements, receivers, 3].

    With them comes each measurement's pose [measurements, ...], which is the same for two drivers of one cabinet.
    """
    listener, source = _vectors(file, "ListenerPosition"), _vectors(file, "SourcePosition")
    source_axes, listener_axes = _axes(file, "Source"), _axes(file, "Listener")
    source_moves = np.ptp(source, 0).any() and not np.ptp(source_axes, 0).any() and not np.ptp(listener, 0).any()
    if source_moves and receivers == 1:  # the microphone stays at the origin, and the source's place is the direction
        rays = np.broadcast_to((source - listener)[:, None], (measurements, 1, 3))
        return rays, rays
    offsets = numbers(file.ReceiverPosition)
    offsets = np.moveaxis(offsets, 2, 0) if offsets.ndim == 3 else offsets[None]
    offsets = _cartesian(offsets, file.ReceiverPosition_Type)
    if receivers == 2 and (source_moves or np.ptp(listener_axes, 0).any()) and np.abs(offsets).max() < HEAD_RADIUS_M:
        raise _head_related(path, "two receivers side by side, with the source going round them")
    if (
        offsets.shape[1] not in (1, receivers)
        or max(map(len, (listener, source, listener_axes, source_axes))) > measurements
    ):
        raise ValueError("its positions do not match its data")
    microphones = listener[:, None] + offsets @ listener_axes
    rays = (microphones - source[:, None]) @ source_axes.transpose(0, 2, 1)
    parts = (listener, source_axes, listener_axes, offsets)
    poses = np.hstack([np.broadcast_to(part.reshape(len(part), -1), (measurements, part[0].size)) for part in parts])
    return np.broadcast_to(rays, (measurements, receivers, 3)), poses


def _axes(file: Any, owner: str) -> Floats:
    """Front, left and up as rows, [measurements or 1, 3, 3]. The up vector is in the view's coordinates."""
    kind = getattr(file, f"{owner}View_Type", "cartesian")
    front, up = (
        np.array([default]) if (given := getattr(file, name, None)) is None else _cartesian(numbers(given), kind)
        for name, default in ((f"{owner}View", FRONT), (f"{owner}Up", UP))
    )
    left = np.cross(up, front)
    axes = np.stack(np.broadcast_arrays(front, left, np.cross(front, left)), 1)
    unit: Floats = axes / np.maximum(np.linalg.norm(axes, axis=-1, keepdims=True), 1e-30)
    return unit


def _vectors(file: Any, name: str) -> Floats:
    return _cartesian(numbers(getattr(file, name)), getattr(file, f"{name}_Type"))


def _cartesian(vectors: Floats, kind: str) -> Floats:
    """Spherical coordinates are azimuth anticlockwise and elevation, in degrees, then the radius."""
    vectors = np.atleast_2d(vectors)
    if vectors.shape[-1] != 3:
        raise ValueError("a position does not have three coordinates")
    if kind.lower() != "spherical":
        return vectors
    azimuth, elevation = np.radians(vectors[..., 0]), np.radians(vectors[..., 1])
    unit = np.stack([np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)], -1)
    scaled: Floats = unit * vectors[..., 2:]
    return scaled
