"""The real service among subscribers and callers that misbehave."""

import json

import psutil
import pytest
import zmq
from running_service import CORNER, assert_walls, checked, wait_until

GROWTH_BYTES = 8 << 20  # each test sends or provokes several times as much


@pytest.fixture
def service(shared):
    process = psutil.Process(shared.process.pid)
    before = process.memory_info().rss
    yield shared
    assert_walls(shared.wait_for("walls"), CORNER)
    assert_walls(shared.ask("latest"), CORNER)
    assert process.memory_info().rss - before < GROWTH_BYTES


def test_a_hundred_subscribers_are_served_beside_one_that_never_reads(service):
    descriptors = psutil.Process(service.process.pid).num_fds
    before = descriptors()
    with service.subscribe("", rcvhwm=1):
        crowd = [service.subscribe("walls") for _ in range(100)]
        sequence = max(service.next_on(subscriber)["sequence"] for subscriber in crowd)
        assert service.ask("measure")["sequence"] == sequence + 1
        for subscriber in crowd:
            while json.loads(service.receive(subscriber)[1])["sequence"] == sequence:
                pass
            subscriber.close()
    wait_until(lambda: descriptors() <= before)


@pytest.mark.parametrize(
    "frames",
    [
        [b""],
        [b"measure"],
        [b"\xff\xfe\x00"],
        [b"[]"],
        [b'{"command": "reboot"}'],
        [b"{}", b"{}"],
        [b"x"] * 500,
        [b" " * 50_000],
    ],
    ids=lambda frames: repr(frames)[:24],
)
def test_malformed_request_gets_an_error_and_the_socket_stays_usable(service, frames):
    with service.socket(zmq.REQ) as caller:
        caller.send_multipart(frames)
        assert service.reply(caller)["error"]["code"] == "bad_request"
        caller.send_json({"command": "status"})
        assert "state" in service.reply(caller)


@pytest.mark.parametrize("kind", [zmq.REQ, zmq.XSUB])
def test_oversized_frame_drops_its_sender(service, kind):
    with service.socket(kind) as peer, peer.get_monitor_socket(zmq.EVENT_DISCONNECTED) as monitor:
        peer.send(b"x" * (32 << 20))
        assert service.receive(monitor)
        peer.disable_monitor()


def test_flood_of_requests_that_is_never_read(service):
    with service.socket(zmq.DEALER, rcvhwm=1) as flooder:
        for _ in range(10):
            for _ in range(1000):
                flooder.send_multipart([b"", b'{"command": "latest"}'.ljust(4000)])
            assert "state" in service.status()


def test_flood_of_measure_requests_is_turned_away_and_crowds_out_no_one(service):
    sequence = service.ask("latest")["sequence"]
    service.send("measure").close(linger=-1)  # abandoned
    with service.frozen_worker(), service.socket(zmq.DEALER) as flooder:
        caller = service.send("measure")
        for count in range(600):
            flooder.send_multipart([b"", b'{"command": "measure"}'])
            if count >= 16:
                assert checked("failure", json.loads(service.receive(flooder)[1]))["error"]["code"] == "busy"
    assert service.reply(caller)["sequence"] == sequence + 1


def test_oldest_waiting_request_gives_way_when_too_many_peers_wait(service):
    oldest = service.send("measure")
    with service.frozen_worker():
        for _ in range(32):
            peer = service.socket(zmq.DEALER)
            for _ in range(16):
                peer.send(b'{"command": "measure"}')
        assert service.reply(oldest)["error"]["code"] == "busy"
    assert_walls(service.reply(peer), CORNER)


def test_flood_of_subscriptions_whose_repeats_are_never_read(service):
    with service.socket(zmq.XSUB, rcvhwm=1) as flooder:
        for _ in range(20_000):
            flooder.send(b"\x01")
        assert "state" in service.status()
