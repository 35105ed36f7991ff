"""Frames of a stream, and how much of what the microphones hear in each band follows the reference.

Thousands of small Hermitian matrices [size, size, ...], one for each band or bin.

Weighted cross-spectra, which add up over frames and divide into impulse responses.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wallsense.base.arrays import Booleans, Complexes, Floats
from wallsense.dsp import fft
from wallsense.dsp.deconvolution import Responses
from wallsense.dsp.spectra import NOMINAL_RATE, ramp

FRAME_S = 1 / 3  # shorter, and reverberation acts as noise; longer, and no frame fits between two words
BAND_BINS = 32  # about 90 Hz: the direct sound is the same across a band, and echoes and noise are not
TELLING_HZ = (800.0, 10_000.0)  # where a small array gets its directions from
MIN_NOISE = 3e-3  # of a band's power: a lone partial fits any gain, which must not pass for precision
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
        noise = np.maximum(total - np.sum(power_of(gains) * band_power, 1), 0) + MIN_NOISE * total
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


RIDGE = 1e-6  # of the trace: single precision cannot tell a smaller eigenvalue from zero


def inverse(matrices: Complexes, ridge: Floats) -> Complexes:
    """Of each, with `ridge` added to its diagonal. LAPACK would spend ten times as long on calling itself."""
    swept = matrices.astype(np.complex128)
    for index in range(len(swept)):  # Gauss-Jordan, in place
        scale = 1 / (swept[index, index].real + ridge)
        row, column = swept[index] * scale, swept[:, index].copy()
        swept -= column[:, None] * row
        swept[index], swept[:, index], swept[index, index] = row, -column * scale, scale
    return swept


def least_ridge(matrices: Complexes) -> Floats:
    return RIDGE * trace(matrices).astype(np.float64) + 1e-30


def trace(matrices: Complexes) -> Floats:
    traces: Floats = np.trace(matrices).real
    return traces


def outer(vectors: Complexes) -> Complexes:
    """[size, size, ...], conjugate along the first axis, as a least-squares fit's normal equations have it."""
    return vectors.conj()[:, None] * vectors


FLOOR = 0.3  # of precision, against the direct sound's power: a bin that is known less well counts as not played
CLEAR = 30.0  # the same, for a band that tells of echoes
SLIGHT = 0.01  # of `FLOOR`: next to nothing is assumed of the other mixes, so that they bias nothing
MAX_CROSSTALK = 0.01  # in power: a bin that holds more of another mix's response counts as not played


@dataclass(frozen=True, eq=False)
class CrossSpectra:
    """Sums over frames, each weighted by one over its noise. So a bark costs only the bands and moments it covers.

    They are the normal equations of each bin, for the responses to all feeds at once.
    """

    framing: Framing
    cross: Complexes  # [feeds, microphones, bands, BAND_BINS]
    precision: Complexes  # [feeds, feeds, bands, BAND_BINS]
    frames: int

    @classmethod
    def of_frame(cls, framing: Framing, heard: Complexes, played: Complexes, noise: Floats) -> "CrossSpectra":
        """One frame that is in step, with the `noise` of each band."""
        weights = (1 / noise).astype(np.float32)[:, None]
        return cls(framing, (played.conj() * weights)[:, None] * heard, outer(played) * weights, 1)

    def __add__(self, other: "CrossSpectra") -> "CrossSpectra":
        frames = self.frames + other.frames
        return CrossSpectra(self.framing, self.cross + other.cross, self.precision + other.precision, frames)

    def without_top(self) -> "CrossSpectra":
        """Less the bands above the telling ones, which are over half of all."""
        bands = slice(self.framing.telling.stop)
        return CrossSpectra(self.framing, self.cross[:, :, bands], self.precision[:, :, bands], self.frames)

    @cached_property
    def level(self) -> float:
        """The direct sound's power in a typical band."""
        bands = self.framing.telling
        precision = trace(self.precision[:, :, bands]).sum(1, np.float64) + 1e-30
        powers = np.mean(power_of(self.cross[:, :, bands].sum(3) / precision).sum(0), 0)
        return float(np.average(powers, weights=precision * np.minimum(powers * precision, 1e3) + 1e-30)) + 1e-30

    def noise(self) -> Floats:
        """Each band's, in power beside the direct sound, for whatever mixes were played in it."""
        noise: Floats = np.mean(1 / (trace(self.precision) * np.float32(self.level) + np.float32(FLOOR)), 1)
        return noise

    def clear_hz(self) -> float:
        """How much of the spectrum tells of echoes. A chord counts for nothing: it is the gaps that decide."""
        noise = self.noise()[self.framing.telling]
        return float(np.sum(1 / (1 + (CLEAR * noise) ** 2))) * BAND_BINS * self.framing.sample_rate / self.framing.size

    def along(self, gains: Floats) -> "CrossSpectra":
        """What is known of the response to one signal on all feeds, with these gains, which have a norm of 1.

        Bins in which that cannot be told from the response to another mix count as not played.
        """
        if len(gains) == 1:
            return self
        ridge = SLIGHT * FLOOR / self.level + least_ridge(self.precision)
        spread = np.tensordot(gains, inverse(self.precision, ridge), 1)
        variance = np.tensordot(gains, spread, 1).real
        precision = np.maximum(1 / variance - ridge, 1e-30)
        crosstalk = (power_of(spread).sum(0) / variance**2 - 1) * (ridge / precision) ** 2
        kept = ramp(1 - crosstalk / MAX_CROSSTALK)
        cross = np.sum((spread * (kept / variance)).astype(np.complex64)[:, None] * self.cross, 0)
        precision = (kept * precision).astype(np.complex64)
        return CrossSpectra(self.framing, cross[None], precision[None, None], self.frames)

    def spectra(self) -> Complexes:
        """The frequency responses [microphones, bands, BAND_BINS], if there is one feed. `along` makes it one."""
        (cross,) = self.cross
        spectra: Complexes = cross * (1 / (trace(self.precision) + np.float32(FLOOR / self.level)))
        return spectra

    def bin_gains(self) -> Floats:
        """The share of the true response that `spectra` holds."""
        precision = trace(self.precision)
        return precision / (precision + np.float32(FLOOR / self.level))

    def responses(self) -> Responses:
        return self.framing.responses(self.spectra(), self.bin_gains())


def total(spans: Sequence[CrossSpectra]) -> CrossSpectra:
    cross, precision = spans[0].cross.copy(), spans[0].precision.copy()
    for span in spans[1:]:
        cross += span.cross
        precision += span.precision
    return CrossSpectra(spans[0].framing, cross, precision, sum(span.frames for span in spans))


def best_known(
    spans: Sequence[CrossSpectra], feeds: int | None = None, band_hz: tuple[float, float] = TELLING_HZ
) -> Floats:
    """The gains, on the first `feeds` alone, of the mix that all these spans tell of in most octaves.

    A band that is mono tells of its own mix and of no other, however near. So each band's own is tried.
    """
    gains, bands = np.zeros(len(spans[0].cross)), slice(*np.searchsorted(spans[0].framing.band_hz, band_hz))
    if len(gains[:feeds]) == 1:
        gains[0] = 1
        return gains
    precisions = np.stack([span.precision[:feeds, :feeds, bands].mean(3) * span.level for span in spans], 2)
    variances = inverse(precisions, SLIGHT * FLOOR + least_ridge(precisions)).real.sum(2)
    tried = np.linalg.eigh(variances.T)[1][..., 0]
    noise = np.einsum("tf,tg->tfg", tried, tried).reshape(len(tried), -1) @ variances.reshape(-1, len(tried))
    best = tried[np.argmax(1 / (1 + CLEAR * noise) @ (1 / spans[0].framing.band_hz[bands]))]
    gains[:feeds] = best * np.sign(best[np.argmax(np.abs(best))])
    return gains
