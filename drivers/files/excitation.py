"""The file that was played, brought to the rate of each recording."""

from functools import cache
from pathlib import Path

import numpy as np

from wallsense.drivers.files.audio import read_audio
from wallsense.dsp.arrays import Floats
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.resampling import resample


class Excitation:
    """What a single loudspeaker played: the mix of the file's channels."""

    def __init__(self, path: Path) -> None:
        channels, own_rate = read_audio(path)
        played = np.trim_zeros(channels.mean(0))  # silence round it need not have been recorded
        if not played.size or not np.isfinite(played).all():
            raise InputError("bad_excitation", f"{path} is silent or damaged. Give what was played.")
        self._path, self._duration_s = path, len(played) / own_rate
        self._at = cache(lambda rate: resample(played, own_rate, rate))

    def for_recording(self, recording: Floats, sample_rate: int) -> Floats:
        """The lengths are compared first: a long file at a low rate grows many times over when it is resampled."""
        if (recorded_s := recording.shape[1] / sample_rate) < self._duration_s:
            raise MeasurementError(
                "short",
                f"The recording lasts {recorded_s:.2f} s, but {self._duration_s:.2f} s were played. Record all of it, "
                f"or check that {self._path} is what was played.",
            )
        return self._at(sample_rate)
