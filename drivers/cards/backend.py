"""What a sound card and the virtual room both offer: takes, and streams."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Protocol, TypeAlias

from wallsense.base.arrays import Floats

# A take that fails with any other code played nothing, so it can be tried again without disturbing anyone.
AUDIBLE_FAILURES = ("device_lost", "dropout", "interrupted", "long_latency")


class AudioBackend(Protocol):
    def play_and_record(self, excitation: Floats, tail_s: float) -> Floats:
        """Play `excitation`, and record for its length and `tail_s` more.

        It is [samples] for all of the device's own outputs, or [outputs, samples] with row n for output n.
        Returns every input channel, [channels, samples], before any channel map. The latency in it is under 0.5 s:
        a player that has more is waited for, and the wait is cut from the recording.

        Raises:
            MeasurementError: with the cause, if the recording cannot be trusted.
        """
        ...


@dataclass(frozen=True, slots=True, eq=False)
class Block:
    """The samples that have come since the last block. A second device may have delivered more of them, or none."""

    microphones: Floats  # [microphones, samples]
    reference: Floats  # [samples] that every loudspeaker is fed, or [outputs, samples] with row n for output n
    dropouts: int = 0  # times that samples are known to have been lost since the last block


# It raises MeasurementError when the card is lost. Closing it frees the card.
Stream: TypeAlias = Generator[Block, None, None]
