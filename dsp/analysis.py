"""The whole outcome of analysing a take: its report, and the echoes behind it, for pictures and for the listener.

These types stand apart from the wall finder so that their users need not load numba, which takes a quarter of a second.
"""

from dataclasses import dataclass
from typing import Literal

from wallsense.base.arrays import Floats
from wallsense.dsp.report import Report

# What became of an echo. Labels only describe a report, and decide nothing.
Label = Literal[
    "wall",  # it is a reported wall's
    "surface",  # it is strong, and comes from straight above or below
    "hidden",  # it lies on or behind a reported wall, so it is a further bounce
    "elevated",  # it comes from above or below the horizon
    "weak",  # it is too weak for a wall, so it is an object's
    "faint",  # it is too close to the noise, or unlike a wall's
    "beyond",  # it is out of range
]


@dataclass(frozen=True, slots=True)
class LabelledEcho:
    range_m: float  # of the image source
    azimuth_deg: float
    reflectance: float
    label: Label


@dataclass(frozen=True, slots=True, eq=False)
class Analysis:
    """A report, with the responses and the echoes that show why it says what it does."""

    report: Report
    path_m: Floats  # [samples]: how far sound has flown by each sample
    responses: Floats  # [microphones, samples], within the band that is used
    reflections: Floats  # the same without the direct path
    echoes: tuple[LabelledEcho, ...]
