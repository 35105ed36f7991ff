"""Which of the service's two filters the follower applies, and what it says when that changes."""

import json
import signal
from dataclasses import replace

import pytest
from random_steerings import random_steering
from running_service import service_folder

from wallsense.cli.main import main
from wallsense.daemon import follow as following
from wallsense.daemon.service import systemd
from wallsense.dsp.correction.equaliser import Correction

TICK = ("tick", {})
STEERING = random_steering(1).switched_off()


def correction(sequence=1, enabled=True):
    return "correction", Correction((), -3.0).to_json() | {"sequence": sequence, "enabled": enabled}


def steering(sequence=1, **changes):
    return "steering", replace(STEERING, **changes).to_json() | {"sequence": sequence, "enabled": True}


@pytest.fixture
def place(monkeypatch):
    """A config whose follower keeps `filter.json`, and adds a line to `reloads` at each reload."""
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr(systemd, "start_logging", lambda: None)
    monkeypatch.setattr(following, "STEERING_WAIT_S", 0)
    monkeypatch.setattr(following, "RETRY_RANGE_S", (0, 0))
    with service_folder({"follow.output": "filter.json"}) as place:
        place.configure({"follow.reload_command": ["sh", "-c", f"echo >> {place.folder}/reloads"]})
        yield place


@pytest.fixture
def follow(place, monkeypatch):
    def run(messages, command="correct"):
        monkeypatch.setattr(following, "newest_filters", lambda *_: messages)
        assert main([command, "--follow", "--config", str(place.config)]) == 0

    return run


def held(place):
    """The preamp of the file's filter, which is -3 dB for the correction, and how often the player was reloaded."""
    preamp_db = json.loads((place.folder / "filter.json").read_text())["preamp_db"]
    return preamp_db, len((place.folder / "reloads").read_text())


@pytest.mark.parametrize(
    ("command", "enabled", "preamp_db"), [("correct", None, -3), ("correct", True, -6), ("steer", None, -6)]
)
def test_only_one_of_the_two_topics_is_followed(place, follow, caplog, command, enabled, preamp_db):
    place.configure({"steering.enabled": enabled})
    follow([correction(), steering(), TICK, TICK, correction(2), steering(2), TICK, TICK], command)
    assert held(place) == (preamp_db, 1)
    assert not caplog.text


def test_steering_starts_with_the_config_but_stops_only_when_the_owner_has_been_warned(place, follow, caplog, capsys):
    def messages():
        yield correction()
        place.configure({"steering.enabled": True})
        yield steering()
        assert held(place) == (-6, 2)

        place.configure({"steering.enabled": False})
        yield from [TICK] * 3  # the service's correction is the same as before, so no message tells of the change
        assert held(place) == (-6, 2)
        assert caplog.text.count("10 dB louder. Turn the volume down, run `wallsense correct --current") == 1

        (report := place.folder / "report.json").write_text('{"walls": []}')
        main(["correct", str(report), "-o", str(place.folder / "filter.json")])
        yield TICK
        assert held(place) == (-3, 3)

    follow(messages())
    assert "no longer steers" in capsys.readouterr().err


@pytest.mark.parametrize(
    "messages",
    [[correction()], [correction(), steering(), correction(2)], [steering(), correction(enabled=False)]],
    ids=["from the start", "at the next result", "at a switch"],
)
def test_follower_says_once_that_the_service_publishes_no_steering(place, follow, caplog, messages):
    place.configure({"steering.enabled": True})
    follow([*messages, *[TICK] * 4])
    assert caplog.text.count("The service publishes no steering") == 1
    assert (place.folder / "filter.json").exists() == (len(messages) > 1)


def test_steering_outside_the_caps_never_reaches_the_player(place, follow, caplog):
    place.configure({"steering.enabled": True})
    loud = tuple(replace(driver, weights=((2.0, *[0.0] * 48),) * 2) for driver in STEERING.drivers)
    follow([steering(), steering(drivers=loud, preamp_db=-12.0)])
    assert held(place) == (-6, 1)
    assert "steering.max_drive_db is 6" in caplog.text
