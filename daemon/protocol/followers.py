"""What a follower reports to the service, and what the status then says of the player."""

import json
import zlib
from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeAlias

from msgspec import Meta, Struct, field

PLAYER_STATES = {  # each value of the `state` in a status's `player`, in words
    "applied": "the music passes through the filter",
    "changing": "the player is changing to the new filter",
    "handed_over": "the filter is written, but the player cannot say whether it plays it",
    "bypassed": "the player has the filter, but the music goes past it",
    "failed": "the player does not have the filter",
    "lost": "the follower has stopped reporting",
    "none": "no follower has reported a filter",
}
AUDIBLE_FIELDS = ("preamp_db", "filters", "loudspeakers", "partner_channels", "drivers")

REPORT_EVERY_S = 3.0  # a follower reports each change, and at least this often
LOST_AFTER_S = 10.0  # of silence, so two reports in a row may go missing
MAX_FOLLOWERS = 8
MAX_NAME_CHARACTERS, MAX_ADVICE_CHARACTERS = 64, 600

ReportedState: TypeAlias = Literal["waiting", "changing", "applied", "handed_over", "bypassed", "failed", "stopped"]
_Name = Annotated[str, Meta(min_length=1, max_length=MAX_NAME_CHARACTERS)]
_State = Annotated[str, Meta(examples=list(PLAYER_STATES))]
_Advice = Annotated[str | None, Meta(description="What is wrong and what to do, for people")]


class FollowerReport(Struct, frozen=True):
    """What one follower has applied. It is told from others by its `name` and its `player` together."""

    name: Annotated[_Name, Meta(description="Where it runs, such as user@host. It stays the same after a restart")]
    player: Annotated[_Name, Meta(description="What it gives the filter to", examples=["PipeWire"])]
    state: ReportedState
    topic: Annotated[Literal["correction", "steering"], Meta(description="The one that it follows")] = "correction"
    filter_id: Annotated[_Name | None, Meta(description="Of the message that `state` is about")] = None
    advice: Annotated[
        Annotated[str, Meta(max_length=MAX_ADVICE_CHARACTERS)] | None,
        Meta(description="What is wrong and what to do, for people"),
    ] = None


class FollowerStatus(Struct, frozen=True):
    """One follower, as the service sees it."""

    name: str
    player: str
    state: _State
    advice: _Advice = None


class PlayerStatus(Struct, frozen=True):
    """Whether the music passes through the published filter. Of several followers, the worst off counts."""

    state: _State
    advice: _Advice = None
    followers: Annotated[list[FollowerStatus], Meta(max_length=MAX_FOLLOWERS)] = field(default_factory=list)


def filter_identity(design: Mapping[str, Any]) -> str:
    """The same for any two messages of a design that sound the same."""
    return f"{zlib.crc32(json.dumps([design.get(name) for name in AUDIBLE_FIELDS]).encode()):08x}"
