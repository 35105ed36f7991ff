"""`wallsense doctor` at the end of a production line: its options, its JSON and its exit status."""

import json
from types import SimpleNamespace

import numpy as np
import pytest

from wallsense.calibration.profile import Profile, save_profile
from wallsense.cli import doctor
from wallsense.cli.main import main
from wallsense.drivers.cards.virtual.backend import VirtualBackend
from wallsense.drivers.cards.virtual.device import VirtualDevice
from wallsense.drivers.cards.virtual.room import living_room
from wallsense.dsp.device import DeviceModel, Loudspeaker

DEVICE = VirtualDevice(sample_rate=16_000)
MODEL = DEVICE.model(12)
ROOM = living_room((0.5, 105))
CONFIG = 'profile = "device.toml"\naudio.backend = "virtual"\nsweep.duration_s = 0.5\n'


@pytest.fixture
def station(tmp_path, monkeypatch, capsys):
    """A test station that runs the doctor. Its `card` holds the unit, and `spoil` changes what the unit is fed."""

    def run(*options, config=""):
        (tmp_path / "wallsense.toml").write_text(CONFIG + config)
        status = main(["doctor", "--config", str(tmp_path / "wallsense.toml"), *options])
        printed = capsys.readouterr().out
        return status, json.loads(printed) if "--json" in options else printed

    def play_and_record(excitation, tail_s):
        return station.card.play_and_record(station.spoil(excitation), tail_s)

    save_profile(Profile.of(MODEL), tmp_path / "device.toml")
    monkeypatch.setattr(doctor, "open_backend", lambda *_: SimpleNamespace(play_and_record=play_and_record))
    monkeypatch.setattr(doctor, "list_devices", lambda: [])
    return (station := SimpleNamespace(run=run, card=VirtualBackend(DEVICE, ROOM), spoil=np.asarray))


def faults(result):
    return [finding["code"] for finding in result["findings"] if finding["verdict"] == "fault"]


def test_json_has_the_serial_as_text_and_each_value_with_its_limit(station):
    fixture = "sweep.level_dbfs = -20\nline.wall = {distance_m = 0.5, azimuth_deg = 105}"
    status, result = station.run("--json", "--serial", "007e1", config=fixture)
    assert (status, result["verdict"], result["serial"], result["level_dbfs"]) == (0, "pass", "007e1", -20)
    assert (result["format"], result["devices"], faults(result)) == (1, [], [])
    for check in result["checks"]:
        assert (check["verdict"], check["limit"][0] <= check["value"] <= check["limit"][1]) == ("pass", True)
    assert [one["channel"] for one in result["checks"] if one["name"] == "microphone_level"] == [0, 1, 2, 3, 4, 5]


@pytest.mark.parametrize(
    ("options", "config", "status"),
    [
        ((), "", 0),
        (("--serial", "1"), "", 1),
        ((), "[line]", 1),
        ((), "[line]\nenabled = false", 0),
        ((), "[line]\ndriver_level_db = 11", 0),
        ((), '[line]\nskip = ["driver_level"]', 0),
    ],
)
def test_level_10_db_down_fails_on_a_line_within_its_limits(station, options, config, status):
    station.card.gain_db = -10
    ended, result = station.run("--json", *options, config=f"sweep.level_dbfs = -12\n{config}")
    assert (ended, faults(result), result["verdict"]) == (status, ["driver_level"] * status, ("pass", "fail")[status])


def test_table_ends_with_the_verdict_and_a_serial_that_cannot_steer_the_terminal(station):
    station.spoil = np.negative
    status, printed = station.run("--serial", "A\x1b[2J1")
    assert (status, printed.splitlines()[-1]) == (1, "FAIL A\\x1b[2J1")
    assert ["FAIL", "driver_polarity", "sign", "+1", "-1"] in [line.split() for line in printed.splitlines()]


def test_search_that_backs_away_from_distortion_does_not_hide_it(station):
    station.spoil = lambda played: played.clip(-0.015, 0.015)
    status, result = station.run("--json", "--serial", "1")
    assert (status, faults(result)[0]) == (1, "distortion")


def test_unit_that_was_not_played_does_not_pass(station):
    status, result = station.run("--json", "--serial", "1", "--silent")
    assert (status, faults(result)) == (1, ["not_compared"])


@pytest.mark.parametrize(
    ("serial", "config", "words"),
    [
        (" ", "", "--serial is empty"),
        ("1", "line.wall_distance_mm = 0.05", "line.wall_distance_mm is 0.05"),
        ("1", 'line.skip = ["level"]', "driver_level"),
        ("1", "line.wall = {distance_m = 3, azimuth_deg = 0}", "analysis.max_distance_m"),
        ("1", "line.wall = {distance_m = 0.5}", "line.wall.azimuth_deg is missing"),
    ],
)
def test_wrong_option_or_limit_is_not_the_units_fault(station, serial, config, words):
    status, result = station.run("--json", "--serial", serial, config=config)
    assert status == 2
    assert words in result["findings"][-1]["message"]


@pytest.mark.parametrize(
    ("places_m", "advice"),
    [
        ([0.1], ["wallsense calibrate."]),
        ([1.0], ["wallsense calibrate --quick."]),
        ([0.1, 1.0], ["wallsense calibrate --loudspeaker=0.", "wallsense calibrate --quick --loudspeaker=1."]),
    ],
)
def test_advice_to_calibrate_is_a_command_that_works(tmp_path, capsys, places_m, advice):
    def advised():
        main(["doctor", "--silent", "--json", *config])
        findings = json.loads(capsys.readouterr().out)["findings"]
        return [one["message"].partition("Run ")[2] for one in findings if one["code"] == "not_calibrated"]

    listed = [Loudspeaker(np.array([x_m, 0, -0.1]), name=str(n), outputs=(n,)) for n, x_m in enumerate(places_m)]
    save_profile(
        Profile.of(DeviceModel(16_000, DEVICE.microphones_m, tuple(listed), fed_separately=True)),
        tmp_path / "device.toml",
    )
    (tmp_path / "wallsense.toml").write_text(f"{CONFIG}virtual.noise_dbfs = -100")
    config = ["--config", str(tmp_path / "wallsense.toml")]
    assert advised() == advice
    if "--quick" in advice[-1]:
        assert main([*advice[-1].rstrip(".").split()[1:], "--yes", *config]) == 0
        capsys.readouterr()
        assert advised() == advice[:-1]
