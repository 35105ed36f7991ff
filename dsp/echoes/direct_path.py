"""The direct path is tens of dB above a rear wall's echo and moves with temperature, so it is fitted."""

import numpy as np

from wallsense.dsp import fft
from wallsense.dsp.arrays import Complexes, Floats, Integers
from wallsense.dsp.device import Calibration
from wallsense.dsp.echoes.model import LEAD, TAPS
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.preprocessing.capsules import ROUGH_BAND_ERROR, check_bands
from wallsense.dsp.preprocessing.segment import SIZE, resized, taper

FINE_BAND_ERROR = 0.4  # nepers and radians: 3.5 dB, or 23°
TILT_CORNER = 0.5  # radians a sample, about 2.5 kHz: the middle of the band in octaves


def direct_terms(alignment: Alignment, weighting: Complexes, steps: Integers) -> Floats:
    """[terms, microphones, steps]: the direct path is some sum of these.

    First comes a gain for each microphone, then a delay, a stretch and smooth changes of spectrum, common to all.
    """
    expected = alignment.direct_path * resized(weighting, SIZE)
    omega = np.linspace(0, np.pi, expected.shape[1])
    filters = np.stack([omega**0, 1j * omega, omega, omega**2, 1j * omega**2, 1 / (1 + 1j * omega / TILT_CORNER)])
    direct, slope, *tilts = fft.irfft(filters.astype(np.complex64)[:, None] * expected, SIZE)[..., steps]
    flight = float(np.linalg.norm(alignment.device.loudspeaker_m)) * alignment.samples_per_m
    stretch = slope * (steps - flight) / TAPS  # warmer air shortens every path round the cabinet
    gains = np.eye(len(direct))[:, :, None] * direct
    return np.ascontiguousarray([*gains, slope, stretch, *tilts], np.float32)


def check_direct_path(expected: Floats, heard: Floats, calibration: Calibration) -> None:
    """Raise unless the direct path, now freed of the echoes, is whole in every band."""
    if calibration.direct_path is None:
        return
    window = taper(TAPS, LEAD // 3, TAPS // 2)
    expected_spectra, heard_spectra = (fft.rfft(samples[:, :TAPS] * window, TAPS) for samples in (expected, heard))
    cross = np.sum(heard_spectra * expected_spectra.conj(), 0)
    power = np.sum(np.abs(expected_spectra) ** 2, 0)
    doubt = 0.1 * np.average(power, weights=power)
    # Without a directivity, too much of a near wall's echo is left in it to be strict.
    most_error = FINE_BAND_ERROR if calibration.has_directivity else ROUGH_BAND_ERROR
    check_bands((cross * power.sum() / cross.real.sum() + doubt) / (power + doubt), most_error)


def remove_direct_path(alignment: Alignment, amounts: Floats, origin_sample: int) -> Floats:
    """The echoes alone, unweighted and at the device's rate, given how much of each term the direct path holds."""
    steps = np.fft.ifftshift(np.arange(-SIZE // 2, SIZE // 2))
    terms = direct_terms(alignment, alignment.segment.passband.astype(np.complex64), steps)
    direct = fft.rfft(np.tensordot(amounts, terms, 1), SIZE)
    return alignment.segment.at_device_rate(alignment.responses - direct, origin_sample)
