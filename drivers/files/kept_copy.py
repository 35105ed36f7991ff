"""Keep a file that is about to be replaced. Free of numpy."""

import filecmp
import itertools
import os
import shutil
from contextlib import suppress
from pathlib import Path

from wallsense.dsp.errors import InputError


def keep_copy(path: Path, label: str) -> Path:
    """Copy it to `NAME.label`, or `NAME.label-2` and so on, unless one of those holds the same already.

    The label comes last, so that no program that reads a folder's `*.conf` or `*.yml` takes the copy up.

    Raises:
        InputError: `cannot_write`, and then the file must stay.
    """
    names = (f"{path.name}.{label}{f'-{number}' * (number > 1)}" for number in itertools.count(1))
    try:
        while os.path.lexists(copy := path.with_name(next(names))):
            if copy.is_file() and not copy.is_symlink() and filecmp.cmp(path, copy, shallow=False):
                return copy
        _copy(path, copy)
    except OSError as error:
        raise InputError(
            "cannot_write",
            f"Cannot keep a copy of {path}, so it stays as it is: {error.strerror}. "
            "Check its folder, permissions and free space.",
        ) from None
    return copy


def _copy(path: Path, copy: Path) -> None:
    mode = path.stat().st_mode & 0o666
    with path.open("rb") as old, open(copy, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as new:
        try:
            shutil.copyfileobj(old, new)
            new.flush()
            os.fsync(new.fileno())
        except OSError:
            with suppress(OSError):
                copy.unlink()
            raise
