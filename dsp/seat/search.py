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

from wallsense.base.arrays import Booleans, Complexes, Floats, Integers
from wallsense.dsp import fft
from wallsense.dsp.spectra import taper

PLAYED_FLOOR = 0.25  # a sweep's band ends where its power falls to this fraction
DIVISION_FLOOR = 0.05  # where it has less than this fraction, the response is faded out
MAX_RELATIVE_FREQUENCY = 0.45  # of the sample rate. Above it, a recorder's own filter sets in
EDGE_FADE_S = 0.02  # at each end of the recording, which would otherwise begin and end with a click
FRAMES_AT_ONCE = 32  # in one transform, which bounds the memory that a long recording needs

FRAME_S = 0.2  # the frames in which the bands are compared. They overlap by half
BANDS_AN_OCTAVE = 3
SURROUNDINGS_S = 2.0  # a frame's share of a band is its part of the power within this time on each side
MIN_POWER = 1e-7  # as a fraction of the strongest cell's. A band with less may hold only leakage from the others
# A sweep is heard in a frame whose mean share passes that of all others nearby by this. In quiet it passes them by 0.4.
# Doors, voices and barks reach 0.03, or 0.06 within the few bands of a subwoofer's sweep.
MIN_MARGIN = 0.08
OWN_FRAMES = (-1, 3)  # the frames around it that hold the same response, and so are no rivals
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
        samples: The impulse response. It peaks at the sample at which the sweep ends in the recording.
        band_hz: The lowest and the highest frequency that the sweep played.
        thirds: The spectrogram of `samples` within that band, in thirds of an octave.
        is_recorded: [frames, bands]: whether each of its cells comes from within the recording.
    """

    samples: Floats
    sample_rate: int
    band_hz: tuple[float, float]
    thirds: Spectrogram
    is_recorded: Booleans

    @classmethod
    def of(cls, recording: Floats, sweep: Floats, sample_rate: int) -> "Response":
        fade, size = round(EDGE_FADE_S * sample_rate), fft.fast_size(len(recording) + len(sweep) + sample_rate)
        faded = (recording - recording.mean()) * taper(len(recording), fade, fade)
        hertz, played = _spectrum(sweep, sample_rate, size)
        power = played.real**2 + played.imag**2
        # `deconvolve` would amplify the noise beside a subwoofer's narrow band by 50 dB, and that would leak into it.
        floor = DIVISION_FLOOR * np.minimum(power.max(), np.max(power * hertz) / np.maximum(hertz, 1))
        heard = fft.rfft(np.pad(faded.astype(np.float32), (len(sweep), 0)), size)
        samples = fft.irfft(heard * played.conj() / np.maximum(power, floor), size)
        low_hz, high_hz = played_band_hz(sweep, sample_rate)
        edges_hz = low_hz * 2 ** np.arange(0, np.log2(high_hz / low_hz), 1 / BANDS_AN_OCTAVE)
        thirds = spectrogram(samples, sample_rate, FRAME_S, np.append(edges_hz, high_hz))
        times = thirds.hop * np.arange(len(thirds.power))[:, None] + played_at(sweep, sample_rate, thirds.centres_hz)
        is_recorded = np.abs(times - len(sweep) - len(recording) / 2) < len(recording) / 2 + thirds.hop
        return cls(samples, sample_rate, (low_hz, high_hz), thirds, is_recorded)

    def peaks(self) -> list[int]:
        """The sample at which the response peaks for each time that the sweep is heard, the clearest first."""
        reach = round(2 * SURROUNDINGS_S / FRAME_S)
        # Beyond the recording there is only leakage. Noise takes its place, or a cell at the edge would have no rivals.
        noise = np.nanmedian(np.where(self.is_recorded, self.thirds.power, np.nan), axis=0)
        power = np.where(self.is_recorded, self.thirds.power, noise) + MIN_POWER * self.thirds.power.max() + 1e-30
        padded = np.pad(power, ((reach, reach), (0, 0)), "median")
        shares = power / sliding_window_view(padded, 2 * reach + 1, axis=0).sum(-1)
        scores = shares.mean(axis=1)
        around = sliding_window_view(np.pad(scores, reach), 2 * reach + 1)
        rivals = np.delete(around, np.s_[reach + OWN_FRAMES[0] : reach + OWN_FRAMES[1] + 1], axis=1).max(axis=1)
        frames = np.flatnonzero((scores == around.max(axis=1)) & (scores >= rivals + MIN_MARGIN))
        return [self._peak_near(frame, shares[frame]) for frame in frames[np.argsort(-scores[frames])].tolist()]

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
    hertz, played = _spectrum(sweep, sample_rate, fft.fast_size(max(len(sweep), sample_rate)))
    hertz, power = hertz[1:], np.abs(played[1:]) ** 2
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


def _spectrum(sweep: Floats, sample_rate: int, size: int) -> tuple[Floats, Complexes]:
    """The frequencies [bins] and the sweep's spectrum [bins], in single precision."""
    return np.fft.rfftfreq(size, 1 / sample_rate).astype(np.float32), fft.rfft(sweep.astype(np.float32), size)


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
