"""Impulse responses from music, by weighted cross-spectra between the microphones and what the loudspeakers are fed.

A feed is one of the signals that are played, such as left or right. `Framing` cuts the signals into frames, and each
frame's spectrum into bands of about 90 Hz. In each band of a `Frame`, one gain explains the direct sound, and what it
leaves is the noise. `CrossSpectra` adds frames up, each band weighted by one over its noise, and divides the sums into
frequency responses.

With several feeds, each band or bin has a small Hermitian matrix. Those are stored as [feeds, feeds, ...], so that the
helpers at the end of this file can work on thousands of them at once.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wallsense.base.arrays import Booleans, Complexes, Floats
from wallsense.dsp import fft
from wallsense.dsp.deconvolution import Responses
from wallsense.dsp.spectra import NOMINAL_RATE, ramp

FRAME_S = 1 / 3  # in a shorter frame reverberation acts as noise, and a longer one does not fit between two words
BAND_BINS = 32  # about 90 Hz. The direct sound is constant across such a band, while echoes and noise are not
DIRECTION_BAND_HZ = (800.0, 10_000.0)  # the frequencies from which a small array can tell directions

# Within one frame.
MIN_NOISE = 3e-3  # as a fraction of a band's power. Any gain fits a single tone exactly, which is not precision
MIN_COHERENT_SNR = 16.0  # a band's squared gain over its variance, where noise alone gives 2
ROUNDING_POWER = 1e-9  # as a fraction of a band's power: what rounding leaves in the difference of two equal feeds

# In the sums. A bin's signal-to-noise ratio (SNR) is its precision times the power of the direct sound.
MIN_SNR = 0.3  # this regularises the division: a bin with a lower SNR counts as not played
CLEAR_SNR = 30.0  # from this SNR on, a band is clear enough to show echoes
PRIOR_SNR = 0.01 * MIN_SNR  # the weight of the prior on mixes that were not played: so slight that it biases nothing
MAX_CROSSTALK = 0.01  # in power. A bin that holds more than this of another mix's response counts as not played
RIDGE = 1e-6  # as a fraction of a matrix's trace. Single precision cannot tell a smaller eigenvalue from zero


@dataclass(frozen=True)
class Framing:
    """Hann frames that overlap by half. Their bins stop at the highest frequency that the wall finder uses."""

    sample_rate: int
    frame_s: float = FRAME_S

    @cached_property
    def size(self) -> int:
        """The samples in a frame, rounded up so that its spectrum is a whole number of bands."""
        step = 2 * BAND_BINS
        return step * math.ceil(fft.fast_size(round(self.frame_s * self.sample_rate)) / step)

    @property
    def hop(self) -> int:
        return self.size // 2

    @cached_property
    def radians(self) -> Floats:
        """Each bin's frequency [bands, BAND_BINS], in radians a sample."""
        bands = int(self.size * min(NOMINAL_RATE / self.sample_rate, 1) / 2 / BAND_BINS)
        return np.arange(bands * BAND_BINS, dtype=np.float32).reshape(bands, -1) * (2 * np.pi / self.size)

    @cached_property
    def band_hz(self) -> Floats:
        """Each band's centre [bands]."""
        centres: Floats = self.radians.mean(1) * (self.sample_rate / (2 * np.pi))
        return centres

    @cached_property
    def direction_bands(self) -> slice:
        """The bands that lie within DIRECTION_BAND_HZ."""
        return slice(*np.searchsorted(self.band_hz, DIRECTION_BAND_HZ))

    @cached_property
    def window(self) -> Floats:
        return np.hanning(self.size + 1)[:-1].astype(np.float32)

    def spectra(self, samples: Floats) -> Complexes:
        """The windowed spectra [..., bands, BAND_BINS] of frames [..., size]."""
        spectra = fft.rfft(samples * self.window, self.size)[..., : self.radians.size]
        return spectra.reshape(*samples.shape[:-1], *self.radians.shape)

    def responses(self, spectra: Complexes, gains: Floats) -> Responses:
        """The impulse responses of spectra [microphones, bands, BAND_BINS].

        `gains` [bands, BAND_BINS] is the fraction of the true response that each bin holds.
        """
        edges_hz = np.linspace(0, self.sample_rate / 2, self.size // BAND_BINS + 1)
        passband = np.interp(edges_hz, self.band_hz, gains.mean(1), right=0)
        samples = fft.irfft(spectra.reshape(len(spectra), -1).astype(np.complex64), self.size)
        bin_gains = np.pad(gains.ravel().astype(np.float32), (0, self.size // 2 + 1 - gains.size))
        return Responses(samples, self.sample_rate, passband, bin_gains=bin_gains)

    def time_advance(self, samples: float) -> Complexes:
        """The phase factors [bands, BAND_BINS] that make a frame earlier by so many samples."""
        phase = 1j * np.float32(samples)
        factors: Complexes = np.exp(phase * self.radians[:, :1]) * np.exp(phase * self.radians[0])
        return factors


@dataclass(frozen=True, slots=True, eq=False)
class Frame:
    """One frame of the microphones, fitted band by band to what was played.

    Feeds are often correlated. So in each band they are first rotated into their principal components, such as mid and
    side, which are not. There are as many components as feeds.
    """

    heard: Complexes  # [microphones, bands, BAND_BINS]
    components: Complexes  # [components, bands, BAND_BINS], as they were played
    mixes: Complexes  # [feeds, components, bands]: how much of each component each feed plays
    gains: Complexes  # [microphones, components, bands]: the least-squares gain from a component to a microphone
    precision: Floats  # [microphones, components, bands]: one over the variance of `gains`
    noise: Floats  # [bands]: the power that the fit leaves in one bin of the median microphone
    coherent: Booleans  # [components, bands]: whether the microphones follow the component at all

    @classmethod
    def of(cls, heard: Complexes, played: Complexes) -> "Frame":
        """From the spectra of the microphones and of the feeds, each [channels, bands, BAND_BINS]."""
        by_band = played.swapaxes(0, 1)
        mixes = np.linalg.eigh(by_band @ by_band.conj().swapaxes(1, 2))[1]
        components = (mixes.conj().swapaxes(1, 2) @ by_band).swapaxes(0, 1)
        played_power = power_of(components).sum(2, np.float64)
        played_power += ROUNDING_POWER * played_power.sum(0) + 1e-30
        gains = (heard.swapaxes(0, 1) @ components.conj().transpose(1, 2, 0)).transpose(1, 2, 0) / played_power
        heard_power = power_of(heard).sum(2)
        unexplained = np.maximum(heard_power - np.sum(power_of(gains) * played_power, 1), 0)
        noise = (unexplained + MIN_NOISE * heard_power) / BAND_BINS + 1e-20
        median_noise = _upper_median(noise)
        # A dead microphone has no noise, and must not be trusted for that. So none counts as quieter than the median.
        precision = played_power / np.maximum(noise, median_noise)[:, None] + 1e-30
        coherent = _upper_median(power_of(gains) * precision) > MIN_COHERENT_SNR
        return cls(heard, components, mixes.transpose(1, 2, 0), gains, precision, median_noise, coherent)

    def coherent_feeds(self) -> Complexes:
        """The feeds' spectra [feeds, bands, BAND_BINS], without the components that the microphones do not follow."""
        played: Complexes = np.sum((self.mixes * self.coherent)[..., None] * self.components, 1)
        return played


@dataclass(frozen=True, eq=False)
class CrossSpectra:
    """Sums over frames: the normal equations of each bin, for the responses to all feeds at once.

    Each band of each frame is weighted by one over its noise, so a dog's bark spoils only what it covers.
    """

    framing: Framing
    cross: Complexes  # [feeds, microphones, bands, BAND_BINS]: the cross-spectra of feeds and microphones
    precision: Complexes  # [feeds, feeds, bands, BAND_BINS]: the cross-spectra of the feeds with each other
    frames: int

    @classmethod
    def of_frame(cls, framing: Framing, heard: Complexes, played: Complexes, noise: Floats) -> "CrossSpectra":
        """From one frame's spectra, which must be aligned in time, and the noise power [bands] in a bin of each."""
        weights = (1 / noise).astype(np.float32)[:, None]
        return cls(framing, (played.conj() * weights)[:, None] * heard, outer(played) * weights, 1)

    def __add__(self, other: "CrossSpectra") -> "CrossSpectra":
        frames = self.frames + other.frames
        return CrossSpectra(self.framing, self.cross + other.cross, self.precision + other.precision, frames)

    def without_top(self) -> "CrossSpectra":
        """These sums without the bands above DIRECTION_BAND_HZ. At the usual rates that halves the work on them."""
        bands = slice(self.framing.direction_bands.stop)
        return CrossSpectra(self.framing, self.cross[:, :, bands], self.precision[:, :, bands], self.frames)

    @cached_property
    def direct_power(self) -> float:
        """The power gain of the direct sound, averaged over the direction bands. Well measured bands count most."""
        bands = self.framing.direction_bands
        precision = _trace(self.precision[:, :, bands]).sum(1, np.float64) + 1e-30
        powers = np.mean(power_of(self.cross[:, :, bands].sum(3) / precision).sum(0), 0)
        return float(np.average(powers, weights=precision * np.minimum(powers * precision, 1e3) + 1e-30)) + 1e-30

    def noise(self) -> Floats:
        """The noise power [bands] of the responses relative to the direct sound, for whichever mixes were played."""
        snr = _trace(self.precision) * np.float32(self.direct_power)
        noise: Floats = np.mean(1 / (snr + np.float32(MIN_SNR)), 1)
        return noise

    def clear_hz(self) -> float:
        """The bandwidth in which echoes can be seen. A chord gives none, as the bins between its tones are noise."""
        noise = self.noise()[self.framing.direction_bands]
        clear_bands = float(np.sum(1 / (1 + (CLEAR_SNR * noise) ** 2)))
        return clear_bands * BAND_BINS * self.framing.sample_rate / self.framing.size

    def along(self, gains: Floats) -> "CrossSpectra":
        """The sums for a single feed: one signal that goes to all feeds with these gains [feeds], whose norm is 1.

        A bin counts as not played if the response to that mix cannot be told from the response to another.
        """
        if len(gains) == 1:
            return self
        ridge = PRIOR_SNR / self.direct_power + min_ridge(self.precision)
        covariances = np.tensordot(gains, inverse(self.precision, ridge), 1)  # of this mix's response with each feed's
        variance = np.tensordot(gains, covariances, 1).real
        precision = np.maximum(1 / variance - ridge, 1e-30)
        crosstalk = (power_of(covariances).sum(0) / variance**2 - 1) * (ridge / precision) ** 2
        kept = ramp(1 - crosstalk / MAX_CROSSTALK)
        cross = np.sum((covariances * (kept / variance)).astype(np.complex64)[:, None] * self.cross, 0)
        precision = (kept * precision).astype(np.complex64)
        return CrossSpectra(self.framing, cross[None], precision[None, None], self.frames)

    def spectra(self) -> Complexes:
        """The frequency responses [microphones, bands, BAND_BINS]. There must be one feed, as `along` gives."""
        (cross,) = self.cross
        spectra: Complexes = cross * (1 / (_trace(self.precision) + np.float32(MIN_SNR / self.direct_power)))
        return spectra

    def bin_gains(self) -> Floats:
        """The fraction [bands, BAND_BINS] of the true response that the regularised division in `spectra` keeps."""
        precision = _trace(self.precision)
        return precision / (precision + np.float32(MIN_SNR / self.direct_power))

    def responses(self) -> Responses:
        return self.framing.responses(self.spectra(), self.bin_gains())


def total(sums: Sequence[CrossSpectra]) -> CrossSpectra:
    """All of these added up. It makes one copy of the arrays, where `+` would make one for each term."""
    cross, precision = sums[0].cross.copy(), sums[0].precision.copy()
    for term in sums[1:]:
        cross += term.cross
        precision += term.precision
    return CrossSpectra(sums[0].framing, cross, precision, sum(term.frames for term in sums))


def best_measured_mix(
    sums: Sequence[CrossSpectra], feeds: int | None = None, band_hz: tuple[float, float] = DIRECTION_BAND_HZ
) -> Floats:
    """The gains [feeds] of the mix whose response is clear over most octaves of `band_hz`, in all of these sums.

    Only the first `feeds` get a gain, if that is given. A band in which the music is mono measures the response to
    exactly that mix, and to no other, however similar. So the candidates are the best measured mix of each band.
    """
    centres_hz = sums[0].framing.band_hz
    bands = slice(*np.searchsorted(centres_hz, band_hz))
    gains = np.zeros(len(sums[0].cross))
    if len(gains[:feeds]) == 1:
        gains[0] = 1
        return gains
    snrs = np.stack([term.precision[:feeds, :feeds, bands].mean(3) * term.direct_power for term in sums], 2)
    covariances = inverse(snrs, PRIOR_SNR + min_ridge(snrs)).real.sum(2)  # [feeds, feeds, bands]
    candidates = np.linalg.eigh(covariances.T)[1][..., 0]  # [bands, feeds]: the mix of least variance in each band
    products = np.einsum("cf,cg->cfg", candidates, candidates).reshape(len(candidates), -1)
    noise = products @ covariances.reshape(-1, len(candidates))  # [candidates, bands]
    clear_octaves = 1 / (1 + CLEAR_SNR * noise) @ (1 / centres_hz[bands])
    best = candidates[np.argmax(clear_octaves)]
    gains[:feeds] = best * np.sign(best[np.argmax(np.abs(best))])
    return gains


def blend(feeds: Floats) -> Floats:
    """One signal [samples] by which to find the latency of several feeds [feeds, samples].

    It is the sum of all feeds, since any one loudspeaker may be dead. A feed that would cancel the loudest is inverted.
    """
    if len(feeds) == 1:
        return feeds.ravel()
    products = feeds[:, ::7] @ feeds[:, ::7].T  # a subset of the samples is enough for the signs
    signs = np.copysign(1, products[np.argmax(products.diagonal())])
    blended: Floats = signs.astype(feeds.dtype) @ feeds
    return blended


def power_of(spectra: Complexes) -> Floats:
    return spectra.real**2 + spectra.imag**2


def _upper_median(values: Floats) -> Floats:
    """The middle value along the first axis, or the upper of two. This is several times quicker than `np.median`."""
    middle: Floats = np.sort(values, 0)[len(values) // 2]
    return middle


def inverse(matrices: Complexes, ridge: Floats) -> Complexes:
    """The inverses of Hermitian matrices [size, size, ...], each with its `ridge` [...] added to its diagonal.

    This is Gauss-Jordan elimination on all of them at once. They are so small that a LAPACK call for each would take
    ten times as long.
    """
    result = matrices.astype(np.complex128)
    for index in range(len(result)):
        scale = 1 / (result[index, index].real + ridge)
        row, column = result[index] * scale, result[:, index].copy()
        result -= column[:, None] * row
        result[index], result[:, index], result[index, index] = row, -column * scale, scale
    return result


def min_ridge(matrices: Complexes) -> Floats:
    """The smallest ridge [...] with which matrices [size, size, ...] in single precision can be inverted."""
    return RIDGE * _trace(matrices).astype(np.float64) + 1e-30


def outer(vectors: Complexes) -> Complexes:
    """The outer products [size, size, ...] of vectors [size, ...], with the first factor conjugated."""
    return vectors.conj()[:, None] * vectors


def _trace(matrices: Complexes) -> Floats:
    traces: Floats = np.trace(matrices).real
    return traces
