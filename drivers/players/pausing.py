"""Running a command from the config: with no shell, and with a deadline. Free of numpy.

A note on disk that the music is paused, so that it can be resumed if whoever paused it is killed. Free of numpy.

Pausing the music for a sweep, and resuming it. Free of numpy.
"""

import fcntl
import logging
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from wallsense.drivers.processes import raising


def run_command(key: str, command: Sequence[str], deadline_s: float, answer: IO[bytes] | None = None) -> str | None:
    """Returns what went wrong, if anything, with the config's `key` to check.

    What it prints goes to the log, unless it is asked for an `answer`. It may then end with any status, which is how a
    status command says that no player is running.
    """
    try:
        # In a group of its own, so that the deadline also ends what it started, and Ctrl-C does not.
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=answer or sys.__stderr__, process_group=0)
        try:
            if process.wait(deadline_s) == 0 or answer:
                return None
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
                process.wait()
        failure = f"ended with status {process.returncode}"
    except subprocess.TimeoutExpired:
        failure = f"did not end within {deadline_s:g} s"
    except OSError as error:
        failure = f"cannot be run ({error.strerror})"
    return f"The command {command[0]!r} {failure}. Check {key}: it is a program and its arguments, with no shell."


NOTE_FILE = "player.paused"
BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
LONGEST_DEBT_S = 3600.0  # music that starts by itself any later, or after a reboot, is a surprise
LARGEST_NOTE_BYTES = 4096


class PauseNote:
    """Its writer keeps it locked, and the kernel unlocks it when that dies. A disk that refuses it stops nothing."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / NOTE_FILE
        self._descriptor: int | None = None

    def write(self, players: Sequence[str]) -> None:
        self.remove()
        with suppress(OSError):
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o644)
            fcntl.flock(self._descriptor, fcntl.LOCK_EX)
            os.write(self._descriptor, BOOT_ID.read_bytes() + " ".join(players).encode())

    def inherit(self) -> list[str]:
        """The players in a note whose writer has died."""
        with suppress(OSError), os.fdopen(os.open(self._path, os.O_NOFOLLOW | os.O_NONBLOCK), "rb") as note:
            fcntl.flock(note, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._path.unlink()
            is_recent = time.time() - os.fstat(note.fileno()).st_mtime < LONGEST_DEBT_S
            if is_recent and note.readline(LARGEST_NOTE_BYTES) == BOOT_ID.read_bytes():
                return note.read(LARGEST_NOTE_BYTES).decode(errors="replace").split()
        return []

    def remove(self) -> None:
        if self._descriptor is not None:
            with suppress(OSError):
                self._path.unlink()
            os.close(self._descriptor)
            self._descriptor = None


# `playerctl status` and `mpc status %state%` print the word alone, and `mpc status` starts a line with it in brackets.
PLAYING = re.compile(r"(?im)^(playing\s*$|\[playing\])")
NAMED_PLAYING = re.compile(r"(?im)^playing +(\w[\w.-]*) *$")
PLAYER = "{player}"  # in a command, it stands for the name of each that is playing
UNNAMED = "all"
MAX_PLAYERS = 8
LONGEST_STATUS_BYTES = 1 << 16

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class PlayerConfig:
    pause_command: tuple[str, ...] = ()
    resume_command: tuple[str, ...] = ()
    status_command: tuple[str, ...] = ()  # with it, a player that is not playing is left alone
    deadline_s: float = 5.0  # for each command


class Transport:
    """For one measurement. A command that fails stops nothing: it is logged, and kept in `warning`.

    The commands run in turn on a thread of their own. So no signal cuts one short, and resuming waits for pausing.
    """

    def __init__(self, config: PlayerConfig, state_dir: Path) -> None:
        self._config = config
        self._note = PauseNote(state_dir)
        self._thread = ThreadPoolExecutor(1)
        self._owed: list[str] = []  # the players to resume
        self.interrupted = False  # whether the music may have been stopped
        self.warning: str | None = None

    def pause(self) -> Future[None]:
        return self._thread.submit(self._pause)

    def resume(self) -> Future[None]:
        """Once, however often it is called. Also what a process that was killed has left paused."""
        return self._thread.submit(self._resume)

    def _pause(self) -> None:
        if (self._config.pause_command or self._config.resume_command) and (playing := self._playing()):
            # A pause that hangs or fails may still have worked.
            self._owed, self.interrupted = list(dict.fromkeys((*self._note.inherit(), *playing))), True
            self._note.write(self._owed)
            self._run_for("pause_command", playing)

    def _resume(self) -> None:
        owed, self._owed = self._owed or self._note.inherit(), []
        self._run_for("resume_command", owed)
        self._note.remove()

    def _playing(self) -> list[str]:
        if not self._config.status_command:
            return [UNNAMED]
        with tempfile.TemporaryFile() as output:  # a pipe could be held open by something that the command started
            self._run("status_command", self._config.status_command, output)
            output.seek(0)
            status = output.read(LONGEST_STATUS_BYTES).decode(errors="replace")
        if any(PLAYER in word for word in (*self._config.pause_command, *self._config.resume_command)):
            return NAMED_PLAYING.findall(status)[:MAX_PLAYERS]
        return [UNNAMED] if PLAYING.search(status) else []

    def _run_for(self, key: str, players: Sequence[str]) -> None:
        commands = (tuple(word.replace(PLAYER, name) for word in getattr(self._config, key)) for name in players)
        for command in filter(None, dict.fromkeys(commands)):  # one that names no player runs once for all
            self._run(key, command)

    def _run(self, key: str, command: Sequence[str], answer: IO[bytes] | None = None) -> None:
        if failure := run_command(f"player.{key}", command, self._config.deadline_s, answer):
            self.warning = failure
            log.warning("%s", failure)


@contextmanager
def paused(config: PlayerConfig, state_dir: Path) -> Iterator[None]:
    """For a command's main thread. Meanwhile SIGTERM and SIGHUP unwind as Ctrl-C does, so the music comes back."""
    transport = Transport(config, state_dir)
    with raising(KeyboardInterrupt(), signal.SIGTERM, signal.SIGHUP) if config.resume_command else nullcontext():
        try:
            transport.pause().result()
            yield
        finally:
            transport.resume().result()
