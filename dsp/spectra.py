"""Pulses and filters as spectra at the working rate, and the windows that cut them.

All steps work at about 32 kHz whatever the device's rate, so their cost and their constants do not depend on it.
"""

import numpy as np

from wallsense.dsp import fft
from wallsense.dsp.arrays import Complexes, Floats

NOMINAL_RATE = 32_000
SIZE = 4096  # samples of a response: 64 ms of noise, then 64 ms of echoes
BINS = SIZE // 2 + 1
SHORT = 512  # samples: enough for a pulse or a filter, and as long as the echoes of walls within 2 m
SHORT_BINS = SHORT // 2 + 1
SMOOTHING = 32  # samples: a sharper filter would ring for longer than a pulse is modelled


def delay(samples: float | Floats, size: int = SIZE) -> Complexes:
    """The spectra [..., size // 2 + 1] of delays by so many samples."""
    phase = np.multiply.outer(samples, np.arange(size // 2 + 1) * (-2 * np.pi / size)).astype(np.float32)
    spectra = np.empty(phase.shape, np.complex64)
    spectra.real, spectra.imag = np.cos(phase), np.sin(phase)
    return spectra


def resized(spectra: Complexes, size: int) -> Complexes:
    """The spectra of the same pulses, which lie near time zero, in a longer or shorter period."""
    old = 2 * (spectra.shape[-1] - 1)
    near = np.arange(min(old, size)) - min(old, size) // 2
    samples = np.zeros((*spectra.shape[:-1], size), np.float32)
    samples[..., near] = fft.irfft(spectra, old)[..., near]
    return fft.rfft(samples, size)


def gate(spectra: Complexes, before: int, after: int, fade: int) -> Complexes:
    """Keep only what lies around time zero."""
    size = 2 * (spectra.shape[-1] - 1)
    window = np.zeros(size, np.float32)
    window[np.arange(-before, after)] = taper(before + after, fade, fade)
    return fft.rfft(fft.irfft(spectra, size) * window, size)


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
    steps = np.arange(size, dtype=np.float32) + 0.5
    return ramp(steps / rise) * ramp((size - steps) / fall)


def smooth(spectrum: Floats) -> Floats:
    """Keep only the detail that a filter of ±SMOOTHING samples can have."""
    size = 2 * (spectrum.shape[-1] - 1)
    lags = np.abs((np.arange(size) + size // 2) % size - size // 2)
    window = np.exp(-2.0 * (np.minimum(lags, 4 * SMOOTHING) / SMOOTHING) ** 2)
    return np.maximum(fft.rfft(fft.irfft(spectrum.astype(np.complex128), size) * window, size).real, 0)
