"""Feeds that play at once, as in stereo music. They are told apart as far as they differ, and summed otherwise."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wallsense.dsp.deconvolution import Responses, deconvolve
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.listening.evidence import Evidence, best_known
from wallsense.dsp.listening.frames import Frame, Framing
from wallsense.dsp.preprocessing.drift import check_steady, measure_drift, stretched
from wallsense.dsp.preprocessing.screening import screen
from wallsense.dsp.preprocessing.segment import cut_segment
from wallsense.dsp.separation.feeds import Feed
from wallsense.dsp.take import Take

FRAMES_A_FEED = 4  # at least: with as many frames as feeds, any responses would fit
FRAME_S = 2 / 3  # twice the listener's, which halves the reverberation that acts as noise: nothing moves in a take
SUM_ADVANTAGE = 30.0  # in noise power: by less, the lobes of a sum lose more than its quiet gains
MOST_NOISE = 0.7  # in a bin, beside the direct sound: with more, no wall is heard but the nearest
BETTER_BANDS = 35  # per cent: a wall can be found from so many
GAIN_STEPS = 32  # from nothing to the loudest feed: finer gains would change a sum by less than its model's error


def gather(take: Take, own_feeds: int) -> Evidence:
    """The evidence of a whole take, whose excitation has a row for each feed, the device's own first."""
    guide = screen(replace(take, excitation=take.excitation[np.argmax(take.excitation[:own_feeds].std(1))]))
    recording, framing = guide.recording, Framing(take.sample_rate, FRAME_S)
    latency = cut_segment(deconvolve(replace(guide, recording=recording[::2]))).strongest_sample
    drift = measure_drift(guide, latency)
    if drift:  # it has smeared the peak
        guide = replace(guide, excitation=stretched(guide.excitation, drift))
        latency = cut_segment(deconvolve(replace(guide, recording=recording[::2]))).strongest_sample
    check_steady(guide, latency)
    feeds = np.array([stretched(feed, drift) for feed in take.excitation], np.float32)
    starts = range(0, min(feeds.shape[1], recording.shape[1] - latency) - framing.size + 1, framing.hop)
    least = FRAMES_A_FEED * len(feeds)
    if len(starts) < least:
        raise MeasurementError(
            "short",
            f"To tell {len(feeds)} channels apart takes {(least + 1) * framing.hop / take.sample_rate:.1f} s of them, "
            "recorded from their start. Play and record for longer, or sweep each in turn.",
        )
    evidence = None
    for start in starts:
        heard = framing.spectra(recording[:, latency + start :][:, : framing.size].astype(np.float32))
        fed = framing.spectra(feeds[:, start : start + framing.size])
        frame = Evidence.of_spectra(framing, heard, fed, Frame.of(heard, fed).noise)
        evidence = evidence + frame if evidence else frame
    assert evidence is not None
    return evidence


def unmix(evidence: Evidence, feeds: Sequence[Feed]) -> dict[Feed, Responses]:
    """The responses to each of the device's own feeds, or else to their sum, or else to that with the partner's."""
    if len(feeds) == 1:
        return {feeds[0]: evidence.responses()}
    own = sum(any(feed.mix) for feed in feeds)
    chosen = {feed: evidence.along(gains) for feed, gains in zip(feeds[:own], np.eye(len(feeds)), strict=False)}
    if own > 1:
        summed = _summed(evidence, feeds, own)
        chosen = summed if _noise(chosen) > min(SUM_ADVANTAGE * _noise(summed), MOST_NOISE) else chosen
    if own < len(feeds) and _noise(chosen) > MOST_NOISE:  # the last resort, since such a sum reaches so little
        summed = _summed(evidence, feeds, len(feeds))
        chosen = summed if _noise(summed) < MOST_NOISE and any(next(iter(summed)).mix) else chosen
    return {feed: known.responses() for feed, known in chosen.items()}


def _noise(mixes: dict[Feed, Evidence]) -> float:
    """Beside the direct sound, in the better bands of the best known."""
    return min(float(np.percentile(each.noise()[each.framing.telling], BETTER_BANDS)) for each in mixes.values())


def _summed(evidence: Evidence, feeds: Sequence[Feed], count: int) -> dict[Feed, Evidence]:
    """The first feeds as one, in the balance in which they were played."""
    gains = best_known([evidence], count)
    gains = np.round(gains / gains.max() * GAIN_STEPS) / GAIN_STEPS
    members = [feed for feed, gain in zip(feeds, gains, strict=True) if gain]
    summed = Feed(
        outputs=tuple(output for feed in members for output in feed.outputs),
        mix=tuple((gains @ np.array([feed.mix for feed in feeds])).tolist()),
        to_partner=any(feed.to_partner for feed in members),
    )
    return {summed: evidence.along(gains / np.linalg.norm(gains))}
