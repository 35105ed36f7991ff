"""Loudspeakers whose bass cannot be measured from the array in any room, and what to tell their users.

The calibration gives the reason with its remedy. Each report then gives the same reason, so that no take is blamed.
"""

from typing import NamedTuple

import numpy as np

from wallsense.dsp.arrays import Floats
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.preprocessing.device_model.templates import REMOTE_M

PATTERN_HZ = np.linspace(200, 400, 5)  # the lowest band that a stored directivity holds well
# The weakest direction's power beside the strongest's. A large box loses about 6 dB at its back.
MAX_NULL_POWER = 10 ** (-12 / 10)


class Explanation(NamedTuple):
    warning: str
    remedy: str


EXPLANATIONS = {
    "remote": Explanation(
        f"The bass is not measured: the loudspeaker is more than {REMOTE_M:g} m from the array, which cannot hear the "
        "load on its cone from there. The walls stand in.",
        "No calibration changes that.",
    ),
    "directional": Explanation(
        "The bass is neither measured nor corrected: it is directional, as an open baffle's or a cardioid's is.",
        "Walls do not raise such bass as they do a box's, so a correction would do more harm than good.",
    ),
    "compressor": Explanation(
        "The bass is not measured: at calibration, a compressor or limiter changed its level during the sweep. "
        "The walls stand in.",
        "To have it measured, calibrate again with dynamic bass off, or with a --level at which it does not act.",
    ),
}


def find_obstacle(device: DeviceModel) -> str | None:
    """The key in EXPLANATIONS of what keeps this device's one loudspeaker from being measured, if anything does."""
    known = device.calibration
    if np.linalg.norm(device.loudspeaker_m) > REMOTE_M:
        return "remote"
    around = known.directivity if known.pickup is None else known.pickup
    if around is not None and _has_null(around, device.sample_rate):
        return "directional"
    return known.bass_obstacle


def _has_null(around: Floats, sample_rate: int) -> bool:
    """Whether responses [angles, ..., samples] are far weaker in one direction than in another, even in the bass."""
    times_s = np.arange(around.shape[-1]) / sample_rate
    spectra = around @ np.exp(-2j * np.pi * np.outer(times_s, PATTERN_HZ))
    powers = np.sum(np.abs(spectra.reshape(len(around), -1)) ** 2, 1)
    return bool(powers.min() < MAX_NULL_POWER * powers.max())
