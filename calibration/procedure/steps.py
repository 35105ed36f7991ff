"""The takes of a calibration: their names, and the check that each gets at once.

A folder of calibration takes: one that the user recorded, or the one that lets a guided run resume.
"""

import hashlib
import json
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from wallsense.base.arrays import Floats
from wallsense.base.text import read_text
from wallsense.calibration.procedure.loudspeakers import check_clear_of_walls, check_wiring
from wallsense.calibration.procedure.open_take import check_uncorrected, hear_open, hear_table, sound
from wallsense.calibration.procedure.outcome import Heard
from wallsense.calibration.procedure.wall_take import hear_wall
from wallsense.calibration.profile import Profile
from wallsense.drivers.audio_files import PRIVATE_FILE, PRIVATE_FOLDER, write_audio
from wallsense.drivers.files.saving import write_atomically
from wallsense.dsp.correction.design import FLAT, Correction
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.report import Wall
from wallsense.dsp.separation.turns import split_turns
from wallsense.dsp.take import Take

WALL_NAME = re.compile(r"wall[_ ]?(-?\d{1,3}(?:\.\d+)?)")


@dataclass(frozen=True, slots=True)
class Step:
    name: str  # of its file, less the suffix
    azimuth_deg: float | None = None  # of the wall

    @classmethod
    def before_wall(cls, azimuth_deg: float) -> "Step":
        return cls(f"wall_{azimuth_deg % 360:03g}", azimuth_deg % 360)

    @classmethod
    def named(cls, name: str) -> "Step | None":
        if match := WALL_NAME.fullmatch(name.lower()):
            return cls.before_wall(float(match[1]))
        return next((step for step in (OPEN, OPEN_AGAIN, ON_TABLE) if step.name == name.lower()), None)


OPEN, OPEN_AGAIN, ON_TABLE = Step("open"), Step("open_again"), Step("on_table")


@dataclass(frozen=True, slots=True, eq=False)
class Setup:
    device: DeviceModel
    wall_distance_m: float
    temperature_c: float
    only: str | None = None  # the name of the one loudspeaker to calibrate, if not all
    published: Correction = FLAT  # the filter that the player has, which the sweep must not pass

    def each(self) -> list["Setup"]:
        """One for each loudspeaker that is to be calibrated."""
        return [replace(self, device=one) for one in self.device.each() if self.only in (None, one.loudspeaker.name)]

    def turns(self, take: Take) -> list[Take]:
        """Their parts of a take, in the same order."""
        turns = []
        for one, turn in zip(self.device.loudspeakers, split_turns(take, self.device), strict=True):
            if self.only in (None, one.name):
                if turn is None:
                    advice = "Give one that plays each loudspeaker in turn, or calibrate another with --loudspeaker."
                    raise InputError(
                        "bad_excitation", f"The excitation has nothing for loudspeaker {one.name}. {advice}"
                    )
                turns.append(turn)
        return turns


def accept_turns(step: Step, take: Take, setup: Setup, heard: list[Heard]) -> str:
    """`accept` for each loudspeaker of `setup.each()`. If any is refused, it is named, and `heard` stays as it was."""
    added, summaries = [replace(so_far, walls=dict(so_far.walls)) for so_far in heard], []
    for turn, own, so_far in zip(setup.turns(take), setup.each(), added, strict=True):
        name = own.device.loudspeaker.name if setup.device.has_several_loudspeakers else ""
        try:
            if step == OPEN:
                check_wiring(turn, setup.device, name)
            summaries.append(f"for loudspeaker {name}, " * bool(name) + accept(step, turn, own, so_far))
        except MeasurementError as error:
            raise MeasurementError(error.code, f"Loudspeaker {name}: " * bool(name) + error.message) from None
    if step == OPEN:
        check_clear_of_walls(take, setup.device, setup.temperature_c)
    heard[:] = added
    return "; ".join(summaries)


def accept(step: Step, take: Take, setup: Setup, heard: Heard) -> str:
    """Add one loudspeaker's take to `heard`, and say in a few words how it was.

    Raises:
        MeasurementError: with the cause, if it must be repeated.
    """
    if step == OPEN or heard.open_take is None:
        open_take = hear_open(take, setup.device, setup.temperature_c)
        check_uncorrected(open_take, setup.published)
        heard.open_take = open_take
        level_db, clearance_m = heard.open_take.signal_to_noise_db, heard.open_take.clearance_m
        return f"the direct sound is {level_db:.0f} dB above the noise, with no echo from within {clearance_m:.1f} m"
    if step == ON_TABLE:
        heard.on_table = hear_table(take, heard.open_take)
        heard.table_unheard = heard.on_table is None
        return "the table is too faint to matter" if heard.table_unheard else "the table is heard"
    if step.azimuth_deg is None:
        sound(take, heard.open_take.model(), setup.temperature_c)
        heard.open_again = take
        return "kept for the check"
    earlier = [wall for azimuth_deg, wall in heard.walls.items() if azimuth_deg != step.azimuth_deg]
    wall = hear_wall(take, Wall(setup.wall_distance_m, step.azimuth_deg), heard.open_take, earlier)
    heard.walls[step.azimuth_deg] = wall
    return f"the echo comes from {round(wall.apparent_deg) % 360}°, {wall.signal_to_noise_db:.0f} dB above the noise"


SUFFIXES = (".wav", ".flac", ".rf64")
MAX_WALL_TAKES = 72
EXCITATION_NAME = "excitation.wav"
STATE_NAME, STATE_FORMAT = "resume.json", 1
STATE_LIMIT_BYTES = 4096


def list_takes(folder: Path) -> dict[Step, Path]:
    """The takes in a folder, the open one first. Other files are passed over, unless they look like a take."""
    try:
        files = sorted(file for file in folder.iterdir() if file.suffix.lower() in SUFFIXES)
    except OSError as error:
        raise InputError("bad_takes", f"Cannot list {folder}: {error.strerror}. Give the folder of takes.") from None
    takes: dict[Step, Path] = {}
    for file in files:
        step = Step.named(file.stem)
        if step is None and file.stem.lower().startswith("wall"):
            raise InputError("bad_takes", f"The name of {file} gives no azimuth. Name it like wall_030.wav.")
        if step in takes:
            raise InputError("bad_takes", f"{takes[step]} and {file.name} are the same take. Remove one.")
        if step:
            takes[step] = file
    if OPEN not in takes:
        raise InputError("bad_takes", f"{folder} has no open.wav. Record one take far from every surface.")
    if sum(step.azimuth_deg is not None for step in takes) > MAX_WALL_TAKES:
        raise InputError("bad_takes", f"{folder} has over {MAX_WALL_TAKES} takes before the wall. 12 are enough.")
    return dict(sorted(takes.items(), key=lambda item: (item[0] != OPEN, item[0].name)))


def are_virtual(folder: Path) -> bool:
    """Whether a guided run in the virtual room made these takes."""
    return _stored_state(folder).get("virtual") is True


def _stored_state(folder: Path) -> dict[str, object]:
    with suppress(InputError, ValueError, RecursionError):
        if isinstance(state := json.loads(read_text(folder / STATE_NAME, STATE_LIMIT_BYTES)), dict):
            return state
    return {}


@dataclass(frozen=True, slots=True, eq=False)
class SavedTakes:
    """Takes as the card recorded them, which only their owner can read. `--takes` reads the folder as it is."""

    folder: Path
    profile: Profile

    def store(self, excitation: Floats, recordings: Mapping[Step, Floats]) -> None:
        """In place of whatever takes the folder held."""
        self.remove()
        try:
            self.folder.mkdir(PRIVATE_FOLDER, exist_ok=True)
            self.folder.chmod(PRIVATE_FOLDER)
        except OSError as error:
            raise InputError("cannot_write", f"Cannot make {self.folder}: {error.strerror}.") from None
        rate = self.profile.model.sample_rate
        write_audio(self.folder / EXCITATION_NAME, excitation, rate)
        write_atomically(self.folder / STATE_NAME, json.dumps(self._state()).encode())
        for step, recording in recordings.items():
            write_audio(self.folder / f"{step.name}.wav", recording, rate, PRIVATE_FILE)

    def resumable(self) -> dict[Step, Path]:
        """Nothing, unless this version saved them for this geometry and this kind of device."""
        with suppress(InputError):
            if {"virtual": self.profile.virtual} | _stored_state(self.folder) == self._state():  # older states lack it
                return list_takes(self.folder)
        return {}

    def remove(self) -> None:
        """Delete our own files, and the folder if that empties it."""
        with suppress(OSError):
            for file in list(self.folder.iterdir()):
                if file.name in (EXCITATION_NAME, STATE_NAME) or (file.suffix == ".wav" and Step.named(file.stem)):
                    file.unlink()
            self.folder.rmdir()

    def _state(self) -> dict[str, int | str]:
        model = self.profile.model
        layout = (model.sample_rate, model.microphones_m.tolist(), model.loudspeakers[0].position_m.tolist())
        listed = [(one.position_m.tolist(), one.outputs) for one in model.loudspeakers if model.fed_separately]
        digest = hashlib.sha256(repr((layout, self.profile.channels.inputs, *listed)).encode()).hexdigest()
        return {"format": STATE_FORMAT, "device": digest, "virtual": self.profile.virtual}
