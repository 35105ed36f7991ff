"""Channel lags with no calibration to compare with. Only one that is too long to be the cabinet's counts.

A cabinet bends the direct sound, and where two ways cross over, one microphone may hear the tweeter first and its
neighbour the woofer. That can shift the arrivals by several samples in any pattern, including a converter's. A shorter
lag is therefore left in the signal: it takes a calibration before a wall to tell it from the cabinet.
"""

import numpy as np

from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.spectra import BINS, NOMINAL_RATE, delay, ramp

MAX_DETOUR = 24.0  # samples between one arrival and the next: no cabinet adds a quarter of a metre
MAX_BEND = 1.0  # samples among channels that are in step. A lag is known only as well as they agree
SHARED_HZ = (200.0, 1000.0)  # these waves are long beside an array, so all its microphones hear much the same


def impossible_lags(arrivals: Floats, spectra: Complexes) -> Floats:
    """The samples by which each channel is late [microphones]: all 0 unless no cabinet or room could be the cause.

    Args:
        arrivals: The sample at which each channel first hears the loudspeaker, less the flight to its microphone.
        spectra: The responses [microphones, BINS].
    """
    order, lags = np.argsort(arrivals), np.zeros(len(arrivals))
    for group in np.split(order, np.flatnonzero(np.diff(arrivals[order]) > MAX_DETOUR) + 1):
        lags[group] = np.median(arrivals[group])
    lags -= np.sort(lags)[(len(lags) - 1) // 2]
    if not lags.any():
        return lags
    # A microphone in the cabinet's shadow may first hear an echo. Its channel is late only if all that it hears is.
    as_heard, corrected = (np.linalg.norm(shared_band(each).sum(0)) for each in (spectra, spectra * delay(-lags)))
    return lags if corrected > as_heard else 0 * lags


def check_lags_are_known(arrivals: Floats, lags: Floats, rate: float) -> None:
    """Raise if some channels are late, and what is left once that is corrected could still turn the walls."""
    if np.ptp(lags) and np.ptp(arrivals - lags) > MAX_BEND:
        raise MeasurementError(
            "channel_lag",
            f"The direct sound is up to {1000 * np.ptp(arrivals) / rate:.1f} ms late on some channels, and this "
            "profile cannot time that well enough to correct it. Start all the converters from one clock, or "
            "calibrate with takes before a wall.",
        )


def shared_band(spectra: Complexes) -> Complexes:
    """Responses [microphones, BINS] in the band where they should be alike, each scaled to an energy of 1."""
    hertz = np.linspace(0, NOMINAL_RATE / 2, BINS)
    low = spectra * ramp(hertz / SHARED_HZ[0] - 1) * ramp(2 - hertz / SHARED_HZ[1])
    scaled: Complexes = low / (np.linalg.norm(low, axis=1, keepdims=True) + 1e-30)
    return scaled
