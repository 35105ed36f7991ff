"""The harmonic distortion of a sweep, and whether the driver or a microphone made it.

Deconvolution gathers each harmonic into a pulse of its own, ahead of the direct sound. Each is compared with the
direct sound at the frequency at which it is heard, so that the room and the responses of driver and capsules cancel.
A driver's harmonics reach all microphones as its sound does. What one microphone has beyond that is its own.
"""

from typing import NamedTuple

import numpy as np

from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.deconvolution import Responses
from wallsense.dsp.preprocessing.segment import cut_segment
from wallsense.dsp.spectra import taper
from wallsense.dsp.sweep import NYQUIST_SHARE, harmonic_lead_s, swept_band_hz

ORDERS = (2, 3, 4, 5)
LOWEST_HZ = 250.0  # of the fundamental. Lower, a healthy small driver distorts, and so does a bass compressor
HIGHEST_HZ = 7500.0  # of a harmonic: what every board passes
MAX_PULSE_S = 0.02
AHEAD_SHARE = 0.25  # of a pulse's window lies before its peak
NOISE_SHARE = 0.45  # of the responses' length after the direct sound, where there is neither room nor harmonic
NOISE_MARGIN = 2.0  # times the noise's power is taken off, so that noise alone seldom leaves any distortion
CLEAR_OF_NOISE = 8.0  # in power, for a single microphone: a dead one's noise would pass for any amount of distortion


class Distortion(NamedTuple):
    """As shares of the fundamental, in the octave that has most."""

    driver: float  # what all microphones share. It includes the amplifier, and capsules that all saturate alike
    microphones: Floats  # [microphones]: what each adds to that
    noise: float  # the share that noise alone would give at the typical microphone


def measure_distortion(responses: Responses, duration_s: float, range_hz: tuple[float, float]) -> Distortion:
    """From the responses to a `device_sweep` of this length and range."""
    rate, strongest = responses.sample_rate, cut_segment(responses).strongest_sample
    leads = [harmonic_lead_s(order, rate, duration_s, range_hz) * rate for order in (*ORDERS, ORDERS[-1] + 1)]
    size = round(min(MAX_PULSE_S * rate, leads[-1] - leads[-2]))
    frequencies_hz, ahead = np.fft.rfftfreq(size, 1 / rate), round(AHEAD_SHARE * size)

    def spectra_at(sample: float) -> Complexes:
        pulses = responses.samples.take(round(sample) - ahead + np.arange(size), 1, mode="wrap")
        return np.fft.rfft(pulses * taper(size, ahead, 2 * ahead))

    direct, noise = spectra_at(strongest), spectra_at(strongest + NOISE_SHARE * responses.samples.shape[1])
    harmonics = np.stack([spectra_at(strongest - lead) for lead in leads[:-1]])  # [orders, microphones, bins]
    ratios = harmonics / (direct + 1e-30)
    shared = (np.median(ratios.real, 1) + 1j * np.median(ratios.imag, 1))[:, None] * direct

    highest_hz = min(HIGHEST_HZ, NYQUIST_SHARE * rate / 2)
    lowest_hz = max(LOWEST_HZ, swept_band_hz(range_hz)[0])
    octaves_hz = lowest_hz * 2.0 ** np.arange(max(int(np.log2(highest_hz / lowest_hz / ORDERS[0])), 1))
    fundamentals_hz = frequencies_hz / np.array(ORDERS)[:, None]
    bands = (fundamentals_hz >= octaves_hz[:, None, None]) & (fundamentals_hz < 2 * octaves_hz[:, None, None])
    bands &= frequencies_hz < highest_hz  # [octaves, orders, bins]

    def powers(spectra: Complexes) -> Floats:
        """[octaves, microphones]: of all harmonics together, over the direct sound's."""
        own, whole = (
            np.einsum("okb,kmb->okm", bands, np.abs(np.broadcast_to(each, harmonics.shape)) ** 2)
            for each in (spectra, direct)
        )
        shares: Floats = np.sum(own / (whole + 1e-30), 1)
        return shares

    floor = powers(noise)
    driver = np.median(powers(harmonics) - NOISE_MARGIN * floor, 1).max()
    own = powers(harmonics - shared)
    microphones = np.where(own > CLEAR_OF_NOISE * floor, own - floor, 0).max(0)
    typical_floor = np.median(floor, 1).max()
    return Distortion(float(np.sqrt(max(driver, 0))), np.sqrt(microphones), float(np.sqrt(typical_floor)))
