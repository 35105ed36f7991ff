"""Pausing the music for a sweep and resuming it afterwards, with the commands of the config's `[player]` table.

The music should come back whatever happens to the measurement. So the commands have deadlines, and run on a thread that
signals do not interrupt. While the music is paused, a note on disk says so. If the process that paused it is killed,
the next one finds the note and resumes the music.

This module loads no numpy, because the resident service imports it.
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
from typing import IO, Annotated

from wallsense.base.schema import Text, between
from wallsense.drivers.processes import raising

PLAYER = "{player}"  # a command that holds this runs once for each playing player, with that player's name in its place
UNNAMED_PLAYER = "all"  # stands in for a name where the commands use none
MAX_PLAYERS = 8

# The output of a status command while music plays. `playerctl status` and `mpc status %state%` print the word alone,
# and plain `mpc status` starts a line with it in brackets.
PLAYING = re.compile(r"(?im)^(playing\s*$|\[playing\])")
PLAYING_WITH_NAME = re.compile(r"(?im)^playing +(\w[\w.-]*) *$")  # such as "Playing spotify"
MAX_STATUS_BYTES = 1 << 16

NOTE_FILE = "player.paused"
MAX_NOTE_BYTES = 4096
# An older note is ignored, as is one from before a reboot: music that started by itself so late would be a surprise.
MAX_NOTE_AGE_S = 3600.0
BOOT_ID = Path("/proc/sys/kernel/random/boot_id")

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class PlayerConfig:
    pause_command: tuple[Text, ...] = ()
    resume_command: tuple[Text, ...] = ()
    status_command: tuple[Text, ...] = ()  # if this is set, a player that is not playing is left alone
    deadline_s: Annotated[float, between(0.1, 60)] = 5.0  # how long each command may run


@contextmanager
def paused(config: PlayerConfig, state_dir: Path) -> Iterator[None]:
    """Keep the music paused within the block. This must be called from the main thread.

    Within the block, SIGTERM and SIGHUP raise KeyboardInterrupt as Ctrl-C does, so that the music is resumed then too.
    """
    transport = Transport(config, state_dir)
    with raising(KeyboardInterrupt(), signal.SIGTERM, signal.SIGHUP) if config.resume_command else nullcontext():
        try:
            transport.pause().result()
            yield
        finally:
            transport.resume().result()


class Transport:
    """The player's pause and play buttons, for one measurement.

    The commands run one after another on a thread of their own. So no signal cuts one short, and resuming waits until
    pausing is over. A command that fails does not stop the measurement: it is logged, and kept in `warning`.
    """

    def __init__(self, config: PlayerConfig, state_dir: Path) -> None:
        self._config = config
        self._note = _PauseNote(state_dir)
        self._thread = ThreadPoolExecutor(1)
        self._to_resume: list[str] = []  # the names of players
        self.interrupted = False  # whether we may have stopped the music
        self.warning: str | None = None

    def pause(self) -> Future[None]:
        return self._thread.submit(self._pause)

    def resume(self) -> Future[None]:
        """Resume what `pause` paused, or what a killed process left paused. Further calls do nothing."""
        return self._thread.submit(self._resume)

    def _pause(self) -> None:
        if not self._config.pause_command and not self._config.resume_command:
            return
        playing = self._playing_players()
        if not playing:
            return
        # The players are noted first, because a pause command that hangs or fails may still have paused them.
        self._to_resume = list(dict.fromkeys(self._note.take_over() + playing))
        self.interrupted = True
        self._note.write(self._to_resume)
        self._run_for_players("pause_command", playing)

    def _resume(self) -> None:
        players = self._to_resume or self._note.take_over()
        self._to_resume = []
        self._run_for_players("resume_command", players)
        self._note.remove()

    def _playing_players(self) -> list[str]:
        """The names of the players to pause. With no status command, the player is taken to be playing."""
        if not self._config.status_command:
            return [UNNAMED_PLAYER]
        # The output goes to a file, because a process that the command started could keep a pipe open for ever.
        with tempfile.TemporaryFile() as output:
            self._run("status_command", self._config.status_command, output)
            output.seek(0)
            status = output.read(MAX_STATUS_BYTES).decode(errors="replace")
        if any(PLAYER in word for word in (*self._config.pause_command, *self._config.resume_command)):
            return PLAYING_WITH_NAME.findall(status)[:MAX_PLAYERS]
        return [UNNAMED_PLAYER] if PLAYING.search(status) else []

    def _run_for_players(self, key: str, players: Sequence[str]) -> None:
        """Run the config's command `key` for each player, or just once if it has no place for a player's name."""
        template = getattr(self._config, key)
        if not template:
            return
        commands = [tuple(word.replace(PLAYER, name) for word in template) for name in players]
        for command in dict.fromkeys(commands):
            self._run(key, command)

    def _run(self, key: str, command: Sequence[str], output: IO[bytes] | None = None) -> None:
        if failure := run_command(f"player.{key}", command, self._config.deadline_s, output):
            self.warning = failure
            log.warning("%s", failure)


class _PauseNote:
    """A file that lists the players that we have paused. Its first line is the ID of the boot.

    The process that wrote the note holds a lock on it, which the kernel releases when that process dies. So a note that
    can be locked has been abandoned. Disk errors are ignored, because a measurement can do without the note.
    """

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

    def take_over(self) -> list[str]:
        """Delete an abandoned note, and return its players if they should still be resumed."""
        with suppress(OSError), os.fdopen(os.open(self._path, os.O_NOFOLLOW | os.O_NONBLOCK), "rb") as note:
            fcntl.flock(note, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._path.unlink()
            is_recent = time.time() - os.fstat(note.fileno()).st_mtime < MAX_NOTE_AGE_S
            if is_recent and note.readline(MAX_NOTE_BYTES) == BOOT_ID.read_bytes():
                return note.read(MAX_NOTE_BYTES).decode(errors="replace").split()
        return []

    def remove(self) -> None:
        """Delete the note, if this object wrote it."""
        if self._descriptor is not None:
            with suppress(OSError):
                self._path.unlink()
            os.close(self._descriptor)
            self._descriptor = None


def run_command(key: str, command: Sequence[str], deadline_s: float, output: IO[bytes] | None = None) -> str | None:
    """Run the command that the config gives as `key`, with no shell. Returns None, or a message if it failed.

    What the command prints goes to the log, or to `output` if that is given. With `output`, any exit status counts as
    success, because a status command exits with an error when no player is running.
    """
    try:
        # The command gets its own process group. So the deadline also ends its children, and Ctrl-C does not reach it.
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=output or sys.__stderr__, process_group=0)
        try:
            if process.wait(deadline_s) == 0 or output:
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
    return (
        f"The command {command[0]!r} {failure}. Check {key}: it lists a program and its arguments, and gets no shell."
    )
