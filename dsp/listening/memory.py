"""What has been heard of the room: weighted cross-spectra, which add up and divide into impulse responses."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wallsense.dsp import fft
from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.deconvolution import Responses
from wallsense.dsp.listening.frames import BAND_BINS, Frame, Framing, power_of
from wallsense.dsp.listening.tracking import Match
from wallsense.dsp.preprocessing.segment import ramp
from wallsense.dsp.preprocessing.weighting import RISE_HZ, smooth

FLOOR = 0.3  # of precision, against the direct sound's power: a bin that is known less well counts as not played
CLEAR = 30.0  # the same, for a band that tells of echoes
MOST_SPANS = 32
COMPARED_HZ = 8500.0
RECENT_SPANS = 3  # which together show a move that is too faint for one
WINDOW_S = 1.5e-3  # of lag, in which two responses are compared
ECHO_WINDOWS = 16  # after the one that holds the direct sound: the echoes of walls out to 4 m
AUDIBLE = 5.0  # a window's power, over that of the noise ahead of the direct sound
TURNED_POWER = 0.13  # of the echoes in a window: the least that a turn of 30° changes; unrelated ones differ by 1
CHANGED_POWER = TURNED_POWER / 2
CHANGED_SHARE = (
    0.3  # of the windows that could show it: a move spares the floor's and the table's, a passer-by nearly all
)


@dataclass(frozen=True, slots=True, eq=False)
class Evidence:
    """Sums over frames, each weighted by one over its noise. So a bark costs only the bands and moments it covers."""

    framing: Framing
    cross: Complexes  # [microphones, bands, BAND_BINS]
    precision: Floats  # [bands, BAND_BINS]
    frames: int

    @classmethod
    def of(cls, framing: Framing, frame: Frame, match: Match) -> "Evidence":
        # Where a loopback holds only its own hiss, the sums would grow ever surer that the room returns nothing.
        weights = (match.gain * frame.coherent / frame.noise).astype(np.float32)[:, None]
        return cls(framing, frame.cross * (framing.turn(match.late) * weights), frame.power * weights * match.gain, 1)

    def __add__(self, other: "Evidence") -> "Evidence":
        return _total([self, other])

    def level(self) -> float:
        """The direct sound's power in a typical band."""
        bands = self.framing.telling
        precision = self.precision[bands].sum(1, np.float64) + 1e-30
        powers = np.mean(power_of(self.cross[:, bands].sum(2) / precision), 0)
        return float(np.average(powers, weights=precision * np.minimum(powers * precision, 1e3) + 1e-30)) + 1e-30

    def estimate(self) -> tuple[Complexes, Floats]:
        """The frequency responses, and each band's noise beside the direct sound, in power."""
        level = self.level()
        variances = 1 / (self.precision + np.float32(FLOOR / level))
        return self.cross * variances, variances.mean(1) / level

    def clear_hz(self) -> float:
        """How much of the spectrum tells of echoes. A chord counts for nothing: it is the gaps that decide."""
        noise = self.estimate()[1][self.framing.telling]
        return float(np.sum(1 / (1 + (CLEAR * noise) ** 2))) * BAND_BINS * self.framing.sample_rate / self.framing.size

    def responses(self) -> Responses:
        """With the direct sound at sample 0."""
        spectra, noise = self.estimate()
        size = self.framing.size
        samples = fft.irfft(spectra.reshape(len(spectra), -1), size)
        edges_hz = np.linspace(0, self.framing.sample_rate / 2, size // BAND_BINS + 1)
        passband = np.interp(edges_hz, self.framing.band_hz, np.maximum(1 - FLOOR * noise, 0), right=0)
        bin_gains = np.zeros(size // 2 + 1, np.float32)
        bin_gains[: self.precision.size] = (self.precision / (self.precision + FLOOR / self.level())).ravel()
        return Responses(samples, self.framing.sample_rate, passband, bin_gains=bin_gains)


def _total(spans: Sequence[Evidence]) -> Evidence:
    cross, precision = spans[0].cross.copy(), spans[0].precision.copy()
    for span in spans[1:]:
        cross += span.cross
        precision += span.precision
    return Evidence(spans[0].framing, cross, precision, sum(span.frames for span in spans))


def differ(one: Evidence, other: Evidence) -> bool:
    """Whether the two hold different echoes, as far as the noise lets that be seen."""
    framing = one.framing
    (first, first_noise), (second, second_noise) = one.estimate(), other.estimate()
    hz = framing.band_hz
    band = ramp((hz - RISE_HZ[0]) / (RISE_HZ[1] - RISE_HZ[0])) * ramp((min(COMPARED_HZ, hz[-1]) - hz) / RISE_HZ[1])
    noise = first_noise + second_noise
    weights = smooth(np.repeat(band / (noise + np.median(noise[framing.telling])), BAND_BINS))
    size = fft.fast_size(2 * BAND_BINS * int(np.sum(hz < COMPARED_HZ)))
    spectra = np.stack([first, second]).reshape(2, len(first), -1) * weights.astype(np.float32)
    window = round(WINDOW_S * framing.sample_rate * size / framing.size)
    lags = np.arange(-(ECHO_WINDOWS + 1) * window, (ECHO_WINDOWS + 1) * window).reshape(-1, window)
    windows = fft.irfft(spectra, size)[..., lags]
    windows -= windows.mean(1, keepdims=True)  # what all microphones hear alike comes from above or below
    change = np.sum((windows[0] - windows[1]) ** 2, (0, 2))
    echoes = np.sum(windows**2, (0, 1, 3))[-ECHO_WINDOWS:]
    least = AUDIBLE * np.median(change[:ECHO_WINDOWS])
    changed = change[-ECHO_WINDOWS:] > np.maximum(least, CHANGED_POWER * echoes)
    return bool(changed.sum() > CHANGED_SHARE * np.sum((TURNED_POWER * echoes > least) | changed))


class Memory:
    """The newest spans that were heard at one placement.

    Attributes:
        halves: The earlier and the later spans, of about equal worth. None until there are two.
        in_doubt: Whether the last span did not fit.
        placement: Counts the times that the room was forgotten.
        age: The spans that have been heard at this placement, kept or not.
    """

    def __init__(self) -> None:
        self._spans: deque[tuple[Evidence, float]] = deque(maxlen=MOST_SPANS)  # each with its worth
        self.halves: tuple[Evidence, Evidence] | None = None
        self.in_doubt = False
        self.placement = self.age = 0

    def __len__(self) -> int:
        return len(self._spans)

    def forget(self, keep: int = 0) -> None:
        while len(self._spans) > keep:
            self._spans.popleft()
        self.halves, self.in_doubt = self._split(), False
        self.placement, self.age = self.placement + 1, len(self._spans)

    def add(self, span: Evidence) -> None:
        """One span that differs may hold a slammed door, or the move itself, and is dropped. A second is a move."""
        if self._spans and differ(_total(self.halves) if self.halves else self._spans[0][0], span):
            if not self.in_doubt:
                self.in_doubt = True
                return
            self.forget()
        self._spans.append((span, span.clear_hz()))
        self.halves, self.in_doubt = self._split(), False
        self.age += 1
        if self.age % RECENT_SPANS == 0 and len(self._spans) > RECENT_SPANS:
            spans = [kept for kept, _ in self._spans]
            if differ(_total(spans[:-RECENT_SPANS]), _total(spans[-RECENT_SPANS:])):
                self.forget(keep=RECENT_SPANS - 1)

    def _split(self) -> tuple[Evidence, Evidence] | None:
        if len(self._spans) < 2:
            return None
        spans, worths = zip(*self._spans, strict=True)
        split = 1 + int(np.argmin(np.abs(np.cumsum(worths)[:-1] - sum(worths) / 2)))
        return _total(spans[:split]), _total(spans[split:])
