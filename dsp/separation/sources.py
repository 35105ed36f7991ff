"""From whatever was heard to an alignment for each loudspeaker that works."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wallsense.dsp.deconvolution import Responses, deconvolve
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.listening.evidence import Evidence
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.preprocessing.inputs import Heard as Part
from wallsense.dsp.preprocessing.inputs import check_shape, preprocess
from wallsense.dsp.preprocessing.segment import cut_segment
from wallsense.dsp.separation.feeds import Feed, Mix, common_feed, feeds_of, played_feeds
from wallsense.dsp.separation.summing import playing
from wallsense.dsp.separation.turns import cut_turns, spans_in_turn
from wallsense.dsp.separation.unmixing import gather, unmix
from wallsense.dsp.separation.wiring import Recognition, recognise
from wallsense.dsp.take import Take

Heard = Take | Sequence[Take] | Responses | Evidence  # the last has a row for each of `feeds_of`

DEAD_GAIN = 0.03  # beside the loudest loudspeaker, 30 dB: what is left is another's crosstalk
PARTNER_NEAREST_M = 0.8  # its sound is taken to come no sooner than from this far off
PARTNER_MARGIN_M = 0.1  # of path: a wall's echo must have passed before the partner's sound begins


@dataclass(frozen=True, slots=True, eq=False)
class Separation:
    """Each alignment's device has one loudspeaker: one of the profile's, or the sum of some that played alike."""

    alignments: tuple[Alignment, ...]
    warnings: tuple[str, ...]  # those of the alignments too
    reach_m: float = math.inf  # beyond it, a wall could not be told from the partner


def separate(heard: Heard, device: DeviceModel, speed_of_sound: float) -> Separation:
    """Tell the loudspeakers apart, and screen, deconvolve and align what was heard of each.

    Raises:
        MeasurementError: with the cause, if none can be trusted.
        InputError: if it does not fit the device.
    """
    parts = _parts(heard, device)
    mixes, warnings = _check_wiring(parts, device)
    alignments: dict[Feed, Alignment] = {}
    refusals = []
    for feed, mix in mixes.items():
        try:
            alignments[feed] = preprocess(parts[feed], playing(device, mix), speed_of_sound)
        except MeasurementError as refusal:
            refusals.append(refusal)
            warnings.append(f"{_named(device, mix)} was left out. {refusal.message}")
    if not alignments:
        raise refusals[0]
    # A measurement of one loudspeaker has one row too, but leaves the partner silent.
    reach_m = math.inf
    if any(feed.to_partner and not alignment.segment.swept for feed, alignment in alignments.items()):
        reach_m = (PARTNER_NEAREST_M - PARTNER_MARGIN_M) / 2
        warnings.append(
            f"The partner played much the same, and cannot be told from a wall beyond {reach_m:.2f} m. "
            "Stereo music or a sweep will reach further."
        )
    working = tuple(alignments.values())
    return Separation(working, (*_merged_warnings(working), *warnings), reach_m)


def _parts(heard: Heard, device: DeviceModel) -> dict[Feed, Part]:
    """What was heard of each feed that reaches the device's own loudspeakers."""
    if isinstance(heard, Responses):
        return {common_feed(device): heard}
    if isinstance(heard, Evidence):
        return dict(unmix(heard, feeds_of(device)))
    if isinstance(heard, Take):
        return dict(_split(heard, device))
    series: dict[Feed, list[Take | Responses]] = {}
    for take in heard:
        for feed, part in _split(take, device).items():
            series.setdefault(feed, []).append(part)
    return dict(series) or {common_feed(device): []}


def _split(take: Take, device: DeviceModel) -> dict[Feed, Take | Responses]:
    if take.excitation.ndim == 1:
        return {common_feed(device): take}
    check_shape(take.recording, take.sample_rate, device)
    played = played_feeds(device, take.excitation)
    if not any(any(feed.mix) for feed in played) or not np.isfinite(take.excitation).all():
        raise InputError(
            "bad_excitation",
            "The excitation is damaged, or silent on the channels of the profile's loudspeakers. "
            "Its channel n must be what output n was fed.",
        )
    take = Take(take.recording, np.array(list(played.values())), take.sample_rate)
    if len(played) == 1:
        return {next(iter(played)): Take(take.recording, take.excitation[0], take.sample_rate)}
    if (spans := spans_in_turn(take.excitation)) is None:
        return dict(unmix(gather(take, sum(any(feed.mix) for feed in played)), list(played)))
    return {feed: turn for feed, turn in zip(played, cut_turns(take, spans), strict=True) if any(feed.mix)}


def _check_wiring(parts: dict[Feed, Part], device: DeviceModel) -> tuple[dict[Feed, Mix], list[str]]:
    """The mix that plays each feed that sounds at all, and what is not as the profile says."""
    if len(parts) == 1:
        return {feed: feed.mix for feed in parts}, []
    found = {feed: _recognise(part, device, feed.mix) for feed, part in parts.items()}
    least = DEAD_GAIN * max(each.gain for each in found.values())
    mixes = {feed: each.mix for feed, each in found.items() if not 0 < each.gain < least}
    warnings = []
    for feed in parts:
        outputs = f"output {' and '.join(map(str, feed.outputs))}"
        if feed not in mixes:
            warnings.append(f"{_named(device, feed.mix)} is silent on {outputs}. Check the driver and its wiring.")
        elif mixes[feed] != feed.mix:
            stray = tuple(np.multiply(mixes[feed], np.equal(feed.mix, 0)).tolist())
            if any(stray):
                warnings.append(
                    f"{_named(device, stray)} is wired to {outputs}, which the profile gives to "
                    f"{playing(device, feed.mix).name}. Change the wiring, or the profile's channels."
                )
    return mixes, warnings


def _recognise(part: Part, device: DeviceModel, expected: Mix) -> Recognition:
    first = part[0] if isinstance(part, Sequence) else part
    if isinstance(first, Take):
        if not first.recording.size or not np.isfinite(first.recording).all():  # screening will say so
            return Recognition(expected, 0.0)
        first = deconvolve(first)
    return recognise(cut_segment(first), device, expected)


def _merged_warnings(alignments: Sequence[Alignment]) -> list[str]:
    """Each once. One that does not hold for all names its loudspeaker."""
    warnings = [
        warning if all(warning in other.warnings for other in alignments) else f"With {one.device.name}: {warning}"
        for one in alignments
        for warning in one.warnings
    ]
    return list(dict.fromkeys(warnings))


def _named(device: DeviceModel, mix: Mix) -> str:
    return f"Loudspeaker {playing(device, mix).name}"
