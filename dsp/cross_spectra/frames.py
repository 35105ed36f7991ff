"""Frames of a stream, and how much of what the microphones hear in each band follows the reference."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wallsense.dsp import fft
from wallsense.dsp.arrays import Booleans, Complexes, Floats
from wallsense.dsp.deconvolution import Responses
from wallsense.dsp.spectra import NOMINAL_RATE

FRAME_S = 1 / 3  # shorter, and reverberation acts as noise; longer, and no frame fits between two words
BAND_BINS = 32  # about 90 Hz: the direct sound is the same across a band, and echoes and noise are not
TELLING_HZ = (800.0, 10_000.0)  # where a small array gets its directions from
LEAST_NOISE = 3e-3  # of a band's power: a lone partial fits any gain, which must not pass for precision
COHERENT = 16.0  # a band's gain over its standard deviation, squared: noise alone gives 2
ROUNDING = 1e-9  # of a band's power: all that equal feeds leave for a second part


@dataclass(frozen=True)
class Framing:
    """Hann frames that overlap by half. Their bins stop where the wall finder's do."""

    sample_rate: int
    frame_s: float = FRAME_S

    @cached_property
    def size(self) -> int:
        return BAND_BINS * 2 * -(-fft.fast_size(round(self.frame_s * self.sample_rate)) // (BAND_BINS * 2))

    @property
    def hop(self) -> int:
        return self.size // 2

    @cached_property
    def radians(self) -> Floats:
        """[bands, BAND_BINS]: each bin's frequency, in radians a sample."""
        bands = int(self.size * min(NOMINAL_RATE / self.sample_rate, 1) / 2 / BAND_BINS)
        return np.arange(bands * BAND_BINS, dtype=np.float32).reshape(bands, -1) * (2 * np.pi / self.size)

    @cached_property
    def band_hz(self) -> Floats:
        centres: Floats = self.radians.mean(1) * (self.sample_rate / (2 * np.pi))
        return centres

    @cached_property
    def telling(self) -> slice:
        return slice(*np.searchsorted(self.band_hz, TELLING_HZ))

    @cached_property
    def window(self) -> Floats:
        return np.hanning(self.size + 1)[:-1].astype(np.float32)

    def spectra(self, samples: Floats) -> Complexes:
        """[..., bands, BAND_BINS]."""
        spectra = fft.rfft(samples * self.window, self.size)[..., : self.radians.size]
        return spectra.reshape(*samples.shape[:-1], *self.radians.shape)

    def responses(self, spectra: Complexes, gains: Floats) -> Responses:
        """From spectra [microphones, bands, BAND_BINS] that hold the true response with these gains in each bin."""
        edges_hz = np.linspace(0, self.sample_rate / 2, self.size // BAND_BINS + 1)
        passband = np.interp(edges_hz, self.band_hz, gains.mean(1), right=0)
        samples = fft.irfft(spectra.reshape(len(spectra), -1).astype(np.complex64), self.size)
        bin_gains = np.pad(gains.ravel().astype(np.float32), (0, self.size // 2 + 1 - gains.size))
        return Responses(samples, self.sample_rate, passband, bin_gains=bin_gains)

    def turn(self, samples: float) -> Complexes:
        """The filter that brings a frame forward by so many samples."""
        phase = 1j * np.float32(samples)
        turn: Complexes = np.exp(phase * self.radians[:, :1]) * np.exp(phase * self.radians[0])
        return turn


@dataclass(frozen=True, slots=True, eq=False)
class Frame:
    """In each band, the feeds are turned into as many parts that are unrelated there, such as mid and side."""

    heard: Complexes  # [microphones, bands, BAND_BINS]
    parts: Complexes  # [parts, bands, BAND_BINS], as played
    mixes: Complexes  # [feeds, parts, bands]: how much of each part each feed plays
    gains: Complexes  # [microphones, parts, bands]: the one gain for each part that best explains each band
    precision: Floats  # [microphones, parts, bands]: one over the variance of `gains`
    noise: Floats  # [bands]: the power that they leave in a bin of a typical microphone
    coherent: Booleans  # [parts, bands]: whether the microphones follow the reference at all

    @classmethod
    def of(cls, heard: Complexes, played: Complexes) -> "Frame":
        """`played` is [feeds, bands, BAND_BINS]."""
        by_band = played.swapaxes(0, 1)
        mixes = np.linalg.eigh(by_band @ by_band.conj().swapaxes(1, 2))[1]
        parts = (mixes.conj().swapaxes(1, 2) @ by_band).swapaxes(0, 1)
        band_power = power_of(parts).sum(2, np.float64)
        band_power += ROUNDING * band_power.sum(0) + 1e-30
        gains = (heard.swapaxes(0, 1) @ parts.conj().transpose(1, 2, 0)).transpose(1, 2, 0) / band_power
        total = power_of(heard).sum(2)
        noise = np.maximum(total - np.sum(power_of(gains) * band_power, 1), 0) + LEAST_NOISE * total
        noise = noise / BAND_BINS + 1e-20
        usual = _middle(noise)
        # A dead capsule has no noise, and must not be trusted for it.
        precision = band_power / np.maximum(noise, usual)[:, None] + 1e-30
        coherent = _middle(power_of(gains) * precision) > COHERENT
        return cls(heard, parts, mixes.transpose(1, 2, 0), gains, precision, usual, coherent)

    def followed(self) -> Complexes:
        """[feeds, bands, BAND_BINS]: what was played, less the parts that the microphones do not follow."""
        played: Complexes = np.sum((self.mixes * self.coherent)[..., None] * self.parts, 1)
        return played


def _middle(values: Floats) -> Floats:
    """The middle one along the first axis, which is several times quicker than a median."""
    middle: Floats = np.sort(values, 0)[len(values) // 2]
    return middle


def power_of(spectra: Complexes) -> Floats:
    return spectra.real**2 + spectra.imag**2


def blend(feeds: Floats) -> Floats:
    """One signal by which to time several [feeds, samples]. It holds each, as any may be dead, and none cancels."""
    if len(feeds) == 1:
        return feeds.ravel()
    products = feeds[:, ::7] @ feeds[:, ::7].T
    blended: Floats = np.copysign(1, products[np.argmax(products.diagonal())]).astype(feeds.dtype) @ feeds
    return blended
