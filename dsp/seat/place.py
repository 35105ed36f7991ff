"""Whether the speaker stands where a measurement at the seat was made. This module imports no numpy."""

from wallsense.dsp.placement import PlacementTracker
from wallsense.dsp.report import Report


def has_left(stored: Report, report: Report, moved: bool) -> bool:
    """Whether a speaker that stood at the place of `stored` is now elsewhere."""
    return moved and not is_back(stored, report)


def is_back(stored: Report, report: Report) -> bool:
    """Whether a speaker that was elsewhere now stands at the place of `stored`."""
    return not PlacementTracker(stored).update(report)
