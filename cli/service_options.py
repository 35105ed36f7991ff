"""What a command shares with the service: its config, its sockets, and the level of its sweeps."""

import argparse
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from wallsense.base.text import printable
from wallsense.daemon.client import Client, ServiceUnavailable
from wallsense.daemon.config import (
    CONFIG_NAME,
    INSTALLED_CONFIG,
    INSTALLED_CONTROL,
    INSTALLED_PUBLISH,
    Config,
    find_config,
    load_config,
)
from wallsense.daemon.level import KnownLevel
from wallsense.daemon.protocol.endpoints import is_listening
from wallsense.dsp.errors import InputError

if TYPE_CHECKING:
    from wallsense.calibration.level_search import LevelSearch
    from wallsense.daemon.protocol.messages import Message
    from wallsense.dsp.correction.design import Correction


def add_config_option(parser: "argparse._ActionsContainer") -> None:
    parser.add_argument(
        "--config", type=Path, metavar="FILE", help=f"default: ./{CONFIG_NAME}, else {INSTALLED_CONFIG}"
    )


def add_options(parser: argparse.ArgumentParser) -> None:
    add_config_option(group := parser.add_argument_group("finding the service"))
    group.add_argument("--publish", metavar="ENDPOINT", help="where it publishes, in place of the config's")
    group.add_argument("--control", metavar="ENDPOINT", help="where it takes requests, in place of the config's")
    group.add_argument("--key", type=Path, metavar="FILE", help="a client's .key_secret, with service.key beside it")


def chosen_config(arguments: argparse.Namespace) -> Config | None:
    """None if there is none, or if only endpoints were given: they may be another machine's."""
    path = arguments.config if arguments.publish or arguments.control else find_config(arguments.config)
    return load_config(path) if path else None


def connect(arguments: argparse.Namespace) -> Client:
    config = chosen_config(arguments)
    return Client(
        arguments.publish or (str(config.zmq.publish) if config else INSTALLED_PUBLISH),
        arguments.control or (str(config.zmq.control) if config else INSTALLED_CONTROL),
        key=arguments.key or (config.zmq.client_key if config else None),
    )


def connect_to_running(arguments: argparse.Namespace) -> Client:
    """Refuses at once where a request would first wait for its answer."""
    if not is_listening((client := connect(arguments)).control):
        raise ServiceUnavailable("no_service", f"No service is at {client.control}. Start it, or give its config.")
    return client


@contextmanager
def remembering_level(config: Config, level: "LevelSearch") -> Iterator[None]:
    """However the block ends, store what its search has learnt, for every later command and for the service."""
    try:
        yield
    finally:
        if warning := KnownLevel().remember(config, level.learnt_dbfs):
            print(printable(warning), file=sys.stderr)


def last_published(config: Config) -> "Message | None":
    """The correction that the player has: the service's last, whether or not that still runs.

    A damaged result gives None, since it is for the service to report.
    """
    from wallsense.daemon.service.result_store import is_switched_on, load_result
    from wallsense.drivers.players.caps import WIDEST_CAPS, capped_correction

    try:
        result = load_result(config.state_dir) if is_switched_on(config.state_dir) else None
        return capped_correction(result.correction, WIDEST_CAPS).to_json() if result else None
    except InputError:
        return None


def last_correction(config: Config) -> "Correction":
    """`last_published`, as a filter. It is flat if there is none."""
    from wallsense.dsp.correction.design import FLAT, Correction

    return Correction.from_json(message) if (message := last_published(config)) else FLAT
