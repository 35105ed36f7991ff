"""The response that the filter should have: from the place's gain to the target, with the owner's taste added."""

from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from wallsense.dsp.arrays import Floats
from wallsense.dsp.correction.biquad import SHELF_Q, Biquad
from wallsense.dsp.correction.biquad_fit import FREQUENCIES_HZ, STEPS_AN_OCTAVE, Goal
from wallsense.dsp.correction.house_curve import house_curve_db
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.spectra import ramp

# The corner and order of the fit's weight. Free peaks need a steep one, or are spent where the loudspeaker is silent.
ROLL_OFFS = {"room": (48.0, 12), "free_field": (40.0, 4)}
DEEPEST_HZ = 22.0  # the corner of that weight for a loudspeaker that may have a subwoofer below it
# Waterhouse's 1 + Sc/8Vf: so much of a room's energy stays at its boundaries, where nobody sits.
BOUNDARY_HZ = 90.0  # Sc/8V is 76 Hz for 45 m³. A little more makes up for the narrow dips, which stay unfilled
LEVEL_BELOW_HZ = 100.0  # lower, the boundary layer is so thick that the seats lie within it, and lose no more
TASTE_HZ = 150.0  # the middle of the shelf that `bass_db` sets
BOOST_RISE_OCTAVES = 0.5  # above the loudspeaker's lowest frequency, over which the boost is let in
SMOOTHING_OCTAVES = 1 / 12  # finer detail does not outlast a nudge, or a warm day
AUDIBLE_DB = 1.0  # over a third of an octave: about the least change of level that can be heard in music
NARROW_OCTAVES = 1 / 3  # a dip that is narrower is not boosted: it moves, and a boost there would ring


def neutral_db(settings: CorrectionSettings) -> Floats:
    """The radiated power against free field that needs no correction. Like all here, it is at FREQUENCIES_HZ."""
    usual_db: Floats = 10 * np.log10(1 + BOUNDARY_HZ / np.maximum(FREQUENCIES_HZ, LEVEL_BELOW_HZ))
    return usual_db * (settings.target == "room")


def taste_db(settings: CorrectionSettings) -> Floats:
    shelf_db = Biquad("low_shelf", TASTE_HZ, settings.bass_db, SHELF_Q).response_db(FREQUENCIES_HZ)
    return shelf_db + (house_curve_db(Path(settings.house_curve), FREQUENCIES_HZ) if settings.house_curve else 0)


def goal_for(gain_db: Floats, taste_db: Floats, settings: CorrectionSettings, roll_off_hz: float = 0.0) -> Goal:
    """For a place with this gain against free field, and a loudspeaker that rolls off at that frequency."""
    corner_hz, order = ROLL_OFFS[settings.target]
    if settings.target == "room":
        corner_hz = min(corner_hz, settings.lowest_hz)
    if roll_off_hz > corner_hz:  # a subwoofer may play the deepest bass, so the filter must leave that alone too
        corner_hz = DEEPEST_HZ
    ceiling_db = settings.max_boost_db * boost_share(settings)
    wanted_db = np.clip(place_correction_db(gain_db, settings) + taste_db, -settings.max_cut_db, ceiling_db)
    weights = np.minimum(FREQUENCIES_HZ / corner_hz, 1) ** order * np.minimum(settings.highest_hz / FREQUENCIES_HZ, 1)
    return Goal(wanted_db, weights, -settings.max_cut_db, ceiling_db)


def place_correction_db(gain_db: Floats, settings: CorrectionSettings) -> Floats:
    """What the place alone asks of the filter, before the owner's taste and the caps."""
    inverse_db = neutral_db(settings) - gain_db
    if settings.target == "room":
        inverse_db = -10 * np.log10(around(10 ** (-inverse_db / 10), SMOOTHING_OCTAVES).mean(1))
        broad_db = around(around(inverse_db, NARROW_OCTAVES).min(1), NARROW_OCTAVES).max(1)
        inverse_db = np.minimum(inverse_db, np.maximum(broad_db, 0))
    fade = 1 - ramp(np.log2(FREQUENCIES_HZ / settings.highest_hz))
    return settings.strength * fade * inverse_db


def boost_share(settings: CorrectionSettings) -> Floats:
    """The share of `max_boost_db` that is allowed: none below `lowest_hz`, and all from half an octave above."""
    return ramp(np.log2(FREQUENCIES_HZ / settings.lowest_hz) / BOOST_RISE_OCTAVES)


def around(curve: Floats, octaves: float) -> Floats:
    """[frequencies, window]: the values within a window of that width."""
    half = round(octaves * STEPS_AN_OCTAVE / 2)
    return sliding_window_view(np.pad(curve, half, "edge"), 2 * half + 1)
