"""A take of music, frame by frame, as the listener would hear it.

One division by the whole excitation cannot tell feeds apart. It also does worse with one: it gives a quiet moment
no more weight than a noisy one, and a loop that repeats exactly leaves it a comb of a spectrum to divide by.
"""

from dataclasses import replace

import numpy as np

from wallsense.dsp.arrays import Floats
from wallsense.dsp.cross_spectra.frames import Frame, Framing, blend
from wallsense.dsp.cross_spectra.sums import CrossSpectra
from wallsense.dsp.deconvolution import deconvolve
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.preprocessing.drift import check_steady, measure_drift, stretched
from wallsense.dsp.preprocessing.faults.root_cause import root_cause
from wallsense.dsp.preprocessing.faults.screening import screen
from wallsense.dsp.preprocessing.segment import Segment, cut_segment
from wallsense.dsp.separation.feeds import Feed
from wallsense.dsp.take import Take

FRAME_S = 2 / 3  # twice the listener's, which halves the reverberation that acts as noise: nothing moves in a take
FRAMES_A_FEED = 4  # at least: with as many frames as feeds, any responses would fit
SHORTEST_S = 4.0  # of one feed: with less, too much is lost in the first and the last frame


def is_programme(take: Take) -> bool:
    """Whether a take of one feed is long, and no sweep."""
    if min(len(take.excitation), take.recording.shape[1]) < SHORTEST_S * take.sample_rate:
        return False
    played = take.excitation
    return bool(0 < np.abs(played).max() < np.inf) and not _segment(replace(take, recording=played[None])).swept


def as_one_feed(take: Take, played: dict[Feed, Floats]) -> Take:
    """The take as if the device's own feeds had been one, which is enough to screen it and to time it."""
    return replace(take, excitation=blend(np.array([played[feed] for feed in played if feed.is_own])))


def gather(take: Take, played: dict[Feed, Floats]) -> CrossSpectra:
    """The cross-spectra of a whole take, with a row for each feed that was played."""
    guide = as_one_feed(take, played)
    try:
        return _in_frames(*_in_step(screen(guide), played))
    except MeasurementError as refusal:
        raise root_cause(guide, refusal) from None


def _in_step(guide: Take, played: dict[Feed, Floats]) -> tuple[Floats, Floats, Framing]:
    """The recording and the feeds, from the same moment and on the same clock."""
    latency = _segment(guide).strongest_sample
    drift = measure_drift(guide, latency)
    heard = [stretched(feed, drift) for feed in played.values()]
    if heard[0] is not next(iter(played.values())):  # the drift had smeared the peak
        guide = as_one_feed(guide, dict(zip(played, heard, strict=True)))
        latency = _segment(guide).strongest_sample
    check_steady(guide, latency)
    return guide.recording[:, latency:], np.array(heard, np.float32), Framing(guide.sample_rate, FRAME_S)


def _in_frames(recording: Floats, feeds: Floats, framing: Framing) -> CrossSpectra:
    def frame_at(start: int) -> CrossSpectra:
        heard, fed = (
            framing.spectra(x[:, start : start + framing.size].astype(np.float32)) for x in (recording, feeds)
        )
        return CrossSpectra.of_frame(framing, heard, fed, Frame.of(heard, fed).noise)

    starts = range(0, min(feeds.shape[1], recording.shape[1]) - framing.size + 1, framing.hop)
    if len(starts) < (least := FRAMES_A_FEED * len(feeds)):
        raise MeasurementError(
            "short",
            f"This music must be heard for {(least + 1) * framing.hop / framing.sample_rate:.1f} s or more, from its "
            "start. Play for longer, and begin to record first.",
        )
    return sum(map(frame_at, starts[1:]), frame_at(0))


def _segment(take: Take) -> Segment:
    return cut_segment(deconvolve(replace(take, recording=take.recording[::2])))
