"""One measurement as a config describes it: for the service's worker, and for `wallsense measure` without one.

How much memory a measurement will need, so that one which cannot fit is refused before it makes any sound.

The estimate counts the arrays that grow with the config and the profile. Its factors come from measured peaks, and
err on the high side. `benchmarks/memory.py` compares it with real peaks: run that after changing what a worker keeps.

A measurement kept in a folder, with all that `wallsense analyze` needs to repeat it.
"""

import json
import os
from collections.abc import Callable, Iterable
from contextlib import nullcontext, suppress
from dataclasses import asdict, dataclass, field, replace
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

from wallsense.base.arrays import Floats
from wallsense.calibration.level_search import LevelSearch
from wallsense.calibration.profile import Profile, load_profile, profile_identity, save_profile
from wallsense.calibration.profile_layout import check_sample_rate
from wallsense.daemon.config import Config, SweepConfig
from wallsense.daemon.protocol.messages import SWEEP, Message, timestamp
from wallsense.drivers.audio_files import PRIVATE_FILE, PRIVATE_FOLDER, write_audio
from wallsense.drivers.cards.backend import AUDIBLE_FAILURES, AudioBackend
from wallsense.drivers.cards.lock import SHORT_WAIT_S, card_lock
from wallsense.drivers.cards.portaudio.backend import PortAudioBackend
from wallsense.drivers.cards.portaudio.link import AudioChild
from wallsense.drivers.files.saving import make_folder, write_atomically
from wallsense.drivers.processes import MB, worker_limit_mb
from wallsense.dsp.correction.design import Correction, design_correction
from wallsense.dsp.correction.retuning import Tuning, cap_warnings
from wallsense.dsp.correction.target import taste_db
from wallsense.dsp.deconvolution import Responses
from wallsense.dsp.errors import InputError, MeasurementError, WallsenseError
from wallsense.dsp.report import Report, Wall
from wallsense.dsp.separation.turns import sweeps_in_turn
from wallsense.dsp.settings import DEFAULT_METHOD, Settings
from wallsense.dsp.sweep import TAIL_S
from wallsense.dsp.take import Take
from wallsense.dsp.tilt import levelled
from wallsense.dsp.walls.report import Analysis

SAMPLE_BYTES = 4
LIBRARIES_MB = 125
COMPILER_MB = 110  # always allowed for, since any measurement may find the compiled code missing

# The temporary arrays of the one take that is being recorded or analysed, as multiples of what they are made from.
COPIES_OF_RECORDING = 3.5  # the card's buffers, the impulse responses, and the level meter
COPIES_OF_EXCITATION = 4.5  # to find each loudspeaker's turn
COPIES_OF_TURN = 10  # of one channel of one turn: its spectra, some of them in double precision

# What does not grow with the length of a sweep.
ALIGNMENT_MB = 0.07  # for each microphone, loudspeaker and take
TEMPLATES_MB = 0.5  # for each microphone and loudspeaker
LOW_BAND_S = 3.0  # of each microphone: the long transforms from which the bass is read
PAPER_SOLVER_MB = 60
PAPER_DICTIONARY_S_PER_M = 2.0  # of each microphone, for each metre of `analysis.max_distance_m`

SUGGESTED_DURATIONS_S = (4.0, 3.0, 2.0, 1.5, 1.0, 0.5, 0.25)


def estimate_mb(sweep: SweepConfig, analysis: Settings, profile: Profile) -> float:
    """The peak of the private memory of a worker, with its audio child."""
    model, channels = profile.model, profile.channels
    microphones, loudspeakers = len(model.microphones_m), len(model.loudspeakers)
    second_mb = SAMPLE_BYTES * model.sample_rate / MB  # of one channel, as are the next two
    turn_mb = (sweep.duration_s + TAIL_S) * second_mb
    take_mb = loudspeakers * turn_mb
    outputs = max(model.output_count, channels.outputs_needed)

    # Each take keeps all of the card's channels and what was played. Microphones that lie out of order are copied.
    in_order = channels.inputs == tuple(range(channels.inputs[0], channels.inputs[0] + microphones))
    copied = 0 if in_order and not channels.rotates else microphones
    kept_mb = (sweep.count * (channels.inputs_needed + copied + 1) + outputs) * take_mb
    temporary_mb = (COPIES_OF_RECORDING * channels.inputs_needed + COPIES_OF_EXCITATION * outputs) * take_mb
    temporary_mb += COPIES_OF_TURN * turn_mb
    microphone_mb = loudspeakers * (TEMPLATES_MB + sweep.count * ALIGNMENT_MB) + LOW_BAND_S * second_mb
    fixed_mb = LIBRARIES_MB + COMPILER_MB
    if analysis.method != DEFAULT_METHOD:
        fixed_mb += PAPER_SOLVER_MB
        microphone_mb += PAPER_DICTIONARY_S_PER_M * analysis.max_distance_m * second_mb
    return fixed_mb + microphones * microphone_mb + kept_mb + temporary_mb


def check_memory(config: Config, profile: Profile) -> None:
    """Raises InputError, naming settings that would fit, if a measurement would pass the worker's limit."""
    limit_mb = worker_limit_mb(config.service.max_memory_mb)
    sweep, model = config.sweep, profile.model
    needed_mb = estimate_mb(sweep, config.analysis, profile)
    if needed_mb <= limit_mb:
        return

    def first_to_fit(sweeps: Iterable[SweepConfig]) -> SweepConfig | None:
        return next((each for each in sweeps if estimate_mb(each, config.analysis, profile) <= limit_mb), None)

    durations_s = [duration_s for duration_s in SUGGESTED_DURATIONS_S if duration_s < sweep.duration_s]
    if fewer := first_to_fit(replace(sweep, count=count) for count in range(sweep.count - 1, 0, -1)):
        advice = f"Lower sweep.count to {fewer.count} in {config.path}."
    elif shorter := first_to_fit(replace(sweep, count=1, duration_s=duration_s) for duration_s in durations_s):
        also_count = " and sweep.count to 1" if sweep.count > 1 else ""
        advice = f"Lower sweep.duration_s to {shorter.duration_s:g}{also_count} in {config.path}."
    else:
        advice = f"No sweep is short enough. Lower sample_rate, or list fewer channels, in {config.profile}."
    if needed_mb <= worker_limit_mb(needed_mb):
        advice += " Or raise service.max_memory_mb, since this machine has enough."
    raise InputError(
        "too_much_memory",
        f"A measurement would need about {needed_mb:.0f} MB of memory, and the limit is {limit_mb:.0f} MB. It records "
        f"{profile.channels.inputs_needed} channels at {model.sample_rate} Hz for "
        f"{sweep.count * len(model.loudspeakers) * (sweep.duration_s + TAIL_S):g} s in all. {advice}",
    )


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
    from wallsense.drivers.cards.virtual.backend import backend_from_profile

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
        if model.loudspeakers[0].calibration.direct_path is not None:
            with suppress(WallsenseError):
                locate_walls(Responses(model.loudspeakers[0].calibration.direct_path, model.sample_rate), model)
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


SAVED_FORMAT = 1
MANIFEST, PROFILE, EXCITATION = "measurement.json", "device.toml", "excitation.wav"
PUBLISHED = "published.json"


def prepare_folder(folder: Path) -> None:
    """Call before the sweep. The folder is closed to other users, since it will hold sound from the room."""
    make_folder(folder, PRIVATE_FOLDER)
    if not os.access(folder, os.R_OK | os.W_OK):
        raise InputError("cannot_write", f"This user may not write in {folder}. Give another folder.")
    if any(folder.iterdir()):
        raise InputError("cannot_write", f"{folder} is not empty. Give a new folder, so that nothing is lost.")
    with suppress(OSError):  # it may be another user's. The recordings are closed to others all the same
        folder.chmod(PRIVATE_FOLDER)


def save_take(folder: Path, measurement: Measurement, outcome: Message) -> list[str]:
    """Keep what was heard, with the report or the failure. Returns the command that repeats it in `folder`, if any."""
    rate, settings = measurement.profile.model.sample_rate, measurement.config.analysis
    takes = [f"take_{number}.wav" for number in range(1, len(measurement.recordings) + 1)]
    save_profile(measurement.profile, folder / PROFILE)
    write_audio(folder / EXCITATION, measurement.excitation, rate)
    for name, recording in zip(takes, measurement.recordings, strict=True):
        write_audio(folder / name, recording, rate, PRIVATE_FILE)
    command = ["wallsense", "analyze", "--profile", PROFILE, "--excitation", EXCITATION]
    command += ["--method", settings.method, "--max-distance", str(settings.max_distance_m)]
    command += [] if settings.temperature_c is None else [f"--temperature={settings.temperature_c}"]
    if measurement.published:
        write_atomically(folder / PUBLISHED, json.dumps(measurement.published).encode() + b"\n")
        command += ["--published", PUBLISHED]
    command += ["--combine"] * (len(takes) > 1) + takes
    manifest = {
        "format": SAVED_FORMAT,
        "version": version("wallsense"),
        "saved_at": timestamp(),
        "audio": asdict(measurement.config.audio),
        "command": command if takes else [],
        "outcome": outcome,
    }
    write_atomically(folder / MANIFEST, json.dumps(manifest, indent=2).encode() + b"\n")
    return command if takes else []
