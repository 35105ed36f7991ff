"""The paper's discrete model: image sources on a polar grid, heard as plane waves of the loudspeaker's pulse.

The five methods of the paper's table. Each ranks image sources, and leaves their number to its caller.

Walls by the paper's methods, for a device that is not told how many there are.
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
from wallsense.dsp.solver.lasso import solve_lasso
from wallsense.dsp.solver.operator import EchoOperator
from wallsense.dsp.spectra import delay, ramp, to_device_rate
from wallsense.dsp.walls.search import hidden, planes_from

Pattern = Literal["directive", "axis", "mean"]  # the last two use one response for every direction


@dataclass(frozen=True, slots=True, kw_only=True)
class Grid:
    """Ranges are to the image source, one sample of flight apart."""

    directions: int  # M·P
    ranges: int  # T
    first_range_m: float
    speed_m_s: float
    pulse_samples: int  # Nv
    band_hz: tuple[float, float] | None = None  # an octave-wide fade is centred on each edge
    whole_samples: bool = False  # round each microphone's delay up, as the paper's μ does


class Dictionary:
    """Φ for one device, and the way between its cells and places in the room.

    Attributes:
        operator: Φ.
        levels: [directions]: the norm of the echo of an image 1 m away.
    """

    def __init__(self, model: DeviceModel, grid: Grid, pattern: Pattern, *, unit_columns: bool) -> None:
        self.model, self.grid = model, grid
        self.samples_per_m = model.sample_rate / grid.speed_m_s
        self.headings = heading(np.arange(grid.directions) * 360 / grid.directions)
        ahead = self.headings @ model.microphones_m.T * self.samples_per_m
        self.radius_samples = float(ahead.max())
        delays = self.radius_samples - ahead
        self.delays = np.ceil(delays.round(9)) if grid.whole_samples else delays  # [directions, microphones]

        taps = grid.pulse_samples + int(np.ceil(self.delays.max()))
        pulses = self._pulses(pattern, taps)
        size = 2 * (pulses.shape[1] - 1)
        echoes = fft.irfft(pulses[:, None] * delay(self.delays, size), size)
        start = _fullest_window(echoes, taps)
        self.kernels = echoes[..., start : start + taps]
        self.levels = np.maximum(np.linalg.norm(self.kernels, axis=(1, 2)), 1e-30)
        self.operator = EchoOperator(
            self.kernels / (self.levels[:, None, None] if unit_columns else 1.0),
            grid.ranges,
        )
        self._first_sample = (
            grid.first_range_m * self.samples_per_m - self.radius_samples + start - taps
        ) - model.loudspeaker.calibration.origin_sample

    def window(self, reflections: Floats, origin_sample: float) -> Floats:
        """h: the part of `reflections` [microphones, samples] that the grid's echoes fall in, within the band."""
        first, count = origin_sample + self._first_sample, self.operator.samples
        size = fft.fast_size(max(reflections.shape[1], int(first) + count) + count)
        spectra = fft.rfft(reflections.astype(np.float64), size) * delay(-first, size) * self.band(size)
        return fft.irfft(spectra, size)[:, :count]

    def band(self, size: int) -> Floats:
        """The gain at each bin of a transform of `size`."""
        if self.grid.band_hz is None:
            return np.ones(size // 2 + 1)
        octaves = np.log2(np.maximum(np.fft.rfftfreq(size, 1 / self.model.sample_rate), 1))
        low, high = np.log2(self.grid.band_hz)
        return ramp(octaves - low + 0.5) * ramp(high + 0.5 - octaves)

    def position_m(self, azimuth_deg: float, range_index: float) -> Floats:
        """Where an image lies. An upright wall keeps it at the loudspeaker's height."""
        range_m, height_m = (
            self.grid.first_range_m + range_index / self.samples_per_m,
            self.model.loudspeaker.position_m[2],
        )
        position: Floats = np.sqrt(max(range_m**2 - height_m**2, 0)) * heading(azimuth_deg) + [0, 0, height_m]
        return position

    def _pulses(self, pattern: Pattern, margin: int) -> Complexes:
        """v: the spectrum of what is sent towards each direction's wall, `margin` samples late."""
        measured = self.model.loudspeaker.calibration.directivity
        if measured is None:
            raise ValueError("The paper's methods need a directivity, even if of one angle only.")
        size = fft.fast_size(measured.shape[1] + 2 * margin)
        spectra = fft.rfft(measured.astype(np.float64), size) * delay(margin, size) * self.band(size)
        lags = arrival_lags(spectra)
        shapes = spectra * delay(-lags, size)
        if pattern != "directive":
            loudest = np.argmax(np.linalg.norm(spectra, axis=1))
            one = shapes[loudest] if pattern == "axis" else shapes.mean(0) * delay(float(lags.mean()), size)
            return np.tile(one, (self.grid.directions, 1))
        angles_deg = np.arange(len(measured)) * 360 / len(measured)
        emission_deg = self._emission_deg()
        shares = np.stack([np.interp(emission_deg, angles_deg, row, period=360) for row in np.eye(len(measured))], 1)
        pulses: Complexes = shares @ shapes * delay(shares @ lags, size)
        return pulses

    def _emission_deg(self) -> Floats:
        """The azimuth at which each direction's ray left. It can vary with range, so this is at the middle one."""
        arrivals = self.headings[:, :2]
        middle_m = self.grid.first_range_m + self.grid.ranges / self.samples_per_m / 2
        normals = middle_m * arrivals - self.model.loudspeaker.position_m[:2]
        mirror = 2 * np.sum(arrivals * normals, 1) / np.sum(normals**2, 1)
        x, y = (mirror[:, None] * normals - arrivals).T
        emission_deg: Floats = np.degrees(np.arctan2(y, x))
        return emission_deg


def _fullest_window(echoes: Floats, taps: int) -> int:
    """The first of the `taps` samples that hold most of every direction's energy, loud or quiet."""
    power = np.sum(echoes**2, 1)
    shares = np.sum(power / (power.sum(1, keepdims=True) + 1e-300), 0)
    return int(np.argmax(np.convolve(shares, np.ones(taps), "valid")))


TOLERANCE = 1e-4  # of the duality gap: the largest coefficients have settled long before
MAX_PENALTY_SHARE = 0.9  # of λmax, so that there is always a strongest candidate to judge
MAD_TO_SD = 1.4826
PHAT_OVERSAMPLING = 8
TRILATERATION_STEP_DEG = 0.25

_AZIMUTHS_DEG = np.arange(0, 360, TRILATERATION_STEP_DEG)
_HEADINGS = heading(_AZIMUTHS_DEG)

Place = tuple[float, float]  # azimuth in degrees, and index along the grid's ranges


@dataclass(frozen=True, slots=True, kw_only=True)
class Tuning:
    """What the paper leaves open. The defaults suit real rooms."""

    penalty_share: float = 0.03  # of λmax: the least λ, which keeps the model's own errors out of the solution
    penalty_sds: float = 4.0  # of the noise in Φᵀh: about its largest value over a grid
    separation_deg: float = 40.0  # a peak this near a stronger one, and within a pulse of it, is its flank
    gated: bool = True  # GCC-PHAT takes only arrivals that one wavefront could cause; the paper's takes any


def rank_images(method: str, dictionary: Dictionary, data: Floats, tuning: Tuning) -> Iterator[Place]:
    """`data` is `dictionary.window(...)`. The omnidirectional methods differ only in their dictionary."""
    if method == "gcc-phat":
        return _gcc_phat(dictionary, data, tuning)
    image = np.abs(dictionary.operator.adjoint(data))
    if method.startswith("l1"):
        largest = float(image.max())
        penalty = max(tuning.penalty_share * largest, tuning.penalty_sds * noise_level(image))
        penalty = min(penalty, MAX_PENALTY_SHARE * largest)
        image = np.abs(solve_lasso(dictionary.operator, data, penalty, tolerance=TOLERANCE).coefficients)
    return _peaks(image, tuning.separation_deg, dictionary.grid.pulse_samples // 2)


def noise_level(correlation: Floats) -> float:
    """The standard deviation of Φᵀh where there is no echo, which is most of a long grid."""
    return MAD_TO_SD * float(np.median(np.abs(correlation)))


def _peaks(image: Floats, separation_deg: float, separation_samples: int) -> Iterator[Place]:
    directions = len(image)
    reach = int(separation_deg * directions / 360)
    while image.max() > 0:
        direction, index = divmod(int(image.argmax()), image.shape[1])
        yield direction * 360 / directions, index
        flanks = np.arange(direction - reach, direction + reach + 1) % directions
        image[flanks, max(index - separation_samples, 0) : index + separation_samples + 1] = 0


def _gcc_phat(dictionary: Dictionary, data: Floats, tuning: Tuning) -> Iterator[Place]:
    """Each microphone's time of arrival by the phase transform, then the point that fits them in least squares."""
    size = fft.fast_size(data.shape[1] + dictionary.operator.taps)
    direction, microphone = np.unravel_index(dictionary.delays.argmin(), dictionary.delays.shape)
    cross = fft.rfft(data, size) * fft.rfft(dictionary.kernels[direction, microphone], size).conj()
    whitened = cross / (np.abs(cross) + 1e-300) * dictionary.band(size)
    aperture = int(np.ceil(dictionary.delays.max() * PHAT_OVERSAMPLING))
    likeness = fft.irfft(whitened, size * PHAT_OVERSAMPLING)[:, : dictionary.grid.ranges * PHAT_OVERSAMPLING + aperture]
    reach = aperture if tuning.gated else likeness.shape[1]
    while likeness.max() > 0:
        centre = int(likeness.max(0).argmax())
        first = max(centre - reach, 0)
        near = likeness[:, first : centre + reach + 1]
        yield _trilaterate(dictionary, (first + near.argmax(1)) / PHAT_OVERSAMPLING - dictionary.radius_samples)
        near[:] = 0


def _trilaterate(dictionary: Dictionary, arrivals: Floats) -> Place:
    """Search the azimuths for the least squared error in range. Gauss-Newton steps diverge on one stray arrival."""
    microphones = dictionary.model.microphones_m * dictionary.samples_per_m
    first = dictionary.grid.first_range_m * dictionary.samples_per_m
    radius = first + arrivals.mean()
    squares = radius**2 - 2 * radius * _HEADINGS @ microphones.T + np.sum(microphones**2, 1)
    errors = first + arrivals - np.sqrt(np.abs(squares))
    best = np.argmin(errors.var(1))
    return float(_AZIMUTHS_DEG[best]), float(arrivals.mean() + errors[best].mean())


ORIGIN = 64  # samples kept ahead of the emission
DIRECTIONS = 72  # the paper's 12 would leave a wall up to 15° out
PULSE_S = 0.0015
BAND_HZ = (1500.0, 10_000.0)  # lower, a small array cannot tell directions apart; higher, no model holds
TOP_SHARE = 0.3  # of the sample rate: any higher, and an echo between two ranges fits neither
SLACK_M = 0.03  # the grid passes each limit, so that a wall on it is a peak
CANDIDATES = 30  # a furnished room has about this many echoes within reach
MIN_SIGNIFICANCE = 5.0  # standard deviations of the noise: over a grid, noise alone reaches about 4
MIN_REFLECTANCE = 0.2  # more than a hand-sized object returns
MIN_SHARE = 0.2  # of what is heard during the echo: no level wavefront fits a floor's or a ceiling's so well


def by_the_paper(report: Report, alignment: Alignment, settings: Settings) -> Report:
    """The report with the walls of one of the paper's methods, which begin with the direct path gone."""
    device, rate = alignment.device, alignment.device.sample_rate
    directivity = to_device_rate(alignment.templates.polar.spectra(), ORIGIN, rate)
    device = device.with_loudspeaker(
        calibration=Calibration(ORIGIN, device.loudspeaker.calibration.temperature_c, directivity=directivity)
    )
    walls = find_walls(settings.method, to_device_rate(alignment.reflections, ORIGIN, rate), ORIGIN, device, settings)
    return replace(report, walls=tuple(walls), surfaces=(), hearing=(), cluttered=False)


def find_walls(
    method: str, reflections: Floats, origin_sample: float, model: DeviceModel, settings: Settings
) -> list[Wall]:
    """The walls, nearest first. Each one's confidence is the share of the sound at that moment that its echo explains.

    Args:
        method: One of the paper's five.
        reflections: [microphones, samples] at the model's rate and on its level scale, without the direct path.
        origin_sample: When the loudspeaker emits in them.
        model: Has a directivity, of one angle if no more is known.
        settings: For the maximum distance and the temperature.
    """
    directive = method in ("l1", "cc-das")
    dictionary = Dictionary(model, _grid(model, settings), "directive" if directive else "mean", unit_columns=True)
    data = dictionary.window(reflections, origin_sample)
    candidates = islice(rank_images(method, dictionary, data, Tuning()), CANDIDATES)
    walls: list[Wall] = []
    for wall in sorted(_confirmed(candidates, dictionary, data), key=lambda wall: wall.distance_m):
        within = MIN_DISTANCE_M - SLACK_M <= wall.distance_m <= settings.max_distance_m + SLACK_M
        if within and not hidden(planes_from([wall]), planes_from(walls)).any():
            walls.append(wall)
    return walls


def _grid(model: DeviceModel, settings: Settings) -> Grid:
    """From the nearest wall's image to the furthest's. No image is nearer than the loudspeaker itself."""
    given_c = settings.temperature_c
    speed_m_s = speed_of_sound(model.loudspeaker.calibration.temperature_c if given_c is None else given_c)
    aside_m, height_m = float(np.linalg.norm(model.loudspeaker.position_m[:2])), model.loudspeaker.position_m[2]
    first_m = float(np.hypot(max(2 * (MIN_DISTANCE_M - SLACK_M) - aside_m, aside_m), height_m))
    last_m = float(np.hypot(2 * (settings.max_distance_m + SLACK_M) + aside_m, height_m))
    return Grid(
        directions=DIRECTIONS,
        ranges=int((last_m - first_m) * model.sample_rate / speed_m_s) + 2,
        first_range_m=first_m,
        speed_m_s=speed_m_s,
        pulse_samples=round(PULSE_S * model.sample_rate),
        band_hz=(BAND_HZ[0], min(BAND_HZ[1], TOP_SHARE * model.sample_rate)),
    )


def _confirmed(candidates: Iterable[Place], dictionary: Dictionary, data: Floats) -> Iterator[Wall]:
    """The candidates whose echo is really there. Each is taken out once confirmed, and its side lobes go with it."""
    grid, residual = dictionary.grid, data.copy()
    noise = noise_level(dictionary.operator.adjoint(data))
    for azimuth_deg, range_index in candidates:
        direction, start = round(azimuth_deg * grid.directions / 360) % grid.directions, round(range_index)
        if not 0 <= start < grid.ranges:
            continue
        column, heard = dictionary.operator.kernels[direction], residual[:, start : start + dictionary.operator.taps]
        strength = float(np.sum(column * heard))
        image_m = dictionary.position_m(azimuth_deg, range_index)
        reflectance = strength / float(dictionary.levels[direction]) * float(np.linalg.norm(image_m))
        if strength <= MIN_SIGNIFICANCE * noise or reflectance < MIN_REFLECTANCE:
            continue
        envelope = np.sum(column**2, 0)
        during = slice(*np.searchsorted(np.cumsum(envelope), (0.01, 0.99)) + np.array([0, 1]))
        share = strength**2 / float(np.sum(heard[:, during] ** 2) + 1e-300)
        if share >= MIN_SHARE:
            heard -= strength * column
            yield Wall(
                *wall_of_image(dictionary.model.loudspeaker.position_m, image_m), min(reflectance, 1.0), min(share, 1.0)
            )
