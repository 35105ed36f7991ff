"""Pausing and resuming the player around a sweep, and everyday control of the running service."""

import json
import os
import signal
import subprocess
import time

import pytest
from running_service import IDLE, VIRTUAL, WALLSENSE, background, running_service, service_folder, wait_until

from wallsense.cli.main import main
from wallsense.drivers.players import pausing
from wallsense.drivers.players.pausing import PlayerConfig, paused


def noting(log, word, then="true"):
    """A command that appends `word` to the file `log`, and then runs the shell command `then`."""
    return ["sh", "-c", f'echo {word} >> "$0"; {then}', str(log)]


def with_player(service, pause_then="true"):
    """Give the service a mock player. Returns a function that lists the commands that have run so far."""
    (log := service.folder / "player; $(x)").touch()
    commands = {"pause_command": noting(log, "pause", pause_then), "resume_command": noting(log, "resume")}
    service.configure({f"player.{key}": command for key, command in commands.items()})
    return lambda: log.read_text().split()


@pytest.mark.parametrize(
    ("status", "expected"),
    [
        ("echo Playing", ["pause", "resume"]),
        ("echo Song; echo '[playing] #1/1'", ["pause", "resume"]),
        ("echo Playing with fire; echo '[paused] #1/1'", []),
        ("echo Stopped", []),
        ("exit 1", []),
    ],
)
def test_player_that_is_not_playing_is_left_alone(tmp_path, caplog, status, expected):
    (log := tmp_path / "log").touch()
    with paused(PlayerConfig(noting(log, "pause"), noting(log, "resume"), ("sh", "-c", status)), tmp_path):
        assert log.read_text().split() == expected[:1]
    assert (log.read_text().split(), caplog.text) == (expected, "")


def test_of_several_players_only_those_that_play_are_paused_and_resumed(tmp_path):
    status = ("printf", r"Paused vlc\nPlaying firefox.instance_1_84\nStopped mpv\nPlaying spotify\nPlaying $(x)\n")
    pause, resume = (noting(tmp_path / "log", f"{word}:{{player}}") for word in ("pause", "play"))
    with paused(PlayerConfig(pause, resume, status), tmp_path):
        pass
    expected = [f"{word}:{name}" for word in ("pause", "play") for name in ("firefox.instance_1_84", "spotify")]
    assert (tmp_path / "log").read_text().split() == expected


def test_player_that_a_killed_service_left_paused_is_resumed_at_the_next_start_alone():
    with service_folder(IDLE) as service:
        noted = with_player(service)
        service.start().send("measure")
        wait_until(noted)
        service.stop(signal.SIGKILL)
        assert noted() == ["pause"]
        for _ in range(2):
            service.start().stop()
            assert noted() == ["pause", "resume"]


@pytest.mark.parametrize("since", ["nothing", "a reboot", "a day", "its writer lives"])
def test_pause_note_never_starts_music_that_nobody_expects(tmp_path, monkeypatch, since):
    (note := pausing._PauseNote(tmp_path)).write(["mpd"])
    if since != "its writer lives":
        os.close(note._descriptor)
    if since == "a reboot":
        monkeypatch.setattr(pausing, "BOOT_ID", tmp_path / "boot_id")
        pausing.BOOT_ID.write_text("another\n")
    if since == "a day":
        os.utime(tmp_path / pausing.NOTE_FILE, (time.time() - 86_400,) * 2)
    assert pausing._PauseNote(tmp_path).take_over() == (["mpd"] if since == "nothing" else [])


def test_pause_that_hangs_is_ended_and_the_player_still_resumed(tmp_path, caplog):
    with paused(PlayerConfig(("sleep", "300"), noting(tmp_path / "log", "resume"), deadline_s=0.5), tmp_path):
        assert "'sleep' did not end within 0.5 s. Check player.pause_command" in caplog.text
    assert (tmp_path / "log").read_text() == "resume\n"


def test_player_is_resumed_when_the_worker_crashes_and_when_the_service_is_stopped():
    with service_folder(IDLE) as service:
        noted = with_player(service, pause_then="exit 3")
        caller = service.start().send("measure")
        wait_until(noted)
        wait_until(lambda: [p for p in service.descendants() if "python" in p.name()])[0].kill()
        assert service.reply(caller)["error"]["code"] == "worker_crashed"
        assert noted() == ["pause", "resume"]
        assert "ended with status 3" in service.status()["warnings"][0]

        service.reload({"player.pause_command": noting(service.folder / "player; $(x)", "pause", "sleep 0.5")})
        service.send("measure")
        wait_until(lambda: len(noted()) == 3)
        assert service.stop() == 0
        assert noted() == ["pause", "resume"] * 2


def test_measuring_without_the_service_resumes_the_player_also_at_sigterm():
    with service_folder() as service:
        noted = with_player(service, pause_then="sleep 0.5")
        with background(*WALLSENSE, "measure", "--config", service.config, stderr=subprocess.PIPE) as measuring:
            wait_until(noted)
            measuring.send_signal(signal.SIGTERM)
            assert "Traceback" not in measuring.communicate(timeout=60)[1]
            assert measuring.returncode == 130
        assert noted() == ["pause", "resume"]


def test_status_switching_and_export_from_the_command_line(capsys, monkeypatch):
    def run(*words):
        assert main(words) == 0
        return capsys.readouterr()

    with running_service(VIRTUAL | {"sweep.min_interval_s": 3}) as service:
        monkeypatch.chdir(service.folder)
        subscriber = service.subscribe("correction")
        service.next_on(subscriber)
        assert "sweep.min_interval_s" in run("measure").err
        designed = service.ask("correction")
        assert all(words in run("status").out for words in ("idle", "corner", f"{len(designed['filters'])} filters"))
        assert json.loads(run("correct", "--current").out)["filters"] == designed["filters"]

        assert run("correct", "--off").out == "The correction is off.\n"
        flat = service.next_on(subscriber, lambda message: not message["enabled"])
        assert (flat["filters"], flat["preamp_db"]) == ([], designed["preamp_db"])
        service.stop()
        service.start(command=[*WALLSENSE, "serve"])  # which finds the config in this folder
        assert json.loads(run("status", "--json").out)["correction_enabled"] is False
        assert "switched off" in run("status").out
        assert "switched off" in run("correct", "--current", "-o", "eq.txt").err
        assert "Filter" not in (service.folder / "eq.txt").read_text()

        assert service.ask("correction_on")["correction_enabled"] is True
        assert service.ask("correction")["filters"] == designed["filters"]
        service.stop()
        assert (main(["status"]), "[no_service]" in capsys.readouterr().err) == (1, True)
