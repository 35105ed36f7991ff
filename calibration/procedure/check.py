"""Pass or fail, from takes that the profile was not fitted to."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from wallsense.calibration.procedure.fit import Fit, TapeError
from wallsense.calibration.procedure.open_take import OpenTake, sound
from wallsense.calibration.procedure.wall_take import WallTake, matched
from wallsense.dsp.echoes.search import find_echoes
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.geometry import speed_of_sound
from wallsense.dsp.preprocessing.inputs import preprocess
from wallsense.dsp.report import Wall, turn_deg
from wallsense.dsp.settings import Settings
from wallsense.dsp.take import Take
from wallsense.dsp.walls.reporting import walls_of
from wallsense.dsp.walls.scene import explain_scene

MOST_TRIALS = 12
MATCH_M, MATCH_DEG = 0.05, 10.0
BEYOND_M = 0.3  # false walls are counted out to this far behind the true one; the room's own lie further off
# Leaving a take out doubles the gap around it, and the tape and the hand are off too, so these are lenient.
LEAST_FOUND_SHARE = 0.65
MOST_FALSE_SHARE = 0.34
MOST_MEDIAN_MM, MOST_MEDIAN_DEG = 20.0, 4.0
NOTABLE_TAPE_SHARE = 0.5  # of its limit: from here, the tape is worth a second look
MOST_DIFFERENCE_DB = -25.0  # between two direct sounds: what is left of one must not pass for a near wall


@dataclass(frozen=True, slots=True)
class Trial:
    taped: Wall
    found: Wall | None  # by a profile that was fitted without this take
    false_walls: int

    @property
    def errors(self) -> tuple[float, float] | None:
        """In millimetres and degrees."""
        if self.found is None:
            return None
        found, taped = self.found, self.taped
        return 1000 * (found.distance_m - taped.distance_m), turn_deg(found.azimuth_deg, taped.azimuth_deg)


@dataclass(frozen=True, slots=True)
class Figure:
    key: str
    label: str
    value: float
    limit: float
    remedy: str
    at_least: bool = False

    @property
    def passed(self) -> bool:
        return self.value >= self.limit if self.at_least else self.value <= self.limit


def leave_one_out(fit: Callable[[Sequence[WallTake]], Fit], takes: Sequence[WallTake], whole: Fit) -> list[Trial]:
    """Look for the wall in each take with a profile made from the others, if they give one like `whole`."""
    trials = []
    for take in takes[:: -(-len(takes) // MOST_TRIALS)] if len(takes) > 1 else ():
        try:
            rest = fit([other for other in takes if other is not take])
        except InputError:
            continue
        if rest.mirrored != whole.mirrored:
            continue
        try:
            heard = preprocess(take.take, rest.model, speed_of_sound(rest.model.calibration.temperature_c))
            reach_m = take.taped.distance_m + BEYOND_M
            walls = walls_of(explain_scene([[find_echoes(heard, reach_m)]], reach_m), Settings())
        except MeasurementError:
            walls = ()
        found = next((wall for wall in walls if _matches(wall, take.taped)), None)
        trials.append(Trial(take.taped, found, len(walls) - (found is not None)))
    return trials


def trial_figures(trials: Sequence[Trial]) -> list[Figure]:
    if not trials:
        return []
    errors = np.abs([trial.errors for trial in trials if trial.errors])
    count, false_walls = len(trials), sum(trial.false_walls for trial in trials)
    again = "Repeat the takes that missed, in a quiet room and before a bare wall. If they miss again, use more angles."
    steady = "Keep the array's centre over one spot as you turn the device: mark the stand."
    figures = [
        Figure("found", f"walls found, of {count}", len(errors), np.ceil(LEAST_FOUND_SHARE * count), again, True),
        Figure("false_walls", "false walls", false_walls, np.floor(MOST_FALSE_SHARE * count), again),
    ]
    if len(errors):
        median_mm, median_deg = np.median(errors, 0).tolist()
        figures.append(Figure("median_mm", "median error, mm", median_mm, MOST_MEDIAN_MM, steady))
        figures.append(Figure("median_deg", "median error, degrees", median_deg, MOST_MEDIAN_DEG, steady))
    return figures


def tape_figure(tape: TapeError, distance_m: float) -> Figure:
    remedy = (
        f"The wall sounds {distance_m + tape.error_m:.2f} m away, not {distance_m:g} m. Check the tape, "
        "from the wall to the array's centre, and the loudspeaker's position in the profile."
    )
    return Figure("tape_mm", "tape against sound, mm", abs(1000 * tape.error_m), round(1000 * tape.tolerance_m), remedy)


def repeat_figure(again: Take, open_take: OpenTake) -> Figure:
    """How well the direct path predicts a second take in the open."""
    heard = sound(again, open_take.model(), open_take.temperature_c).responses
    remedy = "The direct sound is not the same twice. Keep the room still, and turn off gain control and limiters."
    difference_db = matched(heard, open_take, open_take.gate)[1]
    return Figure("repeat_db", "second open take against the first, dB", difference_db, MOST_DIFFERENCE_DB, remedy)


def _matches(wall: Wall, taped: Wall) -> bool:
    near = abs(wall.distance_m - taped.distance_m) <= MATCH_M
    return near and abs(turn_deg(wall.azimuth_deg, taped.azimuth_deg)) <= MATCH_DEG
