"""The real service listening: behind JACK, and in the demo."""

import json

from listening_helpers import ROOM, assert_room, tune
from listening_in_room import LISTENING, listening_in_room, with_loopback
from running_service import assert_walls, service_folder, wallsense
from service_in_room import last_error, measure
from simulators.furnishing import moved


def waiting_for(service, reason):
    return service.wait_for("status", lambda status: status["waiting_for"] == reason)


def test_walls_follow_a_move_while_music_plays_and_outlast_a_lost_card_and_a_sweep():
    after = moved(ROOM, -0.2)
    with listening_in_room(ROOM, tune(16)) as (service, card):
        subscriber = service.subscribe("walls")
        first = service.next_on(subscriber)
        assert_room(first, ROOM)
        card.set_responses(with_loopback(after))
        second = service.next_on(subscriber, lambda message: message["sequence"] != first["sequence"])
        assert_room(second, after)
        assert (second["source"], second["changed"], card.sounds()) == ("programme", True, 0)
        assert {path.suffix for path in service.state.parent.glob("[!.]*")} == {".json"}  # no sound is stored

        card.set_programme(None)
        card.stop()
        lost = last_error(service, "device_lost", "device_missing")
        assert (lost["state"], lost["waiting_for"], lost["sequence"]) == ("listening", "card", second["sequence"])
        card.start()
        assert waiting_for(service, "programme")["last_error"] is None

        swept = measure(service)
        assert_room(swept, after)
        assert (swept["source"], swept["changed"]) == ("sweep", False)
        assert waiting_for(service, "programme")["sequence"] == swept["sequence"]


def test_check_refuses_listening_with_no_reference():
    with service_folder(LISTENING | {"listen.reference_channels": None}) as service:
        done = service.command("serve", "--check")
    assert done.returncode == 2
    assert "listen.reference_device" in done.stderr


def test_demo_follows_a_move_and_a_turn():
    done = wallsense("demo", "--listen", "--json")
    assert done.returncode == 0, done.stderr
    reports = [json.loads(line) for line in done.stdout.splitlines()]
    truths = [((0.42, 170), (0.85, 260)), ((0.62, 170), (0.85, 260)), ((0.62, 140), (0.85, 230))]
    for report, truth in zip(reports, truths, strict=True):
        assert report["source"] == "programme"
        assert_walls(report, truth)
