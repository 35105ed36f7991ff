"""`wallsense serve`: the service."""

import argparse
from pathlib import Path


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", type=Path, required=True, metavar="FILE", help="the service's TOML config")
    parser.add_argument("--check", action="store_true", help="validate the config and its profile, and exit")


def run(arguments: argparse.Namespace) -> int:
    from wallsense.daemon.config import load_config
    from wallsense.daemon.service import main as service
    from wallsense.daemon.service.systemd import start_logging

    config = load_config(arguments.config)
    if arguments.check:
        service.check(config)
        print("The config and its profile are valid.")
    else:
        start_logging()
        service.serve(config)
    return 0
