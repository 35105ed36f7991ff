"""How a process ends, and whether it is still at work. Free of numpy."""

import ctypes
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

PR_SET_PDEATHSIG = 1
RESEND_S = 0.05


def die_with_parent(parent_pid: int, number: int = signal.SIGKILL) -> None:
    """Have Linux send this signal when the thread that started this process ends, even by SIGKILL."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, ctypes.c_ulong(number))
    if os.getppid() != parent_pid:  # it died before we asked
        os._exit(1)


@contextmanager
def raising(exception: BaseException, *numbers: int) -> Iterator[None]:
    """Have these signals raise it in the main thread. Unwinding lets a sweep fade out, and the music come back.

    Python drops an exception that is raised in a finaliser or a library's callback. The signal is then sent again.
    """
    report = sys.unraisablehook

    def handle(*_: object) -> None:
        raise exception

    def resend(dropped: Any) -> None:
        if dropped.exc_value is exception:
            threading.Timer(RESEND_S, signal.pthread_kill, (threading.main_thread().ident, numbers[0])).start()
        else:
            report(dropped)

    with ExitStack() as stack:
        for number in numbers:
            stack.callback(signal.signal, number, signal.signal(number, handle))
        sys.unraisablehook = resend
        stack.callback(setattr, sys, "unraisablehook", report)
        yield


def processor_time_s(pid: int) -> float:
    """What all its threads have used so far. Zero where the system does not say."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")  # utime and stime, in proc(5)
    except (OSError, IndexError):
        return 0.0
