"""Finding a sweep in the recording of one distant microphone, whatever its band and however late it comes.

At a seat the direct sound may be lost in the reverberation, and a subwoofer gives no sharp pulse at all, so the search
of `dsp/latency.py` does not serve. This one asks only that the bands agree. Deconvolution moves each band back by the
time at which the sweep played it. The sweep's own sound then lies at the same moment in every band, whereas a door or a
bark lies at another moment in each.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from wallsense.base.arrays import Floats, Integers
from wallsense.dsp import fft
from wallsense.dsp.deconvolution import deconvolve
from wallsense.dsp.spectra import taper
from wallsense.dsp.take import Take

PLAYED_FLOOR = 0.25  # a sweep's band ends where its power falls to this fraction
MAX_RELATIVE_FREQUENCY = 0.45  # of the sample rate. Above it, a recorder's own filter sets in
EDGE_FADE_S = 0.02  # at each end of the recording, which would otherwise begin and end with a click
FRAMES_AT_ONCE = 32  # in one transform, which bounds the memory that a long recording needs

FRAME_S = 0.2  # the frames in which the bands are compared. They overlap by half
BANDS_AN_OCTAVE = 3
SURROUNDINGS_S = 2.0  # a frame's share of a band is its part of the power within this time on each side
# A sweep is heard where the mean share over the bands reaches this. Noise has 0.025, and a sweep in quiet over 0.4.
MIN_SHARE = 0.11
PEAK_REACH_S = 0.3  # the response's peak is sought within this time of the frame


class Spectrogram(NamedTuple):
    """The power of a signal by time and frequency. Frame n is centred on sample n times `hop`."""

    power: Floats  # [frames, bands], on a scale at which white noise has its variance in every cell
    centres_hz: Floats  # [bands]
    bins: Integers  # [bands]: how many bins of the transform each band holds
    hop: int


@dataclass(frozen=True, slots=True, eq=False)
class Response:
    """A whole recording, deconvolved by a sweep.

    Attributes:
        samples: The impulse response. A sweep that began at sample n of the recording peaks at n + `sweep_samples`.
        gains: [bins]: the gain with which the deconvolution has kept each frequency of `samples`.
        band_hz: The lowest and the highest frequency that the sweep played.
        thirds: The spectrogram of `samples` within that band, in thirds of an octave.
    """

    samples: Floats
    sample_rate: int
    sweep_samples: int
    gains: Floats
    band_hz: tuple[float, float]
    thirds: Spectrogram

    @classmethod
    def of(cls, recording: Floats, sweep: Floats, sample_rate: int) -> "Response":
        fade = round(EDGE_FADE_S * sample_rate)
        faded = (recording - recording.mean()) * taper(len(recording), fade, fade)
        responses = deconvolve(Take(np.pad(faded, (len(sweep), 0))[None], sweep, sample_rate))
        assert responses.bin_gains is not None
        samples, (low_hz, high_hz) = responses.samples[0], played_band_hz(sweep, sample_rate)
        edges_hz = low_hz * 2 ** np.arange(0, np.log2(high_hz / low_hz), 1 / BANDS_AN_OCTAVE)
        thirds = spectrogram(samples, sample_rate, FRAME_S, np.append(edges_hz, high_hz))
        return cls(samples, sample_rate, len(sweep), responses.bin_gains, (low_hz, high_hz), thirds)

    def peaks(self) -> list[int]:
        """The sample at which the response peaks for each time that the sweep is heard, the clearest first."""
        power, reach = self.thirds.power, round(2 * SURROUNDINGS_S / FRAME_S)
        nearby = sliding_window_view(np.pad(power, ((reach, reach), (0, 0))), 2 * reach + 1, axis=0).sum(-1)
        # Beyond the recording's ends there is only rounding noise, which must not count as a large share of nothing.
        shares = power / (nearby + np.median(power, axis=0) + 1e-6 * power.max(axis=0) + 1e-30)
        scores = shares.mean(axis=1)
        frames: list[int] = []
        for frame in np.argsort(-scores)[: np.count_nonzero(scores >= MIN_SHARE)].tolist():
            if all(abs(frame - clearer) > reach for clearer in frames):
                frames.append(frame)
        return [self._peak_near(frame, shares[frame]) for frame in frames]

    def _peak_near(self, frame: int, shares: Floats) -> int:
        """The peak of the whitened response, in which each band counts by its share [bands] in this frame."""
        reach = round(PEAK_REACH_S * self.sample_rate)
        first = frame * self.thirds.hop - reach
        spectrum = np.fft.rfft(self.samples.take(first + np.arange(2 * reach), mode="wrap") * np.hanning(2 * reach))
        hertz = np.fft.rfftfreq(2 * reach, 1 / self.sample_rate)
        weights = np.interp(hertz, self.thirds.centres_hz, shares / np.sqrt(self.thirds.centres_hz), left=0, right=0)
        return first + int(np.argmax(np.abs(np.fft.irfft(weights * spectrum / (np.abs(spectrum) + 1e-30)))))


def played_band_hz(sweep: Floats, sample_rate: int) -> tuple[float, float]:
    """The band of a sweep, exponential or linear. Its power is judged by the hertz below, and by the octave above."""
    size = fft.fast_size(max(len(sweep), sample_rate))
    hertz, power = np.fft.rfftfreq(size, 1 / sample_rate)[1:], np.abs(fft.rfft(sweep, size)[1:]) ** 2
    low_hz = hertz[power >= PLAYED_FLOOR * power.max()][0]
    high_hz = hertz[power * hertz >= PLAYED_FLOOR * np.max(power * hertz)][-1]
    return float(low_hz), float(min(high_hz, MAX_RELATIVE_FREQUENCY * sample_rate))


def played_at(sweep: Floats, sample_rate: int, frequencies_hz: Floats) -> Floats:
    """The sample [frequencies] at which the sweep plays each frequency, which is its group delay there."""
    size = fft.fast_size(len(sweep))
    bins = np.round(frequencies_hz * size / sample_rate).astype(int)
    plain, by_time = (fft.rfft(each, size)[bins] for each in (sweep, sweep * np.arange(len(sweep), dtype=np.float32)))
    samples: Floats = np.clip((by_time * plain.conj()).real / (np.abs(plain) ** 2 + 1e-30), 0, len(sweep))
    return samples


def spectrogram(samples: Floats, sample_rate: int, frame_s: float, edges_hz: Floats) -> Spectrogram:
    """Frames that overlap by half, in the bands between these edges. Bands too narrow to hold a bin are joined."""
    hop = round(frame_s * sample_rate / 2)
    window = np.sin(np.pi * (np.arange(2 * hop, dtype=np.float32) + 0.5) / (2 * hop)) / np.float32(np.sqrt(hop))
    edges = np.unique(np.ceil(edges_hz * frame_s).astype(int).clip(1, hop))
    frames = sliding_window_view(np.pad(samples, hop), 2 * hop)[::hop]
    sums = [
        np.add.reduceat(np.abs(np.fft.rfft(some * window)[:, : edges[-1]]) ** 2, edges[:-1], axis=1, dtype=float)
        for some in np.split(frames, range(FRAMES_AT_ONCE, len(frames), FRAMES_AT_ONCE))
    ]
    bins = np.diff(edges)
    return Spectrogram(np.concatenate(sums) / bins, (edges[:-1] + edges[1:] - 1) / 2 / frame_s, bins, hop)
