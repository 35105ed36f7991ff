"""From whatever was measured and imported to a checked calibration."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from wallsense.calibration.importing.anchor import anchor_to_direct_path, anchor_to_wall
from wallsense.calibration.importing.imported import Imported
from wallsense.calibration.procedure import check
from wallsense.calibration.procedure.bass import bass_notes, with_bass
from wallsense.calibration.procedure.check import Figure, Trial
from wallsense.calibration.procedure.fit import fit_turns
from wallsense.calibration.procedure.open_take import OpenTake
from wallsense.calibration.procedure.table_take import UNHEARD, with_table
from wallsense.calibration.procedure.wall_take import WallTake
from wallsense.dsp.arrays import Complexes
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.take import Take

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
    new = {part.model.name: part.model.calibration for part in parts}
    model = device.calibrated([new.get(one.name, one.calibration) for one in device.loudspeakers])
    if not device.others:
        return replace(parts[0], model=model)
    shared = [note for note in parts[0].notes if all(note in part.notes for part in parts)]
    own = [f"Loudspeaker {part.model.name}: {note}" for part in parts for note in part.notes if note not in shared]
    figures = [figure for part in parts for figure in part.figures]
    return Outcome(model, [*shared, *own], figures, [trial for part in parts for trial in part.trials], parts)


def _in_free_field(heard: Heard, imported: Imported | None) -> Outcome:
    open_take, takes = heard.open_take, [heard.walls[azimuth] for azimuth in sorted(heard.walls)]
    assert open_take is not None, "the open take comes first"
    figures = [] if heard.open_again is None else [check.repeat_figure(heard.open_again, open_take)]
    if not takes:
        if imported is None:
            return Outcome(open_take.model(), [QUICK_NOTE], figures)
        rough = anchor_to_direct_path(imported, open_take.model())
        return Outcome(rough.model, rough.notes, figures)

    fit_to = partial(fit_turns, open_take) if imported is None else partial(anchor_to_wall, imported, open_take)
    fit = fit_to(takes)
    trials = check.leave_one_out(fit_to, takes, fit)
    assert fit.tape is not None, "a take before the wall has a taped distance"
    tape = check.tape_figure(fit.tape, takes[0].taped.distance_m)
    doubts = [tape.remedy] if tape.passed and tape.value > check.NOTABLE_TAPE_SHARE * tape.limit else []
    return Outcome(fit.model, [*fit.notes, *doubts], [*check.trial_figures(trials), tape, *figures], trials)
