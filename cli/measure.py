"""`wallsense measure`: make one measurement, and print its report.

If the service is running, it is asked to measure. Otherwise this process opens the sound card itself. It also does that
for `--save` and `--plot`, because they need the audio, and the service gives none out.
"""

import argparse
import json
import math
import shlex
import sys
from collections.abc import Callable
from datetime import datetime
from pathlib import Path

from wallsense.base.text import printable
from wallsense.cli.service_options import (
    add_options,
    chosen_config,
    connect,
    last_published,
    last_steering,
    remembering_level,
)
from wallsense.cli.terminal import print_report, show_progress, working
from wallsense.daemon.choices import with_choices
from wallsense.daemon.client import Client
from wallsense.daemon.config import Config
from wallsense.daemon.level import KnownLevel
from wallsense.daemon.protocol.endpoints import is_listening
from wallsense.daemon.protocol.messages import SWEEP, Message
from wallsense.daemon.service.schedule import refuse_in_quiet_hours
from wallsense.drivers.players.pausing import paused
from wallsense.dsp.errors import InputError, MeasurementError, WallsenseError
from wallsense.dsp.report import failure_json
from wallsense.dsp.settings import LEVEL_RANGE_DBFS


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--json", action="store_true", help="print the report, or the failure, as JSON")
    add("--level", type=float, metavar="DBFS", help="play at this level alone, from -60 up to sweep.max_level_dbfs")
    add("--save", type=Path, metavar="DIR", help="keep the recording and the profile in this new folder")
    add("--plot", type=Path, metavar="FILE", help="draw what the speaker hears, as .png, .svg or .pdf")
    parser.epilog = (
        "The service gives out no audio, so --save and --plot open the sound card directly. That needs access to it."
    )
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
    write_files()  # this comes last, so that a full disk does not cost the user the report
    return 0


def _measure(arguments: argparse.Namespace) -> tuple[Message, Callable[[], None]]:
    """Returns the report, and a function that writes the files for `--save` and `--plot`."""
    min_dbfs, max_dbfs = LEVEL_RANGE_DBFS
    if arguments.level is not None and not min_dbfs <= arguments.level <= max_dbfs:
        advice = f"Give decibels relative to full scale, from {min_dbfs:g} to {max_dbfs:g}, such as --level -30."
        raise InputError("bad_setting", f"--level is {arguments.level:g}. {advice}")
    client, config = connect(arguments), chosen_config(arguments)
    needs_audio = arguments.save or arguments.plot
    if not needs_audio and is_listening(client.control):
        return measure_through_service(client, arguments.level), lambda: None
    if arguments.control and not needs_audio:
        raise MeasurementError("no_service", f"No service is at {client.control}. Start it, or check the endpoint.")
    if config is None:
        reason = "--save and --plot measure directly" if needs_audio else "No service is running"
        raise InputError("no_config", f"{reason}, and there is no config. Give --config, or run `wallsense init`.")
    return _measure_directly(with_choices(config), arguments)


def measure_through_service(client: Client, level_dbfs: float | None) -> Message:
    was_waiting = False

    def on_status(status: Message) -> None:
        """Tell the user when the service holds the request back, and when it goes on."""
        nonlocal was_waiting
        wait_s = status["next_sweep_in_s"] if status["waiting_for"] == "interval" else None
        if wait_s and not was_waiting:
            show_progress(f"Waiting {math.ceil(wait_s)} s, since sweeps must be sweep.min_interval_s apart...")
        elif was_waiting and not wait_s:
            show_progress("Measuring...")
        was_waiting = bool(wait_s)

    with working("Measuring through the service"):
        return client.measure(level_dbfs, on_status)


def _measure_directly(config: Config, arguments: argparse.Namespace) -> tuple[Message, Callable[[], None]]:
    # These load numpy, which a request to the service does not need.
    from wallsense.daemon.worker.measurement import (
        Measurement,
        checked_profile,
        level_search,
        load_compiled_code,
        open_backend,
        prepare_folder,
        save_take,
    )

    refuse_in_quiet_hours(config, datetime.now().time())
    level = level_search(config, KnownLevel().recall(config), arguments.level)
    measurement = Measurement(config, checked_profile(config), level, last_published(config), last_steering(config))
    if arguments.save:
        prepare_folder(arguments.save)
    if arguments.plot:
        from wallsense.cli.plots.pictures import check_plot, plot_analysis, plot_refused_measurement

        check_plot(arguments.plot)

    def save_if_asked(report_or_failure: Message) -> None:
        if not arguments.save:
            return
        note = "Nothing was recorded."
        if command := save_take(arguments.save, measurement, report_or_failure):
            note = f"It holds sound from the room. To repeat the analysis there: {shlex.join(command)}"
        print(printable(f"Saved in {arguments.save}. {note}"), file=sys.stderr)

    try:
        with remembering_level(config, level), working("Measuring"):
            backend = open_backend(config, measurement.profile)
            with paused(config.player, config.state_dir):
                measurement.record(backend)
            load_compiled_code(config.state_dir)
            analysis = measurement.analyse()
            report = measurement.message(analysis)
    except WallsenseError as error:
        save_if_asked(failure_json(SWEEP, error))
        if arguments.plot:
            plot_refused_measurement(arguments.plot, error, measurement)
        raise

    def write_files() -> None:
        save_if_asked(report)
        if arguments.plot:
            plot_analysis(arguments.plot, analysis, correction=config.correction)

    return report, write_files
