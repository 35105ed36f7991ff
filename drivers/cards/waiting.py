"""Recording a take for as long as its sound takes to arrive.

A card plays within a tenth of a second, but a network player holds sound back: Snapcast for 1 s, and AirPlay for 2 s.
So the recording goes on until the excitation has been heard, and what came before that is cut away, with any music
that the player still held. Whoever asked for the take gets what a quick card would have given.
"""

from collections.abc import Callable

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.latency import LatencyFinder, typical_channel

ORDINARY_LATENCY_S = 0.3  # up to here, the take is returned as it was recorded
KEPT_LATENCY_S = 0.1  # what a later take is cut to
MAX_LATENCY_S = 4.0  # every channel is held in memory for so much longer than the take
MAX_WAIT_S = 10.0  # one channel is followed for so long, to tell a very late loudspeaker from a silent one
STEP_S = 0.5  # between two searches for the sweep

# Waits until so many frames have been recorded since the excitation began. Returns those that are new since the last
# call, [channels, samples], which may be more than were asked for, and the card's words for each loss among them.
Recorded = Callable[[int], tuple[Floats, list[str]]]


def record_take(
    recorded: Recorded, excitation: Floats, frames: int, sample_rate: int, microphones: tuple[int, ...]
) -> Floats:
    """The take, [channels, frames], with at most `ORDINARY_LATENCY_S` ahead of the excitation.

    If the excitation is never heard, the take is the first frames, in which the analysis will find the reason.

    Raises:
        MeasurementError: `long_latency`, or `dropout` if the card lost samples of the take.
    """
    ordinary = round(ORDINARY_LATENCY_S * sample_rate)
    tape = _Tape(recorded, microphones, frames + round(MAX_LATENCY_S * sample_rate))
    latency = _wait_for_sound(tape, LatencyFinder(excitation, sample_rate), frames, sample_rate)
    if latency > MAX_LATENCY_S * sample_rate:
        raise MeasurementError(
            "long_latency",
            f"The sweep was heard {latency / sample_rate:.1f} s after it was played, and the limit is "
            f"{MAX_LATENCY_S:g} s. Shorten the player's buffer, or name an audio.output_device that comes after it.",
        )
    first = latency - round(KEPT_LATENCY_S * sample_rate) if latency > ordinary else 0
    tape.record_until(first + frames)
    return tape.cut(first, first + frames)


def _wait_for_sound(tape: "_Tape", finder: LatencyFinder, frames: int, sample_rate: int) -> int:
    """The latency in samples, or 0 if it cannot be told. An ordinary one is found while the tail is being recorded."""
    if (played := finder.last_sample) is None:
        return 0
    tape.record_until(min(played + round(ORDINARY_LATENCY_S * sample_rate), frames))
    while True:
        latency = finder.find(tape.microphone)
        if latency and latency.is_final:
            return latency.samples
        if tape.length >= played + MAX_WAIT_S * sample_rate:
            return 0
        tape.record_until(tape.length + round(STEP_S * sample_rate))


class _Tape:
    """What has been recorded so far: every channel up to `capacity` frames, and one microphone throughout."""

    def __init__(self, recorded: Recorded, microphones: tuple[int, ...], capacity: int) -> None:
        self._recorded, self._microphones, self._capacity = recorded, microphones, capacity
        self._blocks: list[tuple[int, Floats, list[str]]] = []  # each with its first frame, and its losses
        self._channel: int | None = None
        self.microphone: Floats = np.zeros(0, np.float32)

    @property
    def length(self) -> int:
        return len(self.microphone)

    def record_until(self, frames: int) -> None:
        if self.length >= frames:
            return
        block, losses = self._recorded(frames)
        if self._channel is None:
            self._channel = self._microphones[typical_channel(block[list(self._microphones)])]
        if self.length < self._capacity:
            self._blocks.append((self.length, block, losses))
        self.microphone = np.concatenate([self.microphone, block[self._channel]])

    def cut(self, first: int, end: int) -> Floats:
        """[channels, samples]. Raises MeasurementError if any were lost before `end`."""
        take = np.empty((len(self._blocks[0][1]), end - first), np.float32)
        for start, block, losses in self._blocks:
            if start >= end:
                break
            if losses:
                raise MeasurementError(
                    "dropout",
                    f"The sound card lost samples ({losses[0]}). Measure again, with the processor less busy.",
                )
            part = block[:, max(first - start, 0) : end - start]
            take[:, max(start - first, 0) :][:, : part.shape[1]] = part
        return take
