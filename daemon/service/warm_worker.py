"""A worker that stays for a minute after it has designed, so that the next move of a slider need not start a Python."""

import asyncio
import gc
import time
from collections.abc import AsyncGenerator, Callable
from contextlib import suppress

from wallsense.daemon.jobs import Check, Checked, Event, Job
from wallsense.daemon.service.worker_process import run_job
from wallsense.dsp.errors import MeasurementError, WallsenseError

KEEP_WARM_S = 60.0


class WarmWorker:
    """Runs one `Check` after another in the same process."""

    def __init__(self, rehearsal: Callable[[], Check]) -> None:
        """`rehearsal` gives a job like those that are to come. It loads their code and fills their tables."""
        self._rehearsal = rehearsal
        self._events: AsyncGenerator[Event, None] | None = None  # of the worker, while there is one
        self._jobs: asyncio.Queue[Job] = asyncio.Queue()
        self._turn = asyncio.Lock()
        self._wanted = asyncio.Event()
        self._wanted_until_s = 0.0  # on the monotonic clock

    def prepare(self) -> None:
        """Have a worker started, or keep the one that there is for longer."""
        self._wanted_until_s = time.monotonic() + KEEP_WARM_S
        self._wanted.set()

    async def check(self, job: Check) -> Checked:
        """Raises what `run_job` raises."""
        async with self._turn:
            was_warm = self._events is not None
            try:
                checked = await self._ask(job)
            except MeasurementError as error:
                if not was_warm or error.code != "worker_crashed":
                    raise
                checked = await self._ask(job)  # the worker may have been killed while it waited
            self.prepare()
            return checked

    async def run(self) -> None:
        """Starts the worker that `prepare` asks for, and ends it when its time is up. Runs until it is cancelled."""
        while await self._wanted.wait():
            try:
                async with self._turn:
                    if self._events is None:
                        with suppress(WallsenseError):  # the change that follows meets the same error, and reports it
                            await self._ask(self._rehearsal())
                while (wait_s := self._wanted_until_s - time.monotonic()) > 0:
                    await asyncio.sleep(wait_s)
            finally:
                self._wanted.clear()
                async with self._turn:
                    events, self._events = self._events, None
                    if events:
                        await events.aclose()
            gc.collect()

    async def _ask(self, job: Check) -> Checked:
        events, self._events = self._events, None  # an error ends the worker
        if events:
            self._jobs.put_nowait(job)
        else:
            self._jobs = asyncio.Queue()
            events = run_job(job, self._jobs)
        checked = await anext(events)
        assert isinstance(checked, Checked)
        self._events = events
        return checked
