"""Replace a file so that a reader, or a power cut, finds the old one or the new one. Free of numpy."""

import os
import stat
from contextlib import suppress
from pathlib import Path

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
