"""The MATRIX boards, on a simulated card that says 48,000 Hz and records at 3 MHz / 62."""

from contextlib import nullcontext
from itertools import islice

import numpy as np
import pytest
from scipy.signal import resample_poly
from walls_helpers import assert_walls

from wallsense.calibration.profile import load_profile
from wallsense.drivers.cards.portaudio import backend
from wallsense.drivers.cards.portaudio.backend import PortAudioBackend
from wallsense.drivers.cards.virtual.backend import VirtualBackend
from wallsense.drivers.cards.virtual.device import VirtualDevice
from wallsense.drivers.cards.virtual.room import living_room
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.pipeline import locate_walls
from wallsense.dsp.sweep import exponential_sweep
from wallsense.dsp.take import Take

RATE, TRUE_RATE = 48_000, 3e6 / 62
ROOM, SWEEP = living_room((0.5, 140), (0.9, 230)), exponential_sweep(RATE, 1, -18)


class MatrixCard:
    """Stands in for the audio child. The loudspeaker is on another card, which keeps true time."""

    def __init__(self, microphones_m, **card):
        self.room = VirtualBackend(VirtualDevice(microphones_m=microphones_m), ROOM, **card)

    def request(self, _kind, _source, _sink, _rate, _frames):
        self.heard, self.sent, self.wanted = None, 0, 0
        return nullcontext()

    def receive(self):
        return 1, RATE

    def send(self, message):
        """The first message is the samples to play. Each later one is a number of frames to record."""
        if self.heard is None:
            heard = self.room.play_and_record(np.frombuffer(message, np.float32), 1 + self.room.latency_s)
            self.heard = resample_poly(heard, 125, 124, axis=1).clip(-1, 1)
        else:
            self.sent, self.wanted = self.wanted, message

    def receive_samples(self, _due_in_s):
        return self.heard[:, self.sent : self.wanted].T.astype(np.float32).tobytes(), []


class MatrixCardHearingTone:
    """Stands in for the audio child of a stream, with 1 kHz on each of eight microphones."""

    def __init__(self, *_names):
        self.frames = 0

    def request(self, *_arguments):
        return nullcontext()

    def receive(self):
        return RATE

    def send(self, block_s):
        self.times_s = (self.frames + np.arange(round(block_s * TRUE_RATE))) / TRUE_RATE
        self.frames += len(self.times_s)

    def receive_samples(self, _due_in_s):
        return [(np.sin(2000 * np.pi * self.times_s).repeat(8).astype(np.float32).tobytes(), [])]

    def close(self):
        self.frames = 0


@pytest.fixture(params=["matrix-voice", "matrix-creator"])
def profile(request, tmp_path):
    """A profile that only names the board, as `init` writes it."""
    text = f'sample_rate = 48000\narray.board = "{request.param}"\nloudspeaker.position_m = [0, 0, -0.09]\n'
    (tmp_path / "device.toml").write_text(text)
    return load_profile(tmp_path / "device.toml")


def measure(profile, **card):
    backend = PortAudioBackend(None, None, RATE, profile.channels, MatrixCard(profile.model.microphones_m, **card))
    return locate_walls(Take(backend.play_and_record(SWEEP, 0.5), SWEEP, RATE), profile.model)


@pytest.mark.parametrize("latency_s", [0.02, 1.0])
def test_board_finds_the_walls(profile, latency_s):
    assert_walls(measure(profile, latency_s=latency_s), ROOM.walls(2), 0.03, 3)


def test_clipping_still_shows_after_resampling(profile):
    with pytest.raises(MeasurementError, match="The recording clips"):
        measure(profile, gain_db=26)


def test_stream_has_the_true_pitch(profile, monkeypatch):
    monkeypatch.setattr(backend, "AudioChild", MatrixCardHearingTone)
    blocks = backend.PortAudioStream(None, None, (0,), RATE, profile.channels).blocks()
    heard = np.hstack([block.microphones[0] for block in islice(blocks, 5)])
    blocks.close()
    assert np.abs(np.fft.rfft(heard[:RATE])).argmax() == 1000
