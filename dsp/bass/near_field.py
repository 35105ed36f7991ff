"""The cone and the microphones as points in free air, which is what a cabinet amounts to in the bass.

Sound has to flow round the cabinet, so the two seem further apart than they are. The calibration tells how far: it is
the distance at which a point source with the loudspeaker's far field would be as loud as the direct path.
"""

from dataclasses import dataclass

import numpy as np

from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.preprocessing.device_model.templates import NEAREST_M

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
        true_m = np.maximum(np.linalg.norm(device.microphones_m - device.loudspeaker_m, axis=1), NEAREST_M)
        heard_m, sd = _heard_distances_m(device), MEASURED_SD
        if heard_m is None or not STRETCH_RANGE[0] < heard_m.mean() / true_m.mean() < STRETCH_RANGE[1]:
            heard_m, sd = USUAL_STRETCH * true_m, USUAL_SD
        centre_m = device.microphones_m.mean(0)
        microphones_m = device.microphones_m - centre_m
        offset_m = device.loudspeaker_m - centre_m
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
    known = device.calibration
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
