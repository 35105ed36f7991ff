"""`wallsense correct`: the correction for a report, or for the service's placement as it changes."""

import argparse
import os
import signal
import sys
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from wallsense.cli.service_options import add_options, chosen_config, connect
from wallsense.daemon.config import load_config
from wallsense.drivers.players.export_settings import FORMATS, ExportSettings
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.errors import InputError

DESIGN_HELP = {
    "strength": "the share of the boundary gain to undo, 0 to 1",
    "max_boost_db": "the largest boost",
    "max_cut_db": "the deepest cut",
    "lowest_hz": "the bottom of the loudspeaker's range: nothing below is boosted",
    "highest_hz": "the correction fades out over the octave above",
}
PLAYER_HELP = {
    "sample_rate": "for camilladsp and wav",
    "channels": "for camilladsp and pipewire",
    "capture_device": "the ALSA device that CamillaDSP reads",
    "playback_device": "the ALSA device that CamillaDSP plays to, or the node that PipeWire does",
}


def configure(parser: argparse.ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("report", nargs="?", type=Path, metavar="REPORT.json", help="a report, or - for standard input")
    source.add_argument(
        "--follow", action="store_true", help="rewrite --output whenever the service's placement changes"
    )
    parser.add_argument("--format", choices=FORMATS, help="default: json")
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help="default: standard output")
    for title, defaults, helps in (
        ("the filter (default: the config's [correction])", CorrectionSettings(), DESIGN_HELP),
        ("the player (default: the config's [follow])", ExportSettings(), PLAYER_HELP),
    ):
        group = parser.add_argument_group(title)
        for name, text in helps.items():
            default = getattr(defaults, name)
            group.add_argument(
                _flag(name), type=type(default), metavar=name.split("_")[-1].upper(), help=f"{text} ({default})"
            )
    add_options(parser)
    parser.epilog = "Without --follow, a config is read only if --config names it."


def run(arguments: argparse.Namespace) -> int:
    if arguments.follow:
        _follow(arguments)
    else:
        _write_once(arguments)
    return 0


def _write_once(arguments: argparse.Namespace) -> None:
    from wallsense.drivers.files.atomic import write_atomically
    from wallsense.drivers.files.report import read_report
    from wallsense.drivers.players.export import export
    from wallsense.dsp.correction.design import design_correction

    # No config is looked for, so that the same command gives the same filter in any folder.
    config = load_config(arguments.config) if arguments.config else None
    design = replace(config.correction if config else CorrectionSettings(), **_given(arguments, CorrectionSettings))
    player = replace(config.follow.export if config else ExportSettings(), **_given(arguments, ExportSettings))
    if player.format == "wav" and not arguments.output and sys.stdout.isatty():
        raise InputError("bad_usage", "A WAV file cannot be shown in a terminal. Give --output FILE.")
    path = Path("/dev/stdin") if str(arguments.report) == "-" else arguments.report
    data = export(design_correction(read_report(path), design), player)
    if not arguments.output:
        sys.stdout.buffer.write(data)
    elif arguments.output.is_file() and arguments.output.samefile(path):
        raise InputError("bad_usage", f"--output is the report itself, {path}. Give another file.")
    else:
        write_atomically(arguments.output, data)


def _follow(arguments: argparse.Namespace) -> None:
    from wallsense.daemon.follow import follow
    from wallsense.daemon.service.systemd import start_logging

    for name in _given(arguments, CorrectionSettings):
        advice = f"Set correction.{name} in its config."
        raise InputError(
            "bad_usage", f"With --follow the service designs the filter, so {_flag(name)} does nothing. {advice}"
        )
    config = chosen_config(arguments)
    output = arguments.output or (config.follow.output if config else None)
    if output is None:
        raise InputError("bad_usage", "--follow needs a file to write. Give --output, or follow.output in the config.")
    if output.is_dir() or not os.access(output.parent, os.W_OK | os.X_OK):
        raise InputError("cannot_write", f"Cannot write {output}. Give a file in a folder that this user can write to.")
    player = replace(config.follow.export if config else ExportSettings(), **_given(arguments, ExportSettings))
    client = connect(arguments)
    start_logging()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    follow(client.subscribe("correction", "status"), output, player, config.follow.reload_command if config else ())


def _given(arguments: argparse.Namespace, settings: type[CorrectionSettings | ExportSettings]) -> dict[str, Any]:
    return {field.name: value for field in fields(settings) if (value := getattr(arguments, field.name)) is not None}


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
