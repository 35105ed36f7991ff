"""`wallsense calibrate` from recordings and from other programs' measurements."""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from wallsense.calibration.importing.imported import Imported, anchor_to_direct_path, prepare
from wallsense.calibration.importing.read_directivity import read_directivity
from wallsense.calibration.procedure import circle
from wallsense.calibration.procedure.outcome import Heard, Outcome, balanced, conclude, for_whole_device
from wallsense.calibration.procedure.steps import EXCITATION_NAME, OPEN, Setup, accept_turns, list_takes
from wallsense.calibration.procedure.wall_take import check_distance
from wallsense.calibration.profile import Profile, load_profile
from wallsense.cli.analyze import read_correction
from wallsense.cli.terminal import progress, working
from wallsense.drivers.audio_files import read_audio
from wallsense.drivers.files.excitation import Excitation
from wallsense.dsp.correction.design import FLAT
from wallsense.dsp.device import Calibration
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.preprocessing.screening import screen
from wallsense.dsp.resampling import resample
from wallsense.dsp.take import Take


def starting_profile(path: Path, *, keep_calibration: bool) -> tuple[Profile, list[str]]:
    """With a note for each calibration that was to be kept, but is for another geometry."""
    stale: list[str] = []
    profile = load_profile(path, calibrated=keep_calibration, on_stale=stale.append)
    whose = [f" of loudspeaker {name}" if profile.model.fed_separately else "" for name in stale]
    return profile, [f"The earlier calibration{of} was for another geometry, and is left out." for of in whose]


def marked(profile: Profile, virtual: bool, notes: list[str]) -> Profile:
    """For takes of this kind. What was calibrated in the virtual room cannot stand beside a real calibration."""
    model = profile.model
    if profile.virtual and not virtual:
        model = model.calibrated([Calibration() for _ in model.loudspeakers])
        notes.append("The earlier calibration was of a virtual device, and is left out.")
    return replace(profile, model=model, virtual=virtual)


def imported_directivity(arguments: argparse.Namespace) -> Imported | None:
    if arguments.directivity is None:
        return None
    with working("Importing the directivity"):
        readings, notes = read_directivity(arguments.directivity, arguments.driver)
        imported = prepare(readings, clockwise=arguments.clockwise, gate_ms=arguments.gate)
    return replace(imported, notes=(*imported.notes, *notes))


def from_files(
    arguments: argparse.Namespace, profile: Profile, temperature_c: float, imported: Imported | None
) -> Outcome:
    published = read_correction(arguments.published) if arguments.published else FLAT
    setup = Setup(profile.model, arguments.wall_distance or 0.0, temperature_c, arguments.loudspeaker, published)
    if arguments.no_takes and imported:
        fits = [anchor_to_direct_path(imported, own.device) for own in setup.each()]
        return for_whole_device(profile.model, [Outcome(fit.model, fit.notes, ()) for fit in fits])
    files = list_takes(arguments.takes)
    files = {step: path for step, path in files.items() if step.azimuth_deg is None or not arguments.quick}
    if azimuths := [step.azimuth_deg for step in files if step.azimuth_deg is not None]:
        if arguments.wall_distance is None:
            raise InputError("bad_usage", "Give --wall-distance: the metres from the wall to the array's centre.")
        for own in setup.each():
            check_distance(own.device, arguments.wall_distance)
        if imported is None:
            circle.completed(np.array(azimuths))
    excitation = arguments.excitation or arguments.takes / EXCITATION_NAME
    if not arguments.excitation and not excitation.exists():
        raise InputError("bad_usage", "Give --excitation: the file that was played.")

    heard = [Heard() for _ in setup.each()]
    refusals: dict[str, MeasurementError] = {}
    for step in progress(list(files), "Checking the takes"):
        try:
            accept_turns(step, _read_take(files[step], excitation, profile), setup, heard)
        except MeasurementError as error:
            refusals[files[step].name] = error
            if step == OPEN:
                break
    if refusals:
        (name, first), *others = refusals.items()
        also = ", ".join(f"{name} ({error.code})" for name, error in others)
        raise MeasurementError(first.code, f"{name}: {first.message}" + f" Also refused: {also}." * bool(others))
    with working("Fitting and checking"):
        outcome = for_whole_device(profile.model, [conclude(own, imported) for own in heard])
        return balanced(outcome, _read_take(files[OPEN], excitation, profile))


def _read_take(path: Path, excitation: Path, profile: Profile) -> Take:
    recording, own_rate = read_audio(path)
    rate, played = profile.model.sample_rate, Excitation(excitation, profile.model).for_recording(recording, own_rate)
    microphones = profile.channels.microphones(recording, source=str(path))
    screen(Take(microphones, np.atleast_2d(played).sum(0), own_rate))
    return Take(resample(microphones, own_rate, rate), resample(played, own_rate, rate), rate)
