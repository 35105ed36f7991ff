"""The list of subcommands. A subcommand's module is imported only when it is asked for."""

import argparse
import importlib
from typing import NoReturn

from wallsense.base.text import printable

# Each is a module here with `configure(parser)` and `run(arguments) -> exit status`.
COMMANDS = {
    "demo": "run the service and a subscriber in a virtual room",
    "init": "write a config and a profile for a board",
    "doctor": "check the installation, the sound card and the array",
    "calibrate": "make the device profile",
    "serve": "run the service",
    "measure": "measure once, through the service if it is running",
    "status": "show what the service is doing, its walls and its filter",
    "watch": "subscribe to the service and show what it publishes",
    "analyze": "find walls in recordings",
    "correct": "write the bass correction, give it to a player, or switch it off",
    "keygen": "make CURVE keys for a TCP endpoint",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """It quotes what was typed, whose control characters must not reach the terminal."""
        super().error(printable(message))


def parser_for(chosen: str | None) -> argparse.ArgumentParser:
    parser = _Parser(prog="wallsense", description="Tells a smart speaker where its walls are.")
    parser.add_argument("--version", action="version", version=_version() if chosen == "--version" else "")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary[0].upper() + summary[1:] + ".")
        if name == chosen:
            module = importlib.import_module(f"wallsense.cli.{name}")
            module.configure(command)
            command.set_defaults(run=module.run)
    return parser


def flag(name: str) -> str:
    """The option that sets this attribute of the arguments."""
    return "--" + name.replace("_", "-")


def _version() -> str:
    from importlib.metadata import version

    return f"wallsense {version('wallsense')}"
