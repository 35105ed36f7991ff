"""The five methods of Zaccà et al. (EUSIPCO 2020), which `--method` offers for comparison with the default.

The paper's model is a polar grid of image sources, each heard as a plane wave of the loudspeaker's pulse. `Dictionary`
builds that model for one device, and `rank_images` ranks the grid's image sources by one of the methods. The paper is
told how many walls there are. A real device is not, so `walls_by_method` adds the rules of docs/paper.md to decide
which candidates are walls. Symbols such as Φ, h, M·P and T are the paper's.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Literal

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.dsp import fft
from wallsense.dsp.device import Calibration, DeviceModel
from wallsense.dsp.geometry import heading, speed_of_sound, wall_of_image
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.preprocessing.directivity import arrival_lags
from wallsense.dsp.report import Report, Wall
from wallsense.dsp.settings import MIN_DISTANCE_M, Settings
from wallsense.dsp.solver import EchoOperator, solve_lasso
from wallsense.dsp.spectra import delay, ramp, to_device_rate
from wallsense.dsp.walls.planes import lie_behind, planes_of_walls

# The loudspeaker's pulse: each direction's own, or for all directions that of the loudest direction, or their mean.
Pattern = Literal["directive", "axis", "mean"]
Candidate = tuple[float, float]  # an image source: its azimuth in degrees, and its index along the grid's ranges

# The grid for real takes.
LEAD_SAMPLES = 64  # kept ahead of the moment of emission
DIRECTIONS = 72  # with the paper's 12, a wall could be 15° off
PULSE_S = 0.0015  # the length of the loudspeaker's pulse that is kept
BAND_HZ = (1500.0, 10_000.0)  # lower down a small array cannot tell directions, and higher up the model does not hold
MAX_BAND_FRACTION = 0.3  # of the sample rate. With higher frequencies, an echo between two ranges would fit neither
GRID_MARGIN_M = 0.03  # the grid goes this far beyond the limits of distance, so that a wall at a limit is still a peak

# Ranking the image sources.
GAP_TOLERANCE = 1e-4  # the ℓ1 solver's relative duality gap. The largest coefficients settle long before that
MAX_PENALTY_FRACTION = 0.9  # of λmax, so that the solution always has a strongest candidate
MAD_TO_SD = 1.4826  # the standard deviation of Gaussian noise over its median absolute value
PHAT_OVERSAMPLING = 8
TRILATERATION_AZIMUTHS_DEG = np.arange(0, 360, 0.25)
TRILATERATION_HEADINGS = heading(TRILATERATION_AZIMUTHS_DEG)

# Deciding which are walls.
MAX_CANDIDATES = 30  # a furnished room has about this many echoes within reach
MIN_SIGNIFICANCE = 5.0  # in standard deviations of the noise. Over a whole grid, noise alone reaches about 4
MIN_REFLECTANCE = 0.2  # more than an object of a hand's size returns
MIN_EXPLAINED = 0.2  # of the energy heard during the echo. No horizontal wavefront fits a floor's or ceiling's so well


@dataclass(frozen=True, slots=True, kw_only=True)
class Grid:
    """The polar grid. A range is the distance to an image source, and ranges lie one sample of flight apart."""

    directions: int  # M·P
    ranges: int  # T
    first_range_m: float
    speed_m_s: float
    pulse_samples: int  # Nv
    band_hz: tuple[float, float] | None = None  # a band-pass, with a fade of one octave centred on each edge
    whole_samples: bool = False  # round each microphone's delay up to whole samples, as the paper's μ does


@dataclass(frozen=True, slots=True, kw_only=True)
class MethodOptions:
    """The choices that the paper leaves open. The defaults suit real rooms."""

    penalty_fraction: float = 0.03  # λ is at least this fraction of λmax, which keeps out the model's own errors
    penalty_sds: float = 4.0  # and at least so many standard deviations of the noise in Φᵀh: about its peak on a grid
    separation_deg: float = 40.0  # a peak within this angle and half a pulse of a stronger one is the same echo
    gated: bool = True  # GCC-PHAT groups only arrivals that one wavefront could cause. The paper's takes any


class Dictionary:
    """Φ for one device, with the conversions between its cells and places in the room.

    Attributes:
        operator: Φ. With `unit_columns`, each of its columns has a norm of 1.
        kernels: [directions, microphones, taps]: the echo of an image source 1 m away in each direction.
        norms: [directions]: the norms of those echoes.
        delays: [directions, microphones]: each microphone's delay in samples, from the earliest possible arrival.
        radius_samples: How much sooner than the array's centre a microphone can hear a plane wave.
    """

    def __init__(self, model: DeviceModel, grid: Grid, pattern: Pattern, *, unit_columns: bool) -> None:
        self.model, self.grid = model, grid
        self.samples_per_m = model.sample_rate / grid.speed_m_s
        self._headings = heading(np.arange(grid.directions) * 360 / grid.directions)
        leads = self._headings @ model.microphones_m.T * self.samples_per_m
        self.radius_samples = float(leads.max())
        delays = self.radius_samples - leads
        self.delays = np.ceil(delays.round(9)) if grid.whole_samples else delays

        taps = grid.pulse_samples + int(np.ceil(self.delays.max()))
        pulses = self._pulses(pattern, margin=taps)
        size = 2 * (pulses.shape[1] - 1)
        echoes = fft.irfft(pulses[:, None] * delay(self.delays, size), size)
        start = _fullest_window(echoes, taps)
        self.kernels = echoes[..., start : start + taps]
        self.norms = np.maximum(np.linalg.norm(self.kernels, axis=(1, 2)), 1e-30)
        columns = self.kernels / self.norms[:, None, None] if unit_columns else self.kernels
        self.operator = EchoOperator(columns, grid.ranges)

        # The time from the emission to the first sample of h.
        first_arrival = grid.first_range_m * self.samples_per_m - self.radius_samples
        self._first_sample = first_arrival + start - taps - model.loudspeaker.calibration.origin_sample

    def window(self, reflections: Floats, origin_sample: float) -> Floats:
        """h [microphones, samples]: the part of `reflections` in which the grid's echoes fall, band-passed.

        `origin_sample` is the moment of emission in `reflections`.
        """
        first, count = origin_sample + self._first_sample, self.operator.samples
        size = fft.fast_size(max(reflections.shape[1], int(first) + count) + count)
        spectra = fft.rfft(reflections.astype(np.float64), size) * delay(-first, size) * self.band(size)
        return fft.irfft(spectra, size)[:, :count]

    def band(self, size: int) -> Floats:
        """The band-pass's gain [bins] for a transform of `size`."""
        if self.grid.band_hz is None:
            return np.ones(size // 2 + 1)
        octaves = np.log2(np.maximum(np.fft.rfftfreq(size, 1 / self.model.sample_rate), 1))
        low, high = np.log2(self.grid.band_hz)
        return ramp(octaves - low + 0.5) * ramp(high + 0.5 - octaves)

    def position_m(self, azimuth_deg: float, range_index: float) -> Floats:
        """The position [3] of a candidate. An image in an upright wall lies at the loudspeaker's height."""
        range_m = self.grid.first_range_m + range_index / self.samples_per_m
        height_m = self.model.loudspeaker.position_m[2]
        position: Floats = np.sqrt(max(range_m**2 - height_m**2, 0)) * heading(azimuth_deg) + [0, 0, height_m]
        return position

    def _pulses(self, pattern: Pattern, margin: int) -> Complexes:
        """v: the spectra [directions, bins] of the pulse sent towards each direction's wall, `margin` samples late."""
        measured = self.model.loudspeaker.calibration.directivity
        if measured is None:
            raise ValueError("The paper's methods need a directivity, even if it has only one angle.")
        size = fft.fast_size(measured.shape[1] + 2 * margin)
        spectra = fft.rfft(measured.astype(np.float64), size) * delay(margin, size) * self.band(size)
        # Pulses that arrive at different times would cancel in a mean, so shapes and lags are averaged separately.
        lags = arrival_lags(spectra)
        shapes = spectra * delay(-lags, size)
        if pattern == "axis":
            return np.tile(shapes[np.argmax(np.linalg.norm(spectra, axis=1))], (self.grid.directions, 1))
        if pattern == "mean":
            return np.tile(shapes.mean(0) * delay(float(lags.mean()), size), (self.grid.directions, 1))
        angles_deg = np.arange(len(measured)) * 360 / len(measured)
        emission_deg = self._emission_deg()
        weights = np.stack([np.interp(emission_deg, angles_deg, row, period=360) for row in np.eye(len(measured))], 1)
        pulses: Complexes = weights @ shapes * delay(weights @ lags, size)
        return pulses

    def _emission_deg(self) -> Floats:
        """The azimuth [directions] at which the sound left the loudspeaker, to come back from each direction.

        If the loudspeaker is off the array's axis this varies with the range, and the middle range is used.
        """
        arrivals = self._headings[:, :2]
        middle_m = self.grid.first_range_m + self.grid.ranges / self.samples_per_m / 2
        normals = middle_m * arrivals - self.model.loudspeaker.position_m[:2]
        projections = np.sum(arrivals * normals, 1) / np.sum(normals**2, 1)
        x, y = (2 * projections[:, None] * normals - arrivals).T
        emission_deg: Floats = np.degrees(np.arctan2(y, x))
        return emission_deg


def _fullest_window(echoes: Floats, taps: int) -> int:
    """The start of the `taps` samples that hold most of the echoes' energy. Quiet directions count as much as loud."""
    power = np.sum(echoes**2, 1)
    fractions = np.sum(power / (power.sum(1, keepdims=True) + 1e-300), 0)
    return int(np.argmax(np.convolve(fractions, np.ones(taps), "valid")))


def by_the_paper(report: Report, alignment: Alignment, settings: Settings) -> Report:
    """The report with the walls that `settings.method` finds, once the direct sound has been removed as usual."""
    device, rate = alignment.device, alignment.device.sample_rate
    directivity = to_device_rate(alignment.templates.polar.spectra(), LEAD_SAMPLES, rate)
    device = device.with_loudspeaker(
        calibration=Calibration(LEAD_SAMPLES, device.loudspeaker.calibration.temperature_c, directivity=directivity)
    )
    reflections = to_device_rate(alignment.reflections, LEAD_SAMPLES, rate)
    walls = walls_by_method(settings.method, reflections, LEAD_SAMPLES, device, settings)
    return replace(report, walls=tuple(walls), surfaces=(), hearing=(), cluttered=False)


def walls_by_method(
    method: str, reflections: Floats, origin_sample: float, model: DeviceModel, settings: Settings
) -> list[Wall]:
    """The walls, nearest first. A wall's confidence is the fraction of the sound during its echo that it explains.

    Args:
        method: One of the paper's five.
        reflections: [microphones, samples], at the model's rate and level, without the direct sound.
        origin_sample: The moment of emission in `reflections`.
        model: The device. It must have a directivity, even if of only one angle.
        settings: These give the maximum distance and the temperature.
    """
    pattern: Pattern = "directive" if method in ("l1", "cc-das") else "mean"
    dictionary = Dictionary(model, _grid(model, settings), pattern, unit_columns=True)
    data = dictionary.window(reflections, origin_sample)
    candidates = islice(rank_images(method, dictionary, data, MethodOptions()), MAX_CANDIDATES)
    walls: list[Wall] = []
    for wall in sorted(_confirmed(candidates, dictionary, data), key=lambda wall: wall.distance_m):
        is_in_range = MIN_DISTANCE_M - GRID_MARGIN_M <= wall.distance_m <= settings.max_distance_m + GRID_MARGIN_M
        if is_in_range and not lie_behind(planes_of_walls([wall]), planes_of_walls(walls)).any():
            walls.append(wall)
    return walls


def _grid(model: DeviceModel, settings: Settings) -> Grid:
    """The grid from the image of the nearest possible wall to that of the furthest."""
    given_c = settings.temperature_c
    speed_m_s = speed_of_sound(model.loudspeaker.calibration.temperature_c if given_c is None else given_c)
    off_axis_m, height_m = float(np.linalg.norm(model.loudspeaker.position_m[:2])), model.loudspeaker.position_m[2]
    # No image is nearer than the loudspeaker itself.
    first_m = float(np.hypot(max(2 * (MIN_DISTANCE_M - GRID_MARGIN_M) - off_axis_m, off_axis_m), height_m))
    last_m = float(np.hypot(2 * (settings.max_distance_m + GRID_MARGIN_M) + off_axis_m, height_m))
    return Grid(
        directions=DIRECTIONS,
        ranges=int((last_m - first_m) * model.sample_rate / speed_m_s) + 2,
        first_range_m=first_m,
        speed_m_s=speed_m_s,
        pulse_samples=round(PULSE_S * model.sample_rate),
        band_hz=(BAND_HZ[0], min(BAND_HZ[1], MAX_BAND_FRACTION * model.sample_rate)),
    )


def _confirmed(candidates: Iterable[Candidate], dictionary: Dictionary, data: Floats) -> Iterator[Wall]:
    """The candidates whose echo is really there. Each such echo is subtracted, so that its side lobes fail the test."""
    grid, residual = dictionary.grid, data.copy()
    noise_sd = _noise_sd(dictionary.operator.adjoint(data))
    for azimuth_deg, range_index in candidates:
        direction, start = round(azimuth_deg * grid.directions / 360) % grid.directions, round(range_index)
        if not 0 <= start < grid.ranges:
            continue
        column, heard = dictionary.operator.kernels[direction], residual[:, start : start + dictionary.operator.taps]
        strength = float(np.sum(column * heard))
        image_m = dictionary.position_m(azimuth_deg, range_index)
        reflectance = strength / float(dictionary.norms[direction]) * float(np.linalg.norm(image_m))
        if strength <= MIN_SIGNIFICANCE * noise_sd or reflectance < MIN_REFLECTANCE:
            continue
        first, last = np.searchsorted(np.cumsum(np.sum(column**2, 0)), (0.01, 0.99))  # 98% of the echo's energy
        explained = strength**2 / float(np.sum(heard[:, first : last + 1] ** 2) + 1e-300)
        if explained >= MIN_EXPLAINED:
            heard -= strength * column  # `heard` is a view of the residual
            distance_m, wall_azimuth_deg = wall_of_image(dictionary.model.loudspeaker.position_m, image_m)
            yield Wall(distance_m, wall_azimuth_deg, min(reflectance, 1.0), min(explained, 1.0))


def rank_images(method: str, dictionary: Dictionary, data: Floats, options: MethodOptions) -> Iterator[Candidate]:
    """The image sources in `data`, which is h, strongest first. The `-omni` methods differ only in their dictionary."""
    if method == "gcc-phat":
        return _gcc_phat(dictionary, data, options)
    strengths = np.abs(dictionary.operator.adjoint(data))
    if method.startswith("l1"):
        max_penalty = float(strengths.max())
        penalty = max(options.penalty_fraction * max_penalty, options.penalty_sds * _noise_sd(strengths))
        penalty = min(penalty, MAX_PENALTY_FRACTION * max_penalty)
        strengths = np.abs(solve_lasso(dictionary.operator, data, penalty, tolerance=GAP_TOLERANCE).coefficients)
    return _peaks(strengths, options.separation_deg, dictionary.grid.pulse_samples // 2)


def _noise_sd(correlation: Floats) -> float:
    """The standard deviation of Φᵀh where there is no echo. That is most of a long grid, so a median finds it."""
    return MAD_TO_SD * float(np.median(np.abs(correlation)))


def _peaks(strengths: Floats, separation_deg: float, separation_samples: int) -> Iterator[Candidate]:
    """The peaks of `strengths` [directions, ranges], highest first. The cells around each one are set to zero."""
    directions, ranges = strengths.shape
    reach = int(separation_deg * directions / 360)
    while strengths.max() > 0:
        direction, index = divmod(int(strengths.argmax()), ranges)
        yield direction * 360 / directions, index
        neighbours = np.arange(direction - reach, direction + reach + 1) % directions
        strengths[neighbours, max(index - separation_samples, 0) : index + separation_samples + 1] = 0


def _gcc_phat(dictionary: Dictionary, data: Floats, options: MethodOptions) -> Iterator[Candidate]:
    """Find each microphone's time of arrival by the phase transform, then the point that fits those times best."""
    size = fft.fast_size(data.shape[1] + dictionary.operator.taps)
    direction, microphone = np.unravel_index(dictionary.delays.argmin(), dictionary.delays.shape)
    undelayed_pulse = dictionary.kernels[direction, microphone]
    cross = fft.rfft(data, size) * fft.rfft(undelayed_pulse, size).conj()
    whitened = cross / (np.abs(cross) + 1e-300) * dictionary.band(size)
    aperture = int(np.ceil(dictionary.delays.max() * PHAT_OVERSAMPLING))
    lags = dictionary.grid.ranges * PHAT_OVERSAMPLING + aperture
    correlations = fft.irfft(whitened, size * PHAT_OVERSAMPLING)[:, :lags]
    reach = aperture if options.gated else correlations.shape[1]
    while correlations.max() > 0:
        centre = int(correlations.max(0).argmax())
        first = max(centre - reach, 0)
        gate = correlations[:, first : centre + reach + 1]
        yield _trilaterate(dictionary, (first + gate.argmax(1)) / PHAT_OVERSAMPLING - dictionary.radius_samples)
        gate[:] = 0


def _trilaterate(dictionary: Dictionary, arrivals: Floats) -> Candidate:
    """The image source that best fits the arrivals [microphones], which are in samples after the first range.

    Every azimuth is tried, because Gauss-Newton steps diverge if a single arrival is wrong.
    """
    microphones = dictionary.model.microphones_m * dictionary.samples_per_m  # all lengths here are in samples
    first_range = dictionary.grid.first_range_m * dictionary.samples_per_m
    radius = first_range + arrivals.mean()
    squared_distances = radius**2 - 2 * radius * TRILATERATION_HEADINGS @ microphones.T + np.sum(microphones**2, 1)
    errors = first_range + arrivals - np.sqrt(np.abs(squared_distances))
    best = np.argmin(errors.var(1))
    return float(TRILATERATION_AZIMUTHS_DEG[best]), float(arrivals.mean() + errors[best].mean())
