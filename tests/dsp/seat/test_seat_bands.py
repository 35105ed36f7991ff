"""Reducing spectra and impulse responses to bands of a 24th of an octave."""

import numpy as np
import pytest

from wallsense.dsp.seat.bands import as_levels, band_powers, impulse_powers, without_microphone
from wallsense.dsp.seat.measurement import SeatOutput

CENTRES_HZ = 1000 * 2 ** (np.arange(-144, 104) / 24)
AT_125_HZ, AT_1_KHZ = 72, 144


def test_band_holds_the_mean_power_and_not_the_mean_level():
    hertz = np.arange(0, 2000, 0.01)
    powers = band_powers(hertz, np.where(hertz < 1000, 1.0, 100.0))
    assert powers[AT_1_KHZ - 1 : AT_1_KHZ + 2] == pytest.approx([1, 50.5, 100], rel=0.01)


def test_roll_off_stays_straight_between_points_an_octave_apart():
    hertz = 15.625 * 2.0 ** np.arange(12)
    assert band_powers(hertz, hertz**8) == pytest.approx(CENTRES_HZ**8)


def test_spectrum_that_is_already_in_bands_is_not_smoothed_again():
    powers = 10 ** np.random.default_rng(0).uniform(-3, 3, len(CENTRES_HZ))
    assert band_powers(CENTRES_HZ.round(6), powers) == pytest.approx(powers, rel=1e-3)


def test_bands_beyond_the_points_are_not_measured():
    levels = as_levels(band_powers(np.array([125.0, 1000.0]), np.array([100.0, 100.0])))
    assert levels == (None,) * AT_125_HZ + (20.0,) * 73 + (None,) * 103


@pytest.mark.parametrize("sample_rate", [8000, 44_100])
def test_echo_makes_a_comb_and_sound_outside_the_window_does_not_count(sample_rate):
    samples = np.zeros(3 * sample_rate)
    samples[np.round(np.array([0.5, 1, 1.01, 2]) * sample_rate).astype(int)] = 1, 1, 0.5, 1
    powers = impulse_powers(samples, sample_rate, peak=sample_rate)
    comb = 1.25 + np.cos(2 * np.pi * CENTRES_HZ * 0.01)
    assert powers[:AT_125_HZ] == pytest.approx(comb[:AT_125_HZ], abs=0.01)
    assert (np.isnan(powers) == (sample_rate / 2 < CENTRES_HZ)).all()


def test_microphone_is_subtracted_and_its_ends_hold():
    output = without_microphone(SeatOutput(positions=((None,) + (70.0,) * 247,)), [(125, -6), (1000, 3)])
    (levels,) = output.positions
    assert output.calibrated
    assert [levels[band] for band in (0, 1, AT_125_HZ, AT_125_HZ + 24, AT_1_KHZ, -1)] == [None, 76, 76, 73, 67, 67]
