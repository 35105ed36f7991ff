"""From a report to the equaliser that brings the bass of its place to the target.

For each loudspeaker, `places.py` says what its place does to the bass, from the report and from any measurement at the
seat. `target.py` turns that into the wanted response, and `fitting.py` fits the filters. `cap_warnings` tells the owner
what the caps kept from that response.

`design_correction` is the only function in `dsp/` that has a user's file read. All others take a house curve as points.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wallsense.base.arrays import Booleans, Floats
from wallsense.base.house_curve import read_house_curve
from wallsense.dsp.correction.biquad import FREQUENCIES_HZ
from wallsense.dsp.correction.equaliser import Biquad, Correction, LoudspeakerFilter
from wallsense.dsp.correction.fitting import candidate_peaks, fit_biquads
from wallsense.dsp.correction.places import loudspeaker_places, places_elsewhere
from wallsense.dsp.correction.power_gain import loudspeaker_reports, mean_gain_db
from wallsense.dsp.correction.settings import LIMITS, CorrectionSettings
from wallsense.dsp.correction.target import (
    AUDIBLE_DB,
    BOOST_RISE_OCTAVES,
    NARROW_OCTAVES,
    Place,
    boost_fraction,
    goal_for,
    place_correction_db,
    taste_db,
    windows,
)
from wallsense.dsp.errors import InputError
from wallsense.dsp.geometry import azimuth_of, heading
from wallsense.dsp.report import Report
from wallsense.dsp.seat.measurement import SeatMeasurement

DEFAULTS = CorrectionSettings()
FLAT_DB = 0.005  # a wanted response within this needs no filter, since gains are rounded to 0.01 dB
MIN_IMBALANCE = 0.05  # walls balance each other if their vectors' sum is less than this fraction of their lengths' sum
MIN_FULL_BOOST_HZ = LIMITS["lowest_hz"][0] * 2**BOOST_RISE_OCTAVES  # below this, no setting allows the full boost


def design_correction(
    report: Report, settings: CorrectionSettings = DEFAULTS, seat: SeatMeasurement | None = None
) -> Correction:
    """The correction for a report, and any measurement at the seat. A house curve that is given as a path is read now.

    Raises:
        InputError: if the house curve cannot be used, or a number in the report is not finite.
    """
    return design_equaliser(report, settings.with_curve_read(read_house_curve), seat)


def design_equaliser(report: Report, settings: CorrectionSettings, seat: SeatMeasurement | None = None) -> Correction:
    """The filters for a placement, and for each loudspeaker in it. Any house curve must be given as points.

    With no walls and no measured bass, the filters hold only the owner's taste. A miswired loudspeaker gets the common
    filters, since its channels are played by another loudspeaker. A partner or a subwoofer that was measured at the
    seat gets filters of its own.

    Raises:
        InputError: if a number in the report is not finite.
    """
    own_places = loudspeaker_places(report, settings, seat)
    own_filters = [filters_for(place, settings) for place in own_places]
    common = own_filters[0] if len(own_places) == 1 else filters_for(_common_place(own_places, report), settings)
    listed = [
        LoudspeakerFilter(loudspeaker.name, loudspeaker.channels, common if loudspeaker.miswired else filters)
        for loudspeaker, filters in zip(report.loudspeakers, own_filters, strict=False)
    ]
    listed += [
        LoudspeakerFilter(output.name, output.channels, filters_for(place, settings), output.kind)
        for output, place in places_elsewhere(report, settings, seat)
    ]
    with_own_filters = {channel for loudspeaker in listed for channel in loudspeaker.channels}
    facing_deg = facing_azimuth_deg(report)
    return Correction(
        filters=common,
        preamp_db=settings.preamp_db,
        facing_azimuth_deg=None if facing_deg is None else round(facing_deg, 1) % 360,
        loudspeakers=tuple(listed),
        partner_channels=tuple(n for n in report.partner_channels if report.loudspeakers and n not in with_own_filters),
    )


def with_subwoofers(correction: Correction, channels: Sequence[int]) -> Correction:
    """The correction with an entry for each of these outputs. One that has none yet gets the common filters.

    A player's graph then keeps its shape when a measurement at the seat starts or stops being used.
    """
    listed = {channel for loudspeaker in correction.loudspeakers for channel in loudspeaker.channels}
    added = [LoudspeakerFilter("subwoofer", (n,), correction.filters, "subwoofer") for n in channels if n not in listed]
    partner_channels = tuple(n for n in correction.partner_channels if n not in channels)
    return replace(correction, loudspeakers=(*correction.loudspeakers, *added), partner_channels=partner_channels)


def _common_place(places: Sequence[Place], report: Report) -> Place:
    """The place of loudspeakers that share a filter. A dip that one of them may not fill stays unfilled."""
    fillable_db = [place.fillable_db for place in places if place.fillable_db is not None]
    return Place(
        mean_gain_db([place.gain_db for place in places], loudspeaker_reports(report)),
        min(place.roll_off_hz for place in places),
        min(place.heard_from_hz for place in places),
        np.min(fillable_db, 0) if len(fillable_db) == len(places) else None,
    )


def filters_for(
    place: Place, settings: CorrectionSettings, headroom_db: Floats | float = math.inf
) -> tuple[Biquad, ...]:
    """The biquads that bring a place to the target. `goal_for` explains the arguments."""
    if not np.isfinite(place.gain_db).all():
        raise InputError("bad_report", "The report holds a number that is not finite.")
    goal = goal_for(place, settings, headroom_db)
    if np.abs(goal.wanted_db).max() < FLAT_DB:
        return ()
    return fit_biquads(goal, _max_peak_hz(settings))


def prepare_equaliser(settings: CorrectionSettings) -> None:
    """Tabulate the fitter's candidate peaks ahead of time. The first design would otherwise take twice as long."""
    candidate_peaks(_max_peak_hz(settings))


def _max_peak_hz(settings: CorrectionSettings) -> float:
    """The highest frequency at which a peak may lie. The correction has faded out an octave above `highest_hz`."""
    return 2 * settings.highest_hz


def facing_azimuth_deg(report: Report) -> float | None:
    """The direction away from the walls, each weighted by its reflectance over its distance.

    It is None if there are no walls, or they balance each other.
    """
    towards_walls = [wall.reflectance / wall.distance_m * heading(wall.azimuth_deg) for wall in report.walls]
    total = np.sum(towards_walls, 0)
    if np.linalg.norm(total) <= MIN_IMBALANCE * sum(np.linalg.norm(vector) for vector in towards_walls):
        return None
    return azimuth_of(-total)


def cap_warnings(report: Report, settings: CorrectionSettings, seat: SeatMeasurement | None = None) -> list[str]:
    """A warning for each cap that audibly keeps the filter from giving the owner's house curve or `bass_db`.

    That depends on the place: in a corner, more bass only takes a smaller cut, which no cap prevents. What the caps
    withhold from the room's own correction is not counted, since the owner did not ask for it. Any house curve must be
    given as points.
    """
    owners_db = taste_db(settings)
    if not owners_db.any():
        return []
    places = loudspeaker_places(report, settings, seat)
    uncapped_db = np.array([place_correction_db(place, settings) + owners_db for place in places])
    boost_db, cut_db = uncapped_db.max(0), -uncapped_db.min(0)  # of the loudspeaker that needs most
    allowed = boost_fraction(settings)
    warnings = []

    missing_db = np.where(allowed > 0, np.minimum(boost_db - settings.max_boost_db, owners_db), 0)
    if (band := _audibly_missing(missing_db)).any():
        advice = _advice_to_raise("max_boost_db", boost_db[band].max())
        warnings.append(_cap_warning(settings, "max_boost_db", missing_db, band, advice))

    missing_db = np.where(allowed < 1, np.minimum(boost_db * (1 - allowed), owners_db), 0)
    if (band := _audibly_missing(missing_db)).any():
        needed_hz = math.floor(FREQUENCIES_HZ[band][0] / 2**BOOST_RISE_OCTAVES)
        advice = f"If the loudspeaker can take such deep bass, lower lowest_hz, as far as {needed_hz}."
        warnings.append(_cap_warning(settings, "lowest_hz", missing_db, band, advice))

    missing_db = np.minimum(cut_db - settings.max_cut_db, -owners_db)
    if (band := _audibly_missing(missing_db)).any():
        advice = _advice_to_raise("max_cut_db", cut_db[band].max())
        warnings.append(_cap_warning(settings, "max_cut_db", missing_db, band, advice))
    return warnings


def _audibly_missing(missing_db: Floats) -> Booleans:
    """At each frequency, whether enough is missing to be heard, and some setting could supply it."""
    broad_db = windows(np.maximum(missing_db, 0), NARROW_OCTAVES).mean(1)
    is_audible: Booleans = np.minimum(broad_db, missing_db) > AUDIBLE_DB
    return is_audible & (FREQUENCIES_HZ >= MIN_FULL_BOOST_HZ)


def _cap_warning(settings: CorrectionSettings, cap: str, missing_db: Floats, band: Booleans, advice: str) -> str:
    wishes = []
    if settings.house_curve:
        wishes.append("the house curve")
    if settings.bass_db:
        wishes.append(f"bass_db = {settings.bass_db:g}")
    change = "cut" if cap == "max_cut_db" else "boost"
    low_hz, high_hz = FREQUENCIES_HZ[band][[0, -1]]
    return (
        f"{cap} = {getattr(settings, cap):g} keeps {' with '.join(wishes)} from being met: up to "
        f"{missing_db[band].max():.1f} dB of the {change} is missing between {low_hz:.0f} and {high_hz:.0f} Hz. "
        f"{advice}"
    )


def _advice_to_raise(cap: str, needed_db: float) -> str:
    limit_db = LIMITS[cap][1]
    if round(needed_db, 1) > limit_db:
        return f"It would take {needed_db:.1f} dB, and {cap} can be at most {limit_db:g}, so ask for less."
    drawback = ", which lowers the volume to make room for the boost" if cap == "max_boost_db" else ""
    return f"To meet it, set {cap} to {math.ceil(round(needed_db, 1))}{drawback}."
