"""`wallsense calibrate`: make a device's calibration, save it in the profile, and show how its check went.

The takes come from the sound card (`calibrate_live.py`) or from a folder of recordings (`--takes`). With either, the
directivity may be imported from another program's files, and with `--no-takes` that import is all there is.
"""

import argparse
import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from wallsense.calibration.importing.directivity import (
    ImportedDirectivity,
    anchor_to_direct_path,
    prepare,
    read_directivity,
)
from wallsense.calibration.procedure.outcome import (
    VERDICT_TEXTS,
    Figure,
    Outcome,
    Trial,
    balanced,
    conclude,
    for_whole_device,
)
from wallsense.calibration.procedure.pulses import complete_circle
from wallsense.calibration.procedure.steps import (
    EXCITATION_NAME,
    OPEN,
    AcceptedTakes,
    Setup,
    accept_turns,
    holds_virtual_takes,
    list_takes,
)
from wallsense.calibration.procedure.wall_take import check_distance
from wallsense.calibration.profile import Profile, check_sample_rate, load_profile, save_profile
from wallsense.cli.calibrate_live import live_calibration
from wallsense.cli.commands import flag
from wallsense.cli.plots.pictures import check_plot, plot_calibration, plot_refusal
from wallsense.cli.service_options import add_config_option
from wallsense.cli.terminal import format_table, print_lines, progress, working
from wallsense.daemon.config import Config, find_config, load_config
from wallsense.drivers.audio_files import read_audio
from wallsense.drivers.files.excitation import Excitation
from wallsense.drivers.files.saving import check_writable
from wallsense.drivers.players.caps import read_published
from wallsense.dsp.correction.equaliser import FLAT
from wallsense.dsp.device import Calibration, DeviceModel
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.preprocessing.screening import screen
from wallsense.dsp.resampling import resample
from wallsense.dsp.settings import Settings
from wallsense.dsp.take import Recorded, Take

# Options that need another, and options that exclude others, by their names in the parsed arguments.
LIVE_OPTIONS = {"angles", "level", "turn_command", "keep_takes", "on_table"}
NEEDS = {
    "excitation": "takes",
    "published": "takes",
    "clockwise": "directivity",
    "gate": "directivity",
    "driver": "directivity",
    "no_takes": "directivity",
}
EXCLUDES = {
    "takes": LIVE_OPTIONS,
    "no_takes": LIVE_OPTIONS | {"takes", "quick", "wall_distance"},
    "quick": {"angles"},
}
GATE_RANGE_MS = (1.0, 20.0)
DEFAULT_TEMPERATURE_C = 20.0

RESULT_FORMAT = 1  # The `format` of what `--json` prints.
VIRTUAL_NOTE = "This calibration is of a virtual device. A real one needs its own."


def configure(parser: argparse.ArgumentParser) -> None:
    add_config_option(parser)
    add = parser.add_argument
    add("--geometry", type=Path, metavar="FILE", help="the profile to start from (default: the config's)")
    add(
        "--output",
        type=Path,
        metavar="FILE",
        help="the profile to write (default: the one to start from, of which a copy is kept)",
    )
    add(
        "--wall-distance",
        type=float,
        metavar="M",
        help="the metres from the wall to the array's centre (default for a live run: 0.5)",
    )
    add("--temperature", type=float, metavar="C", help="the air's temperature (default: the config's, else 20 Celsius)")
    add("--quick", action="store_true", help="measure the direct path alone, with no takes before a wall")
    add("--loudspeaker", metavar="NAME", help="calibrate this one of [[loudspeakers]], and keep the others as they are")
    add("--plot", type=Path, metavar="FILE", help="draw the result, or a refused take, as .png, .svg or .pdf")
    add("--json", action="store_true", help="print the result as one JSON object")

    add = parser.add_argument_group("live, with the sound card").add_argument
    add("--angles", type=_angles, metavar="A,B,...", help="the wall's azimuths (default: every 30 degrees)")
    add("--on-table", action="store_true", help="add one take on a large, bare table")
    add("--level", type=float, metavar="DBFS", help="the sweep's level (default: found by starting quietly)")
    add("--yes", action="store_true", help="ask no questions, as on a production line")
    add(
        "--turn-command",
        metavar="COMMAND",
        help="run this before each take, with one more argument: open, on_table or the wall's azimuth",
    )
    add("--keep-takes", type=Path, metavar="DIR", help="save the recordings in this new folder")

    add = parser.add_argument_group("from recordings").add_argument
    add(
        "--takes",
        type=Path,
        metavar="DIR",
        help="a folder with open.wav, and with files such as wall_030.wav for the wall at 30 degrees",
    )
    add("--excitation", type=Path, metavar="FILE", help="what was played (default: DIR/excitation.wav)")
    add(
        "--published",
        type=Path,
        metavar="FILE",
        help="the correction that the player had, as JSON. Takes that passed through it are refused",
    )

    add = parser.add_argument_group("with a directivity that was measured elsewhere").add_argument
    add(
        "--directivity",
        type=Path,
        metavar="PATH",
        help="a SOFA file, an export of HOLMImpulse or Klippel, or a folder with a WAV or text file for each angle",
    )
    add(
        "--driver",
        type=int,
        metavar="N",
        help="which driver of a SOFA file to use, counted from 1 (default: the loudest from 1 to 6 kHz)",
    )
    add("--clockwise", action="store_true", help="the directivity's angles run clockwise, seen from above")
    add(
        "--gate",
        type=float,
        metavar="MS",
        help="cut the responses off this long after the first arrival (default: before the room's first echo)",
    )
    add("--no-takes", action="store_true", help="import the directivity without playing or reading any take")


def run(arguments: argparse.Namespace) -> int:
    _check_options(arguments)
    is_live = not (arguments.takes or arguments.no_takes)
    config_path = find_config(arguments.config) if is_live or not arguments.geometry else arguments.config
    config = load_config(config_path) if config_path else None
    geometry = arguments.geometry or (config.profile if config else None)
    if geometry is None or (is_live and config is None):
        raise InputError(
            "no_config",
            "There is no wallsense.toml here. Run `wallsense init`, give --config, or calibrate from recordings with "
            "--geometry and --takes.",
        )
    keep_calibration = arguments.no_takes or arguments.loudspeaker is not None
    profile, notes = _starting_profile(geometry, keep_calibration)
    check_sample_rate(profile.model, geometry)
    _check_loudspeaker(arguments, profile.model, geometry)
    output = arguments.output or geometry
    check_writable(output)
    if arguments.plot:
        check_plot(arguments.plot)
    temperature_c = _temperature_c(arguments, config)
    imported = _import_directivity(arguments) if arguments.directivity else None

    if is_live and config:
        profile = _marked_virtual(profile, config.audio.backend == "virtual", notes)
        with live_calibration(arguments, config, profile, output, temperature_c, imported) as outcome:
            _save_and_show(outcome, profile, output, arguments.json, notes)
    else:
        published = read_published(arguments.published) if arguments.published else FLAT
        if arguments.takes:
            profile = _marked_virtual(profile, holds_virtual_takes(arguments.takes), notes)
        setup = Setup(profile.model, arguments.wall_distance or 0.0, temperature_c, arguments.loudspeaker, published)
        if arguments.no_takes and imported:
            fits = [anchor_to_direct_path(imported, own.device) for own in setup.each()]
            outcome = for_whole_device(profile.model, [Outcome(fit.model, fit.notes, ()) for fit in fits])
        else:
            outcome = _from_recordings(arguments, profile, setup, imported)
        _save_and_show(outcome, profile, output, arguments.json, notes)

    if arguments.plot:  # this comes last, so that a picture that cannot be written costs nothing else
        plot_calibration(arguments.plot, outcome)
    return 1 if outcome.verdict == "fail" else 0


def _angles(text: str) -> list[float]:
    """Parse `--angles`, and drop any azimuth that is given twice."""
    try:
        angles = [float(word) for word in text.replace(",", " ").split()]
    except ValueError:
        angles = []
    if not angles or not all(abs(angle) <= 360 for angle in angles):
        raise argparse.ArgumentTypeError("give degrees up to 360, with commas between them: 0,45,90")
    return list(dict.fromkeys(angle % 360 for angle in angles))


def _check_options(arguments: argparse.Namespace) -> None:
    """Refuse any option that would have no effect, since the user must have meant something by it."""
    given = {name for name, value in vars(arguments).items() if value is not None and value is not False}
    for name, needed in NEEDS.items():
        if name in given and needed not in given:
            raise InputError("bad_usage", f"{flag(name)} needs {flag(needed)}.")
    for name, excluded in EXCLUDES.items():
        if name in given and excluded & given:
            raise InputError(
                "bad_usage", f"{flag(min(excluded & given))} does not go with {flag(name)}. Leave one out."
            )
    min_ms, max_ms = GATE_RANGE_MS
    if arguments.gate is not None and not min_ms <= arguments.gate <= max_ms:
        advice = f"Give milliseconds, from {min_ms:g} to {max_ms:g}."
        raise InputError("bad_setting", f"--gate is {arguments.gate:g}. {advice}")


def _check_loudspeaker(arguments: argparse.Namespace, device: DeviceModel, profile_path: Path) -> None:
    names = [one.name for one in device.loudspeakers] if device.fed_separately else []
    listed = f"It lists {', '.join(names)}." if names else "It has only one, so leave --loudspeaker out."
    if arguments.loudspeaker is not None and arguments.loudspeaker not in names:
        raise InputError("bad_usage", f"{profile_path} has no loudspeaker {arguments.loudspeaker!r}. {listed}")
    if arguments.directivity and len(names) > 1 and not arguments.loudspeaker:
        advice = f"Give --loudspeaker, to say whose directivity this is in {profile_path}."
        raise InputError("bad_usage", f"{advice} {listed}")


def _temperature_c(arguments: argparse.Namespace, config: Config | None) -> float:
    temperature_c: float | None = arguments.temperature
    if temperature_c is None and config:
        temperature_c = config.analysis.temperature_c
    if temperature_c is None:
        return DEFAULT_TEMPERATURE_C
    Settings(temperature_c=temperature_c)  # this raises if the temperature is out of range
    return temperature_c


def _starting_profile(path: Path, keep_calibration: bool) -> tuple[Profile, list[str]]:
    """The profile, and a note for each calibration that cannot be kept because the geometry has changed."""
    stale_names: list[str] = []
    profile = load_profile(path, calibrated=keep_calibration, on_stale=stale_names.append)
    notes = []
    for name in stale_names:
        whose = f" of loudspeaker {name}" if profile.model.fed_separately else ""
        notes.append(f"The earlier calibration{whose} was for another geometry, and is left out.")
    return profile, notes


def _marked_virtual(profile: Profile, takes_are_virtual: bool, notes: list[str]) -> Profile:
    """The profile, marked as virtual or real like its new takes.

    A virtual calibration must not be kept next to a real one. If one has to go, that is added to `notes`.
    """
    model = profile.model
    if profile.virtual and not takes_are_virtual:
        model = model.calibrated([Calibration() for _ in model.loudspeakers])
        notes.append("The earlier calibration was of a virtual device, and is left out.")
    return replace(profile, model=model, virtual=takes_are_virtual)


def _import_directivity(arguments: argparse.Namespace) -> ImportedDirectivity:
    with working("Importing the directivity"):
        responses, notes = read_directivity(arguments.directivity, arguments.driver)
        imported = prepare(responses, clockwise=arguments.clockwise, gate_ms=arguments.gate)
    return replace(imported, notes=(*imported.notes, *notes))


def _from_recordings(
    arguments: argparse.Namespace, profile: Profile, setup: Setup, imported: ImportedDirectivity | None
) -> Outcome:
    """Calibrate from the folder `--takes`. If any take is refused, this raises, and names all that were."""
    files = list_takes(arguments.takes)
    if arguments.quick:
        files = {step: path for step, path in files.items() if step.azimuth_deg is None}
    if azimuths_deg := [step.azimuth_deg for step in files if step.azimuth_deg is not None]:
        if arguments.wall_distance is None:
            raise InputError("bad_usage", "Give --wall-distance: the metres from the wall to the array's centre.")
        for own in setup.each():
            check_distance(own.device, arguments.wall_distance)
        if imported is None:
            complete_circle(np.array(azimuths_deg))  # this raises if they leave too wide a gap
    excitation = arguments.excitation or arguments.takes / EXCITATION_NAME
    if not arguments.excitation and not excitation.exists():
        raise InputError("bad_usage", "Give --excitation: the file that was played.")

    accepted = [AcceptedTakes() for _ in setup.each()]
    refusals: list[tuple[str, MeasurementError]] = []
    for step in progress(list(files), "Checking the takes"):
        recorded = Recorded()
        try:
            accept_turns(step, _read_take(files[step], excitation, profile, recorded), setup, accepted)
        except MeasurementError as error:
            if arguments.plot and not refusals:
                plot_refusal(arguments.plot, error, profile, recorded, files[step].name)
            refusals.append((files[step].name, error))
            if step == OPEN:  # the others cannot be checked without it
                break
    if refusals:
        (first_name, first), *others = refusals
        message = f"{first_name}: {first.message}"
        if others:
            message += " Also refused: " + ", ".join(f"{name} ({error.code})" for name, error in others) + "."
        raise MeasurementError(first.code, message)
    with working("Fitting and checking"):
        outcome = for_whole_device(profile.model, [conclude(takes, imported) for takes in accepted])
        return balanced(outcome, _read_take(files[OPEN], excitation, profile, Recorded()))


def _read_take(path: Path, excitation: Path, profile: Profile, recorded: Recorded) -> Take:
    """A take at the profile's sample rate. It is screened at its own rate first, since resampling hides clipping.

    `recorded` is filled in as far as the reading gets.
    """
    recorded.samples, recorded.sample_rate = recording, file_rate = read_audio(path)
    recorded.excitation = played = Excitation(excitation, profile.model).for_recording(recording, file_rate)
    microphones = profile.channels.microphones(recording, source=str(path))
    screen(Take(microphones, np.atleast_2d(played).sum(0), file_rate))
    rate = profile.model.sample_rate
    return Take(resample(microphones, file_rate, rate), resample(played, file_rate, rate), rate)


def _save_and_show(outcome: Outcome, profile: Profile, output: Path, as_json: bool, notes: Sequence[str]) -> None:
    """A profile that fails its check is saved under another name, so that a running service does not take it up."""
    has_failed = outcome.verdict == "fail"
    path = output.with_name(f"{output.stem}.failed{output.suffix}") if has_failed else output
    kept = save_profile(replace(profile, model=outcome.model), path)

    notes = [*notes, *outcome.notes]
    if profile.virtual:
        notes.append(VIRTUAL_NOTE)
    notes += outcome.remedies
    if as_json:
        print(json.dumps(_result_json(outcome, path, kept, notes)))
        return

    tables = [] if outcome.parts else _check_tables(outcome)
    for part in outcome.parts:
        if part.figures:
            tables += [f"Loudspeaker {part.model.loudspeaker.name}:", *_check_tables(part)]
    saved = f"{output} is as it was; the failed profile is {path}." if has_failed else f"Wrote {path}."
    if kept:
        saved += f" The one before is kept as {kept}."
    print_lines([*tables, *notes, f"{VERDICT_TEXTS[outcome.verdict]} {saved}"])


def _check_tables(outcome: Outcome) -> list[str]:
    """The lines of two tables: the trials, and the figures with their limits."""
    lines = []
    if outcome.trials:
        heads = ("wall at", "distance error", "azimuth error", "false walls")
        table = format_table(heads, [_trial_row(trial) for trial in outcome.trials], ">>>>")
        lines += ["Each take, measured with a profile that was made without it:", *table, ""]
    if outcome.figures:
        table = format_table(("check", "result", "limit", ""), [one.row for one in outcome.figures], "<><<")
        lines += [*table, ""]
    return lines


def _trial_row(trial: Trial) -> tuple[str, ...]:
    distance, azimuth = "not found", ""
    if trial.errors:
        error_mm, error_deg = trial.errors
        distance, azimuth = f"{error_mm:+.1f} mm", f"{error_deg:+.1f}°"
    return f"{trial.taped.azimuth_deg:g}°", distance, azimuth, str(trial.false_walls)


def _result_json(outcome: Outcome, path: Path, kept: Path | None, notes: list[str]) -> dict[str, Any]:
    return {
        "format": RESULT_FORMAT,
        "verdict": outcome.verdict,
        "profile": str(path),
        "kept": str(kept) if kept else None,
        **_check_json(outcome),
        "notes": notes,
        "loudspeakers": [
            {"name": part.model.loudspeaker.name, "verdict": part.verdict, **_check_json(part)}
            for part in outcome.parts
        ],
    }


def _check_json(outcome: Outcome) -> dict[str, Any]:
    """The figures and the trials. Where several loudspeakers have the same figure, the worst is given."""
    worst: dict[str, Figure] = {}
    for figure in outcome.figures:
        if figure.key not in worst or figure.margin < worst[figure.key].margin:
            worst[figure.key] = figure
    return {
        "figures": {
            key: {"value": round(figure.value, 2), "limit": figure.limit, "passed": bool(figure.passed)}
            for key, figure in worst.items()
        },
        "takes": [
            {
                "azimuth_deg": trial.taped.azimuth_deg,
                "error_mm": round(trial.errors[0], 1) if trial.errors else None,
                "error_deg": round(trial.errors[1], 2) if trial.errors else None,
                "false_walls": trial.false_walls,
            }
            for trial in outcome.trials
        ],
    }
