"""A card that is absent, lost or frozen costs one take, and says whether that take made sound."""

import signal

import numpy as np
import pytest
from jack_room import JackRoom, hide_portaudio
from jack_room_client import Stall
from test_portaudio import BACKEND, RATE, RESPONSES, audio_children, refusal, take

from wallsense.drivers.cards.backend import AUDIBLE_FAILURES
from wallsense.drivers.cards.portaudio import child

TONE = 0.1 * np.sin(np.arange(RATE // 2) * 0.1)


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP], ids=["kill", "freeze"])
def test_card_lost_in_mid_take_is_named_and_works_when_it_is_back(fault):
    with JackRoom(RESPONSES) as room:
        room.fail_in_next_sound(fault)
        error = refusal(BACKEND, TONE)
        assert error.code == "device_lost"
        assert error.code in AUDIBLE_FAILURES
        assert not audio_children()
        room.kill()
        room.start()
        assert np.abs(take(BACKEND)).max() > 0.2


def test_card_frozen_from_the_start_fails_in_silence(monkeypatch):
    monkeypatch.setattr(child, "OPEN_TIMEOUT_S", 1.0)
    with JackRoom(RESPONSES) as room:
        room.freeze()
        error = refusal(BACKEND)
        room.thaw()
        assert error.code == "device_unresponsive"
        assert error.code not in AUDIBLE_FAILURES
        assert not audio_children()
        assert room.sounds() == 0


def test_flagged_take_is_refused():
    with JackRoom(RESPONSES, waits=False) as room:
        room.set_damage(Stall(at_s=0.1, for_s=0.4))
        error = refusal(BACKEND)
    assert error.code == "dropout"
    assert "flow" in error.message


@pytest.mark.parametrize(("flagged_block", "is_lost"), [(0, False), (1, True), (2, True), (3, True), (9, False)])
def test_output_dropout_counts_until_the_last_samples_have_left_the_card(flagged_block, is_lost):
    """Blocks 1 and 2 have the sound, and each lasts 50 ms. PortAudio flags a lost block with the one after it."""
    frames = RATE // 20
    playback = child.Playback(np.ones(2 * frames, np.float32).tobytes(), 1, RATE)
    for block in range(10):
        playback.started = block > 0
        playback.callback(bytearray(4 * frames), frames, None, "output underflow" if block == flagged_block else None)
    assert playback.dropouts == (["output underflow"] if is_lost else [])


def test_no_card_at_all_is_named():
    with JackRoom(RESPONSES, running=False):
        assert refusal(BACKEND).code == "device_missing"


def test_missing_library_is_named_with_its_package(tmp_path, monkeypatch):
    hide_portaudio(tmp_path, monkeypatch)
    error = refusal(BACKEND)
    assert error.code == "portaudio_missing"
    assert "libportaudio2" in error.message
