"""What passes between the service and the process that guides a measurement at the seat.

The job and the replies are pickled, and each event is a line of JSON, as in `jobs.py`. The guide waits for a reply to
every event: the owner's choice for `Question`, and None for any other. A reply that is an error is raised in the guide.

The guide only asks for the music to be paused and the filter to be switched. The service does both, so it can undo them
however the guide ends.
"""

from dataclasses import dataclass
from typing import TypeAlias

from msgspec import Struct

from wallsense.daemon.config import Config
from wallsense.daemon.protocol.seat_run import SeatOutcome, SeatRunStart
from wallsense.dsp.report import Cause


@dataclass(frozen=True, slots=True)
class SeatJob:
    config: Config
    start: SeatRunStart


class _Event(Struct, frozen=True, tag_field="event", tag=str.lower):
    pass


class Question(_Event, frozen=True):
    """A step that waits for the owner."""

    title: str
    text: list[str]
    choices: dict[str, str]  # each answer, with its label. The first is the usual one
    error: Cause | None = None  # why the step is offered again


class Working(_Event, frozen=True):
    """What the guide is doing. A long wait repeats this, to show that the guide is alive."""

    label: str


class TakeOver(_Event, frozen=True):
    """Pause the music, and the service's own sweeps and listening. After `Storing`, it pauses the latter again."""


class Switch(_Event, frozen=True):
    enabled: bool


class Sounding(_Event, frozen=True):
    """A take is about to begin. It is refused in the quiet hours."""

    duration_s: float


class Storing(_Event, frozen=True):
    """The guide is about to send `store_seat`, which needs the service's sweep loop."""


class HandBack(_Event, frozen=True):
    """Undo `TakeOver` and every `Switch`."""


class Ended(_Event, frozen=True):
    """The last event. Its fields are those of `SeatRunStatus`."""

    state: str
    text: list[str]
    error: Cause | None = None
    outcome: SeatOutcome | None = None
    recordings: int | None = None


SeatEvent: TypeAlias = Question | Working | TakeOver | Switch | Sounding | Storing | HandBack | Ended
