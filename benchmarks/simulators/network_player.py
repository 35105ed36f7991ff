"""A player that delays sound in a long buffer, and drops or repeats frames to keep time, as Snapcast does."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.drivers.cards.backend import MAX_WAIT_S, SEARCH_INTERVAL_S, record_take
from wallsense.drivers.cards.virtual.backend import VirtualBackend

OPENING_S = 0.35  # time from pausing the music to the excitation's first sample, while the card opens and settles


@dataclass(eq=False)
class NetworkPlayer:
    """An `AudioBackend` that plays into a virtual room through a buffer, and waits for it as the real card does.

    Attributes:
        buffer_s: The delay of the buffer.
        music: The music that was paused for the next take. Its end is still in the buffer, and is heard first.
        disturb: Adds other sounds to a recording.
        recorded_s: How long the card recorded for the last take.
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
        after_s = max(MAX_WAIT_S + SEARCH_INTERVAL_S - self.buffer_s, tail_s + SEARCH_INTERVAL_S)
        heard = self.disturb(self.card.play_and_record(np.concatenate([buffered, excitation], -1), after_s))
        self.recorded_s = 0.0

        def recorded(frames: int) -> tuple[Floats, list[str]]:
            """The samples [microphones, samples] from the end of the last call up to `frames`."""
            first, self.recorded_s = round(self.recorded_s * rate), frames / rate
            assert frames <= heard.shape[1], "the recording waits for longer than MAX_WAIT_S"
            return heard[:, first:frames], []

        frames = excitation.shape[-1] + round(tail_s * rate)
        return record_take(recorded, excitation, frames, rate, tuple(range(len(heard))))


def keeping_time(signal: Floats, ppm: float, random: np.random.Generator) -> Floats:
    """The signal with single frames dropped at even intervals, so that it runs `ppm` faster.

    If `ppm` is negative, frames are repeated instead.
    """
    positions = np.floor(np.arange(len(signal)) * (1 + ppm * 1e-6) + random.random()).astype(int)
    return signal.take(positions, mode="clip")
