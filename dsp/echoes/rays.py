"""The one model of an echo: a ray from the loudspeaker to each microphone, by way of flat mirrors.

A reflector's rays are an array [paths, 2, microphones, FIELDS]: each path in the air, and again by way of the table.
Along a ray comes the pulse that the loudspeaker sends in the direction in which it leaves.
"""

from typing import NamedTuple

import numpy as np

from wallsense.dsp.arrays import Floats
from wallsense.dsp.jit import compiled
from wallsense.dsp.preprocessing.alignment import Alignment

# The fields of a ray: samples, 1/m, the turns from the front at which it leaves, and sin² of its elevation.
FLIGHT, AMPLITUDE, EMISSION, STEEPNESS, FIELDS = 0, 1, 2, 3, 4
REAR_RISE = 0.3  # the share of a ray's rise that counts behind a cabinet: it has to go round an upright body anyway
ACUTE_COSINES = (0.025, 0.07)  # 1.5° and 4° off square: between them, the second way round a corner opens
OBTUSE_COSINE = 0.3  # 17° off square: by then, not even the bass comes round a corner

Mirror = tuple[float, float, float, float]  # its distance, and its normal


class Layout(NamedTuple):
    microphones_m: Floats
    loudspeaker_m: Floats
    samples_per_m: float
    parallax: bool
    axis_rad: float  # the azimuth in which the loudspeaker is loudest
    lags: Floats  # [angles]: the samples by which sound leaves the cabinet late
    table_m: float = 0.0  # below the array's centre; 0 for no table
    shelf_m: float = 0.0  # above it; 0 for none

    @classmethod
    def of(cls, alignment: Alignment) -> "Layout":
        device, polar = alignment.device, alignment.templates.polar
        microphones_m, loudspeaker_m, lags = (
            np.array(values, float, order="C") for values in (device.microphones_m, device.loudspeaker_m, polar.lags)
        )
        return cls(microphones_m, loudspeaker_m, alignment.samples_per_m, bool(polar.parallax), polar.axis_rad, lags)


@compiled
def wall_rays(layout: Layout, planes: Floats, others: Floats) -> Floats:
    """For upright planes [count, (distance, azimuth in radians)]."""
    mirrors = np.zeros((len(planes), 4))
    for index in range(len(planes)):
        mirrors[index, 0] = planes[index, 0]
        mirrors[index, 1], mirrors[index, 2] = np.cos(planes[index, 1]), np.sin(planes[index, 1])
    return mirror_rays(layout, mirrors, others)


@compiled
def mirror_rays(layout: Layout, mirrors: Floats, walls: Floats) -> Floats:
    """For mirrors [count, (distance, normal)]: the path by each alone, then two by way of each of the upright `walls`.

    A square corner sends back one echo, an acute one two, and an obtuse one none.
    """
    shelf, first = (layout.shelf_m, 0.0, 0.0, 1.0), 2 if layout.shelf_m else 1
    rays = np.zeros((len(mirrors), first + 2 * len(walls), 2, len(layout.microphones_m), FIELDS))
    for index in range(len(mirrors)):
        own = (mirrors[index, 0], mirrors[index, 1], mirrors[index, 2], mirrors[index, 3])
        _trace(layout, own, own, False, 1.0, rays[index, 0])
        if layout.shelf_m:
            _trace(layout, own, shelf, True, 1.0, rays[index, 1])
        for number in range(len(walls)):
            other = (walls[number, 0], np.cos(walls[number, 1]), np.sin(walls[number, 1]), 0.0)
            cosine = own[1] * other[1] + own[2] * other[2]
            obtuse, acute = cosine / OBTUSE_COSINE, (-cosine - ACUTE_COSINES[0]) / (ACUTE_COSINES[1] - ACUTE_COSINES[0])
            _trace(layout, own, other, True, min(max(1 - obtuse, 0.0), 1.0), rays[index, first + 2 * number])
            _trace(layout, other, own, True, min(max(acute, 0.0), 1.0), rays[index, first + 2 * number + 1])
    return rays


def image_rays(layout: Layout, images_m: Floats) -> Floats:
    """For image sources [count, 3] anywhere: the one path by the mirror that lies midway to each."""
    normals = images_m - layout.loudspeaker_m
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-9
    distances_m = np.sum((images_m + layout.loudspeaker_m) / 2 * normals, 1)
    bare = layout._replace(table_m=0.0, shelf_m=0.0)
    return mirror_rays(bare, np.column_stack([distances_m, normals]), np.zeros((0, 2)))


@compiled
def turned(layout: Layout, planes: Floats, azimuths_rad: Floats) -> Floats:
    """The distances at which walls turned to these azimuths would echo at the same moment as `planes` do."""
    distances_m, source = np.empty(len(planes)), complex(layout.loudspeaker_m[0], layout.loudspeaker_m[1])
    for index in range(len(planes)):
        before, after = planes[index, 1], azimuths_rad[index]
        was, now = source * np.exp(-1j * before), source * np.exp(-1j * after)  # ahead and aside, facing the wall
        sooner = _lag(layout.lags, before / (2 * np.pi)) - _lag(layout.lags, after / (2 * np.pi))
        range_m = abs(2 * planes[index, 0] - was) + sooner / layout.samples_per_m
        distances_m[index] = (now.real + np.sqrt(max(range_m**2 - now.imag**2, 0))) / 2
    return distances_m


@compiled
def _trace(layout: Layout, first: Mirror, second: Mirror, twice: bool, share: float, rays: Floats) -> None:
    """Fill in the rays that meet the mirror `first`, and then `second` if `twice`."""
    source, places, lags = layout.loudspeaker_m, layout.microphones_m, layout.lags
    front_x, front_y = np.cos(layout.axis_rad), np.sin(layout.axis_rad)
    upright = first[3] == second[3] == 0
    for microphone in range(len(places) if share else 0):
        x, y, z = _unfold(places[microphone, 0], places[microphone, 1], places[microphone, 2], first, second, twice)
        aim_x, aim_y, _ = (x, y, z) if layout.parallax else _unfold(0.0, 0.0, 0.0, first, second, twice)
        x, y, aim_x, aim_y = x - source[0], y - source[1], aim_x - source[0], aim_y - source[1]
        ahead, aside = aim_x * front_x + aim_y * front_y, aim_y * front_x - aim_x * front_y
        for way in range(2 if layout.table_m else 1):
            rise = z - (-2 * layout.table_m - source[2] if way else source[2])
            length = np.sqrt(x * x + y * y + rise * rise) + 1e-6
            # Only the horizontal plane is calibrated, so a ray borrows the pulse that lies as far off axis.
            counted = rise * (REAR_RISE if ahead < 0 and upright else 1)
            off_axis = np.arctan2(np.copysign(np.sqrt(aside * aside + counted * counted), aside), ahead)
            turns = (layout.axis_rad + off_axis) / (2 * np.pi)
            rays[way, microphone, FLIGHT] = length * layout.samples_per_m + _lag(lags, turns)
            rays[way, microphone, AMPLITUDE] = share / length
            rays[way, microphone, EMISSION] = turns
            rays[way, microphone, STEEPNESS] = (rise / length) ** 2 if upright else 0


@compiled
def _lag(lags: Floats, turns: float) -> float:
    place = (turns - np.floor(turns)) * len(lags)
    below = min(int(place), len(lags) - 1)
    return float(lags[below] + (place - below) * (lags[below + 1 if below + 1 < len(lags) else 0] - lags[below]))


@compiled
def _unfold(x: float, y: float, z: float, first: Mirror, second: Mirror, twice: bool) -> tuple[float, float, float]:
    """Where the loudspeaker sees a point, in the mirrors."""
    for bounce in range(0 if twice else 1, 2):
        distance, normal_x, normal_y, normal_z = first if bounce else second
        step = 2 * (distance - x * normal_x - y * normal_y - z * normal_z)
        x, y, z = x + step * normal_x, y + step * normal_y, z + step * normal_z
    return x, y, z
