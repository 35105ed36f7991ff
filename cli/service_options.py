"""What the commands share with the service: its config, its sockets, its sweep level and its published filters.

`serve` imports this file, so whatever needs numpy is imported inside the function that uses it.
"""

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
from wallsense.daemon.protocol.messages import Message
from wallsense.dsp.errors import InputError
from wallsense.dsp.settings import LEVEL_RANGE_DBFS

if TYPE_CHECKING:
    from wallsense.base.arrays import Floats
    from wallsense.calibration.level_search import LevelSearch
    from wallsense.calibration.profile import Profile
    from wallsense.drivers.cards.backend import AudioBackend
    from wallsense.dsp.correction.equaliser import Correction


def add_config_option(parser: "argparse._ActionsContainer") -> None:
    parser.add_argument(
        "--config", type=Path, metavar="FILE", help=f"the config (default: ./{CONFIG_NAME}, else {INSTALLED_CONFIG})"
    )


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that `chosen_config` and `connect` read."""
    group = parser.add_argument_group("finding the service")
    add_config_option(group)
    group.add_argument("--publish", metavar="ENDPOINT", help="where the service publishes (default: the config's)")
    group.add_argument("--control", metavar="ENDPOINT", help="where the service takes requests (default: the config's)")
    group.add_argument(
        "--key", type=Path, metavar="FILE", help="this client's .key_secret file, with service.key in the same folder"
    )


def chosen_config(arguments: argparse.Namespace) -> Config | None:
    """The config that was named or found, if any.

    None is looked for if an endpoint was given, since that service may run on another machine.
    """
    path = arguments.config if arguments.publish or arguments.control else find_config(arguments.config)
    return load_config(path) if path else None


def connect(arguments: argparse.Namespace) -> Client:
    """A client for the endpoints that the options give, or else the config's, or else the installed service's."""
    config = chosen_config(arguments)
    return Client(
        arguments.publish or (str(config.zmq.publish) if config else INSTALLED_PUBLISH),
        arguments.control or (str(config.zmq.control) if config else INSTALLED_CONTROL),
        key=arguments.key or (config.zmq.client_key if config else None),
    )


def connect_to_running(arguments: argparse.Namespace) -> Client:
    """Like `connect`, but it raises at once if no service is there. A request would first wait for its timeout."""
    client = connect(arguments)
    if not is_listening(client.control):
        raise ServiceUnavailable("no_service", f"No service is at {client.control}. Start it, or give its config.")
    return client


def check_level(level_dbfs: float | None, config: Config) -> None:
    """Refuse a `--level` that is outside what the config allows."""
    min_dbfs, max_dbfs = LEVEL_RANGE_DBFS[0], config.sweep.max_level_dbfs
    if level_dbfs is not None and not min_dbfs <= level_dbfs <= max_dbfs:
        advice = f"Give dBFS from {min_dbfs:g} to {max_dbfs:g}, the config's sweep.max_level_dbfs."
        raise InputError("bad_setting", f"--level is {level_dbfs:g}. {advice}")


@contextmanager
def remembering_level(config: Config, level: "LevelSearch") -> Iterator[None]:
    """However the block ends, store the level that the search has learnt, for later commands and for the service."""
    try:
        yield
    finally:
        if warning := KnownLevel().remember(config, level.learnt_dbfs):
            print(printable(warning), file=sys.stderr)


def last_published(config: Config) -> Message | None:
    """The correction that the player has, as a message. It is the service's last, even if the service has stopped.

    Returns None if there is none, if it is switched off, or if the stored result is damaged. The service reports that.
    """
    from wallsense.daemon.service.result_store import is_switched_on, load_result
    from wallsense.drivers.players.caps import WIDEST_CAPS, capped_correction

    try:
        result = load_result(config.state_dir) if is_switched_on(config.state_dir) else None
        correction = result.messages.get("correction") if result else None
        return capped_correction(correction, WIDEST_CAPS).to_json() if correction else None
    except InputError:
        return None


def last_correction(config: Config) -> "Correction":
    """`last_published` as a filter, which is flat if there is none."""
    from wallsense.dsp.correction.equaliser import FLAT, Correction

    message = last_published(config)
    return Correction.from_json(message) if message else FLAT


def last_steering(config: Config) -> Message | None:
    """The service's last steering, as it is when on. None if there is none, or if the stored result is damaged."""
    from wallsense.daemon.service.result_store import load_result
    from wallsense.drivers.players.caps import WIDEST_CAPS, WIDEST_STEERING, capped_steering

    try:
        result = load_result(config.state_dir)
        steering = result.messages.get("steering") if result else None
        return capped_steering(steering, WIDEST_CAPS, WIDEST_STEERING).to_json() if steering else None
    except InputError:
        return None


class UnsteeredCard:
    """A sound card whose takes are refused if they passed through the service's last steering.

    The doctor would blame the drivers for such a take, and a calibration would store the beam as a driver's sound.
    """

    def __init__(self, card: "AudioBackend", config: Config, profile: "Profile") -> None:
        self._card, self._profile, self._steering = card, profile, last_steering(config)

    def play_and_record(self, excitation: "Floats", tail_s: float) -> "Floats":
        from wallsense.dsp.steering.filters import Steering
        from wallsense.dsp.steering.route import check_sweep_was_not_steered
        from wallsense.dsp.take import Take

        recording, model = self._card.play_and_record(excitation, tail_s), self._profile.model
        if self._steering:
            take = Take(self._profile.channels.microphones(recording), excitation, model.sample_rate)
            check_sweep_was_not_steered(take, model, Steering.from_json(self._steering))
        return recording
