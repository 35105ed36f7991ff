"""Which microphones to trust, and whether the direct sound is fit to measure by."""

import numpy as np

from wallsense.dsp import fft
from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.preprocessing.direct_sound.first_arrival import noise_powers
from wallsense.dsp.preprocessing.direct_sound.fit import DirectSound
from wallsense.dsp.spectra import SHORT, SIZE

GAIN_RANGE = (0.25, 4.0)  # beside the median capsule: ±12 dB is no tolerance, but a fault
UNCALIBRATED_GAIN_RANGE = (0.04, 25.0)  # a directional loudspeaker alone spreads them by 20 dB
NOISY_RATIO = 5.0  # of rms noise, beside the median capsule
HARMLESS_NOISE = 3e-4  # rms beside the direct sound
MOST_UNEXPLAINED = 0.2  # of the direct sound's first peak
ODD_ONE_OUT, WELL_EXPLAINED = 0.3, 0.002  # of the first cycle, for one microphone, and for all the others
WIDEST_TONE_DB = 24.0  # from a filter's weakest band to its strongest: tone controls reach ±12 dB
SAME_GROUP = 0.15  # samples, between channels that share a converter
PLANE_SHARE = 0.85  # of the lags' variance: three converters round a ring reach 0.75


def noise_levels(spectra: Complexes) -> Floats:
    """Each microphone's rms noise, from ahead of the direct sound."""
    return np.sqrt(noise_powers(fft.irfft(spectra, SIZE))[:, 0])


def faulty_capsules(direct: DirectSound, spectra: Complexes, peak: float, calibrated: bool) -> dict[int, str]:
    """What is wrong with each microphone that must be left out. `peak` is the direct sound's in `spectra`."""
    noise, levels = noise_levels(spectra), np.stack([np.abs(direct.gains), np.linalg.norm(spectra, axis=1)])
    levels /= np.median(levels, 1, keepdims=True) + 1e-30  # a near wall can hide a direct sound, but not all the echoes
    least, most = GAIN_RANGE if calibrated else UNCALIBRATED_GAIN_RANGE
    faults, others_fit = {}, np.sort(direct.unexplained)[-2] < WELL_EXPLAINED
    for index in range(len(noise)):
        if noise[index] > max(NOISY_RATIO * np.median(noise), HARMLESS_NOISE * peak):
            faults[index] = "noisy"
        elif levels[:, index].max() < least:
            faults[index] = "dead"
        elif levels[:, index].min() > most:
            faults[index] = "far too loud"
        elif direct.unexplained[index] > ODD_ONE_OUT and (others_fit or direct.lags[index]):
            faults[index] = "unlike its calibration"
    return faults


def check_direct_sound(direct: DirectSound, microphones_m: Floats, band: Floats) -> None:
    """Raise unless the direct sound is the calibrated one. A near surface spares its start on some microphone."""
    if direct.has_reversed_way:
        raise reversed_driver()
    if direct.order is not None:
        raise MeasurementError(
            "profile_mismatch",
            f"The direct sound fits the profile better with the microphones in the order {list(direct.order)}. "
            "Check the channel order, and name the board's loopback channels in the profile.",
        )
    if (mismatch := float(np.percentile(direct.mismatches, 20))) > MOST_UNEXPLAINED:
        raise _mismatch(f"The direct sound matches the profile's by only {1 - min(mismatch, 1):.0%}.")
    if direct.lags.any() and _comes_from_elsewhere(direct.arrivals, microphones_m):
        raise _mismatch("The direct sound is early on one side of the array and late on the other.")
    if direct.chain_filter is not None:
        gains = np.abs(direct.chain_filter[:: SIZE // SHORT])[band > band.max() / 2]
        if (span_db := 20 * np.log10(gains.max() / gains.min())) > WIDEST_TONE_DB:
            raise _mismatch(f"The direct sound's tone differs from the profile's by {span_db:.0f} dB.")


def reversed_driver() -> MeasurementError:
    """Such a take is of no use for the walls either: the notch at its crossover would pass for a table."""
    return MeasurementError(
        "reversed_driver",
        "The woofer or the tweeter is reversed: against the calibration, the bass has the opposite polarity to the "
        "treble. Check the wires of both, and the polarities in the crossover. If it was meant, calibrate again.",
    )


def _mismatch(seen: str) -> MeasurementError:
    return MeasurementError(
        "profile_mismatch",
        f"{seen} Check the profile, the channel order and the sample rate, clear anything that covers the device, "
        "or calibrate again.",
    )


def _comes_from_elsewhere(arrivals: Floats, microphones_m: Floats) -> bool:
    """Converters split the channels into groups. A loudspeaker in another place shifts them by their positions."""
    ordered = np.sort(arrivals)
    two_groups = max(np.ptp(part) for part in np.split(ordered, [np.argmax(np.diff(ordered)) + 1])) < SAME_GROUP
    plane = np.column_stack([microphones_m[:, :2], np.ones(len(arrivals))])
    left = arrivals - plane @ np.linalg.lstsq(plane, arrivals)[0]
    return bool(not two_groups and left.var() < (1 - PLANE_SHARE) * arrivals.var())
