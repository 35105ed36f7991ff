"""Whether the speaker stands where a measurement at the seat was made, judged by the report from then and one from now.

A speaker that is put back by hand is a few centimetres off, and turned. That hardly changes the bass at the seats, so
it is the same place here, although `dsp/placement.py` calls it a move. There are two kinds of evidence:

- The walls, once the turn is allowed for. Two that meet fix a position, but not the room that it is in.
- The ripple of the measured bass, which comes from the room's modes. It tells one room from another, and needs no wall.

The evidence may also be too little to say. A measurement then stays in use if it was, and out of use if it was not, so
that it does not come and go. This module imports no numpy.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations, product
from typing import NamedTuple

from wallsense.dsp.placement import EDGE_OF_HEARING_M, hearing_m, is_sure, would_be_found
from wallsense.dsp.report import BassBand, Report, Surface, Wall, turn_deg

# The walls.
SAME_PLACE_M = 0.15  # of a wall's distance. A move of 30 cm changes that of one wall of a corner by at least 21 cm
SAME_DIRECTION_DEG = 15.0  # between two sightings of one wall, once the turn is allowed for
MIN_CORNER_DEG = 45.0  # walls that are nearer to parallel than this do not fix a position
MAX_STAND_M = 1.5  # a surface further below than this is not what the speaker stands on or over
MAX_SWING_M = 0.3  # a turn that carries a loudspeaker further than this is a move
CABINET_RADIUS_M = 0.5  # a loudspeaker further from the array than this does not turn with it

# The ripple is what is left of the bass once its mean over the neighbouring bands is taken out. That mean follows the
# nearest walls, the calibration and the tone controls.
NEIGHBOUR_OCTAVES = 0.26  # to each side: three bands
MAX_RIPPLE_HZ = 350.0  # above this, a few centimetres change the ripple
MIN_RIPPLE_BANDS = 12
# Limits on the mismatch of two ripples, which is 0 if they are equal and about 1 if they are unrelated.
CLOSE_MISMATCH, SAME_MISMATCH, OTHER_MISMATCH = 0.35, 0.6, 0.65
OTHER_SDS = 1.0  # noise makes ripples unrelated too, so they must also differ by more than their errors


def has_left(stored: Report, report: Report, moved: bool) -> bool:
    """Whether a speaker that stood at the place of `stored` is now elsewhere.

    `moved` says that a change of placement has been seen. Without one only the bass counts, since the same corner of
    another room has the same walls.
    """
    ripples = _compare_ripples(stored, report)
    return ripples.are_of_two_places or (moved and _shared_walls(stored, report, ripples) is None)


def recognise(stored: Sequence[Report], report: Report, moved: bool) -> int | None:
    """The index of the place that the speaker has come back to, or None if that is not sure of any.

    The walls alone are enough only right after a move, and only if they fit a single place. Later they could overrule
    a better measurement of the bass, which has shown that this is another room.
    """
    by_bass, by_walls = [], []
    for index, place in enumerate(stored):
        ripples = _compare_ripples(place, report)
        shared = _shared_walls(place, report, ripples)
        if shared is None or ripples.are_of_two_places:
            continue
        if ripples.mismatch < SAME_MISMATCH or place == report:
            by_bass.append((ripples.mismatch, index))
        elif moved and _form_a_corner(shared):
            by_walls.append(index)
    if by_bass:
        return min(by_bass)[1]
    return by_walls[0] if len(by_walls) == 1 else None


class _Ripples(NamedTuple):
    """How two measurements of the bass differ in their ripple. The defaults say nothing either way."""

    mismatch: float = 1.0  # the rms of the difference, over what it would be if they were unrelated
    difference_sds: float = 0.0  # the same rms, in standard deviations of the measurements

    @property
    def are_of_two_places(self) -> bool:
        return self.mismatch > OTHER_MISMATCH and self.difference_sds > OTHER_SDS


def _compare_ripples(first: Report, second: Report) -> _Ripples:
    """Each loudspeaker is compared with itself, and all of their bands count together."""
    loudspeakers = product(first.loudspeakers, second.loudspeakers)
    basses = [(a.bass, b.bass) for a, b in loudspeakers if a.channels == b.channels] or [(first.bass, second.bass)]
    ripples = [pair for both in basses for pair in _ripples_sds(*both)]
    size = sum(a**2 + b**2 for a, b in ripples)
    if len(ripples) < MIN_RIPPLE_BANDS or not size:
        return _Ripples()
    difference = sum((a - b) ** 2 for a, b in ripples)
    return _Ripples(math.sqrt(difference / size), math.sqrt(difference / len(ripples)))


class _SharedBand(NamedTuple):
    frequency_hz: float
    first_db: float
    second_db: float
    sd_db: float  # of their difference


def _ripples_sds(first: Sequence[BassBand], second: Sequence[BassBand]) -> Iterator[tuple[float, float]]:
    """For each band that both hold, the ripple of each, in standard deviations of their difference."""
    bands = [
        _SharedBand(a.frequency_hz, a.gain_db, b.gain_db, math.hypot(a.gain_sd_db, b.gain_sd_db))
        for a, b in product(first, second)
        if a.frequency_hz == b.frequency_hz
    ]
    for band in bands:
        if band.frequency_hz <= MAX_RIPPLE_HZ:
            near = [each for each in bands if abs(math.log2(each.frequency_hz / band.frequency_hz)) < NEIGHBOUR_OCTAVES]
            total_weight = sum(each.sd_db**-2 for each in near)
            first_mean_db = sum(each.first_db / each.sd_db**2 for each in near) / total_weight
            second_mean_db = sum(each.second_db / each.sd_db**2 for each in near) / total_weight
            yield (band.first_db - first_mean_db) / band.sd_db, (band.second_db - second_mean_db) / band.sd_db


def _shared_walls(stored: Report, report: Report, ripples: _Ripples) -> list[Wall] | None:
    """The walls that both reports hold, or None if the walls or surfaces show that these are two places.

    Furniture can hide a wall or pass for one, and differently after a turn. So a wall that has come or gone, or another
    surface below, is forgiven if the bass is almost as it was.
    """
    by_deg = _least_turn_deg(stored, report)
    turned = _turned(report, by_deg)
    lost, gained = _unmatched(stored, turned), _unmatched(turned, stored)
    shared = [wall for wall in stored.walls if wall not in lost]
    surely_lost = any(_is_clear(wall, stored) for wall in lost)
    surely_gained = any(_is_clear(wall, turned) for wall in gained)
    if (surely_lost and surely_gained) or _swing_m(report, by_deg) > MAX_SWING_M:
        return None
    wall_went = any(is_sure(wall) and would_be_found(wall, stored, turned) for wall in lost)
    wall_came = any(is_sure(wall) and would_be_found(wall, turned, stored) for wall in gained)
    nothing_in_common = (surely_lost or surely_gained) and not shared
    differs = wall_went or wall_came or nothing_in_common or _stands_at_another_height(stored, report)
    return None if differs and ripples.mismatch >= CLOSE_MISMATCH else shared


def _least_turn_deg(stored: Report, report: Report) -> float:
    """The least turn of `report` that lays one of its walls on one of `stored`, or 0 if none does.

    A larger turn may fit better, but then the other corner of the same wall would pass for this one, turned by 90°.
    """
    pairs = [(a, b) for a, b in product(stored.walls, report.walls) if _is_as_far(a, b) and (is_sure(a) or is_sure(b))]
    return min((turn_deg(a.azimuth_deg, b.azimuth_deg) for a, b in pairs), key=abs, default=0.0)


def _form_a_corner(walls: Sequence[Wall]) -> bool:
    angles_deg = (abs(turn_deg(a.azimuth_deg, b.azimuth_deg)) for a, b in combinations(walls, 2))
    return any(MIN_CORNER_DEG <= angle_deg <= 180 - MIN_CORNER_DEG for angle_deg in angles_deg)


def _turned(report: Report, by_deg: float) -> Report:
    return replace(
        report,
        walls=tuple(replace(wall, azimuth_deg=wall.azimuth_deg + by_deg) for wall in report.walls),
        hearing=tuple(replace(hearing, azimuth_deg=hearing.azimuth_deg + by_deg) for hearing in report.hearing),
    )


def _swing_m(report: Report, by_deg: float) -> float:
    """How far a turn carries the outermost loudspeaker. One with directional bass counts as far out, since it aims."""
    positions_m = [each.position_m for each in report.loudspeakers] or [report.loudspeaker_m]
    radius_m = math.inf if report.directional_bass else max(math.hypot(*position_m[:2]) for position_m in positions_m)
    return 2 * min(radius_m, CABINET_RADIUS_M) * abs(math.sin(math.radians(by_deg) / 2))


def _unmatched(report: Report, other: Report) -> list[Wall]:
    """The walls of `report` that `other` lacks."""

    def is_same(a: Wall, b: Wall) -> bool:
        return _is_as_far(a, b) and abs(turn_deg(a.azimuth_deg, b.azimuth_deg)) <= SAME_DIRECTION_DEG

    return [wall for wall in report.walls if not any(is_same(wall, candidate) for candidate in other.walls)]


def _is_as_far(first: Wall, second: Wall) -> bool:
    return abs(first.distance_m - second.distance_m) <= SAME_PLACE_M


def _is_clear(wall: Wall, report: Report) -> bool:
    """Whether the wall is sure, and not at the edge of the detection range, where walls come and go."""
    return is_sure(wall) and abs(wall.distance_m - hearing_m(report, wall)) > EDGE_OF_HEARING_M


def _stands_at_another_height(first: Report, second: Report) -> bool:
    """Whether each report is sure of a surface that could be underfoot, and they have no such surface in common."""
    heights_m = [
        [height_m for surface in report.surfaces if (height_m := _height_m(surface)) is not None]
        for report in (first, second)
    ]
    return all(heights_m) and all(abs(a - b) > SAME_PLACE_M for a, b in product(*heights_m))


def _height_m(surface: Surface) -> float | None:
    below_m = surface.if_below_m
    return below_m if is_sure(surface) and below_m is not None and below_m < MAX_STAND_M else None
