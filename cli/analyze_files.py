"""From audio files, as people save them, to an analysis."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from wallsense.calibration.profile import Profile
from wallsense.drivers.files.audio import read_audio, read_excitation
from wallsense.dsp.analysis import Analysis
from wallsense.dsp.arrays import Floats
from wallsense.dsp.deconvolution import Responses
from wallsense.dsp.errors import InputError
from wallsense.dsp.pipeline import analyse
from wallsense.dsp.resampling import resample, resample_model
from wallsense.dsp.settings import Settings
from wallsense.dsp.take import Take


class FileAnalyser:
    """A recording stays at its own rate, where clipping still shows. The profile and the excitation come to it."""

    def __init__(self, profile: Profile, excitation_path: Path | None, settings: Settings) -> None:
        self._channels, self._settings = profile.channels, settings
        self._model_at = cache(lambda rate: resample_model(profile.model, rate))
        self._excitation_at = None
        if excitation_path:
            mix, own_rate = read_excitation(excitation_path)
            played = np.trim_zeros(mix[0])  # silence round it need not have been recorded
            if not played.size or not np.isfinite(played).all():
                raise InputError("bad_excitation", f"{excitation_path} is silent or damaged. Give what was played.")
            self._excitation_at = cache(lambda rate: resample(played, own_rate, rate))

    def analyse(self, names: Sequence[str]) -> Analysis:
        """One file, or several recordings of one placement."""
        recordings, rates, warnings = zip(*map(self._read, names), strict=True)
        if len(set(rates)) > 1:
            listed = ", ".join(f"{name} at {rate} Hz" for name, rate in zip(names, rates, strict=True))
            raise InputError("bad_usage", f"--combine needs one sample rate, but got {listed}.")
        rate = rates[0]
        heard: Responses | list[Take] = Responses(recordings[0], rate)
        if self._excitation_at:
            heard = [Take(recording, self._excitation_at(rate), rate) for recording in recordings]
        analysis = analyse(heard, self._model_at(rate), self._settings)
        report = analysis.report
        return replace(analysis, report=replace(report, warnings=(*report.warnings, *filter(None, warnings))))

    def _read(self, name: str) -> tuple[Floats, int, str | None]:
        samples, rate = read_audio(Path(name))
        channels = self._channels.locate(samples, name)
        guessed = not self._channels.stated and len(samples) > len(channels)
        warning = f"{name} has spare channels: {channels[0]} to {channels[-1]} were taken as the microphones."
        return samples[channels], rate, warning if guessed else None
