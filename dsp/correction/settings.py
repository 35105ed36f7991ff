"""What a caller may choose about the correction. Free of numpy, so that a config can be checked cheaply."""

from dataclasses import dataclass

from wallsense.dsp.errors import InputError

LIMITS = {
    "strength": (0.0, 1.0),
    "max_boost_db": (0.0, 12.0),
    "max_cut_db": (1.0, 24.0),
    "lowest_hz": (20.0, 300.0),
    "highest_hz": (200.0, 1000.0),  # above, no loudspeaker radiates alike in all directions
}


@dataclass(frozen=True, slots=True, kw_only=True)
class CorrectionSettings:
    strength: float = 1.0  # the share of the boundary gain, in decibels, that is undone
    max_boost_db: float = 3.0
    max_cut_db: float = 24.0  # more than any placement gains, so by default cuts are free
    lowest_hz: float = 60.0  # the bottom of the loudspeaker's range: nothing below it is boosted
    highest_hz: float = 600.0  # the correction fades out over the octave above
    walls_only: bool = False  # pass over the measured bass, and correct what the walls predict

    def __post_init__(self) -> None:
        for name, (least, most) in LIMITS.items():
            if not least <= (value := getattr(self, name)) <= most:
                raise InputError("bad_setting", f"The correction's {name} is {value:g}. Give {least:g} to {most:g}.")
