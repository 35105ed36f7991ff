import numpy as np
import pytest

from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.preprocessing.segment import BINS, SIZE, STRONGEST
from wallsense.dsp.preprocessing.timing import find_direct_sound

OMEGA = np.linspace(0, np.pi, BINS)
PULSE = np.sin(OMEGA) ** 2
FLIGHTS = np.array([9.0, 10.5, 12.25, 10.5])


def arriving(samples):
    return (PULSE * np.exp(-1j * np.multiply.outer(samples, OMEGA))).astype(np.complex64)


def hiss(seed=0):
    return np.fft.rfft(1e-4 * np.random.default_rng(seed).standard_normal((4, SIZE))).astype(np.complex64)


@pytest.mark.parametrize("fraction", [0.0, 0.13, 0.5, 0.81])
def test_emission_is_timed_to_a_fiftieth_of_a_sample(fraction):
    emission = STRONGEST - 10 + fraction
    direct = find_direct_sound(0.3 * arriving(emission + FLIGHTS) + hiss(), arriving(FLIGHTS), FLIGHTS)
    assert direct.emission == pytest.approx(emission, abs=0.02)
    assert direct.gains == pytest.approx(0.3, rel=0.02)


def test_the_first_arrival_counts_though_an_echo_is_stronger():
    emission = STRONGEST - 60.4
    heard = 0.1 * arriving(emission + FLIGHTS) + arriving(STRONGEST + FLIGHTS[::-1] - 10) + hiss()
    assert find_direct_sound(heard, arriving(FLIGHTS), FLIGHTS).emission == pytest.approx(emission, abs=0.05)


def test_alignment_undoes_the_dispersion_of_a_drifting_clock():
    # A sweep passes f at a time in proportion to ln f, and is late by a fixed share of that time.
    lateness = 1.5 * np.log(np.maximum(OMEGA, 1e-3))
    heard = arriving(STRONGEST + FLIGHTS) * np.exp(-1j * np.cumsum(lateness) * OMEGA[1]).astype(np.complex64)
    aligned = heard * find_direct_sound(heard + hiss(), arriving(FLIGHTS), FLIGHTS).alignment()
    assert np.linalg.norm(aligned - arriving(FLIGHTS)) < 0.02 * np.linalg.norm(aligned)


def test_noise_alone_is_no_direct_sound():
    with pytest.raises(MeasurementError, match="did not hear the loudspeaker"):
        find_direct_sound(hiss(), arriving(FLIGHTS), FLIGHTS)
