"""`wallsense watch`: a live plan in a terminal, and a line for each event when piped."""

import argparse
import json
import shutil
import signal
import sys
import textwrap
from collections.abc import Iterator
from datetime import timedelta

from wallsense.base.text import printable
from wallsense.cli.service_options import add_options, connect
from wallsense.cli.terminal import draw_plan
from wallsense.daemon.protocol.endpoints import is_listening
from wallsense.daemon.protocol.messages import TOPICS, Message, describe
from wallsense.dsp.report import Report

ENTER_SCREEN, LEAVE_SCREEN = "\x1b[?1049h\x1b[?25l", "\x1b[?25h\x1b[?1049l"
HOME, CLEAR_LINE, CLEAR_BELOW = "\x1b[H", "\x1b[K", "\x1b[J"
MIN_PLAN_ROWS = 8


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print each message as a line of JSON, with its topic")
    add_options(parser)


def run(arguments: argparse.Namespace) -> int:
    client = connect(arguments)
    waiting = f"Waiting for the service at {printable(str(client.publish))}"
    listening = is_listening(client.publish)
    if sys.stdout.isatty() and not arguments.json:
        _show_live(client.subscribe(), waiting)
        return 0
    if not listening:
        print(waiting, file=sys.stderr)
    shown = None
    for topic, message in client.subscribe():
        line = json.dumps({"topic": topic, **message}) if arguments.json else f"{topic}: {describe(topic, message)}"
        if arguments.json or topic != "status" or line != shown:
            print(line, flush=True)
        shown = line if topic == "status" else shown
    return 0


def _show_live(messages: Iterator[tuple[str, Message]], waiting: str) -> None:
    newest: dict[str, Message] = {}
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the terminal is put back
    try:
        print(ENTER_SCREEN + HOME + waiting, end="", flush=True)
        for topic, message in messages:
            newest[topic] = message
            lines = _screen(newest, *shutil.get_terminal_size())
            print(HOME + f"{CLEAR_LINE}\n".join(lines) + CLEAR_BELOW, end="", flush=True)
    finally:
        print(LEAVE_SCREEN, end="", flush=True)


def _screen(newest: dict[str, Message], columns: int, rows: int) -> list[str]:
    walls = Report.from_json(newest["walls"]).walls if "walls" in newest else None
    notes = [f"{topic}: {describe(topic, newest[topic])}" for topic in TOPICS if topic in newest]
    if (age_s := newest.get("status", {}).get("age_s")) is not None:
        notes.append(f"Measured {timedelta(seconds=round(age_s))} ago. Ctrl-C quits.")
    text = [line for note in notes for line in textwrap.wrap(note, max(columns - 1, 8), subsequent_indent="  ")]
    plan_rows = rows - len(text) - 1
    plan = [*draw_plan(walls, columns - 1, plan_rows), ""] if walls is not None and plan_rows >= MIN_PLAN_ROWS else []
    return [*plan, *text][:rows]
