"""Running loops side by side, and ending them for certain.

The service's side of listening: it keeps a worker at it, and stores what that hears.

Measuring by sweep, whenever the schedule allows and someone or something wants it, and listening in between.
"""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Coroutine, Sequence
from contextlib import AsyncExitStack, aclosing, suppress
from typing import Any

from wallsense.daemon.config import Config
from wallsense.daemon.jobs import Listen, Sweep
from wallsense.daemon.level import KnownLevel
from wallsense.daemon.protocol.messages import Message
from wallsense.daemon.service.result_store import ResultStore
from wallsense.daemon.service.schedule import (
    FIRST_RETRY_S,
    LONGEST_RETRY_S,
    History,
    Schedule,
    WallClock,
    refuse_in_quiet_hours,
    take_up_history,
)
from wallsense.daemon.service.worker_process import run_job
from wallsense.drivers.files.saving import Stamp, stamp
from wallsense.drivers.players.pausing import Transport
from wallsense.dsp.errors import MeasurementError, WallsenseError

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


log = logging.getLogger(__name__)


class ListeningLoop:
    def __init__(self, store: ResultStore, progressed: Callable[[], None], heard: Callable[[], None]) -> None:
        self._store = store
        self._progressed = progressed
        self._heard = heard
        self._stage: str | None = "starting"
        self._waiting_for: str | None = None
        self._trouble: Message | None = None
        self._dropouts = 0

    def status(self) -> Message:
        """What stands in place of an idle sweep loop's."""
        status = {"state": "listening", "stage": self._stage, "waiting_for": self._waiting_for}
        return status | {"dropouts": self._dropouts} | ({"last_error": self._trouble} if self._trouble else {})

    async def run(self, config: Config) -> None:
        """Until it is cancelled."""
        retry_s, first = FIRST_RETRY_S, True
        try:
            while True:
                try:
                    await self._listen(config, first)
                    first = False
                except WallsenseError as error:
                    retry_s = FIRST_RETRY_S if self._waiting_for == "move" else retry_s
                    self._enter(None, "retry", error.to_json())
                await asyncio.sleep(retry_s)
                retry_s = min(2 * retry_s, LONGEST_RETRY_S)
        finally:
            self._stage, self._waiting_for, self._trouble = "starting", None, None

    async def _listen(self, config: Config, until_compiled: bool) -> None:
        """The compiler never gives back its 110 MB, so a worker that has used it makes way for one that only loads.

        That is done once: where no folder takes the code, every worker has to compile.
        """
        anchor, profile = self._store.newest.anchor if self._store.newest else None, stamp(config.profile)
        job = Listen(config, anchor, self._store.confirmed, self._store.message("correction"), self._store.standing)
        self._enter("starting", None, self._trouble)
        async with aclosing(run_job(job)) as events:
            async for event in events:
                if "report" in event:
                    await asyncio.shield(self._accept(event, job, profile))
                elif "compiles" in event:
                    self._enter("compiling", None, self._trouble)
                elif until_compiled and self._stage == "compiling":
                    return
                elif "waiting_for" in event:
                    self._dropouts += event.get("dropouts", 0)
                    self._enter(None, event["waiting_for"], event["trouble"])

    async def _accept(self, event: Message, job: Listen, profile: Stamp) -> None:
        await self._store.accept(event, job.config.correction, profile)
        self._heard()

    def _enter(self, stage: str | None, waiting_for: str | None, trouble: Message | None) -> None:
        if trouble and trouble["code"] != (self._trouble or {}).get("code"):
            log.warning("Listening: %s [%s]", trouble["message"], trouble["code"])
        if (stage, waiting_for, trouble) != (self._stage, self._waiting_for, self._trouble):
            self._stage, self._waiting_for, self._trouble = stage, waiting_for, trouble
            self._progressed()


LONGEST_SLEEP_S = 30.0  # quiet hours follow the wall clock, which can be set at any time


class SweepLoop:
    def __init__(
        self,
        config: Config,
        store: ResultStore,
        listening: ListeningLoop,
        progressed: Callable[[], None],
        finished: Callable[[WallsenseError | None], None],
    ) -> None:
        history, is_first_start = take_up_history(config.state_dir, store.awaits_first, store.can_store)
        self._schedule = Schedule(config, time.monotonic(), history, is_first_start, store.age_s)
        self._saved: History | None = None
        self._stage: str | None = None  # what the worker is doing; None between measurements
        self._store = store
        self._listening = listening
        self._progressed = progressed
        self._finished = finished
        self._level = KnownLevel()
        self._level_dbfs: float | None = None  # as requested
        self._asked = False  # whether anyone has asked for the measurement that is due or under way
        self._wake = asyncio.Event()
        self._clock = WallClock()
        self.warnings: list[str | None] = []  # about the player's commands and the level, at the last measurement

    def request(self, level_dbfs: float | None) -> None:
        """Ask for a sweep, or join the one that is under way. The first to ask sets the level."""
        if self._stage is None and not self._schedule.requested:
            self._schedule.request(time.monotonic(), self._clock.time_of_day())
            self._level_dbfs = level_dbfs
            self._wake.set()
        self._asked = True

    def reconfigure(self, config: Config) -> None:
        self._schedule.reconfigure(config, time.monotonic())
        self._wake.set()

    def place_found(self) -> None:
        """Listening has done what a sweep was wanted for."""
        self._schedule.place_found()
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
        # Only at the start: when a profile changes later, the speaker is probably still on its calibration stand.
        if self._store.has_other_profile:
            self._schedule.doubt_place(time.monotonic())
        # The profile has loaded by now. A start that a bad one ends leaves no history, so the next is still the first.
        await self._save_history()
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
            await self._save_history()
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
                self._schedule.requested = self._asked = False
                self._finished(refusal)

    async def _measure(self) -> None:
        config, asked_dbfs = self._schedule.config, self._level_dbfs if self._schedule.requested else None
        profile, player = stamp(config.profile), Transport(config.player, config.state_dir)
        told: Message = {"stage": "starting"}  # the worker's events so far
        self._enter("starting")
        async with AsyncExitStack() as worker:
            known_dbfs = await asyncio.to_thread(self._level.recall, config)
            job = Sweep(config, known_dbfs, asked_dbfs, self._store.message("correction"), self._store.standing)
            error = await self._follow(job, player, worker, told)
            unstored = await asyncio.to_thread(self._level.remember, config, told.get("learnt_dbfs"))
            self.warnings = [player.warning, unstored]
            if error:
                # A gap in the music is as noticeable as a sweep, so it is not repeated without end either.
                self._schedule.failed(time.monotonic(), max(told.get("sweeps", 0), int(player.interrupted)))
            else:
                await self._store.accept(told, config.correction, profile, self._asked)
                self._schedule.succeeded(time.monotonic())
            await self._save_history()
            self._stage, self._asked = None, False
            self._finished(error)  # before the worker is reaped: subscribers need not wait for that

    async def _follow(
        self, job: Sweep, player: Transport, worker: AsyncExitStack, told: Message
    ) -> WallsenseError | None:
        """Run the job with the music paused, and gather its events in `told`. Closing `worker` ends the process."""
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
        except WallsenseError as error:
            await worker.aclose()
            return error
        return None

    async def _save_history(self) -> None:
        if (history := self._schedule.history) != self._saved:
            self._saved = history
            await asyncio.to_thread(history.save, self._schedule.config.state_dir)

    def _enter(self, stage: str) -> None:
        if stage != self._stage:
            self._stage = stage
            self._progressed()
