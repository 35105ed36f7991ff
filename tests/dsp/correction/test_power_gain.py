"""The predicted boundary gain against solid angles and a room's modes."""

import numpy as np
import pytest
from simulators.modal_sum import radiated_power

from wallsense.dsp.correction.design import facing_azimuth_deg
from wallsense.dsp.correction.power_gain import boundary_gain_db
from wallsense.dsp.report import Report, Surface, Wall

DEEP_BASS_HZ = np.array([2.0])
BASS_HZ = np.geomspace(50, 500, 40)
FLOOR = Surface(0.4, None)


def gain_db(*walls, frequencies_hz=BASS_HZ, **more):
    return boundary_gain_db(Report(walls=tuple(Wall(*wall) for wall in walls), **more), frequencies_hz)


@pytest.mark.parametrize(
    ("azimuths_deg", "surfaces", "share_of_space"),
    [
        ((), (), 1),
        ((10,), (), 1 / 2),
        ((10, 10), (), 1 / 2),
        ((10, 70), (), 1 / 3),
        ((350, 80), (), 1 / 4),
        ((10, 130), (), 1 / 6),
        ((10, 100), (FLOOR,), 1 / 8),
        ((10,), (FLOOR, Surface(0.9, None)), 1 / 4),
    ],
)
def test_deep_bass_gains_what_the_open_space_loses(azimuths_deg, surfaces, share_of_space):
    walls = [(0.3, azimuth_deg) for azimuth_deg in azimuths_deg]
    predicted_db = gain_db(*walls, surfaces=surfaces, frequencies_hz=DEEP_BASS_HZ)
    assert predicted_db == pytest.approx(-10 * np.log10(share_of_space), abs=0.01)


def test_corner_follows_the_modes_of_a_large_damped_room():
    power = radiated_power(np.array([9.0, 8.0, 7.0]), np.array([0.3, 0.55, 0.8]), 0.25, BASS_HZ)
    predicted_db = gain_db((0.3, 180), (0.55, 270), surfaces=(Surface(0.8, None),))
    assert np.ptp(predicted_db) > 8
    assert np.abs(predicted_db - 10 * np.log10(power)).max() < 1


def test_distances_count_from_the_loudspeaker():
    offset = gain_db((0.5, 90), surfaces=(Surface(0.4, None),), loudspeaker_m=(0.7, 0.2, -0.1))
    assert offset == pytest.approx(gain_db((0.3, 90), surfaces=(Surface(0.3, None),)))


def test_near_surface_of_unknown_side_is_mostly_a_table():
    either, below, above = (
        gain_db(surfaces=(Surface(*sides),), loudspeaker_m=(0, 0, -0.09))
        for sides in ((0.2, 0.11), (0.2, None), (None, 0.11))
    )
    assert np.all((above < either) & (either < below))
    assert np.all(below - either < 0.2 * (below - above))


@pytest.mark.parametrize(
    ("walls", "facing_deg"),
    [
        ([], None),
        ([(0.3, 170)], 350),
        ([(0.5, 315), (0.5, 45)], 180),
        ([(0.5, 90), (0.5, 270)], None),
        ([(0.5, 90), (0.5, 270), (1.0, 180)], 0),
        ([(0.3, 90), (1.5, 270)], 270),
    ],
)
def test_facing_azimuth_leads_away_from_the_walls(walls, facing_deg):
    facing = facing_azimuth_deg(Report(walls=tuple(Wall(*wall) for wall in walls)))
    assert facing is None if facing_deg is None else np.cos(np.radians(facing - facing_deg)) == pytest.approx(1)
