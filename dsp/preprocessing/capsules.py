"""Which microphones to trust, and whether the direct sound is fit to measure by."""

import numpy as np

from wallsense.dsp import fft
from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.preprocessing.segment import SHORT, SIZE, STRONGEST
from wallsense.dsp.preprocessing.timing import DirectSound

GAIN_RANGE = (0.25, 4.0)  # beside the median capsule: ±12 dB is no tolerance, but a fault
UNCALIBRATED_GAIN_RANGE = (0.04, 25.0)  # a directional loudspeaker alone spreads them by 20 dB
NOISY_RATIO = 5.0  # of rms noise, beside the median capsule
HARMLESS_NOISE = 3e-4  # rms beside the direct sound
LEAST_LIKENESS, SOUND_LIKENESS = 0.7, 0.9  # of one capsule's direct sound to its calibration, and of the others'
LEAST_COHERENCE = 0.8  # of all together
ROTATED_RATIO, LEAST_ROTATED_MISFIT = 4.0, 0.003  # a rotation that fits this much better is no accident
ROUGH_BAND_ERROR = 0.9  # nepers and radians, in one band beside the others: 8 dB, or 50°


def noise_levels(spectra: Complexes) -> Floats:
    """Each microphone's rms noise, from ahead of the direct sound."""
    ahead = fft.irfft(spectra, SIZE)[:, STRONGEST - 3 * SHORT : STRONGEST - SHORT // 2]
    levels: Floats = np.median(np.abs(ahead), 1) / 0.6745  # for Gaussian noise
    return levels


def faulty_capsules(direct: DirectSound, noise: Floats, calibrated: bool) -> dict[int, str]:
    """What is wrong with each microphone that must be left out."""
    gains = np.abs(direct.gains) / (np.median(np.abs(direct.gains)) + 1e-30)
    least, most = GAIN_RANGE if calibrated else UNCALIBRATED_GAIN_RANGE
    faults = {}
    for index in range(len(gains)):
        if noise[index] > max(NOISY_RATIO * np.median(noise), HARMLESS_NOISE * np.median(direct.sizes)):
            faults[index] = "noisy"
        elif gains[index] < least:
            faults[index] = "dead"
        elif gains[index] > most:
            faults[index] = "far too loud"
        elif calibrated and direct.likeness[index] < LEAST_LIKENESS and np.median(direct.likeness) > SOUND_LIKENESS:
            faults[index] = "unlike its calibration"
    return faults


def check_direct_sound(direct: DirectSound) -> None:
    """Raise unless the direct sound is the calibrated one. Near echoes are still in it, so the limits are wide."""
    misfits = 1 - direct.coherences
    if misfits[0] > max(ROTATED_RATIO * misfits.min(), LEAST_ROTATED_MISFIT):
        raise MeasurementError(
            "profile_mismatch",
            f"The direct sound fits the profile better with the channels rotated by {misfits.argmin()}. "
            "Check the channel order, and name the board's loopback channels in the profile.",
        )
    if direct.coherences[0] < LEAST_COHERENCE:
        raise MeasurementError(
            "profile_mismatch",
            f"The direct sound matches the profile's by only {direct.coherences[0]:.0%}. Check the profile and "
            "the channel order, clear anything that touches the device, or calibrate again.",
        )
    check_bands(direct.band_gains, ROUGH_BAND_ERROR)


def check_bands(gains: Complexes, most_error: float) -> None:
    """Raise unless every band of the direct sound arrived in step and at the same gain.

    A sweep plays each band at its own moment, so samples that were lost, or a gain that moved, leave some bands
    late or weak beside the others. The echoes then suffer alike, and could be taken for other walls.
    """
    if np.abs(np.log(gains)).max() > most_error:
        raise MeasurementError(
            "dropout",
            "Part of the direct sound is missing or out of step: samples were lost, or the gain moved. Measure again. "
            "If it persists, turn off gain control and echo cancelling, or calibrate again.",
        )
