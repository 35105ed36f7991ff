"""`wallsense keygen`: CURVE keys for a TCP endpoint."""

import argparse
from pathlib import Path

from wallsense.cli.terminal import print_lines
from wallsense.daemon.protocol.endpoints import DEFAULT_CLIENT, SERVICE, make_keys


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, help="the folder that zmq.keys names; made if need be")
    parser.add_argument(
        "--client", default=DEFAULT_CLIENT, metavar="NAME", help="the client to admit (default: %(default)s)"
    )


def run(arguments: argparse.Namespace) -> int:
    secret = make_keys(arguments.folder, arguments.client)
    print_lines(
        [
            f"Give the client {secret} and {secret.with_name(SERVICE + '.key')}.",
            f"To shut it out again, delete {secret.with_suffix('.key')}.",
        ]
    )
    return 0
