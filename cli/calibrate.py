"""`wallsense calibrate`: the options, and the choice between a live run, recordings and an import.

The end of `wallsense calibrate`: save the profile, and show the check.
"""

import argparse
import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from wallsense.calibration.procedure.outcome import Figure, Outcome, Trial
from wallsense.calibration.profile import Profile, save_profile
from wallsense.cli.commands import flag
from wallsense.cli.plots import pictures
from wallsense.cli.service_options import add_config_option
from wallsense.cli.terminal import format_table, print_lines
from wallsense.daemon.config import find_config, load_config
from wallsense.drivers.files.saving import check_writable
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.errors import InputError
from wallsense.dsp.settings import Settings

LIVE_OPTIONS = {"angles", "level", "turn_command", "keep_takes", "on_table"}
GATE_RANGE_MS = (1.0, 20.0)
DEFAULT_TEMPERATURE_C = 20.0


def configure(parser: argparse.ArgumentParser) -> None:
    add_config_option(parser)
    add = parser.add_argument
    add("--geometry", type=Path, metavar="FILE", help="the profile to start from (default: the config's)")
    add("--output", type=Path, metavar="FILE", help="the profile to write (default: the same; the old one is kept)")
    add("--wall-distance", type=float, metavar="M", help="taped from the wall to the array's centre (live: 0.5)")
    add("--temperature", type=float, metavar="C", help="of the air (default: the config's, else 20)")
    add("--quick", action="store_true", help="use the open take alone")
    add("--loudspeaker", metavar="NAME", help="calibrate this one of [[loudspeakers]], and keep the others as they are")
    add("--plot", type=Path, metavar="FILE", help="draw the directivity and the check")
    add("--json", action="store_true", help="print the result as one JSON object")

    add = parser.add_argument_group("live").add_argument
    add("--angles", type=_angles, metavar="A,B,...", help="the wall's azimuths (default: every 30 degrees)")
    add("--on-table", action="store_true", help="add one take on a large bare table")
    add("--level", type=float, metavar="DBFS", help="the sweep's level (default: found by starting quietly)")
    add("--yes", action="store_true", help="ask nothing, for a production line")
    add("--turn-command", metavar="COMMAND", help="run before each take, with open, on_table or the azimuth added")
    add("--keep-takes", type=Path, metavar="DIR", help="save the recordings in this new folder")

    add = parser.add_argument_group("from recordings").add_argument
    add("--takes", type=Path, metavar="DIR", help="holds open.wav, and wall_030.wav for the wall at 30 degrees")
    add("--excitation", type=Path, metavar="FILE", help="what was played (default: DIR/excitation.wav)")
    add("--published", type=Path, metavar="FILE", help="the player's correction, as JSON: the takes must not pass it")

    add = parser.add_argument_group("with a directivity measured elsewhere").add_argument
    add("--directivity", type=Path, metavar="PATH", help="SOFA, HOLMImpulse, Klippel, or a folder of WAV or text")
    add("--driver", type=int, metavar="N", help="which of a SOFA file's, from 1 (default: the loudest at 1 to 6 kHz)")
    add("--clockwise", action="store_true", help="its angles run clockwise seen from above")
    add("--gate", type=float, metavar="MS", help="cut it off so long after its first arrival (default: at its echo)")
    add("--no-takes", action="store_true", help="import it without playing or reading any take")


def run(arguments: argparse.Namespace) -> int:
    _check_options(arguments)
    from wallsense.calibration.procedure.steps import are_virtual
    from wallsense.calibration.profile_layout import check_sample_rate
    from wallsense.cli import calibrate_files, calibrate_live

    live = not (arguments.takes or arguments.no_takes)
    config_path = find_config(arguments.config) if live or not arguments.geometry else arguments.config
    config = load_config(config_path) if config_path else None
    geometry = arguments.geometry or (config.profile if config else None)
    if geometry is None or (live and config is None):
        raise InputError(
            "no_config",
            "There is no wallsense.toml here. Run `wallsense init`, give --config, or calibrate from recordings with "
            "--geometry and --takes.",
        )
    keep_calibration = arguments.no_takes or arguments.loudspeaker is not None
    profile, notes = calibrate_files.starting_profile(geometry, keep_calibration=keep_calibration)
    check_sample_rate(profile.model, geometry)
    _check_loudspeaker(arguments, profile.model, geometry)
    output = arguments.output or geometry
    check_writable(output)
    if arguments.plot:
        pictures.check_plot(arguments.plot)
    given_c = config.analysis.temperature_c if config and arguments.temperature is None else arguments.temperature
    temperature_c = DEFAULT_TEMPERATURE_C if given_c is None else given_c
    Settings(temperature_c=temperature_c)  # refuses one that is out of range
    imported = calibrate_files.imported_directivity(arguments)

    if live and config:
        profile = calibrate_files.marked(profile, config.audio.backend == "virtual", notes)
        with calibrate_live.guided(arguments, config, profile, output, temperature_c, imported) as outcome:
            status = deliver(outcome, profile, output, arguments.json, notes)
    else:
        if arguments.takes:
            profile = calibrate_files.marked(profile, are_virtual(arguments.takes), notes)
        outcome = calibrate_files.from_files(arguments, profile, temperature_c, imported)
        status = deliver(outcome, profile, output, arguments.json, notes)
    if arguments.plot:  # last, so that nothing is lost or left behind if it cannot be written
        checks = {
            part.model.loudspeaker.name: [(trial.taped, trial.found) for trial in part.trials]
            for part in outcome.parts or [outcome]
        }
        pictures.plot_calibration(arguments.plot, outcome.model, checks)
    return status


def _angles(text: str) -> list[float]:
    try:
        angles = [float(word) for word in text.replace(",", " ").split()]
    except ValueError:
        angles = []
    if not angles or not all(abs(angle) <= 360 for angle in angles):
        raise argparse.ArgumentTypeError("give degrees up to 360, with commas between them: 0,45,90")
    return list(dict.fromkeys(angle % 360 for angle in angles))


def _check_options(arguments: argparse.Namespace) -> None:
    """An option that would be ignored is a mistake."""
    given = {name for name, value in vars(arguments).items() if value is not None and value is not False}
    for name, needed in (
        ("excitation", "takes"),
        ("published", "takes"),
        ("clockwise", "directivity"),
        ("gate", "directivity"),
        ("driver", "directivity"),
        ("no_takes", "directivity"),
    ):
        if name in given and needed not in given:
            raise InputError("bad_usage", f"{flag(name)} needs {flag(needed)}.")
    for name, others in (
        ("takes", LIVE_OPTIONS),
        ("no_takes", {*LIVE_OPTIONS, "takes", "quick", "wall_distance"}),
        ("quick", {"angles"}),
    ):
        if name in given and (clash := sorted(others & given)):
            raise InputError("bad_usage", f"{flag(clash[0])} does not go with {flag(name)}. Leave one out.")
    if arguments.gate is not None and not GATE_RANGE_MS[0] <= arguments.gate <= GATE_RANGE_MS[1]:
        low, high = GATE_RANGE_MS
        raise InputError("bad_setting", f"--gate is {arguments.gate:g}. Give milliseconds, from {low:g} to {high:g}.")


def _check_loudspeaker(arguments: argparse.Namespace, device: DeviceModel, profile: Path) -> None:
    names = [one.name for one in device.loudspeakers] if device.fed_separately else []
    listed = f"It lists {', '.join(names)}." if names else "It has one, so leave --loudspeaker out."
    if arguments.loudspeaker is not None and arguments.loudspeaker not in names:
        raise InputError("bad_usage", f"{profile} has no loudspeaker {arguments.loudspeaker!r}. {listed}")
    if arguments.directivity and len(names) > 1 and not arguments.loudspeaker:
        raise InputError("bad_usage", f"Give --loudspeaker, to say whose directivity this is in {profile}. {listed}")


RESULT_FORMAT = 1
VIRTUAL_NOTE = "This calibration is of a virtual device. A real one needs its own."
VERDICTS = {"pass": "PASS.", "fail": "FAIL.", "unchecked": "NOT CHECKED: no take could be held out."}


def deliver(outcome: Outcome, profile: Profile, output: Path, as_json: bool, notes: Sequence[str]) -> int:
    """A profile that fails goes beside `output`, where a running service will not take it up."""
    outcome = replace(outcome, notes=[*notes, *outcome.notes, *[VIRTUAL_NOTE] * profile.virtual])
    failed = outcome.verdict == "fail"
    path = output.with_name(f"{output.stem}.failed{output.suffix}") if failed else output
    kept = save_profile(replace(profile, model=outcome.model), path)
    if as_json:
        print(json.dumps(_message(outcome, path, kept)))
    else:
        lines = [
            line
            for part in outcome.parts
            if part.figures
            for line in (f"Loudspeaker {part.model.loudspeaker.name}:", *_check_lines(part))
        ]
        lines = [*(lines or _check_lines(outcome)), *_remarks(outcome)]
        saved = f"{output} is as it was; the failed profile is {path}." if failed else f"Wrote {path}."
        lines.append(f"{VERDICTS[outcome.verdict]} {saved}" + f" The one before is kept as {kept}." * bool(kept))
        print_lines(lines)
    return int(failed)


def _check_lines(outcome: Outcome) -> list[str]:
    lines = []
    if outcome.trials:
        heads = ("wall at", "distance error", "azimuth error", "false walls")
        lines += [
            "Each take, by a profile made without it:",
            *format_table(heads, list(map(_row, outcome.trials)), ">>>>"),
            "",
        ]
    if outcome.figures:
        rows = [
            (
                figure.label,
                f"{round(figure.value, 1):g}",
                f"at {'least' if figure.at_least else 'most'} {figure.limit:g}",
                "ok" if figure.passed else "FAILED",
            )
            for figure in outcome.figures
        ]
        lines += [*format_table(("check", "result", "limit", ""), rows, "<><<"), ""]
    return lines


def _row(trial: Trial) -> tuple[str, ...]:
    errors = (f"{trial.errors[0]:+.1f} mm", f"{trial.errors[1]:+.1f}°") if trial.errors else ("not found", "")
    return f"{trial.taped.azimuth_deg:g}°", *errors, str(trial.false_walls)


def _remarks(outcome: Outcome) -> list[str]:
    return [*outcome.notes, *dict.fromkeys(figure.remedy for figure in outcome.figures if not figure.passed)]


def _message(outcome: Outcome, path: Path, kept: Path | None) -> dict[str, Any]:
    return {
        "format": RESULT_FORMAT,
        "verdict": outcome.verdict,
        "profile": str(path),
        "kept": kept and str(kept),
        **_checks(outcome),
        "notes": _remarks(outcome),
        "loudspeakers": [
            {
                "name": part.model.loudspeaker.name if part.model.fed_separately else "",
                "verdict": part.verdict,
                **_checks(part),
            }
            for part in outcome.parts
        ],
    }


def _checks(outcome: Outcome) -> dict[str, Any]:
    """Where several loudspeakers have a figure, the worst stands."""
    worst: dict[str, Figure] = {}
    for figure in outcome.figures:
        worst[figure.key] = min(worst.get(figure.key, figure), figure, key=_margin)
    return {
        "figures": {
            figure.key: {"value": round(figure.value, 2), "limit": figure.limit, "passed": bool(figure.passed)}
            for figure in worst.values()
        },
        "takes": [
            {
                "azimuth_deg": trial.taped.azimuth_deg,
                "error_mm": trial.errors and round(trial.errors[0], 1),
                "error_deg": trial.errors and round(trial.errors[1], 2),
                "false_walls": trial.false_walls,
            }
            for trial in outcome.trials
        ],
    }


def _margin(figure: Figure) -> float:
    return figure.value - figure.limit if figure.at_least else figure.limit - figure.value
