"""What a follower reports to the service, and what the status then says of the player."""

import json
import zlib
from collections.abc import Mapping
from typing import Annotated, Any

from msgspec import Meta, Struct

PLAYER_STATES = {  # each value of the `state` in a status's `player`, in words
    "applied": "the music passes through the filter",
    "changing": "the player is changing to the new filter",
    "handed_over": "the filter is written, but the player cannot say whether it plays it",
    "bypassed": "the player has the filter, but the music goes past it",
    "failed": "the player does not have the filter",
    "lost": "the follower has stopped reporting",
    "none": "no follower has reported",
}
AUDIBLE_FIELDS = ("preamp_db", "filters", "loudspeakers", "partner_channels", "drivers")


class FollowerReport(Struct, frozen=True):
    """What one follower has applied."""

    name: Annotated[str, Meta(min_length=1, max_length=64)]


class PlayerStatus(Struct, frozen=True):
    """Whether the music passes through the published filter, by what the followers have reported."""

    state: Annotated[str, Meta(examples=list(PLAYER_STATES))]
    advice: Annotated[str | None, Meta(description="What is wrong and what to do, for people")] = None


def filter_identity(design: Mapping[str, Any]) -> str:
    """The same for any two messages of a design that sound the same."""
    return f"{zlib.crc32(json.dumps([design.get(field) for field in AUDIBLE_FIELDS]).encode()):08x}"
