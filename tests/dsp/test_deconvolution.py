import numpy as np
import pytest
from scipy import signal

from wallsense.dsp.deconvolution import deconvolve
from wallsense.dsp.sweep import exponential_sweep
from wallsense.dsp.take import Take

RATE = 48_000
LATENCY = 12_000


def through(excitation, taps, played=None):
    heard = signal.fftconvolve(excitation if played is None else played, taps)
    return deconvolve(Take(np.pad(heard, (LATENCY, 4000))[None], excitation, RATE))


def in_band(samples):
    return signal.sosfiltfilt(signal.butter(4, (500, 15_000), "bandpass", fs=RATE, output="sos"), samples)


@pytest.mark.parametrize("rate", [16_000, 44_100, 96_000])
def test_sweep_is_faded_and_peaks_at_its_level(rate):
    sweep = exponential_sweep(rate, 0.5, level_dbfs=-20)
    assert len(sweep) == rate // 2
    assert np.abs(sweep).max() == pytest.approx(0.1, rel=1e-3)
    assert np.abs(sweep[[0, 1, -2, -1]]).max() < 1e-4


def test_sweep_spends_equal_time_in_each_octave():
    phase = np.unwrap(np.angle(signal.hilbert(exponential_sweep(RATE))))
    frequencies = np.gradient(phase) * RATE / (2 * np.pi)
    assert frequencies[[24_000, 48_000, 72_000]] == pytest.approx(
        28 * (20_000 / 28) ** np.array([0.25, 0.5, 0.75]), rel=0.01
    )


@pytest.mark.parametrize("programme", ["sweep", "noise"])
def test_a_known_filter_comes_back(programme):
    random = np.random.default_rng(0)
    excitation = exponential_sweep(RATE) if programme == "sweep" else 0.1 * random.standard_normal(4 * RATE)
    taps = random.standard_normal(300)
    found = in_band(through(excitation, taps).samples[0])[LATENCY - 500 : LATENCY + 800]
    true = in_band(np.pad(taps, 500))
    assert np.linalg.norm(found - true) < 0.06 * np.linalg.norm(true)


def test_harmonics_land_ahead_of_the_direct_sound_and_not_among_the_echoes():
    sweep = exponential_sweep(RATE)
    fine = signal.resample_poly(sweep, 4, 1)
    distorted = signal.resample_poly(fine + 0.8 * fine**2, 1, 4)
    added = in_band(through(sweep, [1.0], distorted).samples[0] - through(sweep, [1.0]).samples[0])
    assert LATENCY - np.argmax(np.abs(added)) == pytest.approx(2 * RATE * np.log(2) / np.log(20_000 / 28), abs=5)
    assert np.abs(added[LATENCY + 20 : LATENCY + 2000]).max() < 1e-3 * np.abs(added).max()


def test_a_band_that_was_not_played_is_faded_out_and_declared():
    random = np.random.default_rng(1)
    bass = signal.sosfilt(signal.butter(12, 2000, fs=RATE, output="sos"), random.standard_normal(RATE))
    bass *= 0.1 * signal.windows.tukey(RATE, 0.1)
    noise = 1e-4 * random.standard_normal(RATE)
    responses = through(bass, [1.0], bass + noise)
    spectrum = np.abs(np.fft.rfft(responses.samples[0]))
    assert spectrum[len(spectrum) // 2 :].max() < 0.01
    assert responses.passband[:15].min() > 0.9
    assert responses.passband[128:].max() < 1e-3
