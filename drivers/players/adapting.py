"""Adapting a filter to a player: to its channels, and to its sample rate. `slots.py` adapts it to its biquads.

Channels. A correction has a common filter, and may have one for each loudspeaker too. The player's channel n is taken
to feed the sound card's output n, and so gets the filter of the loudspeaker on that output. A subwoofer's filter
applies only if the player has its channel already. More channels would change how the music is mixed.

Sample rate. A correction is designed at 48 kHz. At another rate its bass stays the same, but its high shelves change
shape, and at a low rate a shelf may have to be left out. Either can raise the peak gain above what the preamp allows.
"""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from wallsense.base.arrays import Complexes
from wallsense.dsp.correction.biquad import decibels, in_series
from wallsense.dsp.correction.equaliser import Biquad, Correction, LoudspeakerFilter
from wallsense.dsp.seat.measurement import OutputKind
from wallsense.dsp.steering.filters import Steering
from wallsense.dsp.steering.warped import checked_frequencies_hz, responses

Playable: TypeAlias = Correction | Steering  # what a player can be given. A steering includes the bass correction

# A steering needs headroom for its drivers, and a plain correction does not. Every message about going back says so.
LOUDER_UNSTEERED = "Without the steering, the same volume setting is about 10 dB louder"
# A fade between two steerings has up to this many steps. They differ by at most twice the louder one, so no step makes
# a larger jump than a 100 Hz tone of that level makes between any two samples at 48 kHz.
STEERING_FADE_STEPS = 160
# Two filters get all the steps of a fade if they differ by this fraction of the louder one, at any audible frequency.
# Filters that are more alike get fewer in proportion, so their steps are no larger.
FULL_FADE_DIFFERENCE = 0.5
FADE_FREQUENCIES_HZ = np.geomspace(20, 20_000, 1000)

# A player that computes the biquads' coefficients itself, and does not tell us its rate, is checked at all of these.
MUSIC_RATES = (44_100, 48_000, 96_000, 384_000)
# The highest frequency of a biquad, as a fraction of the sample rate. At half the rate the biquad is unstable, and just
# below that it rings for longer than a FIR lasts.
MAX_RELATIVE_FREQUENCY = 0.49
# The peak gain is looked for at this many frequencies from 1 Hz to half the rate, so that no peak falls between two.
CHECKED_FREQUENCIES = 4000
MAX_STEERING_DRIVE = 1.001  # a design may pass full scale by this factor, because its weights are rounded


class ChannelGroup(NamedTuple):
    """Channels of a player that get the same filter."""

    # Goes into the names of the group's filters: "loudspeaker_1_", "subwoofer_2_" and so on, or "" for the common
    # filter. It is not the loudspeaker's own name, because a user may have put any character in that.
    label: str
    channels: tuple[int, ...]
    correction: Correction  # the group's filters and the shared preamp, with no list of loudspeakers


def of_kind(correction: Correction, *kinds: OutputKind) -> tuple[LoudspeakerFilter, ...]:
    """Those of a correction's loudspeakers that are of these kinds. The device's own are of the kind "loudspeaker"."""
    return tuple(loudspeaker for loudspeaker in correction.loudspeakers if loudspeaker.kind in kinds)


def with_flat_partner(correction: Correction) -> Correction:
    """The correction with the stereo partner as one more loudspeaker, which gets the preamp but no filters.

    It counts among the device's own, so that it never falls back on the common filter by itself.
    """
    channels = correction.partner_channels + _channels_of(of_kind(correction, "partner"))
    if not channels:
        return correction
    partner = LoudspeakerFilter("partner", channels, ())
    loudspeakers = (*of_kind(correction, "loudspeaker"), partner, *of_kind(correction, "subwoofer"))
    return replace(correction, loudspeakers=loudspeakers, partner_channels=())


def channels_needed(playable: Playable, minimum: int = 1) -> int:
    """How many channels a player needs to reach every driver, or every loudspeaker and the stereo partner.

    A subwoofer does not count.
    """
    if isinstance(playable, Steering):
        return max(minimum, playable.output_count)
    channels = _channels_of(of_kind(playable, "loudspeaker", "partner")) + playable.partner_channels
    return max(minimum, max(channels, default=-1) + 1)


def channels_listed(correction: Correction, minimum: int = 1) -> int:
    """`channels_needed` with the subwoofers, for a file of filters that does not set the player's channels."""
    return max(channels_needed(correction, minimum), max(_channels_of(correction.loudspeakers), default=-1) + 1)


def _channels_of(loudspeakers: Collection[LoudspeakerFilter]) -> tuple[int, ...]:
    return tuple(channel for loudspeaker in loudspeakers for channel in loudspeaker.channels)


def channel_groups(correction: Correction, count: int) -> list[ChannelGroup]:
    """Divide a player's `count` channels into a group for each loudspeaker, and one for the remaining channels.

    The remaining channels get the common filter. That includes a stereo partner that has not been measured: with
    no filter it would have more bass than our loudspeaker, which pulls the stereo image to its side.

    If the player has too few channels to reach the device's own loudspeakers, a mixer must be making the outputs from
    them. All channels then get the common filter. A partner or a subwoofer that it does not reach is only left out.
    """
    groups = []
    if all(channel < count for channel in _channels_of(of_kind(correction, "loudspeaker"))):
        for number, speaker in enumerate(correction.loudspeakers, 1):
            if channels := tuple(channel for channel in speaker.channels if channel < count):
                own = Correction(speaker.filters, correction.preamp_db)
                groups.append(ChannelGroup(f"{speaker.kind}_{number}_", channels, own))
    assigned = {channel for group in groups for channel in group.channels}
    remaining = tuple(channel for channel in range(count) if channel not in assigned)
    if remaining:
        groups.append(ChannelGroup("", remaining, Correction(correction.filters, correction.preamp_db)))
    return groups


def channel_corrections(correction: Correction, count: int) -> list[Correction]:
    """The filter for each of a player's `count` channels, in their order."""
    groups = channel_groups(correction, count)
    by_channel = {channel: group.correction for group in groups for channel in group.channels}
    return [by_channel[channel] for channel in range(count)]


def playable_at(correction: Correction, rates: Collection[int]) -> Correction:
    """The correction without the biquads that are too high for these sample rates, and with no gain above 0 dB at any.

    The preamp is lowered only if it has to be, and then for all loudspeakers alike, so that they stay in balance.
    """
    common = _playable_bands(correction.filters, min(rates))
    loudspeakers = tuple(
        replace(speaker, filters=_playable_bands(speaker.filters, min(rates))) for speaker in correction.loudspeakers
    )
    distinct_filters = {common} | {speaker.filters for speaker in loudspeakers}
    peak_db = max(_peak_gain_db(bands, rate) for bands in distinct_filters for rate in rates)
    preamp_db = correction.preamp_db
    if preamp_db + peak_db > 0:
        preamp_db = -math.ceil(100 * peak_db) / 100
    return replace(correction, filters=common, loudspeakers=loudspeakers, preamp_db=preamp_db)


def playable_at_any_rate(correction: Correction, configured_rate: int) -> Correction:
    """`playable_at` for PipeWire and Equalizer APO, which may run at the configured rate or at that of the music."""
    return playable_at(correction, {configured_rate, *MUSIC_RATES})


def steering_playable_at(steering: Steering, rate: int) -> Steering:
    """`playable_at` for a steering. Its biquads may boost by more than its preamp cuts, if its weights leave room."""
    steering = replace(steering, filters=_playable_bands(steering.filters, rate))
    drive = np.abs(responses(steering, checked_frequencies_hz(rate), rate)).sum(axis=0).max()
    if drive <= MAX_STEERING_DRIVE:
        return steering
    return replace(steering, preamp_db=math.floor(100 * (steering.preamp_db - 20 * math.log10(drive))) / 100)


def fade_steps(first: Complexes, second: Complexes, max_steps: int) -> int:
    """The steps of a fade between two filters, from their responses [inputs, outputs, frequencies]."""
    difference, *gains = (np.abs(response).sum(axis=0).max(axis=0) for response in (first - second, first, second))
    relative = difference / np.maximum(np.maximum(*gains), 1e-9)
    return math.ceil(max_steps * min(relative.max() / FULL_FADE_DIFFERENCE, 1))


def _playable_bands(bands: tuple[Biquad, ...], rate: int) -> tuple[Biquad, ...]:
    return tuple(band for band in bands if band.frequency_hz < MAX_RELATIVE_FREQUENCY * rate)


def _peak_gain_db(bands: Collection[Biquad], rate: int) -> float:
    """The largest gain of these biquads in series. It is rounded, so that a filter that only cuts gives 0 dB."""
    frequencies_hz = np.geomspace(1, rate / 2, CHECKED_FREQUENCIES)
    return round(float(decibels(in_series(bands, frequencies_hz, rate)).max()), 6)
