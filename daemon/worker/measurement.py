"""One measurement as a config describes it: for the service's worker, and for `wallsense measure` without one."""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from wallsense.calibration.level_search import LevelSearch
from wallsense.calibration.profile import Profile, load_profile
from wallsense.calibration.profile_identity import profile_identity
from wallsense.calibration.profile_layout import check_sample_rate
from wallsense.daemon.config import Config
from wallsense.daemon.protocol.messages import SWEEP, Message
from wallsense.daemon.worker.memory_estimate import check_memory
from wallsense.drivers.cards.backend import AUDIBLE_FAILURES, AudioBackend
from wallsense.drivers.cards.lock import SHORT_WAIT_S, card_lock
from wallsense.drivers.cards.portaudio.backend import PortAudioBackend
from wallsense.drivers.cards.portaudio.link import AudioChild
from wallsense.dsp.analysis import Analysis
from wallsense.dsp.arrays import Floats
from wallsense.dsp.correction.cap_warnings import cap_warnings
from wallsense.dsp.correction.design import Correction, design_correction
from wallsense.dsp.correction.retuning import Tuning
from wallsense.dsp.correction.target import taste_db
from wallsense.dsp.deconvolution import Responses
from wallsense.dsp.errors import InputError, MeasurementError, WallsenseError
from wallsense.dsp.report import Report, Wall
from wallsense.dsp.separation.turns import sweeps_in_turn
from wallsense.dsp.sweep import TAIL_S
from wallsense.dsp.take import Take
from wallsense.dsp.tilt import levelled

if TYPE_CHECKING:
    from wallsense.drivers.cards.virtual.backend import VirtualBackend


def checked_profile(config: Config) -> Profile:
    """Raises InputError for whatever in the config's files would fail a measurement, so that none is sounded."""
    check_calibration(config, profile := load_profile(config.profile))
    check_memory(config, profile)
    taste_db(config.correction)
    return profile


def check_calibration(config: Config, profile: Profile) -> None:
    """Raises InputError if the profile's rate is too low, or it was calibrated on another kind of device."""
    check_sample_rate(profile.model, config.profile)
    if profile.virtual and config.audio.backend != "virtual":
        raise InputError(
            "virtual_calibration",
            f"{config.profile} was calibrated in the virtual room, but {config.path} names a real sound card. "
            "Run wallsense calibrate on the real device.",
        )


def level_search(config: Config, known_dbfs: float | None, asked_dbfs: float | None = None) -> LevelSearch:
    """A level that was asked for comes first, then the config's. With neither, the search is free."""
    fixed_dbfs = config.sweep.level_dbfs if asked_dbfs is None else asked_dbfs
    return LevelSearch(known_dbfs, fixed_dbfs, config.sweep.max_level_dbfs)


def result_event(config: Config, profile: Profile, report: Message, tuning: Tuning, differs: bool) -> Message:
    """What the service is told of a result. `differs` says whether its filter is surely not the standing one."""
    return {
        "report": report,
        "correction": tuning.correction.to_json(),
        "differs": differs,
        "cap_warnings": cap_warnings(tuning.report, config.correction),
        "profile": profile_identity(profile),
    }


def open_backend(config: Config, profile: Profile, child: AudioChild | None = None) -> AudioBackend:
    """`child` is as for `PortAudioBackend`."""
    check_calibration(config, profile)
    if config.audio.backend == "virtual":
        return _VirtualCard(config, profile)
    audio, rate = config.audio, profile.model.sample_rate
    return PortAudioBackend(audio.input_device, audio.output_device, rate, profile.channels, child)


def virtual_backend(config: Config, profile: Profile) -> "VirtualBackend":
    """The profile's device in the config's virtual room."""
    from wallsense.drivers.cards.virtual.from_profile import backend_from_profile

    virtual = config.virtual
    leaning = levelled(profile.model)  # the virtual device stands as the profile says that the real one does
    return backend_from_profile(leaning, room=virtual.room, noise_dbfs=virtual.noise_dbfs, seed=virtual.seed)


class _VirtualCard:
    """Wired as the profile says."""

    def __init__(self, config: Config, profile: Profile) -> None:
        self._room, self._channels = virtual_backend(config, profile), profile.channels

    def play_and_record(self, excitation: Floats, tail_s: float) -> Floats:
        return self._channels.as_recorded(self._room.play_and_record(excitation, tail_s))


@dataclass(eq=False)
class Measurement:
    """Call `record`, then `analyse`. What was recorded is kept, whether or not either of them fails.

    Attributes:
        level: Chooses the level, and afterwards holds what it has learnt.
        published: The correction that the player has. The sweep may pass through it.
        recordings: One for each round of sweeps at the chosen level, with every channel of the card.
        excitation: What was played for them.
        sounded: Whether the loudspeaker may have made a sound.
    """

    config: Config
    profile: Profile
    level: LevelSearch
    published: Message | None = None
    recordings: list[Floats] = field(default_factory=list, init=False)
    excitation: Floats = field(init=False)
    sounded: bool = field(default=False, init=False)

    def __post_init__(self) -> None:
        model = self.profile.model
        self.excitation = sweeps_in_turn(model, self.config.sweep.duration_s, self.level.level_dbfs)
        self.duration_s: float = self.excitation.shape[-1] / model.sample_rate  # of a take, less its tail
        self._warnings: list[str] = []

    def record(self, backend: AudioBackend, before_sweep: Callable[[], None] = lambda: None) -> None:
        """The first round finds the level, and the others repeat it. Raises MeasurementError if all are lost."""

        def play(excitation: Floats) -> Floats:
            before_sweep()
            recording = backend.play_and_record(excitation, TAIL_S)
            self.sounded = True
            return recording

        with card_lock(SHORT_WAIT_S) if self.config.audio.backend == "portaudio" else nullcontext():
            for number in range(1, self.config.sweep.count + 1):
                try:
                    if self.recordings:
                        recording = play(self.excitation)
                    else:
                        self.excitation, recording = self.level.run(play, self.profile, self.config.sweep.duration_s)
                    self.recordings.append(recording)
                except MeasurementError as error:
                    self.sounded |= error.code in AUDIBLE_FAILURES
                    self._warnings.append(f"Sweep {number} was lost: {error}")
                    if error.code not in AUDIBLE_FAILURES or number == self.config.sweep.count:
                        if self.recordings:
                            return
                        raise

    def rehearse(self) -> None:
        """Work out what depends on the profile alone, which is kept, by analysing the profile's own direct path.

        Designing a filter does the same for the config.
        """
        from wallsense.dsp.pipeline import locate_walls

        model = self.profile.model
        if model.calibration.direct_path is not None:
            with suppress(WallsenseError):
                locate_walls(Responses(model.calibration.direct_path, model.sample_rate), model)
        design_correction(Report(walls=(Wall(0.3, 0.0),)), self.config.correction)

    def analyse(self) -> Analysis:
        from wallsense.dsp.pipeline import analyse

        model, channels = self.profile.model, self.profile.channels
        takes = [Take(channels.microphones(heard), self.excitation, model.sample_rate) for heard in self.recordings]
        published = Correction.from_json(self.published) if self.published else Correction()
        try:
            analysis = analyse(takes, model, self.config.analysis, published)
        except MeasurementError as refusal:
            raise MeasurementError(refusal.code, f"{refusal} {self.level.remark()}".strip()) from None
        warnings = (*analysis.report.warnings, *self._warnings, *filter(None, [self.level.remark()]))
        return replace(analysis, report=replace(analysis.report, warnings=warnings))

    def message(self, analysis: Analysis) -> Message:
        tried_dbfs = [reading.level_dbfs for reading in self.level.readings]
        levels = {"level_dbfs": self.level.level_dbfs} | ({"tried_dbfs": tried_dbfs} if len(tried_dbfs) > 1 else {})
        return analysis.report.to_json(SWEEP) | levels
