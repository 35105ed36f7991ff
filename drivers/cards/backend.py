"""What the rest of wallsense asks of a sound card, real or virtual: takes and streams.

A take is one recording, made while an excitation plays. A stream is the microphones' sound block by block, beside a
copy of what the loudspeakers are fed.

A take must hold the whole excitation, however late that is heard. A card plays within a tenth of a second, but a
network player holds sound back: Snapcast for 1 s, and AirPlay for 2 s. So `record_take` records until the excitation
has been heard, and cuts away what came before it, including any music that was still in the player's buffer. The
caller gets the take that a card with little latency would have given.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.latency import LatencyFinder, typical_channel

# The error codes of a take that may have made a sound. A take that fails with any other code played nothing, so it can
# be tried again without disturbing anyone.
AUDIBLE_FAILURES = ("device_lost", "dropout", "interrupted", "long_latency")

ORDINARY_LATENCY_S = 0.3  # A take with no more latency than this is returned as it was recorded.
KEPT_LATENCY_S = 0.1  # A take with more is cut, so that it begins this long before the excitation.
MAX_LATENCY_S = 4.0  # A later take is refused. All channels are held in memory for this much longer than the take.
MAX_WAIT_S = 10.0  # One channel is kept for this long, to tell a very late loudspeaker from a silent one.
SEARCH_INTERVAL_S = 0.5  # How much more is recorded before the excitation is searched for again.


class AudioBackend(Protocol):
    def play_and_record(self, excitation: Floats, tail_s: float) -> Floats:
        """Play `excitation`, and record for its length and `tail_s` more.

        The excitation is either [samples], which goes to all of the device's own outputs, or [outputs, samples],
        whose row n goes to output n.

        Returns:
            All of the card's inputs, [channels, samples], before any channel map. The latency in the recording is
            under 0.5 s: if a player has more, the recording goes on for longer and its start is cut away.

        Raises:
            MeasurementError: with the cause, if the recording cannot be trusted.
        """
        ...


@dataclass(frozen=True, slots=True, eq=False)
class Block:
    """The samples that a stream has recorded since its last block.

    A reference that comes from a second card may have more or fewer samples than the microphones, or none.

    Attributes:
        microphones: [microphones, samples].
        reference: What the loudspeakers are fed: [samples] if all get the same, or else [outputs, samples].
        dropouts: How many times the card has reported lost samples since the last block.
    """

    microphones: Floats
    reference: Floats
    dropouts: int = 0


# A stream raises MeasurementError when its card is lost. Closing the stream frees the card.
Stream: TypeAlias = Generator[Block, None, None]

# A function that reads from a running card. It waits until the given number of frames have been recorded since the
# excitation began. It returns the frames that are new since its last call, [channels, samples], which may go beyond
# that number, and the card's description of each dropout among them.
ReadFrames: TypeAlias = Callable[[int], tuple[Floats, list[str]]]


def record_take(
    read: ReadFrames, excitation: Floats, frames: int, sample_rate: int, microphones: tuple[int, ...]
) -> Floats:
    """The take, [channels, frames], which begins at most `ORDINARY_LATENCY_S` before the excitation is heard.

    `microphones` are the channels on which the excitation may be listened for. If it is never heard, the first frames
    are returned, and the analysis will find the reason in them.

    Raises:
        MeasurementError: `long_latency`, or `dropout` if the card lost samples of the take.
    """
    recording = _Recording(read, microphones, capacity=frames + round(MAX_LATENCY_S * sample_rate))
    latency = _wait_for_excitation(recording, LatencyFinder(excitation, sample_rate), frames, sample_rate)
    check_latency(latency / sample_rate)
    is_late = latency > round(ORDINARY_LATENCY_S * sample_rate)
    start = latency - round(KEPT_LATENCY_S * sample_rate) if is_late else 0
    recording.extend_to(start + frames)
    return recording.cut(start, start + frames)


def record_frames(read: ReadFrames, frames: int, microphones: tuple[int, ...]) -> Floats:
    """The first frames, [channels, frames], whenever the excitation is heard. A dropout is refused as in a take."""
    recording = _Recording(read, microphones, capacity=frames)
    recording.extend_to(frames)
    return recording.cut(0, frames)


def check_latency(latency_s: float) -> None:
    if latency_s > MAX_LATENCY_S:
        raise MeasurementError(
            "long_latency",
            f"The sweep was heard {latency_s:.1f} s after it was played, and the limit is "
            f"{MAX_LATENCY_S:g} s. Shorten the player's buffer, or name an audio.output_device that comes after it.",
        )


def _wait_for_excitation(recording: "_Recording", finder: LatencyFinder, frames: int, sample_rate: int) -> int:
    """Record until the excitation has been heard. Returns its latency in samples, or 0 if that cannot be told.

    The first search runs while the take's tail is still being recorded, so an ordinary latency costs no time.
    """
    excitation_end = finder.last_sample
    if excitation_end is None:  # silence or a tone, which cannot be timed
        return 0
    recording.extend_to(min(excitation_end + round(ORDINARY_LATENCY_S * sample_rate), frames))
    while True:
        latency = finder.find(recording.microphone)
        if latency and latency.is_final:
            return latency.samples
        if recording.length >= excitation_end + MAX_WAIT_S * sample_rate:
            return 0
        recording.extend_to(recording.length + round(SEARCH_INTERVAL_S * sample_rate))


class _Piece(NamedTuple):
    """What one read from the card returned."""

    start: int  # the number of its first frame in the recording
    samples: Floats  # [channels, samples]
    dropouts: list[str]


class _Recording:
    """A recording in progress. It keeps all channels for the first `capacity` frames, and one microphone throughout.

    Attributes:
        microphone: [samples] from a microphone of typical level, in which the excitation is searched for.
    """

    def __init__(self, read: ReadFrames, microphones: tuple[int, ...], capacity: int) -> None:
        self.microphone: Floats = np.zeros(0, np.float32)
        self._read = read
        self._microphones = microphones
        self._capacity = capacity
        self._pieces: list[_Piece] = []
        self._searched_channel: int | None = None

    @property
    def length(self) -> int:
        return len(self.microphone)

    def extend_to(self, frames: int) -> None:
        """Wait until at least this many frames have been recorded."""
        if self.length >= frames:
            return
        samples, dropouts = self._read(frames)
        if self._searched_channel is None:
            self._searched_channel = self._microphones[typical_channel(samples[list(self._microphones)])]
        if self.length < self._capacity:
            self._pieces.append(_Piece(self.length, samples, dropouts))
        self.microphone = np.concatenate([self.microphone, samples[self._searched_channel]])

    def cut(self, start: int, end: int) -> Floats:
        """[channels, samples] from frame `start` up to `end`. Raises MeasurementError if any before `end` were lost."""
        take = np.empty((len(self._pieces[0].samples), end - start), np.float32)
        for piece in self._pieces:
            if piece.start >= end:
                break
            if piece.dropouts:
                raise MeasurementError(
                    "dropout",
                    f"The sound card lost samples ({piece.dropouts[0]}). Measure again, with the processor less busy.",
                )
            kept = piece.samples[:, max(start - piece.start, 0) : end - piece.start]
            offset = max(piece.start - start, 0)
            take[:, offset : offset + kept.shape[1]] = kept
        return take
