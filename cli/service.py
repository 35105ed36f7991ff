"""The commands that run the service and look at it: `serve`, `status`, `watch` and `keygen`.

`serve` becomes the resident process, and keeps whatever this file imports in memory. So nothing here may load numpy.
"""

import argparse
import json
import shutil
import signal
import sys
import textwrap
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from typing import Any

from wallsense.base.text import printable
from wallsense.cli.service_options import add_config_option, add_options, connect, connect_to_running
from wallsense.cli.terminal import draw_plan, print_lines
from wallsense.daemon.client import Client
from wallsense.daemon.config import CONFIG_NAME, INSTALLED_CONFIG, find_config, load_config
from wallsense.daemon.protocol.endpoints import DEFAULT_CLIENT, SERVICE, is_listening, make_keys
from wallsense.daemon.protocol.messages import TOPICS, Message, describe, describe_seat
from wallsense.daemon.protocol.tuning import (
    describe_bass,
    describe_held,
    describe_player,
    describe_steering,
    describe_taste,
)
from wallsense.daemon.service import main as service
from wallsense.daemon.service.systemd import notify, start_logging
from wallsense.dsp.errors import InputError, MeasurementError, WallsenseError
from wallsense.dsp.report import Report

# The terminal's escape codes. `watch` draws on the alternate screen, with the cursor hidden.
ENTER_SCREEN, LEAVE_SCREEN = "\x1b[?1049h\x1b[?25l", "\x1b[?25h\x1b[?1049l"
CURSOR_HOME, CLEAR_LINE, CLEAR_BELOW = "\x1b[H", "\x1b[K", "\x1b[J"
MIN_PLAN_ROWS = 8  # With less room than this, `watch` shows its text alone.
STATUS_ROWS: tuple[tuple[str, str, Callable[[Any], str]], ...] = (  # each row's label, its field, and its words
    ("Player", "player", describe_player),
    ("Bass", "bass", describe_bass),
    ("Taste", "taste", describe_taste),
    ("Hold", "held", describe_held),
    ("Seat", "seat", describe_seat),
)


def configure_serve(parser: argparse.ArgumentParser) -> None:
    add_config_option(parser)
    parser.add_argument("--check", action="store_true", help="validate the config and its profile, and exit")


def serve(arguments: argparse.Namespace) -> int:
    try:
        path = find_config(arguments.config)
        if path is None:
            advice = "Give --config, or run `wallsense init`."
            raise InputError("no_config", f"There is no ./{CONFIG_NAME} and no {INSTALLED_CONFIG}. {advice}")
        config = load_config(path)
        if arguments.check:
            service.check(config)
            print("The config and its profile are valid.")
        else:
            start_logging()
            service.serve(config)
    except WallsenseError as error:
        if not arguments.check:
            notify(f"STATUS={error} [{error.code}]")  # `systemctl status` shows this even after the process has ended
        raise
    return 0


def configure_status(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the status message as JSON")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw what is in use, as .png, .svg or .pdf")
    add_options(parser)


def status(arguments: argparse.Namespace) -> int:
    client = connect_to_running(arguments)
    message = client.status()
    if arguments.json:
        print(json.dumps(message))
    else:
        for label, text in _status_rows(client, message).items():
            print(f"{label + ':':12}{text}")
    if arguments.plot:
        from wallsense.cli.plots.pictures import plot_in_use

        plot_in_use(arguments.plot, client)
    return 0


def _status_rows(client: Client, message: Message) -> dict[str, str]:
    """After an upgrade, the service that is running may be older than this command, and lack some of the fields."""
    rows = {}
    if message.get("profile"):
        rows["Device"] = printable(f"{message['name']}, with the profile {message['profile']}.")
    rows |= {"Service": describe("status", message), "Walls": "not measured yet."}
    with suppress(MeasurementError):  # steering is not enabled, or there is no result and the first row says why
        rows["Walls"] = describe("walls", client.latest())
        rows["Correction"] = describe("correction", client.correction())
        rows["Steering"] = describe("steering", client.steering())
    if message.get("steering") and "Steering" in rows:
        rows["Steering"] += f" Its settings: {describe_steering(message['steering'])}"
    for label, field, in_words in STATUS_ROWS:
        if message.get(field):
            rows[label] = in_words(message[field])
    if message["age_s"] is not None:
        rows["Measured"] = f"{_duration(message['age_s'])} ago."
    if message["next_sweep_in_s"] is not None:
        rows["Next sweep"] = f"in {_duration(message['next_sweep_in_s'])}."
    rows["Version"] = printable(message.get("version", "unknown"))
    return rows


def configure_watch(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print each message as a line of JSON, with its topic")
    parser.epilog = "In a terminal it draws a live plan of the walls. Into a pipe it prints a line for each event."
    add_options(parser)


def watch(arguments: argparse.Namespace) -> int:
    client = connect(arguments)
    waiting = f"Waiting for the service at {printable(str(client.publish))}"
    is_running = is_listening(client.publish)
    if sys.stdout.isatty() and not arguments.json:
        _show_live(client.subscribe(), waiting)
        return 0
    if not is_running:
        print(waiting, file=sys.stderr)
    if arguments.json:
        for topic, message in client.subscribe():
            print(json.dumps({"topic": topic, **message}), flush=True)
    else:
        _print_events(client.subscribe())
    return 0


def _print_events(messages: Iterator[tuple[str, Message]]) -> None:
    """Print a line for each message. The status is repeated as a heartbeat, so it is printed only when it changes."""
    last_status, last_seat = None, None
    for topic, message in messages:
        line = f"{topic}: {describe(topic, message)}"
        if line != last_status:
            print(line, flush=True)
        if topic == "status":
            last_status = line
        if (seat := message.get("seat")) and seat != last_seat:
            if last_seat or seat["measured_at"]:
                print(f"seat: {describe_seat(seat)}", flush=True)
            last_seat = seat


def _show_live(messages: Iterator[tuple[str, Message]], waiting: str) -> None:
    """Redraw the whole terminal after each message."""
    newest: dict[str, Message] = {}
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that a kill restores the terminal, as Ctrl-C does
    try:
        print(ENTER_SCREEN + CURSOR_HOME + waiting, end="", flush=True)
        for topic, message in messages:
            newest[topic] = message
            columns, rows = shutil.get_terminal_size()
            lines = _screen_lines(newest, columns, rows)
            print(CURSOR_HOME + f"{CLEAR_LINE}\n".join(lines) + CLEAR_BELOW, end="", flush=True)
    finally:
        print(LEAVE_SCREEN, end="", flush=True)


def _screen_lines(newest: dict[str, Message], columns: int, rows: int) -> list[str]:
    """The newest message of each topic in words, below a plan of the walls if there is room for one."""
    paragraphs = [f"{topic}: {describe(topic, newest[topic])}" for topic in TOPICS if topic in newest]
    if (seat := newest.get("status", {}).get("seat")) and seat["measured_at"]:
        paragraphs.append(f"seat: {describe_seat(seat)}")
    age_s = newest.get("status", {}).get("age_s")
    if age_s is not None:
        paragraphs.append(f"Measured {_duration(age_s)} ago. Ctrl-C quits.")
    width = max(columns - 1, 8)
    lines = [line for paragraph in paragraphs for line in textwrap.wrap(paragraph, width, subsequent_indent="  ")]
    plan_rows = rows - len(lines) - 1
    if "walls" in newest and plan_rows >= MIN_PLAN_ROWS:
        lines = [*draw_plan(Report.from_json(newest["walls"]).walls, columns - 1, plan_rows), "", *lines]
    return lines[:rows]


def _duration(seconds: float) -> str:
    """Such as 1:02:03."""
    return str(timedelta(seconds=round(seconds)))


def configure_keygen(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, help="the folder that the config's zmq.keys names; it is made if missing")
    parser.add_argument(
        "--client", default=DEFAULT_CLIENT, metavar="NAME", help="the client to make keys for (default: %(default)s)"
    )
    parser.epilog = "The keys are for ZeroMQ's CURVE encryption. Run this once for each client."


def keygen(arguments: argparse.Namespace) -> int:
    secret_key = make_keys(arguments.folder, arguments.client)
    print_lines(
        [
            f"Give the client {secret_key} and {secret_key.with_name(SERVICE + '.key')}.",
            f"To shut it out again, delete {secret_key.with_suffix('.key')}.",
        ]
    )
    return 0
