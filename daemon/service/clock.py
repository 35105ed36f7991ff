"""The time of day, and whether it can be trusted. A board with no battery starts where it last stopped."""

import ctypes
import sys
from datetime import datetime, time
from pathlib import Path

TIMESYNCD_FLAG = Path("/run/systemd/timesync/synchronized")
TIMEX_WORDS = 64  # more than any `struct timex` takes
MAXERROR = 3  # its field for the kernel's bound on the clock's error, in microseconds
UNSYNCHRONISED_US = 16_000_000  # that bound until an NTP client sets it. `timedatectl` reads it the same way


class WallClock:
    def __init__(self) -> None:
        self._synchronised = False

    def time_of_day(self) -> time:
        return datetime.now().time()

    @property
    def synchronised(self) -> bool:
        """At any time since the service started: a clock that loses its server then drifts by seconds, not hours."""
        self._synchronised = self._synchronised or _kernel_is_synchronised() or TIMESYNCD_FLAG.exists()
        return self._synchronised


def _kernel_is_synchronised() -> bool:
    if sys.platform != "linux":
        return True
    timex = (ctypes.c_long * TIMEX_WORDS)()  # all zero, which only reads
    return ctypes.CDLL(None).adjtimex(timex) >= 0 and timex[MAXERROR] < UNSYNCHRONISED_US
