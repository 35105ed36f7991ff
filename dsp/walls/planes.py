"""Reflecting planes: their geometry, and the rays by which their echoes reach the microphones.

Every reflector is a plane: a wall, the table, a shelf, the floor or the ceiling. A plane is a row of three numbers,
which give the foot of its perpendicular from the array's centre: the distance in metres, and the azimuth and the
elevation in radians. A wall's elevation is 0, a shelf's is UP, and a table's is -UP.

An echo is a ray from the loudspeaker to each microphone. The ray carries the pulse that the loudspeaker sends in the
direction in which the ray leaves. A plane has several paths: its own echo, and its double bounces with other planes.
Each path can be taken in two ways: through the air, or with a first bounce on the table.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wallsense.base.arrays import Booleans, Floats
from wallsense.dsp.jit import compiled
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.report import Wall

UP = np.pi / 2
# The step in distance and azimuth of a grid of planes. A wall that lies between two steps still shows at both.
GRID_STEP = np.array([0.016, np.radians(20), 0])
# The fraction of a ray's rise that counts as off axis behind the cabinet, where the ray must go round an upright body
# however steep it is.
REAR_RISE = 0.3
# Cosines between two walls' normals. As a corner goes from 1.5° to 4° sharper than square, a second path round it
# opens. By 17° blunter than square, not even the bass comes round it.
ACUTE_COSINES = (0.025, 0.07)
OBTUSE_COSINE = 0.3
# The errors of distance and azimuth that are allowed for in asking whether a point lies on a wall.
HIDING_M, HIDING_RAD = 0.03, 0.05
# The limit of that allowance, as a fraction of the wall's distance. It keeps a wall beside a very near one in view.
MAX_HIDING_FRACTION = 0.2
# The least distance from a wall's foot to an obtuse corner. Below it, both planes are fits to one wall.
MIN_FACE_M = 0.06

RAY = np.dtype(
    [
        ("flight", np.float64),  # in samples, with the loudspeaker's lag in that direction
        ("amplitude", np.float64),  # in 1/m, and 0 for a ray that does not exist
        ("emission", np.float64),  # the azimuth of the pulse that it carries, in turns from the front
        ("steepness", np.float64),  # the squared sine of its elevation
    ]
)
Rays: TypeAlias = NDArray[np.void]  # of RAY, as a rule [planes, paths, air or table, microphones]
_Mirror = tuple[float, float, float, float]  # a plane as its distance and its unit normal


class Layout(NamedTuple):
    """What tracing a ray needs to know of the device and of what it stands on."""

    microphones_m: Floats  # [microphones, 3]
    loudspeaker_m: Floats  # [3]
    samples_per_m: float
    parallax: bool  # whether each microphone's ray leaves the loudspeaker in a direction of its own
    axis_rad: float  # the azimuth in which the loudspeaker is loudest
    lags: Floats  # [angles]: the samples by which sound leaves the cabinet late, at even steps from the front
    table_m: float = 0.0  # the table's depth below the array's centre, or 0 for no table

    @classmethod
    def of(cls, alignment: Alignment) -> "Layout":
        device, polar = alignment.device, alignment.templates.polar
        # The arrays are given one type and order, so that numba compiles each function only once.
        return cls(
            microphones_m=np.array(device.microphones_m, float, order="C"),
            loudspeaker_m=np.array(device.loudspeaker.position_m, float),
            samples_per_m=alignment.samples_per_m,
            parallax=bool(polar.parallax),
            axis_rad=polar.axis_rad,
            lags=np.array(polar.lags, float),
        )


def planes_of_walls(walls: Sequence[Wall]) -> Floats:
    """The planes [walls, 3] of reported walls."""
    return np.reshape([(wall.distance_m, np.radians(wall.azimuth_deg), 0) for wall in walls], (-1, 3))


def planes_of_images(images_m: Floats, layout: Layout) -> Floats:
    """The planes [images, 3] that lie midway between the loudspeaker and image sources [images, 3]."""
    normals = images_m - layout.loudspeaker_m
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-9
    distances_m = np.sum((images_m + layout.loudspeaker_m) / 2 * normals, 1)
    return np.column_stack([distances_m, np.arctan2(normals[:, 1], normals[:, 0]), np.arcsin(normals[:, 2])])


def walls_at_range(images_m: Floats, layout: Layout) -> Floats:
    """The upright planes [images, ways, 3] whose echoes have the range and azimuth of image sources [images, 3].

    The first way is through the air. If there is a table, the second is by way of it.
    """
    source, height_m = complex(*layout.loudspeaker_m[:2]), layout.loudspeaker_m[2]
    heights_m = np.array([height_m, -2 * layout.table_m - height_m] if layout.table_m else [height_m])
    across_m = np.sqrt(np.maximum(np.sum(images_m**2, 1, keepdims=True) - heights_m**2, 0))
    images = across_m * np.exp(1j * np.arctan2(images_m[:, 1:2], images_m[:, :1]))
    azimuths_rad = np.angle(images - source)
    distances_m = ((images + source) / 2 * np.exp(-1j * azimuths_rad)).real
    return np.stack([distances_m, azimuths_rad, np.zeros_like(distances_m)], -1)


def grid(distances_m: ArrayLike, azimuths_rad: ArrayLike, elevation_rad: float = 0.0) -> Floats:
    """The planes [distances · azimuths, 3] at every pair of distance and azimuth, with the azimuth varying fastest."""
    planes = np.empty((np.size(distances_m), np.size(azimuths_rad), 3))
    planes[..., 0], planes[..., 1], planes[..., 2] = np.reshape(distances_m, (-1, 1)), azimuths_rad, elevation_rad
    return planes.reshape(-1, 3)


def lie_behind(planes: Floats, walls: Floats) -> Booleans:
    """[planes, walls]: whether an upright plane's foot lies on or behind a wall, as every further bounce's does."""
    turns = planes[:, 1:2] - walls[:, 1]
    sines, cosines = np.abs(np.sin(turns)), np.cos(turns)
    slack_m = np.minimum(HIDING_M + HIDING_RAD * planes[:, :1] * sines, MAX_HIDING_FRACTION * walls[:, 0])
    slack_m += MIN_FACE_M * sines * cosines
    behind: Booleans = planes[:, :1] * cosines > walls[:, 0] - slack_m
    return behind


def coincide(planes: Floats, others: Floats) -> Booleans:
    """[planes, others]: whether two upright planes are neighbours on the grid or closer, and so are one wall."""
    within_m, within_rad, _ = 1.1 * GRID_STEP
    as_far = np.abs(planes[:, :1] - others[:, 0]) < within_m
    same: Booleans = as_far & (np.cos(planes[:, 1:2] - others[:, 1]) > np.cos(within_rad))
    return same


@compiled
def distances_when_turned(layout: Layout, planes: Floats, azimuths_rad: Floats) -> Floats:
    """The distances [planes], in metres, at which the planes' echoes come as early after a turn to these azimuths."""
    distances_m, source = np.empty(len(planes)), complex(layout.loudspeaker_m[0], layout.loudspeaker_m[1])
    for index in range(len(planes)):
        old_rad, new_rad = planes[index, 1], azimuths_rad[index]
        # The loudspeaker's place as seen when facing the wall: the real part is ahead, and the imaginary part aside.
        old_place, new_place = source * np.exp(-1j * old_rad), source * np.exp(-1j * new_rad)
        sooner = _lag(layout.lags, old_rad / (2 * np.pi)) - _lag(layout.lags, new_rad / (2 * np.pi))
        range_m = abs(2 * planes[index, 0] - old_place) + sooner / layout.samples_per_m
        distances_m[index] = (new_place.real + np.sqrt(max(range_m**2 - new_place.imag**2, 0))) / 2
    return distances_m


@compiled
def trace_rays(layout: Layout, planes: Floats, others: Floats) -> Rays:
    """The rays [planes, paths, air or table, microphones] of planes [count, 3].

    The first path is the plane's own echo. Two paths follow for each of the `others`, one for each order of the
    bounces. A square corner returns one of those two, an acute corner both, and an obtuse corner neither.
    """
    rays = np.zeros((len(planes), 1 + 2 * len(others), 2, len(layout.microphones_m)), RAY)
    for index in range(len(planes)):
        mirror = _mirror(planes[index, 0], planes[index, 1], planes[index, 2])
        _trace(layout, mirror, mirror, False, 1.0, rays[index, 0])
        for number in range(len(others)):
            other = _mirror(others[number, 0], others[number, 1], others[number, 2])
            cosine = mirror[1] * other[1] + mirror[2] * other[2] + mirror[3] * other[3]
            obtuseness = cosine / OBTUSE_COSINE
            acuteness = (-cosine - ACUTE_COSINES[0]) / (ACUTE_COSINES[1] - ACUTE_COSINES[0])
            _trace(layout, mirror, other, True, min(max(1 - obtuseness, 0.0), 1.0), rays[index, 1 + 2 * number])
            _trace(layout, other, mirror, True, min(max(acuteness, 0.0), 1.0), rays[index, 2 + 2 * number])
    return rays


def own_rays(layout: Layout, planes: Floats) -> Rays:
    """The rays [planes, microphones] of the planes' own echoes through the air."""
    return trace_rays(layout, planes, planes[:0])[:, 0, 0]


@compiled
def _mirror(distance_m: float, azimuth_rad: float, elevation_rad: float) -> _Mirror:
    level = np.cos(elevation_rad)
    return distance_m, level * np.cos(azimuth_rad), level * np.sin(azimuth_rad), np.sin(elevation_rad)


@compiled
def _trace(layout: Layout, first: _Mirror, second: _Mirror, twice: bool, gain: float, rays: Rays) -> None:
    """Fill in the rays [air or table, microphones] that meet the mirror `first`, and then `second` if `twice`."""
    if gain == 0:
        return
    source, places, lags = layout.loudspeaker_m, layout.microphones_m, layout.lags
    front_x, front_y = np.cos(layout.axis_rad), np.sin(layout.axis_rad)
    upright = first[3] == second[3] == 0
    ways = 2 if layout.table_m and first[3] >= 0 else 1  # the table cannot send a ray down to a plane below
    for microphone in range(len(places)):
        x, y, z = _unfold(places[microphone, 0], places[microphone, 1], places[microphone, 2], first, second, twice)
        aim_x, aim_y, _ = (x, y, z) if layout.parallax else _unfold(0.0, 0.0, 0.0, first, second, twice)
        x, y, aim_x, aim_y = x - source[0], y - source[1], aim_x - source[0], aim_y - source[1]
        ahead, aside = aim_x * front_x + aim_y * front_y, aim_y * front_x - aim_x * front_y
        for way in range(ways):
            rise = z - (-2 * layout.table_m - source[2] if way else source[2])
            length_m = np.sqrt(x * x + y * y + rise * rise) + 1e-6
            # Only the horizontal plane is calibrated, so a ray borrows the pulse that lies as far off axis.
            counted_rise = rise * (REAR_RISE if ahead < 0 and upright else 1)
            off_axis_m = np.copysign(np.sqrt(aside * aside + counted_rise * counted_rise), aside)
            turns = (layout.axis_rad + np.arctan2(off_axis_m, ahead)) / (2 * np.pi)
            ray = rays[way, microphone]
            ray["flight"] = length_m * layout.samples_per_m + _lag(lags, turns)
            ray["amplitude"] = gain / length_m
            ray["emission"] = turns
            ray["steepness"] = (rise / length_m) ** 2 if upright else 0


@compiled
def _lag(lags: Floats, turns: float) -> float:
    """The loudspeaker's lag in samples, interpolated at so many turns from the front."""
    place = (turns - np.floor(turns)) * len(lags)
    below = min(int(place), len(lags) - 1)
    above = below + 1 if below + 1 < len(lags) else 0
    return float(lags[below] + (place - below) * (lags[above] - lags[below]))


@compiled
def _unfold(x: float, y: float, z: float, first: _Mirror, second: _Mirror, twice: bool) -> tuple[float, float, float]:
    """The image of a point, as the loudspeaker sees it in the mirrors."""
    for bounce in range(0 if twice else 1, 2):
        distance, normal_x, normal_y, normal_z = first if bounce else second
        step = 2 * (distance - x * normal_x - y * normal_y - z * normal_z)
        x, y, z = x + step * normal_x, y + step * normal_y, z + step * normal_z
    return x, y, z
