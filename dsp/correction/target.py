"""The response that the filter should have.

The filter takes the power that the loudspeaker radiates in its place to a target curve. The owner's taste, which is
`bass_db` and the house curve, is added to that, and the sum is clipped to the caps. Every curve here is an array
[frequencies] at `biquad.FREQUENCIES_HZ`.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from wallsense.base.arrays import Floats
from wallsense.dsp.correction.biquad import FREQUENCIES_HZ, SHELF_Q, STEPS_AN_OCTAVE, magnitude_db
from wallsense.dsp.correction.equaliser import Biquad
from wallsense.dsp.correction.fitting import GAIN_COST, Goal
from wallsense.dsp.correction.settings import CURVE_REFERENCE_HZ, CorrectionSettings, CurvePoints
from wallsense.dsp.spectra import ramp

# Part of a room's sound energy stays at its boundaries, where nobody sits. For even bass at the seats, the radiated
# power must exceed free field by Waterhouse's factor, 1 + Sc/8Vf. Sc/8V is 76 Hz for a room of 45 m³. The value here
# is a little higher, to make up for the narrow dips that are left unfilled.
WATERHOUSE_HZ = 90.0
WATERHOUSE_FLAT_BELOW_HZ = 100.0  # lower down, the boundary layer is so thick that it includes the seats

BASS_SHELF_HZ = 150.0  # the middle of the shelf that `bass_db` sets
SMOOTHING_OCTAVES = 1 / 12  # finer detail changes when the speaker is nudged, or the air warms
NARROW_OCTAVES = 1 / 3  # a narrower dip is not filled: it moves easily, and a boost there would ring
BOOST_RISE_OCTAVES = 0.5  # above `lowest_hz`, the permitted boost rises from none to all over this interval
SEAT_GAIN_COST = 3e-4  # less than usual, since the estimate from the seat has held back what is uncertain
MIN_SCALE = 0.5  # down to this strength, a weaker filter is fitted with the same biquads as the full one
AUDIBLE_DB = 1.0  # about the smallest change of level over a third of an octave that can be heard in music

# The weight of the fit's error falls steeply below a corner frequency. Otherwise peaks would be spent on frequencies
# that the loudspeaker does not play.
WEIGHT_CORNER_HZ, WEIGHT_ORDER = 48.0, 12
SUBWOOFER_CORNER_HZ = 22.0  # that corner if a subwoofer may play the deepest bass, which must then be left alone


class Place(NamedTuple):
    """What a filter is designed for.

    Attributes:
        gain_db: The power that the loudspeaker radiates in its place, against free field. After a measurement at the
            seat, it is the power that would give a usual room's seats what was heard there.
        roll_off_hz: Where the loudspeaker's own bass ends, or 0 if that is not known.
        heard_from_hz: The lowest frequency that was loud at the seat.
        fillable_db: How much of a dip may be filled, if the seat has shown which dips are worth it. Without this,
            only broad dips are filled.
    """

    gain_db: Floats
    roll_off_hz: float = 0.0
    heard_from_hz: float = np.inf
    fillable_db: Floats | None = None

    @property
    def is_from_seat(self) -> bool:
        return self.fillable_db is not None


def neutral_db(settings: CorrectionSettings) -> Floats:
    """The target curve: the radiated power that needs no correction, in decibels against free field."""
    return room_neutral_db() if settings.target == "room" else np.zeros(len(FREQUENCIES_HZ))


def room_neutral_db() -> Floats:
    """The radiated power that gives even bass at the seats of a usual room, in decibels against free field."""
    room_db: Floats = 10 * np.log10(1 + WATERHOUSE_HZ / np.maximum(FREQUENCIES_HZ, WATERHOUSE_FLAT_BELOW_HZ))
    return room_db


def taste_db(settings: CorrectionSettings) -> Floats:
    """What the owner adds to the target, in decibels. A house curve must be given as points."""
    shelf_db = magnitude_db([Biquad("low_shelf", BASS_SHELF_HZ, settings.bass_db, SHELF_Q)], FREQUENCIES_HZ)
    if points := settings.house_curve_points:
        return shelf_db + _house_curve_db(points)
    return shelf_db


def _house_curve_db(points: CurvePoints) -> Floats:
    """Straight lines between the points over log frequency, with 0 dB at the reference. The end levels hold beyond."""
    points_hz, levels_db = np.array(points).T
    octaves = np.log2(np.maximum(points_hz, 1))  # a curve may begin at 0 Hz
    levels_db = levels_db - np.interp(np.log2(CURVE_REFERENCE_HZ), octaves, levels_db)
    curve_db: Floats = np.interp(np.log2(FREQUENCIES_HZ), octaves, levels_db)
    return curve_db


def goal_for(place: Place, settings: CorrectionSettings, headroom_db: Floats | float = np.inf) -> Goal:
    """What the biquads are fitted to.

    Args:
        settings: Any house curve in them must be given as points.
        headroom_db: A further limit on the boost, if other filters follow that use some of the preamp's headroom.
    """
    ceiling_db = np.minimum(settings.max_boost_db * boost_fraction(settings), headroom_db)
    wanted_db = np.clip(place_correction_db(place, settings) + taste_db(settings), -settings.max_cut_db, ceiling_db)
    corner_hz = min(WEIGHT_CORNER_HZ, settings.lowest_hz)
    if place.roll_off_hz > corner_hz:
        corner_hz = SUBWOOFER_CORNER_HZ
    corner_hz = min(corner_hz, max(place.heard_from_hz, SUBWOOFER_CORNER_HZ))
    bass_weights = np.minimum(FREQUENCIES_HZ / corner_hz, 1) ** WEIGHT_ORDER
    treble_weights = np.minimum(settings.highest_hz / FREQUENCIES_HZ, 1)
    scale, gain_cost = max(settings.strength, MIN_SCALE), SEAT_GAIN_COST if place.is_from_seat else GAIN_COST
    return Goal(wanted_db, bass_weights * treble_weights, -settings.max_cut_db, ceiling_db, scale, gain_cost)


def place_correction_db(place: Place, settings: CorrectionSettings) -> Floats:
    """The gain in decibels that takes a place to the target, before the owner's taste and the caps."""
    fillable_db = broad_dips_db(place, settings) if place.fillable_db is None else place.fillable_db
    fade = 1 - ramp(np.log2(FREQUENCIES_HZ / settings.highest_hz))
    correction_db: Floats = settings.strength * fade * np.minimum(_inverse_db(place, settings), fillable_db)
    return correction_db


def broad_dips_db(place: Place, settings: CorrectionSettings) -> Floats:
    """How far the place lies below the target, in decibels, if its narrow dips are left out."""
    # A running minimum and then a running maximum remove every peak that is narrower than the window.
    broad_db = windows(windows(_inverse_db(place, settings), NARROW_OCTAVES).min(1), NARROW_OCTAVES).max(1)
    dips_db: Floats = np.maximum(broad_db, 0)
    return dips_db


def _inverse_db(place: Place, settings: CorrectionSettings) -> Floats:
    excess_power = 10 ** ((place.gain_db - neutral_db(settings)) / 10)
    if not place.is_from_seat:  # what comes from the seat has been smoothed already
        excess_power = windows(excess_power, SMOOTHING_OCTAVES).mean(1)
    inverse_db: Floats = -10 * np.log10(excess_power)
    return inverse_db


def boost_fraction(settings: CorrectionSettings) -> Floats:
    """The fraction of `max_boost_db` that is allowed: 0 below `lowest_hz`, and 1 from half an octave above it."""
    return ramp(np.log2(FREQUENCIES_HZ / settings.lowest_hz) / BOOST_RISE_OCTAVES)


def windows(curve: Floats, octaves: float) -> Floats:
    """The curve's values [frequencies, window] within a window of that width around each frequency."""
    half = round(octaves * STEPS_AN_OCTAVE / 2)
    return sliding_window_view(np.pad(curve, half, "edge"), 2 * half + 1)
