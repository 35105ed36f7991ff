"""Each fault of the virtual sound card has the size that was asked for."""

import numpy as np
import pytest
from simulators.imperfections import ImperfectBackend

from wallsense.drivers.cards.virtual.backend import VirtualBackend

RATE = 48_000
TONE = (0.25 * np.sin(2 * np.pi * 1000 * np.arange(RATE) / RATE)).astype(np.float32)


def through_a_wire(excitation, **faults):
    """What the card records, [samples], with its output wired to its input and with these faults alone."""
    backend = ImperfectBackend(**{"latency_s": 0, "jitter_s": 0, "noise_dbfs": -200, **faults})
    return backend.record(np.ones((1, 1)), excitation, 0.1)[0]


def test_latency_and_gain():
    recording = through_a_wire(TONE, latency_s=0.01, gain_db=-6.0206)
    assert len(recording) == RATE + 4800
    assert np.allclose(recording[480 : 480 + RATE], TONE / 2, atol=1e-4)


def test_noise_level():
    assert 20 * np.log10(through_a_wire(0 * TONE, noise_dbfs=-50).std()) == pytest.approx(-50, abs=0.5)


def test_fast_clock_raises_the_pitch():
    expected = 0.25 * np.sin(2 * np.pi * 1000.1 * np.arange(RATE) / RATE)
    assert np.allclose(through_a_wire(TONE, drift_ppm=100)[500:47_000], expected[500:47_000], atol=1e-4)


def test_distortion_adds_both_harmonics():
    spectrum = np.abs(np.fft.rfft(through_a_wire(TONE, distortion=0.01)[:RATE]))
    assert spectrum[[2000, 3000]] / spectrum[1000] == pytest.approx([0.01, 0.01], rel=0.05)


def test_overload_clips():
    assert np.abs(through_a_wire(TONE, gain_db=20)).max() == 1


def test_seed_repeats_a_run_but_not_a_take():
    first, second = VirtualBackend(seed=3), VirtualBackend(seed=3)
    take = first.play_and_record(TONE, 0.1)
    assert np.array_equal(take, second.play_and_record(TONE, 0.1))
    assert not np.array_equal(take, first.play_and_record(TONE, 0.1))
