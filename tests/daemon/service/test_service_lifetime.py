"""Starting, deadlines and stopping, on a slow board and at bad moments."""

import asyncio
import grp
import signal
import socket
import subprocess
import sys
from contextlib import aclosing, suppress
from importlib.metadata import version
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
from running_service import IDLE, PATIENCE_S, service_folder, wait_until, wallsense

from wallsense.daemon.jobs import Compiling
from wallsense.daemon.protocol.endpoints import IpcEndpoint, is_listening
from wallsense.daemon.service import loops, worker_process
from wallsense.dsp.errors import InputError, MeasurementError

SERVE_WITH = """
import sys
from wallsense.daemon.config import load_config
from wallsense.daemon.service import main, systemd, worker_process
systemd.start_logging()
main.FIRST_REPLY_S = 0.1
worker_process.WORKER_COMMAND = ("sh", "-c", sys.argv[2])
main.serve(load_config(sys.argv[1]))
"""
SIGNAL_IN_A_FINALISER = """
import signal, time
from wallsense.drivers.processes import raising
class Garbage:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)
with raising(SystemExit(7), signal.SIGTERM):
    Garbage()
    time.sleep(60)
"""


def with_worker(service, script):
    """Start the service with a shell script in place of its worker."""
    return service.start(command=[sys.executable, "-c", SERVE_WITH, service.config, script], wait=False)


def first_event(work):
    """Run this Python code as a worker with a deadline of 0.4 s."""

    async def run():
        job = SimpleNamespace(config=SimpleNamespace(service=SimpleNamespace(deadline_s=0.4, max_memory_mb=600)))
        async with aclosing(worker_process.run_job(job)) as events:
            return await anext(events)

    with mock.patch.object(worker_process, "WORKER_COMMAND", (sys.executable, "-c", f"import time\n{work}")):
        return asyncio.run(run())


def test_deadline_spares_a_worker_that_computes_but_not_for_ever(monkeypatch):
    assert first_event('while time.process_time() < 1: pass\nprint(\'{"event": "compiling"}\')') == Compiling()
    with pytest.raises(MeasurementError, match="stood still"):
        first_event("time.sleep(60)")
    monkeypatch.setattr(worker_process, "MAX_DEADLINES", 2)
    with pytest.raises(MeasurementError, match="was still starting"):
        first_event("while True: pass")


def test_it_is_ready_answers_and_stops_while_its_first_worker_still_loads():
    with (
        service_folder(IDLE | {"service.deadline_s": 600}) as service,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager,
    ):
        manager.bind(str(service.folder / "notify"))
        manager.settimeout(PATIENCE_S)
        service.environment["NOTIFY_SOCKET"] = manager.getsockname()
        with_worker(service, "exec sleep 600")
        assert manager.recv(4096) == b"READY=1"
        assert service.status()["stage"] == "starting"
        assert service.stop() == 0


def test_worker_that_fails_at_the_start_is_logged_and_so_is_the_next():
    with service_folder(IDLE) as service:
        with_worker(service, f"[ -e {service.folder}/again ] && exit 4; touch {service.folder}/again; exit 3")
        wait_until(lambda: "ended with status 3" in service.log)
        service.ask("measure")
        assert "ended with status 4" in service.log


def test_loop_that_loses_its_cancellation_is_ended_all_the_same(monkeypatch):
    async def deaf():
        with suppress(asyncio.CancelledError):
            await asyncio.sleep(PATIENCE_S)
        try:
            await asyncio.sleep(PATIENCE_S)
        except asyncio.CancelledError:
            ended.append("cancelled again")
            raise

    async def run():
        await loops.until_one_ends([loops.until_one_ends([deaf()]), asyncio.sleep(0.01)])
        return list(ended)

    ended = []
    monkeypatch.setattr(loops, "CANCEL_AGAIN_S", 0.01)
    assert asyncio.run(run()) == ["cancelled again"]


def test_sigterm_that_python_drops_comes_again():
    done = subprocess.run([sys.executable, "-c", SIGNAL_IN_A_FINALISER], capture_output=True)
    assert (done.returncode, done.stderr) == (7, b"")


def test_address_that_is_not_up_yet_is_no_wrong_config():
    """systemd tries again after status 1, and not after 2."""
    with service_folder(IDLE | {"zmq.publish": "tcp://nosuchcard0:5599", "zmq.keys": "keys"}) as service:
        wallsense("keygen", service.folder / "keys")
        done = service.command("serve")
        assert (done.returncode, "[bad_endpoint]" in done.stderr) == (1, True)


@pytest.mark.parametrize(("gid", "advice"), [(0, "Use sudo"), (1, f"adduser $USER {grp.getgrgid(1).gr_name}")])
def test_nobody_is_told_to_join_the_group_root(monkeypatch, gid, advice):
    def refuse(*_):
        raise PermissionError

    with monkeypatch.context() as patch, pytest.raises(InputError) as caught:  # noqa: PT012
        patch.setattr(socket.socket, "connect", refuse)
        patch.setattr(Path, "stat", lambda _: SimpleNamespace(st_gid=gid))
        is_listening(IpcEndpoint("/nowhere/control.sock"))
    assert (caught.value.code, advice in str(caught.value), "root" in str(caught.value)) == ("no_access", True, False)


def test_version_shows_in_the_option_and_the_status():
    release = version("wallsense")
    with service_folder(IDLE) as service:
        assert service.start().status()["version"] == release != "0.1.0"
        assert f"Version:    {release}\n" in service.command("status").stdout
        assert service.stop(signal.SIGINT) == 0
    assert wallsense("--version").stdout == f"wallsense {release}\n"


def test_listener_that_compiled_is_replaced_but_only_once():
    """This worker compiles at every start, as one does if no folder can store the code."""
    events = [
        '{"event": "compiling"}',
        '{"event": "stage", "name": "listening"}',
        '{"event": "waiting", "reason": "programme"}',
    ]
    with service_folder(IDLE | {"listen.enabled": True, "service.deadline_s": 600}) as service:
        starts, says = service.folder / "starts", "; ".join(f"echo '{event}'" for event in events)
        checked = '{"event": "checked", "profile": "p", "messages": {}, "warnings": []}'
        check = f"""head -c 100 | grep -aq Check && echo '{checked}' && exit"""
        with_worker(service, f"{check}; echo $$ >> {starts}; {says}; exec sleep 600")
        wait_until(lambda: service.status()["waiting_for"] == "programme")
        _, second = map(int, starts.read_text().split())
        (worker,) = service.descendants()
        worker.kill()
        assert worker.pid == second
