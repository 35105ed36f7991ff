"""The two stretches of the impulse responses that the analysis uses, both as spectra.

A `Segment` is the 128 ms around the strongest arrival, at the working rate. It holds the noise ahead of the direct
sound, the direct sound, and the echoes of the walls. That is far too short for a room's modes, so each segment also
carries a `LowBand`: 1.28 s of the same responses, up to 1 kHz.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from wallsense.base.arrays import Complexes, Floats, Integers
from wallsense.dsp import fft
from wallsense.dsp.deconvolution import Responses
from wallsense.dsp.spectra import BINS, SHORT_BINS, SIZE, device_size, resized, taper, with_bins, working_rate

# The segment.
STRONGEST = SIZE // 2  # the sample at which the strongest arrival lies
EDGE_FRACTION = 1 / 32  # this much of the segment is faded at each end
IN_STEP_S = 0.012  # a channel that is roughly in step has its own peak within this time of the strongest arrival
STRAY_RATIO = 100.0  # a channel is out of step if its peak has this many times the power of anything within that time
# A sweep is deconvolved with a gain above EVEN_GAIN in nearly all the bins that it plays, and noise in 83% of them.
EVEN_GAIN = 0.95
MIN_EVEN_FRACTION = 0.92

# The low band.
PERIOD_S = 1.28
LEAD_S = 0.16  # how much of that lies ahead of the strongest arrival. The edge of a sweep's band rings for so long
FADE_S = 0.02  # at each end
LOW_BINS = 1281
LOW_HZ = np.arange(LOW_BINS) / PERIOD_S  # the frequency of each bin, up to 1 kHz
SAMPLES = 2 * (LOW_BINS - 1)
TIMES_S = (np.arange(SAMPLES) * PERIOD_S / SAMPLES + LEAD_S) % PERIOD_S - LEAD_S  # of each sample; the lead comes last


@dataclass(frozen=True, slots=True, eq=False)
class LowBand:
    """The bass of the impulse responses, for as long as a room's modes ring."""

    spectra: Complexes  # [microphones, LOW_BINS]
    passband: Complexes  # [LOW_BINS]: what the deconvolution and the window would make of a click at time zero
    lasts_s: float  # how long the responses go on after time zero

    @classmethod
    def cut(cls, samples: Floats, sample_rate: int, origins: Integers, bin_gains: Floats | None) -> "LowBand":
        """The low band of responses [microphones, samples], with each one's sample in `origins` as its time zero.

        `bin_gains` is as in `Responses`. Responses that have it are circular, and the others are padded with silence.
        """
        size, lead = round(PERIOD_S * sample_rate), round(LEAD_S * sample_rate)
        if bin_gains is None:
            samples = np.pad(samples, ((0, 0), (0, 4 * lead)))
        lead = min(lead, samples.shape[1] // 4)
        length = min(size, samples.shape[1])
        window = taper(length, round(FADE_S * sample_rate), round(FADE_S * sample_rate))
        to_time_zero = np.exp(2j * np.pi * LOW_HZ * lead / sample_rate)

        def spectrum(response: Floats, origin: int) -> Complexes:
            stretch = np.roll(response, lead - origin)[:length].astype(np.float32, copy=False)
            shifted: Complexes = fft.rfft(stretch * window, size)[:LOW_BINS] * to_time_zero
            return shifted

        if bin_gains is None:
            click: Floats = (np.arange(samples.shape[1]) == 0).astype(np.float32)
        else:
            click = fft.irfft(bin_gains.astype(np.complex64), samples.shape[1])
        spectra = np.stack([spectrum(response, origin) for response, origin in zip(samples, origins, strict=True)])
        return cls(spectra, spectrum(click, 0), (length - 1 - lead) / sample_rate)

    @classmethod
    def mean(cls, bands: Sequence["LowBand"]) -> "LowBand":
        spectra, passband = np.mean([band.spectra for band in bands], 0), np.mean([band.passband for band in bands], 0)
        return cls(spectra, passband, min(band.lasts_s for band in bands))

    def keeping(self, microphones: list[int]) -> "LowBand":
        return replace(self, spectra=self.spectra[microphones])

    def filtered(self, filters: Complexes, rate: float) -> "LowBand":
        """This band through filters [bins] or [microphones, bins], which are given from 0 Hz to half of `rate`.

        Their gain and phase are interpolated to the finer bins of the low band, so they must be short filters.
        """
        frequencies_hz = np.linspace(0, rate / 2, filters.shape[-1])
        low = np.atleast_2d(filters)[:, : np.searchsorted(frequencies_hz, LOW_HZ[-1]) + 1]
        logarithms = np.log(np.abs(low) + 1e-30) + 1j * np.unwrap(np.angle(low))
        interpolated = [np.interp(LOW_HZ, frequencies_hz[: len(row)], row) for row in logarithms]
        return replace(self, spectra=self.spectra * np.exp(interpolated))


def to_samples(spectra: Complexes) -> Floats:
    """The impulse responses [..., SAMPLES] of spectra at LOW_HZ. Their unit is 1/s, so a pulse's area is its gain."""
    return fft.irfft(spectra.astype(np.complex128), SAMPLES) * (SAMPLES / PERIOD_S)


def to_spectra(samples: Floats) -> Complexes:
    """The spectra [..., LOW_BINS] of impulse responses at TIMES_S: the inverse of `to_samples`."""
    return fft.rfft(samples, SAMPLES) * (PERIOD_S / SAMPLES)


@dataclass(frozen=True, eq=False)
class Segment:
    """128 ms of each microphone's impulse response, with the strongest arrival in the middle."""

    spectra: Complexes  # [microphones, BINS]
    passband: Floats  # [SHORT_BINS], as in `Responses`
    low_band: LowBand  # with the strongest arrival at time zero
    device_rate: int
    strongest_sample: int  # where that arrival lay in the responses that the segment was cut from
    lasts_s: float  # how long those responses go on after it. Circular ones have no end
    missing_s: float  # how much of what was played fell outside the recording
    edge_hz: float | None = None  # where the signal chain's band ends, if it ends early. `passband` then ends too
    shifts: Floats | float = 0.0  # [microphones]: the samples by which a channel far out of step was moved earlier
    swept: bool = False  # whether the responses come from one take that played every band evenly

    @property
    def rate(self) -> float:
        """The working rate, in hertz."""
        return working_rate(self.device_rate)

    @cached_property
    def long_passband(self) -> Complexes:
        """`passband` as a filter [BINS]. A template that is multiplied by it lacks the same bands as the responses."""
        return resized(self.passband.astype(np.complex64), SIZE)

    def keeping(self, microphones: list[int]) -> "Segment":
        shifts = np.broadcast_to(self.shifts, len(self.spectra))[microphones]
        low_band = self.low_band.keeping(microphones)
        return replace(self, spectra=self.spectra[microphones], shifts=shifts, low_band=low_band)


def cut_segment(responses: Responses) -> Segment:
    """Cut out the stretch around the strongest arrival, and bring it to the working rate."""
    rate, size = responses.sample_rate, device_size(responses.sample_rate)
    samples, length = responses.samples, np.inf
    if responses.passband is None:
        # Responses from a file are on any scale and not circular. A DC offset would end in a step at the padding.
        samples, length = samples / np.abs(samples).max(), samples.shape[1]
        samples = np.pad(samples - np.median(samples, 1, keepdims=True), ((0, 0), (0, size)))

    strongest, shifts = _strongest_sample(samples, rate)
    indices = np.arange(size) + strongest - size // 2
    rows = [row.take(indices + shift, mode="wrap") for row, shift in zip(samples, shifts, strict=True)]
    fade = round(size * EDGE_FRACTION)
    spectra = with_bins(fft.rfft(np.array(rows, np.float32) * taper(size, fade, fade), size), BINS)

    passband = np.ones(2) if responses.passband is None else responses.passband
    passband = np.interp(
        np.linspace(0, SIZE, SHORT_BINS), np.linspace(0, size, len(passband)), passband.clip(0), right=0
    )
    missing = 0
    if responses.recorded_latency is not None:
        # The recording either ended too soon, or began too late. The latter wraps the peak round to the end.
        missing = max(min(strongest - responses.recorded_latency, samples.shape[1] - strongest), 0)
    return Segment(
        spectra=spectra,
        passband=passband,
        low_band=LowBand.cut(samples, rate, strongest + shifts, responses.bin_gains),
        device_rate=rate,
        strongest_sample=strongest,
        lasts_s=(length - strongest) / rate,
        missing_s=missing / rate,
        shifts=shifts * SIZE / size,
        swept=_is_swept(responses),
    )


def _is_swept(responses: Responses) -> bool:
    """Whether the excitation had no gaps in its spectrum, as music has. Responses from a file count as swept."""
    if responses.bin_gains is None or responses.recorded_latency is None:
        return responses.passband is None
    gains = responses.bin_gains[::16]
    return bool(np.count_nonzero(gains > EVEN_GAIN) > MIN_EVEN_FRACTION * np.count_nonzero(gains > 0.5))


def _strongest_sample(samples: Floats, sample_rate: int) -> tuple[int, Integers]:
    """The sample of the strongest arrival, and each channel's shift [microphones] from it.

    The shift is 0 except for a channel that is far out of step. The responses are differenced so that rumble cannot
    decide, and each channel's weight is capped so that a noisy one cannot.
    """
    step, length = max(round(sample_rate / 24_000), 1), samples.shape[1]
    power = samples[:, step:] - samples[:, :-step]
    power *= power
    mean_powers = power.mean(1)
    weights = 1 / np.maximum(mean_powers, np.median(mean_powers) + 1e-30)
    strongest = int(np.argmax(weights @ power))

    reach, peaks = round(IN_STEP_S * sample_rate), power.argmax(1)
    nearby_powers = power.take(np.arange(strongest - reach, strongest + reach), 1, mode="wrap").max(1)
    thresholds = np.maximum(STRAY_RATIO * nearby_powers, nearby_powers.max() / STRAY_RATIO**2)
    is_stray = power[np.arange(len(peaks)), peaks] > thresholds
    shifts = is_stray * ((peaks - strongest + length // 2) % length - length // 2)
    # Channels that strayed together all get the shift of the first of them, so that they stay in step.
    together = np.abs(shifts[:, None] - shifts) < reach
    return strongest, shifts[np.argmax(together, 1)] * is_stray
