"""Talking to systemd: readiness, the watchdog, and logs fit for the journal."""

import logging
import os
import socket
import sys
from contextlib import suppress

from wallsense.base.text import printable

SYSLOG_PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3, logging.CRITICAL: 2}
PINGS_PER_WATCHDOG_PERIOD = 3


def notify(*assignments: str) -> None:
    """Tell systemd of the service's state, as sd_notify(3) does. This does nothing outside systemd, and never waits."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as manager:
            lines = "\n".join(map(printable, assignments))
            manager.sendto(lines.encode(), "\0" + address[1:] if address.startswith("@") else address)


def watchdog_interval_s() -> float | None:
    """How often to send WATCHDOG=1, if systemd expects that of this process."""
    period_us = os.environ.get("WATCHDOG_USEC", "")
    pid = str(os.getpid())
    if not period_us.isdecimal() or int(period_us) == 0 or os.environ.get("WATCHDOG_PID", pid) != pid:
        return None
    return int(period_us) / 1e6 / PINGS_PER_WATCHDOG_PERIOD


def start_logging() -> None:
    """Send the log to standard error, in a form that suits the journal or a terminal."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(_stderr_is_journal()))
    logging.basicConfig(level=logging.INFO, handlers=[handler])


class _Formatter(logging.Formatter):
    """Writes each record as one line. The journal adds the time itself, and reads the priority from a prefix."""

    def __init__(self, journal: bool) -> None:
        super().__init__(datefmt="%Y-%m-%d %H:%M:%S")
        self._journal = journal

    def format(self, record: logging.LogRecord) -> str:
        text = printable(super().format(record))
        if self._journal:
            return f"<{SYSLOG_PRIORITIES.get(record.levelno, 6)}>{text}"
        return f"{self.formatTime(record, self.datefmt)} {record.levelname.lower()}: {text}"


def _stderr_is_journal() -> bool:
    stream = os.fstat(sys.stderr.fileno())
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
