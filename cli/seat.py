"""`wallsense seat`: measure at the seat, have the service design with that, and check the result.

The responses come from a microphone, as `seat_guide.py` gets them, or from files. This file says which options go
together, and hands the responses to the service. `seat_results.py` shows what came of them.

Whatever needs numpy is imported inside the functions, so that `--help` stays fast.
"""

import argparse
import sys
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from wallsense.base.text import printable
from wallsense.cli.commands import flag
from wallsense.cli.seat_results import Results, add_microphone_options, add_result_options, check_result_files
from wallsense.cli.service_options import add_options, chosen_config, connect, connect_to_running
from wallsense.daemon.client import Client
from wallsense.daemon.config import Config
from wallsense.daemon.protocol.endpoints import is_listening
from wallsense.daemon.protocol.messages import describe_seat
from wallsense.dsp.errors import InputError, MeasurementError, WallsenseError
from wallsense.dsp.report import Report
from wallsense.dsp.seat.measurement import MAX_POSITIONS, SeatMeasurement, SeatOutput

if TYPE_CHECKING:
    from wallsense.cli.seat_guide import SeatGuide

DEFAULT_POSITIONS = 3
RESULTS, MICROPHONE = ("export", "plot", "json"), ("microphone_calibration", "calibrated")
# Each way to run the command, and the further options that it takes. If no option chooses one, it is "live".
MODES = {
    "files": ("check", "loudspeaker", *MICROPHONE, *RESULTS),
    "recording": ("check", "excitation", "loudspeaker", *MICROPHONE, *RESULTS),
    "play": ("check", "positions", "level", "player_device", "yes"),
    "show": RESULTS,
    "forget": ("everywhere",),
    "live": ("check", "positions", "microphone", "level", "player_device", "yes", *MICROPHONE, *RESULTS),
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files", nargs="*", type=Path, metavar="FILE", help="a response from another program for each position"
    )
    parser.add_argument(
        "--check", action="store_true", help="store nothing: compare the filter off and on. Files come in that order"
    )
    add = parser.add_argument_group("with a measurement microphone").add_argument
    add("--microphone", metavar="DEVICE", help="its input device (default: the config's seat.microphone)")
    add("--positions", type=int, metavar="N", help=f"1 to {MAX_POSITIONS} ({DEFAULT_POSITIONS}, or 1 for a check)")
    add("--player-device", metavar="DEVICE", help="where the music is played to, ahead of the filter, for the check")
    add("--level", type=float, metavar="DBFS", help="play at this level alone, from -60 up to sweep.max_level_dbfs")
    add("--yes", action="store_true", help="ask nothing")
    add = parser.add_argument_group("with a recorder, such as a phone").add_argument
    add("--play", action="store_true", help="play the sweeps, for the recorder to hear")
    add("--recording", nargs="+", type=Path, metavar="FILE", help="its recordings, one for each position")
    add("--excitation", type=Path, metavar="FILE", help="the sweep in those, if another program played it")
    group = parser.add_argument_group("about the microphone and the files")
    add_microphone_options(group)
    group.add_argument("--loudspeaker", metavar="NAME", help="whose they are: its name, partner or subwoofer")
    group = parser.add_argument_group("what is stored")
    group.add_argument("--show", action="store_true", help="measure nothing: show what the service uses")
    group.add_argument("--forget", action="store_true", help="delete the measurement for this place")
    group.add_argument("--everywhere", action="store_true", help="with --forget: delete those of other places too")
    add_result_options(group)
    group.add_argument("--json", action="store_true", help="print the errors as JSON")
    add_options(parser)


def run(arguments: argparse.Namespace) -> int:
    mode = _mode(arguments)
    if mode == "forget":
        status = connect_to_running(arguments).forget_seat(arguments.everywhere)
        print(f"Seat: {describe_seat(status['seat'])}")
        return 0
    check_result_files(arguments)
    config, client = _config(arguments), _client(arguments, mode)
    if mode == "play":
        _guide(arguments, config, client).play(_positions(arguments), arguments.check)
        return 0

    results = Results(arguments, config, client)
    if mode == "show":
        results.show()
    elif mode == "live":
        _measure_live(arguments, config, client, results)
    elif arguments.check:
        paths = arguments.files or arguments.recording
        if len(paths) % 2:
            raise InputError("bad_usage", "--check needs two files for each position: with the filter off, then on.")
        results.show(check=(_read(paths[::2], arguments, config), _read(paths[1::2], arguments, config)))
    else:
        seat = _read(arguments.files or arguments.recording, arguments, config)
        if client:
            client.store_seat(_with_stored_outputs(seat, client).to_json())
        results.show(unstored=None if client else seat)
    return 0


def _mode(arguments: argparse.Namespace) -> str:
    """The key of MODES that the options choose. An option that would do nothing is refused."""

    def is_given(name: str) -> bool:
        value = getattr(arguments, name, None)
        return value is not None and value is not False and value != []

    def called(name: str) -> str:
        return {"files": "files of responses", "live": "a measurement by microphone"}.get(name, flag(name))

    mode = next(filter(is_given, MODES), "live")
    options = {*MODES, *(name for names in MODES.values() for name in names)}
    if stray := sorted(name for name in options - {mode, *MODES[mode]} if is_given(name)):
        raise InputError("bad_usage", f"{called(stray[0])} and {called(mode)} do not go together. Leave one out.")
    if mode == "recording" and arguments.loudspeaker and not arguments.excitation:
        raise InputError("bad_usage", "A recording of --play holds every output in turn. Leave --loudspeaker out.")
    return mode


def _positions(arguments: argparse.Namespace) -> int:
    count: int | None = arguments.positions
    if count is None:
        return 1 if arguments.check else DEFAULT_POSITIONS
    if not 1 <= count <= MAX_POSITIONS:
        raise InputError("bad_setting", f"--positions is {count}. Give 1 to {MAX_POSITIONS}.")
    return count


def _config(arguments: argparse.Namespace) -> Config | None:
    """The config, with each key of [seat] overridden by its option if that was given."""
    if config := chosen_config(arguments):
        names = ("microphone", "microphone_calibration", "player_device")
        given = {name: value for name in names if (value := getattr(arguments, name))}
        return replace(config, seat=replace(config.seat, **given))
    return None


def _client(arguments: argparse.Namespace, mode: str) -> Client | None:
    """The running service's client. With no service, it is None if the command can do without, and else an error."""
    needs_service = arguments.check or mode == "show" or not (arguments.export or mode == "play")
    client = connect(arguments)
    if is_listening(client.control):
        return client
    if needs_service:
        advice = "" if arguments.check or mode == "show" else " Or give --export, to keep the responses as files."
        raise MeasurementError(
            "no_service", f"No service is at {client.control}. Start it, or give its config.{advice}"
        )
    return None


def _required(config: Config | None) -> Config:
    if config is None:
        raise InputError("no_config", "This needs the config, and there is none. Give --config.")
    return config


def _guide(arguments: argparse.Namespace, config: Config | None, client: Client | None) -> "SeatGuide":
    from wallsense.cli.seat_guide import SeatGuide

    return SeatGuide(_required(config), client, arguments.level, attended=not arguments.yes)


def _measure_live(
    arguments: argparse.Namespace, config: Config | None, client: Client | None, results: Results
) -> None:
    from wallsense.calibration.importing.seat_files import read_microphone_calibration

    count, guide = _positions(arguments), _guide(arguments, config, client)
    path = guide.config.seat.microphone_calibration
    calibration = read_microphone_calibration(path) if path else None
    guide.check_microphone(count)

    def calibrated(seat: SeatMeasurement) -> SeatMeasurement:
        return _calibrated(seat, calibration, arguments.calibrated)

    changed_at = None if arguments.check else guide.confirm_placement()
    seat, check = None, None
    with guide.holding_the_card():
        if not arguments.check:
            seat = calibrated(guide.measure(count))
            if client:
                _store_or_rescue(seat, client, changed_at)
        if client:
            try:
                check = guide.check(count if arguments.check else 1, is_optional=not arguments.check)
            except MeasurementError as error:
                if arguments.check:
                    raise
                results.show()
                advice = "The measurement is stored. Only the check failed, which `wallsense seat --check` repeats."
                raise MeasurementError(error.code, f"{error.message} {advice}") from None
    results.show(None if client else seat, (calibrated(check[0]), calibrated(check[1])) if check else None)


def _store_or_rescue(seat: SeatMeasurement, client: Client, changed_at: str | None) -> None:
    """If the service does not take the responses, they are kept as files, so that the owner's work is not lost."""
    from wallsense.calibration.importing.rew_export import export_for_rew
    from wallsense.dsp.correction.equaliser import FLAT

    try:
        client.store_seat(seat.to_json(), changed_at)
    except WallsenseError as error:
        folder = Path(tempfile.mkdtemp(prefix="wallsense-seat-"))
        export_for_rew(folder, Report(walls=()), FLAT, seat)
        raise MeasurementError(error.code, f"{error.message} The responses are kept in {folder}.") from None


def _calibrated(
    seat: SeatMeasurement, calibration: Sequence[tuple[float, float]] | None, is_flat: bool
) -> SeatMeasurement:
    from wallsense.dsp.seat.bands import without_microphone

    if is_flat:
        return SeatMeasurement(tuple(replace(output, calibrated=True) for output in seat.outputs))
    if calibration:
        return SeatMeasurement(tuple(without_microphone(output, calibration) for output in seat.outputs))
    return seat


# Files


def _read(paths: Sequence[Path], arguments: argparse.Namespace, config: Config | None) -> SeatMeasurement:
    """The config's calibration is not applied, since the files may well be from another microphone."""
    from wallsense.calibration.importing.seat_files import read_microphone_calibration, read_seat_files
    from wallsense.calibration.profile import load_profile
    from wallsense.daemon.worker.seat_sweeps import read_foreign_recording, read_seat_recording

    calibration = arguments.microphone_calibration
    if arguments.files:
        seat = SeatMeasurement((read_seat_files(paths, calibration, calibrated=arguments.calibrated),))
    else:
        if len(paths) > MAX_POSITIONS:
            raise InputError("bad_seat", f"There are {len(paths)} recordings. Give at most {MAX_POSITIONS} positions.")
        points, positions = read_microphone_calibration(calibration) if calibration else None, []
        for path in paths:
            try:
                if arguments.excitation:
                    swept = read_foreign_recording(path, arguments.excitation)
                else:
                    config = _required(config)
                    swept = read_seat_recording(path, config, load_profile(config.profile), arguments.check)
            except MeasurementError as error:
                raise MeasurementError(error.code, f"{path}: {error.message}") from None
            for warning in swept.warnings:
                print(printable(f"{path}: {warning}"), file=sys.stderr)
            positions.append(swept.outputs)
        seat = _calibrated(SeatMeasurement.of_positions(positions), points, arguments.calibrated)
    if arguments.loudspeaker:
        return SeatMeasurement((_named(seat.outputs[0], arguments.loudspeaker, _required(config)),))
    return seat


def _named(output: SeatOutput, name: str, config: Config) -> SeatOutput:
    from wallsense.calibration.profile import load_profile
    from wallsense.daemon.worker.seat_sweeps import swept_outputs

    known = swept_outputs(config, load_profile(config.profile))
    for each in known:
        if each.name == name:
            return replace(output, name=each.name, channels=each.channels, kind=each.kind)
    names = ", ".join(repr(each.name) for each in known if each.name) or "none"
    advice = "A subwoofer needs seat.subwoofer_channels in the config."
    raise InputError("bad_usage", f"There is no loudspeaker {name!r}. These have names: {names}. {advice}")


def _with_stored_outputs(seat: SeatMeasurement, client: Client) -> SeatMeasurement:
    """Files are given for one output at a time, so what is stored of the others stays."""
    with suppress(MeasurementError):  # nothing is stored for this place
        return SeatMeasurement.from_json(client.seat()).updated_by(seat)
    return seat
