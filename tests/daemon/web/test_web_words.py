"""What the page says in each state of the service."""

import pytest

from wallsense.daemon.protocol.followers import PLAYER_STATES
from wallsense.daemon.protocol.tuning import BASS_SOURCES
from wallsense.daemon.web.words import summary
from wallsense.dsp.correction.design import cap_warnings
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.report import Report

STATUS = {
    "state": "idle",
    "stage": None,
    "waiting_for": "request",
    "last_error": None,
    "warnings": [],
    "correction_enabled": True,
    "confirmed": True,
    "held": False,
    "bass": "measured",
    "seat_run": None,
    "player": {"state": "applied", "advice": None},
}
WALLS = {
    "placement": "corner",
    "cluttered": False,
    "warnings": [],
    "hearing": [],
    "walls": [{"distance_m": 0.4, "azimuth_deg": 175}, {"distance_m": 0.9, "azimuth_deg": 265}],
}
SILENT = {"code": "silent", "message": "Unmute the microphones."}


@pytest.mark.parametrize(
    ("change", "tone", "headline", "detail"),
    [
        ({}, "good", "Tuned for a corner", "If you move"),
        ({"confirmed": False}, "good", "Tuned for a corner", "before the last restart"),
        ({"state": "listening", "waiting_for": "programme"}, "good", "Tuned for a corner", "something to be played"),
        ({"player": {"state": "none"}}, "good", "Tuned for a corner", ""),  # a maker's own follower need not report
        ({"held": True}, "paused", "Holding this sound", "release"),
        ({"correction_enabled": False, "held": True}, "paused", "The correction is off", "volume stays"),
        ({"state": "measuring", "stage": "recording"}, "busy", "Measuring the room", "keep quiet"),
        ({"seat_run": {"state": "asking"}, "correction_enabled": False}, "busy", "Measuring at your seat", "steps"),
        ({"last_error": SILENT}, "problem", "The last measurement failed", "Unmute the microphones. The filter from"),
        ({"player": {"state": "lost", "advice": "Start it."}}, "problem", "The player no longer gets", "Start it."),
    ],
)
def test_headline_is_the_most_pressing_thing(change, tone, headline, detail):
    said = summary(STATUS | change, WALLS, None)
    assert (said["tone"], said["headline"].startswith(headline), detail in said["detail"]) == (tone, True, True)


def test_no_trouble_is_hidden_by_another():
    troubles = {"last_error": SILENT, "player": {"state": "bypassed", "advice": "Choose our sink."}}
    status = STATUS | troubles | {"state": "measuring", "stage": "starting", "warnings": ["The disk is full."]}
    notes = " ".join(summary(status, WALLS | {"warnings": ["A microphone is dead."]}, None)["notes"])
    assert [words for words in ("Unmute", "our sink", "disk is full", "is dead") if words not in notes] == []


def test_cap_that_holds_back_the_bass_is_no_trouble():
    caps = cap_warnings(Report(walls=()), CorrectionSettings(bass_db=6))
    said = summary(STATUS | {"warnings": [*caps, "The disk is full."]}, WALLS, None)
    assert (len(caps), said["caps"], said["notes"]) == (2, caps, ["The disk is full."])


def test_every_state_of_the_player_and_of_the_bass_reads_differently():
    statuses = [STATUS | {"player": {"state": state, "advice": None}} for state in PLAYER_STATES]
    statuses += [STATUS | {"bass": source} for source in BASS_SOURCES.keys() - {"measured"}]
    assert len({str(summary(status, WALLS, None)) for status in statuses}) == len(statuses)


def test_walls_are_named_by_their_side_and_no_wall_is_claimed_beyond_hearing():
    assert summary(STATUS, WALLS, None)["walls"] == "Walls: 0.40 m behind, 0.90 m to the right."
    deaf = WALLS | {"walls": [], "hearing": [{"distance_m": 0.2}] * 12}
    assert summary(STATUS, deaf, None)["walls"] == "No wall heard."
    assert summary(STATUS | {"waiting_for": "day"}, None, None)["headline"] == "Not measured yet"
