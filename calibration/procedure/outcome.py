"""From the accepted takes, and any imported directivity, to a finished calibration with a verdict.

`conclude` does that for one loudspeaker. Its verdict comes from takes that the profile was not fitted to: each wall
take is left out in turn, and a profile made from the others must find its wall. `for_whole_device` joins the outcomes
of a device's loudspeakers, and `balanced` puts them on one time origin and one level.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.calibration.importing.directivity import ImportedDirectivity, anchor_to_direct_path, anchor_to_wall
from wallsense.calibration.procedure.fit import Fit, TapeError, fit_turns
from wallsense.calibration.procedure.open_take import OpenTake, align_take, bass_notes, with_bass, with_table
from wallsense.calibration.procedure.steps import AcceptedTakes
from wallsense.calibration.procedure.wall_take import WallTake, match_to_open_take
from wallsense.dsp import fft
from wallsense.dsp.device import Calibration, DeviceModel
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

MAX_TRIALS = 12  # At most this many takes are left out in turn.
MATCH_M, MATCH_DEG = 0.05, 10.0  # A wall that is found this close to the taped one is the taped one.
BEYOND_M = 0.3  # False walls are counted out to this far behind the taped one. The room's other walls lie further off.
# The limits for the trials are lenient: leaving a take out doubles the gap around it, and the tape and the hand have
# errors of their own.
MIN_FOUND_FRACTION = 0.65  # Of the trials, in which the wall must be found.
MAX_FALSE_WALLS_PER_TRIAL = 0.34
MAX_MEDIAN_MM, MAX_MEDIAN_DEG = 20.0, 4.0
NOTABLE_TAPE_FRACTION = 0.5  # A tape error over this fraction of its limit gets a note.
# The largest difference between the direct sounds of two open takes. What subtracting one leaves of the other must not
# pass for a near wall.
MAX_REPEAT_DB = -25.0

MAX_SHIFT_S = 0.00025  # If `balanced` moved a calibration further than this, it would no longer begin at its origin.
SHIFT_PADDING = 128  # In samples. It keeps a response that is moved from wrapping round.
MIN_PLAYED_GAIN = 0.01  # A loudspeaker that has less than this fraction of its calibrated level did not play.

VERDICT_TEXTS = {"pass": "PASS.", "fail": "FAIL.", "unchecked": "NOT CHECKED: no take could be spared for a check."}
QUICK_NOTE = (
    "This profile has the direct path alone. A model stands in for the directivity, so weak walls behind may be "
    "missed, distances may be off by a few centimetres, and reflectances are rough."
)
TABLE_UNHEARD_NOTE = (
    "The take on the table was left out, since it hardly differs from the open one. A driver that fires upward sends "
    "little sound to its table, and needs no such take."
)


@dataclass(frozen=True, slots=True)
class Trial:
    """What a profile that was fitted without one wall take finds in that take."""

    taped: Wall
    found: Wall | None  # None if the wall was missed
    false_walls: int

    @property
    def errors(self) -> tuple[float, float] | None:
        """The found wall less the taped one, in millimetres and in degrees."""
        if self.found is None:
            return None
        found, taped = self.found, self.taped
        return 1000 * (found.distance_m - taped.distance_m), turn_deg(found.azimuth_deg, taped.azimuth_deg)


@dataclass(frozen=True, slots=True)
class Figure:
    """One number of a calibration's check, with its limit."""

    key: str  # in the JSON result
    label: str  # in the printed table
    value: float
    limit: float
    remedy: str  # what to tell the user if it fails
    at_least: bool = False  # whether the limit is a minimum and not a maximum

    @property
    def margin(self) -> float:
        """How far the value is on the right side of its limit."""
        return self.value - self.limit if self.at_least else self.limit - self.value

    @property
    def passed(self) -> bool:
        return self.margin >= 0

    @property
    def row(self) -> tuple[str, str, str, str]:
        """Its label, value, limit and result, as a table shows them."""
        limit = f"at least {self.limit:g}" if self.at_least else f"at most {self.limit:g}"
        return self.label, f"{round(self.value, 1):g}", limit, "ok" if self.passed else "FAILED"


@dataclass(frozen=True, slots=True, eq=False)
class Outcome:
    """A calibrated device, and the result of its check."""

    model: DeviceModel
    notes: Sequence[str]  # for the user
    figures: Sequence[Figure]
    trials: Sequence[Trial] = ()
    parts: Sequence["Outcome"] = ()  # for a device with several loudspeakers, the outcome of each that was calibrated

    @property
    def verdict(self) -> str:
        """`pass`, `fail`, or `unchecked` if there was no take to spare for a check. The tape alone is no check."""
        if not all(figure.passed for figure in self.figures):
            return "fail"
        return "pass" if any(figure.key != "tape_mm" for figure in self.figures) else "unchecked"

    @property
    def remedies(self) -> list[str]:
        """What to do about the figures that failed. Each remedy is given once."""
        return list(dict.fromkeys(figure.remedy for figure in self.figures if not figure.passed))


def conclude(accepted: AcceptedTakes, imported: ImportedDirectivity | None) -> Outcome:
    """Make one loudspeaker's calibration, and check it."""
    open_take = accepted.open_take
    assert open_take is not None, "the open take comes first"
    wall_takes = [accepted.walls[azimuth_deg] for azimuth_deg in sorted(accepted.walls)]
    repeat = [] if accepted.open_again is None else [_repeat_figure(accepted.open_again, open_take)]
    if wall_takes:
        outcome = _from_wall_takes(open_take, wall_takes, imported)
    elif imported:
        fit = anchor_to_direct_path(imported, open_take.model())
        outcome = Outcome(fit.model, fit.notes, ())
    else:
        outcome = Outcome(open_take.model(), [QUICK_NOTE], ())

    model, notes = outcome.model, [*open_take.notes, *outcome.notes]
    if accepted.on_table is not None:
        model = with_table(model, accepted.on_table, open_take)
    if accepted.table_unheard:
        notes.append(TABLE_UNHEARD_NOTE)
    model = with_bass(model, open_take)
    return Outcome(model, notes + bass_notes(model), [*outcome.figures, *repeat], outcome.trials)


def _from_wall_takes(open_take: OpenTake, takes: Sequence[WallTake], imported: ImportedDirectivity | None) -> Outcome:
    """Fit a directivity to the takes, or anchor an imported one to them, and check it."""
    fit_to = partial(fit_turns, open_take) if imported is None else partial(anchor_to_wall, imported, open_take)
    fit = fit_to(takes)
    trials = _leave_one_out(fit_to, takes, fit)
    assert fit.tape is not None, "a take before the wall has a taped distance"
    tape, notes = _tape_figure(fit.tape, takes[0].taped.distance_m), list(fit.notes)
    if tape.passed and tape.value > NOTABLE_TAPE_FRACTION * tape.limit:
        notes.append(tape.remedy)
    return Outcome(fit.model, notes, [*trial_figures(trials), tape], trials)


def _leave_one_out(fit_to: Callable[[Sequence[WallTake]], Fit], takes: Sequence[WallTake], whole: Fit) -> list[Trial]:
    """Look for the wall in each take, with a profile that is fitted to the other takes.

    A take gets no trial if the others leave too wide a gap, or must be mirrored when the `whole` set need not be. Such
    a profile would say nothing about the real one.
    """
    if len(takes) < 2:
        return []
    trials = []
    for take in takes[:: math.ceil(len(takes) / MAX_TRIALS)]:
        try:
            rest = fit_to([other for other in takes if other is not take])
        except InputError:
            continue
        if rest.mirrored != whole.mirrored:
            continue
        try:
            heard = preprocess(take.take, rest.model, speed_of_sound(rest.model.loudspeaker.calibration.temperature_c))
            reach_m = take.taped.distance_m + BEYOND_M
            walls = walls_of(explain_scene([[heard]], reach_m), Settings())
        except MeasurementError:
            walls = ()
        found = next((wall for wall in walls if _matches(wall, take.taped)), None)
        trials.append(Trial(take.taped, found, false_walls=len(walls) - 1 if found else len(walls)))
    return trials


def _matches(wall: Wall, taped: Wall) -> bool:
    is_near = abs(wall.distance_m - taped.distance_m) <= MATCH_M
    return is_near and abs(turn_deg(wall.azimuth_deg, taped.azimuth_deg)) <= MATCH_DEG


def trial_figures(trials: Sequence[Trial]) -> list[Figure]:
    """How many walls the trials found, how many false ones, and with which median errors."""
    if not trials:
        return []
    errors = np.abs([trial.errors for trial in trials if trial.errors])
    count, false_walls = len(trials), sum(trial.false_walls for trial in trials)
    min_found, max_false_walls = np.ceil(MIN_FOUND_FRACTION * count), np.floor(MAX_FALSE_WALLS_PER_TRIAL * count)
    remedy = (
        "Repeat the takes that missed, in a quiet room and before a bare wall. If they miss again, use more angles."
    )
    figures = [
        Figure("found", f"walls found, of {count}", len(errors), min_found, remedy, at_least=True),
        Figure("false_walls", "false walls", false_walls, max_false_walls, remedy),
    ]
    if len(errors):
        median_mm, median_deg = np.median(errors, 0).tolist()
        remedy = "Keep the array's centre over one spot as you turn the device: mark the stand."
        figures.append(Figure("median_mm", "median error, mm", median_mm, MAX_MEDIAN_MM, remedy))
        figures.append(Figure("median_deg", "median error, degrees", median_deg, MAX_MEDIAN_DEG, remedy))
    return figures


def _tape_figure(tape: TapeError, distance_m: float) -> Figure:
    remedy = (
        f"The wall sounds {distance_m + tape.error_m:.2f} m away, not {distance_m:g} m. Check the tape, "
        "from the wall to the array's centre, and the loudspeaker's position in the profile."
    )
    error_mm, limit_mm = abs(1000 * tape.error_m), round(1000 * tape.tolerance_m)
    return Figure("tape_mm", "taped against heard distance, mm", error_mm, limit_mm, remedy)


def _repeat_figure(open_again: Take, open_take: OpenTake) -> Figure:
    """How well the direct path predicts a second take in the open."""
    responses = align_take(open_again, open_take.model(), open_take.temperature_c).responses
    _, difference_db = match_to_open_take(responses, open_take, until=open_take.gate)
    remedy = "The direct sound is not the same twice. Keep the room still, and turn off gain control and limiters."
    return Figure("repeat_db", "second open take against the first, dB", difference_db, MAX_REPEAT_DB, remedy)


def for_whole_device(device: DeviceModel, parts: Sequence[Outcome]) -> Outcome:
    """Join the outcomes of a device's loudspeakers. A loudspeaker that has none keeps the calibration that it had."""
    new = {part.model.loudspeaker.name: part.model.loudspeaker.calibration for part in parts}
    model = device.calibrated([new.get(one.name, one.calibration) for one in device.loudspeakers])
    if not device.has_several_loudspeakers:
        return replace(parts[0], model=model)
    # A note that holds for all loudspeakers is given once. Any other gets its loudspeaker's name.
    common = [note for note in parts[0].notes if all(note in part.notes for part in parts)]
    named = [
        f"Loudspeaker {part.model.loudspeaker.name}: {note}"
        for part in parts
        for note in part.notes
        if note not in common
    ]
    figures = [figure for part in parts for figure in part.figures]
    trials = [trial for part in parts for trial in part.trials]
    return Outcome(model, common + named, figures, trials, parts)


class _Emission(NamedTuple):
    """How a loudspeaker played in the open take, relative to its calibration."""

    sample: float  # at which it emitted, in the impulse responses of its turn
    gain: float


def balanced(outcome: Outcome, open_take: Take) -> Outcome:
    """Put the loudspeakers' calibrations on one time origin and one level, so that they add up as mono music does.

    Each calibration was timed by its own peak. But in the open take all loudspeakers played by one clock and at one
    volume, which shows how they relate. The new calibrations are moved to match those that were kept from before or,
    if there are none, to their own median.
    """
    if not outcome.parts:
        return outcome
    device, new_names = outcome.model, {part.model.loudspeaker.name for part in outcome.parts}
    emissions = {}
    for one, turn in zip(device.each(), split_turns(open_take, device), strict=True):
        emission = _emission(turn, one)
        if emission and emission.gain > MIN_PLAYED_GAIN:
            emissions[one.loudspeaker.name] = emission
    kept = [emission for name, emission in emissions.items() if name not in new_names]
    reference = _Emission(*np.median(kept or list(emissions.values()), 0))

    calibrations, notes = [], list(outcome.notes)
    for loudspeaker in device.loudspeakers:
        if loudspeaker.name not in new_names:
            calibrations.append(loudspeaker.calibration)
            continue
        emission = emissions[loudspeaker.name]
        lag_samples = emission.sample - reference.sample
        if abs(lag_samples / device.sample_rate) > MAX_SHIFT_S:
            notes.append(
                f"Loudspeaker {loudspeaker.name} is {1000 * lag_samples / device.sample_rate:+.1f} ms out of step with "
                "the others, because of a delay or a second clock. Sweeps and stereo music will work, but mono music "
                "may not."
            )
            lag_samples = 0.0
        calibrations.append(_shifted(loudspeaker.calibration, lag_samples, emission.gain / reference.gain))
    return replace(outcome, model=device.calibrated(calibrations), notes=notes)


def _emission(turn: Take | None, device: DeviceModel) -> _Emission | None:
    """None if the loudspeaker has no turn or no calibration, or if its turn is refused."""
    if turn is None or device.loudspeaker.calibration.direct_path is None:
        return None
    try:
        alignment = align_take(turn, device, device.loudspeaker.calibration.temperature_c)
    except MeasurementError:  # one that was not calibrated in this run may be silent, or may have changed
        return None
    segment, direct = alignment.segment, alignment.direct
    sample = segment.strongest_sample + (direct.emission - STRONGEST) * device.sample_rate / segment.rate
    return _Emission(sample, direct.level)


def _shifted(calibration: Calibration, lag_samples: float, gain: float) -> Calibration:
    """The calibration with all its responses delayed and scaled."""

    def shift(responses: Floats) -> Floats:
        size = fft.fast_size(responses.shape[-1] + SHIFT_PADDING)
        delayed = fft.irfft(fft.rfft(responses, size) * delay(lag_samples, size), size)
        return (gain * delayed[..., : responses.shape[-1]]).astype(np.float32)

    return calibration.transformed(shift)
