"""`wallsense correct --follow`: when it writes, when it reloads, and what it does when either fails."""

import json
import signal
import subprocess

import psutil
import pytest
from running_service import WALLSENSE, background, is_gone, running_service, virtual_walls, wait_until

from wallsense.cli.main import main
from wallsense.daemon import follow as following
from wallsense.daemon.follow import follow
from wallsense.drivers.players.export_settings import ExportSettings
from wallsense.dsp.correction.design import Correction

APO = ExportSettings(format="apo")
HEARTBEAT = ("status", {"state": "idle"})


def correction(preamp_db, facing_deg=None):
    return "correction", Correction((), preamp_db, facing_deg).to_json()


def appending(source, log):
    """A reload command that notes what the file held when it ran."""
    return ["sh", "-c", 'cat "$1" >> "$2"', "sh", str(source), str(log)]


def test_file_follows_the_real_service_and_only_a_move_reloads():
    with running_service() as service:
        output, reloads = service.folder / "filter; $(x).json", service.folder / "reloads"
        reloads.touch()
        service.configure({"follow.output": output.name, "follow.reload_command": appending(output, reloads)})
        with background(*WALLSENSE, "correct", "--follow", "--config", service.config) as follower:
            wait_until(lambda: "facing" in reloads.read_text())
            first = output.read_text()
            assert json.loads(first)["filters"] == service.wait_for("correction")["filters"]

            assert service.ask("measure")["changed"] is False
            service.reload(virtual_walls([(0.25, 20.0)]))
            service.ask("measure")
            wait_until(lambda: reloads.read_text().count("facing") > 1)
            follower.send_signal(signal.SIGTERM)
            assert follower.wait(60) == 0
        assert json.loads(output.read_text())["facing_azimuth_deg"] == pytest.approx(200, abs=4)
        assert reloads.read_text() == first + output.read_text()


def test_turn_on_the_spot_does_not_reload_a_player(tmp_path):
    output, log = tmp_path / "filter.txt", tmp_path / "log"
    follow([correction(-1, 10), HEARTBEAT, correction(-1, 90), correction(-2, 90)], output, APO, appending(output, log))
    assert log.read_text() == "Preamp: -1.00 dB\nPreamp: -2.00 dB\n"


def test_unknown_message_leaves_the_file_alone(tmp_path, caplog):
    odd = [
        {"format": 2},
        {"preamp_db": "loud"},
        {"filters": [{"type": "notch", "frequency_hz": 1, "gain_db": 1, "q": 1}]},
    ]
    follow([correction(-1), *(("correction", correction(-2)[1] | m) for m in odd)], tmp_path / "f.txt", APO, ())
    assert (tmp_path / "f.txt").read_text() == "Preamp: -1.00 dB\n"
    assert caplog.text.count("passed over") == 3


def test_failed_write_and_reload_are_tried_again_until_they_work(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(following, "RETRY_RANGE_S", (0, 0))
    output, log = tmp_path / "late/filter.txt", tmp_path / "later/log"

    def messages():
        yield correction(-1)
        for path in (output, log):
            path.parent.mkdir()
            yield HEARTBEAT
        yield HEARTBEAT

    follow(messages(), output, APO, appending(output, log))
    assert [record.args[-1] for record in caplog.records if record.levelname == "WARNING"] == [
        "cannot_write",
        "reload_failed",
    ]
    assert log.read_text() == "Preamp: -1.00 dB\n"


def test_retries_back_off_and_no_shell_is_used(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(following, "RETRY_RANGE_S", (3600, 3600))
    follow([correction(-1), HEARTBEAT, HEARTBEAT], tmp_path / "f.txt", APO, [f"touch {tmp_path}/ran"])
    assert caplog.text.count("cannot be run") == 1
    assert not (tmp_path / "ran").exists()


def test_reload_that_hangs_is_ended_with_its_children(tmp_path, monkeypatch, caplog):
    children = []

    def started(*arguments, real=subprocess.Popen, **options):
        process = real(*arguments, **options)
        children.extend(wait_until(psutil.Process(process.pid).children))
        return process

    monkeypatch.setattr(following, "RELOAD_DEADLINE_S", 0.05)
    monkeypatch.setattr(subprocess, "Popen", started)
    follow([correction(-1)], tmp_path / "f.txt", APO, ["sh", "-c", "sleep 300; true"])
    assert "did not end within" in caplog.text
    assert wait_until(lambda: is_gone(children[0]))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ([], "needs a file"),
        (["-o", "missing/f"], "Cannot write"),
        (["-o", "f", "--strength", "1"], "correction.strength"),
    ],
)
def test_wrong_usage_is_refused_at_once(options, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["correct", "--follow", "--publish", "ipc://none.sock", *options]) == 2
    assert cause in capsys.readouterr().err
