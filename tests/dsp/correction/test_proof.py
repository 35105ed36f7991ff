"""The error at the seat, and the verdict on the player."""

import numpy as np
import pytest
from seat_responses import bell_db, butterworth_db, heard

from wallsense.dsp.correction.biquad import magnitude_db
from wallsense.dsp.correction.equaliser import Biquad
from wallsense.dsp.correction.proof import prove, seat_curves
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.report import Report
from wallsense.dsp.seat.bands import CENTRES_HZ

NO_WALLS, SETTINGS = Report(walls=()), CorrectionSettings()
FILTERS = (Biquad("peaking", 80, -9, 3), Biquad("peaking", 210, 3, 2))
FILTER_DB = magnitude_db(FILTERS, CENTRES_HZ)
DRIVER_DB = butterworth_db(4, 50)


def test_error_is_the_rms_distance_from_the_target_without_the_roll_off():
    def error_db(level_db, settings=SETTINGS):
        curves = seat_curves(heard(*[level_db] * 3), NO_WALLS, settings, ())
        return curves.error_db(curves.mean_db)

    ripple_db = 3 * np.sin(2 * np.pi * np.log2(CENTRES_HZ / 500)) * (CENTRES_HZ < 500)
    assert error_db(DRIVER_DB + 70) < 0.4
    assert error_db(DRIVER_DB + ripple_db) == pytest.approx(3 / np.sqrt(2), abs=0.35)
    with_curve = CorrectionSettings(house_curve=list(zip(CENTRES_HZ, ripple_db, strict=True)))
    assert error_db(DRIVER_DB + ripple_db, with_curve) < 0.8


@pytest.mark.parametrize(
    "own_db", [DRIVER_DB, butterworth_db(4, 25) + butterworth_db(4, 120, "low")], ids=["box", "sub"]
)
@pytest.mark.parametrize(
    ("change_db", "applied"), [(FILTER_DB, "yes"), (0, "no"), (2 * FILTER_DB, "other"), (bell_db(55, -12), "other")]
)
def test_player_is_judged_whatever_the_volume_and_the_noise(own_db, change_db, applied):
    noise_db = np.random.default_rng(0).normal(0, 0.5, (2, len(CENTRES_HZ)))
    off_db = own_db - FILTER_DB
    off, on = heard(off_db + noise_db[0]), heard(off_db + change_db - 7 + noise_db[1])
    designed_for = [seat_curves(heard(own_db), NO_WALLS, SETTINGS, FILTERS)]  # which gives the true roll-off
    proof = prove(off, on, NO_WALLS, SETTINGS, FILTERS, designed_for)
    assert proof.applied == applied
    if applied == "yes":
        assert proof.on_error_db < 0.5 * proof.off_error_db


@pytest.mark.parametrize(
    ("filters", "change_db", "applied"), [((), 0, "flat"), (None, 0, "no"), (None, FILTER_DB, "changed")]
)
def test_flat_filter_blames_no_player_and_a_steering_need_only_change_the_sound(filters, change_db, applied):
    assert prove(heard(DRIVER_DB), heard(DRIVER_DB + change_db), NO_WALLS, SETTINGS, filters).applied == applied
