"""The worker process. It reads a job from the service, does it, and writes its events as lines of JSON.

numpy and numba are imported inside the functions, and in a deliberate order. That lets PortAudio probe the devices
while numpy and the profile load, and lets the compiled code load while the sweep plays.
"""

import os
import pickle
import signal
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from typing import NoReturn

from msgspec import Struct

from wallsense.daemon.designs import CORRECTION, STEERING
from wallsense.daemon.jobs import Check, Checked, Compiling, Event, Failed, Found, Job, Listen, Played, Stage, Sweep
from wallsense.daemon.protocol.messages import encode, to_message
from wallsense.drivers.cards.lock import SHORT_WAIT_S, card_lock
from wallsense.drivers.cards.portaudio.child import AudioChild
from wallsense.drivers.processes import die_with_parent, raising, release_freed_memory
from wallsense.dsp.errors import InputError, MeasurementError, WallsenseError
from wallsense.dsp.report import Cause, Report

_Send = Callable[[Event], None]  # sends an event to the service. Any thread may call it


def attach_to_service() -> Callable[[Struct], None]:
    """Have this process die with the service, whose id is its last argument. Returns the function that sends events."""
    die_with_parent(int(sys.argv[-1]))
    pipe = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # what a library prints belongs in the log, not among the events

    def send(event: Struct) -> None:
        pipe.write(encode(to_message(event)) + b"\n")
        pipe.flush()

    return send


def main() -> None:
    send = attach_to_service()
    jobs = _jobs()
    job = next(jobs)
    with raising(SystemExit(), signal.SIGTERM):
        audio = job.config.audio
        with suppress(SystemExit), closing(AudioChild(audio.input_device, audio.output_device)) as card:
            outcome = _run(job, jobs, send, card)
            # The service answers the last event with SIGTERM, which must not interrupt the closing of the card.
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
            send(outcome)
        os._exit(0)  # an orderly exit would wait for the compiler, and numba is slow to unload


def _jobs() -> Iterator[Job]:
    """The service's jobs, as they come. Python's own reader of the pipe must not be busy in a thread when it exits."""
    with suppress(EOFError), os.fdopen(os.dup(sys.stdin.fileno()), "rb") as pipe:
        while True:
            yield pickle.load(pipe)


def _run(job: Job, later_jobs: Iterator[Job], send: _Send, card: AudioChild) -> Event:
    """Returns the last event, unless the service ends the worker first."""
    try:
        while isinstance(job, Check):
            send(_check(job))
            job = next(later_jobs, None) or sys.exit()
        if isinstance(job, Sweep):
            return _sweep(job, send, card)
        _listen(job, later_jobs, send)
    except WallsenseError as error:
        return Failed(Cause.of(error), is_input_error=isinstance(error, InputError))


def _check(job: Check) -> Checked:
    from wallsense.calibration.profile import profile_identity
    from wallsense.daemon.worker.designers import Designers, wiring_of
    from wallsense.daemon.worker.measurement import checked_profile

    profile = checked_profile(job.config)
    designers = Designers.from_config(profile, job.config)
    if job.config.listen.enabled:
        from wallsense.daemon.worker.listening import open_stream

        open_stream(job.config, profile)  # this refuses a config with no reference, and does not open the card yet
    identity, wiring = profile_identity(profile), wiring_of(profile)
    if job.basis is None:
        return Checked(identity, messages={}, warnings=[], wiring=wiring)
    seats = job.seats.wired_as(wiring)
    if not (job.held or job.must_keep):
        seats = seats.after(job.basis, job.moved)
    stored = job.stored if seats.here is job.seats.here else {}
    designs = designers.design(job.basis, stored, seats.measurement)
    is_kept = CORRECTION in stored and stored[CORRECTION].get("filters") == designs.messages[CORRECTION]["filters"]
    if job.must_keep and not is_kept:
        _refuse_other_filter(job)
    warnings = designers.warnings(job.basis, seats.measurement)
    return Checked(identity, designs.messages, warnings, wiring, job.stored_seat if is_kept else seats.measured_at)


def _refuse_other_filter(job: Check) -> NoReturn:
    """Say why the designer has not kept the stored correction."""
    from wallsense.drivers.players.caps import capped_correction

    settings = job.config.correction
    cause = "The config, its house curve or the measurement at the seat has changed since it was made."
    try:
        capped_correction(job.stored[CORRECTION] | {"preamp_db": settings.preamp_db}, settings)
    except InputError as refusal:
        cause = refusal.message
    raise MeasurementError("cannot_go_back", f"That filter cannot be used again. {cause} Choose another entry.")


def _sweep(job: Sweep, send: _Send, card: AudioChild) -> Found:
    config, lock, background = job.config, ExitStack(), ThreadPoolExecutor(1)
    if config.audio.backend == "portaudio":
        send(Stage("starting", allow_s=SHORT_WAIT_S))
        lock.enter_context(card_lock(SHORT_WAIT_S))
        card.start()
    from wallsense.calibration.profile import profile_identity
    from wallsense.daemon.worker.designers import Designers, wiring_of
    from wallsense.daemon.worker.measurement import (
        Measurement,
        checked_profile,
        level_search,
        load_compiled_code,
        open_backend,
    )
    from wallsense.drivers.cards.backend import MAX_WAIT_S

    profile = checked_profile(config)
    designers = Designers.from_config(profile, config)
    level = level_search(config, job.known_dbfs, job.asked_dbfs)
    steering = job.current.messages.get(STEERING) if job.current else None
    measurement = Measurement(config, profile, level, job.published, steering)
    backend = open_backend(config, profile, card)
    loading = background.submit(load_compiled_code, config.state_dir, lambda: send(Compiling()))
    background.submit(measurement.prepare)
    sweeps = 0

    def announce_sweep(duration_s: float) -> None:
        """A sweep is counted before it sounds, so that the service knows of it even if this process then dies."""
        nonlocal sweeps
        sweeps = len(level.readings) + 1
        send(Played(sweeps, level.learnt_dbfs))
        send(Stage("recording", allow_s=duration_s + MAX_WAIT_S))

    def finish_recording() -> None:
        """Let others have the card, and wait for the compiled code."""
        lock.close()
        if config.player.resume_command:  # the service now resumes the player, which may need the card to itself
            card.close()
        send(Stage("analysing"))
        loading.result()
        background.shutdown(cancel_futures=True)  # if preparing has not begun, the analysis does it
        release_freed_memory()

    try:
        measurement.record(backend, announce_sweep)
    except WallsenseError:
        if measurement.sounded:
            # The compiler's load may be what spoilt the take. It is left to finish, or it would spoil each retry too.
            finish_recording()
        else:
            send(Played(0, level.learnt_dbfs))
        raise
    send(Played(sweeps, level.learnt_dbfs))
    finish_recording()
    message = measurement.message(measurement.analyse())
    # The designs are made from the rounded report that is published, so `wallsense correct` gives the same filter.
    report = Report.from_json(message)
    seats = job.seats.wired_as(wiring_of(profile)).after(report, moved=job.placement.update(report))
    designs = designers.design(report, seat=seats.measurement)
    return Found(
        report=message,
        profile=profile_identity(profile),
        messages=designs.messages,
        warnings=designers.warnings(report, seats.measurement),
        differs=job.current is None or bool(designers.differing_topics(designs, job.current)),
        seat_measured_at=seats.measured_at,
    )


def _listen(job: Listen, later_jobs: Iterator[Job], send: _Send) -> NoReturn:
    from wallsense.daemon.worker.listening import listen
    from wallsense.daemon.worker.measurement import checked_profile, load_compiled_code

    profile = checked_profile(job.config)
    load_compiled_code(job.config.state_dir, lambda: send(Compiling()))
    listen(job, later_jobs, profile, send)


if __name__ == "__main__":
    main()
