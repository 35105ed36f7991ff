"""The real service through crashes, hangs, restarts and bad disks."""

import json
import shutil
import signal
from pathlib import Path
from unittest.mock import ANY

import pytest
from paths import DATA
from running_service import (
    CORNER,
    IDLE,
    VIRTUAL,
    assert_walls,
    in_own_mounts,
    is_gone,
    running_service,
    service_folder,
    wait_until,
)

from wallsense.dsp.correction.design import design_correction
from wallsense.dsp.report import Report

STORED = DATA / "result-format-1.json"


def with_stored_result(service):
    service.state.parent.mkdir()
    shutil.copy(STORED, service.state)
    return service


def test_crashed_or_hung_worker_is_named_and_leaves_the_last_result():
    with service_folder(VIRTUAL | {"service.deadline_s": 3, "correction.target": "free_field"}) as service:
        stored = with_stored_result(service).start().ask("latest")
        on_disk, earlier = service.state.read_bytes(), json.loads(STORED.read_text())
        earlier["correction"]["preamp_db"] = -3  # which the settings now give, whatever the place
        assert json.loads(on_disk)["correction"] == earlier["correction"] | {"response": ANY}
        assert [json.loads(on_disk)[key] for key in ("report", "basis")] == [earlier["report"], earlier["anchor"]]
        caller = service.send("measure")
        service.worker().kill()
        assert service.reply(caller)["error"]["code"] == "worker_crashed"

        caller = service.send("measure")
        with service.frozen_worker() as worker:
            assert service.reply(caller)["error"]["code"] == "worker_timeout"
            assert is_gone(worker)
        status = service.status()
        assert (status["last_error"]["code"], status["waiting_for"]) == ("worker_timeout", "request")
        assert service.ask("latest")["walls"] == stored["walls"]
        assert service.state.read_bytes() == on_disk


def test_sigkill_leaves_no_worker_and_the_next_run_serves_the_result_as_unconfirmed():
    with running_service() as service:
        measured = service.wait_for("walls")
        subscriber = service.subscribe("walls")
        service.send("measure")
        with service.frozen_worker() as worker:
            wait_until(lambda: worker.resume() or service.status()["stage"] != "starting")  # it is tied to its parent
            worker.suspend()
            service.stop(signal.SIGKILL)
            wait_until(lambda: is_gone(worker))
        assert len(list(service.folder.glob("*.sock"))) == 2  # stale now

        service.start()
        served = service.next_on(subscriber, lambda report: not report["confirmed"])
        assert served["age_s"] > 0
        assert served == measured | {"confirmed": False, "age_s": served["age_s"]}
        assert service.wait_for("correction")["filters"]
        assert service.status()["waiting_for"] == "request"
        confirmed = service.ask("measure")
        assert (confirmed["sequence"], confirmed["confirmed"], confirmed["changed"]) == (2, True, False)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "is damaged"),
        (STORED.read_bytes()[:700], "result.json is damaged"),
        (b'{"format": 2}', "another release's"),
    ],
    ids=["empty", "damaged", "newer"],
)
def test_unknown_state_costs_a_warning_but_no_sweep_and_is_set_aside(data, cause):
    with service_folder(VIRTUAL) as service:
        with_stored_result(service).state.write_bytes(data)
        assert cause in service.start().status()["warnings"][0]
        service.reload({})
        assert (service.status()["waiting_for"], service.ask("latest")["error"]["code"]) == ("request", "no_result")
        assert_walls(service.ask("measure"), CORNER)
        wait_until(lambda: service.status()["warnings"] == [])
        assert service.state.with_name("result.json.set-aside").read_bytes() == data


def test_stored_filter_outside_the_caps_is_designed_anew():
    stored = json.loads(STORED.read_text())
    stored["correction"]["filters"][2]["gain_db"] = 60
    with service_folder(IDLE) as service:
        with_stored_result(service).state.write_text(json.dumps(stored))
        subscriber = service.subscribe("correction")
        first = service.start().next_on(subscriber)
        assert first["filters"] == design_correction(Report.from_json(stored["anchor"])).to_json()["filters"]
        assert max(band["gain_db"] for band in first["filters"]) < 6


BAD_DISKS = pytest.mark.parametrize(
    ("spoil", "cause"),
    [("cat /dev/zero > {0}/rest || true", "No space left"), ("mount -o remount,ro {0}", "Read-only")],
    ids=["full", "read-only"],
)


@BAD_DISKS
def test_first_sweep_waits_to_be_asked_if_its_result_could_not_be_kept(spoil, cause):
    with service_folder(VIRTUAL) as service:
        (disk := service.state.parent).mkdir()
        status = service.start(in_own_mounts(f"mount -t tmpfs -o size=128k none {disk}; {spoil.format(disk)}")).status()
        assert (status["waiting_for"], status["sequence"]) == ("request", None)
        assert cause in status["warnings"][0]


@BAD_DISKS
def test_bad_disk_costs_a_warning_and_keeps_the_old_file(spoil, cause):
    with service_folder(VIRTUAL) as service:
        (disk := service.state.parent).mkdir()
        script = f"mount -t tmpfs -o size=128k none {disk}; cp '{STORED}' {service.state}; {spoil.format(disk)}"
        report = service.start(in_own_mounts(script)).ask("measure")
        assert_walls(report, CORNER)
        assert service.ask("latest")["sequence"] == report["sequence"] == 3
        assert cause in wait_until(lambda: service.status()["warnings"])[0]
        assert Path(f"/proc/{service.process.pid}/root{service.state}").read_bytes() == STORED.read_bytes()


@pytest.mark.parametrize("words", [("serve",), ("serve", "--check")])
def test_bad_profile_is_refused_at_start(words):
    with service_folder() as service:
        service.profile.write_text("format = 1\n[arrray]")
        done = service.command(*words)
        assert done.returncode == 2
        assert "arrray" in done.stderr


def test_check_validates_beside_a_running_service_and_measures_nothing():
    with running_service(IDLE) as service:
        assert service.command("serve", "--check").returncode == 0
        assert service.status()["sequence"] is None
        assert not service.state.exists()
