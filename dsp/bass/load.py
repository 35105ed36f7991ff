"""From the pressure at the array to the load on the cone.

A source radiates in proportion to the part of the pressure on it that is in phase with its motion. In units of the far
field at 1 m, that is -Im(p)/k, and 1 in free field. The surroundings' share of the pressure is heard at the array, and
is carried to the cone by a Wiener filter: the one that does so best for all the places that a speaker might stand in.

The cone and the microphones as points in free air, which is what a cabinet amounts to in the bass.

Sound has to flow round the cabinet, so the two seem further apart than they are. The calibration tells how far: it is
the distance at which a point source with the loudspeaker's far field would be as loud as the direct path.

What surroundings are like: an even sample of the image sources that walls, shelves and tables make.

The microphones are not at the cone, and a flat array cannot tell up from down. How the pressure at one goes with the
load on the other is therefore taken from these images, each of unknown strength. No single room is assumed.
"""

from dataclasses import dataclass

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.geometry import speed_of_sound
from wallsense.dsp.preprocessing.device_model import NEAREST_M

COMPARED_HZ = np.linspace(225, 425, 5)  # lower, a stored far field is cut too short; higher, the cabinet casts a shadow
STRETCH_RANGE = (0.7, 2.5)  # of the true distance. A sphere gives 1.5; beyond these, the profile's levels are at odds
USUAL_STRETCH = 1.3  # between a bare driver and a squat cabinet
MEASURED_SD, USUAL_SD = 0.04, 0.25  # of the distance
OFF_CENTRE_M = 0.01  # a cone that is nearer to the array's axis lies in no direction from it


@dataclass(frozen=True, slots=True, eq=False)
class NearField:
    cone_m: Floats  # [3]
    microphones_m: Floats  # [microphones, 3]
    distances_m: Floats  # [microphones]: from the cone, as each one's level has it
    distance_sd: float  # as a share of them

    @classmethod
    def of(cls, device: DeviceModel) -> "NearField":
        true_m = np.maximum(np.linalg.norm(device.microphones_m - device.loudspeaker.position_m, axis=1), NEAREST_M)
        heard_m, sd = _heard_distances_m(device), MEASURED_SD
        if heard_m is None or not STRETCH_RANGE[0] < heard_m.mean() / true_m.mean() < STRETCH_RANGE[1]:
            heard_m, sd = USUAL_STRETCH * true_m, USUAL_SD
        centre_m = device.microphones_m.mean(0)
        microphones_m = device.microphones_m - centre_m
        offset_m = device.loudspeaker.position_m - centre_m
        apart_m = np.sqrt(max(np.mean(heard_m**2) - np.mean(np.sum(microphones_m**2, 1)), 0))
        return cls(offset_m * apart_m / max(float(np.linalg.norm(offset_m)), NEAREST_M), microphones_m, heard_m, sd)

    def direct(self, wavenumbers: Floats) -> Complexes:
        """The pressure [microphones, frequencies] in free field, beside that at 1 m."""
        pressure: Complexes = np.exp(-1j * np.outer(self.distances_m, wavenumbers)) / self.distances_m[:, None]
        return pressure

    @property
    def beams(self) -> Floats:
        """Weights [1 or 2, microphones]: the mean pressure, and its rise towards the cone over the array's radius."""
        mean = np.full((1, len(self.microphones_m)), 1 / len(self.microphones_m))
        if np.linalg.norm(self.cone_m[:2]) < OFF_CENTRE_M:
            return mean
        along_m = self.microphones_m[:, :2] @ self.cone_m[:2] / np.linalg.norm(self.cone_m[:2])
        return np.vstack([mean, along_m / max(np.abs(along_m).sum(), NEAREST_M)])


def _heard_distances_m(device: DeviceModel) -> Floats | None:
    known = device.loudspeaker.calibration
    around = known.pickup if known.pickup is not None or known.directivity is None else known.directivity[:, None]
    if around is None or known.direct_path is None:
        return None

    def power(responses: Floats) -> Floats:
        times_s = np.arange(responses.shape[-1]) / device.sample_rate
        spectra: Complexes = responses @ np.exp(-2j * np.pi * np.outer(times_s, COMPARED_HZ))
        powers: Floats = np.abs(spectra) ** 2 + 1e-30
        return powers

    distances_m: Floats = np.sqrt(power(around).mean(0) / power(known.direct_path)).mean(1)
    return distances_m


COUNT = 1000
RANGE_M = (0.1, 8.0)  # further images make ripple that is finer than the bands
CLEARANCE_M = 0.05  # no surface is nearer to the array's centre
ELEVATED_SHARE = 0.3  # in shelves and ceilings; the rest are in upright walls, level with the cone
DEPTHS_M = (0.01, 0.06, 0.12, 0.4, 1.2)  # the quartiles of the way from the cone down to a table or the floor
BELOW_ALONE_SHARE = 0.2  # the cone's own image in that surface, with no wall
NEAR_M = 0.4  # a table's image is no less likely for being nearer than this
DENSITY = 2.6  # the sum of their squared strengths for each factor e of range, at 1 m
GROWTH = 1.5  # the power of range by which that grows: 3 in a closed box, and 0 beside a single wall


@dataclass(frozen=True, slots=True, eq=False)
class Images:
    positions_m: Floats  # [2, COUNT, 3]: each image, and its own image in the surface below
    strengths: Floats  # [2, COUNT]: the standard deviation of each pair's strength, or 0 for one that is absent

    @classmethod
    def around(cls, near: NearField) -> "Images":
        ranges, turns, tilts, depths, kinds = even_sample(COUNT, 5)
        alone = kinds > 1 - BELOW_ALONE_SHARE
        range_m = RANGE_M[0] * (RANGE_M[1] / RANGE_M[0]) ** ranges
        azimuth, elevation = 2 * np.pi * turns, (kinds < ELEVATED_SHARE) * np.pi / 2 * tilts
        rays = np.stack([*(np.cos(elevation) * [np.cos(azimuth), np.sin(azimuth)]), np.sin(elevation)], 1)
        past_array_m = 2 * np.maximum(CLEARANCE_M - rays @ near.cone_m, 0)
        images_m = near.cone_m + rays * ((range_m + past_array_m) * ~alone)[:, None]
        depth_m = np.interp(depths, np.linspace(0, 1, len(DEPTHS_M)), DEPTHS_M)
        mirrored_m = images_m.copy()
        mirrored_m[:, 2] = 2 * (min(near.cone_m[2], 0) - depth_m) - images_m[:, 2]
        growth = np.where(alone, np.maximum(2 * depth_m, NEAR_M), range_m) ** GROWTH
        variances = DENSITY * np.log(RANGE_M[1] / RANGE_M[0]) / COUNT * growth
        return cls(np.stack([images_m, mirrored_m]), np.sqrt(variances) * np.stack([~alone, np.ones(COUNT)]))

    def pressure(self, point_m: Floats, wavenumbers: Floats, widths: Floats) -> Complexes:
        """[COUNT, bands]: the mean over each band of wavenumbers, beside the loudspeaker's at 1 m."""
        paths_m = np.maximum(np.linalg.norm(self.positions_m - point_m, axis=2), 1e-6).astype(np.float32)
        phases = paths_m[..., None] * wavenumbers.astype(np.float32)
        levels = (self.strengths / paths_m).astype(np.float32)[..., None]
        levels = levels * np.sinc(paths_m[..., None] * (widths / (2 * np.pi)).astype(np.float32))
        pressure: Complexes = np.sum(levels * np.cos(phases), 0) - 1j * np.sum(levels * np.sin(phases), 0)
        return pressure


def even_sample(count: int, dimensions: int) -> Floats:
    """[dimensions, count] in the unit cube: a Kronecker sequence, which leaves no gaps as random points would."""
    steps = np.sqrt([2, 3, 5, 7, 11, 13][:dimensions])
    sample: Floats = np.outer(steps, np.arange(count) + 0.5) % 1
    return sample


CENTRES_HZ = 1000 * 2 ** (np.arange(-61, -2) / 12)  # 29 to 841 Hz
EDGES_HZ = 1000 * 2 ** ((np.arange(-61, -1) - 0.5) / 12)
WAVENUMBERS = 2 * np.pi * CENTRES_HZ / speed_of_sound(20.0)
REVERBERATION = 1.5  # the power of all that comes after the images, beside the far field's at 1 m
REVERBERATION_S = 0.036  # in which that falls by a factor of e
MODEL_ERROR = 0.25  # of the pressure in each band, for all that two points in free air leave out
GRADIENT_SHARE = 0.1  # of that error's power, in the difference across the array
USUALLY_KEPT, MIN_KEPT = 0.8, 0.05  # of a band's gain, in a quiet take and at worst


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
        kept = np.clip(explained / self._loads / USUALLY_KEPT, MIN_KEPT, 1)
        unheard = np.maximum(self._loads - explained - from_noise, 0)
        return Load(wiener / kept, unheard / kept**2, from_noise / kept**2)


def as_real(pressure: Complexes) -> Floats:
    """[..., 2 * beams * bands]."""
    return np.ascontiguousarray(pressure, np.complex128).view(np.float64).reshape(*pressure.shape[:-2], -1)
