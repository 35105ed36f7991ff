"""`wallsense status`: what the service is doing, where it thinks it stands, and its filter."""

import argparse
import json
from contextlib import suppress
from datetime import timedelta

from wallsense.base.text import printable
from wallsense.cli.service_options import add_options, connect_to_running
from wallsense.daemon.protocol.messages import describe
from wallsense.dsp.errors import MeasurementError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the status message as JSON")
    add_options(parser)


def run(arguments: argparse.Namespace) -> int:
    client = connect_to_running(arguments)
    status = client.status()
    if arguments.json:
        print(json.dumps(status))
        return 0
    rows = {"Service": describe("status", status), "Walls": "not measured yet."}
    with suppress(MeasurementError):  # the first row says why there is none
        rows["Walls"] = describe("walls", client.latest())
        rows["Correction"] = describe("correction", client.correction())
    if status["age_s"] is not None:
        rows["Measured"] = f"{timedelta(seconds=round(status['age_s']))} ago."
    if status["next_sweep_in_s"] is not None:
        rows["Next sweep"] = f"in {timedelta(seconds=round(status['next_sweep_in_s']))}."
    if "version" in status:  # the running service's, which after an upgrade by pip is not this command's
        rows["Version"] = printable(status["version"])
    for label, text in rows.items():
        print(f"{label + ':':12}{text}")
    return 0
