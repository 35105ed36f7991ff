"""Whole rooms in the bass, as a sum of their modes: boxes, and L-shaped ones with a far corner walled off.

The floor plan's modes are eigenvectors of a finite-difference Laplacian, and those from floor to ceiling are cosines.
The walls are rigid, and every mode decays alike unless the bass is made to ring. The loudspeaker is a point. Nothing
here is shared with the product's models of a room or a driver.
"""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
from scipy import linalg, ndimage, signal, sparse

from wallsense.base.arrays import Floats

RATE = 48_000
CELL_M = 0.1
TOP_MODE_HZ = 900.0
CROSSOVER_HZ = (600.0, 800.0)  # above it, a take has image sources and no modes
EARLY_S = (0.008, 0.014)  # before it too: a sum of few modes blurs the direct sound, and the near walls' echoes
IMAGES_S = 0.03
LASTS_S = 1.0
RINGING_HZ = (60.0, 400.0)  # between these, a long decay in the bass gives way to the midrange's
DRIVERS = {"sealed": [(65.0, 0.8)], "ported": [(42.0, 1.2), (58.0, 0.6)]}  # each high-pass section's corner and Q


@dataclass(frozen=True, slots=True)
class ModalRoom:
    """Positions count from the corner of the floor that is opposite the notch."""

    size_m: tuple[float, float, float]  # its length and width are whole cells
    notch_m: tuple[float, float] = (0.0, 0.0)
    reverberation_s: float = 0.5
    speed_m_s: float = 343.2
    bass_ringing: float = 1.0  # the decay time of the deepest modes over the midrange's

    @property
    def damping(self) -> float:
        """In nepers a second."""
        return 3 * np.log(10) / self.reverberation_s

    @property
    def volume_m3(self) -> float:
        return (self.size_m[0] * self.size_m[1] - self.notch_m[0] * self.notch_m[1]) * self.size_m[2]

    def holds(self, point_m: Floats, clearance_m: float) -> bool:
        far_m = np.array(self.size_m[:2]) - point_m[:2]
        return min(*point_m[:2], *far_m) > clearance_m and any(far_m > np.add(self.notch_m, clearance_m))

    def pressure(self, source_m: Floats, points_m: Floats, frequencies_hz: Floats) -> np.ndarray:
        """[points, frequencies], beside that at 1 m in free field."""
        radians, weights = self._modes(source_m, points_m)
        lasting = np.interp(np.log(radians / (2 * np.pi) + 1), np.log(RINGING_HZ), (self.bass_ringing, 1))
        s = 2j * np.pi * frequencies_hz + self.damping / lasting[:, None]
        return weights @ (1 / (radians[:, None] ** 2 + s**2)).astype(np.complex64)

    @property
    def midrange_power(self) -> float:
        """The mean square of `pressure` where the modes are dense, away from the walls."""
        return 2 * np.pi * self.speed_m_s / (self.damping * self.volume_m3)

    def responses(self, source_m: Floats, microphones_m: Floats) -> Floats:
        """Impulse responses [microphones, samples] at a small array that stands far from the notch."""
        size = round(LASTS_S * RATE)
        hertz, times_s = np.fft.rfftfreq(size, 1 / RATE), np.arange(size) / RATE
        low = np.interp(hertz, CROSSOVER_HZ, (1, 0))
        images = np.fft.irfft(self._images(source_m, microphones_m, hertz), size)
        modal = np.zeros(len(hertz), complex)
        modal[low > 0] = self.pressure(source_m, microphones_m.mean(0)[None], hertz[low > 0])[0]
        late = np.interp(times_s, (*EARLY_S, 0.8 * LASTS_S, 0.9 * LASTS_S), (0, 1, 1, 0))
        return images + late * np.fft.irfft(low * (modal - np.fft.rfft(images)), size)

    def _modes(self, source_m: Floats, points_m: Floats) -> tuple[Floats, Floats]:
        """Each mode's angular frequency, and its weight [points, modes] on the way from the source."""
        squares, shapes = _plan_modes(self.size_m[:2], self.notch_m)
        places_m = np.vstack([source_m, points_m])
        along_x, along_y = (_spline_weights(places_m[:, axis], shapes.shape[axis]) for axis in (0, 1))
        level = np.einsum("px,py,xym->pm", along_x, along_y, shapes, optimize=True)
        upward = np.pi / self.size_m[2] * np.arange(int(2 * self.size_m[2] * TOP_MODE_HZ / self.speed_m_s) + 1)
        upright = np.cos(places_m[:, 2:] * upward) * np.sqrt(np.where(upward, 2, 1) / self.size_m[2])
        radians = self.speed_m_s * np.sqrt(np.add.outer(squares, upward**2))
        kept = radians < 2 * np.pi * TOP_MODE_HZ
        at_places = (level[:, :, None] * upright[:, None])[:, kept]
        return radians[kept], (4 * np.pi * self.speed_m_s**2 * at_places[0] * at_places[1:]).astype(np.float32)

    def _images(self, source_m: Floats, microphones_m: Floats, hertz: Floats) -> np.ndarray:
        """The spectra of the source and its images in the enclosing box."""
        mirrored = [
            [sign * at_m + 2 * cell * length_m for sign in (1, -1) for cell in range(-3, 4)]
            for at_m, length_m in zip(source_m, self.size_m, strict=True)
        ]
        paths_m = np.linalg.norm(np.array(list(product(*mirrored)))[:, None] - microphones_m, axis=2)
        spectra = np.zeros((len(microphones_m), len(hertz)), complex)
        for path_m in paths_m[paths_m.mean(1) < IMAGES_S * self.speed_m_s]:
            flight_s = path_m / self.speed_m_s
            steps = np.repeat(np.exp(-2j * np.pi * hertz[1] * flight_s)[:, None], len(hertz), 1)
            steps[:, 0] = np.exp(-self.damping * flight_s) / path_m
            spectra += np.cumprod(steps, 1)
        return spectra * np.interp(hertz, (0.8 * hertz[-1], hertz[-1]), (1, 0))


def through_driver(samples: Floats, driver: str, tuning: float) -> Floats:
    """`tuning` moves its corners, as age and heat do."""
    for corner_hz, q in DRIVERS[driver]:
        radians = 2 * np.pi * corner_hz * tuning
        samples = signal.lfilter(*signal.bilinear([1, 0, 0], [1, radians / q, radians**2], RATE), samples)
    return samples


@cache
def _plan_modes(size_m: tuple[float, float], notch_m: tuple[float, float]) -> tuple[Floats, Floats]:
    """The squares of their wavenumbers, and their shapes [x, y, modes], to fourth order in the cell's size."""
    counts, notch = (np.round(np.divide(lengths_m, CELL_M)).astype(int) for lengths_m in (size_m, notch_m))
    air = np.ones(counts, bool)
    air[counts[0] - notch[0] :, counts[1] - notch[1] :] = False
    cells, laplacian = sparse.eye(air.size, format="csr")[:, air.ravel()], 0
    for numbers in (np.arange(air.size).reshape(counts), np.arange(air.size).reshape(counts).T):
        joined = air.ravel()[numbers[:-1]] & air.ravel()[numbers[1:]]
        differences = cells[numbers[1:][joined]] - cells[numbers[:-1][joined]]
        second = differences.T @ differences
        laplacian = laplacian + second + second @ second / 12
    highest = (2 * np.pi * TOP_MODE_HZ / 330 * CELL_M) ** 2
    values, vectors = linalg.eigh(laplacian.toarray().astype(np.float32), subset_by_value=(-1, highest))
    return values.clip(0) / CELL_M**2, (cells @ vectors / CELL_M).reshape(*counts, -1).astype(np.float32)


def _spline_weights(places_m: Floats, count: int) -> Floats:
    """[places, cells]: what interpolates between the cells' centres."""
    return np.array(
        [ndimage.map_coordinates(one, [places_m / CELL_M - 0.5], order=5, mode="reflect") for one in np.eye(count)]
    ).T
