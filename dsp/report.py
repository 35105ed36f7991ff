"""The report: what one measurement found.

These dataclasses are the one declaration of a report. Reading it from JSON, the limits on its values and the JSON
Schema in docs/schemas/ all follow from their annotations, so a new field is added here and nowhere else. Give it a
default, since stored reports lack it. This module imports no numpy, so that the service and its client stay small.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass
from itertools import combinations
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct

from wallsense.base.schema import between, convert, wanted
from wallsense.dsp.errors import WallsenseError
from wallsense.dsp.settings import CHANNEL_RANGE, MAX_LOUDSPEAKERS

REPORT_FORMAT = 1
NEARBY_M = 1.0  # half the default range. Where a take heard less far, it cannot say that no wall is nearby
FACING_DEG = 150.0  # two walls whose azimuths differ by this much face each other, and form no corner

MAX_WALLS = MAX_SURFACES = 16
MAX_BANDS = 64
MAX_LENGTH_M = 10.0  # a larger number was probably typed in centimetres or millimetres
FREQUENCY_RANGE_HZ = (10.0, 2000.0)
ROLL_OFF_RANGE_HZ = (10.0, 20_000.0)
ROLL_OFF_DB, CORNER_DB = -18.0, -6.0  # a loudspeaker's own response at `roll_off_hz` and at `corner_hz`
GAIN_RANGE_DB = (-30.0, 30.0)
SD_RANGE_DB = (0.01, 30.0)

# The decimals that a measured value keeps in JSON, by the last word of its name. Lengths keep a tenth of a millimetre.
DECIMALS = {"m": 4, "deg": 2, "db": 2}
DEFAULT_DECIMALS = 3

PlacementKind = Literal["free", "wall", "corner", "alcove"]

# Someone may type -90 for 270, so that is accepted. The schema gives the narrower range of what wallsense writes.
_Azimuth = Annotated[
    float,
    between(-360, 720),
    Meta(
        description="Degrees anticlockwise from the device's front, seen from above",
        extra_json_schema={"allOf": [{"minimum": 0, "exclusiveMaximum": 360}]},
    ),
]
_Reflectance = Annotated[float, between(0, 1), Meta(description="The ratio of reflected to incident pressure")]
_Confidence = Annotated[float, between(0, 1), Meta(description="The estimated probability that it is really there")]
_StandardDeviation = Annotated[
    Annotated[float, Meta(ge=0)] | None, Meta(description="One standard deviation. Null if the method gives none")
]
# There is no lower limit, since a profile may put its origin at the device's foot, and so in the plane of a table.
_SurfaceDistance = Annotated[
    Annotated[float, Meta(le=MAX_LENGTH_M)] | None,
    Meta(description="From the array's centre. Null where the geometry rules this side out"),
]
_Position = Annotated[
    tuple[Annotated[float, between(-MAX_LENGTH_M, MAX_LENGTH_M)], ...],
    Meta(min_length=3, max_length=3, description="The loudspeaker's [x, y, z], from the profile"),
    wanted("[x, y, z] in metres"),
]
_Channels = tuple[Annotated[int, between(*CHANNEL_RANGE)], ...]
_RollOff = Annotated[
    Annotated[float, between(*ROLL_OFF_RANGE_HZ)] | None,
    Meta(description="Below this the loudspeaker plays little, or a subwoofer takes over. Null if it is not known"),
]
_Corner = Annotated[
    Annotated[float, between(*ROLL_OFF_RANGE_HZ)] | None,
    Meta(description="Where the loudspeaker's calibrated bass is 6 dB down. Null if it is not known"),
]
_DirectionalBass = Annotated[
    bool, Meta(description="The loudspeaker is a dipole or a cardioid, whose bass walls do not raise as a box's")
]


@dataclass(frozen=True, slots=True)
class Wall:
    """An upright wall, given by its nearest point to the array's centre."""

    distance_m: Annotated[float, between(0.01, MAX_LENGTH_M), Meta(description="To the wall, not to its image source")]
    azimuth_deg: _Azimuth
    reflectance: _Reflectance = 1.0
    confidence: _Confidence = 1.0
    distance_sd_m: _StandardDeviation = None
    azimuth_sd_deg: _StandardDeviation = None


@dataclass(frozen=True, slots=True)
class Surface:
    """A table, floor or ceiling. A flat array cannot tell up from down, so the distance is given for both cases."""

    if_below_m: _SurfaceDistance = None
    if_above_m: _SurfaceDistance = None
    reflectance: _Reflectance = 1.0
    confidence: _Confidence = 1.0


@dataclass(frozen=True, slots=True)
class Hearing:
    """The detection range in one direction: an ordinary wall that is nearer than this would have been found."""

    azimuth_deg: _Azimuth
    distance_m: Annotated[float, Meta(ge=0)]


@dataclass(frozen=True, slots=True)
class BassBand:
    """The power that the loudspeaker radiates in one band, relative to what it would radiate in free field."""

    frequency_hz: Annotated[float, between(*FREQUENCY_RANGE_HZ), Meta(description="The band's centre")]
    gain_db: Annotated[float, between(*GAIN_RANGE_DB)]
    gain_sd_db: Annotated[float, between(*SD_RANGE_DB), Meta(description="One standard deviation")]


_Bass = Annotated[
    tuple[BassBand, ...],
    Meta(max_length=MAX_BANDS, description="Lowest band first. A band that could not be measured is left out"),
]


@dataclass(frozen=True, slots=True)
class LoudspeakerReport:
    """What the correction needs to know of one of the loudspeakers that a profile lists."""

    name: str
    channels: Annotated[_Channels, Meta(description="The output channels that drive it")]
    position_m: _Position
    bass: _Bass = ()
    heard: Annotated[bool, Meta(description="False if it took no part in the measurement. A warning says why")] = True
    miswired: Annotated[bool, Meta(description="Its channels were heard to drive another loudspeaker")] = False
    roll_off_hz: _RollOff = None
    directional_bass: _DirectionalBass = False
    corner_hz: _Corner = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Report:
    """What one measurement found.

    With several loudspeakers, `loudspeaker_m`, `bass`, `roll_off_hz`, `corner_hz` and `directional_bass` describe the
    first one that was heard.
    """

    warnings: Annotated[tuple[str, ...], Meta(description="Sentences for people")] = ()
    walls: Annotated[tuple[Wall, ...], Meta(max_length=MAX_WALLS, description="Nearest first")]
    surfaces: Annotated[tuple[Surface, ...], Meta(max_length=MAX_SURFACES, description="Nearest first")] = ()
    hearing: tuple[Hearing, ...] = ()
    cluttered: Annotated[
        bool, Meta(description="The place is too enclosed or cluttered to resolve, so `walls` may lack near ones")
    ] = False
    loudspeaker_m: _Position = (0.0, 0.0, 0.0)
    bass: _Bass = ()
    roll_off_hz: _RollOff = None
    directional_bass: _DirectionalBass = False
    corner_hz: _Corner = None
    loudspeakers: Annotated[
        tuple[LoudspeakerReport, ...],
        Meta(max_length=MAX_LOUDSPEAKERS, description="Empty unless the profile lists its loudspeakers by name"),
    ] = ()
    partner_channels: Annotated[
        _Channels, Meta(description="The outputs that feed a loudspeaker elsewhere in the room")
    ] = ()

    @property
    def placement(self) -> PlacementKind:
        """`corner` for two walls that meet, and `alcove` for walls on opposite sides or on three sides.

        A place in which clutter hides every wall is an `alcove` too, and never `free`.
        """
        if not self.walls:
            return "alcove" if self.cluttered else "free"
        if len(self.walls) == 1:
            return "wall"
        facing = any(abs(turn_deg(a.azimuth_deg, b.azimuth_deg)) >= FACING_DEG for a, b in combinations(self.walls, 2))
        return "alcove" if facing or len(self.walls) > 2 else "corner"

    def to_json(self, source: str) -> dict[str, Any]:
        """The report as dictionaries and lists, with its measured values rounded. `source` says what was analysed."""
        return {**msgspec.to_builtins(ReportHeader(source, self.placement)), **_to_json(self)}

    @classmethod
    def from_json(cls, message: Mapping[str, Any]) -> "Report":
        """The inverse of `to_json`. Only `walls` is required, and unknown fields are ignored.

        Raises:
            InputError: `bad_report`, naming the field that is missing or outside its limits.
        """
        return convert(dict(message), cls, source="The report", code="bad_report", strict=False)


class ReportHeader(Struct, frozen=True, tag_field="format", tag=REPORT_FORMAT):
    """What `Report.to_json` writes ahead of the report's own fields."""

    source: Annotated[
        str, Meta(description="What was analysed. For a file, this is its name", examples=["sweep", "programme"])
    ]
    placement: PlacementKind


class Cause(Struct, frozen=True):
    """Why something failed. docs/troubleshooting.md explains each code."""

    code: Annotated[str, Meta(pattern="^[a-z0-9_]+$", description="For programs: it keeps its meaning")]
    message: Annotated[str, Meta(description="For people: what was seen, and what to do")]

    @classmethod
    def of(cls, error: WallsenseError) -> "Cause":
        return cls(error.code, error.message)


class Failure(Struct, frozen=True, tag_field="format", tag=REPORT_FORMAT):
    """What is given in place of a report. It has no `walls`, so it cannot be mistaken for an empty room."""

    source: str
    error: Cause


def failure_json(source: str, error: WallsenseError) -> dict[str, Any]:
    """The `Failure` for an error, as a dictionary."""
    return dict(msgspec.to_builtins(Failure(source, Cause.of(error))))


def turn_deg(azimuth_deg: float, from_deg: float) -> float:
    """The shortest turn from one azimuth to another, in [-180, 180)."""
    return (azimuth_deg - from_deg + 180) % 360 - 180


def _to_json(value: Any) -> Any:
    """Like `msgspec.to_builtins`, but it rounds what was measured, and turns tuples into lists."""
    if isinstance(value, Wall | Surface | Hearing | BassBand):
        return {field.name: _rounded(field.name, getattr(value, field.name)) for field in fields(value)}
    if is_dataclass(value):
        return {field.name: _to_json(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, tuple | list):
        return [_to_json(item) for item in value]
    return float(value) if isinstance(value, float) else value  # numpy's float64 is a subclass, which msgspec refuses


def _rounded(name: str, value: float | None) -> float | None:
    if value is None:
        return None
    rounded = round(float(value), DECIMALS.get(name.rpartition("_")[2], DEFAULT_DECIMALS))
    return 0.0 if name == "azimuth_deg" and rounded == 360 else rounded


def no_wall(hearing_m: list[float]) -> str:
    """Words for an empty list of walls, which claim no more than these detection ranges allow."""
    if hearing_m and sorted(hearing_m)[len(hearing_m) // 2] < NEARBY_M:
        return "no wall heard"
    return "no wall nearby"
