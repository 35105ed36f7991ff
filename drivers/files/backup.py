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
from wallsense.dsp.text.reading import read_bytes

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
