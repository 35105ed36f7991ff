"""From whatever was measured and imported to a checked calibration.

Pass or fail, from takes that the profile was not fitted to.

Put the loudspeakers' calibrations on one time origin and one level, as their sum under mono music needs.

Each is timed by its own peak when it is made. In the open take they played by one clock and at one volume.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.calibration.importing.imported import Imported, anchor_to_direct_path, anchor_to_wall
from wallsense.calibration.procedure.fit import Fit, TapeError, fit_turns
from wallsense.calibration.procedure.open_take import UNHEARD, OpenTake, bass_notes, sound, with_bass, with_table
from wallsense.calibration.procedure.wall_take import WallTake, matched
from wallsense.dsp import fft
from wallsense.dsp.device import Calibration, DeviceModel
from wallsense.dsp.echoes import find_echoes
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.geometry import speed_of_sound
from wallsense.dsp.preprocessing.inputs import preprocess
from wallsense.dsp.preprocessing.segment import STRONGEST
from wallsense.dsp.report import Wall, turn_deg
from wallsense.dsp.separation.turns import split_turns
from wallsense.dsp.settings import Settings
from wallsense.dsp.spectra import delay
from wallsense.dsp.take import Take
from wallsense.dsp.walls.report import walls_of
from wallsense.dsp.walls.scene import explain_scene

MAX_TRIALS = 12
MATCH_M, MATCH_DEG = 0.05, 10.0
BEYOND_M = 0.3  # false walls are counted out to this far behind the true one; the room's own lie further off
# Leaving a take out doubles the gap around it, and the tape and the hand are off too, so these are lenient.
MIN_FOUND_SHARE = 0.65
MAX_FALSE_SHARE = 0.34
MAX_MEDIAN_MM, MAX_MEDIAN_DEG = 20.0, 4.0
NOTABLE_TAPE_SHARE = 0.5  # of its limit: from here, the tape is worth a second look
MAX_DIFFERENCE_DB = -25.0  # between two direct sounds: what is left of one must not pass for a near wall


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
    for take in takes[:: -(-len(takes) // MAX_TRIALS)] if len(takes) > 1 else ():
        try:
            rest = fit([other for other in takes if other is not take])
        except InputError:
            continue
        if rest.mirrored != whole.mirrored:
            continue
        try:
            heard = preprocess(take.take, rest.model, speed_of_sound(rest.model.loudspeaker.calibration.temperature_c))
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
        Figure("found", f"walls found, of {count}", len(errors), np.ceil(MIN_FOUND_SHARE * count), again, True),
        Figure("false_walls", "false walls", false_walls, np.floor(MAX_FALSE_SHARE * count), again),
    ]
    if len(errors):
        median_mm, median_deg = np.median(errors, 0).tolist()
        figures.append(Figure("median_mm", "median error, mm", median_mm, MAX_MEDIAN_MM, steady))
        figures.append(Figure("median_deg", "median error, degrees", median_deg, MAX_MEDIAN_DEG, steady))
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
    return Figure("repeat_db", "second open take against the first, dB", difference_db, MAX_DIFFERENCE_DB, remedy)


def _matches(wall: Wall, taped: Wall) -> bool:
    near = abs(wall.distance_m - taped.distance_m) <= MATCH_M
    return near and abs(turn_deg(wall.azimuth_deg, taped.azimuth_deg)) <= MATCH_DEG


QUICK_NOTE = (
    "This profile has the direct path alone. A model stands in for the directivity, so weak walls behind may be "
    "missed, distances may be off by a few centimetres, and reflectances are rough."
)


@dataclass(eq=False)
class Heard:
    """The takes that have passed their own checks so far."""

    open_take: OpenTake | None = None
    open_again: Take | None = None
    on_table: Complexes | None = None
    table_unheard: bool = False
    walls: dict[float, WallTake] = field(default_factory=dict)  # by azimuth


@dataclass(frozen=True, slots=True, eq=False)
class Outcome:
    model: DeviceModel
    notes: Sequence[str]
    figures: Sequence[Figure]
    trials: Sequence[Trial] = ()
    parts: Sequence["Outcome"] = ()  # of a device with several loudspeakers: one for each that was calibrated

    @property
    def verdict(self) -> str:
        """`unchecked` where no take could be held out."""
        if not all(figure.passed for figure in self.figures):
            return "fail"
        return "pass" if any(figure.key != "tape_mm" for figure in self.figures) else "unchecked"


def conclude(heard: Heard, imported: Imported | None) -> Outcome:
    outcome = _in_free_field(heard, imported)
    assert heard.open_take is not None, "the open take comes first"
    model = outcome.model if heard.on_table is None else with_table(outcome.model, heard.on_table, heard.open_take)
    model = with_bass(model, heard.open_take)
    notes = [*heard.open_take.notes, *outcome.notes, *[UNHEARD] * heard.table_unheard, *bass_notes(model)]
    return replace(outcome, model=model, notes=notes)


def for_whole_device(device: DeviceModel, parts: Sequence[Outcome]) -> Outcome:
    """From the outcomes of its loudspeakers. One that has none keeps the calibration that it had."""
    new = {part.model.loudspeaker.name: part.model.loudspeaker.calibration for part in parts}
    model = device.calibrated([new.get(one.name, one.calibration) for one in device.loudspeakers])
    if not device.has_several_loudspeakers:
        return replace(parts[0], model=model)
    shared = [note for note in parts[0].notes if all(note in part.notes for part in parts)]
    own = [
        f"Loudspeaker {part.model.loudspeaker.name}: {note}"
        for part in parts
        for note in part.notes
        if note not in shared
    ]
    figures = [figure for part in parts for figure in part.figures]
    return Outcome(model, [*shared, *own], figures, [trial for part in parts for trial in part.trials], parts)


def _in_free_field(heard: Heard, imported: Imported | None) -> Outcome:
    open_take, takes = heard.open_take, [heard.walls[azimuth] for azimuth in sorted(heard.walls)]
    assert open_take is not None, "the open take comes first"
    figures = [] if heard.open_again is None else [repeat_figure(heard.open_again, open_take)]
    if not takes:
        if imported is None:
            return Outcome(open_take.model(), [QUICK_NOTE], figures)
        rough = anchor_to_direct_path(imported, open_take.model())
        return Outcome(rough.model, rough.notes, figures)

    fit_to = partial(fit_turns, open_take) if imported is None else partial(anchor_to_wall, imported, open_take)
    fit = fit_to(takes)
    trials = leave_one_out(fit_to, takes, fit)
    assert fit.tape is not None, "a take before the wall has a taped distance"
    tape = tape_figure(fit.tape, takes[0].taped.distance_m)
    doubts = [tape.remedy] if tape.passed and tape.value > NOTABLE_TAPE_SHARE * tape.limit else []
    return Outcome(fit.model, [*fit.notes, *doubts], [*trial_figures(trials), tape, *figures], trials)


LONGEST_LAG_S = 0.00025  # a calibration moved further would no longer begin at its origin
GUARD = 128  # samples, so that a response that is moved does not wrap round
MIN_GAIN = 0.01  # beside the calibration: less is a loudspeaker that did not play


def balanced(outcome: Outcome, open_take: Take) -> Outcome:
    """The new calibrations follow those that were kept, or else meet in their middle."""
    if not outcome.parts:
        return outcome
    device, new = outcome.model, {part.model.loudspeaker.name for part in outcome.parts}
    turns = zip(device.each(), split_turns(open_take, device), strict=True)
    fits = {one.loudspeaker.name: fit for one, turn in turns if (fit := _fit(turn, one)) and fit[1] > MIN_GAIN}
    lag, gain = np.median([fit for name, fit in fits.items() if name not in new] or list(fits.values()), 0)
    calibrations, notes = [], list(outcome.notes)
    for one in device.loudspeakers:
        own_lag, own_gain = fits[one.name] if one.name in new else (lag, gain)
        if abs(late_s := (own_lag - lag) / device.sample_rate) > LONGEST_LAG_S:
            notes.append(
                f"Loudspeaker {one.name} is {1000 * late_s:+.1f} ms out of step with the others, by a delay or a "
                "second clock. Sweeps and stereo music will work, but mono music may not."
            )
            own_lag = lag
        moved = _moved(one.calibration, own_lag - lag, own_gain / gain) if one.name in new else one.calibration
        calibrations.append(moved)
    return replace(outcome, model=device.calibrated(calibrations), notes=notes)


def _fit(turn: Take | None, device: DeviceModel) -> tuple[float, float] | None:
    """The sample of this turn's responses at which the loudspeaker emits, and its gain over the calibration."""
    if turn is None or device.loudspeaker.calibration.direct_path is None:
        return None
    try:
        heard = sound(turn, device, device.loudspeaker.calibration.temperature_c)
    except MeasurementError:  # one that was not calibrated now may be silent, or no longer what it was
        return None
    segment, direct = heard.segment, heard.direct
    return segment.strongest_sample + (direct.emission - STRONGEST) * device.sample_rate / segment.rate, direct.level


def _moved(known: Calibration, lag_samples: float, gain: float) -> Calibration:
    def move(responses: Floats) -> Floats:
        size = fft.fast_size(responses.shape[-1] + GUARD)
        moved = fft.irfft(fft.rfft(responses, size) * delay(lag_samples, size), size)
        return (gain * moved[..., : responses.shape[-1]]).astype(np.float32)

    return known.transformed(move)
