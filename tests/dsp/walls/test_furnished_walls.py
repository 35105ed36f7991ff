"""Walls where speakers really stand. The responses are a wave solver's, and the truth is the furniture's geometry."""

from dataclasses import replace
from functools import cache
from itertools import chain

import furnished
import numpy as np
import pytest
from listening_helpers import RATE, tune
from scoring.homes import Trial
from simulators.homes.cabinets import CABINETS
from simulators.homes.card import SolvedRoom
from simulators.streams import Session

from wallsense.cli.terminal import print_report
from wallsense.daemon.protocol.messages import describe
from wallsense.dsp.device import Calibration
from wallsense.dsp.pipeline import locate_walls
from wallsense.dsp.report import Hearing, Report

IN_ROOMS = [(cabinet, place) for cabinet, place in furnished.HOMES if place != "bookcase"]


@cache
def report(cabinet, place, on_table=True):
    return locate_walls(furnished.take(cabinet, place), furnished.model(cabinet, on_table))


@pytest.mark.parametrize("on_table", [True, False], ids=["table take", "no table take"])
@pytest.mark.parametrize(("cabinet", "place"), IN_ROOMS)
def test_every_wall_is_found_and_no_kettle_or_sloping_ceiling(cabinet, place, on_table):
    trial = Trial(furnished.truth(cabinet, place), report(cabinet, place, on_table))
    assert trial.truth.required
    assert (trial.missed, trial.false) == ([], [])


@pytest.mark.parametrize("on_table", [True, False], ids=["table take", "no table take"])
@pytest.mark.parametrize(("cabinet", "place"), IN_ROOMS)
def test_what_it_stands_on_is_a_surface_below(cabinet, place, on_table):
    table = report(cabinet, place, on_table).surfaces[0]
    assert table.if_below_m == pytest.approx(furnished.truth(cabinet, place).support_m, abs=0.015)
    assert table.if_above_m is None


@pytest.mark.parametrize("cabinet", CABINETS)
def test_a_stand_is_no_table_and_hears_far(cabinet):
    found = report(cabinet, "wall_090")
    assert ([round(wall.distance_m, 1) for wall in found.walls], found.surfaces) == ([0.5], ())
    assert not found.cluttered
    assert min(hearing.distance_m for hearing in found.hearing) > 1.4


@pytest.mark.parametrize("cabinet", CABINETS)
def test_a_bookcase_says_that_it_is_cluttered_and_denies_no_wall(cabinet):
    found = report(cabinet, "bookcase")
    trial = Trial(furnished.truth(cabinet, "bookcase"), found)
    assert (trial.denied, trial.false) == ([], [])
    assert np.median([hearing.distance_m for hearing in found.hearing]) < 0.5
    assert Report.from_json(found.to_json("take")).cluttered
    assert any("enclosed or cluttered" in warning for warning in found.warnings)


def test_clutter_without_a_wall_never_reads_as_an_open_place(capsys):
    message = replace(report("round", "bookcase"), walls=(), warnings=()).to_json("take")
    print_report(message)
    logged = describe("walls", message | {"sequence": 1, "confirmed": True, "changed": True})
    assert message["placement"] != "free"
    for words in (capsys.readouterr().out, logged):
        assert "cluttered" in words
        assert "no wall nearby" not in words


@pytest.mark.parametrize(("hearing_m", "words"), [(0.35, "no wall heard"), (2.0, "no wall nearby")])
def test_no_wall_is_called_an_open_place_only_if_the_take_could_hear(hearing_m, words, capsys):
    message = Report(walls=(), hearing=(Hearing(0, hearing_m),)).to_json("take")
    print_report(message)
    assert words in capsys.readouterr().out
    assert words in describe("walls", message | {"sequence": 1, "confirmed": True, "changed": True})


@pytest.mark.parametrize("cabinet", CABINETS)
def test_a_stand_is_heard_for_a_metre_with_no_calibration_and_no_further_than_with_one(cabinet):
    bare = furnished.model(cabinet).with_loudspeaker(calibration=Calibration())
    guessed, known = locate_walls(furnished.take(cabinet, "wall_090"), bare), report(cabinet, "wall_090")
    reaches_m = [[hearing.distance_m for hearing in one.hearing] for one in (guessed, known)]
    assert guessed.walls
    assert np.median(reaches_m[0]) >= 1
    assert np.mean(reaches_m[0]) <= np.mean(reaches_m[1])


def test_listening_follows_a_speaker_from_a_table_to_a_sideboard_and_into_a_bookcase():
    card = SolvedRoom()
    session = Session(card, furnished.model("box"), chain([tune(20), np.zeros(RATE)]))
    for place, duration_s in (("table", 5), ("sideboard", 7), ("bookcase", 7)):
        card.move_to(furnished.responses("box", place))
        changes = [news.report for news in session.run(duration_s) if news.changed]
        trial = Trial(furnished.truth("box", place), changes[0])
        assert (len(changes), trial.missed, trial.false) == (1, [], [])
