import numpy as np
import pytest

from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.preprocessing import direct_sound
from wallsense.dsp.preprocessing.segment import STRONGEST
from wallsense.dsp.spectra import BINS, SHORT_BINS, SIZE

OMEGA = np.linspace(0, np.pi, BINS)
PULSE = np.sin(OMEGA) ** 2
FLIGHTS = np.array([9.0, 10.5, 12.25, 10.5])


def arriving(samples):
    return (PULSE * np.exp(-1j * np.multiply.outer(samples, OMEGA))).astype(np.complex64)


def find_direct_sound(heard):
    return direct_sound.find_direct_sound(heard, arriving(FLIGHTS)[None], np.sin(np.linspace(0, np.pi, SHORT_BINS)))


def hiss(seed=0):
    return np.fft.rfft(1e-4 * np.random.default_rng(seed).standard_normal((4, SIZE))).astype(np.complex64)


@pytest.mark.parametrize("fraction", [0.0, 0.13, 0.5, 0.81])
def test_emission_is_timed_to_a_fiftieth_of_a_sample(fraction):
    emission = STRONGEST - 10 + fraction
    direct = find_direct_sound(0.3 * arriving(emission + FLIGHTS) + hiss())
    assert direct.emission == pytest.approx(emission, abs=0.02)
    assert direct.gains == pytest.approx(0.3, rel=0.02)


def test_the_first_arrival_counts_though_an_echo_is_stronger():
    emission = STRONGEST - 60.4
    heard = 0.1 * arriving(emission + FLIGHTS) + arriving(STRONGEST + FLIGHTS[::-1] - 10) + hiss()
    assert find_direct_sound(heard).emission == pytest.approx(emission, abs=0.05)


@pytest.mark.parametrize("late", [1.8, 2.7, 4.0, 7.5])
def test_a_table_under_the_driver_moves_neither_the_emission_nor_the_level(late):
    direct = find_direct_sound(arriving(STRONGEST + FLIGHTS) + 0.9 * arriving(STRONGEST + FLIGHTS + late) + hiss())
    assert direct.emission == pytest.approx(STRONGEST, abs=0.05)
    assert direct.level == pytest.approx(1, abs=0.05)
    assert direct.chain_filter is None


def test_a_wall_beside_the_cabinet_is_no_lag():
    wall = 1.2 * arriving(STRONGEST + FLIGHTS + np.array([4.0, 7.0, 10.0, 7.0]))
    direct = find_direct_sound(arriving(STRONGEST + FLIGHTS) + wall + hiss())
    assert direct.emission == pytest.approx(STRONGEST, abs=0.05)
    assert not direct.lags.any()


@pytest.mark.parametrize("drift", [-3.2, -1.5, -0.3, 0.2, 1.5, 3.2])
def test_alignment_undoes_the_dispersion_of_a_drifting_clock(drift):
    # A sweep passes f at a time in proportion to ln f, and is late by a fixed share of that time.
    lateness = drift * np.log(np.maximum(OMEGA, 1e-3))
    heard = arriving(STRONGEST + FLIGHTS) * np.exp(-1j * np.cumsum(lateness) * OMEGA[1]).astype(np.complex64)
    aligned = heard * find_direct_sound(heard + hiss()).alignment()
    assert np.linalg.norm(aligned - arriving(FLIGHTS)) < 0.02 * np.linalg.norm(aligned)


def test_noise_alone_is_no_direct_sound():
    with pytest.raises(MeasurementError, match="did not hear the loudspeaker"):
        find_direct_sound(hiss())
