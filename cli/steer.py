"""`wallsense steer`: write the filters from stereo to each driver for a player, or keep a player in step with them.

Whatever needs numpy is imported inside the functions, so that `--help` stays fast.
"""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

from wallsense.base.errors import InputError
from wallsense.base.text import printable
from wallsense.cli import player_output
from wallsense.cli.service_options import add_options, chosen_config, connect_to_running
from wallsense.daemon.choices import with_choices
from wallsense.daemon.designs import STEERING
from wallsense.dsp.steering.settings import SteeringSettings

STEERING_HELP = {
    "amount": "how much to steer, from 0 for evenly all round to 1 for fully",
    "front_deg": "the azimuth of the middle of the stereo image (away from the walls)",
    "swap_sides": "send the left channel to the right of that direction, instead of to its left",
    "max_drive_db": "the most that any driver is asked for, 0 to 12 dB. The volume is lowered by as much",
}


def configure(parser: argparse.ArgumentParser) -> None:
    player_output.add_source_and_output(parser, STEERING)
    parser.add_argument(
        "--profile", type=Path, metavar="FILE", help="with a report: the device's profile (default: that of --config)"
    )
    group = parser.add_argument_group("the steering (default: the config's [steering])")
    player_output.add_setting_options(group, SteeringSettings(), STEERING_HELP)
    player_output.add_correction_options(parser, "the bass correction")
    player_output.add_player_options(parser)
    add_options(parser)
    parser.set_defaults(flat_partner=False)  # the drivers of one cabinet have no stereo partner


def run(arguments: argparse.Namespace) -> int:
    player_output.check_options(arguments)
    if arguments.report:
        _write_for_report(arguments)
    elif arguments.profile:
        raise InputError("bad_usage", "The service has its own profile, so --profile does nothing without a report.")
    elif arguments.follow:
        player_output.run_follower(arguments, always_steers=True)
    elif arguments.current:
        _write_current(arguments)
    else:
        player_output.switch(arguments)
    return 0


def _write_for_report(arguments: argparse.Namespace) -> None:
    from wallsense.base.house_curve import read_house_curve
    from wallsense.calibration.profile import load_profile
    from wallsense.drivers.files.report import read_report
    from wallsense.drivers.players.caps import capped_steering
    from wallsense.dsp.steering.cabinet import prepare_drivers
    from wallsense.dsp.steering.design import design_steering, steering_warnings

    if config := player_output.named_config(arguments):
        config = with_choices(config)
    profile_path = arguments.profile or (config.profile if config else None)
    if profile_path is None:
        raise InputError("bad_usage", "The steering is designed from the device's profile. Give --profile or --config.")
    options = player_output.given(arguments, SteeringSettings)
    settings = replace(config.steering if config else SteeringSettings(), **options)
    correction = player_output.correction_settings(arguments, config).with_curve_read(read_house_curve)
    player = player_output.follow_config(arguments, config)
    report_path = player_output.report_path(arguments)
    report, profile = read_report(report_path), load_profile(profile_path)
    player_output.check_output_is_no_input(arguments.output, {"the report": report_path, "the profile": profile_path})

    drivers = prepare_drivers(profile.model, player.export.sample_rate)
    steering = design_steering(report, drivers, settings, correction)
    player_output.write(capped_steering(steering.to_json(), correction, settings), player, arguments.output)
    for warning in steering_warnings(report, drivers, settings):
        print(printable(warning), file=sys.stderr)


def _write_current(arguments: argparse.Namespace) -> None:
    from wallsense.drivers.players.caps import WIDEST_CAPS, WIDEST_STEERING, capped_steering

    config = chosen_config(arguments)
    player = player_output.follow_config(arguments, config)
    message = connect_to_running(arguments).steering()
    caps = (config.correction, config.steering) if config else (WIDEST_CAPS, WIDEST_STEERING)
    player_output.write(capped_steering(message, *caps), player, arguments.output)
    if not message["enabled"]:
        print("The correction is switched off, so these filters neither steer nor correct.", file=sys.stderr)
