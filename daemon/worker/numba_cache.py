"""Keeping numba's cache usable on a device, where disks fill up, turn read-only and lose power in mid-write."""

import os
import pickle
import shutil
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

CACHE_VARIABLE = "NUMBA_CACHE_DIR"
PROBE_BYTES = 1 << 16
PACKAGE = Path(__file__).parent


def choose_cache(state_dir: Path) -> None:
    """Call before numba is imported: it ignores, even for reading, a cache that it cannot write."""
    given = os.environ.get(CACHE_VARIABLE)
    if _is_writable(Path(given)) if given else os.access(PACKAGE, os.W_OK):
        return
    # Nothing under /tmp: the cache holds code, so only this user may be able to write it.
    runtime_dirs = [os.environ.get(name) for name in ("RUNTIME_DIRECTORY", "XDG_RUNTIME_DIR")]
    numbas_own = Path(os.environ.get("XDG_CACHE_HOME") or Path(os.environ.get("HOME", ""), ".cache"), "numba")
    folders = [numbas_own, state_dir / "cache", *(Path(name, "wallsense-cache") for name in runtime_dirs if name)]
    for folder in folders:
        if folder.is_absolute() and _is_writable(folder):
            if given and not any(folder.iterdir()):
                with suppress(OSError):
                    shutil.copytree(given, folder, dirs_exist_ok=True, copy_function=shutil.copyfile)
            os.environ[CACHE_VARIABLE] = str(folder)
            return


def load(compiling: Callable[[bool], None] = lambda _: None) -> None:
    """Load the compiled code. From now on, `compiling` is told whenever numba starts and stops compiling."""
    from numba.core import event
    from numba.extending import is_jitted

    from wallsense.dsp.pipeline import warm_up

    class Listener(event.Listener):  # type: ignore[misc]
        depth = 0

        def on_start(self, _: Any) -> None:
            self.depth += 1
            compiling(True)

        def on_end(self, _: Any) -> None:
            self.depth -= 1
            if not self.depth:
                compiling(False)

    event.register("numba:compile", Listener())
    try:
        warm_up()
    except (EOFError, pickle.UnpicklingError):  # numba never syncs its files, and never mends them
        for module in [module for name, module in sys.modules.items() if name.startswith("wallsense.dsp.")]:
            for function in filter(is_jitted, vars(module).values()):
                function.recompile()  # which empties its cache first
        warm_up()


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(bytes(PROBE_BYTES))
    except OSError:
        return False
    return True
