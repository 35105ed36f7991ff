"""`wallsense serve`: the service."""

import argparse

from wallsense.cli.service_options import add_config_option
from wallsense.daemon.config import CONFIG_NAME, INSTALLED_CONFIG, find_config, load_config
from wallsense.daemon.service import main as service
from wallsense.daemon.service.systemd import notify, start_logging
from wallsense.dsp.errors import InputError, WallsenseError


def configure(parser: argparse.ArgumentParser) -> None:
    add_config_option(parser)
    parser.add_argument("--check", action="store_true", help="validate the config and its profile, and exit")


def run(arguments: argparse.Namespace) -> int:
    try:
        _run(arguments)
    except WallsenseError as error:
        if not arguments.check:
            notify(f"STATUS={error} [{error.code}]")  # which `systemctl status` shows after this process has gone
        raise
    return 0


def _run(arguments: argparse.Namespace) -> None:
    if not (path := find_config(arguments.config)):
        advice = "Give --config, or run `wallsense init`."
        raise InputError("no_config", f"There is no ./{CONFIG_NAME} and no {INSTALLED_CONFIG}. {advice}")
    config = load_config(path)
    if arguments.check:
        service.check(config)
        print("The config and its profile are valid.")
    else:
        start_logging()
        service.serve(config)
