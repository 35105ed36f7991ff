"""When a recording holds the sweeps that were played, however late they come and whatever was heard before them.

Matched filtering gathers a sweep into one sharp pulse, at its latency, and smears every other sound. Music that ends
before the sweep begins is smeared to earlier times, so the pulse stays clear of it even if it was far louder.
"""

from typing import NamedTuple

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.dsp.fft import fast_size
from wallsense.dsp.spectra import ramp

BAND_HZ = (700.0, 7000.0)  # in which walls are found, and which every board passes
MIN_CREST_DB = 20.0  # of a response's peak over its surroundings. Noise, speech and knocks stay under 18
SURROUNDINGS_S = 0.1  # on each side of that peak
LEAKAGE = 1e-3  # of a spectrum's peak: what is fainter may have leaked from it, and would pass for a pulse if raised

TIMING_RATE = 16_000  # the band above half of it is not needed to find a sweep
SILENCE = 1e-3  # of a signal's peak: a file may hold dither where nothing is played
MIN_PAUSE_S = 0.2  # between two sweeps of an excitation
MIN_BAND_SHARE = 0.25  # of BAND_HZ, for a sound to be timed. A tone looks the same at any latency
PLAYED_FLOOR = 1e-4  # of the power of a sound's strongest frequency: below it, a frequency counts as not played
SAME_LATENCY_S = 0.05  # loudspeakers in one room differ by less


class Latency(NamedTuple):
    samples: int
    is_final: bool  # whether recording for longer could not change it


class LatencyFinder:
    """For one excitation: [samples], or [outputs, samples]. It may hold several sweeps, with pauses between them.

    Attributes:
        last_sample: Where the last sweep ends. It is None if there is nothing to time, as in silence or a tone.
    """

    def __init__(self, excitation: Floats, sample_rate: int) -> None:
        self._step = max(sample_rate // TIMING_RATE, 1)
        self._rate = sample_rate / self._step
        self._played = thinned(np.atleast_2d(excitation), self._step).sum(0)
        self._spans = [
            (first, end)
            for first, end in sounding_spans(self._played, self._rate)
            if _is_wideband(self._played[first:end], self._rate)
        ]
        self.last_sample = self._spans[-1][1] * self._step if self._spans else None

    def find(self, heard: Floats) -> Latency | None:
        """From one microphone's recording [samples], which began as the excitation did. None if no sweep is heard.

        Each sweep of an excitation sounds much like the others. So when only some are heard, several latencies fit,
        a turn apart. The one that explains the most sweeps wins, and of those the least.
        """
        heard = thinned(np.nan_to_num(heard, posinf=0, neginf=0), self._step)
        margin = SAME_LATENCY_S * self._rate
        pulses = [_pulses(heard[first:], self._played[first:end], self._rate) for first, end in self._spans]
        arrivals = [first + lag for (first, _), lags in zip(self._spans, pulses, strict=True) for lag in lags]
        if not arrivals:
            return None
        longest = min(arrivals) - self._spans[0][0] + margin  # or a sweep would have been heard before it was played
        candidates = sorted(lag for lags in pulses for lag in lags if lag <= longest)
        is_heard = np.array([[any(abs(lag - one) <= margin for lag in lags) for lags in pulses] for one in candidates])
        is_awaited = np.add.outer(candidates, [end for _, end in self._spans]) > len(heard)
        best = int(np.argmax(is_heard.sum(1)))
        may_be_beaten = (is_heard | is_awaited).sum(1).max() > is_heard[best].sum()
        # A sweep's harmonics make pulses too, and earlier. Only once all of it is in is its own sure to be the highest.
        return Latency(candidates[best] * self._step, not may_be_beaten and not is_awaited[best].any())


def sounding_spans(signal: Floats, sample_rate: float) -> list[tuple[int, int]]:
    """The first and the end sample of each stretch of a signal that pauses set apart."""
    is_sounding = np.abs(signal) > SILENCE * np.abs(signal).max(initial=0)
    edges = np.flatnonzero(np.diff(is_sounding, prepend=False, append=False))
    if not len(edges):
        return []
    firsts, ends = edges[::2], edges[1::2]
    is_pause = firsts[1:] - ends[:-1] >= MIN_PAUSE_S * sample_rate
    return list(zip(firsts[np.r_[True, is_pause]].tolist(), ends[np.r_[is_pause, True]].tolist(), strict=True))


def typical_channel(recording: Floats) -> int:
    """The channel of median level, which is no dead or noisy microphone, and no loopback."""
    levels = np.diff(np.nan_to_num(recording[:, ::31], posinf=0, neginf=0)).std(1)
    return int(np.argsort(levels)[len(levels) // 2])


def thinned(samples: Floats, step: int) -> Floats:
    """A sum for each `step` samples. What aliases in them is too weak to hide a sweep."""
    end = samples.shape[-1] // step * step
    return sum((samples[..., first:end:step] for first in range(1, step)), samples[..., :end:step].astype(np.float32))


def crest(samples: Floats, sample_rate: float) -> Floats:
    """The peak power over the mean along the last axis, once all frequencies of BAND_HZ have the same strength.

    A voice that glides upwards can match the sweep over a narrow band. Only the sweep itself matches it throughout.
    """
    size = samples.shape[-1]
    spectra = np.fft.rfft(samples * np.hanning(size))
    sizes = np.abs(spectra)
    phases = spectra / (sizes + LEAKAGE * sizes.max(-1, keepdims=True) + 1e-30)
    power = np.fft.irfft(phases * band_gains(size, sample_rate), size) ** 2 + 1e-30
    ratios: Floats = power.max(-1) / power.mean(-1)
    return ratios


def band_gains(size: int, sample_rate: float) -> Floats:
    """The gain [bins] of a filter that passes BAND_HZ, for a real FFT of this size."""
    hertz = np.fft.rfftfreq(size, 1 / sample_rate).astype(np.float32)
    return ramp(2 * hertz / BAND_HZ[0] - 1) * ramp(3 - 2 * hertz / BAND_HZ[1])


def _is_wideband(sound: Floats, sample_rate: float) -> bool:
    size = fast_size(len(sound))
    power = np.abs(np.fft.rfft(sound, size)) ** 2
    return bool(np.average(power > PLAYED_FLOOR * power.max(), weights=band_gains(size, sample_rate)) > MIN_BAND_SHARE)


def _pulses(heard: Floats, sweep: Floats, sample_rate: float) -> list[int]:
    """Each sample at which the sweep begins to be heard. Its harmonics and its echoes are left out."""
    if not len(heard):
        return []
    reach = round(SURROUNDINGS_S * sample_rate)
    size = fast_size(len(heard) + len(sweep) + 2 * reach)
    played = np.fft.rfft(sweep, size)
    matched = played.conj() / (np.abs(played) + 1e-30) * band_gains(size, sample_rate)
    response = np.fft.irfft(np.fft.rfft(heard - heard.mean(), size) * matched, size)

    peaks = np.abs(response[: -(-len(heard) // reach) * reach]).reshape(-1, reach).argmax(1)
    peaks += reach * np.arange(len(peaks))
    surroundings = response.take(peaks[:, None] + np.arange(-reach, reach), mode="wrap")
    sharp = peaks[crest(surroundings, sample_rate) >= 10 ** (MIN_CREST_DB / 10)]
    pulses: list[int] = []
    for peak in sharp[np.argsort(-np.abs(response[sharp]))].tolist():
        if all(abs(peak - higher) > len(sweep) + reach for higher in pulses):
            pulses.append(peak)
    return pulses
