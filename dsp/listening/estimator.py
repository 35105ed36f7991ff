"""From a stream of microphones and of what the loudspeakers are fed, to spans of cross-spectra.

What has been heard of the room: the spans of one placement, until a move shows in it.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.dsp import fft
from wallsense.dsp.cross_spectra import BAND_BINS, CrossSpectra, Frame, Framing, best_known, power_of, total
from wallsense.dsp.listening.tracking import Clock, Match, Tape, Template, find_in_reference, reference_spectrum
from wallsense.dsp.preprocessing.directivity import RISE_HZ
from wallsense.dsp.preprocessing.screening import FULL_SCALE
from wallsense.dsp.spectra import ramp, smooth

MAX_KEPT, MAX_POOLED = 10, 4  # sums, and the spans in one: older spans are added up, which spares memory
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
        if len(self) > MAX_KEPT:
            self._make_room()
        self.age, self.in_doubt = self.age + 1, False
        earlier, recent = self._sums[:-RECENT_SPANS], self._sums[-RECENT_SPANS:]
        if self.age % RECENT_SPANS == 0 and earlier and differ(earlier, recent):
            self.forget(keep=RECENT_SPANS - 1)

    def _make_room(self) -> None:
        """Pool the oldest two that can be, or else drop the oldest."""
        for index, (one, other) in enumerate(pairwise(self._kept[:-RECENT_SPANS])):
            if (spans := one.spans + other.spans) <= MAX_POOLED:
                self._kept[index : index + 2] = [_Kept(one.sums + other.sums, one.clear_hz + other.clear_hz, spans)]
                return
        del self._kept[0]

    def _clear_hz(self, span: CrossSpectra) -> float:
        if self._own_feeds in (None, len(span.cross)):
            return span.clear_hz()
        return span.along(best_known([span], self._own_feeds)).clear_hz() + WITH_PARTNER_SHARE * span.clear_hz()


Lack = Literal["programme", "wider_band", "direct_sound", "lower_level"]

REFERENCE_FRAMES = 8  # on its tape, which allows the loudspeaker a latency of 1.5 s
SILENT_DBFS = -70.0
LOUDEST = 16.0  # a float stream may pass full scale, but not by this much
NARROW_SHARE = 1e-7  # of the reference's power: a band with less is not played
MIN_BANDS = 12  # that are coherent, to time a frame by
SEARCH_EVERY = 3  # frames, when the loudspeaker has just been lost; searching is dear, so later it is rarer
MAX_HOPS = 3  # from one frame to the next: with more, a move would be noticed late
MISMATCHES_TO_RESTART = 12
SPAN_FRAMES = (5, 30)  # at least, and at most
MIN_CLEAR_HZ = 1500.0  # in a span
LACKING_FRAMES = 12  # a rest in the music is no cause to say anything


class ResponseEstimator:
    """Updates `memory` block by block. All that it keeps has a fixed size.

    Attributes:
        lack: Why the last seconds told nothing of the room, or None if they did.
        settled: Set it while only a move is awaited.
    """

    def __init__(self, sample_rate: int, microphones: int, feeds: int = 1, partner_feeds: int = 0) -> None:
        """The reference holds so many feeds of the device's own loudspeakers, and then those of a partner."""
        self._own_feeds, self._hops_at_ease = feeds, min(1 + feeds + partner_feeds, MAX_HOPS)
        self._framing = framing = Framing(sample_rate)
        self._heard = Tape(microphones, 3 * framing.size)
        self._played = Tape(feeds + partner_feeds, REFERENCE_FRAMES * framing.size)
        self._clock = Clock(framing)
        self._template: Template | None = None
        self._span: CrossSpectra | None = None
        self._first = 0  # sample of the next frame
        self._unheard = self._mismatches = self._useless = 0  # frames in a row
        self.memory = Memory(feeds)
        self.settled = False
        self.lack: Lack | None = "programme"

    @property
    def at_ease(self) -> bool:
        """Whether nothing hints at a move. Every other frame is then skipped, or two in three in stereo.

        Set down on other furniture, a speaker sounds so unlike itself that no frame matches.
        """
        return self.settled and not self.memory.in_doubt and self._mismatches <= 1

    def hear(self, microphones: Floats, reference: Floats) -> Iterator[None]:
        """Take the next samples of both, which need not be equally many. Yields whenever `memory` has more."""
        pieces = microphones.shape[1] // self._framing.size + 1
        parts = np.array_split(microphones, pieces, 1), np.array_split(np.atleast_2d(reference), pieces, 1)
        for heard, played in zip(*parts, strict=True):
            self._heard.append(_bounded(heard))
            self._played.append(_bounded(played))
            # A frame waits for a frame's time, as a second device may deliver its reference that much later.
            while self._first + 2 * self._framing.size <= self._heard.end:
                lack = self._take_frame()
                for _ in range(self._hops_at_ease if self.at_ease else 1):
                    self._first += self._framing.hop
                    self._clock.advance()
                self._useless = self._useless + 1 if lack else 0
                if self._useless >= LACKING_FRAMES:
                    self.lack = lack
                if not lack and self._close_span():
                    yield

    def _take_frame(self) -> Lack | None:
        samples = self._heard.read(self._first, self._framing.size)
        assert samples is not None
        if self._unheard and (lack := self._lack_in_reference()):
            self._unheard = SEARCH_EVERY  # so that the next track is searched for at once
            return lack
        if np.sum(np.abs(samples).max(1) >= FULL_SCALE) > len(samples) // 4:  # fewer may be one faulty capsule
            return "lower_level"
        heard = self._framing.spectra(samples)
        # Held notes follow the reference at any offset, so with no template to tell by, only a search will do.
        frame = (self._template and self._frame(heard, self._clock.offset)) or self._search(samples, heard)
        if frame is None:
            return "direct_sound"
        self._unheard = 0
        self._template = self._template or Template(self._framing, frame)
        if (match := self._template.match(frame)) is None:
            self._mismatches += 1
            if self._mismatches % SEARCH_EVERY == 0:
                self._search(samples, heard)
            if self._mismatches >= MISMATCHES_TO_RESTART:  # the chain has changed, so nothing heard before fits
                self._template, self._span, self._mismatches = None, None, 0
                self.memory.forget()
                self._unheard, self.settled = 0, False
            return "direct_sound"
        self._mismatches = 0
        steady = self._clock.steady
        if self._clock.correct(match.late, match.variance):
            if not (self.at_ease and self._span):  # at ease it has little left to learn, and once a span will do
                self._template.learn(frame, match)
            if steady:
                self._add_to_span(frame, match)
        return None

    def _add_to_span(self, frame: Frame, match: Match) -> None:
        # Where a loopback holds only its own hiss, the sums would grow ever surer that the room returns nothing.
        played = frame.followed() * (np.float32(match.gain) * self._framing.turn(-match.late))
        sums = CrossSpectra.of_frame(self._framing, frame.heard, played, frame.noise)
        self._span = self._span + sums if self._span else sums

    def _lack_in_reference(self) -> Lack | None:
        """Judged by what came with this frame, since the two may be out of step."""
        framing = self._framing
        samples = self._played.read(self._played.end - 2 * framing.size, framing.size)
        assert samples is not None
        samples = samples[: self._own_feeds]
        if samples.std(1).max() < 10 ** (SILENT_DBFS / 20):
            return "programme"
        power = power_of(framing.spectra(samples - samples.mean(1, keepdims=True))).sum((0, 2))
        return "wider_band" if np.sum(power[framing.telling] > NARROW_SHARE * power.sum()) < MIN_BANDS else None

    def _frame(self, heard: Complexes, offset: float) -> Frame | None:
        """None unless the microphones follow the reference at this offset, and in enough bands."""
        centre = self._first + self._framing.hop + offset
        if (played := reference_spectrum(self._played, self._framing, centre, self._clock.drift)) is None:
            return None
        frame = Frame.of(heard, played)
        return frame if frame.coherent[:, self._framing.telling].any(0).sum() >= MIN_BANDS else None

    def _search(self, samples: Floats, heard: Complexes) -> Frame | None:
        self._unheard += 1
        if self._unheard % (SEARCH_EVERY if self._unheard < LACKING_FRAMES else LACKING_FRAMES) != 1:
            return None
        found = find_in_reference(samples[::2], self._played, self._framing, self._own_feeds)
        if found is None or (frame := self._frame(heard, found - self._first)) is None:
            return None
        self._clock.jump(found - self._first)
        return frame

    def _close_span(self) -> bool:
        span = self._span
        if span is None or span.frames < SPAN_FRAMES[0]:
            return False
        if span.clear_hz() < MIN_CLEAR_HZ:
            if span.frames >= SPAN_FRAMES[1]:
                self._span, self.lack = None, "wider_band"
            return False
        self._span, self.lack = None, None
        self.memory.add(span)
        return True


def _bounded(samples: Floats) -> Floats:
    """What is no number becomes a loud click, which the frames around it pay for and no others."""
    bounded: Floats = np.clip(samples, -LOUDEST, LOUDEST)
    bounded[np.isnan(bounded)] = LOUDEST
    return bounded
