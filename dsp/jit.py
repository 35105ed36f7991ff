"""The one way that loops are compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., Any])


class _OptionalCache(FunctionCache):  # type: ignore[misc]
    """A disk that is full costs the next start its time, and not this one its result."""

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)


def compiled(function: Function) -> Function:
    """Compile with numba, cached on disk where that is possible. Sums may be reordered, which lets them vectorise.

    numba refreshes a cache only when the function's own file changes, so a compiled function
    calls compiled functions of its own file alone.
    """
    dispatcher = numba.njit(nogil=True, error_model="numpy", fastmath={"reassoc", "contract", "nsz", "arcp"})(function)
    with suppress(RuntimeError):  # no folder can be written
        dispatcher._cache = _OptionalCache(function)  # what `cache=True` does, with numba's own class
    return cast(Function, dispatcher)
