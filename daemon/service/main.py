"""The resident process. It only waits and passes messages on, so it never imports numpy and never blocks.

It joins the parts: the sockets, the tuner with its stores, and the loops that run workers. It builds the status,
answers requests, feeds systemd's watchdog, and takes up a changed config or profile.
"""

import asyncio
import gc
import logging
import signal
import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from importlib.metadata import version

from msgspec import UNSET

from wallsense.daemon.choices import with_choices
from wallsense.daemon.config import Config, load_config
from wallsense.daemon.designs import design_settings
from wallsense.daemon.jobs import Check
from wallsense.daemon.protocol.messages import (
    DESIGN_TOPICS,
    SEAT_CHANGES,
    SWEEP,
    SWITCHES,
    TOPICS,
    DeviceInfo,
    Message,
    Request,
    Status,
    describe,
    timestamp,
    to_message,
)
from wallsense.daemon.protocol.seat_run import SEAT_RUN_COMMANDS
from wallsense.daemon.protocol.tuning import TUNING_COMMANDS
from wallsense.daemon.service.changes import Changes
from wallsense.daemon.service.followers import Followers
from wallsense.daemon.service.loops import ListeningLoop, SweepLoop, until_one_ends
from wallsense.daemon.service.schedule import MAX_RETRY_S
from wallsense.daemon.service.seat_run import SeatRun
from wallsense.daemon.service.sockets import Control, Publisher, check_access, open_sockets
from wallsense.daemon.service.systemd import notify, watchdog_interval_s
from wallsense.daemon.service.tuner import Tuner
from wallsense.daemon.service.worker_process import run_check
from wallsense.drivers.files.saving import stamp
from wallsense.drivers.players.pausing import Transport
from wallsense.dsp.errors import MeasurementError, WallsenseError
from wallsense.dsp.report import Cause, failure_json

# After the start, requests wait up to this long for a worker to check the stored designs. A client gives up after 5 s.
FIRST_REPLY_S = 4.0
OTHER_PROFILE_WARNING = (
    "The walls and the filter are from another profile. Put the speaker in place, and run `wallsense measure`."
)
MOVED_WHILE_HELD_WARNING = (
    "The filter is held, but it was made for another place than where the speaker now stands. "
    "Release it to get the filter for this place."
)

log = logging.getLogger(__name__)


def serve(config: Config) -> None:
    """Run the service until SIGTERM or SIGINT."""
    check_access(config.zmq)
    asyncio.run(_Service(config).run())


def check(config: Config) -> None:
    """Raise whatever would keep the service from starting, without opening its sockets or making a sound."""
    check_access(config.zmq)
    asyncio.run(run_check(Check(with_choices(config))))


class _Service:
    def __init__(self, config: Config) -> None:
        self._started_at, self._version = timestamp(), version("wallsense")
        self._tuner = Tuner(config)
        self._store, self._seat_store = self._tuner.store, self._tuner.seat_store
        listening = ListeningLoop(self._tuner, self._publish_status, self._listener_found)
        self._sweeping = SweepLoop(self._tuner, listening, self._publish_status, self._finish_measurement)
        self._changes = Changes(self._change)
        self._followers = Followers(self._store.message)
        self._seat_run = SeatRun(lambda: self._tuner.config, self._store, self._sweeping, self._publish)
        self._redesigning = asyncio.Lock()  # a reload and a change would each undo the other's designs
        self._profile_stamp = stamp(config.profile)
        self._last_error: WallsenseError | None = None
        self._reload_warning: str | None = None
        self._started = asyncio.Event()  # set once the first worker has checked the profile, or has failed to
        self._stop = asyncio.Event()
        self._look_for_changes = asyncio.Event()
        self._got_sighup = False
        self._is_switch_unpublished = False  # until the sweep that is under way has ended
        self._check_again_s = 0.0  # on the monotonic clock: when a check of the designs that failed may be repeated

    @property
    def _config(self) -> Config:
        """As it was read from its file."""
        return self._tuner.file_config

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        loop.add_signal_handler(signal.SIGTERM, self._stop.set)
        loop.add_signal_handler(signal.SIGINT, self._stop.set)
        loop.add_signal_handler(signal.SIGHUP, self._on_sighup)
        with open_sockets(self._config.zmq) as (publish, control):
            self._publisher = Publisher(publish, self._newest)
            self._control = Control(control, self._answer, self._submit, self._device)
            log.info("Publishing on %s, and taking requests on %s.", self._config.zmq.publish, self._config.zmq.control)
            notify("READY=1")
            gc.freeze()  # what exists now is left out of later collections, which then take microseconds
            loops = (self._publisher.greet_subscribers, self._beat, self._take_requests, self._work, self._stop.wait)
            try:  # a loop that fails ends the process, so the watchdog is never fed by a half-dead service
                await until_one_ends([run() for run in loops])
            finally:
                notify("STOPPING=1")
                self._tuner.save()
            stopped = failure_json(SWEEP, MeasurementError("stopping", "The service was stopped."))
            self._control.release(stopped)
            self._changes.release(stopped)
            self._publish_status()
            log.info("Stopped.")

    async def _work(self) -> None:
        """A bad profile ends the service with InputError. A worker that fails does not, since that may pass."""
        # The last run may have been killed while it had the player paused.
        await asyncio.wrap_future(Transport(self._config.player, self._config.state_dir).resume())
        try:
            await self._reconfigure(self._config)
        except MeasurementError as error:
            self._set_last_error(error)
        self._started.set()
        self._publisher.publish(*TOPICS)  # for subscribers that have stayed since the last run
        parts = (self._sweeping, self._changes, self._seat_run, self._tuner.worker)
        await until_one_ends([self._follow_changes(), *(part.run() for part in parts)])

    async def _beat(self) -> None:
        """Feed the watchdog, publish the status, and notice changes that come with no signal."""
        while True:
            notify("WATCHDOG=1")
            self._publish_status()
            if self._has_new_profile() or (self._store.needs_check and time.monotonic() > self._check_again_s):
                self._look_for_changes.set()
            heartbeat_s = self._config.service.heartbeat_s
            await asyncio.sleep(min(heartbeat_s, watchdog_interval_s() or heartbeat_s))

    async def _take_requests(self) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(FIRST_REPLY_S):
                await self._started.wait()
        await self._control.serve()

    def _answer(self, request: Request) -> Message | None:
        """The reply. It is None for `measure`, whose caller waits for `_finish_measurement`."""
        self._refuse_during_seat_run(request)
        if request.command == "measure":
            self._sweeping.request(request.level_dbfs)
            return None
        if request.command in SWITCHES:
            self._switch_correction(SWITCHES[request.command])
            return self._status()
        if request.command in SEAT_RUN_COMMANDS:
            self._seat_run.take(request)
            return self._status()
        if request.command == "report":
            assert request.follower
            if self._followers.accept(request.follower):
                self._publish_status()
            return self._status()
        if request.command == "prepare":
            self._tuner.worker.prepare()
            return self._status()
        if request.command == "history":
            return self._tuner.history.message(self._tuner.choices.config)
        if request.command == "seat":
            return self._seat_store.message()
        topic = "walls" if request.command == "latest" else request.command
        if message := self._newest(topic):
            return message
        raise MeasurementError("no_result", self._why_no_message(topic))

    def _why_no_message(self, topic: str) -> str:
        if topic in DESIGN_TOPICS and topic not in design_settings(self._config):
            return f"The {topic} is not enabled in {self._config.path}."
        if self._store.newest:
            return f"The stored {topic} is not published until it has been checked. Ask again soon."
        if self._last_error:
            return f"Nothing has been measured yet. The last attempt failed: {self._last_error}"
        return "Nothing has been measured yet."

    def _switch_correction(self, enabled: bool) -> None:
        """A sweep may be passing through the filter, and is analysed for the one that it began with. So that stays."""
        if enabled != self._store.enabled:
            self._store.switch(enabled)
            activity = self._sweeping.activity()
            if activity.state == "measuring" and activity.stage in ("starting", "recording"):
                self._is_switch_unpublished = True
            else:
                self._publisher.publish(*DESIGN_TOPICS)
            self._sweeping.filter_changed()
            self._publish_status()
            log.info("The correction is switched %s.", "on" if enabled else "off")

    def _submit(self, request: Request, send_reply: Callable[[Message], None]) -> None:
        self._refuse_during_seat_run(request)
        self._tuner.screen(request)
        self._changes.submit(request, send_reply)

    def _refuse_during_seat_run(self, request: Request) -> None:
        """Until the run has taken over, it may still ask for a sweep itself."""
        is_tuning, needs_speaker = request.command in TUNING_COMMANDS, request.command in ("measure", *SWITCHES)
        if (is_tuning and self._seat_run.is_under_way) or (needs_speaker and self._seat_run.has_taken_over):
            raise MeasurementError(
                "busy", "The seat is being measured, and this would spoil it. Let it end, or cancel it."
            )

    async def _change(self, requests: Sequence[Request]) -> Message:
        """Carry out what `Changes` hands over, and return the status. If designing fails, nothing is changed."""
        request = requests[0]
        if request.command in SEAT_CHANGES:
            self._seat_store.changed_by(request)  # what can be refused at once does not interrupt the listener
        # A hold does not wait for a sweep, since it is meant to keep that sweep's result from replacing the filter.
        turn = nullcontext() if request.command == "hold" else self._tuner.steady
        async with self._sweeping.paused() if request.command in SEAT_CHANGES else turn, self._redesigning:
            await self._store.settle()
            self._refuse_during_seat_run(request)
            await self._tuner.carry_out(requests)
            self._sweeping.filter_changed()
            self._publisher.publish(*DESIGN_TOPICS, "status")
        gc.collect()
        return self._status()

    def _newest(self, topic: str) -> Message | None:
        return self._status() if topic == "status" else self._store.message(topic)

    def _device(self) -> Message:
        return to_message(DeviceInfo(name=self._config.name, profile=self._store.profile_identity))

    def _status(self) -> Message:
        store, choices, activity = self._store, self._tuner.choices, self._sweeping.activity()
        if self._stop.is_set():
            activity = replace(activity, state="stopping", stage=None, waiting_for=None)
        elif not self._started.is_set():
            activity = replace(activity, stage="starting", waiting_for=None)
        warnings = (
            store.warning,
            self._reload_warning,
            OTHER_PROFILE_WARNING if store.has_other_profile else None,
            MOVED_WHILE_HELD_WARNING if store.has_moved_while_held else None,
            *self._tuner.warnings,
            *self._seat_store.warnings,
            *self._sweeping.warnings,
            *store.design_warnings,
        )
        status = Status(
            **self._device(),
            last_error=activity.last_error or (Cause.of(self._last_error) if self._last_error else None),
            state=activity.state,
            stage=activity.stage,
            waiting_for=activity.waiting_for,
            next_sweep_in_s=activity.next_sweep_in_s,
            dropouts=UNSET if activity.dropouts is None else activity.dropouts,
            warnings=[warning for warning in warnings if warning],
            correction_enabled=store.enabled,
            seat=self._seat_store.status(),
            seat_run=self._seat_run.status(),
            player=self._followers.status(),
            taste=choices.taste_status(),
            steering=choices.steering_status() if self._config.steering.enabled else None,
            held=store.held,
            bass=store.bass_source,
            history=self._tuner.history.token,
            can_undo=self._tuner.history.previous is not None,
            sequence=store.newest.sequence if store.newest else None,
            age_s=store.age_s,
            confirmed=store.confirmed,
            version=self._version,
            started_at=self._started_at,
            heartbeat_s=self._config.service.heartbeat_s,
        )
        return to_message(status)

    def _publish(self, *topics: str) -> None:
        self._publisher.publish(*topics)

    def _publish_status(self) -> None:
        self._publisher.publish("status")

    def _listener_found(self) -> None:
        self._sweeping.place_found()
        self._finish_measurement(None, by_sweep=False)

    def _finish_measurement(self, error: WallsenseError | None, by_sweep: bool = True) -> None:
        """Tell subscribers, waiting callers, the log and systemd how a measurement ended."""
        if error:
            summary, reply = f"Measuring failed: {error.code}", failure_json(SWEEP, error)
            if self._is_switch_unpublished:
                self._publisher.publish(*DESIGN_TOPICS)
        else:
            reply = self._store.message("walls") or {}
            self._publisher.publish("walls", *DESIGN_TOPICS)
            summary = describe("walls", reply)
            if by_sweep:
                levels_dbfs = reply.get("tried_dbfs", [reply["level_dbfs"]])
                log.info("%s Swept at %s dBFS.", summary, ", then ".join(f"{dbfs:g}" for dbfs in levels_dbfs))
            else:
                log.info("%s", summary)
            self._tuner.note_result()
            self._look_for_changes.set()  # the designs' settings may have changed while the worker ran
        self._is_switch_unpublished = False
        self._set_last_error(error)
        if by_sweep:  # a result from listening does not answer a request for a sweep
            self._control.release(reply)
        self._publish_status()
        notify(f"STATUS={summary}")
        gc.collect()  # Python would seldom collect in so idle a process, and its free lists would grow by megabytes

    def _set_last_error(self, error: WallsenseError | None) -> None:
        if error and str(error) != str(self._last_error):  # logged once, since a card can be missing for months
            log.warning("%s [%s]", error, error.code)
        self._last_error = error

    def _on_sighup(self) -> None:
        self._got_sighup = True
        self._look_for_changes.set()

    def _has_new_profile(self) -> bool:
        return stamp(self._config.profile) != self._profile_stamp

    async def _follow_changes(self) -> None:
        """Take up a new config after SIGHUP, and a new profile as soon as it is there. Check designs that need it."""
        while await self._look_for_changes.wait():
            self._look_for_changes.clear()
            got_sighup, self._got_sighup = self._got_sighup, False
            if not (got_sighup or self._has_new_profile() or self._store.needs_check):
                continue
            notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
            try:
                async with self._redesigning:
                    await self._reload(load_config(self._config.path) if got_sighup else self._config)
            except WallsenseError as error:
                self._profile_stamp = stamp(self._config.profile)  # a bad profile is not tried again until it changes
                self._reload_warning = f"Reloading failed, and the config stays as it was. {error} [{error.code}]"
            if self._reload_warning:
                log.warning("%s", self._reload_warning)
            self._publish_status()
            notify("READY=1")

    async def _reload(self, wanted: Config) -> None:
        """Take up a config once a worker has checked it. The sockets and the state folder stay as they are."""
        config = replace(wanted, zmq=self._config.zmq, state_dir=self._config.state_dir)
        profile_stamp = stamp(config.profile)
        await self._reconfigure(config)
        if profile_stamp != self._profile_stamp:
            self._profile_stamp = profile_stamp
            log.info("Took up the new profile %s.", config.profile)
            self._publisher.publish("walls")  # which are no longer confirmed
        self._publisher.publish(*DESIGN_TOPICS)
        self._sweeping.reconfigure(config)
        self._reload_warning = None if config == wanted else "Changes to [zmq] and state_dir await a restart."
        log.info("Reloaded.")

    async def _reconfigure(self, config: Config) -> None:
        self._check_again_s = time.monotonic() + MAX_RETRY_S
        await self._tuner.reconfigure(config)
