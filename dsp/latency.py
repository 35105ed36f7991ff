"""Finding the sweeps in a recording, however late they come and whatever was heard before them.

Matched filtering gathers a sweep into one sharp pulse, at its latency, and smears every other sound. Music that ends
before the sweep begins is smeared to earlier times, so the pulse stays clear of it even if the music was far louder.
"""

from typing import NamedTuple

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.dsp.fft import fast_size
from wallsense.dsp.spectra import ramp

BAND_HZ = (700.0, 7000.0)  # the band that is used for timing. Walls are found in it, and every board passes it
TIMING_RATE = 16_000  # in hertz: signals are decimated to about this rate, which still holds that band

MIN_CREST_DB = 20.0  # a pulse is a sweep's if its crest factor reaches this. Noise, speech and knocks stay under 18 dB
SURROUNDINGS_S = 0.1  # the time on each side of a peak over which the crest factor is taken
# Whitening does not raise bins below this fraction of the strongest. They may be leakage, which would become a pulse.
LEAKAGE = 1e-3

SILENCE = 1e-3  # samples below this fraction of a signal's peak count as silent, since a file may hold dither
MIN_PAUSE_S = 0.2  # the shortest silence that parts two sweeps of an excitation
MIN_BAND_FRACTION = 0.25  # a sound must cover this much of BAND_HZ to be timed. A tone looks the same at any latency
PLAYED_FLOOR = 1e-4  # a frequency with less than this fraction of the strongest one's power counts as not played
SAME_LATENCY_S = 0.05  # the latencies of loudspeakers in one room differ by less than this


class Latency(NamedTuple):
    samples: int
    is_final: bool  # true if recording for longer could not change it


class LatencyFinder:
    """Finds the latency of one excitation, [samples] or [outputs, samples], which may hold several sweeps in turn.

    Attributes:
        last_sample: Where the last sweep ends. It is None if there is nothing to time, as in silence or a tone.
    """

    def __init__(self, excitation: Floats, sample_rate: int) -> None:
        self._step = max(sample_rate // TIMING_RATE, 1)
        self._rate = sample_rate / self._step
        self._played = decimated(np.atleast_2d(excitation), self._step).sum(0)
        self._spans = [
            (first, end)
            for first, end in sounding_spans(self._played, self._rate)
            if _is_wideband(self._played[first:end], self._rate)
        ]
        self.last_sample = self._spans[-1][1] * self._step if self._spans else None

    def find(self, heard: Floats) -> Latency | None:
        """The latency in one microphone's recording [samples], or None if no sweep is heard in it.

        The recording must begin when the excitation did. The sweeps of an excitation sound much alike, so when only
        some are heard, several latencies fit, a turn apart. The one that explains the most sweeps wins, and in a tie
        the smallest.
        """
        heard = decimated(np.nan_to_num(heard, posinf=0, neginf=0), self._step)
        margin = SAME_LATENCY_S * self._rate
        pulses = [_pulses(heard[first:], self._played[first:end], self._rate) for first, end in self._spans]
        arrivals = [first + lag for (first, _), lags in zip(self._spans, pulses, strict=True) for lag in lags]
        if not arrivals:
            return None
        # With a longer latency than this, the earliest sweep would have been heard before any was played.
        max_latency = min(arrivals) - self._spans[0][0] + margin
        candidates = sorted(lag for lags in pulses for lag in lags if lag <= max_latency)

        # [candidates, sweeps]: whether each sweep was heard at each latency, and whether its end is still to come.
        is_heard = np.array([[any(abs(lag - one) <= margin for lag in lags) for lags in pulses] for one in candidates])
        is_awaited = np.add.outer(candidates, [end for _, end in self._spans]) > len(heard)
        best = int(np.argmax(is_heard.sum(1)))
        may_be_beaten = (is_heard | is_awaited).sum(1).max() > is_heard[best].sum()
        # A sweep's harmonics make earlier pulses. The true pulse is sure to be the highest only once the sweep is over.
        return Latency(candidates[best] * self._step, not may_be_beaten and not is_awaited[best].any())


def sounding_spans(signal: Floats, sample_rate: float) -> list[tuple[int, int]]:
    """The stretches of a signal that pauses set apart, each as its first sample and the one after its last."""
    is_sounding = np.abs(signal) > SILENCE * np.abs(signal).max(initial=0)
    edges = np.flatnonzero(np.diff(is_sounding, prepend=False, append=False))
    if not len(edges):
        return []
    firsts, ends = edges[::2], edges[1::2]
    is_pause = firsts[1:] - ends[:-1] >= MIN_PAUSE_S * sample_rate
    return list(zip(firsts[np.r_[True, is_pause]].tolist(), ends[np.r_[is_pause, True]].tolist(), strict=True))


def typical_channel(recording: Floats) -> int:
    """The channel of median level, which is unlikely to be a dead or noisy microphone, or a loopback."""
    levels = np.diff(np.nan_to_num(recording[:, ::31], posinf=0, neginf=0)).std(1)
    return int(np.argsort(levels)[len(levels) // 2])


def decimated(samples: Floats, step: int) -> Floats:
    """[..., samples // step]: the sum of each `step` samples. That lets aliases in, but too few to hide a sweep."""
    end = samples.shape[-1] // step * step
    sums: Floats = samples[..., :end:step].astype(np.float32)
    for offset in range(1, step):
        sums = sums + samples[..., offset:end:step]
    return sums


def crest(samples: Floats, sample_rate: float) -> Floats:
    """The ratio [...] of peak power to mean power along the last axis, after whitening within BAND_HZ.

    A voice that glides upwards can match the sweep over a narrow band. Only the sweep itself matches it throughout.
    """
    size = samples.shape[-1]
    spectra = np.fft.rfft(samples * np.hanning(size))
    magnitudes = np.abs(spectra)
    whitened = spectra / (magnitudes + LEAKAGE * magnitudes.max(-1, keepdims=True) + 1e-30)
    power = np.fft.irfft(whitened * band_gains(size, sample_rate), size) ** 2 + 1e-30
    ratios: Floats = power.max(-1) / power.mean(-1)
    return ratios


def band_gains(size: int, sample_rate: float) -> Floats:
    """The gains [size // 2 + 1] of a filter that passes BAND_HZ, for a real FFT of this size."""
    hertz = np.fft.rfftfreq(size, 1 / sample_rate).astype(np.float32)
    return ramp(2 * hertz / BAND_HZ[0] - 1) * ramp(3 - 2 * hertz / BAND_HZ[1])


def _is_wideband(sound: Floats, sample_rate: float) -> bool:
    size = fast_size(len(sound))
    power = np.abs(np.fft.rfft(sound, size)) ** 2
    return bool(
        np.average(power > PLAYED_FLOOR * power.max(), weights=band_gains(size, sample_rate)) > MIN_BAND_FRACTION
    )


def _pulses(heard: Floats, sweep: Floats, sample_rate: float) -> list[int]:
    """Each sample at which the sweep begins to be heard, strongest first. Its harmonics and echoes are left out."""
    if not len(heard):
        return []
    reach = round(SURROUNDINGS_S * sample_rate)
    size = fast_size(len(heard) + len(sweep) + 2 * reach)
    played = np.fft.rfft(sweep, size)
    matched = played.conj() / (np.abs(played) + 1e-30) * band_gains(size, sample_rate)
    response = np.fft.irfft(np.fft.rfft(heard - heard.mean(), size) * matched, size)

    blocks = -(-len(heard) // reach)
    peaks = np.abs(response[: blocks * reach]).reshape(blocks, reach).argmax(1) + reach * np.arange(blocks)
    surroundings = response.take(peaks[:, None] + np.arange(-reach, reach), mode="wrap")
    sharp = peaks[crest(surroundings, sample_rate) >= 10 ** (MIN_CREST_DB / 10)]
    pulses: list[int] = []
    for peak in sharp[np.argsort(-np.abs(response[sharp]))].tolist():
        if all(abs(peak - higher) > len(sweep) + reach for higher in pulses):
            pulses.append(peak)
    return pulses
