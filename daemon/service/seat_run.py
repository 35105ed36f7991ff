"""Guides a measurement at the seat for a client that has no sound card, such as the web page.

The guide itself runs in a child process, since it needs numpy and the card. This side puts its questions in the
status and passes on the answers. It also pauses the music and switches the filter, so that it can undo both however the
guide ends. `daemon/seat_job.py` declares the guide's events.
"""

import asyncio
import logging
import pickle
import sys
from asyncio.subprocess import Process
from collections.abc import Callable
from datetime import datetime

import msgspec
from msgspec.structs import replace

from wallsense.daemon.config import Config
from wallsense.daemon.protocol.messages import DESIGN_TOPICS, Request, decode
from wallsense.daemon.protocol.seat_run import ALREADY_UNDER_WAY, UNDER_WAY, SeatRunAnswer, SeatRunStart, SeatRunStatus
from wallsense.daemon.seat_job import (
    Ended,
    HandBack,
    Question,
    SeatEvent,
    SeatJob,
    Sounding,
    Storing,
    Switch,
    TakeOver,
    Working,
)
from wallsense.daemon.service.loops import SweepLoop, until_one_ends
from wallsense.daemon.service.result_store import ResultStore
from wallsense.daemon.service.schedule import refuse_in_quiet_hours
from wallsense.daemon.service.worker_process import (
    MAX_EXIT_WAIT_S,
    crashed,
    end_worker,
    kill_if_too_large,
    next_line,
    start_worker,
    wait_for_exit,
)
from wallsense.drivers.cards.lock import WAIT_S
from wallsense.drivers.players.pausing import Transport
from wallsense.drivers.processes import worker_limit_mb
from wallsense.dsp.errors import MeasurementError, WallsenseError
from wallsense.dsp.report import Cause

GUIDE_COMMAND = (sys.executable, "-P", "-m", "wallsense.daemon.worker.seat_main")
MAX_ANSWER_S = 600.0  # a run whose question is not answered for this long is ended
# How much longer than `service.deadline_s` the guide may be silent. It may be waiting for the card's lock, for a card
# that is slow to open, or for a worker that designs the filter.
ALLOW_S = 2 * WAIT_S
STAGE = "guiding the measurement at the seat"  # for the messages about a guide that fails
ENDINGS = {"done": "Done", "failed": "The measurement has failed", "cancelled": "Cancelled"}  # each state's title

log = logging.getLogger(__name__)


class SeatRun:
    """One run at a time. Its status stays until the next run, or until `cancel_seat` clears it."""

    def __init__(
        self, config: Callable[[], Config], store: ResultStore, sweeping: SweepLoop, publish: Callable[..., None]
    ) -> None:
        """`publish` publishes the newest message of each topic that it is given."""
        self._config, self._store, self._sweeping, self._publish = config, store, sweeping, publish
        self._status: SeatRunStatus | None = None
        self._step = 0
        self._choice: str | None = None
        self._started, self._answered, self._cancelled = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self._takeover = _Takeover(store, sweeping, publish)

    def take(self, request: Request) -> None:
        """Carry out one of SEAT_RUN_COMMANDS, or raise MeasurementError."""
        if request.command == "start_seat":
            self._start(request.start)
        elif request.command == "answer_seat":
            assert request.answer
            self._answer(request.answer)
        elif self.is_under_way:
            self._cancelled.set()
            self._show_work("Stopping")
        else:
            self._show(None)

    def status(self) -> SeatRunStatus | None:
        return self._status

    @property
    def is_under_way(self) -> bool:
        return self._status is not None and self._status.state in UNDER_WAY

    @property
    def has_taken_over(self) -> bool:
        """Whether the run has the card and the filter, so that another's sweep or switch would spoil it."""
        return self._takeover.is_active

    async def run(self) -> None:
        """Runs until it is cancelled."""
        while await self._started.wait():
            self._started.clear()
            assert self._status
            start = self._status.start
            ended = await self._run_once(SeatJob(self._config(), start))
            cause = f" {ended.error.message} [{ended.error.code}]" if ended.error else ""
            log.info("The run at the seat has ended: %s.%s", ended.state, cause)
            fields = msgspec.structs.asdict(ended)
            title = "The recordings" if ended.recordings else ENDINGS[ended.state]
            self._show(SeatRunStatus(start=start, step=self._step, title=title, choices={}, **fields))

    def _start(self, start: SeatRunStart) -> None:
        if self.is_under_way:
            raise MeasurementError("busy", ALREADY_UNDER_WAY)
        refuse_in_quiet_hours(self._config(), datetime.now().time())
        self._cancelled.clear()
        self._started.set()
        title, text = "Before it starts", ["Getting ready…"]
        self._show(SeatRunStatus(state="working", start=start, step=self._step, title=title, text=text, choices={}))

    def _answer(self, answer: SeatRunAnswer) -> None:
        status = self._status
        if status is None or status.state != "asking" or answer.step != status.step:
            raise MeasurementError("stale_answer", "That question has been answered already, or its run has ended.")
        if answer.choice not in status.choices:
            choices = ", ".join(status.choices)
            raise MeasurementError("bad_request", f"{answer.choice!r} is no answer to this question. Give: {choices}.")
        self._choice = answer.choice
        self._answered.set()
        self._show_work("Getting ready")  # at once, so that a second answer is refused

    async def _run_once(self, job: SeatJob) -> Ended:
        """Returns when the guide has gone, and everything is as it was found."""
        ended, seat_before = Ended("cancelled", []), self._seat_measured_at()

        async def guide() -> None:
            nonlocal ended
            try:
                ended = await self._guide(job)
            except WallsenseError as error:
                ended = Ended("failed", [], Cause.of(error))

        try:
            await until_one_ends([guide(), self._cancelled.wait()])
        finally:  # the guide has ended first, so its sweep has faded out before the music comes back
            await self._takeover.hand_back()
        if ended.state == "done":
            return ended
        if self._takeover.has_stored:
            async with self._sweeping.paused():  # the service may still be designing with the measurement
                if self._seat_measured_at() != seat_before:
                    return replace(ended, text=["The measurement is stored, but its filter has not been checked."])
        return replace(ended, text=["No measurement was stored."])

    async def _guide(self, job: SeatJob) -> Ended:
        """Run the child until its last event. Raises MeasurementError if it crashes, hangs or grows too large."""
        self._takeover.has_stored = False
        limit_mb, child = worker_limit_mb(job.config.service.max_memory_mb), await start_worker(GUIDE_COMMAND)
        assert child.stdin
        memory_guard, allow_s = asyncio.create_task(kill_if_too_large(child, limit_mb)), ALLOW_S
        try:
            child.stdin.write(pickle.dumps(job))
            while line := await next_line(child, STAGE, job.config.service.deadline_s + allow_s):
                event: SeatEvent = msgspec.convert(decode(line), SeatEvent)
                if isinstance(event, Ended):
                    return event
                reply = await self._reply_to(event, child, job.config)
                if child.returncode is None:
                    child.stdin.write(pickle.dumps(reply))
                allow_s = ALLOW_S + (event.duration_s if isinstance(event, Sounding) else 0)
            await wait_for_exit(child, MAX_EXIT_WAIT_S)
        except (ValueError, msgspec.ValidationError):
            raise crashed(child, STAGE) from None
        finally:
            was_too_large = memory_guard.done()
            memory_guard.cancel()
            await end_worker(child)
        if was_too_large:
            raise MeasurementError(
                "out_of_memory", f"The guide passed its limit of {limit_mb:.0f} MB. Raise service.max_memory_mb."
            )
        raise crashed(child, STAGE)

    async def _reply_to(self, event: SeatEvent, child: Process, config: Config) -> str | MeasurementError | None:
        match event:
            case Question():
                return await self._ask(event, child)
            case Working(label):
                if not self._cancelled.is_set():
                    self._show_work(label)
            case TakeOver():
                await self._takeover.take_over(config)
            case Switch(enabled):
                self._takeover.switch(enabled)
            case Storing():
                self._takeover.let_store()
            case HandBack():
                await self._takeover.hand_back()
            case Sounding():
                try:
                    refuse_in_quiet_hours(self._config(), datetime.now().time())
                except MeasurementError as refusal:
                    return refusal
        return None

    async def _ask(self, question: Question, child: Process) -> str | None:
        """The owner's choice, or None if the child has died meanwhile."""
        assert self._status
        self._step, self._choice = self._step + 1, None
        self._answered.clear()
        if not self._cancelled.is_set():
            self._show(replace(self._status, state="asking", step=self._step, **msgspec.structs.asdict(question)))
        await until_one_ends([self._answered.wait(), child.wait(), asyncio.sleep(MAX_ANSWER_S)])
        self._show_work("Getting ready" if self._choice else "Stopping")
        if self._choice is None and child.returncode is None:
            raise MeasurementError(
                "stopped", f"Nobody answered for {MAX_ANSWER_S / 60:g} minutes, so the run was ended. Start it again."
            )
        return self._choice

    def _seat_measured_at(self) -> str | None:
        return self._store.newest.seat_measured_at if self._store.newest else None

    def _show_work(self, label: str) -> None:
        assert self._status
        self._show(replace(self._status, state="working", text=[f"{label}…"], choices={}, error=None))

    def _show(self, status: SeatRunStatus | None) -> None:
        if status != self._status:
            self._status = status
            self._publish("status")


class _Takeover:
    """What a run changes while it has the speaker: the music and the service's own measuring are paused.

    Its switches of the correction are never stored. So after a crash or a power cut, the correction is as it was found.

    Attributes:
        has_stored: Whether the guide has got as far as sending its measurement.
    """

    def __init__(self, store: ResultStore, sweeping: SweepLoop, publish: Callable[..., None]) -> None:
        self._store, self._sweeping, self._publish = store, sweeping, publish
        self.has_stored = False
        self._pause: asyncio.Task[None] | None = None  # the task that keeps the sweep loop paused
        self._pause_is_over = asyncio.Event()
        self._player: Transport | None = None
        self._was_on = True

    @property
    def is_active(self) -> bool:
        return self._player is not None

    async def take_over(self, config: Config) -> None:
        """A scheduled sweep would resume the music in the middle of the run, and a listener would only take memory."""
        is_paused, self._pause_is_over = asyncio.Event(), asyncio.Event()
        self._pause = asyncio.create_task(self._keep_paused(is_paused, self._pause_is_over))
        await is_paused.wait()
        if self._player is None:
            self._player, self._was_on = Transport(config.player, config.state_dir), self._store.enabled
            await asyncio.wrap_future(self._player.pause())

    def switch(self, enabled: bool) -> None:
        self._store.enabled = enabled
        self._publish(*DESIGN_TOPICS, "status")

    def let_store(self) -> None:
        self.has_stored = True
        self._pause_is_over.set()

    async def hand_back(self) -> None:
        player, self._player = self._player, None
        try:
            if player:
                self._store.switch(self._was_on)  # this is stored, since a client may have stored another choice
                self._sweeping.filter_changed()
                self._publish(*DESIGN_TOPICS, "status")
                await asyncio.shield(asyncio.wrap_future(player.resume()))
        finally:
            self._pause_is_over.set()

    async def _keep_paused(self, is_paused: asyncio.Event, is_over: asyncio.Event) -> None:
        """This has a task of its own, since a request for a pause cannot be withdrawn when the run is cancelled."""
        async with self._sweeping.paused():
            is_paused.set()
            await is_over.wait()
