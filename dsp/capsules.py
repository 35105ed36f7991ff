"""Which microphones to trust, and whether the direct sound is fit to measure by."""

import numpy as np

from wallsense.dsp import fft
from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.excerpt import SHORT, SIZE, STRONGEST
from wallsense.dsp.timing import DirectSound

GAIN_RANGE = (0.25, 4.0)  # beside the median capsule: ±12 dB is no tolerance, but a fault
NOISY_RATIO = 5.0  # of rms noise, beside the median capsule
HARMLESS_NOISE = 1e-3  # rms beside the strongest arrival
LEAST_LIKENESS = 0.6  # to the calibrated direct sound; a sound device is above 0.85
BAND_GAIN_RANGE = (0.4, 2.5)  # ±8 dB, in one band beside the others
BAND_PHASE_RAD = 0.8


def noise_levels(spectra: Complexes) -> Floats:
    """Each microphone's rms noise, from ahead of the direct sound."""
    ahead = fft.irfft(spectra, SIZE)[:, STRONGEST - 3 * SHORT : STRONGEST - SHORT // 2]
    levels: Floats = np.median(np.abs(ahead), 1) / 0.6745  # for Gaussian noise
    return levels


def faulty_capsules(direct: DirectSound, noise: Floats, peak: float, calibrated: bool) -> dict[int, str]:
    """What is wrong with each microphone that must be left out."""
    gains = np.abs(direct.gains) / (np.median(np.abs(direct.gains)) + 1e-30)
    least, most = GAIN_RANGE if calibrated else (GAIN_RANGE[0] ** 2, GAIN_RANGE[1] ** 2)
    faults = {}
    for index in range(len(gains)):
        if noise[index] > max(NOISY_RATIO * np.median(noise), HARMLESS_NOISE * peak):
            faults[index] = "noisy"
        elif gains[index] < least:
            faults[index] = "dead"
        elif gains[index] > most:
            faults[index] = "far too loud"
        elif calibrated and direct.likeness[index] < LEAST_LIKENESS < np.median(direct.likeness):
            faults[index] = "unlike its calibration"
    return faults


def check_direct_sound(direct: DirectSound) -> None:
    """Raise unless the direct sound is the calibrated one.

    A sweep plays each band at its own moment, so samples that were lost, or a gain that moved, leave some bands
    late or weak beside the others. The echoes then suffer alike, and could be taken for other walls.
    """
    levels, phases = np.abs(direct.band_gains), np.abs(np.angle(direct.band_gains))
    if levels.min() < BAND_GAIN_RANGE[0] or levels.max() > BAND_GAIN_RANGE[1] or phases.max() > BAND_PHASE_RAD:
        raise MeasurementError(
            "dropout",
            "Part of the direct sound is missing or out of step: samples were lost, or the gain moved. Measure again. "
            "If it persists, turn off gain control and echo cancelling, or calibrate again.",
        )
    if np.median(direct.likeness) < LEAST_LIKENESS:
        raise MeasurementError(
            "profile_mismatch",
            f"The direct sound matches the profile's by only {np.median(direct.likeness):.0%}. Check the profile and "
            "the channel order, clear anything that touches the device, or calibrate again.",
        )
