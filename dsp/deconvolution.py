"""From a take to impulse responses."""

from dataclasses import dataclass

import numpy as np

from wallsense.base.arrays import Floats, Integers
from wallsense.dsp import fft
from wallsense.dsp.take import Take

PASSBAND_BINS = 257  # from 0 Hz to half the sample rate
LOCAL_FLOOR = 1e-2  # of the power nearby: music has deep notches, which must not amplify noise
GLOBAL_FLOOR = 1e-6  # of the strongest band's power: below it, a band counts as not played


@dataclass(frozen=True, slots=True, eq=False)
class Responses:
    """Impulse responses with any latency. They are circular: what comes before sample 0 is at the end.

    Attributes:
        samples: [microphones, samples].
        passband: The gain, 0 to 1, with which they hold the room's true response, at even steps from 0 Hz
            to half the sample rate. None means all of it.
        recorded_latency: The largest latency, in samples, at which the recording holds all that was played.
        bin_gains: `passband` for each bin of the samples' spectrum, which the bass needs.
    """

    samples: Floats
    sample_rate: int
    passband: Floats | None = None
    recorded_latency: int | None = None
    bin_gains: Floats | None = None


def deconvolve(take: Take) -> Responses:
    """Divide each channel by the excitation, fading out the bands that it did not excite.

    A sweep's harmonics come out ahead of the direct sound, by 0.13 s or more for the default sweep.
    """
    recorded, played = take.recording.shape[1], len(take.excitation)
    size = fft.fast_size(max(recorded, played + take.sample_rate // 4))
    excitation = fft.rfft(take.excitation.astype(np.float32, copy=False), size)
    power = excitation.real**2 + excitation.imag**2
    starts = np.ceil((np.arange(PASSBAND_BINS) - 0.5) * (size // 2) / (PASSBAND_BINS - 1)).astype(int).clip(0)
    band_power = _band_means(power, starts)
    nearby = np.interp(np.arange(len(power)), np.linspace(0, size // 2, PASSBAND_BINS), band_power)
    scale = 1 / (power + (LOCAL_FLOOR * nearby + GLOBAL_FLOOR * band_power.max()).astype(np.float32))
    inverse, gains = excitation.conj() * scale, power * scale
    samples = np.empty((len(take.recording), size), np.float32)
    for response, channel in zip(samples, take.recording.astype(np.float32, copy=False), strict=True):
        response[:] = fft.irfft(fft.rfft(channel - channel.mean(), size) * inverse, size)  # one fits in the cache
    return Responses(samples, take.sample_rate, _band_means(gains, starts), recorded - played, gains)


def _band_means(values: Floats, starts: Integers) -> Floats:
    means: Floats = np.add.reduceat(values, starts) / np.diff(starts, append=len(values))
    return means
