"""The process that guides a measurement at the seat for the service, with the events of `daemon/seat_job.py`.

It is also a client of the service, as `wallsense seat` is, for the placement, the status and `store_seat`.
"""

import os
import pickle
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from wallsense.daemon.client import Client
from wallsense.daemon.config import Config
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
from wallsense.daemon.worker.main import attach_to_service
from wallsense.drivers.processes import raising, release_freed_memory
from wallsense.dsp.errors import MeasurementError, WallsenseError
from wallsense.dsp.report import Cause

RESCUE_FOLDER = "refused-seat"  # in the state folder, since the service's temporary folder is private and does not last

_Send = Callable[[SeatEvent], str | None]  # sends an event to the service, and returns its reply


class ServiceDialogue:
    """The guide's `Dialogue`. A client shows only the newest status, so each question must be complete in itself."""

    is_attended = True

    def __init__(self, send: _Send) -> None:
        self.remarks: list[str] = []  # those that no question has shown yet
        self._send = send

    def say(self, text: str) -> None:
        self.remarks.append(text)

    def working(self, label: str) -> None:
        self._send(Working(label))

    def ask(self, question: Question, hints: Sequence[str] = ()) -> str:
        text, self.remarks = [*self.remarks, *question.text, *hints], []
        release_freed_memory()
        return str(self._send(Question(question.title, text, question.choices, question.error)))

    def get_consent(self, question: Question) -> None:
        self.ask(question)


class ServiceControls:
    """The guide's `Controls`. If a block fails, the run ends, and the service then undoes everything by itself."""

    def __init__(self, config: Config, send: _Send) -> None:
        self._config, self._send = config, send

    @contextmanager
    def taking_over(self) -> Iterator[None]:
        self._send(TakeOver())
        yield
        self._send(HandBack())

    def switch(self, enabled: bool) -> None:
        self._send(Switch(enabled))

    def before_sound(self, duration_s: float) -> None:
        self._send(Sounding(duration_s))

    @contextmanager
    def storing(self) -> Iterator[None]:
        release_freed_memory()  # a worker is about to start
        self._send(Storing())
        try:
            yield
        except WallsenseError:  # the owner may try again
            self._send(TakeOver())
            raise
        self._send(TakeOver())

    def rescue_folder(self) -> Path:
        return self._config.state_dir / RESCUE_FOLDER


def main() -> None:
    write = attach_to_service()

    def send(event: SeatEvent) -> str | None:
        write(event)
        reply: str | WallsenseError | None = pickle.load(sys.stdin.buffer)
        if isinstance(reply, WallsenseError):
            raise reply
        return reply

    job: SeatJob = pickle.load(sys.stdin.buffer)
    with raising(SystemExit(), signal.SIGTERM), suppress(SystemExit):  # which is also the reply to the last event
        try:
            ended = _guide(job, send)
        except WallsenseError as error:
            ended = Ended("failed", [], Cause.of(error))
        send(ended)
    os._exit(0)


def _guide(job: SeatJob, send: _Send) -> Ended:
    from wallsense.daemon.worker.seat_guide import SeatGuide  # it loads numpy, which need not delay `attach_to_service`

    start, dialogue = job.start, ServiceDialogue(send)
    guide = SeatGuide(job.config, _connect(job.config), dialogue, ServiceControls(job.config, send))
    if start.heard_by == "recorder":
        count = guide.play(start.positions, start.check)
        files = "the recording" if count == 1 else f"the {count} recordings, in the order in which you made them"
        return Ended("done", [*dialogue.remarks, f"Now upload {files}."], recordings=count)
    results, warnings, error = guide.measure(start.positions, start.check)
    outcome = results.outcome(warnings)
    text = [*outcome.text, *(f"Warning: {warning}" for warning in warnings)]
    return Ended("done", text, Cause.of(error) if error else None, outcome)


def _connect(config: Config) -> Client:
    """Raises MeasurementError if the service does not admit its own guide, as when the key has been deleted."""
    client = Client.from_config(config)
    try:
        client.status()
    except WallsenseError as error:
        key = f", with the key {config.zmq.client_key}" if config.zmq.keys else ""
        raise MeasurementError(
            error.code, f"To measure the seat, the service must reach its own control socket{key}. {error.message}"
        ) from None
    return client


if __name__ == "__main__":
    main()
