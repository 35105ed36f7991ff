"""The correction as it is published and stored: biquads in series, and a preamp that keeps them from clipping.

These types are the one declaration of the `correction` message, with the limits that `from_json` enforces. This module
imports no numpy, so that the resident service can use it. The filters' responses are computed in `biquad.py`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

from wallsense.dsp.seat.measurement import MAX_OUTPUTS, OutputKind
from wallsense.dsp.settings import CHANNEL_RANGE

CORRECTION_FORMAT = 1
MAX_PEAKS = 15
MAX_FILTERS = MAX_PEAKS + 3  # with a low shelf, and two high shelves for a house curve
# A message must hold these fields, although Python code may leave them out. Else any object would read as flat.
REQUIRED_FIELDS = ("preamp_db", "filters", "facing_azimuth_deg")

BiquadType = Literal["peaking", "low_shelf", "high_shelf"]


@dataclass(frozen=True, slots=True)
class Biquad:
    """A second-order filter of the Audio EQ Cookbook, to be computed at the player's own sample rate."""

    type: BiquadType
    frequency_hz: Annotated[
        float, Meta(gt=0, description="The centre of a peak, or where a shelf has half its gain in decibels")
    ]
    gain_db: float
    q: Annotated[float, Meta(gt=0)]


Filters = Annotated[
    tuple[Biquad, ...], Meta(max_length=MAX_FILTERS, description="Biquads in series. An empty list is flat")
]
Channels = tuple[Annotated[int, Meta(ge=CHANNEL_RANGE[0], le=CHANNEL_RANGE[1])], ...]
Azimuth = Annotated[float, Meta(ge=0, lt=360)]


@dataclass(frozen=True, slots=True)
class LoudspeakerFilter:
    """The filters for one of several loudspeakers."""

    name: str
    channels: Annotated[Channels, Meta(description="The output channels that drive this loudspeaker")]
    filters: Filters
    kind: Annotated[
        OutputKind, Meta(description="A partner or a subwoofer stands elsewhere, and was measured at the seat")
    ] = "loudspeaker"


@dataclass(frozen=True, slots=True)
class Correction:
    """The equaliser for one placement.

    With several loudspeakers, each has filters of its own, and `filters` is the compromise for a player that has one
    equaliser for all. They share the preamp, so that they stay in balance. A partner or a subwoofer is listed after
    them once it has been measured at the seat. A subwoofer may be the only one that is listed.
    """

    filters: Filters = ()
    preamp_db: Annotated[
        float, Meta(le=0, description="The gain that keeps a full-scale tone of any frequency from clipping")
    ] = 0.0
    facing_azimuth_deg: Annotated[
        Azimuth | None, Meta(description="The direction away from the walls. Null with no walls, or if they balance")
    ] = None
    loudspeakers: Annotated[
        tuple[LoudspeakerFilter, ...],
        Meta(max_length=MAX_OUTPUTS, description="Those with filters of their own. Any other output gets `filters`"),
    ] = ()
    partner_channels: Annotated[
        Channels, Meta(description="The outputs of a loudspeaker too far off to be measured. It gets `filters`")
    ] = ()

    def filters_of(self, channels: Sequence[int]) -> tuple[Biquad, ...]:
        """The filters that a player applies to these output channels. With no channels, the common ones."""
        own = (one.filters for one in self.loudspeakers if channels and set(channels) <= set(one.channels))
        return next(own, self.filters)

    def to_json(self) -> dict[str, Any]:
        """The message, of plain lists and floats. The keys keep their order, by which an export is recognised."""
        fields = msgspec.json.decode(msgspec.json.encode(self, enc_hook=float))  # the hook takes numpy's floats
        for loudspeaker in fields["loudspeakers"]:
            if loudspeaker["kind"] == "loudspeaker":
                del loudspeaker["kind"]
        if not self.loudspeakers:
            del fields["loudspeakers"], fields["partner_channels"]
        return {"format": CORRECTION_FORMAT, "preamp_db": fields.pop("preamp_db"), **fields}

    @classmethod
    def from_json(cls, message: Mapping[str, Any]) -> "Correction":
        """The inverse of `to_json`. Unknown fields are ignored.

        Raises:
            msgspec.ValidationError: a ValueError that names the field which is missing or out of its limits.
        """
        correction = msgspec.convert(message, cls)
        for name in REQUIRED_FIELDS:
            if name not in message:
                raise msgspec.ValidationError(f"Object missing required field `{name}`")
        return correction


FLAT = Correction()
