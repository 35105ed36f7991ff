"""The stretch of the impulse responses around their strongest arrival, as spectra.

The bass of the impulse responses, for as long as a room's modes ring. A segment is far too short for them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wallsense.base.arrays import Complexes, Floats, Integers
from wallsense.dsp import fft
from wallsense.dsp.deconvolution import Responses
from wallsense.dsp.spectra import (
    BINS,
    SHORT_BINS,
    SIZE,
    device_size,
    resized,
    taper,
    with_bins,
    working_rate,
)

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


STRONGEST = SIZE // 2  # where the strongest arrival lies
NEAR_S = 0.012  # from the strongest arrival: every channel that is roughly in step has its own within that
STRAY = 100.0  # a channel's peak power over any that it has so near, if it is not
EVEN_GAIN, EVEN_SHARE = 0.95, 0.92  # a sweep exceeds that gain in nearly all the bins that it plays, noise in 83%
EDGE_SHARE = 1 / 32  # faded at each end


@dataclass(frozen=True, slots=True, eq=False)
class Segment:
    """128 ms of each microphone's impulse response, with the strongest arrival in the middle."""

    spectra: Complexes  # [microphones, BINS]
    passband: Floats  # [SHORT_BINS], as in `Responses`
    low_band: LowBand  # the bass for far longer, with the strongest arrival at time zero
    device_rate: int
    strongest_sample: int  # of the responses that it was cut from
    lasts_s: float  # how long they go on after that
    missing_s: float  # how much of what was played fell outside the recording
    edge_hz: float | None = None  # where the signal chain's band ends, if it ends early. `passband` holds that
    shifts: Floats | float = 0.0  # [microphones]: the samples by which channels were moved to bring them in at all
    swept: bool = False  # whether one take played every band evenly

    @property
    def rate(self) -> float:
        return working_rate(self.device_rate)

    @property
    def long_passband(self) -> Complexes:
        """[BINS]: what a template must be multiplied by, to lack what the responses do."""
        return resized(self.passband.astype(np.complex64), SIZE)

    def keeping(self, microphones: list[int]) -> "Segment":
        shifts = np.broadcast_to(self.shifts, len(self.spectra))[microphones]
        low_band = self.low_band.keeping(microphones)
        return replace(self, spectra=self.spectra[microphones], shifts=shifts, low_band=low_band)


def cut_segment(responses: Responses) -> Segment:
    """Cut out the stretch around the strongest arrival, and bring it to the working rate."""
    size = device_size(responses.sample_rate)
    samples, length = responses.samples, np.inf
    if responses.passband is None:  # from a file: on any scale, not circular, and a DC offset would end in a step
        samples, length = samples / np.abs(samples).max(), samples.shape[1]
        samples = np.pad(samples - np.median(samples, 1, keepdims=True), ((0, 0), (0, size)))
    strongest, shifts = _strongest_sample(samples, responses.sample_rate)
    steps = np.arange(size) + strongest - size // 2
    rows = [row.take(steps + shift, mode="wrap") for row, shift in zip(samples, shifts, strict=True)]
    stretch = np.array(rows, np.float32)
    edge = round(size * EDGE_SHARE)
    spectra = with_bins(fft.rfft(stretch * taper(size, edge, edge), size), BINS)
    passband = np.ones(2) if responses.passband is None else responses.passband
    passband = np.interp(
        np.linspace(0, SIZE, SHORT_BINS), np.linspace(0, size, len(passband)), passband.clip(0), right=0
    )
    missing = 0
    if responses.recorded_latency is not None:  # a recording that began late has its peak wrapped round to the end
        missing = max(min(strongest - responses.recorded_latency, samples.shape[1] - strongest), 0)
    rate = responses.sample_rate
    return Segment(
        spectra=spectra,
        passband=passband,
        low_band=LowBand.cut(samples, rate, strongest + shifts, responses.bin_gains),
        device_rate=rate,
        strongest_sample=strongest,
        lasts_s=(length - strongest) / rate,
        missing_s=missing / rate,
        shifts=shifts * SIZE / size,
        swept=_swept(responses),
    )


def _swept(responses: Responses) -> bool:
    """Music has gaps in its spectrum. Responses from a file are taken to come from a sweep."""
    if responses.bin_gains is None or responses.recorded_latency is None:
        return responses.passband is None
    gains = responses.bin_gains[::16]
    return bool(np.count_nonzero(gains > EVEN_GAIN) > EVEN_SHARE * np.count_nonzero(gains > 0.5))


def _strongest_sample(samples: Floats, sample_rate: int) -> tuple[int, Integers]:
    """The strongest arrival, and how much later it is on each channel that has it at quite another time.

    Differencing keeps rumble from deciding, and capping each channel's share keeps a noisy one from it.
    """
    step = max(round(sample_rate / 24_000), 1)
    power = samples[:, step:] - samples[:, :-step]
    power *= power
    means, length = power.mean(1), samples.shape[1]
    strongest = int(np.argmax((1 / np.maximum(means, np.median(means) + 1e-30)) @ power))
    reach, own = round(NEAR_S * sample_rate), power.argmax(1)
    nearby = power.take(np.arange(strongest - reach, strongest + reach), 1, mode="wrap").max(1)
    stray = power[np.arange(len(own)), own] > np.maximum(STRAY * nearby, nearby.max() / STRAY**2)
    shifts = stray * ((own - strongest + length // 2) % length - length // 2)
    together = np.abs(shifts[:, None] - shifts) < reach  # channels that strayed together stay in step
    return strongest, shifts[np.argmax(together, 1)] * stray
