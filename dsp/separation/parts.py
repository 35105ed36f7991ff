"""From whatever was heard to the part of it that each loudspeaker played.

A take of music, frame by frame, as the listener would hear it.

One division by the whole excitation cannot tell feeds apart. It also does worse with one: it gives a quiet moment
no more weight than a noisy one, and a loop that repeats exactly leaves it a comb of a spectrum to divide by.

Feeds that played at once. They are told apart as far as they differ, and summed otherwise.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.dsp.cross_spectra import CrossSpectra, Frame, Framing, best_measured_mix, blend
from wallsense.dsp.deconvolution import Responses, deconvolve
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.preprocessing.inputs import Takes, check_shape, check_steady, measure_drift, stretched
from wallsense.dsp.preprocessing.root_cause import root_cause
from wallsense.dsp.preprocessing.screening import screen
from wallsense.dsp.preprocessing.segment import Segment, cut_segment
from wallsense.dsp.separation.feeds import (
    Feed,
    Mix,
    Recognition,
    check_wiring,
    common_feed,
    feeds_of,
    played_feeds,
    playing,
    recognise,
)
from wallsense.dsp.separation.turns import cut_turns, likely_latencies, spans_in_turn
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


MAX_NOISE = 0.7  # in a bin, beside the direct sound: a band with more shows no wall but the nearest
SUM_ADVANTAGE = 30.0  # in noise power: by less, the lobes of a sum lose more than its quiet gains
WALLS_HZ, BASS_HZ = (300.0, 10_000.0), (60.0, 500.0)
APART_SHARE = 0.5  # of the octaves in which the sum is known
ENOUGH_HZ = 3200.0  # known in all: a little more than a wall needs
GAIN_STEPS = 32  # from nothing to the loudest feed: finer gains would change a sum by less than its model's error


def unmix(sums: CrossSpectra, feeds: Sequence[Feed]) -> dict[Feed, Responses]:
    """The responses to each of the device's own feeds, or else to their sum, or else to that with the partner's.

    Most stereo is mono in the bass. Then the sum comes as well, to measure that by.
    """
    own = sum(feed.is_own for feed in feeds)
    chosen = {feed: sums.along(gains) for feed, gains in zip(feeds[:own], np.eye(len(feeds)), strict=False)}
    if own > 1:
        feed, summed = _summed(sums, feeds, own, WALLS_HZ)
        if not (_are_apart(chosen, summed, WALLS_HZ) and any(map(_is_enough, chosen.values()))):
            chosen = {feed: summed}
        else:
            feed, summed = _summed(sums, feeds, own, BASS_HZ)
            chosen |= {} if _are_apart(chosen, summed, BASS_HZ) else {replace(feed, for_bass=True): summed}
    if own < len(feeds) and not any(map(_is_enough, chosen.values())):
        feed, summed = _summed(sums, feeds, len(feeds), WALLS_HZ)
        if feed.is_own and _is_enough(summed):
            chosen = {feed: summed}
    return {feed: known.responses() for feed, known in chosen.items()}


def _summed(
    sums: CrossSpectra, feeds: Sequence[Feed], count: int, band_hz: tuple[float, float]
) -> tuple[Feed, CrossSpectra]:
    """The first feeds as one, in the balance in which they were played."""
    gains = best_measured_mix([sums], count, band_hz)
    gains = np.round(gains / gains.max() * GAIN_STEPS) / GAIN_STEPS
    members = [feed for feed, gain in zip(feeds, gains, strict=True) if gain]
    summed = Feed(
        outputs=tuple(output for feed in members for output in feed.outputs),
        mix=tuple((gains @ np.array([feed.mix for feed in feeds])).tolist()),
        to_partner=any(feed.to_partner for feed in members),
    )
    return summed, sums.along(gains / np.linalg.norm(gains))


def _are_apart(each: dict[Feed, CrossSpectra], summed: CrossSpectra, band_hz: tuple[float, float]) -> bool:
    """Whether some feed is known by itself in most of the octaves in which the sum is."""
    hertz, noise = summed.framing.band_hz, summed.noise()
    octaves: Floats = ((hertz > band_hz[0]) & (hertz < band_hz[1]) & (noise < MAX_NOISE)) / hertz
    tolerated = np.minimum(SUM_ADVANTAGE * noise, MAX_NOISE)
    return any(octaves @ (known.noise() < tolerated) >= APART_SHARE * octaves.sum() for known in each.values())


def _is_enough(sums: CrossSpectra) -> bool:
    framing = sums.framing
    return bool(np.sum(sums.noise()[framing.direction_bands] < MAX_NOISE) * np.diff(framing.band_hz)[0] >= ENOUGH_HZ)


Heard = Take | Sequence[Take] | Responses | CrossSpectra  # the last has a row for each of `feeds_of`


class Part(NamedTuple):
    heard: Takes
    device: DeviceModel  # with the one loudspeaker that played it: one of the profile's, or the sum of some
    with_partner: bool


@dataclass(frozen=True, slots=True, eq=False)
class Separation:
    device: DeviceModel
    parts: Sequence[Part]
    for_bass: Sequence[Part]  # the sum of the parts, where they differ too little in the bass to be told apart
    warnings: Sequence[str]  # of the wiring
    miswired_outputs: frozenset[int]  # those that were heard to drive other loudspeakers than the profile says
    programme: Take | None  # the music that the parts came from, in which the cause of a refusal may show


def separate(heard: Heard, device: DeviceModel) -> Separation:
    """Tell the loudspeakers apart. Raises InputError if what was heard does not fit the device."""
    by_feed = _by_feed(heard, device)
    sums = [Part(by_feed.pop(feed), playing(device, feed.mix), False) for feed in list(by_feed) if feed.for_bass]
    mixes, warnings = _wiring(by_feed, device)
    parts = [Part(by_feed[feed], playing(device, mix), feed.to_partner) for feed, mix in mixes.items()]
    programme = None
    if isinstance(heard, Take) and isinstance(parts[0].heard, Responses):
        programme = as_one_feed(heard, played_feeds(device, heard.excitation))
    miswired = frozenset(output for feed, mix in mixes.items() if mix != feed.mix for output in feed.outputs)
    return Separation(device, parts, sums, warnings, miswired, programme)


def _by_feed(heard: Heard, device: DeviceModel) -> dict[Feed, Takes]:
    """What was heard of each feed that reaches the device's own loudspeakers."""
    if isinstance(heard, Responses):
        return {replace(common_feed(device), to_partner=False): heard}
    if isinstance(heard, CrossSpectra):
        return dict(unmix(heard, feeds_of(device)))
    if isinstance(heard, Take):
        return dict(_split(heard, device))
    series: dict[Feed, list[Take | Responses]] = {}
    refusals = []
    for take in heard:
        try:
            for feed, part in _split(take, device).items():
                series.setdefault(feed, []).append(part)
        except MeasurementError as refusal:
            refusals.append(refusal)
    if refusals and not series:
        raise refusals[0]
    return dict(series) or {common_feed(device): []}


def _split(take: Take, device: DeviceModel) -> dict[Feed, Take | Responses]:
    check_shape(take.recording, take.sample_rate, device)
    played = played_feeds(device, take.excitation)
    if not any(feed.is_own for feed in played) or (len(played) > 1 and not np.isfinite(take.excitation).all()):
        raise InputError(
            "bad_excitation",
            "The excitation is damaged, or silent on the channels of the profile's loudspeakers. "
            "Its channel n must be what output n was fed.",
        )
    if len(played) == 1 and not is_programme(alone := as_one_feed(take, played)):
        return dict.fromkeys(played, alone)
    signals = np.array(list(played.values()))
    played = dict(zip(played, signals, strict=True))  # the rows take the place of the separate copies
    if len(played) == 1 or (spans := spans_in_turn(signals)) is None:
        return dict(unmix(gather(take, played), list(played)))
    take = replace(take, excitation=signals)
    cuts: list[dict[Feed, Take | Responses]] = [
        {
            # A view of its turn would keep every feed's whole signal in memory, silence and all, for each take.
            feed: replace(turn, excitation=turn.excitation.copy())
            for feed, turn in zip(played, cut_turns(take, spans, latency), strict=True)
            if feed.is_own
        }
        for latency in likely_latencies(take, spans)
    ]
    return cuts[0] if len(cuts) == 1 else min(cuts, key=lambda parts: len(_wiring(parts, device)[1]))


def _wiring(parts: Mapping[Feed, Takes], device: DeviceModel) -> tuple[dict[Feed, Mix], list[str]]:
    return check_wiring({feed: _recognised(part, device, feed) for feed, part in parts.items()}, device)


def _recognised(part: Takes, device: DeviceModel, feed: Feed) -> Recognition:
    """By the first of a series that is whole. What is wrong with the others, screening will say."""
    for one in (part if isinstance(part, Sequence) else [part]) if device.has_several_loudspeakers else ():
        samples = one.recording if isinstance(one, Take) else one.samples
        is_whole = not isinstance(one, Take) or (one.excitation.any() and samples.shape[1] >= len(one.excitation))
        if is_whole and samples.any() and np.isfinite(samples).all():
            check_shape(samples, one.sample_rate, device)
            return recognise(cut_segment(deconvolve(one) if isinstance(one, Take) else one), device, feed.mix)
    return Recognition(feed.mix, 0.0)
