"""The real service with a measurement at the seat, in the virtual room."""

import pytest
from running_service import CORNER, running_service, virtual_walls
from seat_measurements import measurement, with_boom

from wallsense.daemon.client import Client
from wallsense.dsp.errors import MeasurementError

BOOM = measurement(with_boom(90, positions=3))
ELSEWHERE = ((0.85, 150.0), (0.9, 240.0))
PUT_BACK = CORNER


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
        assert service.ask("seat") == {"format": 1, "measured_at": seat["measured_at"], **BOOM}
        assert service.ask("basis")["bass"] == first["bass"]

        service.stop()
        service.start()
        assert (service.status()["seat"], client.correction()["filters"]) == (seat, for_seat["filters"])

        moved_to(service, ELSEWHERE)
        assert client.correction()["seat_measured_at"] is None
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
        assert (service.log.count(" is in use."), service.log.count("no longer in use")) == (3, 1)

        assert client.forget_seat()["seat"]["state"] == "none"
        assert client.correction()["seat_measured_at"] is None
