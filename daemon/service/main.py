"""The resident process. It only waits and passes messages, so it never imports numpy and never blocks."""

import asyncio
import gc
import logging
import signal
import time
from contextlib import aclosing, suppress
from dataclasses import replace
from importlib.metadata import version

from wallsense.daemon.config import Config, load_config
from wallsense.daemon.jobs import Check
from wallsense.daemon.protocol.messages import MESSAGE_FORMAT, SWEEP, SWITCHES, Message, Request, describe, timestamp
from wallsense.daemon.service.loops import ListeningLoop, SweepLoop, until_one_ends
from wallsense.daemon.service.result_store import ResultStore
from wallsense.daemon.service.schedule import LONGEST_RETRY_S
from wallsense.daemon.service.sockets import Control, Publisher, check_access, open_sockets
from wallsense.daemon.service.systemd import notify, watchdog_interval_s
from wallsense.daemon.service.worker_process import run_job
from wallsense.drivers.files.saving import stamp
from wallsense.drivers.players.pausing import Transport
from wallsense.dsp.errors import MeasurementError, WallsenseError
from wallsense.dsp.report import failure_json

FIRST_REPLY_S = 4.0  # so long, a request waits for the stored correction's check. A client waits 5 s
OTHER_PROFILE = (
    "The walls and the filter are from another profile. Put the speaker in place, and run `wallsense measure`."
)

log = logging.getLogger(__name__)


def serve(config: Config) -> None:
    """Run until SIGTERM or SIGINT."""
    check_access(config.zmq)
    asyncio.run(Service(config).run())


def check(config: Config) -> None:
    """Raise for whatever would keep the service from starting, bar its sockets. Makes no sound."""
    check_access(config.zmq)
    asyncio.run(_check(Check(config)))


async def _check(job: Check) -> Message:
    async with aclosing(run_job(job)) as events:
        return await anext(events)


class Service:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._started_at, self._version = timestamp(), version("wallsense")
        self._store = ResultStore(config.state_dir, config.profile, config.correction)
        listening = ListeningLoop(self._store, self._announce, self._heard)
        self._sweeping = SweepLoop(config, self._store, listening, self._announce, self._conclude)
        self._profile_stamp = stamp(config.profile)
        self._last_error: WallsenseError | None = None
        self._reload_warning: str | None = None
        self._prepared, self._stop, self._reload = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self._hung_up = False
        self._check_again_s = 0.0  # after a worker failed to check the correction

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        loop.add_signal_handler(signal.SIGTERM, self._stop.set)
        loop.add_signal_handler(signal.SIGINT, self._stop.set)
        loop.add_signal_handler(signal.SIGHUP, self._hang_up)
        with open_sockets(self._config.zmq) as (publish, control):
            self._publisher = Publisher(publish, self._newest)
            self._control = Control(control, self._answer)
            log.info("Publishing on %s, and taking requests on %s.", self._config.zmq.publish, self._config.zmq.control)
            notify("READY=1")
            gc.freeze()  # so that each later collection takes microseconds
            loops = (self._publisher.greet_subscribers, self._beat, self._take_requests, self._work, self._stop.wait)
            try:  # a loop that fails ends the process, so the watchdog is never fed by a half-dead service
                await until_one_ends([run() for run in loops])
            finally:
                notify("STOPPING=1")
            self._control.release(failure_json(SWEEP, MeasurementError("stopping", "The service was stopped.")))
            self._announce()
            log.info("Stopped.")

    async def _work(self) -> None:
        """Raises InputError for a bad profile. The worker's own trouble may pass."""
        await asyncio.wrap_future(Transport(self._config.player, self._config.state_dir).resume())
        try:
            await self._prepare(self._config)
        except MeasurementError as error:
            self._note(error)
        self._prepared.set()
        self._publisher.publish("walls", "correction", "status")  # for subscribers that outlived the last run
        await until_one_ends([self._sweeping.run(), self._follow_changes()])

    async def _take_requests(self) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(FIRST_REPLY_S):
                await self._prepared.wait()
        await self._control.serve()

    def _newest(self, topic: str) -> Message | None:
        return self._status() if topic == "status" else self._store.message(topic)

    def _status(self) -> Message:
        result = self._store.newest
        warnings = (
            self._store.warning,
            self._reload_warning,
            OTHER_PROFILE if self._store.has_other_profile else None,
            *self._sweeping.warnings,
            *self._store.cap_warnings,
        )
        return {
            "format": MESSAGE_FORMAT,
            "last_error": self._last_error.to_json() if self._last_error else None,
            **self._sweeping.status(),
            **({} if self._prepared.is_set() else {"stage": "starting", "waiting_for": None}),
            **({"state": "stopping", "stage": None, "waiting_for": None} if self._stop.is_set() else {}),
            "warnings": [warning for warning in warnings if warning],
            "correction_enabled": self._store.correction_enabled,
            "sequence": result.sequence if result else None,
            "age_s": self._store.age_s,
            "confirmed": self._store.confirmed,
            "version": self._version,
            "started_at": self._started_at,
            "heartbeat_s": self._config.service.heartbeat_s,
        }

    def _answer(self, request: Request) -> Message | None:
        if request.command == "measure":
            self._sweeping.request(request.level_dbfs)
            return None
        if request.command in SWITCHES:
            self._switch_correction(SWITCHES[request.command])
        if message := self._newest({"latest": "walls", "correction": "correction"}.get(request.command, "status")):
            return message
        if self._store.newest:
            raise MeasurementError("no_result", "The correction awaits its check against the caps. Ask again soon.")
        cause = f" The last attempt failed: {self._last_error}" if self._last_error else ""
        raise MeasurementError("no_result", f"Nothing has been measured yet.{cause}")

    def _switch_correction(self, enabled: bool) -> None:
        if enabled != self._store.correction_enabled:
            self._store.switch_correction(enabled)
            self._publisher.publish("correction", "status")
            log.info("The correction is switched %s.", "on" if enabled else "off")

    def _announce(self) -> None:
        self._publisher.publish("status")

    def _heard(self) -> None:
        """The listener has a result."""
        self._sweeping.place_found()
        self._conclude(None, by_sweep=False)

    def _conclude(self, error: WallsenseError | None, by_sweep: bool = True) -> None:
        """Tell everyone how a measurement ended."""
        if error:
            summary, reply = f"Measuring failed: {error.code}", failure_json(SWEEP, error)
        else:
            reply = self._store.message("walls") or {}
            self._publisher.publish("walls", "correction")
            summary = describe("walls", reply)
            if by_sweep:
                levels_dbfs = reply.get("tried_dbfs", [reply["level_dbfs"]])
                log.info("%s Swept at %s dBFS.", summary, ", then ".join(f"{dbfs:g}" for dbfs in levels_dbfs))
            else:
                log.info("%s", summary)
            self._reload.set()  # [correction] may have changed while the sweep played
        self._note(error)
        if by_sweep:  # whoever asked for one goes on waiting for it
            self._control.release(reply)
        self._announce()
        notify(f"STATUS={summary}")
        gc.collect()  # Python would seldom do so here, and its free lists would creep up by megabytes

    def _note(self, error: WallsenseError | None) -> None:
        if error and str(error) != str(self._last_error):  # a card can be missing for months
            log.warning("%s [%s]", error, error.code)
        self._last_error = error

    async def _beat(self) -> None:
        while True:
            notify("WATCHDOG=1")
            self._announce()
            if self._has_new_profile() or (self._store.correction_is_due and time.monotonic() > self._check_again_s):
                self._reload.set()
            heartbeat_s = self._config.service.heartbeat_s
            await asyncio.sleep(min(heartbeat_s, watchdog_interval_s() or heartbeat_s))

    def _has_new_profile(self) -> bool:
        return stamp(self._config.profile) != self._profile_stamp

    def _hang_up(self) -> None:
        self._hung_up = True
        self._reload.set()

    async def _follow_changes(self) -> None:
        """Take up a new config at SIGHUP, and a new profile as soon as it is there."""
        while await self._reload.wait():
            self._reload.clear()
            hung_up, self._hung_up = self._hung_up, False
            if not (hung_up or self._has_new_profile() or self._store.correction_is_due):
                continue
            notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
            try:
                await self._adopt(load_config(self._config.path) if hung_up else self._config)
            except WallsenseError as error:
                self._profile_stamp = stamp(self._config.profile)
                self._reload_warning = f"Reloading failed, and the config stays as it was. {error} [{error.code}]"
            if self._reload_warning:
                log.warning("%s", self._reload_warning)
            self._announce()
            notify("READY=1")

    async def _adopt(self, wanted: Config) -> None:
        config = replace(wanted, zmq=self._config.zmq, state_dir=self._config.state_dir)
        profile_stamp = stamp(config.profile)
        await self._prepare(config)
        self._config = config
        if profile_stamp != self._profile_stamp:
            self._profile_stamp = profile_stamp
            log.info("Took up the new profile %s.", config.profile)
            self._publisher.publish("walls")  # which are no longer confirmed
        self._publisher.publish("correction")
        self._sweeping.reconfigure(config)
        self._reload_warning = None if config == wanted else "Changes to [zmq] and state_dir await a restart."
        log.info("Reloaded.")

    async def _prepare(self, config: Config) -> None:
        """Check the profile, and bring the correction into line with the config."""
        result, self._check_again_s = self._store.newest, time.monotonic() + LONGEST_RETRY_S
        job = Check(config, result.basis, result.correction_for(config.correction)) if result else Check(config)
        await self._store.reconfigure(config.profile, config.correction, job.report, await _check(job))
