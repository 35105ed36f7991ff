"""`wallsense correct`: the correction for a report, or the service's: once, as it changes, or switched off."""

import argparse
import os
import signal
import sys
from contextlib import suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from wallsense.base.text import printable
from wallsense.cli.commands import flag
from wallsense.cli.service_options import add_options, chosen_config, connect, connect_to_running
from wallsense.daemon.config import Config, load_config
from wallsense.drivers.files.saving import check_writable
from wallsense.drivers.players.export_settings import FORMATS, ExportSettings, FollowConfig
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.errors import InputError

if TYPE_CHECKING:
    from wallsense.dsp.correction.design import Correction

MODE_HELP = {
    "current": "the service's present correction, once",
    "follow": "keep --output, or a running player, in step with the service's correction",
    "off": "have the service publish a flat filter of the same level, to compare by ear",
    "on": "switch the service's correction on again",
}
DESIGN_HELP = {
    "target": "room, for even bass at the seats, or free_field, which is leaner",
    "bass_db": "more or less bass, -6 to 6",
    "house_curve": "a text file of frequencies and levels, as REW writes it, to add to the target",
    "strength": "the share of the way to the target that the filter goes, 0 to 1",
    "max_boost_db": "the largest boost",
    "max_cut_db": "the deepest cut",
    "lowest_hz": "the bottom of the loudspeaker's range: nothing below is boosted",
    "highest_hz": "the correction fades out over the octave above",
    "walls_only": "pass over the measured bass, and correct what the walls predict",
}
PLAYER_HELP = {
    "sample_rate": "the rate at which the player runs the filter",
    "channels": "how many the player has at least (2; for pipewire, those of the sink that it plays to)",
    "capture_device": "the ALSA device that CamillaDSP reads",
    "playback_device": "the ALSA device that CamillaDSP plays to, or the node that PipeWire does",
}


def configure(parser: argparse.ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("report", nargs="?", type=Path, metavar="REPORT.json", help="a report, or - for standard input")
    for name, text in MODE_HELP.items():
        source.add_argument(flag(name), action="store_true", help=text)
    parser.add_argument("--format", choices=FORMATS, help="default: what the output's suffix says, else json")
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help="default: standard output")
    parser.add_argument(
        "--websocket", metavar="URL", help="with --follow: a running CamillaDSP, as ws://127.0.0.1:1234"
    )
    for title, defaults, helps in (
        ("the filter (default: the config's [correction])", CorrectionSettings(), DESIGN_HELP),
        ("the player (default: the config's [follow])", ExportSettings(), PLAYER_HELP),
    ):
        group = parser.add_argument_group(title)
        for name, text in helps.items():
            if isinstance(default := getattr(defaults, name), bool):
                group.add_argument(flag(name), action="store_true", default=None, help=text)
            elif name == "channels":
                group.add_argument(flag(name), type=int, metavar="CHANNELS", help=text)
            elif default is None:
                group.add_argument(flag(name), type=Path, metavar="FILE", help=text)
            else:
                metavar = name.split("_")[-1].upper()
                group.add_argument(flag(name), type=type(default), metavar=metavar, help=f"{text} ({default})")
    group.add_argument(
        "--flat-partner", action="store_true", help="give a partner that is corrected elsewhere no filter"
    )
    add_options(parser)
    parser.epilog = (
        "A CamillaDSP config or PipeWire drop-in that you wrote or edited is joined, not replaced. Of any other file "
        "of yours, a copy is kept. For a report, a config is read only if --config names it."
    )


def run(arguments: argparse.Namespace) -> int:
    if arguments.websocket and not arguments.follow:
        raise InputError("bad_usage", "--websocket needs --follow: CamillaDSP drops the filter at its next reload.")
    if arguments.report:
        _write_for_report(arguments)
        return 0
    for name in _given(arguments, CorrectionSettings):
        advice = f"Set correction.{name} in its config."
        raise InputError("bad_usage", f"The service designs this filter, so {flag(name)} does nothing. {advice}")
    if arguments.follow:
        _follow(arguments)
    elif arguments.current:
        _write_current(arguments)
    else:
        _switch(arguments)
    return 0


def _write_for_report(arguments: argparse.Namespace) -> None:
    from wallsense.drivers.files.report import read_report
    from wallsense.drivers.players.caps import checked_design
    from wallsense.dsp.correction.retuning import cap_warnings

    # No config is looked for, so that the same command gives the same filter in any folder.
    config = load_config(arguments.config) if arguments.config else None
    design = replace(config.correction if config else CorrectionSettings(), **_given(arguments, CorrectionSettings))
    player = _player(arguments, config)
    path = Path("/dev/stdin") if str(arguments.report) == "-" else arguments.report
    correction = checked_design(report := read_report(path), design)
    if arguments.output and os.path.isfile(arguments.output) and arguments.output.samefile(path):  # noqa: PTH113
        raise InputError("bad_usage", f"--output is the report itself, {path}. Give another file.")
    _write(correction, player, arguments.output)
    for warning in cap_warnings(report, design):
        print(printable(warning), file=sys.stderr)


def _write_current(arguments: argparse.Namespace) -> None:
    from wallsense.drivers.players.caps import WIDEST_CAPS, capped_correction

    config = chosen_config(arguments)
    player, message = _player(arguments, config), connect_to_running(arguments).correction()
    _write(capped_correction(message, config.correction if config else WIDEST_CAPS), player, arguments.output)
    if not message["enabled"]:
        print("The correction is switched off, so this filter is flat.", file=sys.stderr)


def _write(correction: "Correction", player: FollowConfig, output: Path | None) -> None:
    from wallsense.drivers.players.channels import with_flat_partner
    from wallsense.drivers.players.export import export_here, write_correction

    settings = player.export
    if player.flat_partner:
        correction = with_flat_partner(correction)
    if output:
        if original := write_correction(output, correction, settings):
            print(printable(f"The original of {output} is kept as {original}."), file=sys.stderr)
    elif settings.format == "wav" and sys.stdout.isatty():
        raise InputError("bad_usage", "A WAV file cannot be shown in a terminal. Give --output FILE.")
    else:
        sys.stdout.buffer.write(export_here(correction, settings))


def _switch(arguments: argparse.Namespace) -> None:
    if arguments.output or arguments.flat_partner or _given(arguments, ExportSettings):
        raise InputError("bad_usage", "--off and --on write no filter. The follower does, or `correct --current`.")
    status = connect_to_running(arguments).switch_correction(arguments.on)
    print(f"The correction is {'on' if status['correction_enabled'] else 'off'}.")


def _follow(arguments: argparse.Namespace) -> None:
    from wallsense.daemon.follow import follow
    from wallsense.daemon.service.systemd import start_logging
    from wallsense.drivers.players.caps import WIDEST_CAPS
    from wallsense.drivers.players.targets import targets_for

    config = chosen_config(arguments)

    def caps() -> CorrectionSettings:
        """Read anew, since the service may have been reloaded with others."""
        nonlocal config
        with suppress(InputError):
            config = config and load_config(config.path)
        return config.correction if config else WIDEST_CAPS

    player = _player(arguments, config)
    targets = targets_for(player)
    if player.output:
        check_writable(player.output)
    client = connect(arguments)
    start_logging()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    follow(client.subscribe_to_newest("correction", "status"), targets, caps, player.flat_partner)


def _player(arguments: argparse.Namespace, config: Config | None) -> FollowConfig:
    """The config's [follow], with the options in place of its keys."""
    chosen = config.follow if config else FollowConfig()
    settings = replace(chosen.export, format=chosen.format_for(arguments.output))
    return replace(
        chosen,
        output=arguments.output or chosen.output,
        websocket=arguments.websocket or chosen.websocket,
        export=replace(settings, **_given(arguments, ExportSettings)),
        flat_partner=arguments.flat_partner or chosen.flat_partner,
    )


def _given(arguments: argparse.Namespace, settings: type[CorrectionSettings | ExportSettings]) -> dict[str, Any]:
    return {field.name: value for field in fields(settings) if (value := getattr(arguments, field.name)) is not None}
