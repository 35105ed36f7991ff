"""`wallsense seat`: measure at the seat, have the service design with that, and check the result.

The responses come from a microphone, as `daemon/worker/seat_guide.py` gets them, or from files. This file says which
options go together, and reads the files. `seat_results.py` shows what came of the responses.

Whatever needs numpy is imported inside the functions, so that `--help` stays fast.
"""

import argparse
import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from wallsense.cli.commands import flag
from wallsense.cli.seat_results import add_microphone_options, add_result_options, check_result_files, show_results
from wallsense.cli.seat_terminal import TerminalControls, TerminalDialogue
from wallsense.cli.service_options import add_options, check_level, chosen_config, connect, connect_to_running
from wallsense.cli.terminal import Terminal, clear_progress
from wallsense.daemon.client import Client
from wallsense.daemon.config import Config
from wallsense.daemon.protocol.endpoints import is_listening
from wallsense.daemon.protocol.messages import describe_seat
from wallsense.daemon.protocol.seat_run import ALREADY_UNDER_WAY, UNDER_WAY
from wallsense.dsp.errors import InputError, MeasurementError, WallsenseError
from wallsense.dsp.report import failure_json
from wallsense.dsp.seat.measurement import MAX_POSITIONS, SeatMeasurement, SeatOutput

if TYPE_CHECKING:
    from wallsense.daemon.worker.seat_guide import SeatGuide
    from wallsense.daemon.worker.seat_outcome import Measured
    from wallsense.dsp.seat.programme import SweptOutput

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
    group.add_argument("--json", action="store_true", help="print the results, or the failure, as JSON")
    add_options(parser)


def run(arguments: argparse.Namespace) -> int:
    try:
        measured = _run(arguments)
    except WallsenseError as error:
        if arguments.json:
            print(json.dumps(failure_json("seat", error)))
        raise
    if measured:
        show_results(arguments, measured)
    return 0


def _run(arguments: argparse.Namespace) -> "Measured | None":
    """Returns None if the mode has no results to show."""
    mode = _mode(arguments)
    if mode == "forget":
        running = connect_to_running(arguments)
        _refuse_during_a_run(running)
        print(f"Seat: {describe_seat(running.forget_seat(arguments.everywhere)['seat'])}")
        return None
    check_result_files(arguments)
    config, client = _config(arguments), _client(arguments, mode)
    if mode == "show":
        from wallsense.daemon.worker.seat_outcome import Measured, SeatResults

        return Measured(SeatResults.of(config, client), warnings=[], error=None)
    if client:
        _refuse_during_a_run(client)
    if mode == "play":
        _play(arguments, _required(config), client)
        return None
    if mode == "live":
        return _measure_live(arguments, _required(config), client)
    return _measure_from_files(arguments, config, client)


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


def _refuse_during_a_run(client: Client) -> None:
    """The service's own run would be spoilt by another one, and by any change to what is stored."""
    if (seat_run := client.status().get("seat_run")) and seat_run["state"] in UNDER_WAY:
        raise MeasurementError("busy", ALREADY_UNDER_WAY)


# With sound


@contextmanager
def _guide(arguments: argparse.Namespace, config: Config, client: Client | None) -> Iterator["SeatGuide"]:
    from wallsense.daemon.worker.seat_guide import SeatGuide

    check_level(arguments.level, config)
    dialogue, controls = TerminalDialogue(is_attended=not arguments.yes), TerminalControls(config, client)
    try:
        yield SeatGuide(config, client, dialogue, controls, arguments.level)
    finally:
        clear_progress()


def _play(arguments: argparse.Namespace, config: Config, client: Client | None) -> None:
    count = _positions(arguments)
    if count > 1 and arguments.yes:
        raise InputError("bad_usage", "With --yes, nobody moves the recorder. Give --positions 1.")
    with _guide(arguments, config, client) as guide:
        guide.play(count, arguments.check)
    command = f"wallsense seat {'--check ' if arguments.check else ''}--recording FILE ..."
    Terminal().say(f"\nCopy the recordings here as WAV or FLAC, and give them in that order: {command}")


def _measure_live(arguments: argparse.Namespace, config: Config, client: Client | None) -> "Measured":
    count = _positions(arguments)
    if count > 1 and arguments.yes and config.audio.backend != "virtual":
        raise InputError("bad_usage", "With --yes, nobody moves the microphone. Give --positions 1.")
    with _guide(arguments, config, client) as guide:
        return guide.measure(count, arguments.check, is_flat=arguments.calibrated)


# Files


def _measure_from_files(arguments: argparse.Namespace, config: Config | None, client: Client | None) -> "Measured":
    from wallsense.daemon.worker.seat_outcome import Measured, SeatResults

    paths, warnings = arguments.files or arguments.recording, list[str]()
    if arguments.check and len(paths) % 2:
        raise InputError("bad_usage", "--check needs two files for each position: with the filter off, then on.")
    read = _reader(arguments, config, warnings)
    if arguments.check:
        results = SeatResults.of(config, client, check=(read(paths[::2]), read(paths[1::2])))
    else:
        seat = read(paths)
        if client:
            client.store_seat(_with_stored_outputs(seat, client).to_json())
        results = SeatResults.of(config, client, unstored=seat)
    return Measured(results, warnings, results.failure)


def _reader(
    arguments: argparse.Namespace, config: Config | None, warnings: list[str]
) -> Callable[[Sequence[Path]], SeatMeasurement]:
    """A function that reads one file for each position, and adds what it warns of to `warnings`.

    The config's calibration is not applied, since the files may well be from another microphone.
    """
    from wallsense.calibration.importing.seat_files import read_microphone_calibration, read_seat_files
    from wallsense.calibration.profile import load_profile
    from wallsense.daemon.worker.seat_outcome import Microphone
    from wallsense.daemon.worker.seat_sweeps import read_foreign_recording, read_seat_recording, swept_outputs

    calibration, profile = arguments.microphone_calibration, cache(lambda: load_profile(_required(config).profile))

    def read_recording(path: Path) -> tuple[SeatOutput, ...]:
        try:
            if arguments.excitation:
                swept = read_foreign_recording(path, arguments.excitation)
            else:
                swept = read_seat_recording(path, _required(config), profile(), arguments.check)
        except MeasurementError as error:
            raise MeasurementError(error.code, f"{path}: {error.message}") from None
        for warning in swept.warnings:
            warnings.append(f"{path}: {warning}")
            Terminal().say(warnings[-1])
        return swept.outputs

    def read(paths: Sequence[Path]) -> SeatMeasurement:
        if arguments.files:
            seat = SeatMeasurement((read_seat_files(paths, calibration, calibrated=arguments.calibrated),))
        elif len(paths) > MAX_POSITIONS:
            raise InputError("bad_seat", f"There are {len(paths)} recordings. Give at most {MAX_POSITIONS} positions.")
        else:
            points = read_microphone_calibration(calibration) if calibration else None
            recorded = SeatMeasurement.of_positions([read_recording(path) for path in paths])
            seat = Microphone(points, arguments.calibrated).subtracted_from(recorded)
        if arguments.loudspeaker:
            known = swept_outputs(_required(config), profile())
            return SeatMeasurement((_named(seat.outputs[0], arguments.loudspeaker, known),))
        return seat

    return read


def _named(output: SeatOutput, name: str, known: Sequence["SweptOutput"]) -> SeatOutput:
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
