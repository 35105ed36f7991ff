"""Each fault is caused in a virtual device, and the doctor must name it and no other."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from chain_faults import crossed_over, lagging, made_from, settling, without_sign
from scipy.signal import lfilter
from simulators.imperfections import LOUDSPEAKERS, ImperfectBackend, ImperfectDevice
from simulators.series import limiter

from wallsense.calibration.doctor.diagnosis import Probe, diagnose, diagnose_each
from wallsense.calibration.profile import Profile
from wallsense.drivers.cards.channels import ChannelMap
from wallsense.drivers.cards.virtual.room import living_room
from wallsense.dsp.geometry import ring
from wallsense.dsp.settings import Settings

RATE = 48_000
PROBE = Probe(RATE, 1.0, -18.0)
DEVICE = ImperfectDevice(tolerance_db=0.5)
ROOM = living_room((0.4, 180), (0.9, 270))
PROFILE = Profile.of(DEVICE.model(12))
BLOCK = 480


@cache
def record(**changes):
    return ImperfectBackend(DEVICE, ROOM, **changes).play_and_record(PROBE.excitation(), 0.0)


def complaints(recording, profile=PROFILE, probe=PROBE):
    """The doctor's warnings and faults, by their codes."""
    findings = diagnose(recording.astype(np.float32), probe, profile, Settings()).findings
    return {finding.code: finding for finding in findings if finding.code}


def only(code, verdict, recording, profile=PROFILE):
    """Assert that this is the doctor's only complaint, and return its message."""
    found = complaints(recording, profile)
    assert {code: finding.verdict for code, finding in found.items()} == {code: verdict}
    return found[code].message


def scaled(channels, gain):
    recording = record().copy()
    recording[channels] *= gain
    return recording


def noise(level_dbfs):
    return 10 ** (level_dbfs / 20) * np.random.default_rng(1).standard_normal(record().shape)


@pytest.mark.parametrize(
    "device",
    [
        DEVICE,
        ImperfectDevice(loudspeaker=LOUDSPEAKERS["directional"], housing=True, tolerance_db=1.0),
        ImperfectDevice(sample_rate=16_000, microphones_m=ring(4, 0.032), loudspeaker_m=np.array([0.12, 0.03, -0.05])),
    ],
    ids=["paper", "housed", "offset-16k"],
)
def test_sound_device_gets_no_complaint(device):
    probe = replace(PROBE, sample_rate=device.sample_rate)
    recording = ImperfectBackend(device, ROOM, noise_dbfs=-80, distortion=0.01).play_and_record(probe.excitation(), 0.0)
    findings = diagnose(-recording + 0.02, probe, Profile.of(device.model(12)), Settings()).findings
    assert {finding.verdict for finding in findings} == {"ok"}
    assert "Walls: 0.40 m" in findings[-1].message


def test_muted_input():
    assert "alsamixer" in only("silent", "fault", 0 * record())


def test_muted_channel_is_named_by_its_number_on_the_card():
    channels = ChannelMap(inputs=(2, 3, 4, 5, 6, 7))
    recording = channels.as_recorded(scaled([1], 0))
    assert "channel 3." in only("channel_muted", "fault", recording, replace(PROFILE, channels=channels))


def test_dead_channel_gives_only_hiss():
    assert "channel 4." in only("channel_dead", "fault", scaled([4], 0) + noise(-80))


def test_most_channels_dead():
    found = complaints(scaled([0, 1, 2, 3], 0) + noise(-80))
    assert "channels 0, 1, 2, 3." in found["channel_dead"].message


def test_noisy_channel():
    assert "channel 2." in only("channel_noisy", "fault", record() + noise(-35) * (np.arange(6) == 2)[:, None])


@pytest.mark.parametrize(("channels", "named"), [([0], "channel 0."), ([1, 5], "channels 1, 5.")])
def test_inverted_channel(channels, named):
    assert named in only("channel_inverted", "warning", scaled(channels, -1))


def test_clipping_channel_is_refused_as_a_measurement_refuses_it():
    channels = ChannelMap(inputs=(2, 3, 4, 5, 6, 7))
    recording = channels.as_recorded(np.clip(scaled([3], 2 / np.abs(record()[3]).max()), -1, 1))
    message = only("clipped", "fault", recording, replace(PROFILE, channels=channels))
    assert "microphone 3." in message
    assert "[2, 3, 4, 5, 6, 7]" in message


def test_channel_that_clips_below_full_scale_is_named_for_its_distortion():
    recording = np.clip(scaled([3], 1 / np.abs(record()[3]).max()), -0.5, 0.5)
    findings, _ = diagnose_each([recording], PROBE, PROFILE, Settings())
    assert ["channel 3 distorts" in found.message for found in findings if found.code == "distortion"] == [True]


def test_too_little_headroom():
    assert "nearly" in only("clipped", "warning", record() * 0.9 / np.abs(record()).max())


@pytest.mark.parametrize("time_constant_s", [0.05, 1.0])
def test_gain_control(time_constant_s):
    decay = np.exp(-1 / (time_constant_s * RATE))
    power = lfilter([1 - decay], [1, -decay], np.mean(record() ** 2, 0), zi=[decay * np.mean(record() ** 2)])[0]
    assert "automatic gain" in only("gain_control", "fault", record() * np.minimum(0.03 / np.sqrt(power), 10))


def test_limiter_ahead_of_the_driver_is_no_gain_control():
    recording = ImperfectBackend(DEVICE, ROOM).play_and_record(limiter(PROBE.excitation(), RATE), 0.0)
    assert "takes 2.9 dB off" in only("limiter", "warning", recording)  # 3 dB over its threshold, at 20 to 1


def cancelled(recording, step):
    """The recording behind an echo canceller, which learns band by band to predict it from what is played."""
    played = np.fft.rfft(PROBE.excitation().reshape(-1, BLOCK))
    heard = np.fft.rfft(recording.reshape(len(recording), -1, BLOCK))
    taps = np.zeros((len(recording), 8, played.shape[1]), complex)
    for frame in range(8, len(played)):
        recent = played[frame : frame - 8 : -1]
        heard[:, frame] -= np.sum(taps * recent, 1)
        taps += step * heard[:, frame, None] * recent.conj() / (np.sum(np.abs(recent) ** 2, 0) + 1.0)
    return np.fft.irfft(heard).reshape(recording.shape)


@pytest.mark.parametrize("step", [0.3, 1.0])
def test_echo_canceller_that_is_learning(step):
    assert "raw firmware" in only("echo_cancelling", "fault", cancelled(record(), step))


def test_echo_canceller_that_has_learnt_leaves_only_the_room_noise():
    assert "echo cancelling" in only("no_direct_sound", "fault", record(gain_db=-200))


@pytest.mark.parametrize(
    ("drift_ppm", "verdict", "words"), [(60, "warning", "60 ppm faster"), (-900, "fault", "901 ppm slower")]
)
def test_clock_drift(drift_ppm, verdict, words):
    assert words in only("clock_drift", verdict, record(drift_ppm=drift_ppm))


@pytest.mark.parametrize("lost", [1, 256])
def test_lost_samples_are_not_taken_for_drift(lost):
    recording = np.pad(np.delete(record(), 3 * RATE + np.arange(lost), 1), ((0, 0), (0, lost)))
    assert "out of step" in only("dropout", "fault", recording)


def test_too_much_noise():
    assert "-25 dBFS" in only("too_noisy", "fault", record(noise_dbfs=-25, gain_db=-15))


def test_noise_that_only_shortens_the_reach():
    assert "Quieten the room" in only("too_noisy", "warning", record(noise_dbfs=-44))


def test_profile_that_no_longer_fits():
    """As when a muffled loudspeaker with a resonance at 3 kHz has been fitted."""
    changed = lfilter([0.08], [1, -2 * 0.95 * np.cos(2 * np.pi * 3000 / RATE), 0.95**2], record(noise_dbfs=-90))
    assert "calibrate again" in only("profile_mismatch", "fault", changed)


def test_channels_that_lag():
    assert "Channel 4 lags the others by 2.0" in only("channel_lag", "warning", lagging(record(), [0, 0, 0, 0, 2, 2]))


def test_direct_sound_that_is_late_in_the_profile_too_is_the_cabinets_own():
    """A two-way cabinet can delay its direct sound on some microphones in just this way."""
    lags, calibration = [0, 0, 0, 0, 2, 2], PROFILE.model.loudspeaker.calibration
    bent = PROFILE.model.with_loudspeaker(
        calibration=replace(calibration, direct_path=lagging(calibration.direct_path, lags))
    )
    assert "channel_lag" not in complaints(lagging(record(), lags), Profile.of(bent))


def test_crossover_since_calibration():
    assert "crossover" in only("profile_mismatch", "warning", crossed_over(record(), 2000))


def test_stream_made_from_16_khz():
    assert "8 kHz" in only("narrow_band", "warning", made_from(record(), 16_000))


def test_copied_channels():
    assert "0 = 2 = 4" in only("copied_channels", "fault", record()[[0, 1] * 3])


def test_words_without_their_sign():
    assert "S24_LE" in only("sample_format", "fault", without_sign(record()))


def test_thump_as_the_stream_starts_is_no_fault():
    assert not complaints(settling(record(), 3))
