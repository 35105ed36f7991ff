"""Pulses and filters as spectra: converting, delaying, gating, smoothing and correlating them.

The analysis works at about 32 kHz whatever the device's rate, so that its cost and its constants do not depend on that
rate. This is the working rate, and a time "in samples" is at this rate unless it says otherwise.

A spectrum is the real FFT of one period, along the last axis. Time zero is the first sample of that period, and its
second half holds the negative times. There are two usual periods: SIZE for a response, and SHORT for a pulse.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.dsp import fft

NOMINAL_RATE = 32_000
SIZE = 4096  # samples of a response: 64 ms of noise, then 64 ms of echoes
BINS = SIZE // 2 + 1
SHORT = 512  # samples: enough for a pulse or a filter, and as long as the echoes of walls within 2 m
SHORT_BINS = SHORT // 2 + 1
SMOOTHING = 32  # samples on each side of a smoothed filter's peak. A sharper filter would outlast a modelled pulse

# The band in which walls are sought fades in and out over these ranges. Below it, a small array cannot tell directions
# apart. Above it, capsules and housings differ too much from any model.
RISE_HZ = (300.0, 1500.0)
FALL_HZ = (9_000.0, 14_500.0)


class CorrelationPeak(NamedTuple):
    lag: Floats  # [...], in samples, within half a period of zero
    height: Floats  # [...]: the correlation at that lag, with its sign
    correlation: Floats  # [..., lags]: all of it, oversampled, with lag zero first


def device_size(device_rate: float, size: int = SIZE) -> int:
    """How many samples at a device's rate last as long as `size` samples at the working rate."""
    return 16 * round(SIZE * device_rate / NOMINAL_RATE / 16) * size // SIZE


def working_rate(device_rate: float) -> float:
    """In hertz. It is near NOMINAL_RATE, and such that a period is a whole number of the device's samples."""
    return device_rate * SIZE / device_size(device_rate)


@cache
def useful_band(device_rate: int) -> Floats:
    """The gains [SHORT_BINS] of the band in which walls are sought. A rate below the working rate lowers its top."""
    frequencies_hz = np.linspace(0, working_rate(device_rate) / 2, SHORT_BINS)
    squeeze = min(device_rate / working_rate(device_rate), 1)
    fall_from_hz, fall_to_hz = FALL_HZ[0] * squeeze, FALL_HZ[1] * squeeze
    rise = ramp((frequencies_hz - RISE_HZ[0]) / (RISE_HZ[1] - RISE_HZ[0]))
    return rise * ramp((fall_to_hz - frequencies_hz) / (fall_to_hz - fall_from_hz))


def to_working_rate(responses: Floats, origin_sample: int, device_rate: float, size: int = SIZE) -> Complexes:
    """The spectra [..., size // 2 + 1] of impulse responses at a device's rate, with `origin_sample` as time zero."""
    period = device_size(device_rate, size)
    first = max(origin_sample - period // 4, 0)
    spectra = fft.rfft(responses[..., first : first + period * 3 // 4].astype(np.float32), period)
    return with_bins(spectra, size // 2 + 1) * delay((first - origin_sample) * size / period, size)


def to_device_rate(spectra: Complexes, origin_sample: int, device_rate: float) -> Floats:
    """Impulse responses [..., samples] at a device's rate: the inverse of `to_working_rate`."""
    return np.roll(fft.irfft(spectra, device_size(device_rate, _period(spectra))), origin_sample, -1)


def with_bins(spectra: Complexes, bins: int) -> Complexes:
    """The spectra [..., bins], cut or padded with zeros at the top. That resamples them, and keeps their duration."""
    fitted = np.zeros((*spectra.shape[:-1], bins), np.complex64)
    fitted[..., : spectra.shape[-1]] = spectra[..., :bins]
    return fitted


def delay(samples: float | Floats, size: int = SIZE) -> Complexes:
    """The spectra [..., size // 2 + 1] of delays by so many samples."""
    phase = np.multiply.outer(samples, np.arange(size // 2 + 1) * (-2 * np.pi / size)).astype(np.float32)
    spectra = np.empty(phase.shape, np.complex64)
    spectra.real, spectra.imag = np.cos(phase), np.sin(phase)
    return spectra


def resized(spectra: Complexes, size: int) -> Complexes:
    """The spectra [..., size // 2 + 1] of the same pulses, which must lie near time zero, in another period."""
    old = _period(spectra)
    half, pulses = min(old, size) // 2, fft.irfft(spectra, old)
    samples = np.zeros((*spectra.shape[:-1], size), np.float32)
    samples[..., :half], samples[..., -half:] = pulses[..., :half], pulses[..., -half:]
    return fft.rfft(samples, size)


def gate(spectra: Complexes, start: float, stop: float, fade: float) -> Complexes:
    """The spectra of what lies between two times, in samples. The fades lie inside that stretch."""
    size = _period(spectra)
    times, samples = np.fft.fftfreq(size, 1 / size), fft.irfft(spectra, size)
    window = ramp((times - start) / fade) * ramp((stop - times) / fade)
    return fft.rfft(samples * window.astype(samples.dtype), size)


def minimum_phase(magnitudes: Floats) -> Complexes:
    """The minimum-phase filters [..., bins] with these gains: the causal filters whose energy comes soonest."""
    size = _period(magnitudes)
    cepstrum = fft.irfft(np.log(magnitudes).astype(np.complex64), size)
    cepstrum[..., 1 : size // 2] *= 2
    cepstrum[..., size // 2 + 1 :] = 0
    spectra: Complexes = np.exp(fft.rfft(cepstrum, size))
    return spectra


def correlation_peak(cross_spectra: Complexes, oversampling: int = 1, *, either_sign: bool = False) -> CorrelationPeak:
    """The peak of each circular cross-correlation, to the nearest 1/`oversampling` of a sample.

    For cross-spectra `a * b.conj()` [..., bins] of an even period, the lag is how much later `a` is than `b`. With
    `either_sign`, a negative peak counts as much as a positive one, so that `a` may be inverted.
    """
    size = _period(cross_spectra) * oversampling
    correlation = fft.irfft(cross_spectra, size)
    index = np.argmax(np.abs(correlation) if either_sign else correlation, -1)
    height = np.take_along_axis(correlation, index[..., None], -1)[..., 0]
    return CorrelationPeak(((index + size // 2) % size - size // 2) / oversampling, height, correlation)


def ramp(position: Floats) -> Floats:
    """A raised-cosine step: 0 up to position 0, and 1 from position 1 on."""
    rising: Floats = np.sin(np.pi / 2 * np.clip(position, 0, 1)) ** 2
    return rising


def taper(size: int, rise: int, fall: int) -> Floats:
    """A window [size] that fades in over its first `rise` samples, and out over its last `fall`."""
    window = np.ones(size, np.float32)
    window[:rise] *= ramp((np.arange(min(rise, size)) + 0.5) / rise)
    window[::-1][:fall] *= ramp((np.arange(min(fall, size)) + 0.5) / fall)
    return window


def smooth(spectrum: Floats) -> Floats:
    """Gains or powers [..., bins], with only the detail that a filter of ±SMOOTHING samples can have."""
    size = _period(spectrum)
    lags = np.abs((np.arange(size) + size // 2) % size - size // 2)
    window = np.exp(-2.0 * (np.minimum(lags, 4 * SMOOTHING) / SMOOTHING) ** 2)
    return np.maximum(fft.rfft(fft.irfft(spectrum.astype(np.complex128), size) * window, size).real, 0)


def _period(spectra: Complexes | Floats) -> int:
    """The number of samples that these are the spectra of."""
    return 2 * (int(spectra.shape[-1]) - 1)
