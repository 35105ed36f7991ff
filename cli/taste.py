"""`wallsense taste`, `hold` and `history`: change what the running service's filter is made for, and go back.

Whatever needs numpy is imported inside the functions, so that `--help` stays fast.
"""

import argparse
import json
from collections.abc import Callable
from datetime import datetime
from pathlib import Path

from wallsense.cli.commands import flag
from wallsense.cli.service_options import add_options, connect_to_running
from wallsense.cli.terminal import format_table, print_lines
from wallsense.daemon.client import Client
from wallsense.daemon.protocol.messages import SWEEP, Message
from wallsense.daemon.protocol.tuning import (
    MAX_CURVE_NAME,
    MAX_CURVE_POINTS,
    describe_held,
    describe_steering,
    describe_taste,
)
from wallsense.dsp.correction.settings import CURVE_REFERENCE_HZ, CorrectionSettings, CurvePoints
from wallsense.dsp.errors import InputError, WallsenseError
from wallsense.dsp.report import failure_json
from wallsense.dsp.steering.settings import SteeringSettings

AWAY = "away"  # the value of --front for the direction away from the walls


def configure_taste(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--bass", type=float, metavar="DB", help="more or less bass, from -6 to 6")
    add("--strength", type=float, metavar="S", help="how much of the correction to apply, from 0 to 1")
    curve = parser.add_mutually_exclusive_group()
    curve.add_argument("--house-curve", type=Path, metavar="FILE", help="a text file of hertz and decibels to add")
    curve.add_argument("--no-house-curve", action="store_true", help="use none, even if the config names one")
    add("--reset", action="store_true", help="first go back to the config's taste and steering")
    add("--json", action="store_true", help="print the status, or the failure, as JSON")
    steer = parser.add_argument_group("the steering, if the config enables it").add_argument
    steer("--amount", type=float, metavar="A", help="from 0 for evenly all round to 1 for fully")
    steer("--front", type=_front, metavar="DEG", help=f"the middle of the stereo image, or `{AWAY}` from the walls")
    steer("--swap-sides", action=argparse.BooleanOptionalAction, help="swap left and right, or do not")
    parser.epilog = (
        "With no options, it shows the taste. What is set outlasts a restart, and the config stays as it is."
    )
    add_options(parser)


def taste(arguments: argparse.Namespace) -> int:
    return _print_reply(arguments, _set_taste, _taste_lines)


def configure_hold(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--release", action="store_true", help="let the filter follow the measurements again")
    parser.add_argument("--json", action="store_true", help="print the status, or the failure, as JSON")
    add_options(parser)


def hold(arguments: argparse.Namespace) -> int:
    def ask(arguments: argparse.Namespace) -> Message:
        client = connect_to_running(arguments)
        return client.release() if arguments.release else client.hold()

    return _print_reply(arguments, ask, lambda status: [f"Hold: {describe_held(status['held'])}", *_warnings(status)])


def configure_history(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the history, or the failure, as JSON")
    back = parser.add_mutually_exclusive_group()
    back.add_argument("--go-back", type=int, metavar="ID", help="use this entry's filter and taste again")
    back.add_argument("--undo", action="store_true", help="go back to the filter from before the present one")
    parser.epilog = "A filter that was made from another measurement than the present one is also held."
    add_options(parser)


def history(arguments: argparse.Namespace) -> int:
    status: Message = {}

    def ask(arguments: argparse.Namespace) -> Message:
        client = connect_to_running(arguments)
        goes_back = arguments.undo or arguments.go_back is not None
        status.update(client.go_back(arguments.go_back) if goes_back else client.status())
        return client.history()

    return _print_reply(arguments, ask, lambda reply: _history_lines(reply["entries"], status))


def _print_reply(
    arguments: argparse.Namespace, ask: Callable[[argparse.Namespace], Message], lines: Callable[[Message], list[str]]
) -> int:
    try:
        reply = ask(arguments)
    except WallsenseError as error:
        if arguments.json:
            print(json.dumps(failure_json(SWEEP, error)))
        raise
    print_lines([json.dumps(reply)] if arguments.json else lines(reply))
    return 0


def _set_taste(arguments: argparse.Namespace) -> Message:
    """Everything is checked before anything is sent, so that a slip in one option changes nothing."""
    taste = _given(bass_db=arguments.bass, strength=arguments.strength)
    steering = _given(amount=arguments.amount, front_deg=arguments.front, swap_sides=arguments.swap_sides)
    if arguments.front == AWAY:
        steering["front_deg"] = None
    CorrectionSettings(**taste)  # these two refuse a value that is outside its limits
    SteeringSettings(**steering)
    if arguments.house_curve:
        name = arguments.house_curve.name.encode(errors="replace").decode()[:MAX_CURVE_NAME]
        taste |= {"house_curve": _read_curve(arguments.house_curve), "house_curve_name": name}
    elif arguments.no_house_curve:
        taste["house_curve"] = []
    client = connect_to_running(arguments)
    status = _status_with_taste(client)
    if steering and not status["steering"]:
        option = next(name for name in ("amount", "front", "swap_sides") if getattr(arguments, name) is not None)
        raise InputError(
            "bad_usage", f"{flag(option)} needs the steering. Set steering.enabled in the service's config."
        )
    if taste or arguments.reset:
        status = client.set_taste(**taste, reset=arguments.reset)
    if steering or (arguments.reset and status["steering"]):
        status = client.set_steering(**steering, reset=arguments.reset)
    return status


def _status_with_taste(client: Client) -> Message:
    status = client.status()
    if "taste" not in status:
        raise InputError("bad_request", "The running service is too old for this command. Restart it.")
    return status


def _given(**values: object) -> Message:
    return {name: value for name, value in values.items() if value is not None}


def _front(text: str) -> float | str:
    try:
        return AWAY if text == AWAY else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number of degrees nor `{AWAY}`") from None


def _read_curve(path: Path) -> CurvePoints:
    """The file's points. A long curve is thinned to the frequencies that a design reads, which loses nothing."""
    import numpy as np

    from wallsense.base.house_curve import read_house_curve
    from wallsense.dsp.correction.biquad import FREQUENCIES_HZ

    points = CorrectionSettings(house_curve=path).with_curve_read(read_house_curve).house_curve_points
    if len(points) <= MAX_CURVE_POINTS:
        return points
    points_hz, levels_db = np.array(points).T
    kept_hz = np.union1d(FREQUENCIES_HZ.round(2), [CURVE_REFERENCE_HZ])
    kept_db = np.interp(np.log(kept_hz), np.log(np.maximum(points_hz, 1)), levels_db)
    return list(zip(kept_hz.tolist(), kept_db.round(3).tolist(), strict=True))


def _taste_lines(status: Message) -> list[str]:
    lines = [f"Taste:    {describe_taste(status['taste'])}"]
    if status["steering"]:
        lines.append(f"Steering: {describe_steering(status['steering'])}")
    if not status["correction_enabled"]:
        lines.append("The correction is switched off, so this is not heard. Run `wallsense correct --on`.")
    return lines + _warnings(status)


def _history_lines(entries: list[Message], status: Message) -> list[str]:
    if not entries:
        return ["No filter has been in use yet."]
    rows = [
        (
            "in use" if entry["current"] else "",
            str(entry["id"]),
            f"{datetime.fromisoformat(entry['at']).astimezone():%Y-%m-%d %H:%M}",
            entry["placement"],
            entry["summary"],
        )
        for entry in entries
    ]
    lines = format_table(("", "ID", "local time", "place", "change"), rows, "<><<<")
    return [*lines, f"Hold: {describe_held(True)}"] if status["held"] else lines


def _warnings(status: Message) -> list[str]:
    return [f"Warning: {warning}" for warning in status["warnings"]]
