"""`wallsense demo`: the real service and a real subscriber, in a virtual room."""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import zip_longest
from pathlib import Path

from wallsense.calibration.profile import Profile, load_profile, save_profile
from wallsense.cli.plots.pictures import check_plot, plot_analysis
from wallsense.cli.terminal import draw_plan, format_table, print_lines, working
from wallsense.daemon.client import Client
from wallsense.daemon.config import CONFIG_NAME, DEFAULT_VIRTUAL_WALLS, Config, load_config
from wallsense.daemon.protocol.messages import Message, describe
from wallsense.daemon.worker.measurement import Measurement, level_search, open_backend
from wallsense.drivers.cards.virtual.device import VirtualDevice
from wallsense.drivers.files.saving import write_atomically
from wallsense.drivers.files.toml import toml_value
from wallsense.drivers.processes import die_with_parent
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.report import Report, Wall, turn_deg

DEADLINE_S = 600  # it may be run under an emulator
CONFIG = f"""
profile = "device.toml"
audio.backend = "virtual"
virtual.seed = 1
service.deadline_s = {DEADLINE_S}
"""
START = DEFAULT_VIRTUAL_WALLS
SWEEP = [("Measuring a virtual room through the service", START)]
MOVES = [
    ("Synthesised music starts to play in a virtual room", START),
    ("The speaker is pulled 20 cm from the nearer wall", ((0.62, 170.0), (0.85, 260.0))),
    ("The speaker is turned by 30 degrees", ((0.62, 140.0), (0.85, 230.0))),
]
FOUND_WITHIN_M, FOUND_WITHIN_DEG = 0.05, 10.0
PLAN_COLUMNS, PLAN_ROWS = 60, 17
LONGEST_TEMPORARY_FOLDER = 60  # characters: the sockets' paths must fit


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the published report, with the true walls")
    kind = parser.add_mutually_exclusive_group()
    kind.add_argument("--plot", type=Path, metavar="FILE", help="also draw what the speaker hears")
    kind.add_argument("--listen", action="store_true", help="play no sweep: follow two moves through music")


def run(arguments: argparse.Namespace) -> int:
    if arguments.plot:
        check_plot(arguments.plot)
    text = CONFIG + "listen.enabled = true\n" * arguments.listen
    with _virtual_device(text) as config, _service(config) as service:
        messages, published = _subscribe(config, service), dict[str, Message]()
        for sequence, (happening, places) in enumerate(MOVES if arguments.listen else SWEEP, 1):
            truth = [Wall(*place) for place in places]
            if places != START:
                write_atomically(config.path, f"{text}virtual.walls = {toml_value(_places(truth))}\n".encode())
            with working(happening):
                waited_s = _await_result(messages, sequence, published)
            if arguments.plot:
                _plot(arguments.plot, config, truth)
            _show(published, truth, arguments.json, f"{happening}. {waited_s:.1f} s later:" * arguments.listen)
    return 0


def _await_result(messages: Iterator[tuple[str, Message]], sequence: int, published: dict[str, Message]) -> float:
    """Keeps the latest of each topic in `published`. Returns how long it took, once the service had loaded."""
    started_s = time.monotonic()
    while any(published.get(topic, {}).get("sequence") != sequence for topic in ("walls", "correction")):
        topic, message = next(messages)
        published[topic] = message
        if published.get("status", {}).get("stage"):
            started_s = time.monotonic()
        if time.monotonic() - started_s > DEADLINE_S:
            raise MeasurementError("demo_failed", "The walls did not follow. Please report this as a bug.")
    return time.monotonic() - started_s


def _places(walls: Sequence[Wall]) -> list[dict[str, float]]:
    return [{"distance_m": wall.distance_m, "azimuth_deg": wall.azimuth_deg} for wall in walls]


def _show(published: dict[str, Message], truth: Sequence[Wall], as_json: bool, heading: str) -> None:
    found = Report.from_json(published["walls"]).walls
    if as_json:
        print(json.dumps({**published["walls"], "true_walls": _places(truth)}))
    else:
        print(f"\n{heading}\n\n" if heading else "", end="")
        _print(found, truth, published)
    sys.stdout.flush()
    if len(found) != len(truth) or not all(map(_matches, found, truth)):
        raise MeasurementError("demo_failed", "The walls found are not the true ones. Please report this as a bug.")


@contextmanager
def _virtual_device(config_text: str) -> Iterator[Config]:
    parent = None if len(tempfile.gettempdir()) <= LONGEST_TEMPORARY_FOLDER else "/tmp"
    with tempfile.TemporaryDirectory(prefix="wallsense-", dir=parent) as folder:
        Path(folder, CONFIG_NAME).write_text(config_text)
        config = load_config(Path(folder, CONFIG_NAME))
        save_profile(Profile.of(VirtualDevice().model()), config.profile)
        yield config


@contextmanager
def _service(config: Config) -> Iterator[subprocess.Popen[str]]:
    command = [sys.executable, "-P", "-m", "wallsense.cli", "serve", "--config", str(config.path)]
    demo_pid = os.getpid()
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, preexec_fn=lambda: die_with_parent(demo_pid, signal.SIGTERM)
    ) as service:
        try:
            yield service
        finally:
            if service.returncode is None:  # or its log has been read, and closed
                service.terminate()
                service.communicate()


def _subscribe(config: Config, service: subprocess.Popen[str]) -> Iterator[tuple[str, Message]]:
    """It raises as soon as the service is in trouble."""
    told = False
    for topic, message in Client.from_config(config).subscribe_with_ticks():
        if error := message.get("last_error"):
            service.terminate()
            print(service.communicate()[1], end="", file=sys.stderr)
            raise MeasurementError(error["code"], error["message"])
        if service.poll() is not None:
            raise MeasurementError("no_service", f"The service ended early: {service.communicate()[1].strip()}")
        if message.get("stage") == "compiling" and not told:
            told = True
            print("The first run compiles the solver, which takes a while.", file=sys.stderr)
        yield topic, message


def _plot(path: Path, config: Config, truth: Sequence[Wall]) -> None:
    """The service gives out no audio, so this makes the same take again, from the same seed."""
    with working("Drawing"):
        measurement = Measurement(config, load_profile(config.profile), level_search(config, None))
        measurement.record(open_backend(config, measurement.profile))
        plot_analysis(path, measurement.analyse(), title="A virtual living room", truth=truth)


def _print(found: Sequence[Wall], truth: Sequence[Wall], published: dict[str, Message]) -> None:
    print(*filter(None, draw_plan(found, PLAN_COLUMNS, PLAN_ROWS)), "", sep="\n")
    rows = []
    for number, (wall, true) in enumerate(zip_longest(found, truth), 1):
        error = ""
        if wall and true:
            error_mm = 1000 * (wall.distance_m - true.distance_m)
            error = f"{error_mm:+.1f} mm, {turn_deg(wall.azimuth_deg, true.azimuth_deg):+.1f} deg"
        rows.append((str(number), _position(true), _position(wall), error))
    print_lines(format_table(("wall", "true", "found", "error"), rows, "<<<<"))
    print(f"\nplacement: {published['walls']['placement']}")
    print(f"correction: {describe('correction', published['correction'])}")


def _position(wall: Wall | None) -> str:
    return f"{wall.distance_m:.3f} m at {wall.azimuth_deg:5.1f} deg" if wall else "none"


def _matches(wall: Wall, true: Wall) -> bool:
    near = abs(wall.distance_m - true.distance_m) <= FOUND_WITHIN_M
    return near and abs(turn_deg(wall.azimuth_deg, true.azimuth_deg)) <= FOUND_WITHIN_DEG
