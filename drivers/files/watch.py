"""Noticing that a file has been written. Free of numpy."""

import math
import time
from dataclasses import dataclass
from pathlib import Path

SETTLE_S = 1.0  # its writer may not replace it in one go


@dataclass
class FileWatch:
    stamp: tuple[int, ...] = ()
    settled_at_s: float = math.inf

    def has_changed(self, path: Path) -> bool:
        """True once for each change, when the file is there, is not empty, and has been left alone for a while."""
        try:
            status = path.stat()
        except OSError:
            return False
        if (stamp := (status.st_ino, status.st_size, status.st_ctime_ns)) != self.stamp:
            self.stamp, self.settled_at_s = stamp, time.monotonic() + SETTLE_S
        if not status.st_size or time.monotonic() < self.settled_at_s:
            return False
        self.settled_at_s = math.inf
        return True
