"""Directivity in a SOFA file (AES69), as impulse responses or as transfer functions."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from wallsense.calibration.importing.reading import Reading, from_spectrum, unreadable
from wallsense.dsp.arrays import Floats
from wallsense.dsp.errors import InputError
from wallsense.dsp.geometry import azimuth_of, speed_of_sound

MOST_DIRECTIONS = 200_000  # a sphere in steps of 1° has 65,000
MOST_VALUES = 20_000_000  # in the horizontal ring, which is all that is loaded
HIGHEST_RING_DEG = 15.0  # the ring nearest the horizontal must be this near
RING_WIDTH_DEG = 0.5
SPARSE_RING = 8  # directions; a grid with no rings gives those within its own spacing of the horizontal
FRONT, UP = (1.0, 0.0, 0.0), (0.0, 0.0, 1.0)


def read_sofa(path: Path) -> list[tuple[float, Reading]]:
    """The responses in the loudspeaker's horizontal plane, each with its azimuth."""
    try:
        import sofar
    except ImportError:
        raise InputError("missing_extra", "SOFA files need sofar. Install it with: pip install sofar") from None
    try:
        with sofar.SofaStream(str(path)) as file:
            return _ring(file, path)
    except (OSError, AttributeError, ValueError, IndexError, TypeError, RuntimeError) as error:
        raise unreadable(path, f"it is no complete SOFA file ({error}).") from None


def _ring(file: Any, path: Path) -> list[tuple[float, Reading]]:
    kind = file.GLOBAL_DataType
    if kind not in ("FIR", "TF"):
        raise unreadable(path, f"its data type is {kind!r}. Save it as GeneralFIR or FreeFieldDirectivityTF.")
    measurements, receivers, length = (file.Data_IR if kind == "FIR" else file.Data_Real).shape
    if measurements * receivers > MOST_DIRECTIONS:
        raise unreadable(path, f"it has over {MOST_DIRECTIONS:,} directions. Save the horizontal ring alone.")
    rays = _rays(file, measurements, receivers)
    lengths_m = np.linalg.norm(rays, axis=-1)
    heights_deg = np.degrees(np.arctan2(np.abs(rays[..., 2]), np.hypot(rays[..., 0], rays[..., 1])))
    heights_deg[lengths_m == 0] = 90
    limit_deg = np.sort(heights_deg, None)[:SPARSE_RING][-1] + RING_WIDTH_DEG
    places = np.argwhere(heights_deg <= min(limit_deg, HIGHEST_RING_DEG))
    if not len(places):
        raise unreadable(path, f"none of its directions is within {HIGHEST_RING_DEG:g}° of the horizontal.")
    if len(places) * length > MOST_VALUES:
        raise unreadable(path, f"its horizontal ring has over {MOST_VALUES:,} values. Shorten the responses.")

    readings = []
    for row, receiver in sorted(places.tolist(), key=lambda place: heights_deg[tuple(place)].round(1)):
        reading, length_m = _reading(file, row, receiver, path), float(lengths_m[row, receiver])
        start_s = reading.start_s - length_m / speed_of_sound(20.0)
        at_one_metre = replace(reading, samples=reading.samples * length_m, start_s=start_s)
        readings.append((azimuth_of(rays[row, receiver]), at_one_metre))
    return readings


def _reading(file: Any, row: int, receiver: int, path: Path) -> Reading:
    if file.GLOBAL_DataType == "TF":
        values = _filled(file.Data_Real[row, receiver]) + 1j * _filled(file.Data_Imag[row, receiver])
        return from_spectrum(_filled(file.N[:]), values, path)
    rates, delays = np.atleast_1d(_filled(file.Data_SamplingRate[:])), np.atleast_2d(_filled(file.Data_Delay[:]))
    rate = float(rates[row % len(rates)])
    start_s = float(delays[row % len(delays), receiver % delays.shape[1]]) / max(rate, 1)
    return Reading(_filled(file.Data_IR[row, receiver]), rate, start_s)


def _rays(file: Any, measurements: int, receivers: int) -> Floats:
    """From the loudspeaker to each microphone, in the loudspeaker's frame: [measurements, receivers, 3]."""
    listener, source = _vectors(file, "ListenerPosition"), _vectors(file, "SourcePosition")
    source_axes = _axes(file, "Source")
    if np.ptp(source, 0).any() and not np.ptp(source_axes, 0).any() and not np.ptp(listener, 0).any():
        # As for a head: the microphone stays at the origin, and the source's position stands for the direction.
        return np.broadcast_to((source - listener)[:, None], (measurements, receivers, 3))
    offsets = _filled(file.ReceiverPosition[:])
    offsets = np.moveaxis(offsets, 2, 0) if offsets.ndim == 3 else offsets[None]
    microphones = listener[:, None] + _cartesian(offsets, file.ReceiverPosition_Type) @ _axes(file, "Listener")
    rays = (microphones - source[:, None]) @ source_axes.transpose(0, 2, 1)
    return np.broadcast_to(rays, (measurements, receivers, 3))


def _axes(file: Any, owner: str) -> Floats:
    """Front, left and up as rows, [measurements or 1, 3, 3]. The up vector is in the view's coordinates."""
    kind = getattr(file, f"{owner}View_Type", "cartesian")
    front, up = (
        np.array([default]) if (given := getattr(file, name, None)) is None else _cartesian(_filled(given[:]), kind)
        for name, default in ((f"{owner}View", FRONT), (f"{owner}Up", UP))
    )
    left = np.cross(up, front)
    axes = np.stack(np.broadcast_arrays(front, left, np.cross(front, left)), 1)
    unit: Floats = axes / np.maximum(np.linalg.norm(axes, axis=-1, keepdims=True), 1e-30)
    return unit


def _vectors(file: Any, name: str) -> Floats:
    return _cartesian(_filled(getattr(file, name)[:]), getattr(file, f"{name}_Type"))


def _cartesian(vectors: Floats, kind: str) -> Floats:
    """Spherical coordinates are azimuth anticlockwise and elevation, in degrees, then the radius."""
    vectors = np.atleast_2d(vectors)
    if kind.lower() != "spherical":
        return vectors
    azimuth, elevation = np.radians(vectors[..., 0]), np.radians(vectors[..., 1])
    unit = np.stack([np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)], -1)
    scaled: Floats = unit * vectors[..., 2:]
    return scaled


def _filled(values: Any) -> Floats:
    filled: Floats = np.ma.filled(np.ma.asarray(values, np.float64), np.nan)
    return filled
