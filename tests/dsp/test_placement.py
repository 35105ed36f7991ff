"""Hysteresis: a real move changes the placement, and noise does not."""

from dataclasses import replace

import pytest

from wallsense.dsp.placement import PlacementTracker
from wallsense.dsp.report import Hearing, Report, Surface, Wall

BEHIND, BESIDE = Wall(0.5, 359.0), Wall(0.9, 89.0)
HEARS_2_M = tuple(Hearing(azimuth, 2.0) for azimuth in range(0, 360, 30))


def report(*walls, hearing=HEARS_2_M, surfaces=()):
    return Report(walls=walls, hearing=hearing, surfaces=surfaces)


def changes(first, *later):
    placement = PlacementTracker(first)
    return [placement.update(item) for item in later]


def test_first_report_is_a_change_even_with_no_walls():
    assert changes(None, report(), report()) == [True, False]


def test_noise_is_no_change_even_across_north():
    jittered = report(Wall(0.51, 2.0), Wall(0.885, 87.0))
    assert not any(changes(report(BEHIND, BESIDE), *[jittered] * 10))


@pytest.mark.parametrize(
    "walls",
    [(Wall(0.6, 359.0), BESIDE), (Wall(0.5, 9.0), Wall(0.9, 99.0)), (BEHIND,), (BEHIND, BESIDE, Wall(1.2, 179.0))],
    ids=["moved", "turned", "wall gone", "wall come"],
)
def test_sure_difference_is_one_change_at_once(walls):
    assert changes(report(BEHIND, BESIDE), report(*walls), report(*walls)) == [True, False]


def test_move_counts_at_once_with_the_short_hearing_of_a_profile_that_has_no_calibration():
    short = tuple(Hearing(azimuth, 0.07) for azimuth in range(0, 360, 30))
    corner = report(BEHIND, BESIDE, hearing=short)
    assert changes(corner, report(BEHIND, hearing=short)) == [True]
    assert changes(report(BEHIND), report(Wall(0.3, 200, confidence=0.6), hearing=short)) == [True]


def test_creep_adds_up():
    steps = [report(Wall(0.5 + 0.012 * step, 359.0)) for step in range(1, 5)]
    assert changes(report(BEHIND), *steps) == [False, False, True, False]


def test_difference_within_the_stated_uncertainty_is_no_change():
    vague = Wall(0.55, 7.0, distance_sd_m=0.03, azimuth_sd_deg=4.0)
    assert changes(report(BEHIND), report(vague)) == [False]
    assert changes(report(BEHIND), report(replace(vague, distance_sd_m=0.001))) == [True]


@pytest.mark.parametrize(
    "doubtful",
    [
        report(BEHIND, BESIDE, Wall(1.97, 179.0)),
        report(BEHIND, BESIDE, Wall(1.2, 179.0, confidence=0.6)),
        report(BEHIND, hearing=tuple(Hearing(azimuth, 0.7) for azimuth in range(0, 360, 30))),
        report(BEHIND, BESIDE, surfaces=(Surface(0.3, None),)),
    ],
    ids=["at the edge of the range", "unsure", "drowned in noise", "surface"],
)
def test_doubtful_difference_counts_only_if_it_lasts(doubtful):
    usual = report(BEHIND, BESIDE)
    assert not any(changes(usual, *[doubtful, doubtful, usual] * 3))
    assert changes(usual, *[doubtful] * 4) == [False, False, True, False]
