"""The steps of a calibration: what each take is called, the check that it gets at once, and a folder of such takes.

In a take, a device's loudspeakers play one after another, and each one's part of it is its *turn*. `accept_turns`
splits a take into its turns, and adds each to that loudspeaker's `AcceptedTakes` if all of them pass.

A folder of takes is either one that the user has recorded, or one that lets an interrupted live run resume.
"""

import hashlib
import json
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.base.text import read_text
from wallsense.calibration.procedure.open_take import OpenTake, align_take, check_uncorrected, hear_open, hear_table
from wallsense.calibration.procedure.wall_take import WallTake, hear_wall
from wallsense.calibration.profile import Profile
from wallsense.drivers.audio_files import PRIVATE_FILE, PRIVATE_FOLDER, write_audio
from wallsense.drivers.files.saving import write_atomically
from wallsense.dsp.correction.equaliser import FLAT, Correction
from wallsense.dsp.deconvolution import deconvolve
from wallsense.dsp.device import Calibration, DeviceModel
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.geometry import speed_of_sound
from wallsense.dsp.preprocessing.direct_sound import find_unknown_direct_sound
from wallsense.dsp.preprocessing.segment import cut_segment
from wallsense.dsp.report import Wall
from wallsense.dsp.separation.turns import split_turns
from wallsense.dsp.settings import Settings
from wallsense.dsp.spectra import delay
from wallsense.dsp.take import Take

# The check of the wiring correlates the measured paths to the microphones with those from each loudspeaker's place. A
# cabinet lengthens the paths but keeps their order, which is why only their correlation counts.
MIN_PATH_SPREAD_M = 0.005  # If the paths' standard deviation is less, the sound comes from no side in particular.
MIN_OTHER_CORRELATION = 0.9  # Another loudspeaker's place must fit at least this well,
MIN_CORRELATION_LEAD = 0.7  # and by this much better than the expected place. That is a quarter turn round the array.
# In the open take of a remote loudspeaker, no wall may be nearer to the array than this. A further wall's echo comes
# late enough to be cut off.
MIN_WALL_DISTANCE_M = 0.55

WALL_NAME = re.compile(r"wall[_ ]?(-?\d{1,3}(?:\.\d+)?)")
TAKE_SUFFIXES = (".wav", ".flac", ".rf64")
MAX_WALL_TAKES = 72
EXCITATION_NAME = "excitation.wav"
STATE_NAME, STATE_FORMAT = "resume.json", 1  # This file says which device a folder's takes are of.
MAX_STATE_BYTES = 4096


@dataclass(frozen=True, slots=True)
class Step:
    """One place in which the device is recorded."""

    name: str  # the name of the take's file, without its suffix
    azimuth_deg: float | None = None  # the wall's azimuth, if this is a take before the wall

    @classmethod
    def before_wall(cls, azimuth_deg: float) -> "Step":
        return cls(f"wall_{azimuth_deg % 360:03g}", azimuth_deg % 360)

    @classmethod
    def named(cls, name: str) -> "Step | None":
        """The step that a file of this name holds, if any."""
        if match := WALL_NAME.fullmatch(name.lower()):
            return cls.before_wall(float(match[1]))
        return next((step for step in (OPEN, OPEN_AGAIN, ON_TABLE) if step.name == name.lower()), None)


OPEN, OPEN_AGAIN, ON_TABLE = Step("open"), Step("open_again"), Step("on_table")


@dataclass(frozen=True, slots=True, eq=False)
class Setup:
    """What is to be calibrated, and under which conditions."""

    device: DeviceModel
    wall_distance_m: float
    temperature_c: float
    only: str | None = None  # the name of the one loudspeaker to calibrate, or None for all of them
    published: Correction = FLAT  # the filter that the player has, which the sweep must not pass through

    def each(self) -> list["Setup"]:
        """A setup of its own for each loudspeaker that is to be calibrated."""
        return [replace(self, device=one) for one in self.device.each() if self.only in (None, one.loudspeaker.name)]

    def turns(self, take: Take) -> list[Take]:
        """The turn of each of those loudspeakers in a take, in the same order."""
        turns = []
        for loudspeaker, turn in zip(self.device.loudspeakers, split_turns(take, self.device), strict=True):
            if self.only not in (None, loudspeaker.name):
                continue
            if turn is None:
                raise InputError(
                    "bad_excitation",
                    f"The excitation has nothing for loudspeaker {loudspeaker.name}. Give one that plays each "
                    "loudspeaker in turn, or calibrate another with --loudspeaker.",
                )
            turns.append(turn)
        return turns


@dataclass(eq=False)
class AcceptedTakes:
    """One loudspeaker's takes that have passed their checks so far."""

    open_take: OpenTake | None = None
    open_again: Take | None = None
    on_table: Complexes | None = None  # as `hear_table` returns it
    table_unheard: bool = False  # whether there was a take on a table, in which the table was too faint to matter
    walls: dict[float, WallTake] = field(default_factory=dict)  # by the taped azimuth


def accept_turns(step: Step, take: Take, setup: Setup, accepted: list[AcceptedTakes]) -> str:
    """Check a take, add its turns to `accepted`, and say in a few words how good it was.

    Args:
        accepted: One for each loudspeaker of `setup.each()`. It is changed only if all turns pass.

    Raises:
        MeasurementError: with the cause and the loudspeaker's name, if the take must be repeated.
    """
    has_several = setup.device.has_several_loudspeakers
    copies, summaries = [replace(so_far, walls=dict(so_far.walls)) for so_far in accepted], []
    for turn, own_setup, so_far in zip(setup.turns(take), setup.each(), copies, strict=True):
        name = own_setup.device.loudspeaker.name
        try:
            if step == OPEN and has_several:
                check_wiring(turn, setup.device, name)
            summary = accept(step, turn, own_setup, so_far)
        except MeasurementError as error:
            if has_several:
                raise MeasurementError(error.code, f"Loudspeaker {name}: {error.message}") from None
            raise
        summaries.append(f"for loudspeaker {name}, {summary}" if has_several else summary)
    if step == OPEN:
        _check_clear_of_walls(take, setup.device, setup.temperature_c)
    accepted[:] = copies
    return "; ".join(summaries)


def accept(step: Step, take: Take, setup: Setup, accepted: AcceptedTakes) -> str:
    """`accept_turns` for the turn of one loudspeaker. The first take must be the open one."""
    open_take = accepted.open_take
    if step == OPEN or open_take is None:
        open_take = hear_open(take, setup.device, setup.temperature_c)
        check_uncorrected(open_take, setup.published)
        accepted.open_take = open_take
        return (
            f"the direct sound is {open_take.snr_db:.0f} dB above the noise, with no echo from within "
            f"{open_take.clearance_m:.1f} m"
        )
    if step == ON_TABLE:
        accepted.on_table = hear_table(take, open_take)
        accepted.table_unheard = accepted.on_table is None
        return "the table is too faint to matter" if accepted.table_unheard else "the table is heard"
    if step.azimuth_deg is None:
        align_take(take, open_take.model(), setup.temperature_c)  # only to refuse a bad take now
        accepted.open_again = take
        return "kept for the check"
    earlier = [wall for azimuth_deg, wall in accepted.walls.items() if azimuth_deg != step.azimuth_deg]
    wall = hear_wall(take, Wall(setup.wall_distance_m, step.azimuth_deg), open_take, earlier)
    accepted.walls[step.azimuth_deg] = wall
    return f"the echo comes from {round(wall.apparent_deg) % 360}°, {wall.snr_db:.0f} dB above the noise"


def check_wiring(take: Take, device: DeviceModel, name: str) -> None:
    """Raise if a take of the named loudspeaker clearly comes from another one's place. It needs no calibration."""
    if not np.isfinite(take.recording).all():
        return
    segment = cut_segment(deconvolve(take))
    try:
        direct = find_unknown_direct_sound(segment, delay(np.zeros(len(segment.spectra))))
    except MeasurementError:
        return  # nothing was heard, which the take's other checks will report
    heard_m = direct.arrivals * (speed_of_sound(20.0) / segment.rate)  # the paths, less an unknown common length
    correlations = {
        one.name: _correlation(heard_m, np.linalg.norm(device.microphones_m - one.position_m, axis=1))
        for one in device.loudspeakers
    }
    best = max(correlations, key=correlations.__getitem__)
    if correlations[best] > max(MIN_OTHER_CORRELATION, correlations[name] + MIN_CORRELATION_LEAD):
        raise MeasurementError(
            "wrong_output",
            f"Its sound comes from where the profile puts loudspeaker {best}. Check the wiring, and the channels and "
            "positions of the loudspeakers and the microphones.",
        )


def _correlation(heard_m: Floats, expected_m: Floats) -> float:
    if min(heard_m.std(), expected_m.std()) > MIN_PATH_SPREAD_M:
        return float(np.corrcoef(heard_m, expected_m)[0, 1])
    return 0.0


def _check_clear_of_walls(take: Take, device: DeviceModel, temperature_c: float) -> None:
    """Raise if all of a device's loudspeakers are remote, and its open take holds a wall close to the array.

    For a remote loudspeaker, such a wall's echo follows the direct sound too closely for any gate. It would become part
    of the profile, and the wall would never be reported. Only its direction gives it away, so the wall finder is asked.
    """
    if not all(loudspeaker.is_remote for loudspeaker in device.loudspeakers):
        return  # `hear_open` has found such a wall already, from the loudspeaker in the array's cabinet
    from wallsense.dsp.pipeline import locate_walls  # numba is slow to load, and the doctor imports this file

    geometry = device.calibrated([Calibration() for _ in device.loudspeakers])
    report = locate_walls(take, geometry, Settings(temperature_c=temperature_c))
    nearest_m = min((wall.distance_m for wall in report.walls), default=np.inf)
    if nearest_m < MIN_WALL_DISTANCE_M:
        raise MeasurementError(
            "not_in_the_open",
            f"There is a wall {nearest_m:.2f} m from the array. It would become part of the profile, and never be "
            "reported. Move the array and the loudspeakers away from it together. If they cannot be moved, leave them "
            "uncalibrated: wallsense measure finds walls without a calibration.",
        )


def list_takes(folder: Path) -> dict[Step, Path]:
    """The takes in a folder, the open one first. Other files are ignored, unless they look like a misnamed take."""
    try:
        files = sorted(file for file in folder.iterdir() if file.suffix.lower() in TAKE_SUFFIXES)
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
    return {step: takes[step] for step in sorted(takes, key=lambda step: (step != OPEN, step.name))}


def holds_virtual_takes(folder: Path) -> bool:
    """Whether a live run in the virtual room made this folder's takes."""
    return _stored_state(folder).get("virtual") is True


def _stored_state(folder: Path) -> dict[str, object]:
    """The contents of a folder's state file, or nothing if that is missing or damaged."""
    with suppress(InputError, ValueError, RecursionError):
        state = json.loads(read_text(folder / STATE_NAME, MAX_STATE_BYTES))
        if isinstance(state, dict):
            return state
    return {}


@dataclass(frozen=True, slots=True, eq=False)
class SavedTakes:
    """A folder for a live run's takes, as the card recorded them. Only its owner can read it.

    A later run can resume from it, and `calibrate --takes` can read it as it is.
    """

    folder: Path
    profile: Profile

    def store(self, excitation: Floats, recordings: Mapping[Step, Floats]) -> None:
        """Write these takes in place of any that the folder holds."""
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
        """The folder's takes, if they are of this geometry and wiring, and as virtual or real as this device is."""
        stored = _stored_state(self.folder)
        stored.setdefault("virtual", self.profile.virtual)  # the first release did not store it
        if stored == self._state():
            with suppress(InputError):
                return list_takes(self.folder)
        return {}

    def remove(self) -> None:
        """Delete the files that `store` writes, and the folder if it is then empty."""
        with suppress(OSError):
            for file in list(self.folder.iterdir()):
                if file.name in (EXCITATION_NAME, STATE_NAME) or (file.suffix == ".wav" and Step.named(file.stem)):
                    file.unlink()
            self.folder.rmdir()

    def _state(self) -> dict[str, int | str]:
        # Users' interrupted calibrations hold this digest, so the text that is hashed must never change.
        model = self.profile.model
        layout = (model.sample_rate, model.microphones_m.tolist(), model.loudspeakers[0].position_m.tolist())
        listed = [(one.position_m.tolist(), one.outputs) for one in model.loudspeakers] if model.fed_separately else []
        digest = hashlib.sha256(repr((layout, self.profile.channels.inputs, *listed)).encode()).hexdigest()
        return {"format": STATE_FORMAT, "device": digest, "virtual": self.profile.virtual}
