"""The two loops that keep a worker busy: one sweeps when the schedule says so, and the other listens in between.

Both hand their reports to the result store, and call back when the status has changed. `SweepLoop` runs the
`ListeningLoop` while no sweep is due, and ends it before a sweep, so that two workers never take up memory at once.
"""

import asyncio
import logging
import math
import time
from collections.abc import AsyncIterator, Callable, Coroutine, Sequence
from contextlib import AsyncExitStack, aclosing, asynccontextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

from wallsense.daemon.config import Config
from wallsense.daemon.designs import CORRECTION, design_settings
from wallsense.daemon.jobs import Compiling, Found, Job, Listen, Played, Stage, Sweep, Waiting
from wallsense.daemon.level import KnownLevel
from wallsense.daemon.service.schedule import (
    FIRST_RETRY_S,
    MAX_RETRY_S,
    History,
    Schedule,
    WallClock,
    load_history,
    refuse_in_quiet_hours,
)
from wallsense.daemon.service.tuner import Tuner
from wallsense.daemon.service.worker_process import run_job
from wallsense.drivers.files.saving import Stamp, stamp
from wallsense.drivers.players.pausing import Transport
from wallsense.dsp.errors import MeasurementError, WallsenseError
from wallsense.dsp.report import Cause

MAX_SLEEP_S = 30.0  # the schedule is consulted this often, since it follows the wall clock, which can be set any time
PLAYER_CHANGE_S = (
    2.0  # a sweep waits this long after a request has changed the filter, until the player has the new one
)
CANCEL_AGAIN_S = 5.0  # longer than a worker may take to fade out and exit

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Activity:
    """The part of the service's status that the loops know. The fields are those of `Status`."""

    state: str
    stage: str | None = None
    waiting_for: str | None = None
    next_sweep_in_s: float | None = None
    dropouts: int | None = None  # None unless the state is "listening"
    last_error: Cause | None = None  # what is in the listener's way


class ListeningLoop:
    """Keeps a worker listening, and starts another if it fails."""

    def __init__(self, tuner: Tuner, on_progress: Callable[[], None], on_result: Callable[[], None]) -> None:
        self._tuner, self._store = tuner, tuner.store
        self._on_progress = on_progress
        self._on_result = on_result
        self._job: Listen | None = None  # the newest for the worker, while there is one
        self._later_jobs: asyncio.Queue[Job] = asyncio.Queue()
        self._stage: str | None = "starting"
        self._waiting_for: str | None = None
        self._error: Cause | None = None
        self._dropouts = 0

    def activity(self) -> Activity:
        return Activity("listening", self._stage, self._waiting_for, dropouts=self._dropouts, last_error=self._error)

    def update(self) -> None:
        """Tell the worker of a change to the designs that it has not made itself."""
        if self._job:
            self._job = self._new_job(self._job.revision + 1)
            if not self._later_jobs.empty():  # the worker is not reading, and will need only the newest
                self._later_jobs.get_nowait()
            self._later_jobs.put_nowait(self._job)

    async def run(self) -> None:
        """Runs until it is cancelled."""
        retry_s, end_after_compiling = FIRST_RETRY_S, True
        try:
            while True:
                try:
                    await self._listen(end_after_compiling)
                    end_after_compiling = False  # where no folder can store the code, every worker has to compile
                    retry_s = FIRST_RETRY_S
                except WallsenseError as error:
                    if self._waiting_for == "move":  # the worker had got as far as a result, so this fault is new
                        retry_s = FIRST_RETRY_S
                    self._show(None, "retry", Cause.of(error))
                await asyncio.sleep(retry_s)
                retry_s = min(2 * retry_s, MAX_RETRY_S)
        finally:
            self._job, self._stage, self._waiting_for, self._error = None, "starting", None, None

    async def _listen(self, end_after_compiling: bool) -> None:
        """Run one worker. With `end_after_compiling`, return as soon as the worker has finished compiling.

        The compiler never gives back its 110 MB, so that worker is best replaced by one that only loads the code.
        So is a worker whose result has crossed a change of taste, which the result would undo. The next finds it again.
        """
        self._job, self._later_jobs = self._new_job(revision=0), asyncio.Queue()
        profile_stamp = stamp(self._job.config.profile)
        self._show("starting", None, self._error)
        async with aclosing(run_job(self._job, self._later_jobs)) as events:
            async for event in events:
                if isinstance(event, Found):
                    async with self._tuner.steady:
                        if event.revision != self._job.revision:
                            return
                        # A result that is stored must also be published, so this is shielded.
                        await asyncio.shield(self._accept(event, self._job, profile_stamp))
                elif isinstance(event, Compiling):
                    self._show("compiling", None, self._error)
                elif end_after_compiling and self._stage == "compiling":
                    return
                elif isinstance(event, Waiting):
                    self._dropouts += event.dropouts
                    self._show(None, event.reason, event.error)

    def _new_job(self, revision: int) -> Listen:
        store, config, seats = self._store, self._tuner.config, self._tuner.seat_store.seats
        published, current = store.message(CORRECTION), store.current_designs
        return Listen(config, store.anchor, store.confirmed, published, current, seats, store.held, revision)

    async def _accept(self, found: Found, job: Listen, profile_stamp: Stamp) -> None:
        await self._store.accept(found, design_settings(job.config), profile_stamp)
        if job is not self._job or job.held != self._store.held:  # the worker's last job is out of date
            self.update()
        self._on_result()

    def _show(self, stage: str | None, waiting_for: str | None, error: Cause | None) -> None:
        """Update the status. An error is logged only if its code is new."""
        if error and not (self._error and self._error.code == error.code):
            log.warning("Listening: %s [%s]", error.message, error.code)
        if (stage, waiting_for, error) != (self._stage, self._waiting_for, self._error):
            self._stage, self._waiting_for, self._error = stage, waiting_for, error
            self._on_progress()


class SweepLoop:
    """Measures with a sweep whenever the schedule says that one is due.

    Attributes:
        warnings: What went wrong with the player's commands, or with storing the level, at the last measurement.
    """

    def __init__(
        self,
        tuner: Tuner,
        listening: ListeningLoop,
        on_progress: Callable[[], None],
        on_finish: Callable[[WallsenseError | None], None],
    ) -> None:
        """`on_finish` is called after each measurement, with its error if it failed."""
        config, store = tuner.file_config, tuner.store
        history, is_first_start = load_history(config.state_dir, store.never_measured, store.can_store)
        self.warnings: list[str | None] = []
        self._tuner, self._store = tuner, store
        self._listening = listening
        self._on_progress = on_progress
        self._on_finish = on_finish
        self._schedule = Schedule(config, time.monotonic(), history, is_first_start, store.age_s)
        self._saved_history: History | None = None
        self._clock = WallClock()
        self._level = KnownLevel()
        self._wake = asyncio.Event()
        self._turn = asyncio.Lock()  # held while a worker may sweep or listen, and during a pause
        self._pause_is_wanted = False
        self._filter_changed_s = -math.inf  # on the monotonic clock
        self._stage: str | None = None  # what the worker is doing. None between measurements
        self._asked = False  # whether anyone has asked for the measurement that is due or under way
        self._asked_dbfs: float | None = None  # the level that the first of them gave

    def request(self, level_dbfs: float | None) -> None:
        """Ask for a sweep, or join the one that is due or under way. The first to ask sets the level.

        Raises:
            MeasurementError: if the schedule allows no sweep soon.
        """
        if self._stage is None and not self._schedule.requested:
            self._schedule.request(time.monotonic(), self._clock.time_of_day())
            self._asked_dbfs = level_dbfs
            self._wake.set()
        self._asked = True

    def reconfigure(self, config: Config) -> None:
        self._schedule.reconfigure(config, time.monotonic())
        self._wake.set()

    def filter_changed(self) -> None:
        """A request has changed the filter that the player has, or the hold."""
        self._filter_changed_s = time.monotonic()
        self._listening.update()

    def place_found(self) -> None:
        """The listener has a result, so no sweep is needed just to learn where the speaker stands."""
        self._schedule.place_found()
        self._wake.set()

    @asynccontextmanager
    async def paused(self) -> AsyncIterator[None]:
        """Let a sweep finish, or end the listener. No result comes during the block, and then a new worker starts."""
        self._pause_is_wanted = True
        self._wake.set()
        async with self._turn:
            self._pause_is_wanted = False
            await self._store.settle()
            yield

    def activity(self) -> Activity:
        if self._stage:
            return Activity("measuring", self._stage)
        wait_s, reason = self._next_sweep()
        between_sweeps = Activity("idle", waiting_for=reason)
        if self._schedule.config.listen.enabled:
            between_sweeps = self._listening.activity()
        return replace(between_sweeps, next_sweep_in_s=round(wait_s, 1) if wait_s < math.inf else None)

    async def run(self) -> None:
        """Runs until it is cancelled. Call it once a worker has checked the profile."""
        # A new profile causes a sweep only at the start. If it comes later, the speaker is probably still on its
        # calibration stand.
        if self._store.has_other_profile:
            self._schedule.doubt_place(time.monotonic())
        # The history is not saved any earlier, so that a start which fails on a bad profile is not the first start.
        await self._save_history()
        while True:
            async with self._turn:
                config = self._schedule.config
                wait_s, _ = self._next_sweep()
                if wait_s:
                    listening = [self._listening.run()] if config.listen.enabled else []
                    await until_one_ends([self._until_due_or_interrupted(config), *listening])
                else:
                    self._show("starting")
                    async with self._tuner.steady:
                        await asyncio.sleep(self._filter_changed_s + PLAYER_CHANGE_S - time.monotonic())
                        await self._measure()

    async def _until_due_or_interrupted(self, config: Config) -> None:
        while self._schedule.config is config and not self._pause_is_wanted:
            wait_s, _ = self._next_sweep()
            if not wait_s:
                return
            self._wake.clear()
            self._refuse_held_request_in_quiet_hours()
            await self._save_history()
            with suppress(TimeoutError):
                async with asyncio.timeout(min(wait_s, MAX_SLEEP_S)):
                    await self._wake.wait()

    def _next_sweep(self) -> tuple[float, str]:
        return self._schedule.next_sweep(time.monotonic(), self._clock.time_of_day(), self._clock.synchronised)

    def _refuse_held_request_in_quiet_hours(self) -> None:
        """The quiet hours can begin while a request waits for the minimum interval to pass."""
        if self._schedule.requested:
            try:
                refuse_in_quiet_hours(self._schedule.config, self._clock.time_of_day())
            except MeasurementError as refusal:
                self._schedule.requested = self._asked = False
                self._on_finish(refusal)

    async def _measure(self) -> None:
        config, store = self._tuner.config, self._store
        asked_dbfs = self._asked_dbfs if self._schedule.requested else None
        profile_stamp, player = stamp(config.profile), Transport(config.player, config.state_dir)
        async with AsyncExitStack() as worker:
            known_dbfs = await asyncio.to_thread(self._level.recall, config)
            published, seats = store.message(CORRECTION), self._tuner.seat_store.seats
            job = Sweep(config, known_dbfs, asked_dbfs, published, store.current_designs, seats, store.placement)
            outcome, played = await self._run_sweep(job, player, worker)
            level_warning = await asyncio.to_thread(self._level.remember, config, played.learnt_dbfs)
            self.warnings = [player.warning, level_warning]
            if isinstance(outcome, Found):
                await store.accept(outcome, design_settings(config), profile_stamp, self._asked)
                self._schedule.succeeded(time.monotonic())
            else:
                # A gap in the music is as noticeable as a sweep, so it counts as one, and is not repeated without end.
                self._schedule.failed(time.monotonic(), max(played.sweeps, int(player.interrupted)))
            await self._save_history()
            self._stage, self._asked = None, False
            # This comes before the worker is ended, so that subscribers need not wait for that.
            self._on_finish(None if isinstance(outcome, Found) else outcome)

    async def _run_sweep(
        self, job: Sweep, player: Transport, worker: AsyncExitStack
    ) -> tuple[Found | WallsenseError, Played]:
        """Run the job with the music paused. Returns its result or its error, and what was played in either case.

        Closing `worker` ends the process and resumes the music, also when the service is being stopped.
        """
        played, stage, is_compiling = Played(sweeps=0, learnt_dbfs=None), "starting", False
        try:
            worker.push_async_callback(lambda: asyncio.shield(asyncio.wrap_future(player.resume())))
            await asyncio.wrap_future(player.pause())
            events = await worker.enter_async_context(aclosing(run_job(job)))
            while True:
                match await anext(events):
                    case Found() as found:
                        return found, played
                    case Played() as event:
                        played = event
                    case Stage(name):
                        stage = name
                    case Compiling():
                        is_compiling = True
                if stage == "analysing":  # the compiler may start earlier, but only now does anything wait for it
                    self._show("compiling" if is_compiling else "analysing")
                    await asyncio.wrap_future(player.resume())
                else:
                    self._show(stage)
        except WallsenseError as error:
            await worker.aclose()
            return error, played

    async def _save_history(self) -> None:
        history = self._schedule.history
        if history != self._saved_history:
            self._saved_history = history
            await asyncio.to_thread(history.save, self._schedule.config.state_dir)

    def _show(self, stage: str) -> None:
        if stage != self._stage:
            self._stage = stage
            self._on_progress()


async def until_one_ends(loops: Sequence[Coroutine[Any, Any, object]]) -> None:
    """Run the loops side by side until one ends. Then cancel the rest, wait for them, and raise that one's error.

    A task can lose its cancellation, for example while asyncio starts a process. A TaskGroup would then wait for
    ever, whereas this function cancels again.
    """
    tasks = [asyncio.create_task(loop) for loop in loops]
    try:
        ended, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        await _cancel_and_wait(tasks)
    for task in ended:
        task.result()


async def _cancel_and_wait(tasks: list[asyncio.Task[object]]) -> None:
    """If the caller is itself cancelled meanwhile, that takes effect only once all the tasks have ended."""
    callers_cancellation = None
    while running := [task for task in tasks if task.cancel()]:
        try:
            await asyncio.wait(running, timeout=CANCEL_AGAIN_S)
        except asyncio.CancelledError as cancellation:
            callers_cancellation = cancellation
    if callers_cancellation:
        raise callers_cancellation
