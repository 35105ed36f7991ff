"""A note on disk that the music is paused, so that it can be resumed if whoever paused it is killed. Free of numpy."""

import fcntl
import os
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

NOTE_FILE = "player.paused"
BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
LONGEST_DEBT_S = 3600.0  # music that starts by itself any later, or after a reboot, is a surprise
LARGEST_NOTE_BYTES = 4096


class PauseNote:
    """Its writer keeps it locked, and the kernel unlocks it when that dies. A disk that refuses it stops nothing."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / NOTE_FILE
        self._descriptor: int | None = None

    def write(self, players: Sequence[str]) -> None:
        self.remove()
        with suppress(OSError):
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o644)
            fcntl.flock(self._descriptor, fcntl.LOCK_EX)
            os.write(self._descriptor, BOOT_ID.read_bytes() + " ".join(players).encode())

    def inherit(self) -> list[str]:
        """The players in a note whose writer has died."""
        with suppress(OSError), os.fdopen(os.open(self._path, os.O_NOFOLLOW | os.O_NONBLOCK), "rb") as note:
            fcntl.flock(note, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._path.unlink()
            is_recent = time.time() - os.fstat(note.fileno()).st_mtime < LONGEST_DEBT_S
            if is_recent and note.readline(LARGEST_NOTE_BYTES) == BOOT_ID.read_bytes():
                return note.read(LARGEST_NOTE_BYTES).decode(errors="replace").split()
        return []

    def remove(self) -> None:
        if self._descriptor is not None:
            with suppress(OSError):
                self._path.unlink()
            os.close(self._descriptor)
            self._descriptor = None
