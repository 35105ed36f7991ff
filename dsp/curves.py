"""The curves that go with a design's message, ready to be drawn: the bass and its filter, and a steering's beam.

They only describe a design. No player reads them, and no exported file holds them. This module imports no numpy, so
that a client can use it. `correction/response.py` and `steering/curves.py` work the curves out.
"""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

import msgspec
from msgspec import UNSET, Meta, Struct, UnsetType

from wallsense.dsp.seat.measurement import MAX_OUTPUTS, OutputKind

SOURCES = {  # each value of an output's `source`, in words
    "seat": "measured at the seat",
    "speaker": "predicted from the bass at the speaker",
    "walls": "predicted from the walls",
}
BEAM_FLOOR_DB = -40.0

Source = Literal["seat", "speaker", "walls"]


@dataclass(frozen=True, slots=True)
class OutputResponse:
    """The bass of one loudspeaker, partner or subwoofer. The level to expect is `before_db` plus `filter_db`."""

    name: Annotated[str, Meta(description="Empty for a sole loudspeaker, and for a steering")]
    source: Annotated[
        Source,
        Meta(
            description="Whether `before_db` was measured at the seat, or is predicted from the bass that was measured "
            "at the speaker, or from the walls. A steering takes only the room's modes from the seat"
        ),
    ]
    before_db: Annotated[
        tuple[float | None, ...],
        Meta(description="With no filter, and without the loudspeaker's own roll-off. Null where it is not known"),
    ]
    filter_db: Annotated[tuple[float, ...], Meta(description="The filter's gain, without the preamp")]
    kind: OutputKind = "loudspeaker"


@dataclass(frozen=True, slots=True)
class Response:
    """The bass before the filter, the filter, and its target. Each curve has a level for each frequency."""

    frequencies_hz: tuple[float, ...]
    target_db: Annotated[tuple[float, ...], Meta(description="The owner's taste. With none, it is 0 throughout")]
    outputs: Annotated[tuple[OutputResponse, ...], Meta(min_length=1, max_length=MAX_OUTPUTS)]


@dataclass(frozen=True, slots=True)
class BeamBand:
    """What is sent towards each azimuth in one octave."""

    centre_hz: float
    level_db: Annotated[
        tuple[Annotated[float, Meta(ge=BEAM_FLOOR_DB, le=0)], ...], Meta(description="Against the peak of all bands")
    ]


@dataclass(frozen=True, slots=True)
class Beam:
    """Where mono music is sent, as the profile predicts it."""

    azimuths_deg: Annotated[tuple[float, ...], Meta(description="Anticlockwise from the device's front")]
    bands: tuple[BeamBand, ...]


class Curves(Struct, frozen=True):
    """What the designer of an equaliser adds to its message."""

    response: Annotated[Response, Meta(description="The same while the correction is switched off")] | UnsetType = UNSET

    def to_json(self) -> dict[str, Any]:
        return msgspec.json.decode(msgspec.json.encode(self), type=dict[str, Any])


class SteeringCurves(Curves, frozen=True):
    """What the designer of a steering adds to its message."""

    beam: Annotated[Beam, Meta(description="Left out while the correction is switched off")] | UnsetType = UNSET
