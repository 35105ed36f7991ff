"""A copy of a profile or config that is about to be replaced. Free of numpy."""

import itertools
import os
from pathlib import Path

from wallsense.drivers.files.atomic import write_atomically
from wallsense.drivers.files.text import open_file

REPLACED_LIMIT_BYTES = 16 << 20  # what is replaced may be any file, but one this large was surely named by mistake


def keep_numbered_copy(path: Path, replacement: bytes) -> Path | None:
    """The copy stays in the same folder, where its relative paths still hold."""
    if not os.path.isfile(path):  # noqa: PTH113 - Path.is_file raises for a name that is too long
        return None
    with open_file(path, REPLACED_LIMIT_BYTES) as file:
        old = file.read()
    if old == replacement:
        return None
    write_atomically(kept := unused_name(path), old)
    return kept


def unused_name(path: Path) -> Path:
    names = (path.with_name(f"{path.stem}.old-{number}{path.suffix}") for number in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))
