"""From a calibration and a sweep in rooms with modes, to the bass at their seats."""

from dataclasses import replace
from functools import cache
from itertools import islice

import numpy as np
import pytest
from scoring import seats
from scoring.seats import CENTRES_HZ, FREQUENCIES_HZ, Placement, band_levels_db, error_db
from simulators.imperfections import ImperfectBackend
from simulators.modal_rooms import DRIVERS, RATE, ModalRoom
from simulators.modal_sum import radiated_power

from wallsense.drivers.cards.virtual.music import music
from wallsense.dsp.correction.biquad import magnitude_db
from wallsense.dsp.correction.design import design_correction
from wallsense.dsp.listening.estimator import ResponseEstimator
from wallsense.dsp.pipeline import locate_walls
from wallsense.dsp.sweep import TAIL_S
from wallsense.dsp.take import Take

BOX = ModalRoom((4.4, 3.5, 2.5))
CORNER_M = np.array([0.35, 0.55, 0.7])


@cache
def model(driver):
    return seats.calibrated(driver, np.random.default_rng(0), turns=4)


def power_errors_db(report):
    """The report's error against the exact modal sum, in each band from 45 to 200 Hz that is not a dip."""
    hertz = np.arange(40, 220, 0.25)
    power = radiated_power(np.array(BOX.size_m), CORNER_M, BOX.reverberation_s, hertz)
    bands = [band for band in report.bass if 45 < band.frequency_hz < 200]
    true_db = 10 * np.log10([power[np.abs(np.log2(hertz / band.frequency_hz)) < 1 / 24].mean() for band in bands])
    assert len(bands) == 26
    return ([band.gain_db for band in bands] - true_db)[true_db > 0]


def test_simulated_room_has_the_exact_modes_of_a_box():
    hertz = np.arange(30.0, 400.0)
    load = -BOX.pressure(CORNER_M, CORNER_M[None], hertz)[0].imag * BOX.speed_m_s / (2 * np.pi * hertz)
    exact = radiated_power(np.array(BOX.size_m), CORNER_M, BOX.reverberation_s, hertz)
    assert np.median(np.abs(load / exact - 1)) < 0.05


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("tuning", [0.96, 1, 1.04])
def test_modes_are_measured_though_the_driver_has_drifted_and_distorts(driver, tuning):
    card, responses = ImperfectBackend(noise_dbfs=-65, distortion=0.03), seats.responses(BOX, CORNER_M, driver, tuning)
    report = locate_walls(Take(card.record(responses, seats.SWEEP, TAIL_S), seats.SWEEP, RATE), model(driver))
    assert np.sqrt(np.mean(power_errors_db(report) ** 2)) < 1


def test_music_gives_the_filter_that_a_sweep_does():
    card, responses = ImperfectBackend(), seats.responses(BOX, CORNER_M, "sealed")
    programme = np.hstack(list(islice(music(RATE, 1), 12)))[: 20 * RATE]
    list((estimator := ResponseEstimator(RATE, 6)).hear(card.record(responses, programme, 0), programme))
    swept = Take(card.record(responses, seats.SWEEP, TAIL_S), seats.SWEEP, RATE)
    sweeps_db, musics_db = (
        magnitude_db(design_correction(locate_walls(heard, model("sealed"))).filters, CENTRES_HZ)
        for heard in (swept, estimator.memory.halves[0] + estimator.memory.halves[1])
    )
    assert error_db(musics_db - sweeps_db) < error_db(sweeps_db) / 3


@pytest.mark.parametrize(("driver", "l_shaped"), [("sealed", True), ("ported", False)])
def test_bass_is_more_even_also_after_a_nudge_or_a_warm_day(driver, l_shaped):
    random = np.random.default_rng(0)
    place = replace(Placement.draw(random, l_shaped), source_m=CORNER_M)
    report = locate_walls(seats.record(place.room, place.source_m, driver, random), model(driver))
    filter_db = magnitude_db(design_correction(report).filters, FREQUENCIES_HZ)
    for now in (place, place.nudged(random), place.warmed()):
        before_db, after_db = (band_levels_db(now.seat_power(), gain_db) for gain_db in (0, filter_db))
        assert error_db(after_db) < 0.85 * error_db(before_db)
        assert after_db.max() < before_db.max()
