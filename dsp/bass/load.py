"""From the pressure at the array to the load on the cone.

A source radiates in proportion to the part of the pressure on it that is in phase with its motion. In units of the far
field at 1 m, that is -Im(p)/k, and 1 in free field. The surroundings' share of the pressure is heard at the array, and
is carried to the cone by a Wiener filter: the one that does so best for all the images that a place might have.
"""

from dataclasses import dataclass

import numpy as np

from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.bass.bands import GAIN_RANGE_DB, SD_RANGE_DB, BassBand
from wallsense.dsp.bass.images import Images
from wallsense.dsp.bass.near_field import NearField
from wallsense.dsp.geometry import speed_of_sound

CENTRES_HZ = np.round(1000 * 2 ** (np.arange(-20, -1) / 6))  # 99 to 794 Hz: a calibration holds nothing lower
WITHIN_BAND = 2 ** (np.array([-1, 0, 1]) / 18)
LEAST_PATTERN = 0.01  # in power: a weaker one is lost in MODEL_ERROR
USUALLY_KEPT, LEAST_KEPT = 0.8, 0.05  # of a band's gain, in a quiet take and at worst
LEAST_BUSY = 0.25  # of the images' expected power
NOISE_OCTAVES = 0.2  # a standard deviation: a knock spoils about this much of a sweep
MODEL_ERROR = 0.3  # of the pressure in each bin, for all that two points in free air leave out
GRADIENT_SHARE = 0.1  # of that error's power, in the difference across the array
REVERBERATION = 1.0  # the first guess at its pressure in each bin


@dataclass(frozen=True, slots=True, eq=False)
class Load:
    """The radiated power against free field, in each band, as a linear function of the pressure at the array."""

    free_field: Complexes  # [beams, bins]
    wiener: Complexes  # [beams, bins, bands]
    variances: Floats  # [bands]: from noise, and from what the array cannot tell

    def power(self, pressure: Complexes) -> Floats:
        return 1 + self.change(pressure - self.free_field)

    def change(self, pressure: Complexes) -> Floats:
        """[..., bands], for a change [..., beams, bins] in the pressure."""
        change: Floats = np.tensordot(pressure, self.wiener, 2).real
        return change


class LoadModel:
    """For one device. Pressures are [beams, bins], as `NearField.beams` gives them."""

    def __init__(self, near: NearField, frequencies_hz: Floats) -> None:
        wavenumbers, images = 2 * np.pi * frequencies_hz / speed_of_sound(20.0), Images.around(near)
        beams = np.zeros((images.strengths.shape[1], len(near.beams), len(wavenumbers)), complex)
        for point_m, weights in zip(near.microphones_m, near.beams.T, strict=True):  # one at a time, to spare memory
            beams += weights[:, None] * images.pressure(point_m, wavenumbers)[:, None]
        heard = _real(beams)
        in_bands = 2 * np.pi * np.outer(CENTRES_HZ, WITHIN_BAND).ravel() / speed_of_sound(20.0)
        loads = -images.pressure(near.cone_m, in_bands).imag / in_bands
        loads = loads.reshape(len(loads), len(CENTRES_HZ), -1).mean(2)
        # The images' echoes are short beside the window, so far fewer patterns than bins describe them all.
        powers, patterns = np.linalg.eigh(heard.T @ heard)
        powers, patterns = powers[powers > LEAST_PATTERN], patterns[:, powers > LEAST_PATTERN]
        self._heard = patterns * np.sqrt(powers)  # [2 * beams * bins, patterns]
        self._loads = (patterns / np.sqrt(powers)).T @ (heard.T @ loads)  # [patterns, bands]
        self._unheard = np.maximum(np.sum(loads**2, 0) - np.sum(self._loads**2, 0), 0)
        self._usual_power = float(np.sum(self._heard[: 2 * len(wavenumbers)] ** 2)) / len(wavenumbers)
        self._neighbours = np.exp(-0.5 * (np.log2(frequencies_hz / frequencies_hz[:, None]) / NOISE_OCTAVES) ** 2)
        self.direct = near.direct(wavenumbers)
        self.beams = near.beams

    def fit(self, pressure: Complexes, doubt: Floats) -> Load:
        """`doubt` [bins] is the power of the errors that are known beforehand. The noise is found from the misfit."""
        free_field, shares = self.beams @ self.direct, np.array([[1.0], [GRADIENT_SHARE]])[: len(self.beams)]
        echoes, precisions = pressure - free_field, 1 / (REVERBERATION**2 + doubt)
        weighted, curvature = self._normal_equations(shares / precisions)
        fitting = weighted @ np.linalg.inv(curvature)
        misfit = _real(echoes) - self._heard @ (_real(echoes) @ fitting)
        left_out = misfit / (1 - np.sum(fitting * self._heard, 1))  # each bin, less what the others foretell
        nearby = self._neighbours * precisions
        noise = np.mean(left_out.reshape(*pressure.shape, 2) ** 2, 2) @ nearby.T / nearby.sum(1) + doubt * shares

        weighted, curvature = self._normal_equations(noise + MODEL_ERROR**2 * shares)
        weights = weighted @ np.linalg.solve(curvature, self._loads)
        # What the array cannot tell grows with the echoes: a bookcase has more of them than a stand.
        unheard = self._unheard + np.sum((self._loads - self._heard.T @ weights) ** 2, 0)
        busy = max(np.average(np.abs(echoes[0]) ** 2, weights=precisions) / self._usual_power, LEAST_BUSY)
        variances = busy * unheard + np.repeat(noise.ravel(), 2) @ weights**2
        # Under noise the filter leans towards free field. That is no finding, and must not count against the walls.
        kept = np.sum(self._loads * (self._heard.T @ weights), 0) / np.sum(self._loads**2, 0)
        kept = np.clip(kept / USUALLY_KEPT, LEAST_KEPT, 1)
        weights, variances = weights / kept, variances / kept**2
        weights = weights.reshape(*pressure.shape, 2, -1)
        return Load(free_field, weights[:, :, 0] - 1j * weights[:, :, 1], variances)

    def _normal_equations(self, noise: Floats) -> tuple[Floats, Floats]:
        """For the strength of each pattern, under noise of this power [beams, bins]."""
        weighted = self._heard / np.repeat(noise.ravel(), 2)[:, None]
        return weighted, self._heard.T @ weighted + np.eye(weighted.shape[1])


def in_decibels(power: Floats, sds: Floats) -> tuple[BassBand, ...]:
    """A power cannot be negative, so one that is within its deviation of zero is raised to about half of that."""
    positive = (power + np.hypot(power, sds)) / 2
    gains_db = np.clip(10 * np.log10(positive), *GAIN_RANGE_DB)
    sds_db = np.clip(10 * np.arcsinh(sds / positive) / np.log(10), *SD_RANGE_DB)
    return tuple(map(BassBand, CENTRES_HZ.tolist(), gains_db.tolist(), sds_db.tolist()))


def _real(pressure: Complexes) -> Floats:
    """[..., 2 * beams * bins]."""
    return np.stack([pressure.real, pressure.imag], -1).reshape(*pressure.shape[:-2], -1).astype(np.float64)
