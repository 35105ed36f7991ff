"""Loading the compiled code ahead of its use. Whatever is missing or damaged is compiled."""

from collections.abc import Callable
from pathlib import Path
from typing import Any


def load(state_dir: Path | None = None, compiling: Callable[[], None] = lambda: None) -> None:
    """From now on, `compiling` is called whenever numba starts on a function."""
    from numba.core import event

    from wallsense.dsp.jit import spare_folders
    from wallsense.dsp.pipeline import warm_up

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: Any) -> None:
            compiling()

        def on_end(self, _: Any) -> None:
            pass

    spare_folders[:] = [state_dir / "cache"] if state_dir else []
    event.register("numba:compile", Listener())
    warm_up()
