"""Mistakes that look like other faults, and arrangements that must not be led to a refusal."""

import json

import numpy as np
import pytest
import soundfile
from scipy.signal import resample_poly
from simulators.noises import bark
from two_drivers import MODEL as TWO_DRIVERS
from two_drivers import card as two_drivers
from walls_helpers import MODEL

from wallsense.calibration.procedure.steps import OPEN, AcceptedTakes, Setup, accept_turns
from wallsense.calibration.profile import Profile, load_profile, save_profile
from wallsense.cli.main import main
from wallsense.drivers.cards.virtual.backend import VirtualBackend, backend_from_profile
from wallsense.drivers.cards.virtual.room import bare_walls, living_room
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.separation.turns import sweeps_in_turn
from wallsense.dsp.sweep import exponential_sweep
from wallsense.dsp.take import Take

RATE, ROOM = 48_000, bare_walls((0.5, 150))
SWEEP, SHORT_SWEEP = exponential_sweep(RATE, 2, -20), exponential_sweep(RATE, 0.5, -20)
SHELF = ("--loudspeaker", "0.05", "0.7", "0.1", "--loudspeaker", "0.05", "-0.7", "0.1")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def analyze(capsys):
    def run(recording, excitation, stated_rate=RATE, model=MODEL):
        save_profile(Profile.of(model), "device.toml")
        soundfile.write("take.wav", recording.T, stated_rate, "FLOAT")
        soundfile.write("sweep.wav", excitation.T, RATE, "FLOAT")
        main(["analyze", "take.wav", "--json", "--profile", "device.toml", "--excitation", "sweep.wav"])
        return json.loads(capsys.readouterr().out)

    return run


def with_short_sweeps(folder):
    config = folder / "wallsense.toml"
    config.write_text(config.read_text().replace("[sweep]\n", "[sweep]\nduration_s = 0.5\n"))


@pytest.mark.parametrize("latency_s", [1, 2])
def test_late_file_gives_its_wall_if_it_is_whole_and_is_short_if_not(analyze, latency_s):
    heard = VirtualBackend(room=ROOM, latency_s=latency_s).play_and_record(SWEEP, latency_s + 0.5)
    assert [wall["distance_m"] for wall in analyze(heard, SWEEP)["walls"]] == pytest.approx([0.5], abs=0.01)
    error = analyze(heard[:, : round(2.5 * RATE)], SWEEP)["error"]
    assert error["code"] == "short"
    assert f"ends {latency_s - 0.5} s before the sweep does" in error["message"]


@pytest.mark.parametrize("sound", ["hum", "bark"])
def test_other_sound_at_the_end_of_a_file_is_no_sweep_that_was_cut_off(analyze, sound):
    heard = VirtualBackend(gain_db=-200).play_and_record(SHORT_SWEEP, 0.5)
    if sound == "hum":
        heard += 0.1 * np.sin(2 * np.pi * 100 / RATE * np.arange(RATE))
    else:
        heard[:, -RATE // 4 :][:, : RATE // 5] += 0.3 * bark(RATE, np.random.default_rng(0))
    assert analyze(heard, SHORT_SWEEP)["error"]["code"] == "no_direct_sound"


def test_file_that_states_twice_its_rate_is_too_fast_and_not_short(analyze):
    heard = VirtualBackend(room=ROOM).play_and_record(sweep := exponential_sweep(RATE, 1, -20), 0.5)
    error = analyze(heard, sweep, 2 * RATE)["error"]
    assert (error["code"], "200.0%" in error["message"]) == ("wrong_speed", True)
    assert [analyze(heard[:, :end], sweep)["error"]["code"] for end in (100, 36_000)] == ["short", "short"]


def test_two_turns_at_half_their_rate_are_too_slow(analyze):
    sweeps = sweeps_in_turn(TWO_DRIVERS, 0.5, -20)
    error = analyze(two_drivers(ROOM).play_and_record(sweeps, 0.5), sweeps, RATE // 2, TWO_DRIVERS)["error"]
    assert (error["code"], "50.0%" in error["message"]) == ("wrong_speed", True)


def test_file_at_8_khz_is_refused_for_its_rate(analyze):
    heard = resample_poly(VirtualBackend(room=ROOM).play_and_record(SHORT_SWEEP, 0.5), 1, 6, axis=1)
    assert "sample rate of 8000 Hz" in analyze(heard, SHORT_SWEEP, 8000)["error"]["message"]


@pytest.mark.parametrize("command", ["measure", "doctor", "calibrate --yes"])
def test_profile_at_8_khz_is_refused_for_its_rate_before_any_sound(folder, capsys, monkeypatch, command):
    main(["init", "--virtual"])
    (profile := folder / "device.toml").write_text(profile.read_text().replace("48000", "8000"))
    monkeypatch.setattr(VirtualBackend, "play_and_record", lambda *_: pytest.fail("a sweep was played"))
    assert main([*command.split(), "--config", "wallsense.toml"]) == 2
    assert "sample_rate is 8000" in " ".join("".join(capsys.readouterr()).split())
    assert load_profile(profile).model.sample_rate == 8000


def test_array_on_a_shelf_calibrates_as_advised_and_is_then_left_in_peace(folder, capsys):
    main(["init", "--virtual", *SHELF])
    with_short_sweeps(folder)
    assert "skip step 3" in capsys.readouterr().out
    assert main(["calibrate", "--yes", "--level", "-12"]) == 0
    assert "Take 2 of 2" in capsys.readouterr().err
    assert main(["measure", "--json", "--level", "-12", "--config", "wallsense.toml"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["walls"][0]["distance_m"] == pytest.approx(0.42, abs=0.05)
    assert not [warning for warning in report["warnings"] if "directivity" in warning or "no calibration" in warning]


def test_only_the_loudspeaker_in_the_cabinet_is_turned_before_the_wall(folder):
    main(["init", "--virtual", "--loudspeaker", "0.03", "0", "-0.09", "--loudspeaker", "0", "1.2", "0"])
    with_short_sweeps(folder)
    assert main(["calibrate", "--yes", "--level", "-12", "--angles", "0,90,180,270"]) == 0
    known = [one.calibration for one in load_profile("device.toml").model.loudspeakers]
    assert [(one.direct_path is not None, one.has_directivity) for one in known] == [(True, True), (True, False)]


def test_wall_behind_the_shelf_is_kept_out_of_the_profile():
    main(["init", "--virtual", *SHELF])
    model = load_profile("device.toml").model
    sweeps = sweeps_in_turn(model, 0.5, -12)

    def check(*walls):
        heard = backend_from_profile(model, room=living_room(*walls), noise_dbfs=-80).play_and_record(sweeps, 0.5)
        accept_turns(OPEN, Take(heard, sweeps, RATE), Setup(model, 0.5, 20), [AcceptedTakes(), AcceptedTakes()])

    check((1.0, 180))
    with pytest.raises(MeasurementError, match=r"a wall 0\.[23]\d m from the array"):
        check((0.3, 180))
