"""A player that holds sound back, and drops or repeats frames to keep time, as Snapcast does."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.drivers.cards.virtual.backend import VirtualBackend
from wallsense.drivers.cards.waiting import MAX_WAIT_S, STEP_S, record_take

OPENING_S = 0.35  # from pausing the music to the first sample of the excitation: the card opens and settles


@dataclass(eq=False)
class NetworkPlayer:
    """An `AudioBackend` that plays into a virtual room through a buffer, and waits as the real card does.

    Attributes:
        music: What was playing until it was paused for the next take. Its end is still in the buffer.
        disturb: Adds other sounds to a recording.
        recorded_s: For how long the last take kept the card recording.
    """

    card: VirtualBackend
    buffer_s: float
    music: Floats | None = None
    disturb: Callable[[Floats], Floats] = lambda recording: recording
    recorded_s: float = 0.0

    def play_and_record(self, excitation: Floats, tail_s: float) -> Floats:
        rate = self.card.device.sample_rate
        buffered = np.zeros((*excitation.shape[:-1], round(self.buffer_s * rate)), np.float32)
        if self.music is not None and (left := buffered.shape[-1] - round(OPENING_S * rate)) > 0:
            buffered[..., :left], self.music = self.music[-left:], None
        after_s = max(MAX_WAIT_S + STEP_S - self.buffer_s, tail_s + STEP_S)
        heard = self.disturb(self.card.play_and_record(np.concatenate([buffered, excitation], -1), after_s))
        self.recorded_s = 0.0

        def recorded(frames: int) -> tuple[Floats, list[str]]:
            first, self.recorded_s = round(self.recorded_s * rate), frames / rate
            assert frames <= heard.shape[1], "it waits for longer than it says"
            return heard[:, first:frames], []

        frames = excitation.shape[-1] + round(tail_s * rate)
        return record_take(recorded, excitation, frames, rate, tuple(range(len(heard))))


def keeping_time(signal: Floats, ppm: float, random: np.random.Generator) -> Floats:
    """With single frames dropped at even steps, so that it runs this much faster. Below zero, they are repeated."""
    positions = np.floor(np.arange(len(signal)) * (1 + ppm * 1e-6) + random.random()).astype(int)
    return signal.take(positions, mode="clip")
