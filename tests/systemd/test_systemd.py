"""The units, and the real service against a stand-in for systemd's notify socket."""

import os
import re
import signal
import socket
import subprocess
import sys

import pytest
from paths import ROOT
from running_service import IDLE, PATIENCE_S, service_folder
from system_tools import require_program

from wallsense.daemon.config import INSTALLED_CONFIG

UNITS = sorted((ROOT / "systemd").glob("*.service"))


def analyze(*words):
    require_program("systemd-analyze", "systemd")
    return subprocess.run(["systemd-analyze", *words], capture_output=True, text=True)


@pytest.mark.parametrize("unit", UNITS, ids=lambda unit: unit.name)
def test_unit_verifies(unit, tmp_path):
    assert f"--config {INSTALLED_CONFIG}" in unit.read_text()
    for each in UNITS:  # verify wants the program to exist
        (tmp_path / each.name).write_text(each.read_text().replace("/opt/wallsense/bin/wallsense", sys.executable))
    done = analyze("verify", "--recursive-errors=no", tmp_path / unit.name)
    assert (done.returncode, done.stderr) == (0, "")


def test_user_unit_verifies(tmp_path, monkeypatch):
    text = (ROOT / "systemd/user/wallsense-correct.service").read_text()
    (unit := tmp_path / "wallsense-correct.service").write_text(
        text.replace("/opt/wallsense/bin/wallsense", sys.executable)
    )
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(tmp_path))
    done = analyze("--user", "verify", "--recursive-errors=no", unit)
    assert (done.returncode, unit.name in done.stderr) == (0, False), done.stderr


@pytest.mark.parametrize("unit", UNITS, ids=lambda unit: unit.name)
def test_sandbox_scores_2_5_or_less(unit):
    assert (
        float(re.search(r"Overall exposure level.*: ([\d.]+)", analyze("security", "--offline=true", unit).stdout)[1])
        <= 2.5
    )


def test_notices_and_journal_lines_and_a_watchdog_that_stops_with_the_loop():
    with (
        service_folder(IDLE | {"service.heartbeat_s": 600}) as service,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager,
    ):

        def expect(notice):
            manager.settimeout(PATIENCE_S)
            while notice not in (lines := manager.recv(4096).decode().split("\n")):
                pass
            return lines

        manager.bind(str(service.folder / "notify"))
        (log := service.folder / "log").touch()
        service.environment |= {
            "NOTIFY_SOCKET": manager.getsockname(),
            "WATCHDOG_USEC": "300000",
            "JOURNAL_STREAM": f"{log.stat().st_dev}:{log.stat().st_ino}",
        }
        service.start(wait=False)
        expect("READY=1")
        assert (service.folder / "control.sock").is_socket()
        expect("WATCHDOG=1")
        expect("WATCHDOG=1")

        text = service.config.read_text()
        service.config.unlink()
        os.mkfifo(service.config)  # reading it blocks the loop, as a hung disk would
        with service.config.open("r+b", buffering=0) as pipe:
            service.process.send_signal(signal.SIGHUP)
            assert expect("RELOADING=1")[1].startswith("MONOTONIC_USEC=")
            manager.settimeout(1)
            with pytest.raises(TimeoutError):
                manager.recv(4096)
            pipe.write(text.encode() + b'"new\\nline" = 1')
        expect("READY=1")
        expect("WATCHDOG=1")

        service.process.terminate()
        expect("STOPPING=1")
        assert service.process.wait(PATIENCE_S) == 0
        assert [line[:3] for line in service.log.splitlines()] == ["<6>", "<4>", "<6>"]
