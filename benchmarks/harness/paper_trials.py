"""The paper's two experiments: their placements, their noise, and how an answer is scored."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.drivers.cards.virtual.acoustics import impulse_responses
from wallsense.drivers.cards.virtual.device import CHAMBER_C, VirtualDevice
from wallsense.drivers.cards.virtual.room import Room, bare_walls
from wallsense.dsp.geometry import image_in_wall, speed_of_sound
from wallsense.dsp.paper import Grid

# The paper's parameters. Its array and sample rate are the virtual device's defaults.
ANGLES, RANGES, PULSE_SAMPLES, WALL_M, EPSILON_M2 = 12, 78, 50, 0.5, 0.01

OFF_GRID_M = 0.05  # off the grid, a wall moves by up to this either way, and turns by up to half a step
ECHO_SAMPLES = 512  # enough for the echoes of the whole grid
QUIET_SAMPLES = 3072  # of noise alone before and after the echoes, in which the default method measures the noise
WINDOW_SAMPLES = RANGES + PULSE_SAMPLES + 10 - 1  # Nh: the array is 10 samples across


@dataclass(frozen=True)
class Experiment:
    walls: int  # two make a right-angled corner
    on_grid: bool

    def __str__(self) -> str:
        return f"{'Single wall' if self.walls == 1 else 'Corner'}, {'on' if self.on_grid else 'off'} the grid"


@dataclass(frozen=True)
class Trial:
    images_m: Floats  # [walls, 3]
    noisy: Floats  # [microphones, samples]: echoes and noise, with the emission at QUIET_SAMPLES + ORIGIN_SAMPLE

    @property
    def reflections(self) -> Floats:
        """The echoes and their noise [microphones, ECHO_SAMPLES], with the emission at ORIGIN_SAMPLE."""
        return self.noisy[:, QUIET_SAMPLES : QUIET_SAMPLES + ECHO_SAMPLES]

    def squared_errors(self, found_m: Sequence[Floats]) -> Floats:
        """The error [walls] in m², under the best pairing. An image that was not found counts as found at the array."""
        estimates = [*found_m, *np.zeros_like(self.images_m)][: len(self.images_m)]
        errors = [np.sum((np.array(order) - self.images_m) ** 2, 1) for order in permutations(estimates)]
        return np.asarray(min(errors, key=np.sum))


def paper_grid(device: VirtualDevice) -> Grid:
    """The paper gives no first range, so it is chosen to put the wall's image on the middle range."""
    speed_m_s = speed_of_sound(CHAMBER_C)
    image_m = float(np.linalg.norm(image_in_wall(device.loudspeaker_m, WALL_M, 0)))
    first_m = image_m - RANGES // 2 * speed_m_s / device.sample_rate
    return Grid(
        directions=ANGLES, ranges=RANGES, first_range_m=first_m, speed_m_s=speed_m_s, pulse_samples=PULSE_SAMPLES
    )


class Placements:
    """The 12 rotations of an experiment, each `draws` times. As in the paper, only first-order images are heard."""

    def __init__(self, device: VirtualDevice, experiment: Experiment, draws: int, seed: int) -> None:
        self.seed, random = seed, np.random.default_rng(seed)
        self.direct = impulse_responses(device, Room())
        self.placements: list[tuple[Floats, Floats]] = []
        for rotation in range(ANGLES):
            for draw in range(draws):
                if experiment.on_grid and draw:
                    self.placements.append(self.placements[-1])
                    continue
                further, turned = (0, 0) if experiment.on_grid else random.uniform(-1, 1, 2)
                distance_m, azimuth_deg = WALL_M + OFF_GRID_M * further, (rotation + turned / 2) * 360 / ANGLES
                walls = [(distance_m, azimuth_deg + 90 * side) for side in range(experiment.walls)]
                echoes = np.sum([impulse_responses(device, bare_walls(wall)) - self.direct for wall in walls], 0)
                images_m = np.array([image_in_wall(device.loudspeaker_m, *wall) for wall in walls])
                self.placements.append((images_m, echoes))

    def trials(self, snr_db: int) -> Iterator[Trial]:
        """The SNR is the mean square of that placement's h over the variance of the white noise."""
        random = np.random.default_rng([self.seed, snr_db + 1000])
        for images_m, echoes in self.placements:
            power = float(np.sum(echoes**2)) / (len(echoes) * WINDOW_SAMPLES)
            noisy = random.standard_normal((len(echoes), 2 * QUIET_SAMPLES + ECHO_SAMPLES), np.float32)
            noisy *= np.sqrt(power / 10 ** (snr_db / 10))
            noisy[:, QUIET_SAMPLES : QUIET_SAMPLES + echoes.shape[1]] += echoes
            yield Trial(images_m, noisy)

    def with_direct_sound(self, trial: Trial) -> Floats:
        responses = trial.noisy.copy()
        responses[:, QUIET_SAMPLES : QUIET_SAMPLES + self.direct.shape[1]] += self.direct
        return responses
