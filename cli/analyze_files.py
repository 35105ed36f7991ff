"""From audio files, as people save them, to an analysis."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

from wallsense.calibration.profile import Profile
from wallsense.drivers.files.excitation import Excitation
from wallsense.drivers.files.recording import read_recording
from wallsense.dsp.analysis import Analysis
from wallsense.dsp.arrays import Floats
from wallsense.dsp.deconvolution import Responses
from wallsense.dsp.errors import InputError
from wallsense.dsp.pipeline import analyse
from wallsense.dsp.resampling import resample_model
from wallsense.dsp.settings import Settings
from wallsense.dsp.take import Take

VIRTUAL_WARNING = "The profile was calibrated in the virtual room. For a real recording, these walls cannot be trusted."


class FileAnalyser:
    """A recording stays at its own rate, where clipping still shows. The profile and the excitation come to it."""

    def __init__(self, profile: Profile, excitation_path: Path | None, settings: Settings) -> None:
        self._channels, self._settings = profile.channels, settings
        self._model_at = cache(lambda rate: resample_model(profile.model, rate))
        self._excitation_path = excitation_path
        self._excitation = Excitation(excitation_path, profile.model) if excitation_path else None
        self._warnings = [VIRTUAL_WARNING] * profile.virtual

    def analyse(self, names: Sequence[str]) -> Analysis:
        """One file, or several recordings of one placement."""
        recordings, rates, warnings = zip(*map(self._read, names), strict=True)
        if len(set(rates)) > 1:
            listed = ", ".join(f"{name} at {rate} Hz" for name, rate in zip(names, rates, strict=True))
            raise InputError("bad_usage", f"--combine needs one sample rate, but got {listed}.")
        rate = rates[0]
        heard: Responses | list[Take] = Responses(recordings[0], rate)
        if self._excitation:
            heard = [Take(recording, self._excitation.for_recording(recording, rate), rate) for recording in recordings]
        analysis = analyse(heard, self._model_at(rate), self._settings)
        all_warnings = (*analysis.report.warnings, *self._warnings, *filter(None, warnings))
        return replace(analysis, report=replace(analysis.report, warnings=all_warnings))

    def _read(self, name: str) -> tuple[Floats, int, str | None]:
        samples, rate = read_recording(Path(name), apart_from=self._excitation_path)
        channels = self._channels.locate(samples, name)
        guessed = not self._channels.stated and len(samples) > len(channels)
        warning = f"{name} has spare channels: {channels[0]} to {channels[-1]} were taken as the microphones."
        return samples[channels], rate, warning if guessed else None
