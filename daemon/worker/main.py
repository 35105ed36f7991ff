"""The worker process: it does one job with numpy and numba, reports as `child` describes, and ends."""

import os
import pickle
import signal
import sys
import threading
from contextlib import ExitStack, closing
from typing import Any

from wallsense.daemon.jobs import Check, Job, Listen, Sweep
from wallsense.daemon.protocol.messages import Message, encode
from wallsense.daemon.worker.numba_cache import choose_cache
from wallsense.drivers.lifetime import die_with_parent
from wallsense.dsp.errors import InputError, WallsenseError
from wallsense.dsp.report import Report

COMPILING_S = 900.0  # allowed for one function: a small board with a cold cache takes minutes


class Events:
    """The line to the service. It may be used from any thread."""

    def __init__(self) -> None:
        self._pipe = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
        os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # what a library prints belongs in the log
        self._lock = threading.RLock()
        self._stage, self._allow_s = "starting", 0.0
        self._compiling: bool | None = None  # None while all code has come from the cache

    def send(self, **event: Any) -> None:
        with self._lock:
            self._pipe.write(encode(event) + b"\n")
            self._pipe.flush()

    def finish(self, **event: Any) -> None:
        """The service answers a last event with SIGTERM, which must not cut short the closing of the card."""
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        self.send(**event)

    def enter(self, stage: str, allow_s: float = 0.0, **more: Any) -> None:
        with self._lock:
            self._stage, self._allow_s = stage, allow_s
            if stage == "analysing" and self._compiling is not None:
                stage, allow_s = "compiling", COMPILING_S * self._compiling
            self.send(stage=stage, allow_s=allow_s, **more)

    def compiling(self, busy: bool) -> None:
        """Compiling extends the deadline of the analysis alone, so it cannot hide a frozen card."""
        with self._lock:
            self._compiling = busy
            if self._stage == "analysing":
                self.enter(self._stage, self._allow_s)


def main() -> None:
    die_with_parent(int(sys.argv[-1]), signal.SIGKILL)
    # Unwinding, unlike dying on the spot, lets the audio child fade out.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    events = Events()
    job: Job = pickle.load(sys.stdin.buffer)
    choose_cache(job.config.state_dir)
    card = ExitStack()
    try:
        if isinstance(job, Check):
            _check(job, events)
        elif isinstance(job, Listen):
            _listen(job, events)
        else:
            _sweep(job, events, card)
    except WallsenseError as error:
        events.finish(error=error.to_json(), input=isinstance(error, InputError))
    except SystemExit:
        pass
    finally:
        card.close()
    os._exit(0)  # an orderly exit would wait for the compiler, and numba is slow to unload


def _check(job: Check, events: Events) -> None:
    from wallsense.calibration.profile import load_profile

    profile = load_profile(job.config.profile)
    if job.config.listen.enabled:
        from wallsense.daemon.worker.listening_job import open_stream

        open_stream(job.config, profile)
    events.send(correction=_correction(job.report, job) if job.report else None)


def _sweep(job: Sweep, events: Events, card: ExitStack) -> None:
    from wallsense.calibration.profile import load_profile
    from wallsense.daemon.worker.measurement import CARD_PATIENCE_S, Measurement, open_backend

    measurement = Measurement(job.config, load_profile(job.config.profile), job.level_dbfs)
    backend = open_backend(job.config, measurement.profile, card)
    measurement.load_code(events.compiling)
    events.enter("starting", CARD_PATIENCE_S)
    try:
        measurement.record(backend, lambda: events.enter("recording", job.config.sweep.duration_s, sounded=True))
    except WallsenseError:
        events.enter("recording", sounded=measurement.sounded)
        if measurement.sounded:  # the compiler's load may have spoilt the take, and must not spoil each retry too
            events.enter("analysing")
            measurement.wait_for_code()
        raise
    events.enter("analysing")
    report = measurement.message(measurement.analyse())
    events.finish(report=report, correction=_correction(report, job))


def _listen(job: Listen, events: Events) -> None:
    from wallsense.calibration.profile import load_profile
    from wallsense.daemon.worker.listening_job import listen
    from wallsense.daemon.worker.numba_cache import load

    profile = load_profile(job.config.profile)
    events.enter("analysing")
    load(events.compiling)
    events.enter("listening")
    with closing(listen(job, profile)) as heard:
        for event in heard:
            events.send(**event, **({"correction": _correction(event["report"], job)} if "report" in event else {}))


def _correction(report: Message, job: Job) -> Message:
    from wallsense.dsp.correction.design import design_correction

    return design_correction(Report.from_json(report), job.config.correction).to_json()


if __name__ == "__main__":
    main()
