"""What has been heard of the room: the spans of one placement, until a move shows in it."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from wallsense.dsp import fft
from wallsense.dsp.cross_spectra.frames import BAND_BINS
from wallsense.dsp.cross_spectra.sums import CrossSpectra, best_known, total
from wallsense.dsp.preprocessing.weighting import RISE_HZ
from wallsense.dsp.spectra import ramp, smooth

MOST_KEPT, MOST_POOLED = 10, 4  # sums, and the spans in one: older spans are added up, which spares memory
WITH_PARTNER_SHARE = 1e-3  # of a span's bandwidth, if a partner played the same: it tells only of the nearest walls
COMPARED_HZ = 8500.0
RECENT_SPANS = 3  # which together show a move that is too faint for one
WINDOW_S = 1.5e-3  # of lag, in which two responses are compared
ECHO_WINDOWS = 16  # after the one that holds the direct sound: the echoes of walls out to 4 m
AUDIBLE = 5.0  # a window's power, over that of the noise ahead of the direct sound
TURNED_POWER = 0.13  # of the echoes in a window: the least that a turn of 30° changes; unrelated ones differ by 1
CHANGED_POWER = TURNED_POWER / 2
CHANGED_SHARE = 0.3  # of the windows that could show it: a move spares the floor's, and a passer-by nearly all


def differ(earlier: Sequence[CrossSpectra], later: Sequence[CrossSpectra]) -> bool:
    """Whether the two hold different echoes, as far as the noise lets that be seen."""
    one, other = (total([span.without_top() for span in spans]) for spans in (earlier, later))
    framing = one.framing
    gains = best_known([one, other])
    one, other = one.along(gains), other.along(gains)
    first, second = one.spectra(), other.spectra()
    hz = framing.band_hz
    band = ramp((hz - RISE_HZ[0]) / (RISE_HZ[1] - RISE_HZ[0])) * ramp((min(COMPARED_HZ, hz[-1]) - hz) / RISE_HZ[1])
    noise = one.noise() + other.noise()
    band[: len(noise)] /= noise + np.median(noise[framing.telling])
    weights = smooth(np.repeat(band, BAND_BINS))[: first[0].size]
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


class _Kept(NamedTuple):
    sums: CrossSpectra
    clear_hz: float
    spans: int = 1


class Memory:
    """The newest spans that were heard at one placement.

    Attributes:
        in_doubt: Whether the last span did not fit.
        placement: Counts the times that the room was forgotten.
        age: The spans that have been heard at this placement, kept or not.
    """

    def __init__(self, own_feeds: int | None = None) -> None:
        """Any feeds after the device's own are a partner's."""
        self._own_feeds = own_feeds
        self._kept: list[_Kept] = []
        self.in_doubt = False
        self.placement = self.age = 0

    def __len__(self) -> int:
        return len(self._kept)

    @property
    def _sums(self) -> list[CrossSpectra]:
        return [kept.sums for kept in self._kept]

    @property
    def halves(self) -> tuple[CrossSpectra, CrossSpectra]:
        """The earlier and the later spans, which tell about equally much. There must be two."""
        so_far_hz = np.cumsum([kept.clear_hz for kept in self._kept])
        split = 1 + int(np.argmin(np.abs(so_far_hz[:-1] - so_far_hz[-1] / 2)))
        return total(self._sums[:split]), total(self._sums[split:])

    def forget(self, keep: int = 0) -> None:
        self._kept = self._kept[-keep:] if keep else []
        self.in_doubt = False
        self.placement, self.age = self.placement + 1, len(self)

    def add(self, span: CrossSpectra) -> None:
        """One span that differs may hold a slammed door, or the move itself, and is dropped. A second is a move."""
        if self._kept and differ(self._sums, [span]):
            if not self.in_doubt:
                self.in_doubt = True
                return
            self.forget()
        self._kept.append(_Kept(span, self._clear_hz(span)))
        if len(self) > MOST_KEPT:
            self._make_room()
        self.age, self.in_doubt = self.age + 1, False
        earlier, recent = self._sums[:-RECENT_SPANS], self._sums[-RECENT_SPANS:]
        if self.age % RECENT_SPANS == 0 and earlier and differ(earlier, recent):
            self.forget(keep=RECENT_SPANS - 1)

    def _make_room(self) -> None:
        """Pool the oldest two that can be, or else drop the oldest."""
        for index, (one, other) in enumerate(pairwise(self._kept[:-RECENT_SPANS])):
            if (spans := one.spans + other.spans) <= MOST_POOLED:
                self._kept[index : index + 2] = [_Kept(one.sums + other.sums, one.clear_hz + other.clear_hz, spans)]
                return
        del self._kept[0]

    def _clear_hz(self, span: CrossSpectra) -> float:
        if self._own_feeds in (None, len(span.cross)):
            return span.clear_hz()
        return span.along(best_known([span], self._own_feeds)).clear_hz() + WITH_PARTNER_SHARE * span.clear_hz()
