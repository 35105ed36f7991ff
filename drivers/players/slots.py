"""A player's fixed set of biquads, and the filter that it gets if they are too few.

Adding a biquad to a running player, or removing one, makes a click or needs a restart. So a player is set up with
enough biquads for any correction, called slots. A new correction changes only their values, and the slots that it does
not need stay at 0 dB.

A player that an earlier release set up has fewer slots. Where we cannot add any, the filter's own response is fitted
again with as many peaks as there are slots for.
"""

import logging
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from functools import cache, lru_cache
from typing import TypeAlias

import numpy as np

from wallsense.drivers.players.adapting import MUSIC_RATES, playable_at
from wallsense.dsp.correction.biquad import FREQUENCIES_HZ, magnitude_db
from wallsense.dsp.correction.equaliser import MAX_PEAKS, Biquad, BiquadType, Correction, Filters
from wallsense.dsp.correction.fitting import Goal, fit_biquads
from wallsense.dsp.seat.measurement import MAX_OUTPUTS

SlotCounts: TypeAlias = Counter[BiquadType]

# The largest number of biquads of each type that a design uses.
SLOTS: SlotCounts = Counter({"low_shelf": 1, "peaking": MAX_PEAKS, "high_shelf": 2})
MAX_PEAK_HZ = 10_000.0  # a peak of the new fit may lie as high as any biquad of a correction
# Within this band every octave counts alike in the new fit. Below it nothing is heard, and above it a correction holds
# only the broad shelves of a house curve.
FITTED_BAND_HZ = (20.0, 1000.0)

log = logging.getLogger(__name__)


def count_types(bands: Iterable[Biquad]) -> SlotCounts:
    return Counter(band.type for band in bands)


def empty_slots(bands: Sequence[Biquad], slots: SlotCounts = SLOTS) -> list[Biquad]:
    """These slots, all at 0 dB, with more of a type if `bands` needs them."""
    return [Biquad(kind, 1000.0, 0.0, 0.707) for kind in (slots | count_types(bands)).elements()]


def fitted_to(slots: SlotCounts, correction: Correction, rates: Collection[int] = MUSIC_RATES) -> Correction:
    """The nearest correction whose filters each fit into these slots. That is the correction itself, if it fits."""

    def fitted(bands: Filters) -> Filters:
        if count_types(bands) <= slots:
            return bands
        return _refitted(bands, slots["peaking"], with_high_shelves=slots["high_shelf"] >= SLOTS["high_shelf"])

    loudspeakers = tuple(replace(speaker, filters=fitted(speaker.filters)) for speaker in correction.loudspeakers)
    nearest = replace(correction, filters=fitted(correction.filters), loudspeakers=loudspeakers)
    return correction if nearest == correction else playable_at(nearest, rates)


@lru_cache(maxsize=2 * (MAX_OUTPUTS + 1))  # the follower asks again at each check, for the file and for the player
def _refitted(bands: Filters, max_peaks: int, *, with_high_shelves: bool) -> Filters:
    """Biquads with nearly the response of `bands`.

    At no frequency do they boost by more than `bands` do at or below that frequency. So they need no more headroom, and
    their boost begins no lower. Nor do they cut deeper, so they keep to any caps that `bands` keep to.
    """
    original_db = magnitude_db(bands, FREQUENCIES_HZ)
    floor_db, ceiling_db = min(original_db.min(), 0.0), np.maximum.accumulate(np.maximum(original_db, 0))
    kept = [band for band in bands if with_high_shelves or band.type != "high_shelf"]
    wanted_db = np.clip(magnitude_db(kept, FREQUENCIES_HZ), floor_db, ceiling_db)
    low_hz, high_hz = FITTED_BAND_HZ
    weights = np.minimum(FREQUENCIES_HZ / low_hz, 1) ** 4 * np.minimum(high_hz / FREQUENCIES_HZ, 1)
    return fit_biquads(Goal(wanted_db, weights, floor_db, ceiling_db), MAX_PEAK_HZ, max_peaks)


def too_few_slots(player: str, remedy: str) -> str:
    return (
        f"{player} has no room for the whole filter, so it gets the nearest one that fits. For the whole filter, "
        f"{remedy}."
    )


@cache  # each is said only once, because the player may stay as it is for months
def warn_once(warning: str) -> None:
    log.warning("%s", warning)
