"""A measurement at the seat: how each output of the device sounds at one or more positions of a microphone.

These types are the one declaration of it, for requests and for stored files. It holds levels in bands, from which no
sound can be recovered. This module imports no numpy, so that the service can store one. `bands.py` does the arithmetic.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

from wallsense.base.schema import between, convert
from wallsense.dsp.settings import CHANNEL_RANGE, MAX_LOUDSPEAKERS

BANDS_AN_OCTAVE = 24
FIRST_BAND_HZ = 15.625  # the centre of the lowest band, six octaves below 1 kHz
BAND_COUNT = 248  # up to 19.6 kHz
LEVEL_RANGE_DB = (-300.0, 300.0)
MAX_POSITIONS = 9
MAX_OUTPUTS = MAX_LOUDSPEAKERS + 2  # with a partner and a subwoofer
MAX_NAME_CHARACTERS = 200

Levels = Annotated[
    tuple[Annotated[float, between(*LEVEL_RANGE_DB)] | None, ...],
    Meta(
        min_length=BAND_COUNT,
        max_length=BAND_COUNT,
        description=f"Decibels in {BANDS_AN_OCTAVE} bands an octave, from {FIRST_BAND_HZ} Hz up. Null if not measured",
    ),
]
# A loudspeaker is one of the profile's own. A partner and a subwoofer stand elsewhere, so the array knows nothing of
# their bass.
OutputKind = Literal["loudspeaker", "partner", "subwoofer"]


@dataclass(frozen=True, slots=True, kw_only=True)
class SeatOutput:
    """One output's response at each position, with no correction. The levels have no absolute meaning."""

    name: Annotated[str, Meta(max_length=MAX_NAME_CHARACTERS)] = ""
    channels: Annotated[
        tuple[Annotated[int, between(*CHANNEL_RANGE)], ...],
        Meta(
            max_length=CHANNEL_RANGE[1] + 1,
            description="The output channels that were played. If empty, it stands for all the profile's loudspeakers",
        ),
    ] = ()
    kind: OutputKind = "loudspeaker"
    calibrated: Annotated[bool, Meta(description="The microphone's own response has been taken out")] = False
    positions: Annotated[tuple[Levels, ...], Meta(min_length=1, max_length=MAX_POSITIONS)]

    @property
    def title(self) -> str:
        """What it is called in a table or a picture."""
        if self.kind != "loudspeaker":
            return (self.name or self.kind).capitalize()
        return f"Loudspeaker {self.name}".strip()

    def overlaps(self, other: "SeatOutput") -> bool:
        if self.channels and other.channels:
            return not set(self.channels).isdisjoint(other.channels)
        return self.kind == other.kind


@dataclass(frozen=True, slots=True)
class SeatMeasurement:
    """The responses of one or more outputs. No two of them share a channel."""

    outputs: Annotated[tuple[SeatOutput, ...], Meta(min_length=1, max_length=MAX_OUTPUTS)]

    @classmethod
    def of_positions(cls, positions: Sequence[Sequence[SeatOutput]]) -> "SeatMeasurement":
        """Join what was measured at each position. An output may be missing from some."""
        joined: dict[tuple[int, ...], SeatOutput] = {}
        for output in (output for outputs in positions for output in outputs):
            earlier = joined[output.channels].positions if output.channels in joined else ()
            joined[output.channels] = replace(output, positions=earlier + output.positions)
        return cls(tuple(joined.values()))

    def updated_by(self, newer: "SeatMeasurement") -> "SeatMeasurement":
        """The newer measurement, with those of these outputs that it does not cover."""
        kept = (output for output in self.outputs if not any(map(output.overlaps, newer.outputs)))
        return SeatMeasurement((*kept, *newer.outputs))

    @property
    def position_count(self) -> int:
        return max(len(output.positions) for output in self.outputs)

    def to_json(self) -> dict[str, Any]:
        return msgspec.json.decode(msgspec.json.encode(self), type=dict[str, Any])

    @classmethod
    def from_json(cls, message: Mapping[str, Any]) -> "SeatMeasurement":
        """The inverse of `to_json`. Unknown fields are ignored.

        Raises:
            InputError: `bad_seat`, naming the field that is missing or outside its limits.
        """
        return convert(dict(message), cls, source="The measurement at the seat", code="bad_seat", strict=False)
