"""The fitter uses as many biquads as pay, and wastes none."""

from itertools import combinations

import numpy as np
import pytest

from wallsense.dsp.correction.biquad import FREQUENCIES_HZ, magnitude_db
from wallsense.dsp.correction.equaliser import Biquad
from wallsense.dsp.correction.fitting import Goal, fit_biquads
from wallsense.dsp.correction.target import SEAT_GAIN_COST

IN_BASS = (FREQUENCIES_HZ > 40) & (FREQUENCIES_HZ < 600)


def goal(wanted_db, ceiling_db=3.0):
    ceiling_db = np.full(len(FREQUENCIES_HZ), ceiling_db)
    return Goal(np.minimum(wanted_db, ceiling_db), IN_BASS + 0.01, -24.0, ceiling_db, gain_cost=SEAT_GAIN_COST)


@pytest.mark.parametrize("gain_db", [-3, -12, -20])
def test_one_mode_gets_one_biquad_however_deep(gain_db):
    (found,) = fit_biquads(goal(magnitude_db([Biquad("peaking", 63, gain_db, 6)], FREQUENCIES_HZ)), 1200)
    assert (found.frequency_hz, found.gain_db, found.q) == pytest.approx((63, gain_db, 6), rel=0.03)


def test_twelve_modes_get_a_biquad_each():
    modes = [Biquad("peaking", hertz, -5, 8) for hertz in np.geomspace(45, 500, 12)]
    wanted_db = magnitude_db(modes, FREQUENCIES_HZ)
    found = fit_biquads(goal(wanted_db), 1200)
    assert 12 <= len(found) <= 14
    assert np.abs(magnitude_db(found, FREQUENCIES_HZ) - wanted_db)[IN_BASS].max() < 0.7
    assert sum(one.type == "peaking" for one in fit_biquads(goal(wanted_db), 1200, max_peaks=7)) == 7


def test_inaudible_ripple_gets_no_biquad():
    assert fit_biquads(goal(0.1 * np.sin(15 * np.log(FREQUENCIES_HZ)) * IN_BASS), 1200) == ()


@pytest.mark.parametrize("seed", range(8))
def test_ragged_goal_gets_no_two_alike_and_none_without_gain_and_is_followed_under_a_ceiling(seed):
    random = np.random.default_rng(seed)
    wanted_db = np.convolve(random.normal(-1, 12, len(FREQUENCIES_HZ)), np.hanning(11) / 5, "same") * IN_BASS
    ragged = goal(wanted_db, ceiling_db=3.0 * (seed % 2))
    found = fit_biquads(ragged, 1200)
    assert min(abs(one.gain_db) for one in found) > 0.2
    for first, second in combinations(found, 2):
        if first.type == second.type and first.gain_db * second.gain_db > 0:
            assert abs(np.log(first.frequency_hz / second.frequency_hz)) > 0.03 or abs(np.log(first.q / second.q)) > 0.5
    level_db = magnitude_db(found, FREQUENCIES_HZ)
    assert np.all(level_db <= ragged.ceiling_db + 1e-3)
    assert np.std((level_db - ragged.wanted_db)[IN_BASS]) < 0.5 * np.std(ragged.wanted_db[IN_BASS])


@pytest.mark.parametrize("gain_db", [1.0, 2.0, 3.0])
@pytest.mark.parametrize("centre_hz", [150, 400])
def test_boost_survives_though_only_a_slight_cut_keeps_its_skirt_out_of_the_deep_bass(centre_hz, gain_db):
    ceiling_db = np.interp(FREQUENCIES_HZ, (60, 85), (0, 3))
    wanted_db = np.minimum(magnitude_db([Biquad("peaking", centre_hz, gain_db, 1.5)], FREQUENCIES_HZ), ceiling_db)
    found = fit_biquads(Goal(wanted_db, IN_BASS + 0.01, -24.0, ceiling_db), 1200)
    assert magnitude_db(found, np.array([centre_hz])) == pytest.approx(gain_db, abs=0.25)
    assert np.all(magnitude_db(found, FREQUENCIES_HZ) < ceiling_db + 1e-3)
