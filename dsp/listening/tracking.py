"""Keeping the reference in step with the microphones, through drift, slips and changes of volume.

The direct sound is the same wherever the device stands, so each frame is timed and scaled by it.

The last seconds of a stream, from which frames are read at any offset.
"""

from dataclasses import dataclass

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.dsp import fft
from wallsense.dsp.cross_spectra import BAND_BINS, Frame, Framing, blend, inverse, least_ridge, outer, power_of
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


DRIFT_SD = 200e-6  # between two crystals, before anything is known
MAX_DRIFT = 2e-3
WANDER_PER_ROOT_S = 0.3e-6  # of the drift, as the crystals warm
JITTER_SD = 0.02  # samples: what echoes add to the error of a frame's timing
SLIP_DEVIATIONS = 6.0
CENTROID_SD_S = 0.05  # a frame's sound is seldom at its middle, which matters until the drift is known
MAX_SMEAR = 0.15  # samples over a frame, from the doubt about the drift
TEMPLATE_FRAMES = 30  # it holds the nearest echoes too, so it has to follow a move
ECHO_SHARE = 0.02  # of a band's power: a lone partial comes with its echoes, however clear it is
MAX_MISFIT = 0.4  # of the direct sound's power; a move from against a wall into the open changes up to 0.2
NOISE_MISFIT = 2.0  # in each band, for noise alone: a Hann window ties neighbouring bins together
GAIN_RANGE = (1e-4, 1e4)
LAG_STEPS = 4  # to a sample
MIN_PROMINENCE = 50.0  # of the correlation's peak, in power: unrelated sounds reach about 30


class Clock:
    """A Kalman filter on the sample of the reference that the microphones are hearing, and on how that drifts."""

    def __init__(self, framing: Framing) -> None:
        self._framing = framing
        self.offset = 0.0  # add it to a microphone's sample number
        self.drift = 0.0
        self._covariance = np.diag([1e6, DRIFT_SD**2])
        self._slips = 0  # in a row

    @property
    def steady(self) -> bool:
        return bool(np.sqrt(self._covariance[1, 1]) * self._framing.size < MAX_SMEAR)

    def advance(self) -> None:
        hop, rate = self._framing.hop, self._framing.sample_rate
        step = np.array([[1.0, hop], [0.0, 1.0]])
        self.offset += self.drift * hop
        self._covariance = step @ self._covariance @ step.T + np.diag([0, WANDER_PER_ROOT_S**2 * hop / rate])

    def jump(self, offset: float) -> None:
        self.offset = offset
        self._covariance = np.diag([1e6, self._covariance[1, 1]])

    def correct(self, late: float, variance: float) -> bool:
        """Take in that a frame was heard so many samples late. False if that was a slip, and no drift."""
        variance += JITTER_SD**2 + self._covariance[1, 1] * (CENTROID_SD_S * self._framing.sample_rate) ** 2
        slipped = late**2 > SLIP_DEVIATIONS**2 * (self._covariance[0, 0] + variance)
        self._slips = self._slips + 1 if slipped else 0
        if slipped:
            self.jump(self.offset)
        gain = self._covariance[0] / (self._covariance[0, 0] + variance)
        self._covariance = self._covariance - np.outer(gain, self._covariance[0])
        self.offset -= gain[0] * late
        self.drift = float(np.clip(self.drift - gain[1] * late, -MAX_DRIFT, MAX_DRIFT))
        if self._slips > 2:  # nothing slips so often: the drift itself has changed
            self._covariance[1, 1], self._slips = DRIFT_SD**2, 0
        return not slipped


@dataclass(frozen=True, slots=True)
class Match:
    late: float  # samples
    variance: float  # of `late`
    gain: float


class Template:
    """The direct sound as it has been heard so far: a gain for each feed, microphone and band.

    It is kept as normal equations, since mono tells only of the sum, and a frame is judged on the mixes that it plays.
    """

    def __init__(self, framing: Framing, frame: Frame) -> None:
        self._radians = framing.radians.mean(1).astype(np.float64)
        period = framing.size // BAND_BINS
        self._lags = np.fft.fftfreq(period * LAG_STEPS) * period
        self._half_band = np.exp(1j * self._radians[0] * self._lags)
        self._precision: Complexes | float = 0.0  # [feeds, feeds, microphones, bands]
        self._cross: Complexes | float = 0.0  # [feeds, microphones, bands]
        self.learn(frame, Match(0.0, 0.0, 1.0))

    def match(self, frame: Frame) -> Match | None:
        """None if the frame holds some other sound."""
        known = np.einsum("fmb,fpb->mpb", self._gains, frame.mixes)
        variances = np.einsum("fgmb,gfpb->mpb", self._covariance, outer(frame.mixes)).real.clip(1e-30)
        level = _level(frame, known, variances)
        sizes = np.maximum(power_of(frame.gains), level * power_of(known))
        weights = 1 / (1 / frame.precision + level * variances + ECHO_SHARE * sizes)
        cross = np.sum(weights * frame.gains * known.conj(), (0, 1))
        late, curvature = self._best_lag(cross)
        expected = np.sum(weights * power_of(known))
        gain = float(np.sum(cross * np.exp(1j * self._radians * late)).real / (expected + 1e-30))
        misfit = np.sum(weights * power_of(frame.gains)) - gain**2 * expected - NOISE_MISFIT * weights.size
        if not GAIN_RANGE[0] < gain < GAIN_RANGE[1] or misfit > MAX_MISFIT * gain**2 * expected:
            return None
        # Room noise is much the same at every microphone, so together they count as one.
        return Match(late, len(weights) / (gain * curvature), gain)

    def learn(self, frame: Frame, match: Match) -> None:
        precision, kept = _tempered(frame) * match.gain**2, 1 - 1 / TEMPLATE_FRAMES
        gains = frame.gains * np.exp(1j * self._radians * match.late) / match.gain
        self._precision = kept * self._precision + np.einsum("fgpb,mpb->fgmb", outer(frame.mixes), precision)
        self._cross = kept * self._cross + np.einsum("fpb,mpb->fmb", frame.mixes.conj(), precision * gains)
        self._covariance = inverse(self._precision, least_ridge(self._precision))
        self._gains = np.sum(self._covariance * self._cross, 1)

    def _best_lag(self, cross: Complexes) -> tuple[float, float]:
        likeness = np.fft.ifft(cross, len(self._lags)) * self._half_band
        late = float(self._lags[np.argmax(likeness.real)])
        curvature = float(np.sum(np.abs(cross) * self._radians**2)) + 1e-30
        for _ in range(3):
            late -= float(np.sum(self._radians * (cross * np.exp(1j * self._radians * late)).imag)) / curvature
        return late, curvature


def _level(frame: Frame, known: Complexes, variances: Floats) -> float:
    """About the frame's gain in power, from the bands that are clear in both."""
    heard, expected = power_of(frame.gains) + 1e-30, power_of(known) + 1e-30
    clear = np.minimum(heard * _tempered(frame), expected / variances) + 1e-30
    return float(np.exp(np.average(np.log(heard / expected), weights=clear)))


def _tempered(frame: Frame) -> Floats:
    """The precision of its gains, taken as those of the direct sound."""
    return 1 / (1 / frame.precision + ECHO_SHARE * power_of(frame.gains))


def find_in_reference(heard: Floats, tape: Tape, framing: Framing, feeds: int) -> int | None:
    """Where this frame of the microphones begins in the first `feeds`, if a place stands out."""
    first = tape.end - tape.length
    played = tape.read(first, tape.length)
    assert played is not None
    size = fft.fast_size(tape.length)
    bins = round(size * framing.band_hz[framing.telling][-1] / framing.sample_rate)
    cross = fft.rfft(heard * framing.window, size)[:, :bins].conj() * fft.rfft(blend(played[:feeds]), size)[:bins]
    likeness = np.sum(fft.irfft(cross / (np.abs(cross) + 1e-20), size)[:, : tape.length - framing.size] ** 2, 0)
    best = int(np.argmax(likeness))
    return first + best if likeness[best] > MIN_PROMINENCE * likeness.mean() else None
