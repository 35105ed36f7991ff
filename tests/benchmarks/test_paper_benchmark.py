"""The benchmark that repeats the paper's experiments scores its trials correctly, and adds the stated noise."""

import numpy as np
import pytest
from harness.paper_trials import WINDOW_SAMPLES, Experiment, Placements, Trial, paper_grid
from harness.paper_tuning import Choice, Contestant
from simulators.imperfections import LOUDSPEAKERS

from wallsense.drivers.cards.virtual.device import VirtualDevice

DEVICE = VirtualDevice(loudspeaker=LOUDSPEAKERS["omni"])


def test_estimates_are_paired_with_images_and_a_missing_one_is_an_error():
    trial = Trial(np.array([[1.0, 0, 0], [0, 1.0, 0]]), np.zeros((6, 1)))
    assert trial.squared_errors([np.array([0, 1.1, 0]), np.array([0.8, 0, 0])]) == pytest.approx([0.04, 0.01])
    assert trial.squared_errors([np.array([0, 1.0, 0])]) == pytest.approx([1, 0])


def test_noise_has_the_stated_level():
    placements = Placements(DEVICE, Experiment(1, on_grid=True), 1, 0)
    clean, noisy = next(placements.trials(200)), next(placements.trials(5))
    ratio = np.sum(clean.noisy**2) / (6 * WINDOW_SAMPLES) / np.var(noisy.noisy - clean.noisy)
    assert 10 * np.log10(ratio) == pytest.approx(5, abs=0.1)


def test_l1_is_exact_in_a_quiet_corner_on_the_grid():
    contestant = Contestant("l1", DEVICE.model(12), paper_grid(DEVICE))
    for trial in Placements(DEVICE, Experiment(2, on_grid=True), 1, 0).trials(40):
        assert contestant.squared_errors(Choice("directive", whole_samples=False), trial).max() < 1e-12
