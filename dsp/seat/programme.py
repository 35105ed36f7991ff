"""What is played for a measurement at the seat: each output's sweep, and the programme of them all for a recorder.

A recorder is started by hand. Its recording may begin with other sweeps, by which the level was found, and an output
that is dead leaves a gap. So the programme opens with a falling sweep, which is like no other. Each output's turn comes
at a fixed time after that.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.resampling import resample
from wallsense.dsp.seat.measurement import OutputKind
from wallsense.dsp.seat.recording import NOT_HEARD, check_signal
from wallsense.dsp.seat.search import Response
from wallsense.dsp.sweep import exponential_sweep

SWEEP_S = 4.0  # twice as long as the array's sweep, which gains 3 dB over the noise and is no louder
SUBWOOFER_HZ = (18.0, 250.0)
PAUSE_S = 1.5  # after each sweep, while the room rings out
OPENING_S = 2.0  # the length of the falling sweep
TURN_LEAD_S = 0.4  # a turn is cut out of the recording from this long before its sweep
SYNTHESIS_RATE = 48_000  # a sweep is made at this rate and then resampled, so that it is the same sweep at every rate


@dataclass(frozen=True, slots=True)
class SweptOutput:
    """One or more of the card's or the player's channels, which play a sweep together."""

    name: str
    channels: tuple[int, ...]
    kind: OutputKind
    band_hz: tuple[float, float]

    @property
    def title(self) -> str:
        """What it is called at the start of a sentence."""
        if self.kind == "loudspeaker":
            return f"Loudspeaker {self.name}" if self.name else "The loudspeaker"
        return f"The {self.name}" if self.name == self.kind else self.name.capitalize()

    def sweep(self, sample_rate: int, level_dbfs: float, duration_s: float = SWEEP_S) -> Floats:
        """[samples]: its sweep, whose peaks have this level."""
        sweep = exponential_sweep(SYNTHESIS_RATE, duration_s, level_dbfs, *self.band_hz)
        return resample(sweep, SYNTHESIS_RATE, sample_rate)

    def opening(self, sample_rate: int, level_dbfs: float) -> Floats:
        """[samples]: the falling sweep with which it opens a programme."""
        return self.sweep(sample_rate, level_dbfs, OPENING_S)[::-1]


def programme(
    outputs: Sequence[SweptOutput], sounding: Sequence[SweptOutput], sample_rate: int, level_dbfs: float
) -> Floats:
    """[channels, samples]: the opening, and a turn for each output. Those that are not `sounding` stay silent."""
    channel_count = 1 + max(channel for output in sounding for channel in output.channels)
    played = np.zeros((channel_count, round((_turn_s(len(outputs)) - PAUSE_S) * sample_rate) + 1), np.float32)

    def place(output: SweptOutput, sweep: Floats, start_s: float) -> None:
        start = round(start_s * sample_rate)
        played[list(output.channels), start : start + len(sweep)] = sweep

    place(sounding[0], sounding[0].opening(sample_rate, level_dbfs), 0.0)
    for output in sounding:
        place(output, output.sweep(sample_rate, level_dbfs), _turn_s(outputs.index(output)))
    return played


def cut_turns(recording: Floats, sample_rate: int, outputs: Sequence[SweptOutput]) -> list[Floats]:
    """Each output's turn [samples], out of the last programme in a recording [samples].

    Raises:
        MeasurementError: if the recording is silent, or does not hold a whole programme.
    """
    check_signal(recording)
    opening = _find_opening(recording, sample_rate, outputs)
    missing_s = _turn_s(len(outputs)) - PAUSE_S - (len(recording) - opening) / sample_rate
    if missing_s > 0:
        raise MeasurementError(
            "short", f"The recording ends {missing_s:.1f} s before the last sweep does. Record for longer."
        )
    bounds = [opening + round((_turn_s(index) - TURN_LEAD_S) * sample_rate) for index in range(len(outputs) + 1)]
    return np.split(recording, bounds)[1:-1]


def _turn_s(index: int) -> float:
    """When a turn begins in the programme."""
    return OPENING_S + PAUSE_S + index * (SWEEP_S + PAUSE_S)


def _find_opening(recording: Floats, sample_rate: int, outputs: Sequence[SweptOutput]) -> int:
    """The sample of the recording at which the last programme begins."""
    distinct = {output.band_hz: output for output in outputs}.values()
    for output in distinct:
        opening = output.opening(sample_rate, 0.0)
        if peaks := Response.of(recording, opening, sample_rate).peaks():
            return max(peaks) - len(opening)
    if any(Response.of(recording, output.sweep(sample_rate, 0.0), sample_rate).peaks() for output in distinct):
        raise MeasurementError(
            "short",
            "The recording holds a sweep, but not the falling one that comes first. Start recording sooner.",
        )
    raise MeasurementError(
        NOT_HEARD,
        "The recording does not hold the sweeps. Check that it is the right file, and that they could be heard. "
        "Switch off the recorder's noise suppression.",
    )
