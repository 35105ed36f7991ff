"""Running loops side by side, and ending them for certain."""

import asyncio
from collections.abc import Coroutine, Sequence
from typing import Any

CANCEL_AGAIN_S = 5.0  # outlasts a worker's fade and its reaping


async def until_one_ends(loops: Sequence[Coroutine[Any, Any, object]]) -> None:
    """Then cancel the rest, wait for them, and raise the first's error, if any.

    A cancellation can be lost, as while asyncio starts a process. So unlike a TaskGroup, this one insists.
    """
    tasks = [asyncio.create_task(loop) for loop in loops]
    try:
        ended, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        await _end(tasks)
    for task in ended:
        task.result()


async def _end(tasks: list[asyncio.Task[object]]) -> None:
    own_cancellation = None
    while running := [task for task in tasks if task.cancel()]:
        try:
            await asyncio.wait(running, timeout=CANCEL_AGAIN_S)
        except asyncio.CancelledError as cancellation:
            own_cancellation = cancellation
    if own_cancellation:
        raise own_cancellation
