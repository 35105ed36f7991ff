"""From the pressure at the array to the load on the cone.

A source radiates in proportion to the part of the pressure on it that is in phase with its motion. In units of the far
field at 1 m, that is -Im(p)/k, and 1 in free field. The surroundings' share of the pressure is heard at the array, and
is carried to the cone by a Wiener filter: the one that does so best for all the places that a speaker might stand in.
"""

from dataclasses import dataclass

import numpy as np

from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.bass.images import Images
from wallsense.dsp.bass.near_field import NearField
from wallsense.dsp.geometry import speed_of_sound

CENTRES_HZ = 1000 * 2 ** (np.arange(-61, -2) / 12)  # 29 to 841 Hz
EDGES_HZ = 1000 * 2 ** ((np.arange(-61, -1) - 0.5) / 12)
WAVENUMBERS = 2 * np.pi * CENTRES_HZ / speed_of_sound(20.0)
REVERBERATION = 1.5  # the power of all that comes after the images, beside the far field's at 1 m
REVERBERATION_S = 0.036  # in which that falls by a factor of e
MODEL_ERROR = 0.25  # of the pressure in each band, for all that two points in free air leave out
GRADIENT_SHARE = 0.1  # of that error's power, in the difference across the array
USUALLY_KEPT, LEAST_KEPT = 0.8, 0.05  # of a band's gain, in a quiet take and at worst


@dataclass(frozen=True, slots=True, eq=False)
class Load:
    """The Wiener filter for one take's noise. It takes echoes as `as_real` gives them."""

    wiener: Floats  # [values, bands]: to the radiated power against free field, less 1
    unheard: Floats  # [bands]: the variance of what the array cannot tell, in a usual place
    noise: Floats  # [bands]: the variance that noise adds


class LoadModel:
    """For one device. Pressures are [beams, bands], as `NearField.beams` gives them."""

    def __init__(self, near: NearField) -> None:
        images, widths = Images.around(near), 2 * np.pi * np.diff(EDGES_HZ) / speed_of_sound(20.0)
        beams = np.zeros((images.strengths.shape[1], len(near.beams), len(WAVENUMBERS)), complex)
        for point_m, weights in zip(near.microphones_m, near.beams.T, strict=True):  # one at a time, to spare memory
            beams += weights[:, None] * images.pressure(point_m, WAVENUMBERS, widths)[:, None]
        loads = -images.pressure(near.cone_m, WAVENUMBERS, widths).imag / WAVENUMBERS
        both = np.hstack([as_real(beams), loads])

        # Reverberation is unrelated from band to band, and as alike at two points as a diffuse field is.
        late = REVERBERATION / 2 / (1 + np.diff(EDGES_HZ) * REVERBERATION_S)
        points_m = np.vstack([near.microphones_m, near.cone_m])
        apart_m = np.linalg.norm(points_m[:, None] - points_m, axis=2)
        mixes = np.zeros((len(near.beams) + 1, len(points_m)))
        mixes[:-1, :-1], mixes[-1, -1] = near.beams, 1
        diffuse = mixes @ np.sinc(apart_m * WAVENUMBERS[:, None, None] / np.pi) @ mixes.T * late[:, None, None]
        count, values = len(WAVENUMBERS), 2 * beams[0].size
        covariance = both.T @ both
        for band in range(count):
            real = 2 * (np.arange(len(near.beams)) * count + band)
            imaginary, scales = (
                np.append(real + 1, values + band),
                np.append(np.ones(len(real)), -1 / WAVENUMBERS[band]),
            )
            covariance[np.ix_(real, real)] += diffuse[band, :-1, :-1]
            covariance[np.ix_(imaginary, imaginary)] += diffuse[band] * np.outer(scales, scales)
        self._heard, self._shared = covariance[:values, :values], covariance[:values, values:]
        self._loads = np.diag(covariance)[values:]
        self._errors = np.repeat(MODEL_ERROR**2 * np.array([1.0, GRADIENT_SHARE])[: len(near.beams)], 2 * count)
        self.usual_power = np.diag(self._heard)[: 2 * count].reshape(-1, 2).sum(1)
        self.near = near
        self.free_field = near.beams @ near.direct(WAVENUMBERS)

    def under(self, noise: Floats) -> Load:
        """`noise` is the power of each pressure's error."""
        noise = np.repeat(noise.ravel() / 2, 2)
        wiener = np.linalg.solve(self._heard + np.diag(self._errors + noise), self._shared)
        explained, from_noise = np.sum(self._shared * wiener, 0), noise @ wiener**2
        # Under noise the filter leans towards free field. That is no finding, and must not count against the walls.
        kept = np.clip(explained / self._loads / USUALLY_KEPT, LEAST_KEPT, 1)
        unheard = np.maximum(self._loads - explained - from_noise, 0)
        return Load(wiener / kept, unheard / kept**2, from_noise / kept**2)


def as_real(pressure: Complexes) -> Floats:
    """[..., 2 * beams * bands]."""
    return np.ascontiguousarray(pressure, np.complex128).view(np.float64).reshape(*pressure.shape[:-2], -1)
