"""Why a report says what it does: the responses and every echo, for pictures."""

from dataclasses import dataclass
from typing import Literal

from wallsense.dsp.arrays import Floats
from wallsense.dsp.report import Report

# wall, surface: reported.  hidden: on or behind one that was, so a further bounce.  elevated: from above or below.
# weak: too weak for a wall, so an object.  faint: too close to the noise, or unlike a wall.  beyond: out of range.
Label = Literal["wall", "surface", "hidden", "elevated", "weak", "faint", "beyond"]


@dataclass(frozen=True, slots=True)
class LabelledEcho:
    range_m: float  # of the image source
    azimuth_deg: float
    reflectance: float
    label: Label


@dataclass(frozen=True, slots=True, eq=False)
class Analysis:
    report: Report
    path_m: Floats  # [samples]: how far sound had flown by each
    responses: Floats  # [microphones, samples], within the band that is used
    reflections: Floats  # the same without the direct path
    echoes: tuple[LabelledEcho, ...]
