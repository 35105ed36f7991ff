"""A measurement at the seat that the service guides: how a client starts and answers it, and what the status says."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from wallsense.dsp.report import Cause
from wallsense.dsp.seat.measurement import MAX_POSITIONS

SEAT_RUN_COMMANDS = ("start_seat", "answer_seat", "cancel_seat")


class SeatRunStart(Struct, frozen=True):
    """With a `microphone`, the run measures and stores. With a `recorder`, it only plays."""

    heard_by: Literal["microphone", "recorder"] = "microphone"
    positions: Annotated[int, Meta(ge=1, le=MAX_POSITIONS)] = 3
    check: Annotated[bool, Meta(description="Store nothing, and compare the filter off and on")] = False


class SeatRunAnswer(Struct, frozen=True):
    step: Annotated[int, Meta(ge=1, description="Of the question. An answer to an earlier one is refused")]
    choice: Annotated[str, Meta(max_length=32, description="A key of the question's `choices`")]


class SeatRunStatus(Struct, frozen=True, kw_only=True):
    """The run that is under way, or how the last one ended."""

    state: Annotated[str, Meta(examples=["working", "asking", "done", "failed", "cancelled"])]
    start: SeatRunStart
    step: Annotated[int, Meta(ge=0, description="Counts the questions, and carries on from run to run")]
    text: Annotated[list[str], Meta(description="Sentences for people: what to do, or what is being done")]
    choices: Annotated[dict[str, str], Meta(description="While asking: each answer, with its label")]
    error: Annotated[Cause | None, Meta(description="Why the last step, or the run, failed")] = None
