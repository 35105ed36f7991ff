"""Noticing that a file has been written. Free of numpy."""

import math
import time
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

SETTLE_S = 1.0  # its writer may not replace it in one go

Stamp: TypeAlias = tuple[int, int, int] | None


def stamp(path: Path) -> Stamp:
    """It changes whenever the file does. None if that is absent or empty."""
    try:
        status = path.stat()
    except OSError:
        return None
    return (status.st_ino, status.st_mtime_ns, status.st_size) if status.st_size else None


@dataclass
class FileWatch:
    seen: Stamp = None
    settled_at_s: float = math.inf

    def has_changed(self, path: Path) -> bool:
        """True once for each change, when the file is there, is not empty, and has been left alone for a while."""
        if (now := stamp(path)) != self.seen:
            self.seen, self.settled_at_s = now, time.monotonic() + SETTLE_S
        if now is None or time.monotonic() < self.settled_at_s:
            return False
        self.settled_at_s = math.inf
        return True
