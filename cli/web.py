"""`wallsense web`: serve the owner's page, or share it with the home network.

This becomes a resident process, and keeps whatever it imports in memory. So nothing here may load numpy.
"""

import argparse
import asyncio
import logging
import sys
from pathlib import Path

from wallsense.cli.commands import flag
from wallsense.cli.service_options import add_options, chosen_config, connect
from wallsense.daemon.config import INSTALLED_STATE_DIR, PORT_RANGE, Config, WebConfig
from wallsense.daemon.protocol.endpoints import TcpEndpoint, is_listening
from wallsense.daemon.service.systemd import start_logging
from wallsense.daemon.web import access
from wallsense.daemon.web.server import Site
from wallsense.dsp.errors import InputError

log = logging.getLogger(__name__)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--port", type=int, metavar="N", help="0 takes any that is free (default: the config's web.port)"
    )
    sharing = parser.add_mutually_exclusive_group()
    sharing.add_argument(
        "--share", action="store_true", help="open the page to the home network, print its secret link, and exit"
    )
    sharing.add_argument(
        "--unshare", action="store_true", help="close it to the network again, and exit. The link never works again"
    )
    parser.epilog = "Until it is shared, only this machine can open the page. Sharing and unsharing need no restart."
    add_options(parser)


def run(arguments: argparse.Namespace) -> int:
    config = chosen_config(arguments)
    port = checked_port(arguments.port, config.web if config else WebConfig())
    if arguments.share:
        _share(_state_dir(config), port)
    elif arguments.unshare:
        access.unshare(_state_dir(config))
        print("The page is closed to the network, and its link no longer works.")
    else:
        client = connect(arguments)
        is_listening(client.control)  # this refuses a user who may not open the socket
        given = {name: getattr(arguments, name) for name in ("publish", "control", "key")}
        given["config"] = config.path if config else None
        options = [f"{flag(name)}={value}" for name, value in given.items() if value]
        start_logging()
        asyncio.run(Site(client, options, config.state_dir if config else None, port).run(announce))
    return 0


def checked_port(given: int | None, config: WebConfig) -> int:
    if given and not PORT_RANGE[0] <= given <= PORT_RANGE[1]:
        raise InputError("bad_setting", f"--port is {given}. Give {PORT_RANGE[0]} to {PORT_RANGE[1]}, or 0.")
    return config.port if given is None else given


def announce(port: int, secret: str | None) -> None:
    """The secret goes to standard output alone, which the unit discards, so it stays out of the journal."""
    log.info("Serving the page on port %d, %s.", port, "to the network" if secret else "to this machine alone")
    print(*access.links(port, secret), sep="\n", flush=True)


def _state_dir(config: Config | None) -> Path:
    if config is None:
        raise InputError("no_config", "The secret is kept in the config's state_dir, and there is none. Give --config.")
    return config.state_dir


def _share(state_dir: Path, port: int) -> None:
    links = access.links(port, access.share(state_dir))
    if sys.stdout.isatty():
        import segno

        segno.make(links[0], micro=False).terminal(compact=True)
    print(*links, sep="\n")
    print("Anyone on your network who has such a link can control the speaker. --unshare ends that.", file=sys.stderr)
    if state_dir != INSTALLED_STATE_DIR and not is_listening(TcpEndpoint("127.0.0.1", port)):
        print("The page is not being served yet. Run `wallsense web`.", file=sys.stderr)
