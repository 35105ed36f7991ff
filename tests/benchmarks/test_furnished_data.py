"""The stored furnished homes are the scenes that the benchmark draws, and the product calibrates on them."""

import furnished
import numpy as np
import pytest
from simulators.homes.cabinets import CABINETS, FRONT
from simulators.homes.places import home
from simulators.homes.truth import THIRD_OCTAVES_HZ, Truth


@pytest.mark.parametrize(("cabinet", "place"), furnished.HOMES)
def test_stored_truth_is_that_of_the_seeded_scene(cabinet, place):
    stored, driver_m = furnished.truth(cabinet, place), CABINETS[cabinet].drivers[FRONT].position_m
    assert stored == Truth.of(home(CABINETS[cabinet], place, 1, 0, tidy=True), driver_m, np.array(stored.power_gain_db))


@pytest.mark.parametrize("cabinet", CABINETS)
def test_power_gain_before_a_wall_is_near_that_of_a_point_source(cabinet):
    """A point source at a distance d from a rigid wall radiates 1 + sin(2kd) / 2kd times its free-field power.

    The wall is at the cabinet's side, so the driver is as far from it as the array is.
    """
    truth = furnished.truth(cabinet, "wall_090")
    expected_db = 10 * np.log10(1 + np.sinc(4 * THIRD_OCTAVES_HZ * truth.faces[0].distance_m / 343.2))
    assert truth.power_gain_db == pytest.approx(expected_db, abs=0.3)


@pytest.mark.parametrize("cabinet", CABINETS)
def test_cabinet_solved_as_waves_passes_its_calibration(cabinet):
    assert furnished.calibration(cabinet, True).verdict == "pass"
