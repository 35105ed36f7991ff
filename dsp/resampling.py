"""Signals and device models at another sample rate, with no delay and no change of phase."""

import math
from dataclasses import replace

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.dsp.device import Calibration, DeviceModel
from wallsense.dsp.errors import InputError

MAX_SAMPLES = 48_000_000  # in a result, over all channels. The largest audio file can still go from 44.1 to 48 kHz
FADED_FRACTION = 0.05  # this much of the top of the common band is faded out, since a sharp edge would ring for long
GUARD_SAMPLES = 256  # of padding, at the lower rate. It outlasts the fade's ringing, so neither end wraps round


def resample(samples: Floats, from_rate: int, to_rate: int, delay_samples: float = 0.0) -> Floats:
    """The signals [..., samples] at another rate, with the same amplitude, delayed by `delay_samples` at that rate."""
    if from_rate == to_rate and not delay_samples:
        return samples
    if samples.size * to_rate / from_rate > MAX_SAMPLES:
        raise InputError(
            "file_too_large",
            f"{samples.shape[-1] / from_rate:.1f} s of audio at {from_rate} Hz would pass the limit of "
            f"{MAX_SAMPLES:,} samples at {to_rate} Hz. Cut it down, or check the sample rates.",
        )
    length, common = samples.shape[-1], math.gcd(from_rate, to_rate)
    down, up = from_rate // common, to_rate // common
    # A period is `down` samples in and `up` samples out. Their count is rounded up to one that transforms quickly.
    periods = math.ceil(length / down + GUARD_SAMPLES / min(up, down))
    step = 1 << max(periods.bit_length() - 4, 0)
    periods = -(-periods // step) * step
    frequencies = np.linspace(0, 1, periods * min(up, down) // 2 + 1)  # as fractions of half the lower rate
    gains = up / down * np.sin(np.pi / 2 * np.minimum((1 - frequencies) / FADED_FRACTION, 1)) ** 2
    gains = gains * np.exp(-2j * np.pi * delay_samples * np.arange(len(frequencies)) / (periods * up))
    result = np.empty((*samples.shape[:-1], math.ceil(length * up / down + delay_samples)), samples.dtype)
    with np.errstate(invalid="ignore", over="ignore"):  # the caller refuses samples that are NaN or infinite
        for row in np.ndindex(samples.shape[:-1]):  # one at a time, and with no FFT plan kept, to spare memory
            offset = np.median(samples[row])  # a DC offset would end in a step at the padding, and ring
            spectrum = np.fft.rfft(samples[row] - offset, periods * down)[: len(gains)] * gains
            result[row] = np.fft.irfft(spectrum, periods * up)[: result.shape[-1]] + offset
    return result


class StreamResampler:
    """Resamples block by block. Sample n of the output is at n / to_rate, though it comes a few milliseconds late."""

    def __init__(self, from_rate: int, to_rate: int) -> None:
        self._rates = from_rate, to_rate
        self._down, self._up = (rate // math.gcd(from_rate, to_rate) for rate in self._rates)
        self._guard = math.ceil(GUARD_SAMPLES / min(self._down, self._up))  # in periods common to both rates
        self._held: Floats | None = None  # the input that the next block's output still depends on

    def convert(self, block: Floats) -> Floats:
        """The output [channels, samples] that this block [channels, samples] completes. It may be empty."""
        if self._down == self._up:
            return block
        before = np.zeros((len(block), self._guard * self._down), block.dtype) if self._held is None else self._held
        samples = np.hstack([before, block])
        ready = max(samples.shape[1] // self._down - 2 * self._guard, 0)
        self._held = samples[:, ready * self._down :]
        return resample(samples, *self._rates)[:, self._guard * self._up :][:, : ready * self._up]


def resample_calibration(calibration: Calibration, from_rate: int, to_rate: int) -> Calibration:
    """The same frequency responses at another rate, with the emission moved on to the next whole sample."""
    if from_rate == to_rate:
        return calibration
    exact = calibration.origin_sample * to_rate / from_rate
    origin = math.ceil(exact)
    converted = calibration.transformed(
        lambda responses: resample(responses, from_rate, to_rate, origin - exact) * (from_rate / to_rate)
    )
    return replace(converted, origin_sample=origin)


def resample_model(model: DeviceModel, sample_rate: int) -> DeviceModel:
    """The same device, with every calibration at this sample rate."""
    calibrations = [resample_calibration(one.calibration, model.sample_rate, sample_rate) for one in model.loudspeakers]
    return replace(model.calibrated(calibrations), sample_rate=sample_rate)


def interpolate(samples: Floats, positions: Floats) -> Floats:
    """A signal's values [positions] between its samples, by Lagrange's cubic through the four nearest.

    That is exact enough for a signal that has been oversampled by 4.
    """
    whole = positions.astype(int)
    t = (positions - whole).astype(np.float32)
    a, b, c, d = (samples.take(whole + step, mode="clip") for step in (-1, 0, 1, 2))
    values: Floats = (t * (t - 1) * (d * (t + 1) - a * (t - 2)) / 3 + (t + 1) * (t - 2) * (b * (t - 1) - c * t)) / 2
    return values
