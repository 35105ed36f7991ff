"""The takes of a calibration: their names, and the check that each gets at once."""

import re
from dataclasses import dataclass, replace

from wallsense.calibration.procedure.bass import check_uncorrected
from wallsense.calibration.procedure.open_take import hear_open, sound
from wallsense.calibration.procedure.outcome import Heard
from wallsense.calibration.procedure.remote import check_clear_of_walls
from wallsense.calibration.procedure.table_take import hear_table
from wallsense.calibration.procedure.wall_take import hear_wall
from wallsense.calibration.procedure.wiring import check_wiring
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
        return [replace(self, device=one) for one in self.device.each() if self.only in (None, one.name)]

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
        name = own.device.name if setup.device.others else ""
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
