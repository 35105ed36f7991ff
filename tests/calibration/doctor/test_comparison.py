"""A unit against the golden one: each number must be the one that the simulator built in, and only faults may fail."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from end_of_line import FIXTURE, ON_LINE, gain, with_capsule, with_driver
from simulators.series import DESIGNS, LEVEL_DBFS, UnitCard, calibrate, draw_unit

from wallsense.calibration.doctor.diagnosis import Probe, diagnose_each
from wallsense.calibration.doctor.findings import AT_HOME, CHECK_NAMES
from wallsense.calibration.profile import Profile
from wallsense.drivers.cards.virtual.room import Table, living_room
from wallsense.dsp.correction.biquad import in_series
from wallsense.dsp.correction.equaliser import FLAT, Biquad
from wallsense.dsp.report import Wall
from wallsense.dsp.separation.turns import alone
from wallsense.dsp.settings import Settings
from wallsense.dsp.sweep import TAIL_S

RATE, SWEEP_S = 16_000, 1.0  # the lowest rate that boards have, which keeps these tests short
IN_FIXTURE = living_room((FIXTURE.distance_m, FIXTURE.azimuth_deg))
IN_CORNER = replace(living_room((0.17, 170), (0.25, 260)), table=Table(0.18))
BASS_CUT = (Biquad("low_shelf", 170.0, -10.0, 0.7),)


def with_bass_cut(played):
    return np.fft.irfft(np.fft.rfft(played) * in_series(BASS_CUT, np.fft.rfftfreq(len(played), 1 / RATE)))


@cache
def golden(name):
    """The unit, and the profile that a quick calibration makes of it."""
    drivers = tuple(replace(one, sample_rate=RATE) for one in DESIGNS[name].drivers)
    unit = draw_unit(replace(DESIGNS[name], drivers=drivers, quick=True), np.random.default_rng(3))
    return unit, Profile.of(calibrate(unit, seed=3, duration_s=SWEEP_S))


class Result:
    """The doctor's findings and checks for the golden unit, once `change` has made another unit of it."""

    def __init__(self, change=lambda unit: unit, design="sealed", line=ON_LINE, room=IN_FIXTURE, **options):
        unit, profile = golden(design)
        probe, model = Probe(RATE, SWEEP_S, options.pop("level_dbfs", LEVEL_DBFS)), profile.model
        published, played = options.pop("published", FLAT), options.pop("chain", np.asarray)(probe.excitation())
        card = UnitCard(change(unit), room, seed=4, **options)
        recordings = [card.play_and_record(alone(played, one, model), 0) for one in model.loudspeakers]
        self.findings, self.checks = diagnose_each(recordings, probe, profile, Settings(), line, published)
        self.faults = {finding.code: finding.message for finding in self.findings if finding.verdict == "fault"}
        self.failed = {(one.name, one.loudspeaker or one.channel) for one in self.checks if one.verdict == "fail"}

    def __getitem__(self, name):
        (check,) = [check for check in self.checks if check.name == name]
        return check


def test_golden_unit_passes_every_check():
    result = Result(design="stereo")
    assert {check.verdict for check in result.checks} == {"pass"}
    assert {check.name for check in result.checks} == set(CHECK_NAMES)
    assert result.findings[-1].message == "The unit is within its limits."


def test_capsules_at_the_other_end_of_their_tolerance_pass():
    """They are up to 6 dB from the golden unit's, either way."""
    result = Result(lambda unit: replace(unit, capsule_gains=gain(np.where(unit.capsule_gains > 1, -2.8, 2.8))))
    assert result.faults == {}
    assert result["microphone_spread"].value == pytest.approx(5.6, abs=0.5)


def test_weak_driver_fails_on_the_line_and_a_low_volume_is_no_fault_at_home():
    weak = Result(lambda unit: with_driver(unit, gain=unit.drivers[0].gain * gain(-10)))
    assert weak.failed == {("driver_level", None)}
    home = Result(line=AT_HOME, room=IN_CORNER, volume_db=-10)
    assert (home.faults, home["driver_level"].verdict) == ({}, "warning")
    assert [weak["driver_level"].value, home["driver_level"].value] == pytest.approx([-10, -10], abs=0.5)
    assert "mirrored ring is not ruled out" in home["wall_azimuth"].note


@pytest.mark.parametrize("line", [ON_LINE, AT_HOME], ids=["line", "home"])
def test_each_of_several_faults_is_measured_and_named(line):
    def change(unit):
        own = unit.drivers[0]
        unit = with_driver(unit, gain=-own.gain, resonance_hz=own.resonance_hz * 190 / 120, distortion=0.15)
        return with_capsule(replace(unit, capsule_gains=np.ones(6)), "capsule_gains", gain(-8))

    result = Result(change, line=line)
    assert set(result.faults) == {"driver_polarity", "driver_response", "distortion", "microphone_level"}
    assert "channel 1 " in result.faults["microphone_level"]
    assert result["microphone_spread"].value == pytest.approx(8, abs=0.7)
    assert result["driver_distortion"].value == pytest.approx(15, rel=0.15)
    resonance = result["driver_resonance"]
    assert resonance.value / np.sqrt(np.prod(resonance.limit)) == pytest.approx(190 / 120, rel=0.08)
    assert not any(name == "microphone_distortion" for name, _ in result.failed)


def test_microphone_that_clips_is_told_from_the_driver():
    assert Result(lambda unit: replace(unit, capsule_ceilings={1: 0.7})).failed == {("microphone_distortion", 1)}


def test_microphone_whose_inlet_resonates_is_named():
    assert ("microphone_treble", 1) in Result(lambda unit: with_capsule(unit, "inlets_hz", 6500)).failed


def test_reversed_microphone_fails_only_on_the_line():
    def reverse(unit):
        return with_capsule(unit, "capsule_gains", -unit.capsule_gains[1])

    assert Result(reverse).failed == {("microphone_polarity", 1)}
    assert Result(reverse, line=AT_HOME).faults == {}


def test_mirrored_ring_shows_by_the_wall_unless_that_is_on_its_axis():
    def mirror(unit):
        return replace(unit, mirrored=True)

    result = Result(mirror)
    assert result.failed == {("wall_azimuth", None)}
    assert result["wall_azimuth"].value == pytest.approx(360 - FIXTURE.azimuth_deg, abs=3)
    behind = Result(mirror, line=replace(ON_LINE, wall=Wall(0.5, 180)), room=living_room((0.5, 180)))
    assert behind["wall_azimuth"].verdict == "unchecked"
    assert "Not checked: wall_azimuth." in behind.findings[-1].message


def test_missing_fixture_wall_fails():
    assert set(Result(room=living_room()).faults) == {"fixture_wall"}


@pytest.mark.parametrize(("factor", "name"), [(-1, "driver_polarity"), (gain(-10), "driver_balance")])
def test_no_volume_knob_explains_a_fault_in_one_of_two_loudspeakers(factor, name):
    result = Result(lambda unit: with_driver(unit, gain=factor), "stereo", AT_HOME, volume_db=-6)
    assert result.failed == {(name, "2")}


@pytest.mark.parametrize("way", ["woofer_gain", "tweeter_gain"])
def test_reversed_way_of_a_two_way_cabinet(way):
    assert set(Result(lambda unit: with_driver(unit, **{way: -1.0}), "two-way").faults) == {"reversed_driver"}


def test_weak_woofer_is_not_taken_for_a_reversed_one():
    another = draw_unit(DESIGNS["two-way"], np.random.default_rng(23))
    faults = Result(lambda _: with_driver(another, woofer_gain=0.3), "two-way").faults
    assert faults
    assert "reversed_driver" not in faults


def test_bass_compressor_that_works_less_than_at_calibration_is_no_fault():
    assert Result(design="bass compressor", level_dbfs=LEVEL_DBFS - 12).faults == {}


def test_bass_that_is_cut_only_from_the_loud_sweeps_is_no_fault_at_home():
    def chain(played):
        silence, first, soft, last = np.split(played, len(played) - round((SWEEP_S + TAIL_S) * RATE) * np.r_[3, 2, 1])
        return np.concatenate([silence, with_bass_cut(first), soft, with_bass_cut(last)])

    result = Result(line=AT_HOME, chain=chain)
    assert (result.faults, result["driver_resonance"].verdict) == ({}, "unchecked")
    assert "compressor" in result["driver_resonance"].note


def test_bass_compressor_does_not_excuse_a_high_resonance_on_the_line():
    result = Result(lambda unit: with_driver(unit, resonance_hz=165), "bass compressor")
    assert result.failed == {("driver_resonance", None)}


def test_our_own_correction_in_the_sweeps_path_is_no_fault():
    assert set(Result(line=AT_HOME, chain=with_bass_cut).faults) == {"driver_response"}
    assert Result(line=AT_HOME, chain=with_bass_cut, published=replace(FLAT, filters=BASS_CUT)).faults == {}


def test_unit_that_noise_keeps_from_being_compared_does_not_pass():
    assert set(Result(noise_dbfs=-40).faults) == {"not_compared"}
