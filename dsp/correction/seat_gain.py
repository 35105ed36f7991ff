"""What a measurement at the seat says of the bass at the seats nearby, which were not measured.

In decibels against its midrange, the mean power of the positions is modelled as a sum of four things:

- the level that the speaker's own measurement expects at the seats of a room, from `power_gain.py`;
- the departure from that which all the seats of the sofa share. This is what the filter should undo as well;
- the loudspeaker's own roll-off, which it must leave alone, together with that of an uncalibrated microphone;
- what is peculiar to each position, which averages out as there are more of them.

The departure and the peculiar part are Gaussian processes over log frequency. The roll-off is one of a family of
filters, each weighted by its likelihood. So one position moves the filter about half of the way to what it measured,
three move it two thirds, and a band that was not measured keeps what the speaker measured by itself.

Curves here are arrays [bands] at `bands.CENTRES_HZ`, and NaN where nothing was measured.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from wallsense.base.arrays import Booleans, Floats
from wallsense.dsp.correction.biquad import FREQUENCIES_HZ
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.correction.target import Place, broad_dips_db, room_neutral_db
from wallsense.dsp.report import CORNER_DB, ROLL_OFF_DB, Report
from wallsense.dsp.seat.bands import CENTRES_HZ, mean_of_measured, midrange_power, powers_of, smoothed
from wallsense.dsp.seat.measurement import BANDS_AN_OCTAVE, SeatOutput
from wallsense.dsp.spectra import ramp

OCTAVES = np.log2(CENTRES_HZ)
FINE_OCTAVES = 1 / 16  # of the smoothing. Finer detail changes when the air warms
LOWEST_HZ = 20.0
FLOOR_DB = -20.0  # beyond the last bands that reach this level, a file may hold nothing but noise
FADE_OCTAVES = 0.5  # the seat's say ends over this interval, centred on `highest_hz`. Above lies the maker's voicing

# Standard deviations at 100 Hz. The narrow ones come from room modes, which even out as they overlap higher up. They
# were chosen on sofas in simulated rooms and on one real home. A quarter more or less of any hardly changes the result.
SHARED_NARROW_DB, SHARED_NARROW_SLOPE, NARROW_OCTAVES = 3.2, -0.6, 0.08  # the slope is a power of the frequency
SHARED_BROAD_DB, SHARED_BROAD_SLOPE, BROAD_OCTAVES = 1.0, -0.25, 0.6
UNMEASURED_BROAD_DB = 3.0  # takes that one's place where the speaker could not measure its own bass
PECULIAR_DB, PECULIAR_SLOPE, PECULIAR_FLAT_BELOW_HZ = 3.3, -0.3, 80.0
MAX_COUNTED = 4  # further positions better the mean, but get it no more trust. That would cost the rest of the room
MIDRANGE_DB = 1.0  # of one position's midrange, against which its bass is judged
ANY_LEVEL_DB = 30.0  # of the level, where there is no midrange to judge by
# An uncalibrated microphone's error, beyond a roll-off, at this frequency. It falls with the frequency's square.
MICROPHONE_DB, MICROPHONE_HZ = 7.0, 40.0
DIP_EXPONENT = 0.4  # a dip counts as this power of the ratio of powers does. In decibels, a deep one would dominate


class _Family(NamedTuple):
    """Filters that differ in their corner and their slope."""

    corners_hz: tuple[float, float]  # the lowest and the highest
    orders: tuple[tuple[int, ...], ...]  # each is of Butterworth sections in series. A low-pass has a negative order


# The roll-offs that are considered.
HIGH_PASSES = _Family((10, 400), ((2,), (3,), (4,), (5,), (6,), (8,), (2, 2), (4, 4)))  # of a loudspeaker
LOW_PASSES = _Family((50, 2000), ((-2,), (-3,), (-4,), (-6,), (-2, -2), (-4, -4)))  # of a subwoofer
MICROPHONES = _Family((5, 200), ((1,), (2,)))  # that have no calibration
NO_FILTER = _Family((1, 1), ((),))
CORNERS_AN_OCTAVE = 12
PASSBAND_DB, MIN_PASSBAND_OCTAVES = -1.0, 1.0  # a narrower hump is a room mode, and not a subwoofer's own response
INDEPENDENT_FRACTION = 0.5  # of the bands, when they are weighed as evidence for a roll-off
MIN_MISFIT = 1.0  # is added to each misfit, so that a perfect fit is not infinitely likely
REPORTED_OCTAVES = 0.1  # the standard deviation of a report's `roll_off_hz` and `corner_hz`
REPORT_DOUBT = 0.01  # the relative odds of any other roll-off: the array has one too, and a subwoofer may play

# Where the seat adds no boost to what the speaker would give by itself.
BOOST_FROM_DB = (-9.0, -3.0)  # on the roll-off, the boost goes from none to all between these levels
NULL_DB = (10.0, 16.0)  # it goes from all to none as a dip gets this far below its surroundings and the midrange
NULL_OCTAVES = 0.25  # on each side of a null, the boost returns over this interval
AUDIBLE_DB = -6.0  # deep bass that reaches this level is worth a biquad


@dataclass(frozen=True, slots=True, eq=False)
class SeatEstimate:
    """The parts of what was heard at the seat, each [bands] in decibels."""

    reference_db: float  # the level that counts as 0 dB, in the units of `position_powers`
    heard_db: Floats  # the mean of the positions
    roll_off_db: Floats  # the loudspeaker's own response: flat, but for the ends of its range
    departure_db: Floats  # what the seats share, beyond what the speaker's own measurement expected


def place_at_seat(
    place: Place, report: Report, outputs: Sequence[SeatOutput], settings: CorrectionSettings, modes_only: bool = False
) -> Place:
    """The place as these outputs were heard at the seat. `estimate_seat` explains the arguments."""
    estimate = estimate_seat(place, report, outputs, settings, modes_only)
    fade = 1 - ramp(np.log2(CENTRES_HZ / settings.highest_hz) / FADE_OCTAVES + 0.5)
    gain_db = place.gain_db + _at_frequencies(fade * estimate.departure_db)

    boost_fraction = np.interp(estimate.roll_off_db, BOOST_FROM_DB, (0, 1)) * (1 - _null_mask(estimate))
    boost_fraction *= fade * ~np.isnan(estimate.heard_db)
    fillable_db = np.maximum(settings.max_boost_db * _at_frequencies(boost_fraction), broad_dips_db(place, settings))
    is_audible = smoothed(10 ** (estimate.heard_db / 10), 1 / 6) > 10 ** (AUDIBLE_DB / 10)
    heard_from_hz = float(CENTRES_HZ[is_audible].min(initial=np.inf))
    return Place(gain_db, place.roll_off_hz, heard_from_hz, fillable_db)


def estimate_seat(
    place: Place, report: Report, outputs: Sequence[SeatOutput], settings: CorrectionSettings, modes_only: bool = False
) -> SeatEstimate:
    """Split what was heard into its parts.

    Args:
        place: What the speaker's own measurement says, which is the prior.
        report: That measurement, for one loudspeaker. For one that stands elsewhere, it is empty.
        outputs: Usually one. Several count as one source, whose power is their sum.
        modes_only: Whether to take only the narrow peaks and dips from the seat, and no level or tilt.
    """
    powers, has_midrange = position_powers(outputs)
    power, counts = mean_of_measured(powers), np.sum(~np.isnan(powers), 0)
    expected_db = np.interp(CENTRES_HZ, FREQUENCIES_HZ, place.gain_db - room_neutral_db())
    heard_db = 10 * np.log10(smoothed(power, FINE_OCTAVES))
    used = _used_bands(heard_db, settings)
    if not used.any():
        return SeatEstimate(0.0, heard_db, np.zeros(len(CENTRES_HZ)), np.zeros(len(CENTRES_HZ)))
    surprise_db = (heard_db - 10 * np.log10(smoothed(10 ** (expected_db / 10), FINE_OCTAVES)))[used]

    is_calibrated = all(output.calibrated for output in outputs)
    shared = _shared_covariance(report)
    level_variance = 0.0 if has_midrange else ANY_LEVEL_DB**2
    covariance = shared + _error_covariance(counts, is_calibrated) + level_variance
    if modes_only:
        covariance += _smooth_covariance(np.full(len(CENTRES_HZ), ANY_LEVEL_DB), 2 * BROAD_OCTAVES)
    precision = np.linalg.inv(covariance[np.ix_(used, used)])

    seconds = LOW_PASSES if not has_midrange else NO_FILTER if is_calibrated else MICROPHONES
    roll_off_db = _roll_off_db(surprise_db, used, precision, report, _family_db(seconds))
    surprise_db -= roll_off_db[used]
    level_db = level_variance * float(np.sum(precision @ surprise_db))
    departure_db = shared[:, used] @ precision @ (_with_dips_softened(surprise_db - level_db) + level_db)
    return SeatEstimate(level_db, heard_db - level_db, roll_off_db, departure_db)


def position_powers(outputs: Sequence[SeatOutput]) -> tuple[Floats, bool]:
    """The powers [positions, bands] of these outputs together, and whether they have a midrange.

    Each position may have been measured at another level. So each is divided by its midrange or, if it has none,
    by the loudest octave of its bass.
    """
    count = min(len(output.positions) for output in outputs)
    each = np.array([powers_of(output)[:count] for output in outputs])
    powers = np.where(np.isnan(each).all(0), np.nan, np.nansum(each, 0))
    midranges = [None if outputs[0].kind == "subwoofer" else midrange_power(own) for own in powers]
    has_midrange = None not in midranges
    references = midranges if has_midrange else [np.nanmax(smoothed(own, 1.0)) for own in powers]
    return powers / np.array(references)[:, None], has_midrange


def _used_bands(heard_db: Floats, settings: CorrectionSettings) -> Booleans:
    """The measured bands in the range of the correction, without any floor of noise beyond the loudspeaker's ends."""
    is_loud = heard_db > FLOOR_DB
    is_within = np.logical_or.accumulate(is_loud) & np.logical_or.accumulate(is_loud[::-1])[::-1]
    in_range = (CENTRES_HZ >= LOWEST_HZ) & (settings.highest_hz * 2**FADE_OCTAVES >= CENTRES_HZ)
    used: Booleans = is_within & in_range & ~np.isnan(heard_db)
    return used


def _shared_covariance(report: Report) -> Floats:
    """[bands, bands]: of the departure that the seats share, before any has been measured."""
    measured_hz = [band.frequency_hz for band in report.bass if band.frequency_hz >= (report.roll_off_hz or 0)]
    from_hz = min(measured_hz, default=np.inf)
    broad_db = np.where(from_hz <= CENTRES_HZ, SHARED_BROAD_DB, UNMEASURED_BROAD_DB)
    narrow = _smooth_covariance(SHARED_NARROW_DB * (CENTRES_HZ / 100) ** SHARED_NARROW_SLOPE, NARROW_OCTAVES)
    return narrow + _smooth_covariance(broad_db * (CENTRES_HZ / 100) ** SHARED_BROAD_SLOPE, BROAD_OCTAVES)


def _error_covariance(counts: Floats, is_calibrated: bool) -> Floats:
    """[bands, bands]: of what the mean of `counts` [bands] positions holds, and the other seats do not."""
    fraction = np.clip(counts, 1, MAX_COUNTED) ** -0.5
    peculiar_db = fraction * PECULIAR_DB * (np.maximum(CENTRES_HZ, PECULIAR_FLAT_BELOW_HZ) / 100) ** PECULIAR_SLOPE
    covariance: Floats = np.outer(peculiar_db, peculiar_db) * np.exp(
        -np.abs(OCTAVES[:, None] - OCTAVES) / NARROW_OCTAVES
    )
    covariance += MIDRANGE_DB**2 * np.outer(fraction, fraction)
    if not is_calibrated:
        covariance += _smooth_covariance(MICROPHONE_DB * (MICROPHONE_HZ / CENTRES_HZ) ** 2, BROAD_OCTAVES)
    return covariance


def _smooth_covariance(sds_db: Floats, octaves: float) -> Floats:
    covariance: Floats = np.outer(sds_db, sds_db) * np.exp(-0.5 * ((OCTAVES[:, None] - OCTAVES) / octaves) ** 2)
    return covariance


def _with_dips_softened(surprise_db: Floats) -> Floats:
    per_db = DIP_EXPONENT * np.log(10) / 10
    return np.where(surprise_db < 0, np.expm1(per_db * np.minimum(surprise_db, 0)) / per_db, surprise_db)


def _roll_off_db(surprise_db: Floats, used: Booleans, precision: Floats, report: Report, seconds_db: Floats) -> Floats:
    """The posterior mean [bands] of the roll-off that the `used` bands show.

    It is the loudspeaker's high-pass in series with one of `seconds_db` [filters, bands]. Rooms differ in how ragged
    they are, so the likelihood is Student's and not Gauss's: a smooth response tells its roll-off precisely.
    """
    firsts_db = _family_db(HIGH_PASSES)
    firsts, seconds = surprise_db - firsts_db[:, used], seconds_db[:, used]
    weighted = firsts @ precision
    misfits = (
        np.sum(weighted * firsts, 1)[:, None] - 2 * weighted @ seconds.T + np.sum(seconds @ precision * seconds, 1)
    )
    log_odds = _high_pass_log_odds(report)[:, None] - INDEPENDENT_FRACTION * used.sum() / 2 * np.log(
        misfits + MIN_MISFIT
    )
    passband_octaves = (firsts_db > PASSBAND_DB) @ (seconds_db > PASSBAND_DB).T.astype(float) / BANDS_AN_OCTAVE
    log_odds[passband_octaves < MIN_PASSBAND_OCTAVES] = -np.inf
    weights = np.exp(log_odds - log_odds.max())
    roll_off_db: Floats = (weights.sum(1) @ firsts_db + weights.sum(0) @ seconds_db) / weights.sum()
    return roll_off_db


def _high_pass_log_odds(report: Report) -> Floats:
    """The prior [filters]. About half of it lies on those that pass through the points which the calibration found."""
    high_passes_db = _family_db(HIGH_PASSES)
    misfits = np.zeros(len(high_passes_db))
    for level_db, reported_hz in ((ROLL_OFF_DB, report.roll_off_hz), (CORNER_DB, report.corner_hz)):
        if reported_hz:
            octaves = np.array([np.interp(level_db, gains_db, OCTAVES) for gains_db in high_passes_db])
            misfits += ((octaves - np.log2(reported_hz)) / REPORTED_OCTAVES) ** 2
    log_odds: Floats = np.log(np.exp(-misfits / 2) + REPORT_DOUBT)
    return log_odds


@cache
def _family_db(family: _Family) -> Floats:
    """The gains [filters, bands] of each filter of a family."""
    corners_hz = np.geomspace(*family.corners_hz, round(CORNERS_AN_OCTAVE * np.ptp(np.log2(family.corners_hz))) + 1)
    return np.array(
        [
            -10 * np.log10(1 + (corner_hz / CENTRES_HZ) ** (2 * np.array(orders)[:, None])).sum(0)
            for orders, corner_hz in product(family.orders, corners_hz)
        ]
    )


def _null_mask(estimate: SeatEstimate) -> Floats:
    """1 at a null that the positions share, falling to 0 around it. More power cannot fill a cancellation."""
    power = 10 ** ((estimate.heard_db - estimate.roll_off_db) / 10)
    depth_db = np.nan_to_num(10 * np.log10(np.minimum(smoothed(power, 1.0), 1) / power))
    nearness = 1 - ramp(np.abs(OCTAVES[:, None] - OCTAVES) / NULL_OCTAVES)
    mask: Floats = np.max(nearness * np.interp(depth_db, NULL_DB, (0, 1)), 1)
    return mask


def _at_frequencies(curve: Floats) -> Floats:
    return np.interp(FREQUENCIES_HZ, CENTRES_HZ, curve)
