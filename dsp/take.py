"""A take: one recording of the microphones, together with the signal that was played for it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wallsense.base.arrays import Floats


@dataclass(frozen=True, slots=True, eq=False)
class Take:
    recording: Floats  # [microphones, samples], full scale ±1, with any latency
    excitation: Floats  # what was played: [samples], or [outputs, samples] with row n for output n
    sample_rate: int  # in hertz, of both


def fed_to(outputs: Sequence[int], excitation: Floats) -> Floats:
    """The signal [samples] of a loudspeaker on these outputs, which is the mean of their rows.

    An output that has no row was silent. An excitation of one dimension went to every output.
    """
    if excitation.ndim == 1:
        return excitation
    rows = [output for output in outputs if output < len(excitation)]
    if len(rows) == len(outputs) == 1:
        row: Floats = excitation[rows[0]]  # a view, which saves memory
        return row
    fed: Floats = np.sum(excitation[rows], axis=0) / len(outputs)
    return fed


@dataclass(slots=True, eq=False)
class Recorded:
    """What there is of a take that may be refused. A command fills it in as far as it gets."""

    samples: Floats | None = None  # [channels, samples], with every channel of the card or the file
    sample_rate: int = 0
    excitation: Floats | None = None  # at that rate, shaped as in a `Take`
    are_responses: bool = False  # whether the samples are impulse responses
