"""One playing of a signal, and what the microphones heard of it."""

from dataclasses import dataclass

from wallsense.dsp.arrays import Floats


@dataclass(frozen=True, slots=True, eq=False)
class Take:
    recording: Floats  # [microphones, samples], full scale ±1, with any latency
    excitation: Floats  # [samples], what was played
    sample_rate: int  # of both
