"""The list of subcommands, and the parser for them.

Only the chosen command's module is imported. So `wallsense --help` is quick, and the resident service stays small.
"""

import argparse
import importlib
from typing import NamedTuple, NoReturn

from wallsense.base.text import printable


class _Command(NamedTuple):
    summary: str  # for `--help`
    module: str  # the file in this folder that holds the two functions below
    configure: str = "configure"  # adds the command's options to a parser
    run: str = "run"  # takes the parsed arguments, and returns the exit status


COMMANDS = {
    "demo": _Command("run the service and a subscriber in a virtual room", "demo"),
    "init": _Command("write a config and a profile for a board", "init"),
    "doctor": _Command("check the installation, the sound card and the array", "doctor"),
    "calibrate": _Command("measure the device, and store the result in its profile", "calibrate"),
    "serve": _Command("run the service", "service", "configure_serve", "serve"),
    "measure": _Command("measure once, through the service if it is running", "measure"),
    "status": _Command("show the service's state, its walls and its filter", "service", "configure_status", "status"),
    "watch": _Command("subscribe to the service and show what it publishes", "service", "configure_watch", "watch"),
    "analyze": _Command("find walls in recordings", "analyze"),
    "correct": _Command("write the bass correction, give it to a player, or switch it off", "correct"),
    "taste": _Command("show or set the bass, the house curve and the steering", "taste", "configure_taste", "taste"),
    "hold": _Command("keep the present filter whatever is measured, or release it", "taste", "configure_hold", "hold"),
    "history": _Command("list the earlier filters, or go back to one", "taste", "configure_history", "history"),
    "seat": _Command("measure at the seat, to check the correction and to better it", "seat"),
    "steer": _Command("write the filters that steer several drivers away from the walls", "steer"),
    "web": _Command("serve a page for the owner's phone", "web"),
    "keygen": _Command("make the keys that protect a TCP endpoint", "service", "configure_keygen", "keygen"),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """The message quotes what was typed, so it may hold control characters. They must not reach the terminal."""
        super().error(printable(message))


def parser_for(first_word: str | None) -> argparse.ArgumentParser:
    """A parser that lists all commands, but knows the options only of the one that `first_word` names."""
    parser = _Parser(prog="wallsense", description="Tells a smart speaker where its walls are.")
    parser.add_argument("--version", action="version", version=_version() if first_word == "--version" else "")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, command in COMMANDS.items():
        sentence = command.summary[0].upper() + command.summary[1:] + "."
        subparser = subparsers.add_parser(name, help=command.summary, description=sentence)
        if name == first_word:
            module = importlib.import_module(f"wallsense.cli.{command.module}")
            getattr(module, command.configure)(subparser)
            subparser.set_defaults(run=getattr(module, command.run))
    return parser


def flag(name: str) -> str:
    """The option that sets this attribute of the parsed arguments: `--on-table` for `on_table`."""
    return "--" + name.replace("_", "-")


def _version() -> str:
    from importlib.metadata import version  # slow to load, and most runs do not need it

    return f"wallsense {version('wallsense')}"
