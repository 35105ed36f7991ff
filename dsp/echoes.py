"""The one model of an echo: a ray from the loudspeaker to each microphone, by way of flat mirrors.

A reflector's rays are an array [paths, 2, microphones, FIELDS]: each path in the air, and again by way of the table.
Along a ray comes the pulse that the loudspeaker sends in the direction in which it leaves.

Find the echoes, as the paper does: the ℓ1 solver picks image sources from a grid of ranges and directions.

One penalty cannot serve echoes that lie 50 dB apart, so the residual is divided by its own local level before each
solve. The penalty is then a fixed number of standard deviations, and each round uncovers what the last one hid.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.dsp import fft
from wallsense.dsp.jit import compiled
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.solver import EchoOperator, solve_lasso
from wallsense.dsp.spectra import SIZE, delay, resized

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
            np.array(values, float, order="C")
            for values in (device.microphones_m, device.loudspeaker.position_m, polar.lags)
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


ROUNDS = 2
PENALTY = 5.2  # times the local level: the largest of a grid's worth of noise is about 5
LOCAL = np.bartlett(65) / 32  # the samples over which that level is averaged
MODEL_ERROR = 0.03  # of the echoes already found: a residual this small is their misfit, and no new echo
NEGLIGIBLE_REFLECTANCE = 0.15  # towards the loudspeaker's quietest side: nothing weaker can hide a wall
GRID_STEP_M = 0.009  # between the path differences of neighbouring directions: a third of the shortest wavelength
MAX_RINGS = 6
KERNEL_LEAD, KERNEL_TAPS = 16, 40  # the heart of a pulse is enough to find it by
KERNEL_RANGE_M = 1.5  # the grid has one wavefront's curvature for all ranges
DIRECT_SAMPLES = 4  # after the direct sound arrives, in which nothing is an echo
BEYOND_M = 0.5  # of path past the last wall's echo: its neighbours there must be known too
SAME_ECHO = 1.6  # samples, rms over the microphones
STEEP_LEVEL = 0.93  # the cosine of an elevation that a small array can tell from none


@dataclass(frozen=True, slots=True, eq=False)
class Echoes:
    """Earliest first. A flat array cannot tell up from down, and takes them all to come from below."""

    alignment: Alignment  # in which they were found
    images_m: Floats  # [count, 3]: where their image sources lie
    reflectances: Floats
    significances: Floats  # each one's strength in standard deviations

    @property
    def ranges_m(self) -> Floats:
        ranges_m: Floats = np.linalg.norm(self.images_m, axis=1)
        return ranges_m

    @property
    def levels(self) -> Floats:
        """The cosines of their elevations."""
        return np.hypot(self.images_m[:, 0], self.images_m[:, 1]) / self.ranges_m


def find_echoes(alignment: Alignment, max_distance_m: float) -> Echoes:
    layout, per_m = Layout.of(alignment), alignment.samples_per_m
    direct_m, directions = float(np.linalg.norm(layout.loudspeaker_m)), _directions(layout.microphones_m)
    kernels, lead = _kernels(alignment, layout, directions * (direct_m + KERNEL_RANGE_M))
    norms = np.linalg.norm(kernels, axis=(1, 2)) + 1e-30
    ranges = round((2 * max_distance_m + BEYOND_M) * per_m + layout.lags.max())
    operator = EchoOperator((kernels / norms[:, None, None]).astype(np.float32), ranges)

    steps = round(direct_m * per_m) + DIRECT_SAMPLES - lead + np.arange(operator.samples)
    spectra = np.stack([alignment.reflections, alignment.templates.direct_path]) * alignment.long_weighting
    reflections, direct = fft.irfft(spectra, SIZE)[..., steps]
    negligible = NEGLIGIBLE_REFLECTANCE * norms.min() / np.maximum(steps / per_m, 0.3) / PENALTY
    strengths, level, clutter = _solve(operator, reflections, alignment.noise, negligible, lead)
    clutter = np.sqrt(
        clutter**2 + alignment.templates.direct_error_power * _local_power(direct)
    )  # what its model may have left

    rows, columns = np.nonzero(strengths)
    points = np.column_stack([steps[columns + lead] / per_m, directions[rows], 1 / norms[rows]])
    members = _clusters(layout, points[:, :4], strengths[rows, columns])
    paths_m, x, y, z, gains = (members @ points).T / members.sum(1)
    sizes = members.sum(1) + PENALTY * np.interp(paths_m, steps / per_m, level)  # the penalty has shrunk them
    units = np.column_stack([x, y, np.copysign(np.sqrt(np.maximum(1 - x * x - y * y, 0)), z - 1e-9)])
    ranges_m = paths_m - _lags(layout, paths_m[:, None] * units) / per_m
    found = (ranges_m[:, None] * units, sizes * gains * ranges_m, sizes / np.interp(paths_m, steps / per_m, clutter))
    return Echoes(alignment, *(values[np.argsort(ranges_m)] for values in found))


def _solve(
    operator: EchoOperator, reflections: Floats, noise: float, negligible: Floats, lead: int
) -> tuple[Floats, Floats, Floats]:
    """The strength at each point of the grid, the level that the last round divided by, and the rms of what it left."""
    residual, strengths = reflections, np.zeros((operator.directions, operator.ranges))
    for _ in range(ROUNDS):
        floor = MODEL_ERROR**2 * _local_power(reflections - residual) + negligible**2
        level = np.sqrt(np.maximum(_local_power(residual), noise**2) + floor)
        solution = solve_lasso(
            operator, residual / level, PENALTY, tolerance=1e-3, nonnegative=True, max_rounds=3, max_support=150
        )
        residual = solution.residual * level
        strengths += solution.coefficients * level[lead : lead + operator.ranges]
    return strengths, level, np.sqrt(np.maximum(_local_power(residual), noise**2)) + 1e-30


def _directions(microphones_m: Floats) -> Floats:
    """On rings from the horizon to the vertical."""
    step = max(GRID_STEP_M / np.linalg.norm(microphones_m, axis=1).max(), 1 / (2 * MAX_RINGS))
    flat = np.ptp(microphones_m[:, 2]) < GRID_STEP_M / 2
    rings = []
    for level in np.linspace(1, 0, min(max(round(0.8 / step), 2), MAX_RINGS) + 1):
        count = max(int(np.ceil(2 * np.pi * level / (step if level == 1 else 1.3 * step))), 24 if level == 1 else 1)
        angles = np.arange(count) * 2 * np.pi / count
        for side in (-1,) if flat or level == 1 else (-1, 1):
            height = np.full(count, side * np.sqrt(1 - level**2))
            rings.append(np.stack([level * np.cos(angles), level * np.sin(angles), height], 1))
    return np.concatenate(rings)


def _kernels(alignment: Alignment, layout: Layout, images_m: Floats) -> tuple[Floats, int]:
    """Their echoes [images, microphones, taps] as if from 1 m, and the tap at which they pass the array's centre."""
    spread = int(np.ceil(np.linalg.norm(layout.microphones_m, axis=1).max() * layout.samples_per_m))
    lead, taps = KERNEL_LEAD + spread, KERNEL_TAPS + 2 * spread
    rays, range_m, period = image_rays(layout, images_m)[:, 0, 0], np.linalg.norm(images_m[0]), fft.fast_size(2 * taps)
    polar = alignment.templates.polar
    polar = replace(polar, shapes=resized(polar.shapes * alignment.model_weighting, period))
    pulses = polar.shapes_at(rays[..., EMISSION])
    arrivals = rays[..., FLIGHT] - range_m * layout.samples_per_m - _lags(layout, images_m)[:, None] + lead
    return fft.irfft(pulses * delay(arrivals, period), period)[..., :taps] * rays[..., AMPLITUDE, None] * range_m, lead


def _lags(layout: Layout, images_m: Floats) -> Floats:
    """The samples by which the loudspeaker is late towards each image's mirror."""
    rays = image_rays(layout._replace(microphones_m=np.zeros((1, 3))), images_m)[:, 0, 0, 0]
    return rays[:, FLIGHT] - layout.samples_per_m / rays[:, AMPLITUDE]


def _clusters(layout: Layout, points: Floats, strengths: Floats) -> Floats:
    """[echoes, points]: the strengths of each one's members. An echo lights several points, and lies in their midst."""
    arrivals = (points[:, :1] - points[:, 1:] @ layout.microphones_m.T) * layout.samples_per_m
    squares = np.sum(arrivals**2, 1)
    near = squares[:, None] + squares - 2 * arrivals @ arrivals.T < SAME_ECHO**2 * arrivals.shape[1]
    strongest = np.argmax(near * strengths, 1) if len(points) else np.zeros(0, int)
    peaks = np.flatnonzero(strongest == np.arange(len(points)))
    members: Floats = strengths * (strongest == peaks[:, None])
    return members


def _local_power(samples: Floats) -> Floats:
    return np.convolve(np.mean(samples**2, 0), LOCAL, "same")
