"""Takes through the real PortAudio, on a JACK server with a room behind it."""

import os
import signal
import subprocess
import sys
import time
from contextlib import closing, suppress
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from jack_room import ALSA_DEVICE, DEVICE, JackRoom
from running_service import PATIENCE_S, is_gone, wait_until

from wallsense.drivers.cards.backend import AUDIBLE_FAILURES
from wallsense.drivers.cards.channels import ChannelMap
from wallsense.drivers.cards.portaudio.backend import PortAudioBackend
from wallsense.drivers.cards.portaudio.child import CHILD_MODULE, AudioChild
from wallsense.dsp.errors import MeasurementError

RATE = 48_000
DELAYS, GAINS = (0, 7, 2500), (0.5, -0.25, 0.125)
RESPONSES = np.zeros((3, 3000), np.float32)
RESPONSES[range(3), DELAYS] = GAINS
BURST = np.random.default_rng(0).uniform(-0.5, 0.5, RATE // 10).astype(np.float32)
BACKEND = PortAudioBackend(DEVICE, DEVICE, RATE, ChannelMap.in_order(3))
PLAY_A_LONG_TONE = """
import numpy as np
from wallsense.drivers.cards.channels import ChannelMap
from wallsense.drivers.cards.portaudio.backend import PortAudioBackend
tone = 0.5 * np.sin(np.arange(48_000 * 30) * 0.1)
PortAudioBackend("room", "room", 48_000, ChannelMap.in_order(3)).play_and_record(tone, 0.1)
"""


@pytest.fixture(scope="module")
def shared_room():
    with JackRoom(RESPONSES, outputs=3, noise_dbfs=-200, alsa=True) as room:
        yield room


@pytest.fixture
def room(shared_room):
    """The shared room, with no memory of what earlier tests played."""
    shared_room.played()
    return shared_room


@pytest.fixture
def children(room, monkeypatch):
    """The `Popen` of every process that the test starts."""
    started, popen = [], subprocess.Popen

    def start(*arguments, **options):
        started.append(popen(*arguments, **options))
        return started[-1]

    monkeypatch.setattr(subprocess, "Popen", start)
    return started


def take(backend, excitation=BURST, before_each_try=lambda: None):
    """A take without a dropout. On a busy machine a client of ALSA's plugin does lose samples, and rightly says so."""
    deadline_s = time.monotonic() + PATIENCE_S
    while True:
        before_each_try()
        try:
            return backend.play_and_record(excitation, 0.5)
        except MeasurementError as error:
            if error.code != "dropout" or time.monotonic() > deadline_s:
                raise


def refusal(backend, excitation=BURST):
    """The error with which a take fails."""
    with pytest.raises(MeasurementError) as caught:
        backend.play_and_record(excitation, 0.5)
    return caught.value


def audio_children(pid=None):
    """The audio children of a process, by default this one. One that has exited counts until it has been waited for."""

    def is_audio_child(process):
        with suppress(psutil.ZombieProcess):
            return CHILD_MODULE in process.cmdline()
        return True

    return [child for child in psutil.Process(pid).children() if child.name() != "jackd" and is_audio_child(child)]


@pytest.mark.parametrize(
    ("source", "sink"), [(DEVICE, DEVICE), (ALSA_DEVICE, ALSA_DEVICE), (DEVICE, ALSA_DEVICE)], ids=str
)
def test_recording_is_the_excitation_through_the_room(room, source, sink):
    recording = take(replace(BACKEND, input_device=source, output_device=sink))
    assert recording.shape == (3, len(BURST) + RATE // 2)
    latency = np.flatnonzero(np.abs(recording[0]) > 1e-4)[0]
    expected = np.zeros_like(recording)
    for channel, (delay, gain) in enumerate(zip(DELAYS, GAINS, strict=True)):
        expected[channel, latency + delay :][: len(BURST)] = gain * BURST
    np.testing.assert_allclose(recording, expected, atol=1e-5)
    assert not audio_children()


def test_child_that_was_started_ahead_is_silent_until_it_makes_the_first_take(room):
    with closing(AudioChild(DEVICE, DEVICE)) as process:
        process.start()
        process.close()
        assert (audio_children(), room.played().size) == ([], 0)
        process.start()
        (ahead,) = wait_until(audio_children)
        backend = replace(BACKEND, child=process)
        backend.play_and_record(BURST, 0.1)
        assert room.played().any()
        assert audio_children() in ([ahead], [])
        assert np.abs(take(backend)).max() > 0.2
        assert not ahead.is_running()
    assert not audio_children()


@pytest.mark.parametrize("use", ["unused", "take", "refused"])
def test_slow_child_is_left_to_close_a_healthy_card(room, use, monkeypatch, children):
    """JACK stalls over a client that was killed, and the next take would find no card. Here every child is too slow."""
    monkeypatch.setattr("wallsense.drivers.cards.portaudio.child.HUNG_EXIT_TIMEOUT_S", 0)
    if use == "take":
        take(BACKEND)
    elif use == "refused":
        assert refusal(replace(BACKEND, sample_rate=16_000)).code == "device_rate"
    else:
        with closing(AudioChild(DEVICE, DEVICE)) as process:
            process.start()
    assert [child.returncode for child in children] == [0]


@pytest.mark.parametrize(
    ("names", "lists_pcms"),
    [((DEVICE,), False), ((DEVICE, "Alsa_C"), True), ((f"{ALSA_DEVICE}, ALSA",), True), ((None,), True), ((), True)],
)
def test_alsa_pcms_are_probed_only_if_a_name_can_mean_one(room, names, lists_pcms):
    with closing(AudioChild(*names)) as child, child.request("list"):
        found = [device.name for device in child.receive()]
    assert (DEVICE in found, ALSA_DEVICE in found) == (True, lists_pcms)


@pytest.mark.parametrize("outputs", [(0,), (1, 2)])
def test_only_the_chosen_outputs_play(room, outputs):
    take(replace(BACKEND, channels=replace(BACKEND.channels, outputs=outputs)))
    assert tuple(np.flatnonzero(room.played().any(1))) == outputs


@pytest.mark.parametrize(
    ("changes", "code", "words"),
    [
        ({"input_device": "kitchen"}, "device_missing", "no input device named 'kitchen'. Found: .*'room'"),
        ({"sample_rate": 16_000}, "device_rate", "16000 Hz; it prefers 48000 Hz"),
        ({"channels": ChannelMap.in_order(8)}, "device_channels", "has 3 input channels, but the profile needs 8"),
        ({"channels": ChannelMap(inputs=(0, 1, 2), output_count=8)}, "device_channels", "has 3 output channels"),
    ],
)
def test_card_that_does_not_fit_is_refused_in_silence(room, changes, code, words, children):
    with pytest.raises(MeasurementError, match=words) as caught:
        replace(BACKEND, **changes).play_and_record(BURST, 0.5)
    assert caught.value.code == code
    assert code not in AUDIBLE_FAILURES
    assert not room.played().size
    assert -signal.SIGABRT not in [child.returncode for child in children]  # JACK stalls over a client that aborts


def test_board_that_needs_its_pair_repeated_gets_the_sweep_on_every_pair(room):
    take(replace(BACKEND, channels=replace(BACKEND.channels, repeats_pair=True, output_count=3)))
    assert tuple(np.flatnonzero(room.played().any(1))) == (0, 2)


def test_array_at_16_khz_by_its_alsa_name_with_a_loudspeaker_at_48(room):
    """ALSA's plug gives the room's microphones at any rate, and JACK plays at 48 kHz alone."""
    tone = 0.5 * np.hanning(4000) * np.sin(2 * np.pi * 1000 / 16_000 * np.arange(4000))
    heard = take(replace(BACKEND, input_device=f"plug:{ALSA_DEVICE}", sample_rate=16_000), tone, room.played)
    played = room.played()[0]
    assert heard.shape == (3, 4000 + 8000)
    assert pitch_hz(played, RATE) == 1000
    # The pitch is not exact, because plug rounds a third of JACK's period to whole samples.
    assert pitch_hz(heard[0], 16_000) == pytest.approx(1000, abs=1)
    assert (np.abs(played).max(), np.abs(heard[0]).max()) == pytest.approx((0.5, 0.5 * GAINS[0]), rel=0.03)


def pitch_hz(samples, rate):
    """The strongest frequency, to a quarter of a hertz."""
    return np.argmax(np.abs(np.fft.rfft(samples[-4 * rate :], 4 * rate))) / 4


def test_sweep_waits_for_a_card_that_is_being_released(room, tmp_path, monkeypatch):
    """While a player holds a card, the kernel names it and PortAudio lists nothing that leads to that card."""
    (status := tmp_path / "proc/asound/card0/pcm0p/sub0/status").parent.mkdir(parents=True)
    status.write_text("state: DRAINING\nowner_pid   : 812\n")
    monkeypatch.setattr("wallsense.drivers.cards.portaudio.alsa.ROOT", tmp_path)
    monkeypatch.setenv("ALSA_CONFIG_PATH", f"{os.environ['ALSA_CONFIG_PATH']}:{tmp_path}/late.conf")
    (tmp_path / "late.conf").touch()
    backend, module = replace(BACKEND, output_device="late"), "wallsense.drivers.cards.portaudio.backend"
    with monkeypatch.context() as patch:
        patch.setattr(f"{module}.RELEASE_TIMEOUT_S", 0)
        assert refusal(backend).code == "device_missing"

    def release(_):
        (tmp_path / "late.conf").write_text(f'pcm.late "{ALSA_DEVICE}"')

    monkeypatch.setattr(f"{module}.time", SimpleNamespace(monotonic=lambda: 0, sleep=release))
    assert np.abs(take(backend)[0]).max() > 0.2


@pytest.fixture
def playing(room):
    """A process in the middle of a take, and its audio child."""
    before = room.sounds()
    with subprocess.Popen([sys.executable, "-c", PLAY_A_LONG_TONE]) as parent:
        try:
            room.wait_for_sound(before + 1)
            yield parent, audio_children(parent.pid)[0]
        finally:
            parent.kill()


@pytest.mark.parametrize("target", ["parent", "child"])
def test_sigterm_fades_the_sound_out(room, playing, target):
    parent, child = playing
    assert not any("numpy" in mapped.path for mapped in child.memory_maps())
    os.kill(parent.pid if target == "parent" else child.pid, signal.SIGTERM)
    parent.wait(PATIENCE_S)
    tone = np.trim_zeros(room.played()[0])
    assert np.abs(tone).max() > 0.49
    assert np.abs(tone[-200:]).max() < 0.05  # three periods: a cut would leave them at full level
    assert np.abs(np.diff(tone[-2000:])).max() < 0.051  # the tone's own steepest step
    assert not child.is_running()


def test_child_dies_when_its_parent_is_killed(playing):
    parent, child = playing
    child.suspend()  # as if it hung in the driver, where it could notice nothing by itself
    parent.kill()
    wait_until(lambda: is_gone(child))
