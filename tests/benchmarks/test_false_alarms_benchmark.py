"""The false-alarm benchmark notices a real fault, and its simulated crossovers sum to a flat response."""

from dataclasses import replace

import numpy as np
import pytest
from chain_faults import crossed_over, lagging
from false_alarms import alarms
from simulators.designs import CROSSOVERS, Tweeter
from simulators.healthy_takes import Measurement
from walls_helpers import MODEL, take_in

from wallsense.drivers.cards.virtual.device import AnalyticRadiator
from wallsense.drivers.cards.virtual.room import living_room


@pytest.mark.parametrize("crossover", CROSSOVERS)
def test_the_two_ways_of_each_crossover_sum_to_a_flat_level(crossover):
    low, high = Tweeter(AnalyticRadiator(), (0, 0, 0), crossover, 2000.0).ways(1j * np.geomspace(50, 20_000, 40))
    assert np.abs(low + high) == pytest.approx(1, abs=1e-3)
    assert abs(high[0]) < 0.03
    assert abs(low[-1]) < 0.11


@pytest.mark.parametrize(
    ("spoil", "check"),
    [
        (lambda heard: lagging(heard, [0, 0, 0, 0, 2, 2]), "A late channel"),
        (lambda heard: heard * np.array([1, 1, -1, 1, 1, 1])[:, None], "An inverted microphone"),
        (lambda heard: heard * np.array([1, 1, 0, 1, 1, 1])[:, None], "A dead or far too loud microphone"),
        (lambda heard: crossed_over(heard, 2000), "A filter since calibration"),
        (lambda heard: heard[[0, 1, 2, 3, 4, 4]], "`copied_channels`"),
    ],
)
def test_a_fault_is_counted_under_its_check(spoil, check):
    take = take_in(living_room((0.5, 160)))
    assert check in alarms(Measurement("room", replace(take, recording=spoil(take.recording))), MODEL)
