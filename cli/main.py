"""The `wallsense` command. A subcommand's module is imported only when it is asked for."""

import argparse
import importlib
import os
import sys
from collections.abc import Sequence

from wallsense.drivers.files.text import printable
from wallsense.dsp.errors import InputError, WallsenseError

# Each is a module here with `configure(parser)` and `run(arguments) -> exit status`.
COMMANDS = {
    "demo": "run the service and a subscriber in a virtual room",
    "init": "write a config and a profile for a board",
    "doctor": "check the installation, the sound card and the array",
    "calibrate": "make the device profile",
    "serve": "run the service",
    "measure": "measure once, through the service if it is running",
    "watch": "subscribe to the service and show what it publishes",
    "analyze": "find walls in recordings",
    "correct": "write the sound-field correction for a report",
    "keygen": "make CURVE keys for a TCP endpoint",
}
INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    # The matrices are small: more threads cost memory and time. This must precede numpy's import.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    arguments = _parser(words[0] if words else None).parse_args(words)
    try:
        status: int = arguments.run(arguments)
        sys.stdout.flush()
    except WallsenseError as error:
        print(f"wallsense: {printable(error.message)} [{error.code}]", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:  # the reader has gone, as with `| head`; keep the flush at exit quiet too
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    return status


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="wallsense", description="Tells a smart speaker where its walls are.")
    parser.add_argument("--version", action="version", version=_version() if chosen == "--version" else "")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary[0].upper() + summary[1:] + ".")
        if name == chosen:
            module = importlib.import_module(f"wallsense.cli.{name}")
            module.configure(command)
            command.set_defaults(run=module.run)
    return parser


def _version() -> str:
    from importlib.metadata import version

    return f"wallsense {version('wallsense')}"
