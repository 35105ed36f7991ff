"""The lock by which wallsense's processes take turns at the sound card.

There is one lock for the whole machine, because a card has many names, and two sweeps in one room would spoil each
other anyway. It is an `flock` on a file, so the kernel releases it when its holder dies.

A process that listens would hold the card for ever, so it has to learn when someone else is waiting. A waiter announces
itself with a shared record lock on the same file. Linux keeps record locks apart from `flock`, and removes them when
their descriptor is closed.

The worker takes the lock before it loads numpy, so this module does not import it.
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

LOCK_PATH = Path("/run/lock/wallsense.lock")
LOCK_VARIABLE = "WALLSENSE_LOCK"  # the environment variable that names another file
WAIT_S = 30.0  # The default wait for the lock. It outlasts a measurement of several sweeps.
SHORT_WAIT_S = 5.0  # This wait outlasts another process's single sweep, but not a calibration.
RETRY_INTERVAL_S = 0.05

_this_thread = threading.local()


@contextmanager
def card_lock(wait_s: float = WAIT_S) -> Iterator[None]:
    """Hold the sound card. A thread that already holds it may enter again.

    Raises:
        MeasurementError: `device_busy`, if another process still holds the card after `wait_s`.
    """
    is_nested = getattr(_this_thread, "holds_lock", False)
    descriptor = None if is_nested else _open_lock_file()
    if descriptor is None:
        yield
        return
    try:
        _acquire(descriptor, time.monotonic() + wait_s)
        _this_thread.holds_lock = True
        yield
    finally:
        _this_thread.holds_lock = False
        os.close(descriptor)


def card_wanted() -> bool:
    """Whether anyone is waiting in `card_lock`. Only Linux can tell."""
    descriptor = _open_lock_file()
    if descriptor is None:
        return False
    try:
        if sys.platform == "linux":
            with suppress(OSError):  # Ask whether any record lock would stand in the way of an exclusive one.
                return _record_lock(descriptor, fcntl.F_OFD_GETLK, fcntl.F_WRLCK) != fcntl.F_UNLCK
        return False
    finally:
        os.close(descriptor)


def _acquire(descriptor: int, deadline_s: float) -> None:
    while True:
        with suppress(BlockingIOError):
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return
        if time.monotonic() >= deadline_s:
            raise MeasurementError(
                "device_busy", "The service or another wallsense command is using the sound card. Let it finish."
            )
        if sys.platform == "linux":
            with suppress(OSError):  # Announce that this process is waiting.
                _record_lock(descriptor, fcntl.F_OFD_SETLK, fcntl.F_RDLCK)
        time.sleep(RETRY_INTERVAL_S)


def _record_lock(descriptor: int, command: int, lock_type: int) -> int:
    """Set or test a record lock on the whole file. Returns the type of lock that the kernel answers with."""
    request = struct.pack("h62x", lock_type)  # `struct flock` begins with the type. Zeros after it mean the whole file.
    answer: int = struct.unpack_from("h", fcntl.fcntl(descriptor, command, request))[0]
    return answer


def _open_lock_file() -> int | None:
    """A descriptor, or None if no lock file can be opened or made.

    The card is then used without a lock. Measuring matters more than taking turns, and a take that clashes with
    another is refused anyway.
    """
    flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK  # Reading is enough for flock, so any user's file will do.
    for path in _lock_paths():
        # Try without O_CREAT first: in a sticky folder, Linux can refuse that flag on a file that another user owns.
        with suppress(OSError):
            return os.open(path, flags)
        with suppress(OSError):
            descriptor = os.open(path, flags | os.O_CREAT)
            with suppress(OSError):
                os.fchmod(descriptor, 0o644)  # Other users must be able to open it, whatever the umask.
            return descriptor
    return None


def _lock_paths() -> Iterator[Path]:
    """The lock's file, and then one in the temporary folder for a machine on which the first cannot be made."""
    yield Path(os.environ.get(LOCK_VARIABLE) or LOCK_PATH)
    with suppress(FileNotFoundError):
        yield Path(tempfile.gettempdir(), LOCK_PATH.name)
