"""`wallsense correct`: write a correction for a player, or switch the service's correction off and on.

The correction is either designed here for a report, or comes from the service: once with `--current`, or at every
change with `--follow`. Whatever needs numpy is imported inside the functions, so that `--help` stays fast.
"""

import argparse
import os
import signal
import sys
from contextlib import suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from wallsense.base.errors import InputError
from wallsense.base.text import printable
from wallsense.cli.commands import flag
from wallsense.cli.service_options import add_options, chosen_config, connect, connect_to_running
from wallsense.daemon.config import Config, load_config
from wallsense.drivers.files.saving import check_writable
from wallsense.drivers.players.export_settings import FORMATS, ExportSettings, FollowConfig
from wallsense.dsp.correction.settings import CorrectionSettings

if TYPE_CHECKING:
    from wallsense.dsp.correction.equaliser import Correction

MODE_HELP = {
    "current": "write the service's present correction once",
    "follow": "keep --output, or a running player, in step with the service's correction",
    "off": "have the service publish a flat filter of the same level, to compare by ear",
    "on": "switch the service's correction on again",
}
DESIGN_HELP = {
    "target": "room, for even bass at the seats, or free_field, which has about 3 dB less bass",
    "bass_db": "more or less bass, -6 to 6 dB",
    "house_curve": "a text file of frequencies and levels, as REW writes it, to add to the target",
    "strength": "how much of the correction to apply, from 0 for none to 1 for all",
    "max_boost_db": "the largest boost",
    "max_cut_db": "the deepest cut",
    "lowest_hz": "the bottom of the loudspeaker's range: nothing below it is boosted",
    "highest_hz": "the correction fades out over the octave above this frequency",
    "walls_only": "ignore the measured bass, and correct only what the walls predict",
}
PLAYER_HELP = {
    "sample_rate": "the rate at which the player runs the filter",
    "channels": "the player's number of channels (2, or for pipewire as many as the sink that it plays to)",
    "capture_device": "the ALSA device that CamillaDSP records from",
    "playback_device": "the ALSA device that CamillaDSP plays to, or the node that PipeWire plays to",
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
    design = parser.add_argument_group("the filter (default: the config's [correction])")
    _add_setting_options(design, CorrectionSettings(), DESIGN_HELP)
    player = parser.add_argument_group("the player (default: the config's [follow])")
    _add_setting_options(player, ExportSettings(), PLAYER_HELP)
    player.add_argument(
        "--flat-partner", action="store_true", help="do not filter a stereo partner, because it is corrected elsewhere"
    )
    add_options(parser)
    parser.epilog = (
        "If the output is a CamillaDSP config or PipeWire drop-in that you wrote or edited, only our filters in it "
        "change. Any other file of yours is copied before it is replaced. With a report, a config is read only if "
        "--config names it."
    )


def _add_setting_options(
    group: argparse._ArgumentGroup, defaults: CorrectionSettings | ExportSettings, helps: dict[str, str]
) -> None:
    """Add an option for each setting in `helps`. An option that is not given is None, so that the config applies."""
    for name, text in helps.items():
        default = getattr(defaults, name)
        if isinstance(default, bool):
            group.add_argument(flag(name), action="store_true", default=None, help=text)
        elif name == "channels":
            group.add_argument(flag(name), type=int, metavar="CHANNELS", help=text)
        elif name == "house_curve":
            group.add_argument(flag(name), type=Path, metavar="FILE", help=text)
        else:
            last_word = name.split("_")[-1]
            group.add_argument(flag(name), type=type(default), metavar=last_word.upper(), help=f"{text} ({default})")


def run(arguments: argparse.Namespace) -> int:
    if arguments.websocket and not arguments.follow:
        raise InputError("bad_usage", "--websocket needs --follow: CamillaDSP drops the filter at its next reload.")
    if arguments.report:
        _write_for_report(arguments)
        return 0
    if design_options := _given(arguments, CorrectionSettings):
        name = next(iter(design_options))
        raise InputError(
            "bad_usage",
            f"The service designs this filter, so {flag(name)} does nothing. Set correction.{name} in its config.",
        )
    if arguments.follow:
        _follow(arguments)
    elif arguments.current:
        _write_current(arguments)
    else:
        _switch(arguments)
    return 0


def _write_for_report(arguments: argparse.Namespace) -> None:
    from wallsense.base.house_curve import read_house_curve
    from wallsense.drivers.files.report import read_report
    from wallsense.drivers.players.caps import checked_design
    from wallsense.dsp.correction.design import cap_warnings

    # No config is looked for, so that the same command gives the same filter in any folder.
    config = load_config(arguments.config) if arguments.config else None
    design = replace(config.correction if config else CorrectionSettings(), **_given(arguments, CorrectionSettings))
    player = _follow_config(arguments, config)
    path = Path("/dev/stdin") if str(arguments.report) == "-" else arguments.report
    report = read_report(path)
    design = design.with_curve_read(read_house_curve)
    correction = checked_design(report, design)
    if arguments.output and os.path.isfile(arguments.output) and arguments.output.samefile(path):  # noqa: PTH113
        raise InputError("bad_usage", f"--output is the report itself, {path}. Give another file.")
    _write(correction, player, arguments.output)
    for warning in cap_warnings(report, design):
        print(printable(warning), file=sys.stderr)


def _write_current(arguments: argparse.Namespace) -> None:
    from wallsense.drivers.players.caps import WIDEST_CAPS, capped_correction

    config = chosen_config(arguments)
    player = _follow_config(arguments, config)
    message = connect_to_running(arguments).correction()
    correction = capped_correction(message, config.correction if config else WIDEST_CAPS)
    _write(correction, player, arguments.output)
    if not message["enabled"]:
        print("The correction is switched off, so this filter is flat.", file=sys.stderr)


def _write(correction: "Correction", player: FollowConfig, output: Path | None) -> None:
    """Write the correction to the file `output`, or to standard output if that is None."""
    from wallsense.drivers.players.adapting import with_flat_partner
    from wallsense.drivers.players.export import export_for_this_machine, write_correction

    settings = player.export
    if player.flat_partner:
        correction = with_flat_partner(correction)
    if output:
        if backup := write_correction(output, correction, settings):
            print(printable(f"The original of {output} is kept as {backup}."), file=sys.stderr)
    elif settings.format == "wav" and sys.stdout.isatty():
        raise InputError("bad_usage", "A WAV file cannot be shown in a terminal. Give --output FILE.")
    else:
        sys.stdout.buffer.write(export_for_this_machine(correction, settings))


def _switch(arguments: argparse.Namespace) -> None:
    if arguments.output or arguments.flat_partner or _given(arguments, ExportSettings):
        raise InputError("bad_usage", "--off and --on write no filter. For that, use --current or --follow.")
    status = connect_to_running(arguments).switch_correction(arguments.on)
    print(f"The correction is {'on' if status['correction_enabled'] else 'off'}.")


def _follow(arguments: argparse.Namespace) -> None:
    from wallsense.daemon.follow import follow, targets_for
    from wallsense.daemon.service.systemd import start_logging
    from wallsense.drivers.players.caps import WIDEST_CAPS

    config = chosen_config(arguments)

    def caps() -> CorrectionSettings:
        """The config is read again each time, because the service may have been reloaded with other caps."""
        nonlocal config
        if not config:
            return WIDEST_CAPS
        with suppress(InputError):  # if the file is broken now, the last caps that were read still apply
            config = load_config(config.path)
        return config.correction

    player = _follow_config(arguments, config)
    targets = targets_for(player)
    if player.output:
        check_writable(player.output)
    client = connect(arguments)
    start_logging()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    follow(client.subscribe_to_newest("correction", "status"), targets, caps, player.flat_partner)


def _follow_config(arguments: argparse.Namespace, config: Config | None) -> FollowConfig:
    """The config's [follow], with each key overridden by its option if that was given."""
    configured = config.follow if config else FollowConfig()
    options = _given(arguments, ExportSettings)
    options["format"] = arguments.format or configured.format_for(arguments.output)
    return replace(
        configured,
        output=arguments.output or configured.output,
        websocket=arguments.websocket or configured.websocket,
        export=replace(configured.export, **options),
        flat_partner=arguments.flat_partner or configured.flat_partner,
    )


def _given(arguments: argparse.Namespace, settings: type[CorrectionSettings | ExportSettings]) -> dict[str, Any]:
    """The fields of this class of settings that were given as options, by name."""
    values = {field.name: getattr(arguments, field.name) for field in fields(settings)}
    return {name: value for name, value in values.items() if value is not None}
