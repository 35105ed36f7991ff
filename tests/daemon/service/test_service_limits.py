"""The real service at its limits on peers, open files and memory, none of which may need a cgroup."""

import asyncio
import os
import resource
import socket
import sys
from contextlib import ExitStack, aclosing, contextmanager

import psutil
import pytest
import zmq
from running_service import CORNER, IDLE, PATIENCE_S, assert_walls, is_gone, service_folder, wait_until

from wallsense.daemon.config import load_config
from wallsense.daemon.jobs import Check
from wallsense.daemon.service import worker_process
from wallsense.dsp.errors import MeasurementError

STATED_PEERS = 512  # in docs/protocol.md
CROWD = 1100
# This worker ignores SIGTERM, as one inside a long array operation does, and would stop growing at 1 GB.
GROWING_WORKER = """
import signal, time
signal.signal(signal.SIGTERM, signal.SIG_IGN)
print('{"event": "stage", "name": "listening"}', flush=True)
held = [time.sleep(0.01) or b"x" * 10_000_000 for _ in range(100)]
time.sleep(60)
"""


@pytest.fixture(autouse=True)
def room_for_a_crowd():
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 4096), hard))
    yield
    resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))


def with_ulimit(options):
    return ["sh", "-c", f'ulimit {options}; exec "$@"', "sh"]


def on_tcp(host="127.0.0.1"):
    with socket.create_server(("127.0.0.1", 0)) as one, socket.create_server(("127.0.0.1", 0)) as other:
        ports = one.getsockname()[1], other.getsockname()[1]
    return {"zmq.publish": f"tcp://{host}:{ports[0]}", "zmq.control": f"tcp://{host}:{ports[1]}"}


@contextmanager
def crowd(endpoint, count):
    """Plain connections, each of which costs the service as many descriptors as a subscriber."""
    transport, address = endpoint.split("://")
    with ExitStack() as stack:
        for _ in range(count):
            peer = stack.enter_context(socket.socket(socket.AF_UNIX if transport == "ipc" else socket.AF_INET))
            peer.setblocking(False)
            peer.connect_ex(address if transport == "ipc" else ("127.0.0.1", int(address.split(":")[1])))
        yield


@pytest.mark.parametrize(("transport", "files"), [("ipc", 1024), ("ipc", 100), ("tcp", 1024)])
def test_crowd_on_both_sockets_stops_no_measurement_and_others_are_served_once_it_leaves(transport, files):
    with service_folder(IDLE | (on_tcp() if transport == "tcp" else {})) as service:
        service.start(with_ulimit(f"-n {files}"))
        descriptors = psutil.Process(service.process.pid).num_fds
        subscriber, caller = service.subscribe(""), service.send("status")
        service.receive(subscriber), service.reply(caller)
        before = descriptors()
        with crowd(service.publish, CROWD), crowd(service.control, CROWD):
            wait_until(lambda: service.log.count("which is its limit") == 2 or service.process.poll())
            caller.send_json({"command": "measure"})
            assert_walls(service.reply(caller), CORNER)
            assert_walls(service.next_on(subscriber, lambda message: "walls" in message), CORNER)
            assert service.state.is_file()
            latecomer = service.subscribe("walls")
        assert_walls(service.next_on(latecomer), CORNER)
        assert service.status()["warnings"] == []
        latecomer.close()
        wait_until(lambda: descriptors() <= before)


def test_stated_number_of_subscribers_is_served_under_the_usual_soft_limit_and_one_more_waits_its_turn():
    with service_folder(IDLE | {"service.heartbeat_s": 600}) as service:
        service.start(with_ulimit("-Sn 1024"))
        subscribers = [service.subscribe("status") for _ in range(STATED_PEERS)]
        assert {service.next_on(subscriber)["state"] for subscriber in subscribers} == {"idle"}
        one_more = service.subscribe("status")
        assert service.status()["state"] == "idle"
        assert not one_more.poll(300)
        subscribers[0].close()
        assert service.next_on(one_more)["state"] == "idle"


def test_limit_on_open_files_that_leaves_no_room_for_a_client_is_named():
    with service_folder(IDLE) as service:
        assert service.start(with_ulimit("-n 40"), wait=False).process.wait(PATIENCE_S) == 2
        assert "The limit of 40 open files leaves no room" in service.log


def test_no_other_process_gets_round_the_gate():
    with service_folder(IDLE) as service:
        connections = psutil.Process(service.start().process.pid).net_connections("unix")
        inner_names = {connection.laddr for connection in connections if connection.laddr.startswith("@")}
        assert len(inner_names) == 2
        for name in inner_names:
            with socket.socket(socket.AF_UNIX) as peer:
                peer.connect(f"\0{name[1:]}")
                assert peer.recv(1) == b""  # ZeroMQ greets a peer that it admits


def test_endpoint_may_be_an_abstract_name():
    with service_folder(IDLE | {"zmq.control": f"ipc://@wallsense-test-{os.getpid()}"}) as service:
        assert service.start().status()["state"] == "idle"


def test_endpoint_may_name_a_network_interface():
    with service_folder(IDLE | on_tcp("lo")) as service:
        service.control = service.control.replace("//lo:", "//127.0.0.1:")
        assert service.start().status()["state"] == "idle"
        connections = psutil.Process(service.process.pid).net_connections("tcp")
        assert [each.laddr.ip for each in connections if each.status == psutil.CONN_LISTEN] == ["127.0.0.1"] * 2


def test_service_that_a_subscriber_feeds_without_end_stops_and_says_why():
    with service_folder(IDLE) as service:
        feeder = service.start().socket(zmq.XSUB, sndhwm=0)
        service.wait_for("status")
        for _ in range(10_000):  # ZeroMQ would keep them in about 500 MB
            feeder.send(b"\x01" + os.urandom(1000))
        assert service.process.wait(PATIENCE_S) == 1
        assert "limit of 128 MB while taking in what its clients sent" in service.log
        assert "Traceback" not in service.log


def test_worker_that_outgrows_its_limit_is_stopped_and_the_cause_is_named(monkeypatch):
    async def run(job):
        async with aclosing(worker_process.run_job(job)) as events:
            async for _ in events:
                workers.extend(set(psutil.Process().children()) - others)

    workers, others = [], set(psutil.Process().children())
    monkeypatch.setattr(worker_process, "WORKER_COMMAND", (sys.executable, "-c", GROWING_WORKER))
    with service_folder(IDLE) as folder, pytest.raises(MeasurementError, match="MB while listening") as raised:
        asyncio.run(run(Check(load_config(folder.config))))
    assert raised.value.code == "out_of_memory"
    assert [is_gone(worker) for worker in workers] == [True]
