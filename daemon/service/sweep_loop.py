"""Measuring by sweep, whenever the schedule allows and someone or something wants it, and listening in between."""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from contextlib import AsyncExitStack, aclosing, suppress

from wallsense.daemon.config import Config
from wallsense.daemon.jobs import Sweep
from wallsense.daemon.level import Attempt, Reading, SweepLevel, explain
from wallsense.daemon.protocol.messages import Message
from wallsense.daemon.service.clock import WallClock
from wallsense.daemon.service.listening_loop import ListeningLoop
from wallsense.daemon.service.result_store import ResultStore
from wallsense.daemon.service.schedule import Schedule, refuse_in_quiet_hours
from wallsense.daemon.service.tasks import until_one_ends
from wallsense.daemon.service.worker_process import run_job
from wallsense.drivers.files.watch import stamp
from wallsense.drivers.players.transport import Transport
from wallsense.dsp.errors import MeasurementError, WallsenseError

LONGEST_SLEEP_S = 30.0  # quiet hours follow the wall clock, which can be set at any time

log = logging.getLogger(__name__)


class SweepLoop:
    def __init__(
        self,
        config: Config,
        store: ResultStore,
        listening: ListeningLoop,
        progressed: Callable[[], None],
        finished: Callable[[WallsenseError | None], None],
    ) -> None:
        self._schedule = Schedule(config, time.monotonic(), store.awaits_first, store.age_s)
        self._stage: str | None = None  # what the worker is doing; None between measurements
        self._store = store
        self._listening = listening
        self._progressed = progressed
        self._finished = finished
        self._level = SweepLevel()
        self._level_dbfs: float | None = None  # as requested
        self._sounded = False  # in this measurement
        self._wake = asyncio.Event()
        self._clock = WallClock()
        self.warning: str | None = None  # about the player's commands, at the last measurement

    def request(self, level_dbfs: float | None) -> None:
        """Ask for a sweep, or join the one that is under way. The first to ask sets the level."""
        if self._stage is None and not self._schedule.requested:
            self._schedule.request(time.monotonic(), self._clock.time_of_day())
            self._level_dbfs = level_dbfs
            self._wake.set()

    def reconfigure(self, config: Config) -> None:
        self._schedule.config = config
        if self._store.awaits_first:
            self._schedule.start_afresh(time.monotonic())
        self._wake.set()

    def status(self) -> Message:
        if self._stage:
            return {"state": "measuring", "stage": self._stage, "waiting_for": None, "next_sweep_in_s": None}
        wait_s, reason = self._next_sweep()
        next_sweep_in_s = round(wait_s, 1) if wait_s < math.inf else None
        idle = {"state": "idle", "stage": None, "waiting_for": reason, "next_sweep_in_s": next_sweep_in_s}
        return idle | (self._listening.status() if self._schedule.config.listen.enabled else {})

    async def run(self) -> None:
        """The listening worker ends before a sweep's begins, so that two never take up memory at once."""
        while True:
            config = self._schedule.config
            if self._next_sweep()[0]:
                listening = [self._listening.run(config)] if config.listen.enabled else []
                await until_one_ends([self._until_due_or_reloaded(config), *listening])
            else:
                await self._measure()

    async def _until_due_or_reloaded(self, config: Config) -> None:
        while self._schedule.config is config and (wait_s := self._next_sweep()[0]):
            self._wake.clear()
            self._drop_late_request()
            with suppress(TimeoutError):
                async with asyncio.timeout(min(wait_s, LONGEST_SLEEP_S)):
                    await self._wake.wait()

    def _next_sweep(self) -> tuple[float, str]:
        return self._schedule.next_sweep(time.monotonic(), self._clock.time_of_day(), self._clock.synchronised)

    def _drop_late_request(self) -> None:
        """Quiet hours can begin while a request is held."""
        if self._schedule.requested:
            try:
                refuse_in_quiet_hours(self._schedule.config, self._clock.time_of_day())
            except MeasurementError as refusal:
                self._schedule.requested = False
                self._finished(refusal)

    async def _measure(self) -> None:
        config, asked_dbfs = self._schedule.config, self._level_dbfs if self._schedule.requested else None
        profile = stamp(config.profile)
        self._sounded, self.warning = False, None
        self._enter("starting")
        async with AsyncExitStack() as worker:
            attempt, correction = await self._attempt(config, self._level.first(config, asked_dbfs), worker)
            # By the present config: a reload may have brought quiet hours, or a lower cap.
            level_dbfs = self._level.second(self._schedule.config, asked_dbfs, attempt, self._clock.time_of_day())
            if level_dbfs is not None:
                log.info("%s. Trying %g dBFS.", explain(attempt), level_dbfs)
                await worker.aclose()
                second, second_correction = await self._attempt(config, level_dbfs, worker)
                attempt = await asyncio.to_thread(self._level.conclude, config, attempt, second)
                correction = second_correction or correction
            if attempt.error:
                self._schedule.failed(time.monotonic(), self._sounded)
            else:
                await self._store.accept(attempt.report, correction, config.correction, profile)
                self._schedule.succeeded(time.monotonic())
            self._stage = None
            self._finished(attempt.error)  # before the worker is reaped: subscribers need not wait for that

    async def _attempt(self, config: Config, level_dbfs: float, worker: AsyncExitStack) -> tuple[Attempt, Message]:
        """With the correction, if there is a report. Closing `worker` ends the process."""
        job = Sweep(config, level_dbfs, self._store.message("correction"))
        player = Transport(config.player, config.state_dir)
        told: Message = {"stage": "starting"}  # the worker's events so far
        self._enter("starting")
        try:
            # The music comes back when the service is stopped, too.
            worker.push_async_callback(lambda: asyncio.shield(asyncio.wrap_future(player.resume())))
            await asyncio.wrap_future(player.pause())
            events = await worker.enter_async_context(aclosing(run_job(job)))
            while "report" not in told:
                told |= await anext(events)
                if told["stage"] == "analysing":  # compiling shows only once the analysis waits for it
                    self._enter("compiling" if told.get("compiles") else "analysing")
                    await asyncio.wrap_future(player.resume())
                else:
                    self._enter(told["stage"])
            return Attempt(level_dbfs, _reading(told), told["report"]), told["correction"]
        except WallsenseError as error:
            await worker.aclose()
            return Attempt(level_dbfs, _reading(told), error=error), {}
        finally:
            # A gap in the music is as noticeable as a sweep, so it is not repeated without end either.
            self._sounded |= told.get("sounded") or player.interrupted
            self.warning = player.warning or self.warning

    def _enter(self, stage: str) -> None:
        if stage != self._stage:
            self._stage = stage
            self._progressed()


def _reading(told: Message) -> Reading | None:
    return Reading(**told["reading"]) if "reading" in told else None
