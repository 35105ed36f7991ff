"""The audio file that was played for a take, prepared to go with each recording of it."""

from functools import cache
from pathlib import Path

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.drivers.audio_files import read_audio
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.latency import sounding_spans
from wallsense.dsp.preprocessing.root_cause import SEARCHED_S, root_cause
from wallsense.dsp.preprocessing.screening import MIN_EXCITATION_S
from wallsense.dsp.resampling import resample
from wallsense.dsp.take import Take

# The largest factor by which a wrong sample rate can shorten a recording: one made at 16 kHz whose file says 192 kHz.
MAX_RATE_RATIO = 12


class Excitation:
    """What was played, without the silence at its ends.

    If the device's loudspeakers are fed separately, channel n of the file is what output n was fed. Otherwise the
    channels are mixed. A mono file was fed to every loudspeaker.
    """

    def __init__(self, path: Path, device: DeviceModel | None = None) -> None:
        channels, file_rate = read_audio(path)
        if device and device.fed_separately and len(channels) > 1:
            played = _by_output(channels, device, path)
        else:
            played = channels.mean(0)
        nonzero = np.flatnonzero(np.atleast_2d(played).any(0))
        if not nonzero.size or not np.isfinite(played).all():
            raise InputError("bad_excitation", f"{path} is silent or damaged. Give what was played.")
        # The silence at the ends is cut off, since the recording need not cover it. One zero is kept at each end,
        # as wallsense's own sweep has, so that a saved take gives exactly the report that it gave live.
        played = played[..., max(nonzero[0] - 1, 0) : nonzero[-1] + 2]
        self.path = path
        self._played = played
        self._file_rate = file_rate
        self._duration_s = played.shape[-1] / file_rate
        self._resampled = cache(lambda rate: resample(played, file_rate, rate))

    def for_recording(self, recording: Floats, sample_rate: int) -> Floats:
        """The excitation at a recording's rate: [samples], or [outputs, samples] if the outputs were fed separately.

        A recording that is too short is refused before anything is resampled, because a long file at a low rate
        would grow many times over.
        """
        recorded_s = recording.shape[1] / sample_rate
        if recorded_s < self._duration_s:
            too_short = MeasurementError(
                "short",
                f"The recording lasts {recorded_s:.2f} s, but {self._duration_s:.2f} s were played. Record all of it, "
                f"or check that {self.path} is what was played.",
            )
            raise self.true_cause(too_short, recording, sample_rate)
        return self._resampled(sample_rate)

    def true_cause(self, refusal: MeasurementError, recording: Floats, sample_rate: int) -> MeasurementError:
        """The error `wrong_speed` if a wrong sample rate explains why a recording was refused, or else `refusal`.

        A recording whose file states too high a rate seems too short. With too low a rate, it is split between the
        loudspeakers at the wrong moments. A search for one sweep in the whole recording reveals either fault.
        """
        recorded_s = recording.shape[1] / sample_rate
        if recorded_s * MAX_RATE_RATIO < self._duration_s:
            return refusal
        outputs = np.atleast_2d(self._played)[:, : round(SEARCHED_S * self._file_rate)]
        loudest_output = outputs[np.argmax(np.abs(outputs).max(1))]
        start, end = sounding_spans(loudest_output, self._file_rate)[0]
        first_sweep = resample(loudest_output[start:end], self._file_rate, sample_rate)
        if len(first_sweep) < MIN_EXCITATION_S * sample_rate:
            return refusal
        cause = root_cause(Take(recording, first_sweep, sample_rate), refusal)
        return cause if cause.code == "wrong_speed" else refusal


def _by_output(channels: Floats, device: DeviceModel, path: Path) -> Floats:
    """What each output was fed, as [outputs, samples]. An output that the profile does not use is silent.

    The file must have a channel for each of the device's own outputs. It may lack those of the partner.
    """
    used_outputs = [output for output in device.partner_outputs if output < len(channels)]
    for loudspeaker in device.loudspeakers:
        last_output = max(loudspeaker.outputs)
        if last_output >= len(channels):
            raise InputError(
                "bad_excitation",
                f"{path} has {len(channels)} channels, but loudspeaker {loudspeaker.name} plays output {last_output}. "
                "Give a file whose channel n is what output n was fed, counting from 0.",
            )
        used_outputs += loudspeaker.outputs
    played = np.zeros((device.output_count, channels.shape[1]), channels.dtype)
    played[used_outputs] = channels[used_outputs]
    return played
