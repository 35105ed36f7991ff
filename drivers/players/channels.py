"""Which of a player's channels gets which of a correction's filters. Its channel n is taken to feed output n.

Fitting a correction to the sample rate at which a player runs it.

A filter is designed at 48 kHz. At another rate the bass stays as it is, but the high shelves change their shape, and
at a low rate one may have to be left out. Either can raise the filter's peak above what its preamp allows for.

The biquads that a live player is set up with. They stay the same, so that a new filter only changes their values.
"""

import math
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wallsense.dsp.correction.biquad import Biquad, BiquadType, decibels, in_series
from wallsense.dsp.correction.design import Correction, LoudspeakerFilter


class ChannelGroup(NamedTuple):
    label: str  # for the names of its filters: empty, or ending in an underscore. It holds no user's text
    channels: tuple[int, ...]
    correction: Correction  # of no particular loudspeaker, and with the preamp that all share


def with_flat_partner(correction: Correction) -> Correction:
    """For a partner that is corrected elsewhere: it becomes one more loudspeaker, whose filter is the preamp alone."""
    if not correction.partner_channels:
        return correction
    partner = LoudspeakerFilter("partner", correction.partner_channels, ())
    return replace(correction, loudspeakers=(*correction.loudspeakers, partner), partner_channels=())


def channels_needed(correction: Correction, least: int = 1) -> int:
    """To reach every loudspeaker, and the partner."""
    own = [channel for loudspeaker in correction.loudspeakers for channel in loudspeaker.channels]
    return max([least, *(channel + 1 for channel in (*own, *correction.partner_channels))])


def by_channel(correction: Correction, count: int) -> list[ChannelGroup]:
    """Each of so many channels, in one group.

    A channel of no known loudspeaker gets the common filter, which suits all. That includes a partner's: its place is
    unknown, and with no filter it would have more bass than we have, which pulls the stereo image to its side. Every
    channel gets the common filter if there are too few, since a mixer must then be making the outputs from them.
    """
    groups = [
        ChannelGroup(f"loudspeaker_{number}_", own.channels, Correction(own.filters, correction.preamp_db))
        for number, own in enumerate(correction.loudspeakers, 1)
    ]
    if any(max(group.channels) >= count for group in groups):
        groups = []
    if rest := tuple(channel for channel in range(count) if not any(channel in group.channels for group in groups)):
        groups.append(ChannelGroup("", rest, Correction(correction.filters, correction.preamp_db)))
    return groups


def each_channel(correction: Correction, count: int) -> list[Correction]:
    corrections = {channel: group.correction for group in by_channel(correction, count) for channel in group.channels}
    return [corrections[channel] for channel in range(count)]


# A player that computes the biquads itself, at a rate that we are not told, is taken to run at one of these.
MUSIC_RATES = (44_100, 48_000, 96_000, 384_000)
# As a share of the sample rate. At half the rate a section's formula gives an unstable filter, and just below that
# one that rings for longer than a FIR lasts.
MAX_RELATIVE_FREQUENCY = 0.49
CHECKED_FREQUENCIES = 4000  # from 1 Hz to half the rate, so that no peak falls between two


def playable_at(correction: Correction, rates: Collection[int]) -> Correction:
    """The correction without the sections that are too high for these rates, and with no gain above 0 dB at any.

    The preamp is lowered only where it has to be, and then for all loudspeakers alike, so that they stay in balance.
    """

    def playable(bands: tuple[Biquad, ...]) -> tuple[Biquad, ...]:
        return tuple(band for band in bands if band.frequency_hz < MAX_RELATIVE_FREQUENCY * min(rates))

    common = playable(correction.filters)
    loudspeakers = tuple(replace(own, filters=playable(own.filters)) for own in correction.loudspeakers)
    peak_db = max(
        peak_gain_db(bands, rate) for bands in {common, *(own.filters for own in loudspeakers)} for rate in rates
    )
    preamp_db = correction.preamp_db
    if preamp_db + peak_db > 0:
        preamp_db = -math.ceil(100 * peak_db) / 100
    return replace(correction, filters=common, loudspeakers=loudspeakers, preamp_db=preamp_db)


def peak_gain_db(bands: Collection[Biquad], rate: int) -> float:
    """The largest gain of these sections in series. It is rounded, so that a filter that only cuts has 0 dB."""
    frequencies_hz = np.geomspace(1, rate / 2, CHECKED_FREQUENCIES)
    return round(float(decibels(in_series(bands, frequencies_hz, rate)).max()), 6)


SLOTS: Counter[BiquadType] = Counter({"low_shelf": 1, "peaking": 7, "high_shelf": 2})  # the most that a design needs


def empty_slots(bands: Sequence[Biquad]) -> list[Biquad]:
    """At 0 dB, and enough for these bands."""
    counts = SLOTS | Counter(band.type for band in bands)
    return [Biquad(kind, 1000.0, 0.0, 0.707) for kind in counts.elements()]
