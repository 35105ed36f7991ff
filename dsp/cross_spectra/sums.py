"""Weighted cross-spectra, which add up over frames and divide into impulse responses."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.cross_spectra.frames import BAND_BINS, TELLING_HZ, Framing, power_of
from wallsense.dsp.cross_spectra.matrices import inverse, least_ridge, outer, trace
from wallsense.dsp.deconvolution import Responses
from wallsense.dsp.spectra import ramp

FLOOR = 0.3  # of precision, against the direct sound's power: a bin that is known less well counts as not played
CLEAR = 30.0  # the same, for a band that tells of echoes
SLIGHT = 0.01  # of `FLOOR`: next to nothing is assumed of the other mixes, so that they bias nothing
MOST_CROSSTALK = 0.01  # in power: a bin that holds more of another mix's response counts as not played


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
        kept = ramp(1 - crosstalk / MOST_CROSSTALK)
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
