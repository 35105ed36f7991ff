"""One microphone's recording of a sweep gives the room's true levels, or is refused with the true cause."""

import numpy as np
import pytest
from scipy import signal

from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.seat.bands import CENTRES_HZ
from wallsense.dsp.seat.recording import checked, hear
from wallsense.dsp.sweep import exponential_sweep

RATE = 8000
SWEEP = exponential_sweep(RATE, 4.0, -20, 28, 3600)
BASS_SWEEP = exponential_sweep(RATE, 4.0, -20, 18, 250)
# A driver that rolls off at 50 Hz, and a mode at 80 Hz that stands 12 dB high.
PEAK = signal.bilinear([1, 4 * 503 / 6, 503**2], [1, 503 / 6, 503**2], RATE)
ROOM = np.vstack([signal.butter(2, 50, "high", fs=RATE, output="sos"), np.concatenate(PEAK)])
TRUE_DB = 20 * np.log10(np.abs(signal.sosfreqz(ROOM, CENTRES_HZ, fs=RATE)[1]))
BASS = (CENTRES_HZ > 35) & (CENTRES_HZ < 230)


def noise(length, rms, seed=0):
    return rms * np.random.default_rng(seed).standard_normal(length)


def recorded(sweep=SWEEP, lead_s=1.0, noise_rms=1e-4, driver=lambda played: played):
    heard = signal.sosfilt(ROOM, driver(np.pad(sweep, (round(lead_s * RATE), 2 * RATE))))
    return heard + noise(len(heard), noise_rms)


def levels_db(recording, sweep=SWEEP):
    return 10 * np.log10(checked(recording, hear(recording, sweep, RATE)).powers)


def with_thuds(recording, times_s, peak=0.5):
    thud = signal.sosfilt(signal.butter(2, (25, 250), "band", fs=RATE, output="sos"), noise(RATE // 2, 1, seed=1))
    thud *= np.exp(-np.arange(len(thud)) / (0.06 * RATE))
    mixed = recording.copy()
    for time_s in times_s:
        mixed[round(time_s * RATE) :][: len(thud)] += peak * thud / np.abs(thud).max()
    return mixed.clip(-1, 1)


@pytest.mark.parametrize("sweep", [SWEEP, BASS_SWEEP], ids=["full", "subwoofer"])
@pytest.mark.parametrize(("lead_s", "ppm"), [(0, 0), (3.9, 500), (20, -500)])
def test_levels_are_the_rooms_at_any_latency_and_on_any_clock(sweep, lead_s, ppm):
    recording = recorded(sweep, lead_s)
    recording = signal.resample(recording, round(len(recording) * (1 + ppm / 1e6)))
    assert levels_db(recording, sweep)[BASS] == pytest.approx(TRUE_DB[BASS], abs=0.2)
    assert hear(recording, sweep, RATE).start_s == pytest.approx(lead_s, abs=0.02)


def test_a_linear_sweep_will_do():
    sweep = 0.1 * signal.chirp(np.arange(8 * RATE) / RATE, 0, 8, 1000, phi=90)
    assert levels_db(recorded(sweep), sweep)[BASS] == pytest.approx(TRUE_DB[BASS], abs=0.3)


def test_bands_that_were_not_played_are_left_out():
    measured_hz = CENTRES_HZ[np.isfinite(levels_db(recorded(BASS_SWEEP), BASS_SWEEP))]
    assert (measured_hz[0], measured_hz[-1]) == pytest.approx((19, 245), rel=0.08)


def test_a_drivers_harmonics_are_kept_out():
    recording = recorded(driver=lambda played: played + 4 * played**2)  # a second harmonic of 20%
    assert levels_db(recording)[BASS] == pytest.approx(TRUE_DB[BASS], abs=0.2)


def test_noise_is_subtracted_and_a_drowned_band_is_left_out():
    """Above the bass, hiss is 10 to 20 dB below the response. Left in, it would add 0.2 dB on average."""
    hiss = signal.sosfilt(signal.butter(6, 500, "high", fs=RATE, output="sos"), noise(7 * RATE, 0.03, seed=2))
    errors_db = levels_db(recorded() + hiss) - TRUE_DB
    assert np.mean(errors_db[(CENTRES_HZ > 600) & (CENTRES_HZ < 1000)]) == pytest.approx(0, abs=0.15)
    assert np.isnan(levels_db(recorded() + 3 * hiss)[CENTRES_HZ > 1500]).all()


def test_the_direct_sound_need_not_stand_out_of_the_reverberation():
    times_s = np.arange(RATE) / RATE
    response = noise(RATE, 0.05, seed=3) * np.minimum(times_s / 0.03, 1) * 10 ** (-3 * times_s / 0.9)
    recording = signal.fftconvolve(np.pad(SWEEP, RATE), response)
    powers = 10 ** (levels_db(recording + noise(len(recording), 1e-4)) / 10)
    assert np.nanmean(powers[CENTRES_HZ > 300]) == pytest.approx(np.sum(response**2), rel=0.1)


def test_a_mode_that_rings_for_seconds_is_no_disturbance():
    ringing = 0.004 * np.sin(2 * np.pi * 40 * np.arange(3 * RATE) / RATE) * 10 ** (-np.arange(3 * RATE) / RATE)
    recording = recorded()
    recording += signal.fftconvolve(np.pad(SWEEP, (RATE, 0)), ringing)[: len(recording)]
    assert CENTRES_HZ[np.nanargmax(levels_db(recording))] == pytest.approx(40, rel=0.03)


def test_a_clipped_thump_before_or_after_the_sweep_does_no_harm():
    assert levels_db(with_thuds(recorded(), (0.1, 6), peak=3))[BASS] == pytest.approx(TRUE_DB[BASS], abs=0.2)


def zeroed(recording):
    recording[round(1.8 * RATE) :][:200] = 0
    return recording


@pytest.mark.parametrize(
    ("spoil", "code", "words"),
    [
        (lambda heard: 0 * heard + 0.01, "silent", "Unmute"),
        (lambda heard: noise(len(heard), 0.01), "no_direct_sound", "did not hear"),
        (lambda heard: (4 * heard).clip(-1, 1), "clipped", "clips"),
        (lambda heard: 0.02 * np.tanh(heard / 0.02), "clipped", "distortion"),
        (lambda heard: heard[: 4 * RATE], "short", "ends 1.0 s before"),
        (lambda heard: heard[2 * RATE :], "short", "begins 1.0 s after"),
        (lambda heard: heard + noise(len(heard), 0.2, seed=4), "too_noisy", "above the noise"),
        (lambda heard: np.delete(heard, np.s_[14_000:14_057]), "dropout", "leaps"),
        (zeroed, "dropout", "stands still"),
        (lambda heard: np.append(heard, np.nan), "dropout", "not numbers"),
        (lambda heard: with_thuds(heard, [1.6]), "disturbed", "door"),
        (lambda heard: with_thuds(heard, [1.6], peak=2), "disturbed", "door"),
    ],
)
def test_a_fault_is_refused_with_its_cause(spoil, code, words):
    with pytest.raises(MeasurementError, match=words) as refusal:
        levels_db(spoil(recorded()))
    assert refusal.value.code == code


@pytest.mark.parametrize("sweep", [SWEEP, BASS_SWEEP], ids=["full", "subwoofer"])
@pytest.mark.parametrize("times_s", [[2], [1, 1.6, 2.2, 2.8, 3.4]], ids=["door", "footsteps"])
def test_thuds_do_not_pass_for_the_sweep(sweep, times_s):
    assert hear(with_thuds(noise(7 * RATE, 1e-4), times_s), sweep, RATE) is None


@pytest.mark.parametrize("duration_s", [0.01, 1, 3, 5])
def test_the_ends_of_a_recording_do_not_pass_for_the_sweep(duration_s):
    assert hear(noise(round(duration_s * RATE), 1e-4), BASS_SWEEP, RATE) is None


def test_a_gain_that_follows_the_level_gets_a_warning():
    recording = recorded()
    envelope = signal.lfilter([0.002], [1, -0.998], np.abs(recording))
    assert hear(recording, SWEEP, RATE).warning is None
    assert "automatic gain" in hear(recording / np.maximum(envelope / 0.01, 1), SWEEP, RATE).warning
