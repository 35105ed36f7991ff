"""`wallsense doctor` as a command, and the faults of the installation and the card."""

import json
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta

import numpy as np
import pytest
from jack_room import JackRoom, hide_portaudio

from wallsense.calibration.profile import Profile, save_profile
from wallsense.cli import doctor
from wallsense.cli.main import main
from wallsense.daemon import config as config_module
from wallsense.drivers.cards.lock import card_lock
from wallsense.drivers.cards.virtual.acoustics import impulse_responses
from wallsense.drivers.cards.virtual.device import VirtualDevice
from wallsense.drivers.cards.virtual.room import bare_walls

DEVICE = VirtualDevice()


@pytest.fixture(scope="module")
def room():
    with JackRoom(impulse_responses(DEVICE, bare_walls((0.6, 90)))) as room:
        yield room


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(config_module, "INSTALLED_CONFIG", tmp_path / "none.toml")
    save_profile(Profile.of(DEVICE.model(12)), tmp_path / "device.toml")
    (tmp_path / "wallsense.toml").write_text('profile = "device.toml"\naudio.device = "room"\nsweep.duration_s = 0.5\n')
    return tmp_path


def run_doctor(capsys, *options):
    return main(["doctor", *options]), capsys.readouterr().out


def examine(capsys, *options):
    status, printed = run_doctor(capsys, "--json", *options)
    return status, {found["code"]: found["message"] for found in json.loads(printed)["findings"] if found["code"]}


def test_sound_installation_lists_the_card_and_finds_the_wall(room, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "500")
    status, printed = run_doctor(capsys)
    assert status == 0, printed
    assert ["6", "2", "48000"] in [line.split()[5:8] for line in printed.splitlines() if line.startswith("room ")]
    assert "Walls: 0.60 m at 90°" in printed


@pytest.mark.parametrize(
    ("profile", "code", "words"),
    [
        ('sample_rate = 16000\narray.board = "paper"', "device_rate", "prefers 48000 Hz"),
        ('array.board = "respeaker-6mic"', "device_channels", "needs 8"),
    ],
)
def test_card_that_does_not_fit_the_profile(room, folder, capsys, profile, code, words):
    (folder / "device.toml").write_text(profile)
    status, found = examine(capsys)
    assert (status, set(found)) == (1, {"not_calibrated", code})
    assert words in found[code]


def test_busy_card(room, capsys, monkeypatch):
    monkeypatch.setattr(doctor, "SHORT_WAIT_S", 0.1)
    with card_lock(), ThreadPoolExecutor() as other_thread:
        status, found = other_thread.submit(examine, capsys).result()
    assert (status, set(found)) == (1, {"device_busy"})


def test_quiet_hours_keep_it_silent_yet_a_muted_input_is_found(room, folder, capsys):
    hours = "-".join(f"{datetime.now() + timedelta(hours=step):%H:%M}" for step in (-1, 1))
    with (folder / "wallsense.toml").open("a") as file:
        file.write(f'schedule.quiet_hours = "{hours}"')
    room.played()
    room.set_noise(-np.inf)
    status, found = examine(capsys)
    room.set_noise(-80)
    assert (status, set(found)) == (1, {"quiet_hours", "silent"})
    assert not room.played().size


def test_portaudio_missing(folder, capsys, monkeypatch):
    hide_portaudio(folder, monkeypatch)
    status, found = examine(capsys)
    assert (status, set(found)) == (1, {"portaudio_missing"})


def test_no_config_still_lists_the_devices(room, folder, capsys):
    (folder / "wallsense.toml").unlink()
    assert main(["doctor", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert "room" in [device["name"] for device in result["devices"]]
    assert result["findings"][-1]["code"] == "no_config"


def test_bad_profile_is_a_wrong_file(room, folder, capsys):
    (folder / "device.toml").write_text("array.ring = {count = 6, radius_m = 35}")
    status, found = examine(capsys)
    assert status == 2
    assert "millimetres" in found["bad_profile"]
