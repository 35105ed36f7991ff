"""Running a job in a worker process that can always be killed.

The job goes in pickled. Events come out as JSON lines, so that this side never imports numpy:
`{"stage": NAME, "allow_s": SECONDS}` for progress, `{"error": ...}`, or what the job found.
Each event restarts the deadline, and so does computing, for a while: a slow board is no hung one.
A worker that outgrows its limit on memory is ended too.
"""

import asyncio
import os
import pickle
import signal
import sys
from collections.abc import AsyncGenerator
from contextlib import suppress

from wallsense.daemon.jobs import Job
from wallsense.daemon.protocol.messages import Message, decode
from wallsense.drivers.processes import private_memory_mb, processor_time_s, worker_limit_mb
from wallsense.dsp.errors import InputError, MeasurementError

WORKER_COMMAND = (sys.executable, "-P", "-m", "wallsense.daemon.worker.main")
LONGEST_EVENT_BYTES = 1 << 20
FADE_GRACE_S = 2.0  # between SIGTERM and SIGKILL
REAP_PATIENCE_S = 2.0  # a process that is stuck in a driver outlives even SIGKILL
AT_WORK_SHARE = 0.01  # of a processor: one that only waits uses less
MAX_DEADLINES = 30  # of computing without an event: it is then taken to be in an endless loop
MEMORY_CHECK_S = 0.1
SYSTEMD_VARIABLES = ("NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID")


async def run_job(job: Job) -> AsyncGenerator[Message, None]:
    """The job's events. Closing the generator ends the worker and all that it started.

    Raises:
        WallsenseError: the worker's own refusal, or `worker_timeout`, `worker_crashed` or `out_of_memory`.
    """
    limit_mb = worker_limit_mb(job.config.service.max_memory_mb)
    try:
        worker = await asyncio.create_subprocess_exec(
            *WORKER_COMMAND,
            str(os.getpid()),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            env={name: value for name, value in os.environ.items() if name not in SYSTEMD_VARIABLES},
            process_group=0,
            limit=LONGEST_EVENT_BYTES,
        )
    except OSError as error:
        raise MeasurementError("worker_crashed", f"Cannot start the worker: {error.strerror}.") from None
    assert worker.stdin
    outgrown = asyncio.create_task(_hold_to_limit(worker, limit_mb))
    try:
        worker.stdin.write(pickle.dumps(job))
        worker.stdin.close()
        stage, deadline_s = "starting", job.config.service.deadline_s
        while True:
            try:
                event = decode(await _next_line(worker, stage, deadline_s))
            except ValueError:
                await _wait(worker, REAP_PATIENCE_S)
                if outgrown.done():
                    raise MeasurementError(
                        "out_of_memory",
                        f"The worker passed its limit of {limit_mb:.0f} MB while {stage}, and was stopped. "
                        "Lower sweep.count or sweep.duration_s, use fewer channels, or raise service.max_memory_mb.",
                    ) from None
                raise MeasurementError(
                    "worker_crashed", f"The worker {_fate(worker.returncode)} while {stage}. See the service's log."
                ) from None
            if refusal := event.get("error"):
                raise (InputError if event["input"] else MeasurementError)(refusal["code"], refusal["message"])
            stage, deadline_s = event.get("stage", stage), job.config.service.deadline_s + event.get("allow_s", 0)
            yield event
    finally:
        outgrown.cancel()
        await _end(worker)


async def _hold_to_limit(worker: asyncio.subprocess.Process, limit_mb: float) -> None:
    """Returns only once it has killed the worker for passing the limit.

    The worker gets no time to unwind, since it would go on growing until its present array is finished.
    """
    while private_memory_mb(worker.pid) <= limit_mb:
        await asyncio.sleep(MEMORY_CHECK_S)
    _signal_group(worker, signal.SIGKILL)


async def _next_line(worker: asyncio.subprocess.Process, stage: str, deadline_s: float) -> bytes:
    assert worker.stdout
    fate = f"was still {stage} after {MAX_DEADLINES * deadline_s:.0f} s"
    for _ in range(MAX_DEADLINES):
        used_s = processor_time_s(worker.pid)
        with suppress(TimeoutError):
            async with asyncio.timeout(deadline_s):
                return await worker.stdout.readline()
        if processor_time_s(worker.pid) - used_s < AT_WORK_SHARE * deadline_s:
            fate = f"stood still for {deadline_s:.0f} s while {stage}"
            break
    raise MeasurementError("worker_timeout", f"The worker {fate}, and was killed. See service.deadline_s.")


async def _end(worker: asyncio.subprocess.Process) -> None:
    try:
        if worker.returncode is None:
            _signal_group(worker, signal.SIGTERM)
            await _wait(worker, FADE_GRACE_S)
    finally:
        _signal_group(worker, signal.SIGKILL)
    await _wait(worker, REAP_PATIENCE_S)


def _signal_group(worker: asyncio.subprocess.Process, number: int) -> None:
    with suppress(ProcessLookupError):
        os.killpg(worker.pid, number)


async def _wait(worker: asyncio.subprocess.Process, patience_s: float) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(patience_s):
            await worker.wait()


def _fate(status: int | None) -> str:
    if status is None:
        return "sent nonsense"
    return f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"
