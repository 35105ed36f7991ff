"""The worker process: it does one job with numpy and numba, prints its events as JSON lines, and ends."""

import os
import pickle
import signal
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from typing import NoReturn

from wallsense.daemon.jobs import Check, Job, Listen, Sweep
from wallsense.daemon.protocol.messages import Message, encode
from wallsense.daemon.worker import numba_cache
from wallsense.drivers.cards.lock import SHORT_WAIT_S, card_lock
from wallsense.drivers.cards.portaudio.link import AudioChild
from wallsense.drivers.processes import die_with_parent, raising
from wallsense.dsp.errors import InputError, WallsenseError
from wallsense.dsp.report import Report

Send = Callable[[Message], None]  # an event to the service, from any thread


def main() -> None:
    die_with_parent(int(sys.argv[-1]))
    pipe = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # what a library prints belongs in the log

    def send(event: Message) -> None:
        pipe.write(encode(event) + b"\n")
        pipe.flush()

    job: Job = pickle.load(sys.stdin.buffer)
    with raising(SystemExit(), signal.SIGTERM):
        audio = job.config.audio
        with suppress(SystemExit), closing(AudioChild(audio.input_device, audio.output_device)) as card:
            try:
                if isinstance(job, Listen):
                    _listen(job, send)
                outcome = _check(job) if isinstance(job, Check) else _sweep(job, send, card)
            except WallsenseError as error:
                outcome = {"error": error.to_json(), "input": isinstance(error, InputError)}
            signal.signal(signal.SIGTERM, signal.SIG_IGN)  # the service's reply must not cut short the card's closing
            send(outcome)
        os._exit(0)  # an orderly exit would wait for the compiler, and numba is slow to unload


def _check(job: Check) -> Message:
    from wallsense.calibration.profile import profile_identity
    from wallsense.daemon.worker.measurement import checked_profile
    from wallsense.drivers.players.caps import checked_design
    from wallsense.dsp.correction.retuning import cap_warnings

    profile = checked_profile(job.config)
    if job.config.listen.enabled:
        from wallsense.daemon.worker.listening import open_stream

        open_stream(job.config, profile)
    checked: Message = {"profile": profile_identity(profile), "correction": None, "cap_warnings": []}
    if job.report:
        report, settings = Report.from_json(job.report), job.config.correction
        checked["correction"] = checked_design(report, settings, job.stored).to_json()
        checked["cap_warnings"] = cap_warnings(report, settings)
    return checked


def _sweep(job: Sweep, send: Send, card: AudioChild) -> Message:
    """PortAudio probes the devices while numpy and the profile load, and the rest loads while the sweep plays."""

    def start_analysing() -> None:
        turn.close()
        if job.config.player.resume_command:  # the service resumes the player now, which may need the card to itself
            card.close()
        send({"stage": "analysing"})
        loading.result()
        background.shutdown(cancel_futures=True)  # a rehearsal that has not begun would only cost time

    turn, background = ExitStack(), ThreadPoolExecutor(1)
    if job.config.audio.backend == "portaudio":
        send({"allow_s": SHORT_WAIT_S})
        turn.enter_context(card_lock(SHORT_WAIT_S))
        card.start()
    from wallsense.daemon.worker.measurement import (
        Measurement,
        checked_profile,
        level_search,
        open_backend,
        result_event,
    )
    from wallsense.drivers.cards.waiting import MAX_WAIT_S
    from wallsense.drivers.players.caps import checked_design
    from wallsense.dsp.correction.retuning import Tuning, is_surely_different

    level = level_search(job.config, job.known_dbfs, job.asked_dbfs)
    measurement = Measurement(job.config, checked_profile(job.config), level, job.published)
    backend = open_backend(job.config, measurement.profile, card)
    loading = background.submit(numba_cache.load, job.config.state_dir, lambda: send({"compiles": True}))
    background.submit(measurement.rehearse)

    def announce_sweep() -> None:
        """The sweep is counted before it sounds, so that the service knows of it even if this process then dies."""
        counted = {"sweeps": len(level.readings) + 1, "learnt_dbfs": level.learnt_dbfs}
        send({"stage": "recording", "allow_s": measurement.duration_s + MAX_WAIT_S} | counted)

    try:
        measurement.record(backend, announce_sweep)
    except WallsenseError:
        if measurement.sounded:  # the compiler's load may have spoilt the take, and must not spoil each retry too
            start_analysing()
        else:
            send({"sweeps": 0})
        raise
    send({"learnt_dbfs": level.learnt_dbfs})
    start_analysing()
    message = measurement.message(measurement.analyse())
    report = Report.from_json(message)  # as it is published, so that `wallsense correct` gives the same filter for it
    tuning = Tuning(checked_design(report, job.config.correction), report)
    differs = not job.standing or is_surely_different(tuning, Tuning.from_json(job.standing))
    return result_event(job.config, measurement.profile, message, tuning, differs)


def _listen(job: Listen, send: Send) -> NoReturn:
    from wallsense.daemon.worker.listening import listen
    from wallsense.daemon.worker.measurement import checked_profile

    profile = checked_profile(job.config)
    numba_cache.load(job.config.state_dir, lambda: send({"compiles": True}))
    listen(job, profile, send)


if __name__ == "__main__":
    main()
