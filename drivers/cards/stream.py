"""What every source of a stream offers: a sound card, or the virtual room."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import TypeAlias

from wallsense.dsp.arrays import Floats


@dataclass(frozen=True, slots=True, eq=False)
class Block:
    """The samples that have come since the last block. A second device may have delivered more of them, or none."""

    microphones: Floats  # [microphones, samples]
    reference: Floats  # [samples] that every loudspeaker is fed, or [outputs, samples] with row n for output n
    dropouts: int = 0  # times that samples are known to have been lost since the last block


# It raises MeasurementError when the card is lost. Closing it frees the card.
Stream: TypeAlias = Generator[Block, None, None]
