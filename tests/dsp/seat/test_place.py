"""Which reports are from the place where the seat was measured."""

import math
from dataclasses import replace

import numpy as np
import pytest

from wallsense.dsp.report import BassBand, Hearing, LoudspeakerReport, Report, Surface, Wall
from wallsense.dsp.seat.place import has_left, recognise

CENTRES_HZ = np.round(29 * 2 ** (np.arange(59) / 12))
CORNER, ONE_WALL = ((0.4, 180), (0.8, 270)), ((0.4, 180),)


def bass(room, noise_db=0.0, tilt_db=0.0):
    """Each room's modes give it a ripple of its own. The bands' standard deviations own up to the noise."""
    gains_db = np.random.default_rng(room).normal(0, 2, 59) + np.linspace(tilt_db, 0, 59)
    gains_db += np.random.default_rng(99).normal(0, noise_db, 59)
    sd_db = math.hypot(0.6, noise_db)
    return tuple(BassBand(hz, gain_db, sd_db) for hz, gain_db in zip(CENTRES_HZ, gains_db, strict=True))


def at(walls, bands=(), hearing_m=2.0, **fields):
    return Report(walls=tuple(Wall(*wall) for wall in walls), bass=bands, hearing=(Hearing(0, hearing_m),), **fields)


def verdict(stored, report):
    """After a move: whether a measurement that was in use stays so, and whether one that was not comes back."""
    return not has_left(stored, report, moved=True), recognise([stored], report, moved=True) == 0


SAME, UNKNOWN, OTHER = (True, True), (True, False), (False, False)
CASES = {
    "put back and turned": (at(CORNER, bass(1)), at(((0.46, 205), (0.75, 295)), bass(1, 0.3)), SAME),
    "turned right round": (at(CORNER), at(((0.4, 0), (0.8, 90))), SAME),
    "a calibration that tilts the bass": (at(CORNER, bass(1)), at(CORNER, bass(1, tilt_db=6)), SAME),
    "a first calibration": (at(CORNER), at(CORNER, bass(1)), SAME),
    "a corner, heard through noise": (at(CORNER, bass(1)), at(CORNER, bass(1, noise_db=6)), SAME),
    "no wall, but the same modes": (at((), bass(1)), at((), bass(1, 0.3)), SAME),
    "a box beside it": (at(CORNER, bass(1)), at((*CORNER, (0.3, 60)), bass(1, 0.3)), SAME),
    "a doubtful wall": (at(CORNER), at((*CORNER, (1.2, 0, 0.5, 0.6))), SAME),
    "one wall, and no bass": (at(ONE_WALL), at(((0.45, 195),)), UNKNOWN),
    "no wall, heard through noise": (at((), bass(1)), at((), bass(1, noise_db=6)), UNKNOWN),
    "two facing walls": (at(((0.4, 0), (0.9, 180))), at(((0.45, 10), (0.85, 190))), UNKNOWN),
    "30 cm out of the corner": (at(CORNER, bass(1)), at(((0.61, 180), (1.01, 270)), bass(1)), OTHER),
    "the other corner": (at(((0.4, 180), (0.5, 270)), bass(1)), at(((0.4, 180), (0.5, 90)), bass(1)), OTHER),
    "the same corner of another room": (at(CORNER, bass(1)), at(CORNER, bass(2)), OTHER),
    "the middle of another room": (at((), bass(1)), at((), bass(2)), OTHER),
    "a wall has gone": (at(CORNER), at(ONE_WALL), OTHER),
    "into a bookcase": (at(CORNER), at((), hearing_m=0.2, cluttered=True), OTHER),
    "down to the floor": (at(CORNER, surfaces=(Surface(0.9),)), at(CORNER, surfaces=(Surface(0.2),)), OTHER),
}


@pytest.mark.parametrize("case", CASES)
def test_place_is_told_by_its_walls_and_its_modes(case):
    stored, report, expected = CASES[case]
    assert verdict(stored, report) == expected


def test_without_a_move_only_the_bass_changes_what_is_in_use():
    stored = at(CORNER, bass(1))
    assert not has_left(stored, at(ONE_WALL), moved=False)
    assert has_left(stored, at(CORNER, bass(2)), moved=False)
    assert recognise([stored], at(CORNER), moved=False) is None
    assert recognise([stored], at(CORNER, bass(1, 0.3)), moved=False) == 0


def test_two_rooms_with_the_same_corner_are_told_apart_by_the_bass_or_not_at_all():
    stored = [at(CORNER, bass(1)), at(CORNER, bass(2))]
    assert [recognise(stored, at(CORNER, bands), moved=True) for bands in (bass(2, 0.3), ())] == [1, None]


def test_soundbar_may_be_turned_a_little_but_not_end_for_end():
    ends = tuple(LoudspeakerReport(str(n), (n,), (0, y_m, 0), bass(n)) for n, y_m in enumerate((0.4, -0.4)))
    stored = at(CORNER, loudspeakers=ends)
    turned = [at([(m, deg + by_deg) for m, deg in CORNER], loudspeakers=ends) for by_deg in (20, 180)]
    assert [verdict(stored, report) for report in turned] == [SAME, OTHER]


def test_each_loudspeaker_is_compared_with_itself():
    left, right = (LoudspeakerReport(str(n), (n,), (0, 0, 0), bass(n)) for n in range(2))
    both = at((), left.bass, loudspeakers=(left, right))
    assert verdict(both, at((), right.bass, loudspeakers=(replace(left, bass=(), heard=False), right))) == SAME
