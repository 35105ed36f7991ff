"""Loudspeakers as they are built: the bass of each is measured, or the true reason is given and no harm is done."""

import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scoring import builds, seats
from simulators.builds import CASES, PLAIN, bass_knob, two_way
from simulators.modal_rooms import RATE, ModalRoom
from simulators.modal_sum import radiated_power

from wallsense.calibration.profile import Profile, load_profile, save_profile
from wallsense.cli.main import main
from wallsense.drivers.audio_files import write_audio
from wallsense.dsp.correction.biquad import in_series, magnitude_db
from wallsense.dsp.correction.design import design_correction
from wallsense.dsp.correction.equaliser import Biquad, Correction
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.pipeline import locate_walls
from wallsense.dsp.report import LoudspeakerReport, Report, Wall

BOX = ModalRoom((4.4, 3.5, 2.5))
CORNER_M = np.array([0.35, 0.55, 0.7])
CORNER = Report(walls=(Wall(0.3, 180), Wall(0.5, 270)))
BASS_HZ, DEEP_HZ = np.geomspace(50, 500, 41), np.geomspace(25, 70, 10)
OURS = Correction((Biquad("low_shelf", 110, -3, 0.7), Biquad("peaking", 62, -6, 4), Biquad("peaking", 118, -6, 5)))
THROUGH_OURS = PLAIN.through(lambda s: in_series(OURS.filters, s.imag))


@cache
def calibrated(build, turns=4):
    return builds.calibrated(build, np.random.default_rng(0), turns)


def measured(as_made, at_home=None, model=None):
    take = builds.record(BOX, CORNER_M, at_home or as_made, np.random.default_rng(1))
    return locate_walls(take, model or calibrated(as_made).model)


def about_bass(sentences):
    return [one for one in sentences if "bass" in one]


@pytest.mark.parametrize(
    "case", ["A port at the back", "Capsules that roll off steeply", "Three ways, split at 200 Hz"]
)
def test_modes_are_measured_also_after_the_profile_was_stored(case, tmp_path):
    build, _ = CASES[case]
    save_profile(Profile.of(calibrated(build).model), tmp_path / "device.toml")
    report = measured(build, model=load_profile(tmp_path / "device.toml").model)
    assert about_bass([*calibrated(build).notes, *report.warnings]) == []
    hertz = np.arange(40, 220, 0.25)
    power = radiated_power(np.array(BOX.size_m), CORNER_M, BOX.reverberation_s, hertz)
    bands = [band for band in report.bass if 55 < band.frequency_hz < 200]
    true_db = 10 * np.log10([power[np.abs(np.log2(hertz / band.frequency_hz)) < 1 / 24].mean() for band in bands])
    assert len(bands) == 23
    errors_db, sds_db = np.array([(band.gain_db, band.gain_sd_db) for band in bands]).T - [true_db, 0 * true_db]
    assert np.median(np.abs(errors_db[true_db > 0])) < 1
    assert np.abs(errors_db / sds_db)[true_db > 0].max() < 2


@pytest.mark.parametrize(("gain_db", "turned"), [(6, "up"), (-6, "down")])
def test_bass_control_that_is_turned_far_is_named(gain_db, turned):
    report = measured(PLAIN, PLAIN.through(bass_knob(gain_db)))
    assert [f"turned {turned}" in one for one in about_bass(report.warnings)] == [True]


@pytest.mark.parametrize("gain_db", [4, 6, -6])
def test_bass_control_leaves_the_filter_to_the_room(gain_db):
    plain, report = measured(PLAIN), measured(PLAIN, PLAIN.through(bass_knob(gain_db)))
    skew_db = magnitude_db(design_correction(report).filters, BASS_HZ) - magnitude_db(
        design_correction(plain).filters, BASS_HZ
    )
    assert np.sqrt(np.mean(skew_db**2)) < abs(gain_db) / 5


def test_subwoofer_is_heard_and_is_not_cut():
    satellite, with_subwoofer = CASES["A subwoofer below 90 Hz"]
    alone, together = measured(satellite), measured(satellite, with_subwoofer)
    assert about_bass(alone.warnings) == []
    assert ["subwoofer" in one for one in about_bass(together.warnings)] == [True]
    correction = design_correction(Report.from_json(together.to_json("")))
    assert np.abs(magnitude_db(correction.filters, DEEP_HZ)).max() < 0.5
    above_hz = BASS_HZ[BASS_HZ > 140]
    assert magnitude_db(correction.filters, above_hz) == pytest.approx(
        magnitude_db(design_correction(alone).filters, above_hz), abs=1.5
    )


def test_nothing_is_cut_below_the_profiles_range_but_the_owner_may_ask_for_it():
    model = seats.GEOMETRY.with_loudspeaker(range_hz=(100.0, 20_000.0))
    report = replace(CORNER, roll_off_hz=measured(PLAIN, model=model).roll_off_hz)
    assert magnitude_db(design_correction(CORNER).filters, DEEP_HZ).max() < -1
    assert magnitude_db(design_correction(report).filters, DEEP_HZ) == pytest.approx(0, abs=0.3)
    assert magnitude_db(design_correction(report, CorrectionSettings(bass_db=-3)).filters, DEEP_HZ) == pytest.approx(
        -3, abs=0.4
    )


def test_tweeter_has_no_say_in_the_common_filter():
    woofer, tweeter = LoudspeakerReport("low", (0,), (0, 0, 0)), LoudspeakerReport("high", (1,), (0, 0, 0))
    correction = design_correction(replace(CORNER, loudspeakers=(woofer, replace(tweeter, roll_off_hz=2000))))
    assert magnitude_db(correction.filters, BASS_HZ) == pytest.approx(
        magnitude_db(design_correction(CORNER).filters, BASS_HZ), abs=0.1
    )
    assert correction.loudspeakers[1].filters == ()


def test_calibration_names_a_compressor_and_so_does_each_take(tmp_path):
    build, cause = CASES["A bass compressor"][0], "a compressor"
    outcome = calibrated(build, 0)
    save_profile(Profile.of(outcome.model), tmp_path / "device.toml")
    report = measured(build, model=load_profile(tmp_path / "device.toml").model)
    assert [cause in one for one in about_bass([*outcome.notes, *report.warnings])] == [True, True]
    assert report.bass == ()
    assert magnitude_db(design_correction(report).filters, np.array([100.0])) < -1  # the corner still counts


def test_open_baffle_is_named_and_left_alone():
    build, _ = CASES["An open baffle"]
    report = measured(build)
    assert ["open baffle" in one for one in about_bass([*calibrated(build).notes, *report.warnings])] == [True, True]
    assert report.walls
    assert design_correction(Report.from_json(report.to_json(""))).filters == ()


@pytest.mark.parametrize("crossover_hz", [400, 2000, 4000])
def test_reversed_woofer_is_named(crossover_hz):
    model = calibrated(two_way(crossover_hz, 1), 0).model
    with pytest.raises(MeasurementError, match="woofer or the tweeter is reversed"):
        measured(two_way(crossover_hz, -1), model=model)


def test_calibration_is_refused_only_if_the_sweep_passes_the_published_filter(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    save_profile(Profile.of(seats.GEOMETRY), "device.toml")
    Path("ours.json").write_text(json.dumps(replace(OURS, preamp_db=-3).to_json()))
    Path("takes").mkdir()
    write_audio(Path("takes/excitation.wav"), seats.SWEEP[None], RATE)

    def calibrate(build):
        take = builds.record(seats.WORKSHOP, seats.OPEN_M, build, np.random.default_rng(0))
        write_audio(Path("takes/open.wav"), take.recording, RATE)
        return main(["calibrate", "--geometry", "device.toml", "--takes", "takes", "--published", "ours.json"])

    assert calibrate(THROUGH_OURS) == 1
    assert "correct --off" in capsys.readouterr().err
    assert calibrate(PLAIN) == 0


@pytest.mark.parametrize(
    ("written", "typed", "complaint"),
    [("cone_hz = ", "cone_hz = -", "cone_hz"), ("cone_hz", "cone_khz", "cone_hz"), ("\nport_hz", "\n#", "port_hz")],
)
def test_slip_in_a_stored_bass_model_is_named(written, typed, complaint, tmp_path):
    save_profile(Profile.of(calibrated(PLAIN).model), path := tmp_path / "device.toml")
    path.write_text(path.read_text().replace(written, typed))
    with pytest.raises(InputError, match=complaint):
        load_profile(path)
