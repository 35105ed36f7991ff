"""The bass of whole rooms, as a sum of their modes. A room is a box, or an L shape: a box with one corner walled off.

The modes of the floor plan are eigenvectors of a finite-difference Laplacian, and the vertical modes are cosines. The
walls are rigid, and all modes decay at the same rate unless `bass_ringing` is set. The loudspeaker is a point source.
Nothing here is shared with the product's models of a room or a driver.
"""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
from scipy import linalg, ndimage, signal, sparse
from simulators.delays import echoes_spectra

from wallsense.base.arrays import Floats

RATE = 48_000
CELL_M = 0.1  # spacing of the floor plan's grid
TOP_MODE_HZ = 900.0  # modes above this frequency are left out
CROSSOVER_HZ = (600.0, 800.0)  # over this band an impulse response fades from modes to image sources
# Over this time an impulse response fades from image sources to modes. A sum of few modes would blur the direct sound
# and the echoes of near walls.
EARLY_S = (0.008, 0.014)
IMAGES_S = 0.03  # image sources that arrive later than this are left out
RESPONSE_S = 1.0  # length of an impulse response
RINGING_HZ = (60.0, 400.0)  # over this band the long decay time of the bass falls to that of the midrange
# Each driver as second-order high-pass sections, each with its corner in hertz and its Q.
DRIVERS = {"sealed": [(65.0, 0.8)], "ported": [(42.0, 1.2), (58.0, 0.6)]}


@dataclass(frozen=True, slots=True)
class ModalRoom:
    """A box or L-shaped room. Positions are measured from the corner of the floor that is opposite the notch."""

    size_m: tuple[float, float, float]  # length, width and height; the first two are multiples of CELL_M
    notch_m: tuple[float, float] = (0.0, 0.0)  # length and width of the corner that is walled off
    reverberation_s: float = 0.5
    speed_m_s: float = 343.2
    bass_ringing: float = 1.0  # ratio of the deepest modes' decay time to that of the midrange

    @property
    def damping(self) -> float:
        """The midrange's rate of decay in amplitude, in nepers per second."""
        return 3 * np.log(10) / self.reverberation_s

    @property
    def volume_m3(self) -> float:
        return (self.size_m[0] * self.size_m[1] - self.notch_m[0] * self.notch_m[1]) * self.size_m[2]

    def holds(self, point_m: Floats, clearance_m: float) -> bool:
        """Whether the point is inside the floor plan, and more than `clearance_m` from every wall."""
        far_m = np.array(self.size_m[:2]) - point_m[:2]
        return min(*point_m[:2], *far_m) > clearance_m and any(far_m > np.add(self.notch_m, clearance_m))

    def pressure(self, source_m: Floats, points_m: Floats, frequencies_hz: Floats) -> np.ndarray:
        """The complex pressure [points, frequencies], relative to the source's pressure at 1 m in free field."""
        modes_rad_s, weights = self._modes(source_m, points_m)
        decay_time_ratio = np.interp(np.log(modes_rad_s / (2 * np.pi) + 1), np.log(RINGING_HZ), (self.bass_ringing, 1))
        s = 2j * np.pi * frequencies_hz + self.damping / decay_time_ratio[:, None]
        return weights @ (1 / (modes_rad_s[:, None] ** 2 + s**2)).astype(np.complex64)

    @property
    def midrange_power(self) -> float:
        """The mean square of `pressure` where the modes are dense, away from the walls."""
        return 2 * np.pi * self.speed_m_s / (self.damping * self.volume_m3)

    def responses(self, source_m: Floats, microphones_m: Floats) -> Floats:
        """Impulse responses [microphones, samples] at a small array that stands far from the notch.

        The early part and the treble come from image sources. The late bass comes from the modes at the array's centre.
        """
        frequencies_hz = np.fft.rfftfreq(round(RESPONSE_S * RATE), 1 / RATE)
        images = np.fft.irfft(self._images(source_m, microphones_m, frequencies_hz))
        modal = self.pressure(source_m, microphones_m.mean(0)[None], frequencies_hz[frequencies_hz < CROSSOVER_HZ[1]])
        return self.with_late_bass(images, modal)

    @staticmethod
    def with_late_bass(images: Floats, modal: np.ndarray) -> Floats:
        """Impulse responses [..., samples] from image sources, with their late bass replaced by that of the modes.

        `modal` holds the modes' pressure [..., bins] at the responses' lowest bins, up to the end of CROSSOVER_HZ.
        """
        size, bins = images.shape[-1], modal.shape[-1]
        low = np.interp(np.arange(bins) * RATE / size, CROSSOVER_HZ, (1, 0))
        late = np.interp(np.arange(size) / RATE, (*EARLY_S, 0.8 * RESPONSE_S, 0.9 * RESPONSE_S), (0, 1, 1, 0))
        return images + late * np.fft.irfft(low * (modal - np.fft.rfft(images)[..., :bins]), size)

    def _modes(self, source_m: Floats, points_m: Floats) -> tuple[Floats, Floats]:
        """The modes' angular frequencies [modes] in rad/s, and their weights [points, modes] from the source."""
        squared_wavenumbers, shapes = _plan_modes(self.size_m[:2], self.notch_m)
        places_m = np.vstack([source_m, points_m])
        along_x, along_y = (_spline_weights(places_m[:, axis], shapes.shape[axis]) for axis in (0, 1))
        horizontal = np.einsum("px,py,xym->pm", along_x, along_y, shapes, optimize=True)
        vertical_wavenumbers = (
            np.pi / self.size_m[2] * np.arange(int(2 * self.size_m[2] * TOP_MODE_HZ / self.speed_m_s) + 1)
        )
        vertical = np.cos(places_m[:, 2:] * vertical_wavenumbers) * np.sqrt(
            np.where(vertical_wavenumbers, 2, 1) / self.size_m[2]
        )
        modes_rad_s = self.speed_m_s * np.sqrt(np.add.outer(squared_wavenumbers, vertical_wavenumbers**2))
        kept = modes_rad_s < 2 * np.pi * TOP_MODE_HZ
        at_places = (horizontal[:, :, None] * vertical[:, None])[:, kept]
        return modes_rad_s[kept], (4 * np.pi * self.speed_m_s**2 * at_places[0] * at_places[1:]).astype(np.float32)

    def _images(self, source_m: Floats, microphones_m: Floats, frequencies_hz: Floats) -> np.ndarray:
        """The spectra [microphones, frequencies] of the source and its images in the box, ignoring the notch."""
        mirrored = [
            [sign * at_m + 2 * cell * length_m for sign in (1, -1) for cell in range(-3, 4)]
            for at_m, length_m in zip(source_m, self.size_m, strict=True)
        ]
        paths_m = np.linalg.norm(np.array(list(product(*mirrored)))[:, None] - microphones_m, axis=2)
        paths_m = paths_m[paths_m.mean(1) < IMAGES_S * self.speed_m_s].T
        flights_s = paths_m / self.speed_m_s
        spectra = echoes_spectra(np.exp(-self.damping * flights_s) / paths_m, flights_s, frequencies_hz)
        return spectra * np.interp(frequencies_hz, (0.8 * frequencies_hz[-1], frequencies_hz[-1]), (1, 0))


def through_driver(samples: Floats, driver: str, tuning: float) -> Floats:
    """Filter samples [..., samples] by a driver of DRIVERS. `tuning` scales its corners, as age and heat do."""
    for corner_hz, q in DRIVERS[driver]:
        corner_rad_s = 2 * np.pi * corner_hz * tuning
        samples = signal.lfilter(*signal.bilinear([1, 0, 0], [1, corner_rad_s / q, corner_rad_s**2], RATE), samples)
    return samples


@cache
def _plan_modes(size_m: tuple[float, float], notch_m: tuple[float, float]) -> tuple[Floats, Floats]:
    """The floor plan's modes: their squared wavenumbers [modes] in 1/m², and their shapes [x, y, modes].

    The Laplacian is accurate to fourth order in the cell size.
    """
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
    """The weights [places, cells] that interpolate between the cells' centres along one axis."""
    return np.array(
        [
            ndimage.map_coordinates(impulse, [places_m / CELL_M - 0.5], order=5, mode="reflect")
            for impulse in np.eye(count)
        ]
    ).T
