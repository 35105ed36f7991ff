"""Compiling loops with numba, and keeping the machine code on disk for the next process.

numba's own cache will not do on a device, for three reasons. It runs whatever a damaged file holds. It does not read a
folder that it cannot write to, such as the one that the installer has filled. And it watches only a function's own
source file, although the compiler copies constants and inlines functions from other files.

So each function gets the cache below instead. That uses private parts of numba, which is why pyproject.toml caps
numba's version.
"""

import hashlib
import inspect
import os
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite
import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

Function = TypeVar("Function", bound=Callable[..., Any])

# The `fastmath` flags allow sums to be reordered, which lets them vectorise. NaN and infinity keep their meaning.
OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz", "arcp"}}
CHECKSUM_BYTES = 32  # a SHA-256, at the start of each file
LIBRARY_VERSIONS = (numba.__version__, llvmlite.__version__, np.__version__)
# Imports point one way, so code in dsp/ can be made from no other source of ours than these two folders.
SOURCE_FOLDERS = (Path(__file__).parents[1] / "base", Path(__file__).parent)

spare_folders: list[Path] = []  # a caller may add folders here, which are used if the usual ones cannot be written


def compiled(function: Function) -> Function:
    """Have numba compile the function at its first call, unless its code is on disk.

    The code on disk is renewed when any source file changes in base/, in dsp/ or in the function's own folder, and
    with each new version of numba, llvmlite or numpy.
    """
    dispatcher = numba.njit(**OPTIONS)(function)
    dispatcher._cache = _CheckedCache(function)  # where `cache=True` puts numba's own
    return cast(Function, dispatcher)


class _CheckedCache(NullCache):  # type: ignore[misc]
    """The stored code of one function, with a file for each signature and processor.

    A file's checksum covers both its code and all that the code was made from. So a file that is damaged and one that
    is out of date are rejected in the same way.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._source, self._name = Path(inspect.getfile(function)), function.__name__
        # The sources are read now, since an upgrade may replace them before the first call.
        self._source_digests = [_source_digest(folder) for folder in (*SOURCE_FOLDERS, self._source.parent)]
        self._owner = self._source.stat().st_uid

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """The code from the first folder that has a valid file. None makes numba compile."""
        rtsys.initialize(target_context)  # stored code needs only this runtime. The whole compiler would take 50 MB
        for path in self._paths(sig, target_context.codegen()):
            with suppress(OSError), path.open("rb") as file:
                if os.fstat(file.fileno()).st_uid not in (0, os.geteuid(), self._owner):
                    continue  # otherwise a command under sudo would run code that the service's user has written
                stored = file.read()
                checksum, code = stored[:CHECKSUM_BYTES], stored[CHECKSUM_BYTES:]
                if checksum == self._checksum(path, code):
                    return CompileResult._rebuild(target_context, *pickle.loads(code))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        """Store the code in the first folder that can be written. If there is none, the next start compiles again."""
        if cres.library.has_dynamic_globals:  # such code holds addresses that are valid only in this process
            return
        code = dumps(cres._reduce())
        for path in self._paths(sig, cres.codegen):
            with suppress(OSError):
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(self._checksum(path, code) + code)
                return

    def _paths(self, sig: Any, codegen: Any) -> list[Path]:
        """Where the file may be, best first. /tmp is not among them, since other users could put code there."""
        variant = repr((self._source, sys.implementation.cache_tag, sig, codegen.magic_tuple()))
        name = f"{self._name}-{hashlib.sha256(variant.encode()).hexdigest()[:16]}.nbc"
        users_cache = os.environ.get("XDG_CACHE_HOME") or Path(os.environ.get("HOME", ""), ".cache")
        folders = (
            Path(os.environ.get("NUMBA_CACHE_DIR", "")),
            self._source.with_name("__pycache__"),
            Path(users_cache, "wallsense"),
            *spare_folders,
            Path(os.environ.get("RUNTIME_DIRECTORY", "")),
        )
        return [folder / name for folder in folders if folder.is_absolute()]  # an unset variable gives a relative path

    def _checksum(self, path: Path, code: bytes) -> bytes:
        made_from = (path.name, LIBRARY_VERSIONS, self._source_digests)
        return hashlib.sha256(repr(made_from).encode() + code).digest()


@cache
def _source_digest(folder: Path) -> bytes:
    """A digest of all Python files in and below this folder."""
    digest = hashlib.sha256()
    for path in sorted(folder.rglob("*.py")):
        with suppress(FileNotFoundError):  # a link to a file that has since been deleted
            digest.update(path.read_bytes())
    return digest.digest()
