"""From whatever was heard to an alignment for each loudspeaker that works."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from wallsense.dsp.cross_spectra.sums import CrossSpectra
from wallsense.dsp.deconvolution import Responses, deconvolve
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.preprocessing.faults.diagnosis import explain
from wallsense.dsp.preprocessing.inputs import Heard as Part
from wallsense.dsp.preprocessing.inputs import check_shape, preprocess
from wallsense.dsp.preprocessing.segment import cut_segment
from wallsense.dsp.separation.feeds import Feed, Mix, common_feed, feeds_of, played_feeds
from wallsense.dsp.separation.programme import as_one_feed, gather, is_programme
from wallsense.dsp.separation.summing import playing
from wallsense.dsp.separation.turns import cut_turns, likely_latencies, spans_in_turn
from wallsense.dsp.separation.unmixing import unmix
from wallsense.dsp.separation.wiring import Recognition, check_wiring, recognise
from wallsense.dsp.take import Take

Heard = Take | Sequence[Take] | Responses | CrossSpectra  # the last has a row for each of `feeds_of`

PARTNER_NEAREST_M = 0.8  # its sound is taken to come no sooner than from this far off
PARTNER_MARGIN_M = 0.1  # of path: a wall's echo must have passed before the partner's sound begins
BESIDE_PARTNER_M = (PARTNER_NEAREST_M - PARTNER_MARGIN_M) / 2
LIKE_A_WALL = (
    f"The partner played much the same, and cannot be told from a wall beyond {BESIDE_PARTNER_M:.2f} m. "
    "Stereo music, or a sweep that leaves it silent, will reach further."
)


@dataclass(frozen=True, slots=True, eq=False)
class Separation:
    """Each alignment's device has one loudspeaker: one of the profile's, or the sum of some that played alike."""

    alignments: tuple[Alignment, ...]
    warnings: tuple[str, ...]  # those of the alignments too
    for_bass: tuple[Alignment, ...]  # as a rule the same
    reach_m: float = math.inf  # beyond it, a wall could not be told from the partner

    @property
    def working_outputs(self) -> set[int]:
        return {output for one in self.alignments for output in one.device.outputs}


def separate(heard: Heard, device: DeviceModel, speed_of_sound: float) -> Separation:
    """Tell the loudspeakers apart, and screen, deconvolve and align what was heard of each.

    Raises:
        MeasurementError: with the cause, if none can be trusted.
        InputError: if it does not fit the device.
    """
    parts = _parts(heard, device)
    for_bass = {feed: parts.pop(feed) for feed in list(parts) if feed.for_bass}
    mixes, warnings = _wiring(parts, device)
    alignments: dict[Feed, Alignment] = {}
    refusals = []
    for feed, mix in mixes.items():
        one = playing(device, mix)
        try:
            alignments[feed] = preprocess(parts[feed], one, speed_of_sound)
        except MeasurementError as refusal:
            refusals.append(refusal)
            warnings.append(f"Loudspeaker {one.name} was left out. {refusal.message}")
    if not alignments:
        if isinstance(heard, Take) and any(isinstance(part, Responses) for part in parts.values()):
            raise explain(as_one_feed(heard, played_feeds(device, heard.excitation)), refusals[0])
        raise refusals[0]
    working = tuple(alignments.values())
    all_warnings = (*_merged_warnings(working), *warnings)
    if any(feed.to_partner for feed in alignments):
        return Separation(working, (*all_warnings, LIKE_A_WALL), (), BESIDE_PARTNER_M)
    if for_bass and not warnings:  # a sum needs all its members in order
        with suppress(MeasurementError):
            sums = (preprocess(part, playing(device, feed.mix), speed_of_sound) for feed, part in for_bass.items())
            return Separation(working, all_warnings, tuple(sums))
    return Separation(working, all_warnings, working)


def _parts(heard: Heard, device: DeviceModel) -> dict[Feed, Part]:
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
    if len(played) == 1 or (spans := spans_in_turn(signals)) is None:
        return dict(unmix(gather(take, played), list(played)))
    take = replace(take, excitation=signals)
    cuts: list[dict[Feed, Take | Responses]] = [
        {feed: turn for feed, turn in zip(played, cut_turns(take, spans, latency), strict=True) if feed.is_own}
        for latency in likely_latencies(take, spans)
    ]
    return cuts[0] if len(cuts) == 1 else min(cuts, key=lambda parts: len(_wiring(parts, device)[1]))


def _wiring(parts: Mapping[Feed, Part], device: DeviceModel) -> tuple[dict[Feed, Mix], list[str]]:
    return check_wiring({feed: _recognised(part, device, feed) for feed, part in parts.items()}, device)


def _recognised(part: Part, device: DeviceModel, feed: Feed) -> Recognition:
    """By the first of a series that is whole. What is wrong with the others, screening will say."""
    for one in (part if isinstance(part, Sequence) else [part]) if device.others else ():
        samples = one.recording if isinstance(one, Take) else one.samples
        is_whole = not isinstance(one, Take) or (one.excitation.any() and samples.shape[1] >= len(one.excitation))
        if is_whole and samples.any() and np.isfinite(samples).all():
            check_shape(samples, one.sample_rate, device)
            return recognise(cut_segment(deconvolve(one) if isinstance(one, Take) else one), device, feed.mix)
    return Recognition(feed.mix, 0.0)


def _merged_warnings(alignments: Sequence[Alignment]) -> list[str]:
    """Each once. One that does not hold for all names its loudspeaker."""
    warnings = [
        text if all(text in other.warnings for other in alignments) else f"Loudspeaker {one.device.name}: {text}"
        for one in alignments
        for text in one.warnings
    ]
    return list(dict.fromkeys(warnings))
