"""The curves that the designers add to their messages."""

import json
from dataclasses import replace

import numpy as np
import pytest
from round_speaker import WALL, drivers_with, paths, report_of
from seat_measurements import measurement, with_boom

from wallsense.daemon.designs import design_of
from wallsense.daemon.protocol.followers import filter_identity
from wallsense.daemon.worker.designers import Designed, Equaliser, Steerer
from wallsense.drivers.players.caps import capped_correction, capped_steering
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.geometry import heading
from wallsense.dsp.report import BassBand, Report, Wall
from wallsense.dsp.seat.measurement import SeatMeasurement
from wallsense.dsp.steering.filters import Steering
from wallsense.dsp.steering.settings import SteeringSettings
from wallsense.dsp.steering.warped import responses

PLAIN = CorrectionSettings()
CORNER = Report(walls=(Wall(0.3, 140), Wall(0.5, 230)))


def at(message, frequency_hz, curve, output=0):
    response = message["response"]
    levels_db = response[curve] if curve == "target_db" else response["outputs"][output][curve]
    return levels_db[np.argmin(np.abs(np.array(response["frequencies_hz"]) - frequency_hz))]


def sources(message):
    return [(output["name"], output["source"]) for output in message["response"]["outputs"]]


@pytest.fixture(scope="module")
def steering():
    return Steerer(drivers_with(3), SteeringSettings(), PLAIN).design(report_of(WALL, 3), None, None)


def test_wall_doubles_the_deep_bass_and_the_filter_brings_it_to_the_owners_taste():
    settings = CorrectionSettings(target="free_field", bass_db=-2)
    message = Equaliser(settings).design(Report(walls=(Wall(0.1, 180),)), None, None)
    assert sources(message) == [("", "walls")]
    assert at(message, 50, "before_db") == pytest.approx(3, abs=0.1)
    assert (at(message, 30, "target_db"), at(message, 2000, "target_db")) == pytest.approx((-2, 0), abs=0.02)
    assert at(message, 60, "before_db") + at(message, 60, "filter_db") == pytest.approx(-2, abs=0.3)
    assert len(json.dumps(message["response"])) < 5000


def test_bass_measured_at_the_speaker_is_named_and_unknown_below_the_roll_off():
    bass = tuple(BassBand(hz, 9, 0.1) for hz in (80, 100, 125, 160))
    report = replace(CORNER, bass=bass, roll_off_hz=50)
    message = Equaliser(CorrectionSettings(target="free_field")).design(report, None, None)
    assert sources(message) == [("", "speaker")]
    assert (at(message, 40, "before_db"), at(message, 100, "before_db")) == (None, pytest.approx(9, abs=0.2))
    assert sources(Equaliser(CorrectionSettings(walls_only=True)).design(report, None, None)) == [("", "walls")]


def test_each_output_that_was_measured_at_the_seat_shows_its_own_boom():
    own, partner = with_boom(90, 3, channels=[1]), with_boom(140, 3, channels=[5], kind="partner")
    seat = SeatMeasurement.from_json(measurement(own, partner))
    message = Equaliser(PLAIN).design(report_of(WALL, 2), None, seat)
    assert [source for _, source in sources(message)] == ["walls", "seat", "seat"]
    assert sources(message)[2][0] == "partner"
    for output, boom_hz in ((1, 90), (2, 140)):
        assert at(message, boom_hz, "before_db", output) == pytest.approx(12, abs=0.5)
        assert at(message, boom_hz, "filter_db", output) < -6
        assert at(message, 1000, "before_db", output) == pytest.approx(0, abs=0.2)


def test_curves_are_made_anew_for_a_stored_filter_and_are_no_difference():
    equaliser = Equaliser(PLAIN)
    message = equaliser.design(CORNER, None, None)
    cut = [{"type": "peaking", "frequency_hz": 125.0, "gain_db": -7.0, "q": 10.0}]
    assert at(equaliser.design(CORNER, message | {"filters": cut}, None), 125, "filter_db") == -7
    spoilt = message | {"response": "anything"}
    assert equaliser.design(CORNER, spoilt, None) == message
    assert not equaliser.is_surely_different(Designed(message, CORNER), Designed(spoilt, CORNER), at_rest=False)
    assert filter_identity(spoilt) == filter_identity(message)


def test_switching_off_keeps_the_response_and_drops_the_beam_and_players_get_neither(steering):
    correction = Equaliser(PLAIN).design(CORNER, None, None)
    for topic, message in (("correction", correction), ("steering", steering)):
        off = design_of(topic).switched_off(message)
        assert (off["filters"], off["response"], "beam" in off) == ([], message["response"], False)
    for playable in (capped_correction(correction, PLAIN), capped_steering(steering, PLAIN, SteeringSettings())):
        assert not {"response", "beam"} & playable.to_json().keys()


def test_beam_is_what_the_virtual_drivers_send(steering):
    beam = steering["beam"]
    assert [band["centre_hz"] for band in beam["bands"]] == [400, 1500, 5000]
    assert max(max(band["level_db"]) for band in beam["bands"]) == 0
    octave_hz = 1500 * 2 ** np.linspace(-0.5, 0.5, 17)
    gains = responses(Steering.from_json(steering), octave_hz).sum(0)
    far_off_m = 100 * heading(np.array(beam["azimuths_deg"]))
    sent_db = 10 * np.log10(np.mean(np.abs(np.sum(paths(3, (), far_off_m, octave_hz)[:, 0] * gains, 1)) ** 2, 1))
    shown_db = np.array(beam["bands"][1]["level_db"])
    assert shown_db - shown_db.max() == pytest.approx(sent_db - sent_db.max(), abs=1.5)
    assert shown_db[beam["azimuths_deg"].index(200)] < shown_db[beam["azimuths_deg"].index(20)] - 10


def test_steerings_own_equaliser_undoes_the_bass_that_it_shows(steering):
    assert sources(steering) == [("", "walls")]
    for frequency_hz in (80, 120, 200, 400):
        before_db, filter_db = at(steering, frequency_hz, "before_db"), at(steering, frequency_hz, "filter_db")
        assert before_db + filter_db == pytest.approx(0, abs=0.7)
