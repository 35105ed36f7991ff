"""The one way that loops are compiled, and kept on disk for the next process.

numba's own cache will not do on a device: it runs whatever a damaged file holds, and it does not read a folder that
it cannot write, such as the one that the installer has filled.
"""

import hashlib
import inspect
import os
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, which lets them vectorise.
OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz", "arcp"}}
CHECKSUM_BYTES = 32

spare_folders: list[Path] = []  # for where none of the usual ones can be written


def compiled(function: Function) -> Function:
    """Compile with numba at the first call, unless the code is on disk.

    That is renewed only when the function's own file changes, so it calls compiled functions of that file alone.
    """
    dispatcher = numba.njit(**OPTIONS)(function)
    dispatcher._cache = _CheckedCache(function)  # where `cache=True` puts numba's own
    return cast(Function, dispatcher)


class _CheckedCache(NullCache):  # type: ignore[misc]
    """A file for each signature and processor. One that is damaged or out of date fails its checksum alike."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._source, self._name = Path(inspect.getfile(function)), function.__name__
        self._text = self._source.read_bytes()  # now, since an upgrade may replace it
        self._owner = self._source.stat().st_uid

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)  # all that finished code needs: the rest of the compiler takes 50 MB
        for path in self._paths(sig, target_context.codegen()):
            with suppress(OSError), path.open("rb") as file:
                if os.fstat(file.fileno()).st_uid not in (0, os.geteuid(), self._owner):
                    continue  # or a command under sudo would run what the service's user has written
                stored = file.read()
                if stored[:CHECKSUM_BYTES] == self._checksum(path, code := stored[CHECKSUM_BYTES:]):
                    return CompileResult._rebuild(target_context, *pickle.loads(code))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        """In the first folder that takes it. Where none does, the next start loses time, and this one nothing."""
        if cres.library.has_dynamic_globals:  # it holds addresses in this process
            return
        code = dumps(cres._reduce())
        for path in self._paths(sig, cres.codegen):
            with suppress(OSError):
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(self._checksum(path, code) + code)
                return

    def _paths(self, sig: Any, codegen: Any) -> list[Path]:
        """Nothing under /tmp: the files hold code, so no other user may be able to write them."""
        variant = repr((self._source, sys.implementation.cache_tag, sig, codegen.magic_tuple()))
        name = f"{self._name}-{hashlib.sha256(variant.encode()).hexdigest()[:16]}.nbc"
        given, runtime = (Path(os.environ.get(each, "")) for each in ("NUMBA_CACHE_DIR", "RUNTIME_DIRECTORY"))
        users = Path(os.environ.get("XDG_CACHE_HOME") or Path(os.environ.get("HOME", ""), ".cache"), "wallsense")
        folders = (given, self._source.with_name("__pycache__"), users, *spare_folders, runtime)
        return [folder / name for folder in folders if folder.is_absolute()]

    def _checksum(self, path: Path, code: bytes) -> bytes:
        made_from = (path.name, numba.__version__, self._text)
        return hashlib.sha256(repr(made_from).encode() + code).digest()
