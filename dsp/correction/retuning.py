"""Is a new filter worth changing to? This is asked apart from whether the speaker has moved.

The same corner of another room has the same walls and needs another filter. So does a place whose first measurement
was a poor one.

What to tell an owner whose house curve or `bass_db` asks for more than the caps let the filter give.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from wallsense.base.arrays import Booleans, Floats
from wallsense.dsp.correction.biquad import FREQUENCIES_HZ, Biquad, decibels, in_series
from wallsense.dsp.correction.design import Correction
from wallsense.dsp.correction.settings import LIMITS, CorrectionSettings
from wallsense.dsp.correction.target import (
    AUDIBLE_DB,
    BOOST_RISE_OCTAVES,
    NARROW_OCTAVES,
    around,
    boost_share,
    place_correction_db,
    power_gain_db,
    seen_by_each,
    taste_db,
)
from wallsense.dsp.report import BassBand, Report

SURER_SHARE = 0.8  # of another's standard deviation: a measurement with less is clearly the better one
DEVIATIONS_AT_REST = 2.0
STEPS_A_BAND = 8
CENTRES_HZ = 50 * 2 ** (np.arange(11) / 3)  # thirds of an octave, up to 500 Hz
BAND_FREQUENCIES_HZ = np.outer(CENTRES_HZ, 2 ** np.linspace(-1 / 6, 1 / 6, STEPS_A_BAND))


class Tuning(NamedTuple):
    """A correction, and the report that it was designed for."""

    correction: Correction
    report: Report

    @classmethod
    def from_json(cls, message: Mapping[str, Any]) -> "Tuning":
        return cls(Correction.from_json(message["correction"]), Report.from_json(message["report"]))

    def each(self) -> list[tuple[Floats, Floats]]:
        """For each loudspeaker, the filter's level [bands] and the measured gain's standard deviation [bands]."""
        filters = [own.filters for own in self.correction.loudspeakers] or [self.correction.filters]
        reports = seen_by_each(self.report)
        return [(_band_levels_db(one), _band_sds_db(own.bass)) for one, own in zip(filters, reports, strict=False)]


def is_surely_different(new: Tuning, standing: Tuning, *, at_rest: bool = False) -> bool:
    """Whether the new filter differs audibly from the standing one, in a band where it can be trusted.

    It can if the difference exceeds the new measurement's standard deviation. One is enough, since most of that is the
    model's error, which repeats from take to take. It also can if the new measurement is clearly the better of the two.
    A band that was not measured never counts: there the filter follows from the walls, and changes when they do.

    A listener can know that the speaker has been `at_rest` since the standing filter was made. A difference is then
    most likely the error of one of the two, which varies with the music, so it must be well beyond the errors of both.
    """
    for (new_db, new_sds_db), (standing_db, standing_sds_db) in zip(new.each(), standing.each(), strict=False):
        difference_db = np.abs(new_db - standing_db)
        error_db = DEVIATIONS_AT_REST * np.hypot(new_sds_db, standing_sds_db) if at_rest else new_sds_db
        is_trusted = (difference_db > error_db) | (new_sds_db < SURER_SHARE * standing_sds_db)
        if np.any(is_trusted & (difference_db > AUDIBLE_DB)):
            return True
    return False


def _band_levels_db(filters: Sequence[Biquad]) -> Floats:
    """The mean response [bands]."""
    levels_db: Floats = (
        decibels(in_series(filters, BAND_FREQUENCIES_HZ.ravel())).reshape(BAND_FREQUENCIES_HZ.shape).mean(1)
    )
    return levels_db


def _band_sds_db(bass: Sequence[BassBand]) -> Floats:
    """The mean standard deviation [bands] of the measured gain. It is infinite where nothing was measured."""
    within = (
        [band.gain_sd_db for band in bass if low <= band.frequency_hz <= high] for low, *_, high in BAND_FREQUENCIES_HZ
    )
    return np.array([np.mean(sds_db) if sds_db else np.inf for sds_db in within])


DEEPEST_BOOST_HZ = LIMITS["lowest_hz"][0] * 2**BOOST_RISE_OCTAVES  # below it, no setting lets a boost in fully


def cap_warnings(report: Report, settings: CorrectionSettings) -> list[str]:
    """A warning for each cap that audibly keeps the filter from giving the owner's house curve or `bass_db`.

    It depends on the place: in a corner, more bass only takes a smaller cut, which no cap prevents. What the caps
    withhold from the room's own correction is not counted, since the owner did not ask for that.

    Raises:
        InputError: if the house curve cannot be read.
    """
    taste = taste_db(settings)
    if not taste.any():
        return []
    gains_db = [power_gain_db(own, settings) for own in seen_by_each(report)]
    asked_db = np.array([place_correction_db(gain_db, settings) + taste for gain_db in gains_db])
    boost_db, cut_db, share = asked_db.max(0), -asked_db.min(0), boost_share(settings)
    sources = {"the house curve": settings.house_curve, f"bass_db = {settings.bass_db:g}": settings.bass_db}
    wish = " with ".join(name for name, is_set in sources.items() if is_set)
    warnings = []

    def warn(cap: str, missing_db: Floats, band: Booleans, advice: str) -> None:
        low_hz, high_hz = FREQUENCIES_HZ[band][[0, -1]]
        warnings.append(
            f"{cap} = {getattr(settings, cap):g} keeps {wish} from being met: up to {missing_db[band].max():.1f} dB of "
            f"the {'cut' if cap == 'max_cut_db' else 'boost'} is missing between {low_hz:.0f} and {high_hz:.0f} Hz. "
            f"{advice}"
        )

    over_db = np.minimum(boost_db - settings.max_boost_db, taste) * (share > 0)
    if (band := _audible(over_db)).any():
        warn("max_boost_db", over_db, band, _raise_cap("max_boost_db", boost_db[band].max()))
    too_low_db = np.minimum(boost_db * (1 - share), taste) * (share < 1)
    if (band := _audible(too_low_db)).any():
        lowest_hz = math.floor(FREQUENCIES_HZ[band][0] / 2**BOOST_RISE_OCTAVES)
        advice = f"If the loudspeaker can take such deep bass, lower lowest_hz, as far as {lowest_hz}."
        warn("lowest_hz", too_low_db, band, advice)
    under_db = np.minimum(cut_db - settings.max_cut_db, -taste)
    if (band := _audible(under_db)).any():
        warn("max_cut_db", under_db, band, _raise_cap("max_cut_db", cut_db[band].max()))
    return warnings


def _audible(missing_db: Floats) -> Booleans:
    """The frequencies at which enough is missing to be heard, and some setting could supply it."""
    broad_db = around(np.maximum(missing_db, 0), NARROW_OCTAVES).mean(1)
    audible: Booleans = (np.minimum(broad_db, missing_db) > AUDIBLE_DB) & (FREQUENCIES_HZ >= DEEPEST_BOOST_HZ)
    return audible


def _raise_cap(cap: str, needed_db: float) -> str:
    limit_db = LIMITS[cap][1]
    if round(needed_db, 1) > limit_db:
        return f"It would take {needed_db:.1f} dB, and {cap} can be at most {limit_db:g}, so ask for less."
    cost = ", which lowers the volume to make room for the boost" if cap == "max_boost_db" else ""
    return f"To meet it, set {cap} to {math.ceil(round(needed_db, 1))}{cost}."
