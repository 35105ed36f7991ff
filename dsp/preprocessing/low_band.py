"""The bass of the impulse responses, for as long as a room's modes ring. A segment is far too short for them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wallsense.dsp import fft
from wallsense.dsp.arrays import Complexes, Floats, Integers
from wallsense.dsp.spectra import taper

PERIOD_S = 1.28
LEAD_S = 0.16  # ahead of the strongest arrival, over which the edge of a sweep's band rings
LOW_BINS = 1281
LOW_HZ = np.arange(LOW_BINS) / PERIOD_S  # up to 1 kHz
FADE_S = 0.02
SAMPLES = 2 * (LOW_BINS - 1)
TIMES_S = (np.arange(SAMPLES) * PERIOD_S / SAMPLES + LEAD_S) % PERIOD_S - LEAD_S


@dataclass(frozen=True, slots=True, eq=False)
class LowBand:
    spectra: Complexes  # [microphones, LOW_BINS]
    passband: Complexes  # [LOW_BINS]: what a click at time zero would have become
    lasts_s: float  # how long the responses go on after time zero

    @classmethod
    def cut(cls, samples: Floats, sample_rate: int, zeros: Integers, bin_gains: Floats | None) -> "LowBand":
        """With each one's sample in `zeros` as time zero. Responses with `bin_gains` are circular."""
        size, lead = round(PERIOD_S * sample_rate), round(LEAD_S * sample_rate)
        if bin_gains is None:
            samples = np.pad(samples, ((0, 0), (0, 4 * lead)))
        lead = min(lead, samples.shape[1] // 4)
        steps = np.arange(min(size, samples.shape[1])) - lead
        window = taper(len(steps), round(FADE_S * sample_rate), round(FADE_S * sample_rate))
        if bin_gains is None:
            click = (steps == 0).astype(np.float32)
        else:
            click = fft.irfft(bin_gains.astype(np.complex64), samples.shape[1]).take(steps, mode="wrap")
        rows = [*(np.roll(row, lead - zero)[: len(steps)] for row, zero in zip(samples, zeros, strict=True)), click]
        spectra = np.stack([fft.rfft(row.astype(np.float32, copy=False) * window, size)[:LOW_BINS] for row in rows])
        spectra = spectra * np.exp(2j * np.pi * LOW_HZ * lead / sample_rate)
        return cls(spectra[:-1], spectra[-1], steps[-1] / sample_rate)

    def keeping(self, microphones: list[int]) -> "LowBand":
        return replace(self, spectra=self.spectra[microphones])

    def filtered(self, filters: Complexes, rate: float) -> "LowBand":
        """Through short filters [microphones or none, bins], which are given from 0 Hz to half of `rate`."""
        hertz = np.linspace(0, rate / 2, filters.shape[-1])
        low = np.atleast_2d(filters)[:, : np.searchsorted(hertz, LOW_HZ[-1]) + 1]
        logarithms = np.log(np.abs(low) + 1e-30) + 1j * np.unwrap(np.angle(low))
        finer = [np.interp(LOW_HZ, hertz[: len(row)], row) for row in logarithms]
        return replace(self, spectra=self.spectra * np.exp(finer))

    @classmethod
    def mean(cls, bands: Sequence["LowBand"]) -> "LowBand":
        spectra, passband = np.mean([one.spectra for one in bands], 0), np.mean([one.passband for one in bands], 0)
        return cls(spectra, passband, min(one.lasts_s for one in bands))


def to_samples(spectra: Complexes) -> Floats:
    """Impulse responses at TIMES_S, a second: a pulse's area is its gain."""
    return fft.irfft(spectra.astype(np.complex128), SAMPLES) * (SAMPLES / PERIOD_S)


def to_spectra(samples: Floats) -> Complexes:
    return fft.rfft(samples, SAMPLES) * (PERIOD_S / SAMPLES)
