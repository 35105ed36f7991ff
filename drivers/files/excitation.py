"""The file that was played, brought to the rate of each recording."""

from functools import cache
from pathlib import Path

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.drivers.audio_files import read_audio
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.latency import sounding_spans
from wallsense.dsp.preprocessing.root_cause import SEARCHED_S, root_cause
from wallsense.dsp.preprocessing.screening import SHORTEST_EXCITATION_S
from wallsense.dsp.resampling import resample
from wallsense.dsp.take import Take

MAX_SPEED = 12  # of a recording at 16 kHz that states 192 kHz. No wrong rate explains one that is shorter still


class Excitation:
    """For loudspeakers that a profile lists by name, channel n is what output n was fed. Else the channels are mixed.

    A mono file went to every loudspeaker.
    """

    def __init__(self, path: Path, device: DeviceModel | None = None) -> None:
        channels, own_rate = read_audio(path)
        played = (
            _by_output(channels, device, path)
            if device and device.fed_separately and len(channels) > 1
            else channels.mean(0)
        )
        sounding = np.flatnonzero(np.atleast_2d(played).any(0))
        if not sounding.size or not np.isfinite(played).all():
            raise InputError("bad_excitation", f"{path} is silent or damaged. Give what was played.")
        # The silence round it need not have been recorded. Our sweep begins and ends on a zero, and with those kept a
        # saved take gives exactly the report that it gave live.
        played = played[..., max(sounding[0] - 1, 0) : sounding[-1] + 2]
        self.path, self._duration_s = path, played.shape[-1] / own_rate
        self._played, self._own_rate = played, own_rate
        self._at = cache(lambda rate: resample(played, own_rate, rate))

    def for_recording(self, recording: Floats, sample_rate: int) -> Floats:
        """The lengths are compared first: a long file at a low rate grows many times over when it is resampled."""
        if (recorded_s := recording.shape[1] / sample_rate) < self._duration_s:
            short = MeasurementError(
                "short",
                f"The recording lasts {recorded_s:.2f} s, but {self._duration_s:.2f} s were played. Record all of it, "
                f"or check that {self.path} is what was played.",
            )
            raise self.true_cause(short, recording, sample_rate)
        return self._at(sample_rate)

    def true_cause(self, refusal: MeasurementError, recording: Floats, sample_rate: int) -> MeasurementError:
        """`wrong_speed` if that explains the refusal of this recording, or else the refusal itself.

        A file that states too high a rate seems short, and one that states too low a rate is cut into the wrong turns.
        Either shows when a single sweep is sought in the whole recording.
        """
        if recording.shape[1] / sample_rate * MAX_SPEED < self._duration_s:
            return refusal
        outputs = np.atleast_2d(self._played)[:, : round(SEARCHED_S * self._own_rate)]
        loudest = outputs[np.argmax(np.abs(outputs).max(1))]
        first, end = sounding_spans(loudest, self._own_rate)[0]
        opening = resample(loudest[first:end], self._own_rate, sample_rate)
        if len(opening) < SHORTEST_EXCITATION_S * sample_rate:
            return refusal
        cause = root_cause(Take(recording, opening, sample_rate), refusal)
        return cause if cause.code == "wrong_speed" else refusal


def _by_output(channels: Floats, device: DeviceModel, path: Path) -> Floats:
    """[outputs, samples], silent where the profile names no loudspeaker. A file may end before the partner's."""
    for one in device.loudspeakers:
        if max(one.outputs) >= len(channels):
            raise InputError(
                "bad_excitation",
                f"{path} has {len(channels)} channels, but loudspeaker {one.name} plays output {max(one.outputs)}. "
                "Give a file whose channel n is what output n was fed, counting from 0.",
            )
    own = [output for one in device.loudspeakers for output in one.outputs]
    used = own + [output for output in device.partner_outputs if output < len(channels)]
    played = np.zeros((device.output_count, channels.shape[1]), channels.dtype)
    played[used] = channels[used]
    return played
