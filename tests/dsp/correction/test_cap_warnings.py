"""What an owner is told when the caps withhold what was asked for."""

import re

import numpy as np
import pytest

from wallsense.dsp.correction.biquad import magnitude_db
from wallsense.dsp.correction.design import cap_warnings, design_correction
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.report import BassBand, Report, Wall

OPEN = Report(walls=())
CORNER = Report(walls=(Wall(0.15, 180), Wall(0.15, 270)))
BIG_SHELF = [(20, 7.5), (120, 7.5), (240, 0)]


def test_big_shelf_names_both_caps_with_what_is_missing_and_what_to_set():
    boost, lowest = cap_warnings(OPEN, CorrectionSettings(house_curve=BIG_SHELF))
    assert re.match(r"max_boost_db = 3 keeps the house curve .* 4\.5 dB .* set max_boost_db to 8", boost)
    assert re.match(r"lowest_hz = 60 keeps the house curve .* 7\.5 dB .* as far as 20", lowest)


def test_following_the_advice_meets_the_curve_and_ends_the_warnings():
    settings = CorrectionSettings(house_curve=BIG_SHELF, max_boost_db=8, lowest_hz=20)
    assert cap_warnings(OPEN, settings) == []
    assert magnitude_db(design_correction(OPEN, settings).filters, np.array([50.0, 90.0])) == pytest.approx(7.5, abs=1)


def test_more_bass_needs_a_boost_in_the_open_but_only_a_smaller_cut_in_a_corner():
    assert "max_boost_db = 3 keeps bass_db = 6 " in cap_warnings(OPEN, CorrectionSettings(bass_db=6))[0]
    assert cap_warnings(OPEN, CorrectionSettings(bass_db=2))
    assert cap_warnings(CORNER, CorrectionSettings(bass_db=2)) == []


def test_cut_that_is_capped_is_named():
    (warning,) = cap_warnings(OPEN, CorrectionSettings(house_curve=[(2000, 0), (8000, -10)], max_cut_db=4))
    assert re.match(r"max_cut_db = 4 .* 6\.0 dB of the cut .* 20000 Hz\. .* set max_cut_db to 10", warning)


def test_boost_beyond_any_setting_is_not_promised():
    warning = cap_warnings(OPEN, CorrectionSettings(house_curve=[(20, 15), (200, 15), (400, 0)]))[0]
    assert "at most 12" in warning


@pytest.mark.parametrize("bass_db", [0, 0.9, -6])
def test_nothing_is_said_of_the_rooms_own_dips_or_of_what_cannot_be_heard(bass_db):
    lean = Report(walls=(), bass=tuple(BassBand(hz, -8.0, 0.1) for hz in np.geomspace(40, 400, 21)))
    assert cap_warnings(lean, CorrectionSettings(bass_db=bass_db)) == []
