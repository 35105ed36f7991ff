"""The reply to `history`: the filters that have been in use, each with what brought it about."""

from typing import Annotated

from msgspec import Meta, Struct

from wallsense.daemon.protocol.messages import MESSAGE_FORMAT, EntryId, Timestamp
from wallsense.daemon.protocol.tuning import BASS_SOURCES, SteeringStatus, TasteStatus
from wallsense.dsp.correction.equaliser import Filters
from wallsense.dsp.report import PlacementKind, Wall

CAUSES = ("first", "moved", "measured", "listened", "taste", "steering", "seat", "release", "config")


class HistoryEntry(Struct, frozen=True, kw_only=True):
    """One filter, with the place and the taste that it was designed for."""

    id: EntryId
    at: Annotated[Timestamp, Meta(description="When it first came into use")]
    cause: Annotated[str, Meta(examples=list(CAUSES))]
    summary: Annotated[str, Meta(description="What happened, and how far the filter changed, for people")]
    current: Annotated[bool, Meta(description="This is the filter in use")]
    placement: PlacementKind
    walls: tuple[Wall, ...]
    bass: Annotated[str, Meta(examples=list(BASS_SOURCES))]
    taste: TasteStatus
    steering: SteeringStatus | None
    preamp_db: float
    filters: Filters


class HistoryReply(Struct, frozen=True, tag_field="format", tag=MESSAGE_FORMAT):
    entries: Annotated[list[HistoryEntry], Meta(description="Newest first")]
