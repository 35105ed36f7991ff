"""The impulse responses that are estimated from a stream, against the true ones."""

import numpy as np
import pytest
from listening_helpers import RATE
from scipy.signal import fftconvolve, resample

from wallsense.dsp.listening.estimator import ResponseEstimator
from wallsense.dsp.listening.tracking import Tape


@pytest.mark.parametrize("extra", [0, 30], ids=["one clock", "156 ppm apart"])
def test_echo_50_db_down_is_at_its_lag_and_level_with_honest_noise_around(extra):
    random = np.random.default_rng(1)
    played = 0.05 * resample(random.standard_normal(3 * RATE), 4 * RATE)
    responses = np.zeros((3, 3000))
    responses[:, 2000], responses[[0, 1, 2], [2500, 2503, 2506]] = 0.5, 0.5 * 10 ** (-50 / 20)
    heard = fftconvolve(played[None], responses)[:, : len(played)] + random.normal(0, 1e-4, (3, len(played)))
    estimator = ResponseEstimator(RATE, 3)
    list(estimator.hear(heard, resample(played, len(played) + extra)))

    samples = (estimator.memory.halves[0] + estimator.memory.halves[1]).responses().samples
    samples = np.fft.irfft(np.fft.rfft(samples)[:, :5000] * np.hanning(5000), 8 * samples.shape[1])
    direct, echoes = np.abs(samples).max(1), np.abs(samples[:, 2400:24_000])
    lags = (echoes.argmax(1) + 2400 - np.abs(samples).argmax(1)) % samples.shape[1] / 8
    assert lags == pytest.approx([500, 503, 506], abs=0.3)
    assert 20 * np.log10(echoes.max(1) / direct) == pytest.approx(-50, abs=1)
    assert samples[:, -20_000:-8000].std() == pytest.approx(samples[:, 8000:20_000].std(), rel=0.2)


def test_tape_holds_the_newest_samples_whatever_the_blocks():
    tape, samples = Tape(1, 10), np.arange(40.0)[None]
    for block in np.split(samples, [3, 3, 11, 28, 33], 1):
        tape.append(block)
        assert tape.read(tape.end - 3, 3).tolist() == samples[:, tape.end - 3 : tape.end].tolist()
    assert tape.read(30, 10).tolist() == samples[:, 30:].tolist()
    assert tape.read(29, 5) is tape.read(36, 5) is None
