"""The last seconds of a stream, from which frames are read at any offset."""

import numpy as np

from wallsense.dsp import fft
from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.cross_spectra.frames import Framing
from wallsense.dsp.resampling import interpolate

FINE_RATE = 96_000  # at which a cubic can interpolate the band that is used
NEGLIGIBLE_STRETCH = 0.02  # samples over a frame
MARGIN = 64  # samples on either side of a frame, for stretching it


class Tape:
    """The newest samples of a stream, addressed by their number since it began."""

    def __init__(self, channels: int, length: int) -> None:
        self._ring = np.zeros((channels, length), np.float32)
        self.length = length
        self.end = 0

    def append(self, samples: Floats) -> None:
        self.end += samples.shape[1]
        samples = samples[:, -self.length :]
        first = (self.end - samples.shape[1]) % self.length
        fits = min(samples.shape[1], self.length - first)
        self._ring[:, first : first + fits] = samples[:, :fits]
        self._ring[:, : samples.shape[1] - fits] = samples[:, fits:]

    def read(self, first: int, count: int) -> Floats | None:
        """None unless all of them are on the tape."""
        if first < self.end - self.length or first + count > self.end:
            return None
        head = self._ring[:, first % self.length :][:, :count]
        return np.concatenate([head, self._ring[:, : count - head.shape[1]]], 1)


def reference_spectrum(tape: Tape, framing: Framing, centre: float, drift: float) -> Complexes | None:
    """Each feed's frame around sample `centre`, as a clock that is slower by `drift` would have taken it."""
    whole = round(centre)
    samples = tape.read(whole - framing.hop - MARGIN, framing.size + 2 * MARGIN)
    if samples is None:
        return None
    if abs(drift) * framing.size < NEGLIGIBLE_STRETCH:
        return framing.spectra(samples[:, MARGIN:-MARGIN]) * framing.turn(centre - whole)
    size, steps = fft.fast_size(samples.shape[1]), max(round(FINE_RATE / framing.sample_rate), 1)
    fine = fft.irfft(fft.rfft(samples, size) * steps, size * steps)
    positions = np.arange(-framing.hop, framing.hop) * (1 + drift) + (centre - whole + framing.hop + MARGIN)
    return framing.spectra(np.array([interpolate(feed, positions * steps) for feed in fine]))
