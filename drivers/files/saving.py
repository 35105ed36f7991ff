"""Replace a file so that a reader, or a power cut, finds the old one or the new one. Free of numpy.

Keeping a copy of a file that is about to be replaced. Free of numpy.

The copy stays in the same folder, where its relative paths still hold. If none can be made, InputError is raised, and
the file must stay.

Noticing that a file has been written. Free of numpy.
"""

import filecmp
import itertools
import math
import os
import stat
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from wallsense.base.text import read_bytes
from wallsense.dsp.errors import InputError

DRAFT_NAME = ".wallsense-{}.tmp"


def check_writable(path: Path) -> None:
    """So that a command can refuse before it makes any sound, or asks for ten minutes of turning."""
    if not os.access(f"{path.parent}/.", os.W_OK) or os.access(f"{path}/.", os.F_OK):
        raise InputError("cannot_write", f"Cannot write {path}. Name a file in a folder that this user may write to.")


def make_folder(folder: Path, mode: int = 0o777) -> None:
    try:
        folder.mkdir(mode, parents=True, exist_ok=True)
    except OSError as error:
        raise InputError("cannot_write", f"Cannot make {folder}: {error.strerror}. Name another folder.") from None


def write_atomically(path: Path, data: bytes, mode: int = 0o666) -> None:
    """Write through any symbolic link, keeping the permissions of a file that exists; a new one gets `mode`.

    Raises:
        InputError: `cannot_write`, with the old file untouched.
    """
    try:
        if path.exists() and not path.is_file():  # such as /dev/stdout, which must not be replaced
            path.write_bytes(data)
        else:
            replace_atomically(Path(os.path.realpath(path)), data, mode)
    except OSError as error:
        raise InputError(
            "cannot_write", f"Cannot write {path}: {error.strerror}. Check its folder, permissions and free space."
        ) from error


def replace_atomically(path: Path, data: bytes, mode: int = 0o666) -> None:
    """For wallsense's own files: a link is replaced, and not followed. Raises OSError."""
    draft = path.with_name(DRAFT_NAME.format(os.urandom(6).hex()))
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            with suppress(FileNotFoundError, PermissionError):
                old = path.stat()
                os.fchmod(file.fileno(), stat.S_IMODE(old.st_mode) & (mode | 0o111))
                if (old.st_uid, old.st_gid) != (os.geteuid(), os.getegid()):  # a sandbox may forbid the call itself
                    os.fchown(file.fileno(), old.st_uid if os.geteuid() == 0 else -1, old.st_gid)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()
    with suppress(OSError):  # not every file system can flush a folder, and the file is in place by now
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


REPLACED_LIMIT_BYTES = 16 << 20  # what is replaced may be any file, but one this large was surely named by mistake


def keep_copy(path: Path, label: str) -> Path:
    """As `NAME.label`, or `NAME.label-2` and so on, unless one of those holds the same already.

    The label comes last, so that no program that reads a folder's `*.conf` or `*.yml` takes the copy up.
    """
    names = (f"{path.name}.{label}{f'-{number}' * (number > 1)}" for number in itertools.count(1))
    while os.path.lexists(copy := path.with_name(next(names))):
        with suppress(OSError):
            if not copy.is_symlink() and filecmp.cmp(path, copy, shallow=False):
                return copy
    return _copy(path, copy)


def write_keeping_old(path: Path, data: bytes) -> Path | None:
    """The old file is kept as `STEM.old-1.SUFFIX` and so on, to go back to. Returns None if nothing would be lost."""
    differs = os.path.isfile(path) and read_bytes(path, REPLACED_LIMIT_BYTES) != data  # noqa: PTH113 - never raises
    kept = _copy(path, unused_name(path)) if differs else None
    write_atomically(path, data)
    return kept


def unused_name(path: Path) -> Path:
    names = (path.with_name(f"{path.stem}.old-{number}{path.suffix}") for number in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))


def _copy(path: Path, copy: Path) -> Path:
    """No more people may read it than the original."""
    write_atomically(copy, read_bytes(path, REPLACED_LIMIT_BYTES), path.stat().st_mode & 0o666)
    return copy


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
