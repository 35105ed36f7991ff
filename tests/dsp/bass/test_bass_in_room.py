"""The measured bass in the virtual room, where an image source gives the truth, and its way into the filter."""

from dataclasses import replace

import numpy as np
import pytest
from listening_helpers import RATE, tune
from scipy import signal
from simulators.imperfections import LOUDSPEAKERS, ImperfectDevice
from walls_helpers import DEVICE, MODEL, take_in

from wallsense.drivers.cards.virtual.room import Boundary, Room
from wallsense.dsp.bass.measurement import measure_bass, prepare_bass
from wallsense.dsp.correction.biquad import magnitude_db
from wallsense.dsp.correction.design import design_correction
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.listening.estimator import ResponseEstimator
from wallsense.dsp.preprocessing.inputs import preprocess
from wallsense.dsp.report import BassBand, Report, Wall

WALL_M = 0.25
ONE_WALL = Room(back=Boundary(WALL_M, 1.0, np.inf), reverberation_s=0)
BANDS_HZ = np.geomspace(100, 800, 19)
FREE_FIELD = CorrectionSettings(target="free_field")
CORNER = Report(walls=(Wall(0.3, 180), Wall(0.5, 270)))


def errors_db(heard, model=MODEL):
    """Each band's error against Waterhouse's 1 + sin(2kd) / 2kd, and its standard deviation."""
    bass = measure_bass(preprocess(heard, model, 343.2), prepare_bass(model))
    bands = [band for band in bass.bands if 99 <= band.frequency_hz <= 800]
    frequencies_hz, gains_db, sds_db = np.transpose([(b.frequency_hz, b.gain_db, b.gain_sd_db) for b in bands])
    return gains_db - 10 * np.log10(1 + np.sinc(4 * frequencies_hz * WALL_M / 343.2)), sds_db


def listened(programme):
    take, estimator = take_in(ONE_WALL, excitation=programme, gain_db=-6), ResponseEstimator(RATE, 6)
    list(estimator.hear(take.recording[:, : len(programme)], programme))
    return (estimator.memory.halves[0] + estimator.memory.halves[1]).responses()


def flat_bands(gain_db, sd_db):
    return tuple(BassBand(frequency_hz, gain_db, sd_db) for frequency_hz in BANDS_HZ)


@pytest.mark.parametrize("rate", [16_000, 44_100, 96_000])
@pytest.mark.parametrize("drift_ppm", [0, 100])
def test_one_wall_gives_waterhouses_curve(rate, drift_ppm):
    device = ImperfectDevice(sample_rate=rate, loudspeaker=LOUDSPEAKERS["omni"], tolerance_db=1.0)
    assert np.abs(errors_db(take_in(ONE_WALL, device, drift_ppm=drift_ppm), device.model())[0]).max() < 0.7


def test_several_takes_are_measured_together():
    assert np.abs(errors_db([take_in(ONE_WALL, seed=seed) for seed in range(3)])[0]).max() < 1


def test_listening_measures_the_bass_that_the_music_holds():
    full, _ = errors_db(listened(tune(6)))
    assert np.abs(full).max() < 1
    thin = signal.sosfilt(signal.ellip(12, 0.5, 100, 400, "high", fs=RATE, output="sos"), tune(6))
    errors, _ = errors_db(listened(thin))
    assert 7 <= len(errors) <= 14  # the twelfths of an octave from 400 to 800 Hz
    assert np.abs(errors).max() < 1


def test_loudspeaker_in_another_cabinet_has_no_measured_bass_and_is_told_why():
    device = replace(DEVICE, loudspeaker_m=np.array([1.0, 0.0, 0.0]))
    bass = measure_bass(preprocess(take_in(ONE_WALL, device), device.model(), 343.2), prepare_bass(device.model()))
    assert bass.bands == ()
    assert ["more than 0.5 m from the array" in warning for warning in bass.warnings] == [True]


def test_sure_bands_overrule_the_walls_but_not_below_their_range():
    walls, both = (design_correction(r, FREE_FIELD) for r in (CORNER, replace(CORNER, bass=flat_bands(9, 0.3))))
    assert magnitude_db(both.filters, np.geomspace(125, 500, 7)) == pytest.approx(-9, abs=0.7)
    assert magnitude_db(both.filters, np.array([30.0, 45.0])) == pytest.approx(
        magnitude_db(walls.filters, np.array([30.0, 45.0])), abs=0.7
    )


def test_vague_bands_leave_the_walls_filter():
    walls, both = (design_correction(r, FREE_FIELD) for r in (CORNER, replace(CORNER, bass=flat_bands(9, 15))))
    assert magnitude_db(both.filters, BANDS_HZ) == pytest.approx(magnitude_db(walls.filters, BANDS_HZ), abs=0.1)


def test_walls_only_passes_over_the_bands():
    report = replace(CORNER, bass=flat_bands(9, 0.3))
    assert design_correction(report, CorrectionSettings(walls_only=True)) == design_correction(CORNER)
