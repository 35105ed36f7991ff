"""One wallsense process at a time uses the sound card. Free of numpy.

There is one lock for the machine: a card has many names, and two sweeps in one room spoil each other anyway.
"""

import fcntl
import os
import struct
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from wallsense.dsp.errors import MeasurementError

LOCK_VARIABLE = "WALLSENSE_LOCK"
LOCK_PATH = Path("/run/lock/wallsense.lock")
WAIT_S = 30.0  # longer than a measurement of several sweeps
SHORT_WAIT_S = 5.0  # outlasts someone else's single sweep, but not a calibration
POLL_S = 0.05

_thread = threading.local()


@contextmanager
def card_lock(wait_s: float = WAIT_S) -> Iterator[None]:
    """Hold the card. It may be nested, and the kernel releases it if the holder dies.

    Raises:
        MeasurementError: `device_busy`, if another process still holds it after `wait_s`.
    """
    descriptor = None if getattr(_thread, "holds", False) else _open()
    if descriptor is None:
        yield
        return
    try:
        _acquire(descriptor, time.monotonic() + wait_s)
        _thread.holds = True
        yield
    finally:
        _thread.holds = False
        os.close(descriptor)


def card_wanted() -> bool:
    """Whether someone is waiting in `card_lock`. A holder that would keep the card for ever has to ask."""
    if (descriptor := _open()) is None:
        return False
    try:
        return _mark(descriptor, ask=True)
    finally:
        os.close(descriptor)


def _mark(descriptor: int, ask: bool) -> bool:
    """A waiter's mark is a record lock, which is independent of flock, and goes when its descriptor does."""
    if sys.platform == "linux":
        command, kind = (fcntl.F_OFD_GETLK, fcntl.F_WRLCK) if ask else (fcntl.F_OFD_SETLK, fcntl.F_RDLCK)
        with suppress(OSError):  # struct flock begins with the kind, and zeros after it mean the whole file
            found: int = struct.unpack_from("h", fcntl.fcntl(descriptor, command, struct.pack("h62x", kind)))[0]
            return found != fcntl.F_UNLCK
    return False


def _open() -> int | None:
    """None where no file can be had: measuring matters more than taking turns, and a clash is refused anyway."""
    flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK  # reading is enough for flock, whoever owns the file
    for path in _paths():
        with suppress(OSError):  # in a sticky folder, Linux can refuse O_CREAT on a file that another user owns
            return os.open(path, flags)
        with suppress(OSError):
            descriptor = os.open(path, flags | os.O_CREAT)
            with suppress(OSError):
                os.fchmod(descriptor, 0o644)  # whatever the umask
            return descriptor
    return None


def _paths() -> Iterator[Path]:
    yield Path(os.environ.get(LOCK_VARIABLE) or LOCK_PATH)
    with suppress(FileNotFoundError):
        yield Path(tempfile.gettempdir(), LOCK_PATH.name)


def _acquire(descriptor: int, deadline_s: float) -> None:
    while True:
        with suppress(BlockingIOError):
            return fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if time.monotonic() >= deadline_s:
            raise MeasurementError(
                "device_busy", "The service or another wallsense command is using the sound card. Let it finish."
            )
        _mark(descriptor, ask=False)
        time.sleep(POLL_S)
