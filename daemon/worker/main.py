"""The worker process: it does one job with numpy and numba, prints its events as JSON lines, and ends."""

import os
import pickle
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from dataclasses import asdict
from typing import Any

from wallsense.daemon.jobs import Check, Job, Listen, Sweep
from wallsense.daemon.protocol.messages import encode
from wallsense.daemon.worker import numba_cache
from wallsense.drivers.cards.lock import SHORT_WAIT_S, card_lock
from wallsense.drivers.cards.portaudio.link import AudioChild
from wallsense.drivers.lifetime import die_with_parent, raising
from wallsense.dsp.errors import InputError, WallsenseError
from wallsense.dsp.report import Report


class Events:
    """The line to the service. It may be used from any thread."""

    def __init__(self) -> None:
        self._pipe = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
        os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # what a library prints belongs in the log
        self._lock = threading.RLock()
        self._stage, self._compiles = "starting", False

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
            self._stage = stage
            self.send(stage="compiling" if stage == "analysing" and self._compiles else stage, allow_s=allow_s, **more)

    def compiling(self) -> None:
        """It shows only once the analysis waits for it."""
        with self._lock:
            self._compiles = True
            if self._stage == "analysing":
                self.enter(self._stage)


def main() -> None:
    die_with_parent(int(sys.argv[-1]), signal.SIGKILL)
    events = Events()
    job: Job = pickle.load(sys.stdin.buffer)
    with raising(SystemExit(), signal.SIGTERM):
        audio = job.config.audio
        with suppress(SystemExit), closing(AudioChild(audio.input_device, audio.output_device)) as card:
            try:
                if isinstance(job, Check):
                    _check(job, events)
                elif isinstance(job, Listen):
                    _listen(job, events)
                else:
                    _sweep(job, events, card)
            except WallsenseError as error:
                events.finish(error=error.to_json(), input=isinstance(error, InputError))
        os._exit(0)  # an orderly exit would wait for the compiler, and numba is slow to unload


def _check(job: Check, events: Events) -> None:
    from wallsense.daemon.worker.measurement import checked_profile
    from wallsense.drivers.players.caps import checked_design

    profile = checked_profile(job.config)
    if job.config.listen.enabled:
        from wallsense.daemon.worker.listening_job import open_stream

        open_stream(job.config, profile)
    correction = job.report and checked_design(Report.from_json(job.report), job.config.correction, job.stored)
    events.send(correction=correction.to_json() if correction else None)


def _sweep(job: Sweep, events: Events, card: AudioChild) -> None:
    """PortAudio probes the devices while numpy and the profile load, and the rest loads while the sweep plays."""

    def start_analysing() -> None:
        turn.close()
        if job.config.player.resume_command:  # the service resumes the player now, which may need the card to itself
            card.close()
        events.enter("analysing")
        loading.result()
        background.shutdown(cancel_futures=True)  # a rehearsal that has not begun would only cost time

    turn, background = ExitStack(), ThreadPoolExecutor(1)
    if job.config.audio.backend == "portaudio":
        events.enter("starting", SHORT_WAIT_S)
        turn.enter_context(card_lock(SHORT_WAIT_S))
        card.start()
    from wallsense.daemon.worker.measurement import Measurement, checked_profile, open_backend
    from wallsense.drivers.players.caps import checked_design

    measurement = Measurement(job.config, checked_profile(job.config), job.level_dbfs, job.published)
    backend = open_backend(job.config, measurement.profile, card)
    loading = background.submit(numba_cache.load, job.config.state_dir, events.compiling)
    background.submit(measurement.rehearse)
    try:
        measurement.record(backend, lambda: events.enter("recording", measurement.duration_s, sounded=True))
    except WallsenseError:
        events.enter("recording", sounded=measurement.sounded)
        if measurement.sounded:  # the compiler's load may have spoilt the take, and must not spoil each retry too
            start_analysing()
        raise
    start_analysing()
    try:
        report = measurement.message(measurement.analyse())
    finally:
        if measurement.reading:
            events.send(reading=asdict(measurement.reading))
    events.finish(report=report, correction=checked_design(Report.from_json(report), job.config.correction).to_json())


def _listen(job: Listen, events: Events) -> None:
    from wallsense.daemon.worker.listening_job import listen
    from wallsense.daemon.worker.measurement import checked_profile

    profile = checked_profile(job.config)
    events.enter("analysing")
    numba_cache.load(job.config.state_dir, events.compiling)
    events.enter("listening")
    with closing(listen(job, profile)) as heard:
        for event in heard:
            events.send(**event)


if __name__ == "__main__":
    main()
