"""A measurement at the seat that the service guides: how a client starts and answers it, and what the status says."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from wallsense.dsp.report import Cause
from wallsense.dsp.seat.measurement import MAX_POSITIONS

SEAT_RUN_COMMANDS = ("start_seat", "answer_seat", "cancel_seat")
UNDER_WAY = ("working", "asking")  # the states of a run that has not ended
ALREADY_UNDER_WAY = "The seat is being measured already, from a page or a terminal. Finish or cancel that first."

_Sentences = Annotated[list[str], Meta(description="Sentences for people")]


class SeatRunStart(Struct, frozen=True):
    """With a `microphone`, the run measures and stores. With a `recorder`, it only plays."""

    heard_by: Literal["microphone", "recorder"] = "microphone"
    positions: Annotated[int, Meta(ge=1, le=MAX_POSITIONS)] = 3
    check: Annotated[bool, Meta(description="Store nothing, and compare the filter off and on")] = False


class SeatRunAnswer(Struct, frozen=True):
    step: Annotated[int, Meta(ge=1, description="Of the question. An answer to an earlier one is refused")]
    choice: Annotated[str, Meta(max_length=32, description="A key of the question's `choices`")]


class _OutputAtSeat(Struct, frozen=True):
    name: str
    channels: tuple[int, ...]
    positions: int


class OutputErrors(_OutputAtSeat, frozen=True):
    """The bass's error at the positions that the filter is made for: as measured with no filter, and with it."""

    error_db: float
    expected_error_db: float


class OutputCheck(_OutputAtSeat, frozen=True):
    """The bass's error with the filter off and on, and whether the player applied the filter."""

    off_error_db: float
    on_error_db: float
    applied: Annotated[str, Meta(examples=["yes", "no", "other", "flat", "changed"])]


class SeatOutcome(Struct, frozen=True, tag_field="format", tag=1):
    """What came of a measurement at the seat. `wallsense seat --json` prints the same."""

    in_use: Annotated[bool, Meta(description="Whether the service designs with the measurement in `outputs`")]
    outputs: list[OutputErrors]
    check: list[OutputCheck]
    text: _Sentences
    warnings: _Sentences


class SeatRunStatus(Struct, frozen=True, kw_only=True):
    """The run that is under way, or how the last one ended."""

    state: Annotated[str, Meta(examples=[*UNDER_WAY, "done", "failed", "cancelled"])]
    start: SeatRunStart
    step: Annotated[int, Meta(ge=0, description="Counts the questions, and carries on from run to run")]
    title: Annotated[str, Meta(description="A heading for `text`")]
    text: Annotated[list[str], Meta(description="Sentences for people: what to do, or what is being done")]
    choices: Annotated[dict[str, str], Meta(description="While asking: each answer, with its label")]
    error: Annotated[Cause | None, Meta(description="Why the last step, the check or the run failed")] = None
    outcome: Annotated[SeatOutcome | None, Meta(description="Of a run with a microphone that is done")] = None
    recordings: Annotated[
        int | None, Meta(description="Of a run with a recorder that is done: how many files it has made")
    ] = None
