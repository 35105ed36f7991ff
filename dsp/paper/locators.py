"""The five methods of the paper's table. Each ranks image sources, and leaves their number to its caller."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from wallsense.dsp import fft
from wallsense.dsp.arrays import Floats
from wallsense.dsp.geometry import heading
from wallsense.dsp.paper.model import Dictionary
from wallsense.dsp.solver.lasso import solve_lasso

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
