"""From the pressure at the array to the load on the cone.

A source radiates in proportion to the part of the pressure on it that is in phase with its motion. In units of the far
field at 1 m, that load is -Im(p)/k, and is 1 in free field. The array hears the pressure that the surroundings add, but
the microphones are not at the cone, and a flat array cannot tell up from down. So the load is estimated by a Wiener
filter: the one that does best over all the places that a speaker might stand in. No single room is assumed.

- `NearField` places the cone and the microphones as points in free air, which is what a cabinet amounts to in the bass.
- `_Images` is an even sample of the image sources that walls, shelves and tables make, each of unknown strength.
- `LoadModel` works out from both how the pressures and the load vary together, and gives the filter for a take's noise.
"""

from dataclasses import dataclass

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.geometry import speed_of_sound
from wallsense.dsp.preprocessing.device_model import MIN_PATH_M

# The twelfth-octave bands of a report's bass.
CENTRES_HZ = 1000 * 2 ** (np.arange(-61, -2) / 12)  # 29 to 841 Hz
EDGES_HZ = 1000 * 2 ** ((np.arange(-61, -1) - 0.5) / 12)
WAVENUMBERS = 2 * np.pi * CENTRES_HZ / speed_of_sound(20.0)

# The apparent distance from the cone to the microphones.
# It is read at these frequencies. Lower, a stored far field is cut too short, and higher, the cabinet casts a shadow.
COMPARED_HZ = np.linspace(225, 425, 5)
STRETCH_RANGE = (0.7, 2.5)  # over the true distance. A sphere gives 1.5. Beyond these, the profile's levels are at odds
USUAL_STRETCH = 1.3  # assumed if it cannot be read: between that of a bare driver and that of a squat cabinet
MEASURED_SD, USUAL_SD = 0.04, 0.25  # its standard deviation as a fraction of itself, if it was read and if assumed
OFF_CENTRE_M = 0.01  # a cone that is nearer than this to the array's axis lies in no direction from it

# The image sources.
IMAGE_COUNT = 1000
IMAGE_RANGE_M = (0.1, 8.0)  # from the cone. Further images make ripple that is finer than the bands
CLEARANCE_M = 0.05  # no surface is nearer than this to the array's centre
ELEVATED_FRACTION = 0.3  # so many lie in shelves and ceilings. The rest are in upright walls, level with the cone
BELOW_ONLY_FRACTION = 0.2  # so many are only the cone's image in the surface below it, with no wall
DEPTHS_M = (0.01, 0.06, 0.12, 0.4, 1.2)  # the quartiles of the way from the cone down to that table or floor
MIN_BELOW_RANGE_M = 0.4  # a table's image is no less likely for being nearer than this
DENSITY = 2.6  # the sum of the images' squared strengths for each factor e of range, at 1 m
DENSITY_EXPONENT = 1.5  # the power of range by which that grows: 3 in a closed box, and 0 beside a single wall

# The Wiener filter. Pressures are in units of the far field at 1 m.
REVERBERATION_POWER = 1.5  # of all that comes after the images
REVERBERATION_S = 0.036  # the time in which that falls by a factor of e
MODEL_ERROR = 0.25  # the rms error of the mean pressure in each band, for all that points in free air leave out
GRADIENT_ERROR_FRACTION = 0.1  # the difference across the array has this fraction of that error's power
# The filter shrinks its estimates towards free field. It keeps the first fraction of a band's gain in a quiet take. Any
# further shrinking is undone, as if it kept at least the second.
USUAL_SHRINKAGE, MIN_SHRINKAGE = 0.8, 0.05


@dataclass(frozen=True, slots=True, eq=False)
class NearField:
    """The cone and the microphones as points in free air, measured from the microphones' mean position.

    Sound has to flow round the cabinet, so the two seem further apart than they are. The calibration tells how far: it
    is the distance at which a point source with the loudspeaker's far field would be as loud as the direct path.
    """

    cone_m: Floats  # [3]
    microphones_m: Floats  # [microphones, 3]
    distances_m: Floats  # [microphones]: each one's apparent distance from the cone
    distance_sd: float  # as a fraction of those distances

    @classmethod
    def of(cls, device: DeviceModel) -> "NearField":
        true_m = np.maximum(np.linalg.norm(device.microphones_m - device.loudspeaker.position_m, axis=1), MIN_PATH_M)
        apparent_m, sd = _apparent_distances_m(device), MEASURED_SD
        if apparent_m is None or not STRETCH_RANGE[0] < apparent_m.mean() / true_m.mean() < STRETCH_RANGE[1]:
            apparent_m, sd = USUAL_STRETCH * true_m, USUAL_SD
        centre_m = device.microphones_m.mean(0)
        microphones_m = device.microphones_m - centre_m
        offset_m = device.loudspeaker.position_m - centre_m
        apart_m = np.sqrt(max(np.mean(apparent_m**2) - np.mean(np.sum(microphones_m**2, 1)), 0))
        cone_m = offset_m * apart_m / max(float(np.linalg.norm(offset_m)), MIN_PATH_M)
        return cls(cone_m, microphones_m, apparent_m, sd)

    def direct(self, wavenumbers: Floats) -> Complexes:
        """The pressure [microphones, frequencies] in free field, over that at 1 m."""
        pressure: Complexes = np.exp(-1j * np.outer(self.distances_m, wavenumbers)) / self.distances_m[:, None]
        return pressure

    @property
    def beams(self) -> Floats:
        """Weights [1 or 2, microphones] for the mean pressure, and for its gradient towards an off-centre cone."""
        mean = np.full((1, len(self.microphones_m)), 1 / len(self.microphones_m))
        if np.linalg.norm(self.cone_m[:2]) < OFF_CENTRE_M:
            return mean
        along_m = self.microphones_m[:, :2] @ self.cone_m[:2] / np.linalg.norm(self.cone_m[:2])
        return np.vstack([mean, along_m / max(np.abs(along_m).sum(), MIN_PATH_M)])


def _apparent_distances_m(device: DeviceModel) -> Floats | None:
    """The apparent distances [microphones], or None if the calibration lacks the direct path or the far field."""
    calibration = device.loudspeaker.calibration
    if calibration.polar_responses is None or calibration.direct_path is None:
        return None

    def power(responses: Floats) -> Floats:
        times_s = np.arange(responses.shape[-1]) / device.sample_rate
        spectra: Complexes = responses @ np.exp(-2j * np.pi * np.outer(times_s, COMPARED_HZ))
        powers: Floats = np.abs(spectra) ** 2 + 1e-30
        return powers

    distances_m: Floats = np.sqrt(power(calibration.polar_responses).mean(0) / power(calibration.direct_path)).mean(1)
    return distances_m


@dataclass(frozen=True, slots=True, eq=False)
class _Images:
    """A sample of the image sources around a cone. They come in pairs, which share one unknown strength."""

    positions_m: Floats  # [2, IMAGE_COUNT, 3]: each image, and its own image in the surface below
    strengths: Floats  # [2, IMAGE_COUNT]: the standard deviation of each pair's strength, or 0 for one that is absent

    @classmethod
    def around(cls, near: NearField) -> "_Images":
        ranges, turns, tilts, depths, kinds = _even_sample(IMAGE_COUNT, 5)
        below_only = kinds > 1 - BELOW_ONLY_FRACTION
        range_m = IMAGE_RANGE_M[0] * (IMAGE_RANGE_M[1] / IMAGE_RANGE_M[0]) ** ranges
        azimuth, elevation = 2 * np.pi * turns, (kinds < ELEVATED_FRACTION) * np.pi / 2 * tilts
        level = np.cos(elevation)
        rays = np.stack([level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)], 1)
        # A surface on the far side of the array must clear the array too.
        past_array_m = 2 * np.maximum(CLEARANCE_M - rays @ near.cone_m, 0)
        images_m = near.cone_m + rays * ((range_m + past_array_m) * ~below_only)[:, None]
        depth_m = np.interp(depths, np.linspace(0, 1, len(DEPTHS_M)), DEPTHS_M)
        mirrored_m = images_m.copy()
        mirrored_m[:, 2] = 2 * (min(near.cone_m[2], 0) - depth_m) - images_m[:, 2]
        growth = np.where(below_only, np.maximum(2 * depth_m, MIN_BELOW_RANGE_M), range_m) ** DENSITY_EXPONENT
        variances = DENSITY * np.log(IMAGE_RANGE_M[1] / IMAGE_RANGE_M[0]) / IMAGE_COUNT * growth
        return cls(np.stack([images_m, mirrored_m]), np.sqrt(variances) * np.stack([~below_only, np.ones(IMAGE_COUNT)]))

    def pressure(self, point_m: Floats, wavenumbers: Floats, widths: Floats) -> Complexes:
        """Each pair's pressure [IMAGE_COUNT, bands] at a point, averaged over bands of wavenumbers of these widths."""
        paths_m = np.maximum(np.linalg.norm(self.positions_m - point_m, axis=2), 1e-6).astype(np.float32)
        phases = paths_m[..., None] * wavenumbers.astype(np.float32)
        levels = (self.strengths / paths_m).astype(np.float32)[..., None]
        levels = levels * np.sinc(paths_m[..., None] * (widths / (2 * np.pi)).astype(np.float32))
        pressure: Complexes = np.sum(levels * np.cos(phases), 0) - 1j * np.sum(levels * np.sin(phases), 0)
        return pressure


def _even_sample(count: int, dimensions: int) -> Floats:
    """Points [dimensions, count] in the unit cube: a Kronecker sequence, which has none of a random sample's gaps."""
    steps = np.sqrt([2, 3, 5, 7, 11, 13][:dimensions])
    sample: Floats = np.outer(steps, np.arange(count) + 0.5) % 1
    return sample


@dataclass(frozen=True, slots=True, eq=False)
class Load:
    """The Wiener filter for one take's noise. It takes echoes as `as_real` gives them."""

    wiener: Floats  # [values, bands]: from the echoes to the power gain over free field, less 1
    unheard_variance: Floats  # [bands]: of the part of that gain which the array cannot hear, in a usual place
    noise_variance: Floats  # [bands]: what the take's noise adds to that


class LoadModel:
    """The covariance of the pressures at one device's array and the load on its cone, over all likely places.

    Attributes:
        near: The positions that it was worked out for.
        free_field: [beams, bands]: the direct sound, with the beams of `NearField.beams`.
        usual_power: [bands]: the expected power of the echoes in the mean pressure.
    """

    def __init__(self, near: NearField) -> None:
        images, widths = _Images.around(near), 2 * np.pi * np.diff(EDGES_HZ) / speed_of_sound(20.0)
        beams = np.zeros((images.strengths.shape[1], len(near.beams), len(WAVENUMBERS)), complex)
        for point_m, weights in zip(near.microphones_m, near.beams.T, strict=True):  # one at a time, to spare memory
            beams += weights[:, None] * images.pressure(point_m, WAVENUMBERS, widths)[:, None]
        loads = -images.pressure(near.cone_m, WAVENUMBERS, widths).imag / WAVENUMBERS
        by_image = np.hstack([as_real(beams), loads])  # [images, the pressures' real values and then the loads]
        covariance = by_image.T @ by_image

        # Reverberation is unrelated from band to band, and as correlated at two points as a diffuse field is.
        late = REVERBERATION_POWER / 2 / (1 + np.diff(EDGES_HZ) * REVERBERATION_S)
        points_m = np.vstack([near.microphones_m, near.cone_m])
        apart_m = np.linalg.norm(points_m[:, None] - points_m, axis=2)
        mixes = np.zeros((len(near.beams) + 1, len(points_m)))
        mixes[:-1, :-1], mixes[-1, -1] = near.beams, 1
        diffuse = mixes @ np.sinc(apart_m * WAVENUMBERS[:, None, None] / np.pi) @ mixes.T * late[:, None, None]
        count, values = len(WAVENUMBERS), 2 * beams[0].size
        for band in range(count):
            real = 2 * (np.arange(len(near.beams)) * count + band)
            # The load is the imaginary part of the pressure at the cone, times -1/k.
            imaginary = np.append(real + 1, values + band)
            scales = np.append(np.ones(len(real)), -1 / WAVENUMBERS[band])
            covariance[np.ix_(real, real)] += diffuse[band, :-1, :-1]
            covariance[np.ix_(imaginary, imaginary)] += diffuse[band] * np.outer(scales, scales)

        self._pressure_covariance = covariance[:values, :values]
        self._cross_covariance = covariance[:values, values:]
        self._load_variances = np.diag(covariance)[values:]
        beam_variances = MODEL_ERROR**2 * np.array([1.0, GRADIENT_ERROR_FRACTION])
        self._model_variances = np.repeat(beam_variances[: len(near.beams)], 2 * count)
        self.usual_power = np.diag(self._pressure_covariance)[: 2 * count].reshape(-1, 2).sum(1)
        self.near = near
        self.free_field = near.beams @ near.direct(WAVENUMBERS)

    def under(self, noise: Floats) -> Load:
        """The Wiener filter for pressures whose errors have this power [beams, bands]."""
        noise = np.repeat(noise.ravel() / 2, 2)
        wiener = np.linalg.solve(
            self._pressure_covariance + np.diag(self._model_variances + noise), self._cross_covariance
        )
        explained, from_noise = np.sum(self._cross_covariance * wiener, 0), noise @ wiener**2
        # Under noise the filter leans towards free field. That is no evidence against the walls, so it is undone.
        shrinkage = np.clip(explained / self._load_variances / USUAL_SHRINKAGE, MIN_SHRINKAGE, 1)
        unheard = np.maximum(self._load_variances - explained - from_noise, 0)
        return Load(wiener / shrinkage, unheard / shrinkage**2, from_noise / shrinkage**2)


def as_real(pressure: Complexes) -> Floats:
    """Pressures [..., beams, bands] as real values [..., 2 * beams * bands], each real part before its imaginary."""
    return np.ascontiguousarray(pressure, np.complex128).view(np.float64).reshape(*pressure.shape[:-2], -1)
