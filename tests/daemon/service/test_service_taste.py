"""The real service with a slider, and the commands `taste`, `hold` and `history`."""

import asyncio
import json
import shutil

import numpy as np
import pytest
import zmq
from paths import DATA
from running_service import IDLE, is_gone, service_folder, wait_until

from wallsense.cli.main import main
from wallsense.daemon.choices import load_choices
from wallsense.daemon.client import Client
from wallsense.daemon.jobs import Checked
from wallsense.daemon.service import warm_worker
from wallsense.daemon.service.result_store import load_result


@pytest.fixture(scope="module")
def service():
    with service_folder(IDLE | {"name": "Küche", "sweep.level_dbfs": -24}) as service:
        service.state.parent.mkdir()
        shutil.copy(DATA / "result-format-1.json", service.state)
        yield service.start()


@pytest.fixture
def command(service, capsys):
    """Runs a command in this process, and returns its exit status and all that it printed."""

    def run(*words):
        status = main([*map(str, words), "--config", str(service.config)])
        return status, "".join(capsys.readouterr())

    return run


def test_quick_moves_share_one_worker_and_one_entry_and_the_newest_wins(service):
    client, before = Client(service.publish, service.control), service.status()
    client.prepare()
    (worker,) = wait_until(service.descendants)
    with service.socket(zmq.DEALER) as slider:
        for step in range(1, 41):
            slider.send_json({"command": "set_taste", "bass_db": -step / 10})
        replies = [service.reply(slider) for _ in range(40)]
    assert (replies[-1]["taste"]["bass_db"], service.descendants()) == (-4, [worker])
    assert [entry["summary"][:18] for entry in service.ask("history")["entries"]] == [
        "Bass set to -4 dB.",
        "The first filter.",
    ]
    assert (before["can_undo"], replies[-1]["can_undo"]) == (False, True)
    assert before["history"] != replies[-1]["history"]

    worker.kill()
    wait_until(lambda: is_gone(worker))
    assert client.go_back()["taste"] == before["taste"]


def test_commands_set_a_long_curve_hold_and_go_back(command, service, tmp_path):
    frequencies_hz = np.geomspace(10, 22_000, 20_000)
    np.savetxt(curve := tmp_path / "tilt.txt", np.c_[frequencies_hz, -np.log2(frequencies_hz / 1000) / 2])
    status, printed = command("taste", "--house-curve", curve, "--bass", "-1.5")
    assert (status, printed.splitlines()[0]) == (0, "Taste:    bass -1.5 dB, strength 100%, house curve tilt.txt.")
    points = wait_until(lambda: (stored := load_choices(service.state.parent)) and stored.chosen.house_curve).points
    assert [level_db for _, level_db in points] == pytest.approx(
        [-np.log2(max(hz, 10) / 1000) / 2 for hz, _ in points], abs=0.001
    )
    curve.write_text("Dear diary")
    status, printed = command("taste", "--house-curve", curve, "--json")
    assert (status, json.loads(printed.splitlines()[0])["error"]["code"]) == (2, "bad_house_curve")
    assert "--amount needs the steering" in command("taste", "--amount", 0, "--bass", 3)[1]
    assert "bass -1.5 dB" in command("taste")[1]

    assert command("hold")[1].startswith("Hold: held")
    assert "with the filter held" in command("status")[1]
    assert command("hold", "--release")[1].startswith("Hold: not held")
    (in_use,) = (line for line in command("history", "--undo")[1].splitlines() if line.startswith("in use"))
    assert in_use.endswith("The first filter.")
    assert "as in the config" in command("taste")[1]


def test_changes_are_refused_while_the_seat_is_being_measured(service):
    with service.socket(zmq.DEALER) as caller:
        for command in ("start_seat", "set_taste", "hold", "go_back", "cancel_seat"):
            caller.send_json({"command": command, "bass_db": 1})
        _, *refusals, _ = (service.reply(caller) for _ in range(5))
    assert [refusal["error"]["code"] for refusal in refusals] == ["busy"] * 3
    service.wait_for("status", lambda status: status["seat_run"]["state"] == "cancelled")


def test_change_waits_for_a_sweep_but_a_hold_does_not_and_stopping_loses_nothing(service):
    subscriber, held = service.subscribe("walls"), service.ask("correction")
    assert service.next_on(subscriber)["profile"] is None
    sweep = service.send("measure")
    service.wait_for("status", lambda status: status["state"] == "measuring")
    assert service.ask("hold")["held"]
    change = service.ask("set_taste", strength=0.5)
    report = service.reply(sweep)
    assert (change["sequence"], change["held"]) == (report["sequence"], True)
    assert service.ask("set_taste", reset=True)["bass"] == "predicted"
    assert service.ask("correction")["filters"] == held["filters"]

    refusal = service.ask("go_back", entry=999)
    named = {(each["name"], each["profile"]) for each in (change, report, service.ask("correction"), refusal)}
    assert named == {("Küche", report["profile"])}
    assert service.ask("release")["bass"] == "measured"
    service.ask("set_taste", bass_db=1)
    service.stop()
    assert load_choices(service.state.parent).chosen.bass_db == 1
    assert load_result(service.state.parent).settings["correction"]["bass_db"] == 1


def test_worker_is_let_go_when_its_time_is_up(monkeypatch):
    async def run():
        gone = asyncio.Event()

        async def worker(job, later_jobs):
            try:
                yield Checked("a profile", {}, [])
            finally:
                gone.set()

        monkeypatch.setattr(warm_worker, "run_job", worker)
        warm = warm_worker.WarmWorker(rehearsal=lambda: None)
        keeping = asyncio.create_task(warm.run())
        warm.prepare()
        await gone.wait()
        return keeping.done()

    monkeypatch.setattr(warm_worker, "KEEP_WARM_S", 0.01)
    assert asyncio.run(asyncio.wait_for(run(), 60)) is False
