"""How a process ends, and whether it is still at work. Free of numpy.

How much memory each of the service's processes may use, and how much it does use. Free of numpy.

Raspberry Pi OS turns the memory cgroup off, so systemd's `MemoryMax` does nothing there, and the service has to hold
these limits itself. They count a process's private memory, in RAM or swapped out. Pages of libraries are left out,
since the kernel can drop them when it runs short. A limit on address space (`RLIMIT_AS` or `RLIMIT_DATA`) will not do:
the numerical libraries reserve far more than they touch, and the more so the more cores a machine has.
"""

import ctypes
import os
import re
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


MB = 1_000_000
SERVICE_LIMIT_MB = 128
DEFAULT_WORKER_LIMIT_MB = 600
MAX_SHARE_OF_MACHINE = 0.75  # for a worker: the rest is for the system, the player and the service


def worker_limit_mb(configured_mb: float) -> float:
    """The configured limit, or less on a machine that does not have so much to spare."""
    machine_mb = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / MB
    return min(configured_mb, MAX_SHARE_OF_MACHINE * machine_mb)


def private_memory_mb(pid: int) -> float:
    """Zero for a process that has ended."""
    try:
        status = Path(f"/proc/{pid}/status").read_bytes()
    except OSError:
        return 0.0
    return sum(map(int, re.findall(rb"(?:RssAnon|VmSwap):\s*(\d+) kB", status))) * 1024 / MB
