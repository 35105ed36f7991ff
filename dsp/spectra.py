"""Pulses and filters as spectra at the working rate, and the windows that cut them.

All steps work at about 32 kHz whatever the device's rate, so their cost and their constants do not depend on it.
"""

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.dsp import fft

NOMINAL_RATE = 32_000
SIZE = 4096  # samples of a response: 64 ms of noise, then 64 ms of echoes
BINS = SIZE // 2 + 1
SHORT = 512  # samples: enough for a pulse or a filter, and as long as the echoes of walls within 2 m
SHORT_BINS = SHORT // 2 + 1
SMOOTHING = 32  # samples: a sharper filter would ring for longer than a pulse is modelled


def device_size(device_rate: float, size: int = SIZE) -> int:
    """The samples at a device's rate that last as long as `size` at the working rate."""
    return 16 * round(SIZE * device_rate / NOMINAL_RATE / 16) * size // SIZE


def working_rate(device_rate: float) -> float:
    return device_rate * SIZE / device_size(device_rate)


def to_working_rate(responses: Floats, origin_sample: int, device_rate: float, size: int = SIZE) -> Complexes:
    """Impulse responses as spectra of `size` working samples, with `origin_sample` as time zero."""
    period = device_size(device_rate, size)
    first = max(origin_sample - period // 4, 0)
    own = fft.rfft(responses[..., first : first + period * 3 // 4].astype(np.float32), period)
    return with_bins(own, size // 2 + 1) * delay((first - origin_sample) * size / period, size)


def to_device_rate(spectra: Complexes, origin_sample: int, device_rate: float) -> Floats:
    """The inverse of `to_working_rate`."""
    return np.roll(fft.irfft(spectra, device_size(device_rate, 2 * (spectra.shape[-1] - 1))), origin_sample, -1)


def with_bins(spectra: Complexes, bins: int) -> Complexes:
    """Cut, or padded with zeros."""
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
    """The spectra of the same pulses, which lie near time zero, in a longer or shorter period."""
    old = 2 * (spectra.shape[-1] - 1)
    half, pulses = min(old, size) // 2, fft.irfft(spectra, old)
    samples = np.zeros((*spectra.shape[:-1], size), np.float32)
    samples[..., :half], samples[..., -half:] = pulses[..., :half], pulses[..., -half:]
    return fft.rfft(samples, size)


def gate(spectra: Complexes, start: float, stop: float, fade: float) -> Complexes:
    """Keep what lies between two times, in samples, fading inside them."""
    size = 2 * (spectra.shape[-1] - 1)
    times, samples = np.fft.fftfreq(size, 1 / size), fft.irfft(spectra, size)
    return fft.rfft(samples * (ramp((times - start) / fade) * ramp((stop - times) / fade)).astype(samples.dtype), size)


def minimum_phase(magnitudes: Floats) -> Complexes:
    """The causal filters [..., bins] with these gains whose energy comes soonest."""
    size = 2 * (magnitudes.shape[-1] - 1)
    cepstrum = fft.irfft(np.log(magnitudes).astype(np.complex64), size)
    cepstrum[..., 1 : size // 2] *= 2
    cepstrum[..., size // 2 + 1 :] = 0
    spectra: Complexes = np.exp(fft.rfft(cepstrum, size))
    return spectra


def ramp(share: Floats) -> Floats:
    """Rises smoothly from 0 to 1 as `share` does, and is level outside."""
    rising: Floats = np.sin(np.pi / 2 * np.clip(share, 0, 1)) ** 2
    return rising


def taper(size: int, rise: int, fall: int) -> Floats:
    window = np.ones(size, np.float32)
    window[:rise] *= ramp((np.arange(min(rise, size)) + 0.5) / rise)
    window[::-1][:fall] *= ramp((np.arange(min(fall, size)) + 0.5) / fall)
    return window


def smooth(spectrum: Floats) -> Floats:
    """Keep only the detail that a filter of ±SMOOTHING samples can have."""
    size = 2 * (spectrum.shape[-1] - 1)
    lags = np.abs((np.arange(size) + size // 2) % size - size // 2)
    window = np.exp(-2.0 * (np.minimum(lags, 4 * SMOOTHING) / SMOOTHING) ** 2)
    return np.maximum(fft.rfft(fft.irfft(spectrum.astype(np.complex128), size) * window, size).real, 0)
