"""Running a command from the config: with no shell, and with a deadline. Free of numpy."""

import os
import signal
import subprocess
import sys
from collections.abc import Sequence
from typing import IO


class CommandFailed(Exception):
    """It says how, in words that can follow the command's name. `status` is None unless the command ended by itself."""

    def __init__(self, cause: str, status: int | None = None) -> None:
        super().__init__(cause)
        self.status = status


def run_command(command: Sequence[str], deadline_s: float, output: IO[bytes] | None = None) -> None:
    """What it prints goes to `output`, or else to the log."""
    try:
        # In a group of its own, so that the deadline also ends what it started, and Ctrl-C does not.
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=output or sys.__stderr__, process_group=0)
    except OSError as error:
        raise CommandFailed(f"cannot be run ({error.strerror})") from None
    try:
        status = process.wait(deadline_s)
    except subprocess.TimeoutExpired:
        raise CommandFailed(f"did not end within {deadline_s:g} s") from None
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()
    if status:
        raise CommandFailed(f"ended with status {status}", status)


def explain(key: str, command: Sequence[str], failure: CommandFailed) -> str:
    return f"The command {command[0]!r} {failure}. Check {key}: it is a program and its arguments, with no shell."
