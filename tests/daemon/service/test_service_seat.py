"""The real service with a measurement at the seat, in the virtual room."""

from dataclasses import replace

import numpy as np
import psutil
import pytest
import zmq
from running_service import IDLE, running_service, virtual_walls, wait_until
from seat_measurements import largest_measurement, measurement, with_boom

from wallsense.calibration.profile import load_profile, save_profile
from wallsense.daemon.client import Client
from wallsense.daemon.service.seat_store import load_places
from wallsense.dsp.correction.biquad import magnitude_db
from wallsense.dsp.correction.equaliser import Correction
from wallsense.dsp.errors import MeasurementError

BOOM = measurement(with_boom(90, positions=3))
ELSEWHERE = ((0.85, 150.0), (0.9, 240.0))
PUT_BACK = ((0.56, 170.0), (0.86, 260.0))  # 7 cm off, and turned by 20°


def cuts_the_boom(correction):
    """Whether the filter is at least 4 dB lower at the boom than an octave to each side of it."""
    below_db, boom_db, above_db = magnitude_db(Correction.from_json(correction).filters, np.array([45, 90, 180]))
    return boom_db < (below_db + above_db) / 2 - 4


def moved_to(service, walls):
    service.reload(virtual_walls(walls))
    return service.ask("measure")


def test_measurement_is_used_at_its_place_through_a_restart_and_again_after_a_move():
    with running_service() as service:
        client, first = Client(service.publish, service.control), service.wait_for("walls")
        own, subscriber = client.correction(), service.subscribe("correction")
        assert (own["seat_measured_at"], client.status()["seat"]["state"]) == (None, "none")

        seat = client.store_seat(BOOM, first["changed_at"])["seat"]
        assert (seat["state"], seat["positions"], seat["places"]) == ("in_use", 3, 1)
        for_seat = service.next_on(subscriber, lambda correction: correction["seat_measured_at"])
        assert for_seat["seat_measured_at"] == seat["measured_at"]
        assert (cuts_the_boom(own), cuts_the_boom(for_seat)) == (False, True)
        assert service.ask("seat") == {"format": 1, "measured_at": seat["measured_at"], **BOOM}
        assert service.ask("basis")["bass"] == first["bass"]

        service.stop()
        service.start()
        assert (service.status()["seat"], client.correction()["filters"]) == (seat, for_seat["filters"])

        moved_to(service, ELSEWHERE)
        assert client.correction()["seat_measured_at"] is None
        assert not cuts_the_boom(client.correction())
        printed = service.command("status").stdout
        assert "moved from where the seat was measured, so the filter follows the speaker's own measurement" in printed
        assert "Seat:       not in use: one is stored for another place. Measured at 3 positions" in printed
        with pytest.raises(MeasurementError, match="stored for another place"):
            client.seat()
        refusal = service.ask("store_seat", measurement=BOOM, changed_at=first["changed_at"])
        assert refusal["error"]["code"] == "speaker_moved"

        assert moved_to(service, PUT_BACK)["changed"]
        assert (service.status()["seat"], service.status()["warnings"]) == (seat, [])
        assert client.correction()["seat_measured_at"] == seat["measured_at"]
        assert cuts_the_boom(client.correction())
        assert (service.log.count(" is in use."), service.log.count("no longer in use")) == (3, 1)

        assert client.forget_seat()["seat"]["state"] == "none"
        assert not cuts_the_boom(client.correction())


@pytest.fixture(scope="module")
def holding_largest():
    """A service that has stored the largest measurement there can be. It was asked for one before it had a result."""
    with running_service(IDLE) as service:
        assert service.ask("store_seat", measurement=BOOM)["error"]["code"] == "no_result"
        service.ask("measure")
        Client(service.publish, service.control).store_seat(largest_measurement())
        yield service


def test_largest_measurement_comes_back_whole_and_its_replies_do_not_pile_up(holding_largest):
    service, process = holding_largest, psutil.Process(holding_largest.process.pid)
    assert Client(service.publish, service.control).seat()["outputs"] == largest_measurement()["outputs"]
    before = process.memory_info().rss
    with service.socket(zmq.DEALER, rcvhwm=1) as flooder:
        for _ in range(60):  # 12 MB of replies
            flooder.send_json({"command": "seat"})
        flooder.send_json({"command": "correction_off"})
        service.wait_for("status", lambda status: not status["correction_enabled"])
        assert process.memory_info().rss - before < 5 << 20


def test_change_turns_others_away_and_keeps_the_earlier_measurement_if_it_fails(holding_largest):
    service, stored = holding_largest, holding_largest.state.with_name("seats.json")
    before = service.status()["seat"], stored.read_text()
    with service.socket(zmq.DEALER) as caller:
        caller.send_json({"command": "store_seat", "measurement": BOOM})
        caller.send_json({"command": "forget_seat"})
        wait_until(service.descendants)[0].kill()
        assert [service.reply(caller)["error"]["code"] for _ in range(2)] == ["busy", "worker_crashed"]
    assert (service.status()["seat"], stored.read_text()) == before


def test_profile_with_other_outputs_does_not_use_the_measurement_and_does_not_lose_it(holding_largest):
    service, profile = holding_largest, load_profile(holding_largest.profile)
    save_profile(replace(profile, channels=replace(profile.channels, outputs=(1,))), service.profile)
    status = service.wait_for("status", lambda status: status["seat"]["state"] == "other_outputs")
    assert (status["seat"]["positions"], service.ask("correction")["seat_measured_at"]) == (9, None)
    assert len(load_places(service.state.parent)) == 1
