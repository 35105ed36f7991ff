"""Running a command from the config: with no shell, and with a deadline. Free of numpy."""

import os
import signal
import subprocess
import sys
from collections.abc import Sequence
from typing import IO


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
