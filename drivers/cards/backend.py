"""What every source of takes offers: a sound card, or the virtual room."""

from typing import Protocol

from wallsense.dsp.arrays import Floats


class AudioBackend(Protocol):
    def play_and_record(self, excitation: Floats, tail_s: float) -> Floats:
        """Play `excitation`, and record for its length and `tail_s` more.

        It is [samples] for all of the device's own outputs, or [outputs, samples] with row n for output n.
        Returns every input channel, [channels, samples], before any channel map.

        Raises:
            MeasurementError: with the cause, if the recording cannot be trusted.
        """
        ...
