"""What `correct` and `steer` share: their options, and their ways of getting a filter to a player.

A filter is either designed by the command for a report, or comes from the service: once with `--current`, or at every
change with `--follow`. Whatever needs numpy is imported inside the functions, so that `--help` stays fast.
"""

import argparse
import os
import signal
import sys
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from wallsense.base.errors import InputError
from wallsense.base.text import printable
from wallsense.cli.commands import flag
from wallsense.cli.service_options import chosen_config, connect, connect_to_running
from wallsense.daemon.config import Config, load_config
from wallsense.drivers.files.saving import Stamp, check_writable, stamp
from wallsense.drivers.players.export_settings import FORMATS, ExportSettings, FollowConfig
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.steering.settings import SteeringSettings

if TYPE_CHECKING:
    from wallsense.drivers.players.adapting import Playable

Settings: TypeAlias = CorrectionSettings | SteeringSettings | ExportSettings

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


# The options


def add_source_and_output(parser: argparse.ArgumentParser, topic: str) -> None:
    """Add the options that say where the filter comes from and where it goes. `topic` is its name at the service."""
    modes = {
        "current": f"write the service's present {topic} once",
        "follow": f"keep --output, or a running player, in step with the service's {topic}",
        "off": "have the service publish a flat filter of the same level, to compare by ear",
        "on": f"switch the service's {topic} on again",
    }
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("report", nargs="?", type=Path, metavar="REPORT.json", help="a report, or - for standard input")
    for name, text in modes.items():
        source.add_argument(flag(name), action="store_true", help=text)
    parser.add_argument("--format", choices=FORMATS, help="default: what the output's suffix says, else json")
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help="default: standard output")
    parser.add_argument(
        "--websocket", metavar="URL", help="with --follow: a running CamillaDSP, as ws://127.0.0.1:1234"
    )
    parser.epilog = (
        "If the output is a CamillaDSP config or PipeWire drop-in that you wrote or edited, only our filters in it "
        "change. Any other file of yours is copied before it is replaced. With a report, a config is read only if "
        "--config names it."
    )


def add_correction_options(parser: argparse.ArgumentParser, title: str) -> None:
    group = parser.add_argument_group(f"{title} (default: the config's [correction])")
    add_setting_options(group, CorrectionSettings(), DESIGN_HELP)


def add_player_options(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("the player (default: the config's [follow])")
    add_setting_options(group, ExportSettings(), PLAYER_HELP)
    return group


def add_setting_options(group: argparse._ArgumentGroup, defaults: Settings, helps: dict[str, str]) -> None:
    """Add an option for each setting in `helps`. An option that is not given is None, so that the config applies."""
    for name, text in helps.items():
        default = getattr(defaults, name)
        if isinstance(default, bool):
            group.add_argument(flag(name), action="store_true", default=None, help=text)
        elif name == "channels":
            group.add_argument(flag(name), type=int, metavar="CHANNELS", help=text)
        elif name == "house_curve":
            group.add_argument(flag(name), type=Path, metavar="FILE", help=text)
        elif name == "front_deg":
            group.add_argument(flag(name), type=float, metavar="DEG", help=text)
        else:
            last_word = name.split("_")[-1]
            group.add_argument(flag(name), type=type(default), metavar=last_word.upper(), help=f"{text} ({default})")


def given(arguments: argparse.Namespace, settings: type[Settings]) -> dict[str, Any]:
    """The fields of this class of settings that were given as options, by name."""
    values = {field.name: getattr(arguments, field.name, None) for field in fields(settings)}
    return {name: value for name, value in values.items() if value is not None}


def check_options(arguments: argparse.Namespace) -> None:
    """Refuse the options that would do nothing."""
    if arguments.websocket and not arguments.follow:
        raise InputError("bad_usage", "--websocket needs --follow: CamillaDSP drops the filter at its next reload.")
    if arguments.report:
        return
    for table, settings in (("correction", CorrectionSettings), ("steering", SteeringSettings)):
        if name := next(iter(given(arguments, settings)), None):
            raise InputError(
                "bad_usage",
                f"The service designs this filter, so {flag(name)} does nothing. Set {table}.{name} in its config.",
            )


def follow_config(arguments: argparse.Namespace, config: Config | None) -> FollowConfig:
    """The config's [follow], with each key overridden by its option if that was given."""
    configured = config.follow if config else FollowConfig()
    options = given(arguments, ExportSettings)
    options["format"] = arguments.format or configured.format_for(arguments.output)
    return replace(
        configured,
        output=arguments.output or configured.output,
        websocket=arguments.websocket or configured.websocket,
        export=replace(configured.export, **options),
        flat_partner=arguments.flat_partner or configured.flat_partner,
    )


# A filter that is designed for a report


def named_config(arguments: argparse.Namespace) -> Config | None:
    """No config is looked for, so that the same command gives the same filter in any folder."""
    return load_config(arguments.config) if arguments.config else None


def correction_settings(arguments: argparse.Namespace, config: Config | None) -> CorrectionSettings:
    """The config's [correction], with each key overridden by its option if that was given."""
    return replace(config.correction if config else CorrectionSettings(), **given(arguments, CorrectionSettings))


def report_path(arguments: argparse.Namespace) -> Path:
    return Path("/dev/stdin") if str(arguments.report) == "-" else Path(arguments.report)


def check_output_is_no_input(output: Path | None, inputs: Mapping[str, Path]) -> None:
    """`inputs` are the files that have been read, by what they are."""
    for name, path in inputs.items():
        if output and os.path.isfile(output) and output.samefile(path):  # noqa: PTH113
            raise InputError("bad_usage", f"--output is {name} itself, {path}. Give another file.")


def write(playable: "Playable", player: FollowConfig, output: Path | None) -> None:
    """Write the filter to the file `output`, or to standard output if that is None."""
    from wallsense.drivers.players.adapting import LOUDER_UNSTEERED, with_flat_partner
    from wallsense.drivers.players.export import export_for_this_machine, holds_steering, write_correction
    from wallsense.dsp.correction.equaliser import Correction

    settings = player.export
    if player.flat_partner and isinstance(playable, Correction):
        playable = with_flat_partner(playable)
    if output:
        ends_steering = isinstance(playable, Correction) and holds_steering(output)
        if backup := write_correction(output, playable, settings):
            print(printable(f"The original of {output} is kept as {backup}."), file=sys.stderr)
        if ends_steering:
            advice = "Turn the volume down before you restart the player."
            print(printable(f"{output} no longer steers. {LOUDER_UNSTEERED}. {advice}"), file=sys.stderr)
    elif settings.format == "wav" and sys.stdout.isatty():
        raise InputError("bad_usage", "A WAV file cannot be shown in a terminal. Give --output FILE.")
    else:
        sys.stdout.buffer.write(export_for_this_machine(playable, settings))


# The service's filter


def switch(arguments: argparse.Namespace) -> None:
    if arguments.output or arguments.flat_partner or given(arguments, ExportSettings):
        raise InputError("bad_usage", "--off and --on write no filter. For that, use --current or --follow.")
    status = connect_to_running(arguments).switch_correction(arguments.on)
    print(f"The correction is {'on' if status['correction_enabled'] else 'off'}.")


def run_follower(arguments: argparse.Namespace, always_steers: bool) -> None:
    """Follow the steering if the config enables it or the caller insists, and otherwise the correction."""
    from wallsense.daemon.follow import follow, newest_filters
    from wallsense.daemon.follow_reports import Reporter
    from wallsense.daemon.follow_targets import targets_for
    from wallsense.daemon.service.systemd import start_logging
    from wallsense.drivers.players.caps import WIDEST_CAPS, WIDEST_STEERING

    config = chosen_config(arguments)
    read_at: Stamp = None

    def newest_config() -> Config | None:
        """The file is read again when it changes, because the service may have been reloaded with other settings."""
        nonlocal config, read_at
        if config and stamp(config.path) != read_at:
            read_at = stamp(config.path)
            with suppress(InputError):  # if the file is broken now, the last settings that were read still apply
                config = load_config(config.path)
        return config

    def caps() -> CorrectionSettings:
        newest = newest_config()
        return newest.correction if newest else WIDEST_CAPS

    def steering() -> SteeringSettings:
        newest = newest_config()
        settings = newest.steering if newest else WIDEST_STEERING
        return replace(settings, enabled=settings.enabled or always_steers)

    player = follow_config(arguments, config)
    targets = targets_for(player)
    if player.output:
        check_writable(player.output)
    client = connect(arguments)
    start_logging()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    reporter = Reporter(targets[-1].name)
    # With only --publish, the client's control endpoint is that of the installed service, which is not the one meant.
    knows_control = arguments.control or config or not arguments.publish
    with reporter.sending(client) if knows_control else nullcontext():
        follow(newest_filters(client, player), targets, caps, player.flat_partner, steering, reporter)
