"""The real service through PortAudio, on a JACK server with a room behind it."""

import numpy as np
import pytest
from jack_room_client import Compress, Gain, Hiss, LoseSamples
from running_service import CORNER, assert_walls
from service_in_room import CARD, measure, service_in_room

from wallsense.drivers.cards.lock import card_lock


@pytest.fixture(scope="module")
def shared():
    """One service for all of these tests, its room, and the first report that it published."""
    with service_in_room(CARD | {"sweep.level_dbfs": -18, "sweep.max_level_dbfs": -15}) as (service, room):
        yield service, room, service.wait_for("walls")


@pytest.fixture
def setting(shared):
    """The service and its room, whose damage is undone after the test."""
    service, room, _ = shared
    yield service, room
    room.set_damage(None)


def test_subscribers_get_the_rooms_walls_however_late_they_join(shared):
    service, _, first = shared
    assert_walls(first, CORNER)
    assert_walls(service.wait_for("walls"), CORNER)


def test_no_request_passes_the_level_cap(setting):
    service, room = setting
    room.played()
    assert measure(service)["level_dbfs"] == -18
    assert 20 * np.log10(np.abs(room.played()).max()) == pytest.approx(-18, abs=0.01)
    service.ask("measure", level_dbfs=0)
    assert 20 * np.log10(np.abs(room.played()).max()) == pytest.approx(-15, abs=0.01)


@pytest.mark.parametrize("damage", [Gain([1, 1, 0, 1, 1, 1]), Hiss(2, -25)], ids=["dead", "noisy"])
def test_bad_capsule_is_left_out_with_a_warning(setting, damage):
    service, room = setting
    room.set_damage(damage)
    assert_walls(report := measure(service), CORNER)
    assert any("icrophone 2" in warning for warning in report["warnings"])


@pytest.mark.parametrize(
    ("damage", "code"),
    [
        (Gain(0), "silent"),
        (Gain(40), "clipped"),
        (LoseSamples(0.7, 100), None),
        (Compress(), None),
        (Gain(0, 0.6), None),
    ],
    ids=["muted", "clipped", "lost samples", "gain control", "cut"],
)
def test_damaged_take_gives_the_right_walls_or_a_named_error(setting, damage, code):
    """Where `code` is None, any refusal will do, but a crash of the worker will not."""
    service, room = setting
    before = service.ask("latest")
    room.set_damage(damage)
    reply = measure(service)
    if code is None and "walls" in reply:
        assert_walls(reply, CORNER)
    else:
        found = reply["error"]["code"]
        assert found == code if code else not found.startswith("worker")
        assert service.ask("latest")["sequence"] == before["sequence"]


def test_service_leaves_the_card_to_whoever_holds_it(setting):
    service, room = setting
    sounds = room.sounds()
    with card_lock():
        assert service.ask("measure")["error"]["code"] == "device_busy"
    assert room.sounds() == sounds
