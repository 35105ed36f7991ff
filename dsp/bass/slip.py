"""A signal chain that changed while the sweep was in the bass. That spares the walls, and ruins the bass's phase.

A compressor changes the gain smoothly with the sweep's frequency, which spreads the pulse a few milliseconds ahead.
Lost or added samples are more abrupt. As in `faults/continuity.py`, they leave a step in the spectrum, and a step of h
rings as h / (π t) ahead of the direct sound, where no room can.

The start of the sweep is such a step too, and a tall one if the loudspeaker or a corner gives much deep bass. So the
responses first pass a high-pass filter, which hides that start. It is causal, so it adds no ringing of its own ahead.
"""

import numpy as np

from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.bass.driver import MIDRANGE
from wallsense.dsp.preprocessing.faults.continuity import LARGEST_STEP, LEAST_PROMINENCE
from wallsense.dsp.preprocessing.low_band import LOW_HZ, TIMES_S, LowBand, to_samples, to_spectra
from wallsense.dsp.spectra import ramp

AHEAD_S = (0.006, 0.1)  # a sweep's harmonics lie further ahead
START_RINGS = 45 / 28  # up to this multiple of its lowest frequency, the sweep's own start rings ahead of it
HIGH_PASS_POLES = np.exp(1j * np.pi * np.arange(5, 12, 2) / 8)  # Butterworth, fourth order: -17 dB at the start
HIGHEST_HZ = 600.0  # above it, the walls' check would see a slip
NEAR_BINS = np.hanning(41)[1:-1] / 20  # over which levels are averaged
SMOOTH_LOW_PASS = np.exp(-((LOW_HZ / 400) ** 2))  # a Gaussian, whose pulse has died away 2 ms from its peak
SPREAD_S = (0.0024, 0.0061)  # ahead of the direct sound
# The largest rms of the response in that window, per second, with the direct pulse scaled to an area of 1. A healthy
# take gives about 0.15, and 3 dB of compression gives about 2.
MAX_SPREAD = 0.8

_MATCH = ramp(-TIMES_S / AHEAD_S[0] - 1) * ramp(2 + 2 * TIMES_S / AHEAD_S[1]) / np.maximum(-TIMES_S, AHEAD_S[0])
_MATCH *= 2 * np.pi / to_spectra(_MATCH / np.maximum(-TIMES_S, AHEAD_S[0]))[0].real


def has_slipped(heard: LowBand, start_hz: float) -> bool:
    """For a sweep that starts at that frequency. The noise is read from three stretches after the room has rung out."""
    spectrum = heard.spectra.mean(0) * ramp((LOW_HZ[-1] - LOW_HZ) / (LOW_HZ[-1] - HIGHEST_HZ))
    spectrum = spectrum * _high_pass(START_RINGS * start_hz)
    samples = to_samples(spectrum)
    steps = np.abs(to_spectra(samples * _MATCH)) ** 2
    late = np.searchsorted(TIMES_S[: TIMES_S.argmax()], heard.lasts_s * np.array([0.6, 0.75, 0.9]))
    noise = _nearby(np.mean([np.abs(to_spectra(np.roll(samples, -shift) * _MATCH)) ** 2 for shift in late], 0))
    level = _nearby(np.abs(spectrum) ** 2)
    played = (START_RINGS * start_hz < LOW_HZ) & (HIGHEST_HZ > LOW_HZ) & (_nearby(heard.passband.real) > 0.95)
    return bool(np.any(played & (steps > np.maximum(LARGEST_STEP**2 * level, LEAST_PROMINENCE * noise))))


def is_compressed(heard: LowBand, start_hz: float, flight_s: float) -> bool:
    """For a take whose direct sound arrives at `flight_s`. It is sensitive enough to be tripped by a small slip too."""
    spectrum = heard.spectra.mean(0) * np.exp(2j * np.pi * LOW_HZ * flight_s)
    level = np.abs(spectrum[MIDRANGE]).mean() + 1e-30
    powers = to_samples(spectrum / level * SMOOTH_LOW_PASS * _high_pass(START_RINGS * start_hz)) ** 2
    ahead = powers[(SPREAD_S[0] < -TIMES_S) & (SPREAD_S[1] > -TIMES_S)].mean()
    noise = powers[(0.6 * heard.lasts_s < TIMES_S) & (0.9 * heard.lasts_s > TIMES_S)].mean()
    return bool(ahead > max(MAX_SPREAD**2, LEAST_PROMINENCE * noise))


def _high_pass(corner_hz: float) -> Complexes:
    """Its response at LOW_HZ."""
    s = 1j * LOW_HZ[:, None] / corner_hz
    response: Complexes = np.prod(s / (s - HIGH_PASS_POLES), 1)
    return response


def _nearby(values: Floats) -> Floats:
    return np.convolve(values, NEAR_BINS, "same")
