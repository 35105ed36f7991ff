"""The ways from the loudspeaker to each microphone, by image sources. See `likelihood` for the array's layout."""

from typing import NamedTuple

import numpy as np

from wallsense.dsp.arrays import Floats
from wallsense.dsp.jit import compiled
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.walls.likelihood import AMPLITUDE, EMISSION, FIELDS, FLIGHT, STEEPNESS

REAR_RISE = 0.3  # the share of a ray's rise that counts behind a cabinet: it has to go round an upright body anyway
SQUARE_COSINES = (0.025, 0.07)  # 1.5° and 4° off square: between them, a way round a corner opens or closes

Plane = tuple[float, float, float]  # its distance, and its normal


class Layout(NamedTuple):
    microphones_m: Floats
    loudspeaker_m: Floats
    samples_per_m: float
    parallax: bool
    axis_rad: float  # the azimuth in which the loudspeaker is loudest
    table_m: float  # below the array's centre; 0 for no table

    @classmethod
    def of(cls, alignment: Alignment) -> "Layout":
        device = alignment.device
        microphones_m, loudspeaker_m = (
            np.array(p, float, order="C") for p in (device.microphones_m, device.loudspeaker_m)
        )
        return cls(
            microphones_m,
            loudspeaker_m,
            alignment.samples_per_m,
            bool(alignment.templates.polar.parallax),
            alignment.templates.polar.axis_rad,
            0.0,
        )


@compiled
def wall_rays(layout: Layout, planes: Floats, others: Floats) -> Floats:
    """For upright planes [count, (distance, azimuth in radians)]: the wall's own path, then two by each of `others`.

    A square corner sends back one echo, an acute one two, and an obtuse one none.
    """
    rays = np.zeros((len(planes), 1 + 2 * len(others), 2, len(layout.microphones_m), FIELDS))
    for index in range(len(planes)):
        own = (planes[index, 0], np.cos(planes[index, 1]), np.sin(planes[index, 1]))
        _trace(layout, own, own, False, 1.0, rays[index, 0])
        for number in range(len(others)):
            other = (others[number, 0], np.cos(others[number, 1]), np.sin(others[number, 1]))
            cosine = own[1] * other[1] + own[2] * other[2]
            askew = min(max((abs(cosine) - SQUARE_COSINES[0]) / (SQUARE_COSINES[1] - SQUARE_COSINES[0]), 0.0), 1.0)
            _trace(layout, own, other, True, 1 - askew * (cosine > 0), rays[index, 1 + 2 * number])
            _trace(layout, other, own, True, askew * (cosine < 0), rays[index, 2 + 2 * number])
    return rays


@compiled
def _trace(layout: Layout, first: Plane, second: Plane, twice: bool, share: float, rays: Floats) -> None:
    """Fill in the rays that meet the plane `first`, and then `second` if `twice`."""
    source = layout.loudspeaker_m
    for microphone in range(len(layout.microphones_m) if share else 0):
        z = layout.microphones_m[microphone, 2]
        x, y = _unfold(layout.microphones_m[microphone, 0], layout.microphones_m[microphone, 1], first, second, twice)
        aim_x, aim_y = (x, y) if layout.parallax else _unfold(0.0, 0.0, first, second, twice)
        x, y = x - source[0], y - source[1]
        for way in range(2 if layout.table_m else 1):
            rise = z - (-2 * layout.table_m - source[2] if way else source[2])
            length = np.sqrt(x * x + y * y + rise * rise) + 1e-6
            rays[way, microphone, FLIGHT] = length * layout.samples_per_m
            rays[way, microphone, AMPLITUDE] = share / length
            rays[way, microphone, EMISSION] = emission(layout.axis_rad, aim_x - source[0], aim_y - source[1], rise)
            rays[way, microphone, STEEPNESS] = (rise / length) ** 2


@compiled
def emission(axis_rad: float, x: float, y: float, z: float) -> float:
    """In turns. Only the horizontal plane is calibrated, so a ray borrows the pulse that lies as far off axis."""
    ahead, aside = x * np.cos(axis_rad) + y * np.sin(axis_rad), y * np.cos(axis_rad) - x * np.sin(axis_rad)
    z *= REAR_RISE if ahead < 0 else 1
    return float(axis_rad + np.arctan2(np.copysign(np.sqrt(aside * aside + z * z), aside), ahead)) / (2 * np.pi)


@compiled
def _unfold(x: float, y: float, first: Plane, second: Plane, twice: bool) -> tuple[float, float]:
    """Where the loudspeaker sees a point, in the mirrors."""
    for bounce in range(0 if twice else 1, 2):
        distance, normal_x, normal_y = first if bounce else second
        step = 2 * (distance - x * normal_x - y * normal_y)
        x, y = x + step * normal_x, y + step * normal_y
    return x, y
