"""Find the echoes, as the paper does: the ℓ1 solver picks image sources from a grid of ranges and directions.

One penalty cannot serve echoes that lie 50 dB apart, so the residual is divided by its own local level before each
solve. The penalty is then a fixed number of standard deviations, and each round uncovers what the last one hid.
"""

from dataclasses import dataclass, replace

import numpy as np

from wallsense.dsp import fft
from wallsense.dsp.arrays import Floats
from wallsense.dsp.echoes.rays import AMPLITUDE, EMISSION, FLIGHT, Layout, image_rays
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.solver.lasso import solve_lasso
from wallsense.dsp.solver.operator import EchoOperator
from wallsense.dsp.spectra import SIZE, delay, resized

ROUNDS = 2
PENALTY = 5.2  # times the local level: the largest of a grid's worth of noise is about 5
LOCAL = np.bartlett(65) / 32  # the samples over which that level is averaged
MODEL_ERROR = 0.03  # of the echoes already found: a residual this small is their misfit, and no new echo
NEGLIGIBLE_REFLECTANCE = 0.15  # towards the loudspeaker's quietest side: nothing weaker can hide a wall
GRID_STEP_M = 0.009  # between the path differences of neighbouring directions: a third of the shortest wavelength
MOST_RINGS = 6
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
    clutter = np.sqrt(clutter**2 + alignment.templates.ringing * _local_power(direct))  # what its model may have left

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
    step = max(GRID_STEP_M / np.linalg.norm(microphones_m, axis=1).max(), 1 / (2 * MOST_RINGS))
    flat = np.ptp(microphones_m[:, 2]) < GRID_STEP_M / 2
    rings = []
    for level in np.linspace(1, 0, min(max(round(0.8 / step), 2), MOST_RINGS) + 1):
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
