"""Read a loudspeaker's directivity from a SOFA file (AES69), as impulse responses or as transfer functions.

SOFA describes a scene. A *source* (the loudspeaker) has *emitters* (its drivers), and a *listener* has *receivers* (the
microphones). The data have a row for each *measurement*, between which anything may have moved: a turntable, or the
microphone. So each response's direction is worked out from the positions, and only the ring of directions nearest the
horizontal is loaded.

The file may be damaged, and a small one can claim any size, so every array's size is checked before it is read.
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
from wallsense.base.number_table import MAX_VALUE
from wallsense.base.text import shortened
from wallsense.calibration.importing.responses import (
    NEEDED_BAND_HZ,
    ImpulseResponse,
    PolarSet,
    checked,
    from_spectrum,
    unreadable,
)
from wallsense.dsp.errors import InputError
from wallsense.dsp.geometry import azimuth_of, speed_of_sound

MAX_VALUES = 20_000_000  # In one variable that is read whole, and in all the responses that are loaded.
MAX_DIRECTIONS = 200_000  # In the whole file. A sphere in steps of 1° has 65,000.
MAX_DRIVERS = 16
MAX_RESPONSES = 12_000  # In the horizontal ring. That allows 720 for each of 16 drivers.

MAX_ELEVATION_DEG = 15.0  # The ring must be at least this close to the horizontal.
# The ring holds this many directions nearest the horizontal, and all that are at most RING_WIDTH_DEG further from it.
# That also finds a ring in a grid that has no true rings.
MIN_RING_DIRECTIONS = 8
RING_WIDTH_DEG = 0.5
MIN_FFT_SIZE = 1024  # For comparing the drivers' levels. Even a short response then has bins in the band.
DEFAULT_VIEW, DEFAULT_UP = (1.0, 0.0, 0.0), (0.0, 0.0, 1.0)

HEAD_RELATED = re.compile("HRIR|HRTF|HRSOS|BRIR|Headphone|SimpleFreeField")  # These conventions describe ears.
HEAD_RADIUS_M = 0.15  # Two receivers this close to the listener, with the source going round them, are ears.

# One wrong byte can send the HDF5 library into an endless loop, which not even Ctrl-C ends. So a child process tries to
# open the file first, and is killed after TRIAL_S of processor time. Opening an intact file takes a hundredth of that.
TRIAL_SCRIPT = """import resource, sys, time, netCDF4
resource.setrlimit(resource.RLIMIT_CPU, [int(time.process_time() + float(sys.argv[2])) + 1] * 2)
netCDF4.Dataset(sys.argv[1])"""
TRIAL_S = 3.0

_Ring = list[tuple[float, ImpulseResponse]]  # one driver's responses, each after its azimuth in degrees
_Reader = Callable[[int, int, int], ImpulseResponse]  # takes the indexes of a measurement, a receiver and an emitter


def read_sofa(path: Path, driver: int | None = None) -> PolarSet:
    """The responses in the loudspeaker's horizontal plane.

    Args:
        driver: Which of the file's drivers to read, counted from 1. By default it is the loudest in NEEDED_BAND_HZ.
    """
    with _opened(path) as file:
        rings = _read_rings(file, path)
    if driver is not None and not 1 <= driver <= len(rings):
        raise InputError("bad_usage", f"--driver is {driver}, but {path} holds {len(rings)}. They count from 1.")
    if len(rings) == 1:
        return PolarSet(rings[0], [])
    reason = "as asked"
    if driver is None:
        driver = 1 + int(np.argmax([_power_in_band(ring) for ring in rings]))
        reason = f"as the loudest from {NEEDED_BAND_HZ[0]:g} to {NEEDED_BAND_HZ[1]:g} Hz. --driver N chooses another"
    note = f"The file holds {len(rings)} drivers, or sets of the same directions. Driver {driver} is used, {reason}."
    return PolarSet(rings[driver - 1], [note])


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """Open the file. Within the block, the error for anything that is missing or malformed becomes an InputError."""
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


def _stops_the_library(path: Path) -> bool:
    """Whether opening this file makes the HDF5 library hang or crash."""
    command = [sys.executable, "-P", "-c", TRIAL_SCRIPT, str(path), str(TRIAL_S)]
    return subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True).returncode < 0


def _numbers(variable: Any, *index: int | slice) -> Floats:
    """Read a whole variable, or its part at `index`. Raises ValueError, which `_opened` explains."""
    if not 0 < math.prod(variable.shape) <= (math.inf if index else MAX_VALUES):
        raise ValueError(f"{variable.name} is empty, or far too large")
    values: Floats = np.ma.filled(np.ma.asarray(variable[index or ...], np.float64), np.nan)
    if not (np.abs(values) < MAX_VALUE).all():
        raise ValueError(f"{variable.name} has a value that is missing or far too large")
    return values


def _read_rings(file: Any, path: Path) -> list[_Ring]:
    """A ring for each driver. A file holds several drivers as emitters, or as passes over the same directions."""
    data_type = file.GLOBAL_DataType
    if HEAD_RELATED.search(file.GLOBAL_SOFAConventions):
        raise _head_related(path, f"its convention is {shortened(file.GLOBAL_SOFAConventions)}")
    if data_type not in ("FIR", "FIR-E", "TF"):
        raise unreadable(
            path, f"its data type is {shortened(repr(data_type))}. Save it as GeneralFIR or FreeFieldDirectivityTF."
        )
    has_spectra = data_type == "TF"
    shape = (file.Data_Real if has_spectra else file.Data_IR).shape
    measurements, receivers, length, *emitter_axis = shape  # only impulse responses may have the fourth axis
    if not all(shape) or len(shape) > (3 if has_spectra else 4) or (has_spectra and file.Data_Imag.shape != shape):
        raise ValueError(f"its data have the shape {shape}")
    if measurements * receivers > MAX_DIRECTIONS:
        raise unreadable(path, f"it has over {MAX_DIRECTIONS:,} directions. Save the horizontal ring alone.")

    rays_m, poses = _rays_and_poses(file, measurements, receivers, path)
    passes, emitters = _passes(poses), emitter_axis[0] if emitter_axis else 1
    if len(passes) * emitters > MAX_DRIVERS:
        raise unreadable(path, f"it has over {MAX_DRIVERS} drivers, or sets of the same directions. Save one alone.")
    rings = [[(rows[row], receiver) for row, receiver in _horizontal_ring(rays_m[rows], path)] for rows in passes]
    response_count = sum(map(len, rings)) * emitters
    if response_count > MAX_RESPONSES or response_count * length > MAX_VALUES:
        raise unreadable(
            path,
            f"its horizontal ring has over {MAX_RESPONSES:,} responses or {MAX_VALUES:,} values. Save fewer "
            "directions, or shorter responses.",
        )
    read = _spectrum_reader(file, path) if has_spectra else _impulse_reader(file)
    return [
        [_at_one_metre(read(row, receiver, emitter), rays_m[row, receiver], path) for row, receiver in ring]
        for ring in rings
        for emitter in range(emitters)
    ]


def _passes(poses: Floats) -> list[list[int]]:
    """Split the measurements into passes that each visit every pose once, and list each pass's rows.

    A turntable that merely ends where it began has made one pass.
    """
    rows_by_pose: dict[bytes, list[int]] = {}
    for row, pose in enumerate(poses.round(4) + 0.0):  # adding zero turns -0.0 into 0.0
        rows_by_pose.setdefault(pose.tobytes(), []).append(row)
    count = min(map(len, rows_by_pose.values()))
    if count == 1:
        return [list(range(len(poses)))]
    return [[rows[number * len(rows) // count] for rows in rows_by_pose.values()] for number in range(count)]


def _horizontal_ring(rays_m: Floats, path: Path) -> list[list[int]]:
    """The [measurement, receiver] of each ray in the ring nearest the horizontal, with the most level rays first."""
    elevations_deg = np.degrees(np.arctan2(np.abs(rays_m[..., 2]), np.hypot(rays_m[..., 0], rays_m[..., 1])))
    elevations_deg[np.linalg.norm(rays_m, axis=-1) == 0] = 90  # a ray of no length has no direction
    limit_deg = np.sort(elevations_deg, None)[:MIN_RING_DIRECTIONS][-1] + RING_WIDTH_DEG
    places = np.argwhere(elevations_deg <= min(limit_deg, MAX_ELEVATION_DEG))
    if not len(places):
        raise unreadable(path, f"none of its directions is within {MAX_ELEVATION_DEG:g}° of the horizontal.")
    return sorted(places.tolist(), key=lambda place: elevations_deg[tuple(place)].round(1))


def _at_one_metre(response: ImpulseResponse, ray_m: Floats, path: Path) -> tuple[float, ImpulseResponse]:
    """The ray's azimuth, and the response without the ray's flight time and at the level of 1 m."""
    length_m = float(np.linalg.norm(ray_m))
    start_s = response.start_s - length_m / speed_of_sound(20.0)
    return azimuth_of(ray_m), checked(replace(response, samples=response.samples * length_m, start_s=start_s), path)


def _power_in_band(ring: _Ring) -> float:
    """A driver's mean power over its directions and NEEDED_BAND_HZ."""
    powers = []
    for _, response in ring:
        size = max(len(response.samples), MIN_FFT_SIZE)
        frequencies_hz = np.fft.rfftfreq(size, 1 / response.sample_rate)
        band = (frequencies_hz >= NEEDED_BAND_HZ[0]) & (frequencies_hz <= NEEDED_BAND_HZ[1])
        powers.append(np.mean(np.abs(np.fft.rfft(response.samples, size)[band]) ** 2))
    return float(np.mean(powers))


def _head_related(path: Path, evidence: str) -> InputError:
    return unreadable(
        path,
        f"it is head-related ({evidence}): it tells how a listener's ears hear, not how a loudspeaker radiates. "
        "Give the loudspeaker's directivity, as GeneralFIR or FreeFieldDirectivityTF.",
    )


def _spectrum_reader(file: Any, path: Path) -> _Reader:
    frequencies_hz = _numbers(file.N)
    if frequencies_hz.shape != file.Data_Real.shape[2:]:
        raise ValueError("N does not list each frequency of the data")

    def read(row: int, receiver: int, _emitter: int) -> ImpulseResponse:
        real, imaginary = _numbers(file.Data_Real, row, receiver), _numbers(file.Data_Imag, row, receiver)
        return from_spectrum(frequencies_hz, real + 1j * imaginary, path)

    return read


def _impulse_reader(file: Any) -> _Reader:
    # Along each axis, the rate and the delay are either given once or for every index. Hence the remainders below.
    rates = _numbers(file.Data_SamplingRate).ravel()
    delays = np.atleast_3d(np.atleast_2d(_numbers(file.Data_Delay)))  # in samples

    def read(row: int, receiver: int, emitter: int) -> ImpulseResponse:
        rate = float(rates[row % len(rates)])
        start_s = float(delays[tuple(np.mod((row, receiver, emitter), delays.shape))]) / max(rate, 1)
        index = (row, receiver, slice(None), emitter)[: file.Data_IR.ndim]
        return ImpulseResponse(_numbers(file.Data_IR, *index), rate, start_s)

    return read


def _rays_and_poses(file: Any, measurements: int, receivers: int, path: Path) -> tuple[Floats, Floats]:
    """The geometry of each measurement.

    Returns:
        The rays [measurements, receivers, 3] from the loudspeaker to each microphone, in metres and in the
        loudspeaker's frame. And the poses [measurements, ...]: numbers that are equal for two measurements if they
        differ only in which driver of the cabinet played.
    """
    listener_m, source_m = _positions(file, "ListenerPosition"), _positions(file, "SourcePosition")
    source_axes, listener_axes = _axes(file, "Source"), _axes(file, "Listener")
    only_source_moves = _varies(source_m) and not _varies(source_axes) and not _varies(listener_m)
    if only_source_moves and receivers == 1:  # such a file gives each direction as the source's position
        rays_m = np.broadcast_to((source_m - listener_m)[:, None], (measurements, 1, 3))
        return rays_m, rays_m

    offsets_m = _numbers(file.ReceiverPosition)  # from the listener: [receivers, 3] or [receivers, 3, measurements]
    offsets_m = np.moveaxis(offsets_m, 2, 0) if offsets_m.ndim == 3 else offsets_m[None]
    offsets_m = _cartesian(offsets_m, file.ReceiverPosition_Type)
    if receivers == 2 and (only_source_moves or _varies(listener_axes)) and np.abs(offsets_m).max() < HEAD_RADIUS_M:
        raise _head_related(path, "two receivers side by side, with the source going round them")
    most_rows = max(map(len, (listener_m, source_m, listener_axes, source_axes)))
    if offsets_m.shape[1] not in (1, receivers) or most_rows > measurements:
        raise ValueError("its positions do not match its data")
    microphones_m = listener_m[:, None] + offsets_m @ listener_axes
    rays_m = (microphones_m - source_m[:, None]) @ source_axes.transpose(0, 2, 1)
    parts = (listener_m, source_axes, listener_axes, offsets_m)  # the source's position may be that of a driver
    poses = np.hstack([np.broadcast_to(part.reshape(len(part), -1), (measurements, part[0].size)) for part in parts])
    return np.broadcast_to(rays_m, (measurements, receivers, 3)), poses


def _varies(per_measurement: Floats) -> bool:
    return bool(np.ptp(per_measurement, 0).any())


def _axes(file: Any, owner: str) -> Floats:
    """The source's or the listener's front, left and up, as the rows of [measurements or 1, 3, 3]."""
    coordinates = getattr(file, f"{owner}View_Type", "cartesian")  # SOFA gives the up vector in the view's coordinates

    def vectors(name: str, default: tuple[float, float, float]) -> Floats:
        variable = getattr(file, name, None)
        return np.array([default]) if variable is None else _cartesian(_numbers(variable), coordinates)

    front, up = vectors(f"{owner}View", DEFAULT_VIEW), vectors(f"{owner}Up", DEFAULT_UP)
    left = np.cross(up, front)
    axes = np.stack(np.broadcast_arrays(front, left, np.cross(front, left)), 1)
    unit_axes: Floats = axes / np.maximum(np.linalg.norm(axes, axis=-1, keepdims=True), 1e-30)
    return unit_axes


def _positions(file: Any, name: str) -> Floats:
    """The named positions [measurements or 1, 3], in metres."""
    return _cartesian(_numbers(getattr(file, name)), getattr(file, f"{name}_Type"))


def _cartesian(vectors: Floats, coordinates: str) -> Floats:
    """Vectors [..., 3] as x, y and z. Spherical ones have an azimuth and an elevation in degrees, and a radius."""
    vectors = np.atleast_2d(vectors)
    if vectors.shape[-1] != 3:
        raise ValueError("a position does not have three coordinates")
    if coordinates.lower() != "spherical":
        return vectors
    azimuth, elevation = np.radians(vectors[..., 0]), np.radians(vectors[..., 1])
    unit = np.stack([np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)], -1)
    scaled: Floats = unit * vectors[..., 2:]
    return scaled
