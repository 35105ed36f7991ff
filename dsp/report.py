"""What a measurement found, and its JSON form. Free of numpy, so that the service and its client stay small."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from itertools import combinations
from typing import Any, Literal, TypeVar

from wallsense.dsp.errors import WallsenseError

REPORT_FORMAT = 1
FACING_DEG = 150.0  # two walls this far apart in azimuth face each other, and form no corner
MAX_BANDS = 64
FREQUENCY_RANGE_HZ = (10.0, 2000.0)
ROLL_OFF_RANGE_HZ = (10.0, 20_000.0)
GAIN_RANGE_DB = (-30.0, 30.0)
SD_RANGE_DB = (0.01, 30.0)

Placement = Literal["free", "wall", "corner", "alcove"]


@dataclass(frozen=True, slots=True)
class Wall:
    """An upright wall, given by the foot of its perpendicular from the array's centre."""

    distance_m: float  # to the wall, not to its image source
    azimuth_deg: float
    reflectance: float = 1.0  # of pressure, 0 to 1
    confidence: float = 1.0
    distance_sd_m: float | None = None
    azimuth_sd_deg: float | None = None


@dataclass(frozen=True, slots=True)
class Surface:
    """A table, floor or ceiling. A flat array cannot tell up from down, so both readings are given.

    Each is a distance from the array's centre, and is None where the geometry rules it out.
    """

    if_below_m: float | None
    if_above_m: float | None
    reflectance: float = 1.0
    confidence: float = 1.0


@dataclass(frozen=True, slots=True)
class Hearing:
    """How far off an ordinary wall in this direction would still have been found."""

    azimuth_deg: float
    distance_m: float


@dataclass(frozen=True, slots=True)
class BassBand:
    """The radiated power against free field, around one frequency."""

    frequency_hz: float
    gain_db: float
    gain_sd_db: float


@dataclass(frozen=True, slots=True)
class LoudspeakerReport:
    """One of the loudspeakers that a profile lists: what its own correction needs."""

    name: str
    channels: tuple[int, ...]
    position_m: tuple[float, ...]
    bass: tuple[BassBand, ...] = ()
    heard: bool = True  # False if it took no part: a warning says why
    miswired: bool = False  # whether its channels were heard to drive another loudspeaker
    roll_off_hz: float | None = None  # this and the next are as in `Report`
    directional_bass: bool = False

    def to_json(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "channels": list(self.channels),
            "position_m": list(self.position_m),
            "bass": [_rounded(band) for band in self.bass],
            "heard": self.heard,
            "miswired": self.miswired,
            "roll_off_hz": self.roll_off_hz,
            "directional_bass": self.directional_bass,
        }

    @classmethod
    def from_json(cls, item: Mapping[str, Any]) -> "LoudspeakerReport":
        place = (item["name"], tuple(item["channels"]), tuple(item["position_m"]))
        return cls(
            *place,
            bass=_parsed(BassBand, item.get("bass", ())),
            heard=item.get("heard", True),
            miswired=item.get("miswired", False),
            roll_off_hz=item.get("roll_off_hz"),
            directional_bass=item.get("directional_bass", False),
        )


@dataclass(frozen=True, slots=True, kw_only=True)
class Report:
    walls: tuple[Wall, ...]  # nearest first
    surfaces: tuple[Surface, ...] = ()  # nearest first
    hearing: tuple[Hearing, ...] = ()
    cluttered: bool = False  # too enclosed or cluttered to resolve: `walls` may lack near ones
    warnings: tuple[str, ...] = ()
    loudspeaker_m: tuple[float, ...] = (0.0, 0.0, 0.0)  # from the profile: where the images are mirrored from
    bass: tuple[BassBand, ...] = ()  # lowest first; none where it could not be measured
    roll_off_hz: float | None = None  # below it the loudspeaker plays little, or a subwoofer does. None if not known
    directional_bass: bool = False  # as a dipole's or a cardioid's is. Walls do not raise such bass as they do a box's
    loudspeakers: tuple[LoudspeakerReport, ...] = ()  # if listed; the four fields above are the first heard one's
    partner_channels: tuple[int, ...] = ()

    @property
    def placement(self) -> Placement:
        """`corner` for two walls that meet, `alcove` for walls on opposite sides or on three.

        A place in which clutter hides every wall is an `alcove` too, never `free`.
        """
        if len(self.walls) < 2:
            return "wall" if self.walls else "alcove" if self.cluttered else "free"
        facing = any(abs(turn_deg(a.azimuth_deg, b.azimuth_deg)) >= FACING_DEG for a, b in combinations(self.walls, 2))
        return "alcove" if facing or len(self.walls) > 2 else "corner"

    def to_json(self, source: str) -> dict[str, Any]:
        return {
            "format": REPORT_FORMAT,
            "source": source,
            "placement": self.placement,
            "warnings": list(self.warnings),
            "walls": [_rounded(wall) for wall in self.walls],
            "surfaces": [_rounded(surface) for surface in self.surfaces],
            "hearing": [_rounded(hearing) for hearing in self.hearing],
            "cluttered": self.cluttered,
            "loudspeaker_m": list(self.loudspeaker_m),
            "bass": [_rounded(band) for band in self.bass],
            "roll_off_hz": self.roll_off_hz,
            "directional_bass": self.directional_bass,
            "loudspeakers": [loudspeaker.to_json() for loudspeaker in self.loudspeakers],
            "partner_channels": list(self.partner_channels),
        }

    @classmethod
    def from_json(cls, message: Mapping[str, Any]) -> "Report":
        """The inverse of `to_json`. Only `walls` is required, and unknown fields are passed over."""
        return cls(
            walls=_parsed(Wall, message["walls"]),
            surfaces=_parsed(Surface, message.get("surfaces", ())),
            hearing=_parsed(Hearing, message.get("hearing", ())),
            cluttered=message.get("cluttered") is True,
            warnings=tuple(message.get("warnings", ())),
            loudspeaker_m=tuple(message.get("loudspeaker_m", (0.0, 0.0, 0.0))),
            bass=_parsed(BassBand, message.get("bass", ())),
            roll_off_hz=message.get("roll_off_hz"),
            directional_bass=message.get("directional_bass") is True,
            loudspeakers=tuple(map(LoudspeakerReport.from_json, message.get("loudspeakers", ()))),
            partner_channels=tuple(message.get("partner_channels", ())),
        )


def failure_json(source: str, error: WallsenseError) -> dict[str, Any]:
    """What stands in place of a report. It has no `walls`, so it cannot be read as an empty room."""
    return {"format": REPORT_FORMAT, "source": source, "error": error.to_json()}


def turn_deg(azimuth_deg: float, from_deg: float) -> float:
    """The shortest turn from one azimuth to another, in [-180, 180)."""
    return (azimuth_deg - from_deg + 180) % 360 - 180


Item = TypeVar("Item", Wall, Surface, Hearing, BassBand)


def _rounded(item: Item) -> dict[str, float | None]:
    """To a tenth of a millimetre for lengths, and two or three decimals for the rest."""
    values: dict[str, float | None] = {}
    for name in (field.name for field in fields(item)):
        value, digits = getattr(item, name), 4 if name.endswith("_m") else 2 if name.endswith(("_deg", "_db")) else 3
        values[name] = None if value is None else round(float(value), digits)
    if values.get("azimuth_deg") == 360:
        values["azimuth_deg"] = 0.0
    return values


def _parsed(kind: type[Item], items: Sequence[Mapping[str, Any]]) -> tuple[Item, ...]:
    return tuple(kind(**{f.name: item[f.name] for f in fields(kind) if f.name in item}) for item in items)
