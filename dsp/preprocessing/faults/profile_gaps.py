"""What a profile leaves unknown or unchecked, in the words of a report's warnings."""

import numpy as np

from wallsense.dsp.arrays import Complexes
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.preprocessing.device_model.templates import REMOTE_M
from wallsense.dsp.preprocessing.direct_sound.channel_order import CAPSULE_SPREAD


def calibration_warnings(device: DeviceModel, direct_path: Complexes) -> list[str]:
    """`direct_path` [microphones, bins] is weighted as the responses will be."""
    known = device.calibration
    measured = known.direct_path is not None
    is_remote = np.linalg.norm(device.loudspeaker_m) > REMOTE_M  # then no calibration can measure its directivity
    warnings = []
    if not measured and not known.has_directivity:
        warnings.append("The profile has no calibration: a model stood in for it, and near walls may be missed.")
    elif not measured:
        warnings.append("The profile has no direct path: near walls may be missed.")
    elif not known.has_directivity and not is_remote:
        warnings.append("The profile has no directivity: walls behind the loudspeaker may be missed.")
    if is_remote and not (measured and known.has_directivity):
        warnings.append(
            "The channel order and the array's size cannot be checked with a loudspeaker outside the array's cabinet. "
            "Compare these walls with the room once."
        )
    elif not measured or not known.has_directivity:
        warnings.append(
            "The channel order and the array's size cannot be checked with this profile. If either is wrong, so are "
            "the walls."
        )
    elif _all_alike(direct_path):
        warnings.append(
            "The channel order cannot be checked, as all microphones hear the loudspeaker alike. If it has changed "
            "since calibration, the azimuths are wrong."
        )
    return warnings


def _all_alike(direct_path: Complexes) -> bool:
    """Whether moving each channel to the next microphone would go unnoticed, gains aside."""
    unit = direct_path / (np.linalg.norm(direct_path, axis=1, keepdims=True) + 1e-30)
    return bool(1 - np.mean(np.sum(unit * np.roll(unit, 1, 0).conj(), 1).real ** 2) < CAPSULE_SPREAD)
