"""Writing files without losing any, and noticing when another program has written one. Free of numpy.

A file is written under a temporary name and then renamed, so that a reader, or the next boot after a power cut, finds
either the old file or the new one, whole. Before a user's file is replaced, a copy can be kept. The copy stays in the
same folder, so that the relative paths in it still hold. If it cannot be made, InputError is raised and nothing is
replaced.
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

from wallsense.base.errors import InputError
from wallsense.base.text import read_bytes

DRAFT_NAME = ".wallsense-{}.tmp"  # a file's name while it is being written
MAX_COPY_BYTES = 16 << 20  # a larger file is neither copied nor replaced, since it was surely named by mistake
SETTLE_S = 1.0  # how long a watched file must stay unchanged, since its writer may write it in several steps

Stamp: TypeAlias = tuple[int, int, int] | None  # a file's inode, modification time and size


def check_writable(path: Path) -> None:
    """Refuse a path that cannot be written. Commands call this before they make a sound or ask the user to work."""
    folder_is_writable = os.access(f"{path.parent}/.", os.W_OK)  # with "/." at its end, a path must be a folder
    is_folder = os.access(f"{path}/.", os.F_OK)
    if is_folder or not folder_is_writable:
        raise InputError("cannot_write", f"Cannot write {path}. Name a file in a folder that this user may write to.")


def make_folder(folder: Path, mode: int = 0o777) -> None:
    """Make a folder and its parents, unless it is there already."""
    try:
        folder.mkdir(mode, parents=True, exist_ok=True)
    except OSError as error:
        raise InputError("cannot_write", f"Cannot make {folder}: {error.strerror}. Name another folder.") from None


def write_atomically(path: Path, data: bytes, mode: int = 0o666) -> None:
    """Write a file that the user named, in one step and through any symbolic link.

    A new file gets `mode`. An existing one keeps its permissions, as far as `mode` allows them.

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
    """Write one of wallsense's own files in one step. A symbolic link is replaced, not followed. Raises OSError."""
    draft = path.with_name(DRAFT_NAME.format(os.urandom(6).hex()))
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            _copy_access_rights(path, file.fileno(), mode)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()
    _flush_folder(path.parent)


def _copy_access_rights(original: Path, descriptor: int, mode: int) -> None:
    """Give an open file the permissions and the group of `original`, and also its owner if this is root."""
    with suppress(FileNotFoundError, PermissionError):
        old = original.stat()
        os.fchmod(descriptor, stat.S_IMODE(old.st_mode) & (mode | 0o111))
        # A sandbox may forbid fchown altogether, so it is called only if there is something to change.
        if (old.st_uid, old.st_gid) != (os.geteuid(), os.getegid()):
            os.fchown(descriptor, old.st_uid if os.geteuid() == 0 else -1, old.st_gid)


def _flush_folder(folder: Path) -> None:
    """Make a rename survive a power cut. Not every file system can do that, and the file is in place either way."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def keep_copy(path: Path, label: str) -> Path:
    """Copy a file to `NAME.label`, or `NAME.label-2` and so on, and return the copy. An identical copy is reused.

    The label comes last, so that a program which loads all of a folder's `*.conf` or `*.yml` does not load the copy.
    """
    copy, number = path.with_name(f"{path.name}.{label}"), 1
    while os.path.lexists(copy):
        with suppress(OSError):
            if not copy.is_symlink() and filecmp.cmp(path, copy, shallow=False):
                return copy
        number += 1
        copy = path.with_name(f"{path.name}.{label}-{number}")
    return _copy(path, copy)


def write_keeping_old(path: Path, data: bytes) -> Path | None:
    """Write a file, and return where the one that it replaced is kept. That is None if nothing would be lost."""
    would_lose = os.path.isfile(path) and read_bytes(path, MAX_COPY_BYTES) != data  # noqa: PTH113 - never raises
    kept = _copy(path, unused_name(path)) if would_lose else None
    write_atomically(path, data)
    return kept


def unused_name(path: Path) -> Path:
    """The first of `STEM.old-1.SUFFIX`, `STEM.old-2.SUFFIX` and so on that does not exist."""
    names = (path.with_name(f"{path.stem}.old-{number}{path.suffix}") for number in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))


def _copy(path: Path, copy: Path) -> Path:
    """Copy a file with its permissions, so that a private file stays private."""
    write_atomically(copy, read_bytes(path, MAX_COPY_BYTES), path.stat().st_mode & 0o666)
    return copy


def stamp(path: Path) -> Stamp:
    """A value that changes whenever the file does. It is None while the file is absent or empty."""
    try:
        status = path.stat()
    except OSError:
        return None
    return (status.st_ino, status.st_mtime_ns, status.st_size) if status.st_size else None


@dataclass
class FileWatch:
    """Tells a caller who polls it when another program has finished changing a file."""

    last_stamp: Stamp = None
    settled_at_s: float = math.inf  # on the monotonic clock. Infinite while no change awaits its report

    def has_changed(self, path: Path) -> bool:
        """True once for each change, as soon as the file exists, is not empty, and has not changed for SETTLE_S."""
        current = stamp(path)
        if current != self.last_stamp:
            self.last_stamp, self.settled_at_s = current, time.monotonic() + SETTLE_S
        if current is None or time.monotonic() < self.settled_at_s:
            return False
        self.settled_at_s = math.inf
        return True
