"""What a caller may choose about the correction: the keys of the config's `[correction]` table.

This module imports no numpy and opens no file, so that the resident service can check settings cheaply.
"""

import math
import os
from bisect import bisect_right
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import msgspec

from wallsense.base.schema import between, one_of
from wallsense.dsp.errors import InputError

TARGETS = ("room", "free_field")
LIMITS = {
    "bass_db": (-6.0, 6.0),
    "strength": (0.0, 1.0),
    "max_boost_db": (0.0, 12.0),
    "max_cut_db": (1.0, 24.0),
    "lowest_hz": (20.0, 300.0),
    "highest_hz": (200.0, 1000.0),  # higher up, no loudspeaker radiates equally in all directions
}

CURVE_REFERENCE_HZ = 1000.0  # a house curve's levels count from its level here, so that it does not set the volume
# A curve for the whole loudspeaker stays within this many decibels of its reference level, across this band.
# The target for one driver does not, because it includes the slopes of the crossover.
MAX_CURVE_DB, MUSIC_BAND_HZ = 20.0, (100.0, 12_500.0)

CurvePoints = Sequence[tuple[float, float]]  # pairs of hertz and decibels, lowest frequency first
if TYPE_CHECKING:
    CurvePath = str | os.PathLike[str]
else:
    CurvePath = str  # a path is a string in JSON, and msgspec cannot decode a union that has PathLike in it


@dataclass(frozen=True, slots=True, kw_only=True)
class CorrectionSettings:
    """The target of the correction, the owner's taste, and the caps on the filter.

    Attributes:
        target: "room" is an even bass at the seats. "free_field" is the power radiated with no boundary near.
        bass_db: The gain of a low shelf that is added to the target.
        house_curve: Levels to add to the target: a text file, or its points.
        strength: The fraction of the full correction, in decibels, that the filter applies.
        max_cut_db: The default is more than any placement gains, so it caps no cut.
        lowest_hz: The bottom of the loudspeaker's range. Nothing below it is boosted.
        highest_hz: The correction fades out over the octave above this.
        walls_only: Whether to ignore the measured bass, and correct what the walls predict.
    """

    target: Annotated[str, one_of(TARGETS)] = "room"
    bass_db: Annotated[float, between(*LIMITS["bass_db"])] = 0.0
    house_curve: CurvePath | CurvePoints | None = None
    strength: Annotated[float, between(*LIMITS["strength"])] = 1.0
    max_boost_db: Annotated[float, between(*LIMITS["max_boost_db"])] = 3.0
    max_cut_db: Annotated[float, between(*LIMITS["max_cut_db"])] = 24.0
    lowest_hz: Annotated[float, between(*LIMITS["lowest_hz"])] = 60.0
    highest_hz: Annotated[float, between(*LIMITS["highest_hz"])] = 600.0
    walls_only: bool = False

    def __post_init__(self) -> None:
        if self.target not in TARGETS:
            raise InputError("bad_setting", f"The correction has no target {self.target!r}. Give room or free_field.")
        for name, (low, high) in LIMITS.items():
            value = getattr(self, name)
            if not low <= value <= high:
                raise InputError("bad_setting", f"The correction's {name} is {value:g}. Give {low:g} to {high:g}.")
        if not isinstance(self.house_curve, str | os.PathLike | None):
            object.__setattr__(self, "house_curve", _checked_points(self.house_curve, "The house curve"))

    @property
    def preamp_db(self) -> float:
        """The gain that leaves headroom for the largest boost that any placement could get.

        It does not depend on the placement. So the volume stays the same when the speaker is moved, and two speakers
        with the same settings stay in balance.
        """
        if self.max_boost_db and (self.strength or self.bass_db or self.house_curve):
            return -float(self.max_boost_db)
        return 0.0

    @property
    def house_curve_path(self) -> Path | None:
        """The house curve's file. None if there is no curve, or it is given as points."""
        if self.house_curve and isinstance(self.house_curve, str | os.PathLike):
            return Path(self.house_curve)
        return None

    @property
    def house_curve_points(self) -> CurvePoints:
        """The house curve's points, which are empty if there is no curve. A file must have been read first."""
        if self.house_curve_path:
            raise ValueError(f"The house curve {self.house_curve} has not been read. Call with_curve_read first.")
        return self.house_curve if isinstance(self.house_curve, tuple) else ()

    def with_curve_read(self, read: Callable[[Path], CurvePoints]) -> "CorrectionSettings":
        """These settings with the points of the house curve's file in place of its path, if they name one.

        Args:
            read: `base.house_curve.read_house_curve`, which this module cannot import because it needs numpy.

        Raises:
            InputError: if the file cannot be read as one curve for the whole loudspeaker.
        """
        if path := self.house_curve_path:
            return replace(self, house_curve=_checked_points(read(path), f"The house curve {path}"))
        return self

    def to_json(self) -> dict[str, Any]:
        return msgspec.json.decode(msgspec.json.encode(self, enc_hook=_as_builtin), type=dict[str, Any])

    @classmethod
    def from_json(cls, message: Mapping[str, Any]) -> "CorrectionSettings":
        """The inverse of `to_json`. Raises msgspec.ValidationError for a wrong type, and InputError for a bad value."""
        return msgspec.convert(message, cls)


def _as_builtin(value: Any) -> str | float:
    """A path or one of numpy's numbers, neither of which msgspec encodes by itself."""
    return os.fspath(value) if isinstance(value, os.PathLike) else float(value)


def _checked_points(given: Iterable[Any], subject: str) -> tuple[tuple[float, float], ...]:
    """The points as a tuple of floats, if they form one curve for the whole loudspeaker. `subject` begins an error."""
    try:
        points = tuple((float(frequency_hz), float(level_db)) for frequency_hz, level_db in given)
    except (TypeError, ValueError, OverflowError):
        problem = "it is neither a path nor a list of pairs of numbers"
    else:
        if len(points) < 2:
            problem = "it has fewer than two points"
        elif not all(math.isfinite(number) for point in points for number in point):
            problem = "it holds a number that is not finite"
        elif points[0][0] < 0 or any(after[0] < before[0] for before, after in pairwise(points)):
            problem = "its frequencies must rise from 0 Hz or more"
        else:
            _check_full_range(points, subject)
            return points
    example = "Give pairs of hertz and decibels, such as [[20, 6], [200, 0]]."
    raise InputError("bad_house_curve", f"{subject} cannot be used: {problem}. {example}")


def _check_full_range(points: CurvePoints, subject: str) -> None:
    """Refuse the target of one driver, such as a woofer or a tweeter. It would silence the rest of the music.

    Such a curve either rises far above its level at 1 kHz, because that lies on a slope of the crossover, or falls far
    below it within the music's band. A single low point is allowed: that is an owner who asks for the deepest cut.
    """
    reference_db = _reference_level_db(points)
    relative = [(frequency_hz, level_db - reference_db) for frequency_hz, level_db in points]
    too_high = [(hz, db) for hz, db in relative if db > MAX_CURVE_DB]
    too_low = [(hz, db) for hz, db in relative if db < -MAX_CURVE_DB and MUSIC_BAND_HZ[0] <= hz <= MUSIC_BAND_HZ[1]]
    if too_high or len(too_low) > 1:
        frequency_hz, level_db = max(too_high or too_low, key=lambda point: abs(point[1]))
        raise InputError(
            "bad_house_curve",
            f"{subject} cannot be used: at {frequency_hz:.0f} Hz it lies {abs(level_db):.0f} dB "
            f"{'above' if level_db > 0 else 'below'} its level at 1 kHz. That is like the target for one driver, "
            "such as a woofer, a subwoofer or a tweeter, but the filter acts on all of the music. Give the curve for "
            f"the whole loudspeaker, without a crossover's slopes and within {MAX_CURVE_DB:g} dB of its midrange.",
        )


def _reference_level_db(points: CurvePoints) -> float:
    """The level at CURVE_REFERENCE_HZ, interpolated over log frequency. The end points' levels hold beyond them."""
    above = bisect_right(points, CURVE_REFERENCE_HZ, key=lambda point: point[0])
    if above == 0:
        return points[0][1]
    if above == len(points):
        return points[-1][1]
    (low_hz, low_db), (high_hz, high_db) = points[above - 1], points[above]
    low_hz = max(low_hz, 1.0)  # a curve may begin at 0 Hz
    return low_db + (high_db - low_db) * math.log(CURVE_REFERENCE_HZ / low_hz) / math.log(high_hz / low_hz)
