"""Keeping a copy of a file that is about to be replaced. Free of numpy.

The copy stays in the same folder, where its relative paths still hold. If none can be made, InputError is raised, and
the file must stay.
"""

import filecmp
import itertools
import os
from contextlib import suppress
from pathlib import Path

from wallsense.drivers.files.atomic import write_atomically
from wallsense.dsp.text.reading import open_file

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


def keep_numbered_copy(path: Path, replacement: bytes) -> Path | None:
    """As `STEM.old-1.SUFFIX` and so on, for a profile or config to go back to. None if nothing would be lost."""
    if not os.path.isfile(path) or read_replaced(path) == replacement:  # noqa: PTH113 - Path.is_file can raise
        return None
    return _copy(path, unused_name(path))


def unused_name(path: Path) -> Path:
    names = (path.with_name(f"{path.stem}.old-{number}{path.suffix}") for number in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))


def read_replaced(path: Path) -> bytes:
    with open_file(path, REPLACED_LIMIT_BYTES) as file:
        return file.read()


def _copy(path: Path, copy: Path) -> Path:
    """No more people may read it than the original."""
    write_atomically(copy, read_replaced(path), path.stat().st_mode & 0o666)
    return copy
