"""The files in the service's state folder: reading them, writing them in the background, and sparing the disk.

A disk that fails, or a file that is damaged, costs only a warning. A damaged file is never overwritten: it is set
aside first. This module imports no numpy.
"""

import asyncio
import logging
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

from msgspec import Struct

from wallsense.base.schema import shown
from wallsense.base.text import read_text
from wallsense.daemon.protocol.messages import Message, decode, encode, to_message
from wallsense.drivers.files.saving import keep_copy, write_atomically
from wallsense.dsp.errors import InputError

MAX_STORE_WAIT_S = 1.0  # what is stored before it is published is published anyway if the disk takes longer than this
# How often `LateWriter` writes: a burst of writes this far apart, and then one for each of the longer intervals.
MIN_WRITE_GAP_S, BURST_WRITES, SUSTAINED_WRITE_GAP_S = 2.0, 30, 120.0

DISK = ThreadPoolExecutor(1)  # an SD card can take seconds over a write. Python lets the writes finish before it exits

Content = TypeVar("Content")

log = logging.getLogger(__name__)


class StateFile:
    """One file of the state folder.

    Attributes:
        warning: What is wrong with it, if anything.
    """

    def __init__(self, path: Path, if_damaged: str, if_unsaved: str) -> None:
        """The last two arguments are the warnings for a file that cannot be read or written, with {} for the cause."""
        self.warning: str | None = None
        self._path, self._if_damaged, self._if_unsaved = path, if_damaged, if_unsaved
        self._is_unreadable = False

    def load(self, read: Callable[[Path], Content | None]) -> Content | None:
        """What `read` gives for the file's folder, or None if it raises InputError."""
        try:
            return read(self._path.parent)
        except InputError as error:
            self._is_unreadable = True
            self.warn(self._if_damaged.format(error))
            return None

    def save(self, write: Callable[[Path, Content], None], content: Content) -> Future[None]:
        """Call `write` with the file's folder and the content, in the background."""
        return DISK.submit(self._save, write, content)

    async def save_and_wait(self, write: Callable[[Path, Content], None], content: Content) -> None:
        await asyncio.wait([asyncio.wrap_future(self.save(write, content))], timeout=MAX_STORE_WAIT_S)

    def warn(self, warning: str) -> None:
        if warning != self.warning:
            log.warning("%s", warning)
        self.warning = warning

    def _save(self, write: Callable[[Path, Content], None], content: Content) -> None:
        try:
            if self._is_unreadable and self._path.is_file():
                log.info("The earlier %s is kept as %s.", self._path.name, keep_copy(self._path, "set-aside"))
            self._is_unreadable = False
            write(self._path.parent, content)
            self.warning = None
        except (OSError, InputError) as error:
            self.warn(self._if_unsaved.format(error))


class LateWriter:
    """Writes at once after a change, unless there have been many of late. Then the changes share a later write."""

    def __init__(self, write: Callable[[], None], clock: Callable[[], float] = time.monotonic) -> None:
        """`write` stores whatever has changed."""
        self._write, self._clock = write, clock
        self._timer: asyncio.TimerHandle | None = None
        self._allowed_from_s = self._paid_off_s = clock()  # the latter is when a whole burst would be allowed again

    @property
    def wait_s(self) -> float:
        """How long it is until the next write is allowed."""
        return max(self._allowed_from_s - self._clock(), 0)

    def note_change(self) -> None:
        if not self.wait_s:
            self.flush()
        elif self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(self.wait_s, self.flush)

    def flush(self) -> None:
        if self._timer:
            self._timer.cancel()
        now_s, self._timer = self._clock(), None
        self._paid_off_s = max(self._paid_off_s, now_s) + SUSTAINED_WRITE_GAP_S
        self._allowed_from_s = max(
            now_s + MIN_WRITE_GAP_S, self._paid_off_s - (BURST_WRITES - 1) * SUSTAINED_WRITE_GAP_S
        )
        self._write()


def read_state(path: Path, known_format: int, limit_bytes: int) -> Message | None:
    """The object in a file of the state folder, or None if there is no file.

    Raises:
        InputError: if the file is damaged, or has another format.
    """
    try:
        if not path.exists():
            return None
        stored = decode(read_text(path, limit_bytes))
    except (OSError, ValueError) as error:
        raise InputError("bad_state", f"{path} is damaged: {error}.") from None
    if "format" not in stored:
        raise InputError("bad_state", f"{path} is damaged: it lacks 'format'.")
    if stored["format"] != known_format:
        found = shown(stored["format"])
        raise InputError("bad_state", f"{path} is another release's: its format is {found}, not {known_format}.")
    return stored


def write_state(path: Path, content: Message | Struct) -> None:
    """Raises OSError or InputError if the disk refuses. The earlier file is then left as it was."""
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, encode(to_message(content) if isinstance(content, Struct) else content) + b"\n")
