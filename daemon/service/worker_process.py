"""Runs a job in a worker process, which can always be killed, and yields the worker's events.

Each event restarts the worker's deadline. So does computing, for a limited time, since a slow board is not a hung one.
A worker is also killed if it passes its limit on memory. `daemon/jobs.py` declares the jobs and the events.
"""

import asyncio
import os
import pickle
import signal
import sys
from asyncio.subprocess import Process
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing, closing, suppress

import msgspec

from wallsense.daemon.jobs import Check, Checked, Event, Failed, Job, Stage
from wallsense.daemon.protocol.messages import decode
from wallsense.drivers.processes import private_memory_mb, processor_time_s, worker_limit_mb
from wallsense.dsp.errors import InputError, MeasurementError

WORKER_COMMAND = (sys.executable, "-P", "-m", "wallsense.daemon.worker.main")
SYSTEMD_VARIABLES = ("NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID")  # a worker must not speak for the service
MAX_EVENT_BYTES = 1 << 20
FADE_GRACE_S = 2.0  # between SIGTERM and SIGKILL, so that a sweep can fade out
MAX_EXIT_WAIT_S = 2.0  # the wait needs a limit, since a process that is stuck in a driver survives even SIGKILL
MIN_BUSY_FRACTION = 0.01  # of one processor's time. A worker that uses less is waiting, and not computing
MAX_DEADLINES = 30  # a worker that computes for this many deadlines without an event is taken to be in an endless loop
MEMORY_CHECK_INTERVAL_S = 0.1


async def run_job(job: Job, later_jobs: asyncio.Queue[Job] | None = None) -> AsyncGenerator[Event, None]:
    """Yields the job's events. Closing the generator ends the worker and every process that it started.

    Whatever is put into `later_jobs` goes to the same worker.

    Raises:
        WallsenseError: the worker's own error, or `worker_timeout`, `worker_crashed` or `out_of_memory`.
    """
    limit_mb = worker_limit_mb(job.config.service.max_memory_mb)
    worker = await start_worker(WORKER_COMMAND)
    sender = asyncio.create_task(_send_jobs(worker, job, later_jobs))
    memory_guard = asyncio.create_task(kill_if_too_large(worker, limit_mb))
    try:
        stage, allow_s = "starting", 0.0
        while True:
            try:
                line = await next_line(worker, stage, job.config.service.deadline_s + allow_s)
                event: Event = msgspec.convert(decode(line), Event)
            except (ValueError, msgspec.ValidationError):  # usually the line is empty, because the worker has died
                await wait_for_exit(worker, MAX_EXIT_WAIT_S)
                raise (_too_large(limit_mb, stage) if memory_guard.done() else crashed(worker, stage)) from None
            if isinstance(event, Failed):
                error_type = InputError if event.is_input_error else MeasurementError
                raise error_type(event.error.code, event.error.message)
            if isinstance(event, Stage):
                stage = event.name
            allow_s = event.allow_s
            yield event
    finally:
        sender.cancel()
        memory_guard.cancel()
        await end_worker(worker)


async def run_check(job: Check) -> Checked:
    """Run the job in a worker of its own. Raises what `run_job` raises."""
    async with aclosing(run_job(job)) as events:
        checked = await anext(events)
    assert isinstance(checked, Checked)
    return checked


async def _send_jobs(worker: Process, first: Job, later: asyncio.Queue[Job] | None) -> None:
    assert worker.stdin
    with closing(worker.stdin), suppress(ConnectionError):  # the reader of the events says why a worker has gone
        worker.stdin.write(pickle.dumps(first))
        while later is not None:
            await worker.stdin.drain()
            worker.stdin.write(pickle.dumps(await later.get()))


async def start_worker(command: Sequence[str]) -> Process:
    """The worker leads a process group of its own, so that one signal also reaches its audio child."""
    try:
        return await asyncio.create_subprocess_exec(
            *command,
            str(os.getpid()),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            env={name: value for name, value in os.environ.items() if name not in SYSTEMD_VARIABLES},
            process_group=0,
            limit=MAX_EVENT_BYTES,
        )
    except OSError as error:
        raise MeasurementError("worker_crashed", f"Cannot start the worker: {error.strerror}.") from None


async def kill_if_too_large(worker: Process, limit_mb: float) -> None:
    """Returns only once it has killed the worker for passing the limit.

    The worker gets no time to clean up, since it would go on growing until its present array operation is finished.
    """
    while private_memory_mb(worker.pid) <= limit_mb:
        await asyncio.sleep(MEMORY_CHECK_INTERVAL_S)
    _signal_group(worker, signal.SIGKILL)


async def next_line(worker: Process, stage: str, deadline_s: float) -> bytes:
    """Raises MeasurementError if the worker is idle for a whole deadline, or computes for too many of them."""
    assert worker.stdout
    symptom = f"was still {stage} after {MAX_DEADLINES * deadline_s:.0f} s"
    for _ in range(MAX_DEADLINES):
        used_s = processor_time_s(worker.pid)
        with suppress(TimeoutError):
            async with asyncio.timeout(deadline_s):
                return await worker.stdout.readline()
        if processor_time_s(worker.pid) - used_s < MIN_BUSY_FRACTION * deadline_s:
            symptom = f"stood still for {deadline_s:.0f} s while {stage}"
            break
    raise MeasurementError("worker_timeout", f"The worker {symptom}, and was killed. See service.deadline_s.")


async def end_worker(worker: Process) -> None:
    try:
        if worker.returncode is None:
            _signal_group(worker, signal.SIGTERM)
            await wait_for_exit(worker, FADE_GRACE_S)
    finally:
        _signal_group(worker, signal.SIGKILL)
    await wait_for_exit(worker, MAX_EXIT_WAIT_S)


def _signal_group(worker: Process, signal_number: int) -> None:
    with suppress(ProcessLookupError):
        os.killpg(worker.pid, signal_number)


async def wait_for_exit(worker: Process, timeout_s: float) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(timeout_s):
            await worker.wait()


def _too_large(limit_mb: float, stage: str) -> MeasurementError:
    return MeasurementError(
        "out_of_memory",
        f"The worker passed its limit of {limit_mb:.0f} MB while {stage}, and was stopped. "
        "Lower sweep.count or sweep.duration_s, use fewer channels, or raise service.max_memory_mb.",
    )


def crashed(worker: Process, stage: str) -> MeasurementError:
    if worker.returncode is None:
        symptom = "sent something unreadable"
    elif worker.returncode < 0:
        symptom = f"was killed by signal {-worker.returncode}"
    else:
        symptom = f"ended with status {worker.returncode}"
    return MeasurementError("worker_crashed", f"The worker {symptom} while {stage}. See the service's log.")
