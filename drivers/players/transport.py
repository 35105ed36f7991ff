"""Pausing the music for a sweep, and resuming it. Free of numpy."""

import logging
import re
import signal
import tempfile
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import IO

from wallsense.drivers.players.commands import CommandFailed, explain, run_command

# `playerctl status` and `mpc status %state%` print the word alone, and `mpc status` starts a line with it in brackets.
PLAYING = re.compile(rb"(?im)^(playing\s*$|\[playing\])")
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

    def __init__(self, config: PlayerConfig) -> None:
        self._config = config
        self._thread = ThreadPoolExecutor(1)
        self._owes_resume = False
        self.interrupted = False  # whether the music may have been stopped
        self.warning: str | None = None

    def pause(self) -> Future[None]:
        return self._thread.submit(self._pause)

    def resume(self) -> Future[None]:
        """Once, however often it is called."""
        return self._thread.submit(self._resume)

    def _pause(self) -> None:
        if (self._config.pause_command or self._config.resume_command) and self._is_playing():
            self._owes_resume = self.interrupted = True  # a pause that hangs or fails may still have worked
            self._run("pause_command")

    def _resume(self) -> None:
        if self._owes_resume:
            self._owes_resume = False
            self._run("resume_command")

    def _is_playing(self) -> bool:
        if not self._config.status_command:
            return True
        with tempfile.TemporaryFile() as output:  # a pipe could be held open by something that the command started
            self._run("status_command", output)
            output.seek(0)
            return bool(PLAYING.search(output.read(LONGEST_STATUS_BYTES)))

    def _run(self, key: str, output: IO[bytes] | None = None) -> None:
        try:
            if command := getattr(self._config, key):
                run_command(command, self._config.deadline_s, output)
        except CommandFailed as failure:
            if not (output and failure.status):  # which is how a status command says that no player is running
                self.warning = explain(f"player.{key}", command, failure)
                log.warning("%s", self.warning)


@contextmanager
def paused(config: PlayerConfig) -> Iterator[None]:
    """For a command's main thread. Meanwhile SIGTERM and SIGHUP unwind as Ctrl-C does, so the music comes back."""
    transport = Transport(config)
    with ExitStack() as stack:
        for number in (signal.SIGTERM, signal.SIGHUP) if config.resume_command else ():
            stack.callback(signal.signal, number, signal.signal(number, signal.default_int_handler))
        stack.callback(lambda: transport.resume().result())
        transport.pause().result()
        yield
