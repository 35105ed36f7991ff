"""Decides from successive reports whether the speaker has been moved.

No two measurements agree exactly, and a subscriber must not retune on noise. So small differences are ignored, and a
sure difference counts at once. A doubtful one, such as a wall at the edge of the detection range, can come and go by
itself, so it counts only after several reports in a row.
"""

import math
from collections.abc import Sequence
from typing import Literal

from wallsense.dsp.report import BassBand, Report, Surface, Wall, turn_deg

# Two walls or surfaces are the same if they differ by less than the largest of these tolerances.
DISTANCE_TOLERANCE_M = 0.03  # a smaller move changes the bass by well under a decibel
RELATIVE_DISTANCE_TOLERANCE = 0.02  # the speed of sound changes by this much over 12 °C
AZIMUTH_TOLERANCE_DEG = 5.0
WALL_TOLERANCE_SDS = 3.0  # in standard deviations of the difference

BASS_TOLERANCE_SDS = 2.0  # in standard deviations: this much of each band's difference is put down to noise
BASS_TOLERANCE_DB = 1.0  # for the rms over all bands of what remains. A smaller change is hardly audible

SURE_CONFIDENCE = 0.8  # a wall or surface with a lower confidence is doubtful
EDGE_OF_HEARING_M = 0.1  # a wall this close to the end of the detection range comes and goes from take to take
DOUBTFUL_REPORTS_TO_CHANGE = 3  # in a row

_Difference = Literal["none", "doubtful", "sure"]


class PlacementTracker:
    """Compares each report with the anchor: the report that last changed the placement.

    Slow creep therefore adds up, as it would not if each report were compared with the one before.
    """

    def __init__(self, anchor: Report | None = None) -> None:
        self._anchor = anchor
        self._doubtful_reports = 0  # in a row

    @property
    def in_doubt(self) -> bool:
        """Whether the last report differed from the anchor, but not surely enough to change the placement."""
        return self._doubtful_reports > 0

    def update(self, report: Report, moved: bool | None = None) -> bool:
        """Returns whether `report` changes the placement. The first report always does.

        Args:
            moved: The listener's verdict, which is taken in place of a comparison, since the listener has also heard
                everything between the two reports. None for a sweep.
        """
        difference: _Difference
        if self._anchor is None or moved:
            difference = "sure"
        elif moved is None:
            difference = _compare(self._anchor, report)
        else:
            difference = "none"
        self._doubtful_reports = self._doubtful_reports + 1 if difference == "doubtful" else 0
        changed = difference == "sure" or self._doubtful_reports >= DOUBTFUL_REPORTS_TO_CHANGE
        if changed:
            self._anchor, self._doubtful_reports = report, 0
        return changed


def is_sure(plane: Wall | Surface) -> bool:
    return plane.confidence >= SURE_CONFIDENCE


def missing_walls(report: Report, other: Report) -> list[Wall]:
    """The walls of `report` that `other` lacks."""
    return [wall for wall in report.walls if not any(_same_wall(wall, candidate) for candidate in other.walls)]


def changed_height(first: Report, second: Report) -> bool:
    """Whether the speaker stands at another height: each report is sure of a nearest surface that the other lacks."""
    surfaces = (_missing_nearest_surface(first, second), _missing_nearest_surface(second, first))
    return all(surface is not None and is_sure(surface) for surface in surfaces)


def hearing_m(report: Report, wall: Wall) -> float:
    """The report's detection range in the wall's direction. It is infinite if the report states none."""
    if not report.hearing:
        return math.inf
    return min(report.hearing, key=lambda hearing: abs(turn_deg(hearing.azimuth_deg, wall.azimuth_deg))).distance_m


def bass_differs(first: Sequence[BassBand], second: Sequence[BassBand]) -> bool:
    """Whether two measurements of the bass come from different places. Only the bands that both hold are compared."""
    second_by_frequency = {band.frequency_hz: band for band in second}
    excesses_db = []
    for band in first:
        if other := second_by_frequency.get(band.frequency_hz):
            noise_db = BASS_TOLERANCE_SDS * math.hypot(band.gain_sd_db, other.gain_sd_db)
            excesses_db.append(max(abs(band.gain_db - other.gain_db) - noise_db, 0))
    return math.hypot(*excesses_db) > BASS_TOLERANCE_DB * math.sqrt(len(excesses_db))


def _compare(earlier: Report, later: Report) -> _Difference:
    lost, gained = missing_walls(earlier, later), missing_walls(later, earlier)
    # Noise and clutter can hide a wall or let it show, but they do not put it somewhere else.
    wall_moved = bool(lost and gained) and any(is_sure(wall) for wall in lost + gained)
    wall_went = any(is_sure(wall) and would_be_found(wall, earlier, later) for wall in lost)
    wall_came = any(is_sure(wall) and would_be_found(wall, later, earlier) for wall in gained)
    if wall_moved or wall_went or wall_came or bass_differs(earlier.bass, later.bass):
        return "sure"
    if lost or gained or _missing_nearest_surface(earlier, later) or _missing_nearest_surface(later, earlier):
        return "doubtful"
    return "none"


def would_be_found(wall: Wall, found_in: Report, other: Report) -> bool:
    """Whether `other` would also hold this wall, if the speaker had not been moved.

    It would if the wall lies well within its detection range. But that range is a promise for any ordinary wall, and
    with no calibration it is short. A wall that was found well beyond the range has a strong echo, so any take with
    about the same range would find it too.
    """
    range_m, other_range_m = hearing_m(found_in, wall), hearing_m(other, wall)
    is_in_range = wall.distance_m < other_range_m - EDGE_OF_HEARING_M
    is_strong = wall.distance_m > range_m + EDGE_OF_HEARING_M
    return is_in_range or (is_strong and other_range_m > range_m - EDGE_OF_HEARING_M)


def _missing_nearest_surface(report: Report, other: Report) -> Surface | None:
    """The nearest surface of `report`, if `other` lacks it."""
    if not report.surfaces or any(_same_surface(report.surfaces[0], candidate) for candidate in other.surfaces):
        return None
    return report.surfaces[0]


def _same_wall(first: Wall, second: Wall) -> bool:
    distance_sd_m = math.hypot(first.distance_sd_m or 0, second.distance_sd_m or 0)
    azimuth_sd_deg = math.hypot(first.azimuth_sd_deg or 0, second.azimuth_sd_deg or 0)
    tolerance_deg = max(AZIMUTH_TOLERANCE_DEG, WALL_TOLERANCE_SDS * azimuth_sd_deg)
    same_azimuth = abs(turn_deg(first.azimuth_deg, second.azimuth_deg)) <= tolerance_deg
    return same_azimuth and _same_distance(first.distance_m, second.distance_m, distance_sd_m)


def _same_surface(first: Surface, second: Surface) -> bool:
    """Whether both could lie below at the same distance, or both above."""
    sides = ((first.if_below_m, second.if_below_m), (first.if_above_m, second.if_above_m))
    return any(a is not None and b is not None and _same_distance(a, b, 0) for a, b in sides)


def _same_distance(first_m: float, second_m: float, sd_m: float) -> bool:
    relative_m = RELATIVE_DISTANCE_TOLERANCE * min(first_m, second_m)
    return abs(first_m - second_m) <= max(DISTANCE_TOLERANCE_M, relative_m, WALL_TOLERANCE_SDS * sd_m)
