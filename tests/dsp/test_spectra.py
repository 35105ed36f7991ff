import numpy as np
import pytest

from wallsense.dsp.spectra import correlation_peak

TIMES = np.arange(256)


def pulse_at(sample):
    """The spectrum of a smooth pulse with an energy of 1, sampled in time so that no delay filter is involved."""
    pulse = np.exp(-0.5 * ((TIMES - sample) / 2) ** 2)
    return np.fft.rfft(pulse / np.linalg.norm(pulse))


@pytest.mark.parametrize("oversampling", [1, 8, 32])
def test_each_fractional_delay_is_found_to_half_a_step_with_its_sign(oversampling):
    delays = np.array([0.0, 0.13, -0.4, 3.81, -27.26, 100.55])
    cross_spectra = np.array([pulse_at(128 + delay) for delay in delays]) * pulse_at(128).conj()
    assert correlation_peak(cross_spectra, oversampling).lag == pytest.approx(delays, abs=0.5 / oversampling)


def test_a_stronger_inverted_copy_is_the_peak_only_if_either_sign_counts():
    cross_spectrum = (pulse_at(110.25) - 2 * pulse_at(70.5)) * pulse_at(100).conj()
    positive, strongest = (correlation_peak(cross_spectrum, 4, either_sign=either) for either in (False, True))
    assert (positive.lag, strongest.lag) == (10.25, -29.5)
    assert strongest.height / positive.height == pytest.approx(-2)
