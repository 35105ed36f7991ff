"""`wallsense measure`: one measurement, through the service if it is running, else directly."""

import argparse
import json
import math
import shlex
import sys
from collections.abc import Callable
from datetime import datetime
from pathlib import Path

from wallsense.base.text import printable
from wallsense.cli.service_options import add_options, chosen_config, connect, last_published, remembering_level
from wallsense.cli.terminal import print_report, show, working
from wallsense.daemon.client import Client
from wallsense.daemon.config import Config
from wallsense.daemon.level import KnownLevel
from wallsense.daemon.protocol.endpoints import is_listening
from wallsense.daemon.protocol.messages import SWEEP, Message
from wallsense.daemon.service.schedule import refuse_in_quiet_hours
from wallsense.daemon.worker import numba_cache
from wallsense.drivers.players.pausing import paused
from wallsense.dsp.errors import InputError, MeasurementError, WallsenseError
from wallsense.dsp.report import failure_json
from wallsense.dsp.settings import LEVEL_RANGE_DBFS


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the report, or the failure, as JSON")
    parser.add_argument(
        "--level", type=float, metavar="DBFS", help="play at this level alone, -60 up to the config's cap"
    )
    parser.add_argument("--save", type=Path, metavar="DIR", help="keep the recording and the profile in a new folder")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw what the speaker hears")
    parser.epilog = "The service gives out no audio, so --save and --plot use the sound card with your own rights."
    add_options(parser)


def run(arguments: argparse.Namespace) -> int:
    try:
        report, write_files = _measure(arguments)
    except WallsenseError as error:
        if arguments.json:
            print(json.dumps(failure_json(SWEEP, error)))
        raise
    if arguments.json:
        print(json.dumps(report))
    else:
        print_report(report)
    write_files()  # last, so that a full disk does not cost the report
    return 0


def _measure(arguments: argparse.Namespace) -> tuple[Message, Callable[[], None]]:
    """The report, and what writes the take and the plot that were asked for."""
    least, most = LEVEL_RANGE_DBFS
    if arguments.level is not None and not least <= arguments.level <= most:
        advice = f"Give decibels against full scale, from {least:g} to {most:g}, such as --level -30."
        raise InputError("bad_setting", f"--level is {arguments.level:g}. {advice}")
    client, config = connect(arguments), chosen_config(arguments)
    needs_audio = arguments.save or arguments.plot
    if not needs_audio and is_listening(client.control):
        return _measure_through(client, arguments.level), lambda: None
    if arguments.control and not needs_audio:
        raise MeasurementError("no_service", f"No service is at {client.control}. Start it, or check the endpoint.")
    if config is None:
        reason = "--save and --plot measure directly" if needs_audio else "No service is running"
        raise InputError("no_config", f"{reason}, and there is no config. Give --config, or run `wallsense init`.")
    return _measure_directly(config, arguments)


def _measure_through(client: Client, level_dbfs: float | None) -> Message:
    waiting = False

    def tell(status: Message) -> None:
        nonlocal waiting
        wait_s = status["next_sweep_in_s"] if status["waiting_for"] == "interval" else None
        if wait_s and not waiting:
            show(f"Waiting {math.ceil(wait_s)} s for the least interval between sweeps, sweep.min_interval_s...")
        elif waiting and not wait_s:
            show("Measuring...")
        waiting = bool(wait_s)

    with working("Measuring through the service"):
        return client.measure(level_dbfs, tell)


def _measure_directly(config: Config, arguments: argparse.Namespace) -> tuple[Message, Callable[[], None]]:
    from wallsense.daemon.worker.measurement import (
        Measurement,
        checked_profile,
        level_search,
        open_backend,
        prepare_folder,
        save_take,
    )

    def save(outcome: Message) -> None:
        if arguments.save:
            command = save_take(arguments.save, measurement, outcome)
            advice = f"It holds sound from the room. To repeat the analysis there: {shlex.join(command)}"
            note = f"Saved in {arguments.save}. {advice if command else 'Nothing was recorded.'}"
            print(printable(note), file=sys.stderr)

    refuse_in_quiet_hours(config, datetime.now().time())
    level = level_search(config, KnownLevel().recall(config), arguments.level)
    measurement = Measurement(config, checked_profile(config), level, last_published(config))
    if arguments.save:
        prepare_folder(arguments.save)
    if arguments.plot:
        from wallsense.cli.plots.pictures import check_plot, plot_analysis

        check_plot(arguments.plot)
    try:
        with remembering_level(config, level), working("Measuring"):
            backend = open_backend(config, measurement.profile)
            with paused(config.player, config.state_dir):
                measurement.record(backend)
            numba_cache.load(config.state_dir)
            report = measurement.message(analysis := measurement.analyse())
    except WallsenseError as error:
        save(failure_json(SWEEP, error))
        raise

    def write_files() -> None:
        save(report)
        if arguments.plot:
            plot_analysis(arguments.plot, analysis, correction=config.correction)

    return report, write_files
