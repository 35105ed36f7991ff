"""The measured bass as a report holds it. Free of numpy, so that the service and its client stay small."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

MOST_BANDS = 64
FREQUENCY_RANGE_HZ = (10.0, 2000.0)
GAIN_RANGE_DB = (-30.0, 30.0)
SD_RANGE_DB = (0.01, 30.0)
CHANGED_DB = 1.0  # rms over the bands: less is hardly heard
DEVIATIONS = 2.0  # a band's difference within this many standard deviations is noise
SURE_SD_DB = 1.5
SURER_SHARE = 1 / 3  # of the bands
USUAL_GAIN_HZ = 76.0  # Waterhouse's Sc/8V for 45 m³: in such a room the power gains 1 + this/f on average


@dataclass(frozen=True, slots=True)
class BassBand:
    """The radiated power against free field, around one frequency."""

    frequency_hz: float
    gain_db: float
    gain_sd_db: float


def bass_differs(first: Sequence[BassBand], second: Sequence[BassBand]) -> bool:
    """Whether two measurements are of different places. Only the bands that both hold can tell."""
    others = {band.frequency_hz: band for band in second}
    pairs = [(band, others[band.frequency_hz]) for band in first if band.frequency_hz in others]
    beyond_doubt_db = [
        max(abs(one.gain_db - other.gain_db) - DEVIATIONS * math.hypot(one.gain_sd_db, other.gain_sd_db), 0)
        for one, other in pairs
    ]
    return math.hypot(*beyond_doubt_db) > CHANGED_DB * math.sqrt(len(pairs))


def bass_is_surer(newer: Sequence[BassBand], older: Sequence[BassBand]) -> bool:
    """Whether many bands are now known that were not: the music has reached the bass, or a noise has stopped."""
    known = {band.frequency_hz for band in older if band.gain_sd_db < 2 * SURE_SD_DB}
    gained = sum(band.gain_sd_db < SURE_SD_DB and band.frequency_hz not in known for band in newer)
    return gained > SURER_SHARE * len(newer)
