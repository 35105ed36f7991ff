"""The direct path is tens of dB above a rear wall's echo and moves with temperature, so it is fitted."""

import numpy as np

from wallsense.dsp import fft
from wallsense.dsp.arrays import Complexes, Floats, Integers
from wallsense.dsp.echoes.model import TAPS
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.preprocessing.segment import SIZE, resized

TILT_CORNER = 0.5  # radians a sample, about 2.5 kHz: the middle of the band in octaves


def direct_terms(alignment: Alignment, weighting: Complexes, steps: Integers) -> Floats:
    """[terms, microphones, steps]: the direct path is some sum of these.

    First comes a gain for each microphone, then a delay, a stretch and smooth changes of spectrum, common to all.
    Last comes the echo of a calibrated table, of which there may be any share.
    """
    templates, weighting = alignment.templates, resized(weighting, SIZE)
    expected = templates.direct_path * weighting
    omega = np.linspace(0, np.pi, expected.shape[1])
    filters = np.stack([omega**0, 1j * omega, omega, omega**2, 1j * omega**2, 1 / (1 + 1j * omega / TILT_CORNER)])
    direct, slope, *tilts = fft.irfft(filters.astype(np.complex64)[:, None] * expected, SIZE)[..., steps]
    flight = float(np.linalg.norm(alignment.device.loudspeaker_m)) * alignment.samples_per_m
    stretch = slope * (steps - flight) / TAPS  # warmer air shortens every path round the cabinet
    gains = np.eye(len(direct))[:, :, None] * direct
    table = [fft.irfft(sound * weighting, SIZE)[:, steps] - direct for sound in templates.direct_sounds[1:]]
    return np.ascontiguousarray([*gains, slope, stretch, *tilts, *table], np.float32)


def remove_direct_path(alignment: Alignment, amounts: Floats, origin_sample: int) -> Floats:
    """The echoes alone, unweighted and at the device's rate, given how much of each term the direct path holds."""
    steps = np.fft.ifftshift(np.arange(-SIZE // 2, SIZE // 2))
    terms = direct_terms(alignment, alignment.segment.passband.astype(np.complex64), steps)
    direct = fft.rfft(np.tensordot(amounts, terms, 1), SIZE)
    return alignment.segment.at_device_rate(alignment.responses - direct, origin_sample)
