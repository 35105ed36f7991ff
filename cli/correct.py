"""`wallsense correct`: write a correction for a player, or switch the service's correction off and on.

Whatever needs numpy is imported inside the functions, so that `--help` stays fast.
"""

import argparse
import sys
from pathlib import Path

from wallsense.base.errors import InputError
from wallsense.base.text import printable
from wallsense.cli import player_output
from wallsense.cli.commands import flag
from wallsense.cli.seat_results import add_microphone_options, add_result_options
from wallsense.cli.service_options import add_options, chosen_config, connect_to_running
from wallsense.daemon.choices import with_choices
from wallsense.daemon.designs import CORRECTION


def configure(parser: argparse.ArgumentParser) -> None:
    player_output.add_source_and_output(parser, CORRECTION)
    player_output.add_correction_options(parser, "the filter")
    player_output.add_player_options(parser).add_argument(
        "--flat-partner", action="store_true", help="do not filter a stereo partner, because it is corrected elsewhere"
    )
    seat = parser.add_argument_group("with a report: measurements at the seat")
    seat.add_argument(
        "--seat", nargs="+", type=Path, metavar="FILE", help="the uncorrected response at each of up to nine positions"
    )
    add_microphone_options(seat)
    add_result_options(seat)
    add_options(parser)


def run(arguments: argparse.Namespace) -> int:
    player_output.check_options(arguments)
    _check_seat_options(arguments)
    if arguments.report:
        _write_for_report(arguments)
    elif arguments.follow:
        player_output.run_follower(arguments, always_steers=False)
    elif arguments.current:
        _write_current(arguments)
    else:
        player_output.switch(arguments)
    return 0


def _check_seat_options(arguments: argparse.Namespace) -> None:
    for name in ("seat", "export", "plot"):
        if getattr(arguments, name) and not arguments.report:
            raise InputError(
                "bad_usage", f"{flag(name)} needs a report. For the service's filter, use `wallsense seat`."
            )
    for name in ("microphone_calibration", "calibrated"):
        if getattr(arguments, name) and not arguments.seat:
            raise InputError("bad_usage", f"{flag(name)} applies to the files of --seat. Give those too.")


def _write_for_report(arguments: argparse.Namespace) -> None:
    from wallsense.base.house_curve import read_house_curve
    from wallsense.calibration.importing.seat_files import read_seat_files
    from wallsense.cli.seat_results import check_result_files, write_result_files
    from wallsense.drivers.files.report import read_report
    from wallsense.drivers.players.caps import checked_design
    from wallsense.dsp.correction.design import cap_warnings
    from wallsense.dsp.seat.measurement import SeatMeasurement

    if config := player_output.named_config(arguments):
        config = with_choices(config)
    design = player_output.correction_settings(arguments, config)
    player = player_output.follow_config(arguments, config)
    path = player_output.report_path(arguments)
    report = read_report(path)
    design = design.with_curve_read(read_house_curve)
    check_result_files(arguments)
    seat, inputs = None, {"the report": path}
    if arguments.seat:
        if design.walls_only:
            raise InputError(
                "bad_usage", "walls_only ignores every measurement of the bass, so --seat would do nothing."
            )
        output = read_seat_files(arguments.seat, arguments.microphone_calibration, calibrated=arguments.calibrated)
        seat = SeatMeasurement((output,))
        inputs |= {f"position {number}": file for number, file in enumerate(arguments.seat, 1)}
        if arguments.microphone_calibration:
            inputs["the microphone's calibration"] = arguments.microphone_calibration
    correction = checked_design(report, design, seat=seat)
    player_output.check_output_is_no_input(arguments.output, inputs)
    player_output.write(correction, player, arguments.output)
    write_result_files(arguments, report, design, correction, seat)
    for warning in cap_warnings(report, design, seat):
        print(printable(warning), file=sys.stderr)


def _write_current(arguments: argparse.Namespace) -> None:
    from wallsense.drivers.players.caps import WIDEST_CAPS, capped_correction

    config = chosen_config(arguments)
    player = player_output.follow_config(arguments, config)
    message = connect_to_running(arguments).correction()
    correction = capped_correction(message, config.correction if config else WIDEST_CAPS)
    player_output.write(correction, player, arguments.output)
    if not message["enabled"]:
        print("The correction is switched off, so this filter is flat.", file=sys.stderr)
