"""The real service with two drivers, through PortAudio and JACK; and a saved take of them."""

import json

import numpy as np
import pytest
from jack_room import JackRoom
from running_service import CORNER, VIRTUAL, assert_walls, service_folder
from service_in_room import CARD, measure
from two_drivers import MODEL, card

from wallsense.calibration.profile import Profile, save_profile
from wallsense.cli.main import main
from wallsense.drivers.cards.virtual.room import living_room
from wallsense.dsp.pipeline import locate_walls
from wallsense.dsp.sweep import exponential_sweep
from wallsense.dsp.take import Take

SHORT = {"sweep.duration_s": 0.5}
WALLS = ((0.3, 180.0), (0.9, 270.0))


@pytest.fixture(scope="module")
def setting():
    responses = np.array(card(living_room(*WALLS)).responses())
    with JackRoom(responses) as room, service_folder(CARD | SHORT | {"schedule.at_start": "never"}) as service:
        save_profile(Profile.of(MODEL), service.profile)
        yield service.start(), room, responses


def test_one_take_sweeps_each_driver_in_turn_and_gives_each_its_filter(setting):
    service, room, _ = setting
    assert_walls(report := measure(service), WALLS)
    assert [(own["name"], own["heard"]) for own in report["loudspeakers"]] == [("front", True), ("rear", True)]
    sounding = room.played() != 0
    assert sounding.any(1).all()
    assert not sounding.all(0).any()

    # At 250 Hz, by the image in the wall behind, 0.74 m from the front driver and 0.46 m from the rear one.
    front_db, rear_db = (
        next(band["gain_db"] for band in own["bass"] if band["frequency_hz"] > 240) for own in report["loudspeakers"]
    )
    assert rear_db - front_db == pytest.approx(1.65, abs=1)
    correction = service.ask("correction")
    front, rear = correction["loudspeakers"]
    assert (front["channels"], rear["channels"]) == ([0], [1])
    assert len({json.dumps(own["filters"]) for own in (front, rear, correction)}) == 3

    service.ask("correction_off")
    off = service.ask("correction")
    assert [own["filters"] for own in (off, *off["loudspeakers"])] == [[], [], []]


def test_dead_driver_is_named_and_the_other_serves(setting):
    service, room, responses = setting
    room.set_responses(responses * np.reshape([0, 1], (2, 1, 1)))
    assert_walls(report := measure(service), WALLS)
    assert [own["heard"] for own in report["loudspeakers"]] == [False, True]
    assert any("Loudspeaker front" in warning for warning in report["warnings"])


def test_drivers_that_play_alike_are_both_heard_and_share_their_bass():
    sweep = exponential_sweep(MODEL.sample_rate, 0.5)
    report = locate_walls(Take(card(living_room(*WALLS)).play_and_record(sweep, 0.5), sweep, MODEL.sample_rate), MODEL)
    assert report.bass
    assert [(own.heard, own.bass) for own in report.loudspeakers] == [(True, report.bass)] * 2


def test_saved_take_of_two_drivers_gives_the_same_report_again(capsys, monkeypatch):
    with service_folder(VIRTUAL | SHORT | {"sweep.level_dbfs": -18}) as service:
        save_profile(Profile.of(MODEL), service.profile)
        saved, plot = service.folder / "saved", service.folder / "plot.svg"
        assert (
            main(["measure", "--json", "--config", str(service.config), "--save", str(saved), "--plot", str(plot)]) == 0
        )
        assert_walls(measured := json.loads(capsys.readouterr().out), CORNER)
        assert all(words in plot.read_text() for words in ("for each of 2 outputs", "rear"))
        monkeypatch.chdir(saved)
        assert main([*json.loads((saved / "measurement.json").read_text())["command"][1:], "--json"]) == 0
        again = json.loads(capsys.readouterr().out)
    assert (again["walls"], again["loudspeakers"]) == (measured["walls"], measured["loudspeakers"])
