"""What passes between the service and a worker: a job goes down, and events come up.

Two kinds of job may be followed by more of their kind. Each `Check` gets its own `Checked`, and a further `Listen`
tells the listener that the filter has changed.

The job is pickled. Each event is a line of JSON, so that nothing which a worker sends can make the service load numpy.
Both ends are always of the same release, so none of this is part of the public protocol.
"""

from dataclasses import dataclass, field
from typing import TypeAlias

from msgspec import Struct

from wallsense.daemon.config import Config
from wallsense.daemon.designs import ByTopic, DesignSet
from wallsense.daemon.protocol.messages import Message
from wallsense.daemon.seats import NO_SEATS, Seats, Wiring
from wallsense.dsp.placement import PlacementTracker
from wallsense.dsp.report import Cause, Report


@dataclass(frozen=True, slots=True)
class Check:
    """Check the profile and the designs, without making a sound. The job ends with `Checked`.

    Attributes:
        basis: The stored report to design for, if there is one.
        stored: The stored messages that were designed for it with the config's present settings and `seats.here`.
        seats: The measurements at the seat.
        stored_seat: The `measured_at` of the one that the stored messages were designed with. It may be forgotten.
        moved: Whether the speaker was moved between the place of `seats.here` and the basis.
        held: Whether the filter is held, so that no other measurement at the seat may be taken up.
        must_keep: Whether the job fails if the stored correction cannot be kept.
    """

    config: Config
    basis: Report | None = None
    stored: ByTopic = field(default_factory=dict)
    seats: Seats = NO_SEATS
    stored_seat: str | None = None
    moved: bool = False
    held: bool = False
    must_keep: bool = False


@dataclass(frozen=True, slots=True)
class Sweep:
    """Measure with a sweep. The job ends with `Found`.

    Attributes:
        known_dbfs: The level that earlier measurements have found, if any.
        asked_dbfs: The only level to play, if a request gave one.
        published: The correction that the player has. The sweep may pass through it.
        current: The designs that are in use, as they are when switched on. New ones are compared with them.
        seats: The measurements at the seat.
        placement: The service's tracker, of which the worker gets a copy, so that it knows what counts as a move.
    """

    config: Config
    known_dbfs: float | None = None
    asked_dbfs: float | None = None
    published: Message | None = None
    current: DesignSet | None = None
    seats: Seats = NO_SEATS
    placement: PlacementTracker = field(default_factory=PlacementTracker)


@dataclass(frozen=True, slots=True)
class Listen:
    """Listen to the programme until the worker is ended, and send `Found` whenever there is something new.

    Attributes:
        anchor: The report that last changed the placement.
        confirmed: Whether the service's result is known to be up to date.
        published: As for `Sweep`.
        current: As for `Sweep`.
        seats: As for `Sweep`.
        held: Whether the filter is held, so that the current designs stay whatever is found.
        revision: Counts the jobs that this worker has been sent before.
    """

    config: Config
    anchor: Report | None
    confirmed: bool
    published: Message | None = None
    current: DesignSet | None = None
    seats: Seats = NO_SEATS
    held: bool = False
    revision: int = 0


Job: TypeAlias = Check | Sweep | Listen


class _Event(Struct, frozen=True, kw_only=True, tag_field="event", tag=str.lower):
    allow_s: float = 0.0  # how much longer than `service.deadline_s` the next event may take


class Stage(_Event, frozen=True):
    """The worker has begun a stage of its job: starting, recording, analysing or listening."""

    name: str


class Compiling(_Event, frozen=True):
    """numba has begun to compile a function, since it found no usable code on disk."""


class Played(_Event, frozen=True):
    """How many sweeps have sounded or are about to, and the level at which later measurements should start."""

    sweeps: int
    learnt_dbfs: float | None


class Waiting(_Event, frozen=True):
    """What the listener is waiting for, and any error that is in its way."""

    reason: str
    error: Cause | None = None
    dropouts: int = 0  # how often samples were lost since the last such event


class Checked(_Event, frozen=True):
    """The outcome of a `Check`. There are no messages and no warnings if the job had no report."""

    profile: str  # the profile's identity
    messages: ByTopic
    warnings: list[str]
    wiring: Wiring = ()  # the profile's
    seat_measured_at: str | None = None  # of the measurement at the seat that the designers were given


class Found(_Event, frozen=True):
    """A new report, with each design's message for it."""

    report: Message
    profile: str  # the profile's identity
    messages: ByTopic
    warnings: list[str]  # of the designs
    differs: bool  # whether any of the messages is surely different from the current one
    moved: bool | None = None  # whether the speaker has been moved. Only a listener can know that
    seat_measured_at: str | None = None  # of the measurement at the seat that the designers were given
    revision: int = 0  # of the last `Listen` that the worker had taken up


class Failed(_Event, frozen=True):
    """The job has ended with an error, which the service raises again on its side."""

    error: Cause
    is_input_error: bool


Event: TypeAlias = Stage | Compiling | Played | Waiting | Checked | Found | Failed
