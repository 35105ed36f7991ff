"""What a caller may choose about the correction. Free of numpy, so that a config can be checked cheaply."""

import os
from dataclasses import asdict, dataclass
from typing import Annotated, Any

from wallsense.base.schema import between, one_of
from wallsense.dsp.errors import InputError

TARGETS = ("room", "free_field")
LIMITS = {
    "bass_db": (-6.0, 6.0),
    "strength": (0.0, 1.0),
    "max_boost_db": (0.0, 12.0),
    "max_cut_db": (1.0, 24.0),
    "lowest_hz": (20.0, 300.0),
    "highest_hz": (200.0, 1000.0),  # above, no loudspeaker radiates alike in all directions
}


@dataclass(frozen=True, slots=True, kw_only=True)
class CorrectionSettings:
    # even bass at the seats. "free_field" is the power radiated with no boundary near
    target: Annotated[str, one_of(TARGETS)] = "room"
    bass_db: Annotated[float, between(*LIMITS["bass_db"])] = 0.0  # the owner's taste: a low shelf on the target
    house_curve: str | os.PathLike[str] | None = None  # a text file of levels to add to it, read at each design
    # the share of the way to the target, in decibels, that the filter goes
    strength: Annotated[float, between(*LIMITS["strength"])] = 1.0
    max_boost_db: Annotated[float, between(*LIMITS["max_boost_db"])] = 3.0
    # more than any placement gains, so by default cuts are free
    max_cut_db: Annotated[float, between(*LIMITS["max_cut_db"])] = 24.0
    # the bottom of the loudspeaker's range: nothing below it is boosted
    lowest_hz: Annotated[float, between(*LIMITS["lowest_hz"])] = 60.0
    # the correction fades out over the octave above
    highest_hz: Annotated[float, between(*LIMITS["highest_hz"])] = 600.0
    walls_only: bool = False  # pass over the measured bass, and correct what the walls predict

    def __post_init__(self) -> None:
        if self.target not in TARGETS:
            raise InputError("bad_setting", f"The correction has no target {self.target!r}. Give room or free_field.")
        for name, (least, most) in LIMITS.items():
            if not least <= (value := getattr(self, name)) <= most:
                raise InputError("bad_setting", f"The correction's {name} is {value:g}. Give {least:g} to {most:g}.")

    @property
    def preamp_db(self) -> float:
        """Room for the largest boost that any place could get.

        So the volume stays the same when the speaker is moved, and two speakers with these settings stay in balance.
        """
        is_flat = not (self.strength or self.bass_db or self.house_curve)
        return 0.0 if is_flat else 0.0 - self.max_boost_db

    def to_json(self) -> dict[str, Any]:
        return asdict(self) | {"house_curve": self.house_curve and os.fspath(self.house_curve)}
