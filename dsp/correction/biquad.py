"""The responses of biquads: those of the Audio EQ Cookbook, which is how every supported player reads them."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.dsp.correction.equaliser import Biquad, BiquadType, Correction

DESIGN_RATE = 48_000  # Hz. The biquads that correct the bass lie so low that another rate hardly changes them
SHELF_Q = 0.707  # the only Q that all players agree on: some ignore a shelf's Q, and always use this
RINGING_S = 0.5  # the least length of an impulse response, by which a narrow cut in the deep bass has died away

# Every curve of the design is sampled at these frequencies.
FREQUENCIES_HZ = np.geomspace(5, 20_000, 576)
STEPS_AN_OCTAVE = 48


def in_series(filters: Iterable[Biquad], frequencies_hz: Floats, sample_rate: int = DESIGN_RATE) -> Complexes:
    """The complex response [frequencies] of these biquads, one after another."""
    response = np.ones(len(frequencies_hz), complex)
    for biquad in filters:
        parameters = np.array([biquad.frequency_hz, biquad.gain_db, biquad.q])
        response *= _response(biquad.type, parameters, frequencies_hz, sample_rate)
    return response


def magnitude_db(filters: Iterable[Biquad], frequencies_hz: Floats, sample_rate: int = DESIGN_RATE) -> Floats:
    """The gain [frequencies] of these biquads in series, in decibels."""
    return decibels(in_series(filters, frequencies_hz, sample_rate))


def decibels(response: Complexes) -> Floats:
    level_db: Floats = 20 * np.log10(np.abs(response))
    return level_db


def impulse_response(correction: Correction, sample_rate: int) -> Floats:
    """The taps [samples] of the common filters, with the preamp. Each biquad is minimum phase, so the result is too."""
    size = 1 << math.ceil(math.log2(RINGING_S * sample_rate))
    spectrum = in_series(correction.filters, np.fft.rfftfreq(size, 1 / sample_rate), sample_rate)
    return np.fft.irfft(spectrum * 10 ** (correction.preamp_db / 20), size)


def filter_for(correction: Correction, channels: Sequence[int]) -> Callable[[Floats], Complexes] | None:
    """The response that a player applies to these output channels, as a function of frequency. None if it is flat."""
    filters = correction.filters_of(channels)
    return partial(in_series, filters) if filters else None


def _response(kind: BiquadType, parameters: Floats, frequencies_hz: Floats, sample_rate: int) -> Complexes:
    """The responses [..., frequencies] of biquads of one type, whose `parameters` [3, ...] are hertz, decibels, Q."""
    frequency_hz, gain_db, q = parameters[..., None]
    # The bilinear transform, prewarped so that the biquad's own frequency stays in place.
    s = 1j * np.tan(np.pi * frequencies_hz / sample_rate) / np.tan(np.pi * frequency_hz / sample_rate)
    a = 10 ** (gain_db / 40)  # the Cookbook's A
    if kind == "peaking":
        numerator, denominator = s * s + s * a / q + 1, s * s + s / (a * q) + 1
    else:
        damping = s * np.sqrt(a) / q
        low, high = s * s + damping + a, a * s * s + damping + 1
        numerator, denominator = (a * low, high) if kind == "low_shelf" else (a * high, low)
    response: Complexes = numerator / denominator
    return response
