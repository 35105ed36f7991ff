"""From a take to impulse responses, by dividing the recording's spectrum by the excitation's.

The division is regularised: a frequency that was hardly played is faded out, since dividing by it would only amplify
noise. The responses record how much each frequency was faded, so that the model can be given the same loss.
"""

from dataclasses import dataclass

import numpy as np

from wallsense.base.arrays import Floats, Integers
from wallsense.dsp import fft
from wallsense.dsp.take import Take

PASSBAND_BINS = 257  # from 0 Hz to half the sample rate
# The two floors that are added to the excitation's power before dividing by it:
LOCAL_FLOOR = 1e-2  # times the mean power nearby. Music has deep, narrow notches
GLOBAL_FLOOR = 1e-6  # times the strongest band's power. A band below this counts as not played


@dataclass(frozen=True, slots=True, eq=False)
class Responses:
    """Impulse responses with any latency. Those from a file have only `samples` and `sample_rate`.

    Deconvolved responses are circular: what comes before sample 0 is at the end.

    Attributes:
        samples: [microphones, samples].
        passband: The gain, from 0 to 1, with which the responses hold the room's true response, at even steps from
            0 Hz to half the sample rate. None means a gain of 1 throughout.
        recorded_latency: The largest latency, in samples, at which the recording holds all that was played.
        bin_gains: The same gain as `passband`, for every bin of the samples' spectrum. The bass needs that detail.
    """

    samples: Floats
    sample_rate: int
    passband: Floats | None = None
    recorded_latency: int | None = None
    bin_gains: Floats | None = None


def deconvolve(take: Take) -> Responses:
    """The impulse responses of a take with one excitation signal.

    A sweep's harmonic distortion comes out ahead of the direct sound, by 0.2 s or more for the default sweep.
    """
    recorded, played = take.recording.shape[1], len(take.excitation)
    size = fft.fast_size(max(recorded, played + take.sample_rate // 4))
    excitation = fft.rfft(take.excitation.astype(np.float32, copy=False), size)
    power = excitation.real**2 + excitation.imag**2

    starts = np.ceil((np.arange(PASSBAND_BINS) - 0.5) * (size // 2) / (PASSBAND_BINS - 1)).astype(int).clip(0)
    band_power = _band_means(power, starts)
    local_power = np.interp(np.arange(len(power)), np.linspace(0, size // 2, PASSBAND_BINS), band_power)
    scale = 1 / (power + (LOCAL_FLOOR * local_power + GLOBAL_FLOOR * band_power.max()).astype(np.float32))
    inverse, gains = excitation.conj() * scale, power * scale

    samples = np.empty((len(take.recording), size), np.float32)
    # One channel at a time, since one fits in the processor's cache.
    for response, channel in zip(samples, take.recording.astype(np.float32, copy=False), strict=True):
        response[:] = fft.irfft(fft.rfft(channel - channel.mean(), size) * inverse, size)
    return Responses(samples, take.sample_rate, _band_means(gains, starts), recorded - played, gains)


def _band_means(values: Floats, starts: Integers) -> Floats:
    """[bands]: the mean of the values from each start to the next."""
    means: Floats = np.add.reduceat(values, starts) / np.diff(starts, append=len(values))
    return means
