"""`wallsense analyze`: walls from recordings or impulse responses."""

import argparse
import json
from pathlib import Path
from typing import Any

from wallsense.cli import progress
from wallsense.cli.tables import print_report
from wallsense.dsp.errors import InputError, WallsenseError
from wallsense.dsp.report import failure_json
from wallsense.dsp.settings import METHODS, Settings


def configure(parser: argparse.ArgumentParser) -> None:
    usual = Settings()
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="a recording with a channel for each microphone, or a folder of mono files",
    )
    parser.add_argument("--profile", type=Path, required=True, metavar="FILE", help="the device profile")
    played = parser.add_mutually_exclusive_group(required=True)
    played.add_argument(
        "--excitation",
        type=Path,
        metavar="FILE",
        help="what was played: a sweep or any programme. With [[loudspeakers]], channel n is what output n was fed",
    )
    played.add_argument("--impulse-response", action="store_true", help="the files hold impulse responses")
    parser.add_argument(
        "--method", choices=METHODS, default=usual.method, metavar="NAME", help="%(choices)s (default: %(default)s)"
    )
    parser.add_argument(
        "--max-distance",
        type=float,
        default=usual.max_distance_m,
        metavar="M",
        help="look for walls up to so many metres away (default: %(default)s)",
    )
    parser.add_argument("--temperature", type=float, metavar="C", help="of the air (default: as at calibration)")
    parser.add_argument("--combine", action="store_true", help="the files are sweeps of one placement: one report")
    parser.add_argument("--json", action="store_true", help="print one JSON report a line")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the walls and their evidence (.png, .svg)")


def run(arguments: argparse.Namespace) -> int:
    settings = Settings(
        method=arguments.method, max_distance_m=arguments.max_distance, temperature_c=arguments.temperature
    )
    groups = [arguments.files] if arguments.combine else [[name] for name in arguments.files]
    if arguments.combine and arguments.impulse_response:
        raise InputError("bad_usage", "--combine takes recordings, not impulse responses. Give --excitation.")
    if arguments.plot:
        if len(groups) > 1:
            raise InputError("bad_usage", "--plot draws one report. Give one file, or add --combine.")
        from wallsense.cli.plots import pictures

        try:
            pictures.check_plot(arguments.plot)
        except InputError as error:
            if error.code != "cannot_write":  # which is said after the report, so that it does not cost the report
                raise
    from wallsense.calibration.profile import load_profile
    from wallsense.cli.analyze_files import FileAnalyser

    analyser = FileAnalyser(load_profile(arguments.profile), arguments.excitation, settings)
    status = 0
    for names in progress.progress(groups, "Analysing"):
        source = ", ".join(names)
        try:
            analysis = analyser.analyse(names)
        except WallsenseError as error:
            status = max(status, 2 if isinstance(error, InputError) else 1)
            _print(failure_json(source, error), arguments.json)
        else:
            _print(analysis.report.to_json(source), arguments.json)
            if arguments.plot:
                pictures.plot_analysis(arguments.plot, analysis, title=source)
    return status


def _print(message: dict[str, Any], as_json: bool) -> None:
    progress.clear()
    if as_json:
        print(json.dumps(message, allow_nan=False), flush=True)
    else:
        print_report(message)
