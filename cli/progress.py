"""Progress on standard error: one line that a terminal rewrites, or an occasional plain line for a log."""

import shutil
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

from wallsense.dsp.text.reading import printable

LOG_EVERY_S = 5.0
CLEAR = "\r\x1b[K"

Item = TypeVar("Item")


def progress(items: Sequence[Item], label: str) -> Iterator[Item]:
    """Yield the items, counting them off. Call `clear` before printing anything meanwhile."""
    started_s = logged_s = time.monotonic()
    try:
        for done, item in enumerate(items):
            now_s = time.monotonic()
            line = f"{label} {done + 1} of {len(items)}" if len(items) > 1 else label
            if done > 1:
                line += f", about {(now_s - started_s) / done * (len(items) - done):.0f} s left"
            if sys.stderr.isatty() or now_s - logged_s >= LOG_EVERY_S:
                show(line)
                logged_s = now_s
            yield item
    finally:
        clear()


@contextmanager
def working(label: str) -> Iterator[None]:
    """Say what is going on, for as long as the block lasts."""
    show(f"{label}...")
    try:
        yield
    finally:
        clear()


def clear() -> None:
    if sys.stderr.isatty():
        print(CLEAR, end="", file=sys.stderr, flush=True)


def show(line: str) -> None:
    if sys.stderr.isatty():  # a line that wrapped could not be cleared
        print(CLEAR + printable(line)[: shutil.get_terminal_size().columns - 1], end="", file=sys.stderr, flush=True)
    else:
        print(printable(line), file=sys.stderr, flush=True)
