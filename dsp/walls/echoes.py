"""Find the single echoes in a take as the paper does: an ℓ1 fit picks image sources from a grid.

One penalty cannot serve echoes that lie 50 dB apart, so the residual is divided by its own local level before each
fit. The penalty is then a fixed number of standard deviations, and each round uncovers what the last one hid.

The echoes only propose planes. The search decides which of those are there.
"""

from dataclasses import dataclass, replace

import numpy as np

from wallsense.base.arrays import Booleans, Floats
from wallsense.dsp import fft
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.solver import EchoOperator, solve_lasso
from wallsense.dsp.spectra import SIZE, delay, resized
from wallsense.dsp.walls.planes import Layout, own_rays, planes_of_images

ROUNDS = 2
PENALTY = 5.2  # in units of the local level. Over a whole grid, noise alone reaches about 5
LEVEL_WINDOW = np.bartlett(65) / 32  # over samples, for averaging the local level. It sums to 1
# The amplitude of the misfit of an echo that was found, relative to the echo. So small a residual is no new echo.
MISFIT = 0.03
# A weaker echo cannot hide a wall, even one towards the loudspeaker's quietest side.
NEGLIGIBLE_REFLECTANCE = 0.15
# The step in path difference across the array between neighbouring directions: a third of the shortest wavelength.
PATH_STEP_M = 0.009
MAX_RINGS = 6  # of directions, between the horizon and the vertical
# A kernel's samples before the pulse's arrival, and in all. The middle of a pulse is enough to find it by.
KERNEL_LEAD, KERNEL_TAPS = 16, 40
KERNEL_RANGE_M = 1.5  # every kernel's wavefront is curved as it would be at this range
DIRECT_SAMPLES = 4  # so soon after the direct sound's arrival, nothing is an echo
MARGIN_M = 0.5  # the path that is searched beyond the furthest wall's echo, whose neighbours must be known too
STEEP_COSINE = 0.93  # the cosine of the lowest elevation that a small array can tell from the horizon


@dataclass(frozen=True, slots=True, eq=False)
class Echoes:
    """The echoes of one loudspeaker, earliest first.

    A flat array cannot tell up from down, and takes all steep echoes to come from below.
    """

    alignment: Alignment  # in which they were found
    images_m: Floats  # [echoes, 3]: the places of their image sources
    reflectances: Floats  # [echoes]
    significances: Floats  # [echoes]: each one's strength, in standard deviations of the clutter around it

    @property
    def ranges_m(self) -> Floats:
        """[echoes]: the distances of the image sources from the array's centre."""
        ranges_m: Floats = np.linalg.norm(self.images_m, axis=1)
        return ranges_m

    @property
    def are_steep(self) -> Booleans:
        """[echoes]: whether each comes clearly from above or below the horizon."""
        steep: Booleans = np.hypot(self.images_m[:, 0], self.images_m[:, 1]) / self.ranges_m < STEEP_COSINE
        return steep


def find_echoes(alignment: Alignment, max_distance_m: float) -> Echoes:
    """The echoes that come no later than that of a wall at `max_distance_m`, and a little beyond."""
    layout, samples_per_m = Layout.of(alignment), alignment.samples_per_m
    direct_m, directions = float(np.linalg.norm(layout.loudspeaker_m)), _directions(layout.microphones_m)
    kernels, lead = _kernels(alignment, layout, directions * (direct_m + KERNEL_RANGE_M))
    norms = np.linalg.norm(kernels, axis=(1, 2)) + 1e-30
    ranges = round((2 * max_distance_m + MARGIN_M) * samples_per_m + layout.lags.max())
    operator = EchoOperator((kernels / norms[:, None, None]).astype(np.float32), ranges)

    samples = round(direct_m * samples_per_m) + DIRECT_SAMPLES - lead + np.arange(operator.samples)
    flown_m = samples / samples_per_m
    spectra = np.stack([alignment.reflections, alignment.templates.direct_path]) * alignment.long_weighting
    reflections, direct = fft.irfft(spectra, SIZE)[..., samples]
    negligible = NEGLIGIBLE_REFLECTANCE * norms.min() / np.maximum(flown_m, 0.3) / PENALTY
    strengths, level, residual_rms = _solve(operator, reflections, alignment.noise, negligible, lead)
    # The clutter includes whatever the model of the direct sound may have missed.
    clutter = np.sqrt(residual_rms**2 + alignment.templates.direct_error_power * _local_power(direct))

    # An echo between grid points lights several of them, and lies at their weighted mean.
    rows, columns = np.nonzero(strengths)
    points = np.column_stack([flown_m[columns + lead], directions[rows], 1 / norms[rows]])
    members = _clusters(layout, points[:, :4], strengths[rows, columns])
    paths_m, x, y, z, gains = (members @ points).T / members.sum(1)
    sizes = members.sum(1) + PENALTY * np.interp(paths_m, flown_m, level)  # with what the penalty took off them
    units = np.column_stack([x, y, np.copysign(np.sqrt(np.maximum(1 - x * x - y * y, 0)), z - 1e-9)])
    ranges_m = paths_m - _lags(layout, paths_m[:, None] * units) / samples_per_m
    order = np.argsort(ranges_m)
    return Echoes(
        alignment,
        images_m=(ranges_m[:, None] * units)[order],
        reflectances=(sizes * gains * ranges_m)[order],
        significances=(sizes / np.interp(paths_m, flown_m, clutter))[order],
    )


def _solve(
    operator: EchoOperator, reflections: Floats, noise: float, negligible: Floats, lead: int
) -> tuple[Floats, Floats, Floats]:
    """Fit the reflections [microphones, samples] in rounds. The level is never taken to be below `negligible`.

    Returns:
        The strength at each point of the grid [directions, ranges].
        The level [samples] by which the last round divided the residual.
        The local rms [samples] of the final residual.
    """
    residual, strengths = reflections, np.zeros((operator.directions, operator.ranges))
    for _ in range(ROUNDS):
        floor = MISFIT**2 * _local_power(reflections - residual) + negligible**2
        level = np.sqrt(np.maximum(_local_power(residual), noise**2) + floor)
        solution = solve_lasso(
            operator, residual / level, PENALTY, tolerance=1e-3, nonnegative=True, max_rounds=3, max_support=150
        )
        residual = solution.residual * level
        strengths += solution.coefficients * level[lead : lead + operator.ranges]
    return strengths, level, np.sqrt(np.maximum(_local_power(residual), noise**2)) + 1e-30


def _directions(microphones_m: Floats) -> Floats:
    """Unit vectors [directions, 3], on rings from the horizon to the vertical. A flat array gets the lower half."""
    step_rad = max(PATH_STEP_M / np.linalg.norm(microphones_m, axis=1).max(), 1 / (2 * MAX_RINGS))
    is_flat = np.ptp(microphones_m[:, 2]) < PATH_STEP_M / 2
    steep_rings = min(max(round(0.8 / step_rad), 2), MAX_RINGS)
    # The horizon, where the walls are, has a finer step than the rest.
    rings = [_ring(1.0, max(int(np.ceil(2 * np.pi / step_rad)), 24), -1)]
    for radius in np.linspace(1, 0, steep_rings + 1)[1:]:
        count = max(int(np.ceil(2 * np.pi * radius / (1.3 * step_rad))), 1)
        rings += [_ring(radius, count, side) for side in ((-1,) if is_flat else (-1, 1))]
    return np.concatenate(rings)


def _ring(radius: float, count: int, side: int) -> Floats:
    """Unit vectors [count, 3] on a level circle, above the horizon if `side` is 1 and below it if that is -1."""
    angles = np.arange(count) * 2 * np.pi / count
    heights = np.full(count, side * np.sqrt(1 - radius**2))
    return np.stack([radius * np.cos(angles), radius * np.sin(angles), heights], 1)


def _kernels(alignment: Alignment, layout: Layout, images_m: Floats) -> tuple[Floats, int]:
    """The echoes [images, microphones, taps] of equally distant image sources, at the level that they have at 1 m.

    Also returns the tap at which the echoes pass the array's centre.
    """
    spread = int(np.ceil(np.linalg.norm(layout.microphones_m, axis=1).max() * layout.samples_per_m))
    lead, taps = KERNEL_LEAD + spread, KERNEL_TAPS + 2 * spread
    rays = own_rays(layout, planes_of_images(images_m, layout))
    range_m, period = np.linalg.norm(images_m[0]), fft.fast_size(2 * taps)
    polar = alignment.templates.polar
    polar = replace(polar, shapes=resized(polar.shapes * alignment.model_weighting, period))
    pulses = polar.shapes_at(rays["emission"])
    arrivals = rays["flight"] - range_m * layout.samples_per_m - _lags(layout, images_m)[:, None] + lead
    echoes = fft.irfft(pulses * delay(arrivals, period), period)[..., :taps]
    return echoes * rays["amplitude"][..., None] * range_m, lead


def _lags(layout: Layout, images_m: Floats) -> Floats:
    """[images]: the samples by which sound leaves the cabinet late towards each image's mirror."""
    rays = own_rays(layout._replace(microphones_m=np.zeros((1, 3))), planes_of_images(images_m, layout))[:, 0]
    lags: Floats = rays["flight"] - layout.samples_per_m / rays["amplitude"]
    return lags


def _clusters(layout: Layout, points: Floats, strengths: Floats) -> Floats:
    """Group grid points [points, (path in metres, x, y, z)] into echoes, each around its strongest point.

    Returns:
        [echoes, points]: a point's strength if it belongs to the echo, and else 0.
    """
    # Two points are neighbours if their paths differ by under two steps of the grid, in rms over the microphones.
    paths_m = points[:, :1] - points[:, 1:] @ layout.microphones_m.T
    squares = np.sum(paths_m**2, 1)
    near = squares[:, None] + squares - 2 * paths_m @ paths_m.T < (2 * PATH_STEP_M) ** 2 * paths_m.shape[1]
    strongest = np.argmax(near * strengths, 1) if len(points) else np.zeros(0, int)
    peaks = np.flatnonzero(strongest == np.arange(len(points)))
    members: Floats = strengths * (strongest == peaks[:, None])
    return members


def _local_power(signals: Floats) -> Floats:
    """The power [samples] of signals [microphones, samples], averaged over the microphones and over about 1 ms."""
    return np.convolve(np.mean(signals**2, 0), LEVEL_WINDOW, "same")
