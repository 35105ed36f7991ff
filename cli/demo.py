"""`wallsense demo`: run the real service and a real subscriber in a virtual room, and compare with the true walls.

The demo writes a config and a profile into a temporary folder, and starts `wallsense serve` there. With `--listen` it
then moves the speaker by rewriting the room's walls in that config, which the service reloads. `--steer` does
the same with a round speaker, whose music is steered all the while. `--web` leaves the moving to the user.
"""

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
from functools import partial
from itertools import zip_longest
from pathlib import Path

import tomlkit

from wallsense.calibration.profile import Profile, load_profile, save_profile
from wallsense.cli.demo_seat import Seat
from wallsense.cli.plots.pictures import SteeredScene, check_plot, plot_analysis, plot_steering
from wallsense.cli.terminal import draw_plan, format_table, print_lines, working
from wallsense.daemon.client import Client
from wallsense.daemon.config import CONFIG_NAME, DEFAULT_VIRTUAL_WALLS, Config, WebConfig, load_config
from wallsense.daemon.protocol.messages import Message, describe
from wallsense.daemon.worker.measurement import Measurement, level_search, open_backend
from wallsense.drivers.cards.virtual.device import VirtualDevice, round_drivers, round_speaker
from wallsense.drivers.files.saving import write_atomically
from wallsense.drivers.processes import die_with_parent
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.report import Report, Wall, turn_deg
from wallsense.dsp.steering.filters import Steering

DEADLINE_S = 600  # For each result. It is long, because the demo may be run under an emulator.
CONFIG = f"""
profile = "device.toml"
audio.backend = "virtual"
virtual.seed = 1
service.deadline_s = {DEADLINE_S}
"""
WEB_CONFIG = """
name = "Demo speaker"
steering.enabled = true
sweep.min_interval_s = 0
"""
# Each scene has a caption, and the true walls as distances in metres and azimuths in degrees.
SWEEP_SCENES = [("Measuring a virtual room through the service", DEFAULT_VIRTUAL_WALLS)]
LISTENING_SCENES = [
    ("Synthesised music starts to play in a virtual room", DEFAULT_VIRTUAL_WALLS),
    ("The speaker is pulled 20 cm from the nearer wall", ((0.62, 170.0), (0.85, 260.0))),
    ("The speaker is turned by 30 degrees", ((0.62, 140.0), (0.85, 230.0))),
]
STEERING_SCENES = [
    ("A round speaker with four drivers plays in a corner", DEFAULT_VIRTUAL_WALLS),
    ("The speaker is turned by 75 degrees", ((0.42, 95.0), (0.85, 185.0))),
]
ROUND_DRIVERS = 4
MIN_STEERED_DB = 6.0  # The demo fails unless the steering lowers the walls' echoes at the seat by this much.
FOUND_WITHIN_M, FOUND_WITHIN_DEG = 0.05, 10.0  # The demo fails if a wall is further than this from the true one.
PLAN_COLUMNS, PLAN_ROWS = 60, 17
MAX_FOLDER_CHARACTERS = 60  # In the temporary folder's path. The sockets lie in it, and their paths have a limit.


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the published report and the true walls, as JSON")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw a picture, as .png, .svg or .pdf")
    kind = parser.add_mutually_exclusive_group()
    kind.add_argument("--steer", action="store_true", help="turn a round speaker that steers its sound from the walls")
    kind.add_argument(
        "--listen", action="store_true", help="play no sweep, and follow the speaker through two moves by its music"
    )
    parser.add_argument(
        "--web", action="store_true", help="serve the owner's page, on which the speaker can be dragged"
    )
    parser.add_argument("--port", type=int, metavar="N", help=f"for --web (default: {WebConfig().port})")


def run(arguments: argparse.Namespace) -> int:
    if arguments.web:
        return _serve_page(arguments)
    if arguments.port is not None:
        raise InputError("bad_usage", "--port is for the page. Add --web.")
    if arguments.plot and arguments.listen:
        raise InputError("bad_usage", "--listen has no picture. Give --plot alone, or with --steer.")
    if arguments.plot:
        check_plot(arguments.plot)
    config_text, scenes, model = CONFIG, SWEEP_SCENES, VirtualDevice().model()
    topics, steered = ["walls", "correction"], []
    if arguments.listen:
        config_text, scenes = CONFIG + "listen.enabled = true\n", LISTENING_SCENES
    if arguments.steer:
        config_text = CONFIG + "listen.enabled = true\nsteering.enabled = true\n"
        scenes, model = STEERING_SCENES, round_speaker(ROUND_DRIVERS)
        topics.append("steering")
    with _virtual_device(config_text, model) as config, _running_service(config) as service:
        messages = _subscribe(config, service)
        newest: dict[str, Message] = {}
        for sequence, (caption, places) in enumerate(scenes, 1):
            truth = [Wall(*place) for place in places]
            if places != DEFAULT_VIRTUAL_WALLS:
                _set_walls(config, config_text, truth)
            with working(caption):
                waited_s = _await_result(messages, topics, sequence, newest)
            if arguments.plot and not arguments.steer:
                _plot(arguments.plot, config, truth)
            if len(scenes) > 1 and not arguments.json:
                print(f"\n{caption}. {waited_s:.1f} s later:\n")
            _show_and_check(newest, truth, arguments.json)
            if arguments.steer:
                steered.append(_listen_at_seat(caption, newest, truth, arguments.json))
    if arguments.plot and arguments.steer:
        with working("Drawing"):
            plot_steering(arguments.plot, model, steered)
    return 0


def _serve_page(arguments: argparse.Namespace) -> int:
    """The speaker is the round one, so that the page has a beam to show."""
    from wallsense.cli import demo_web
    from wallsense.cli.web import checked_port

    if arguments.plot or arguments.json:
        raise InputError("bad_usage", "--web shows everything on its page. Leave --plot and --json out.")
    port = checked_port(arguments.port, WebConfig())
    config_text = CONFIG + WEB_CONFIG + ("listen.enabled = true\n" if arguments.listen else "")
    with _virtual_device(config_text, round_speaker(ROUND_DRIVERS)) as config:
        set_walls = partial(_set_walls, config, config_text)
        set_walls(demo_web.START.walls())
        with _running_service(config) as service:
            print("Open this in a browser. Nothing will sound, and Ctrl-C ends the demo.", file=sys.stderr)
            demo_web.serve(config, service, set_walls, port)
    return 0


def _set_walls(config: Config, config_text: str, walls: Sequence[Wall]) -> None:
    room_text = tomlkit.dumps({"virtual": {"walls": _as_tables(walls)}})
    write_atomically(config.path, (config_text + room_text).encode())


@contextmanager
def _virtual_device(config_text: str, model: DeviceModel) -> Iterator[Config]:
    """A temporary folder with this config, and with the profile of this virtual device."""
    parent = None if len(tempfile.gettempdir()) <= MAX_FOLDER_CHARACTERS else "/tmp"
    with tempfile.TemporaryDirectory(prefix="wallsense-", dir=parent) as folder:
        Path(folder, CONFIG_NAME).write_text(config_text)
        config = load_config(Path(folder, CONFIG_NAME))
        save_profile(Profile.of(model), config.profile)
        yield config


@contextmanager
def _running_service(config: Config) -> Iterator[subprocess.Popen[str]]:
    command = [sys.executable, "-P", "-m", "wallsense.cli", "serve", "--config", str(config.path)]
    demo_pid = os.getpid()
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, preexec_fn=lambda: die_with_parent(demo_pid, signal.SIGTERM)
    ) as service:
        try:
            yield service
        finally:
            if service.returncode is None:  # otherwise `_subscribe` has already read and closed its log
                service.terminate()
                service.communicate()


def _subscribe(config: Config, service: subprocess.Popen[str]) -> Iterator[tuple[str, Message]]:
    """The service's messages with their topics. This raises as soon as the service reports an error, or ends."""
    has_mentioned_compiling = False
    for topic, message in Client.from_config(config).subscribe_with_ticks():
        if error := message.get("last_error"):
            service.terminate()
            print(service.communicate()[1], end="", file=sys.stderr)
            raise MeasurementError(error["code"], error["message"])
        if service.poll() is not None:
            raise MeasurementError("no_service", f"The service ended early: {service.communicate()[1].strip()}")
        if message.get("stage") == "compiling" and not has_mentioned_compiling:
            has_mentioned_compiling = True
            print("The first run compiles the solver, which takes a while.", file=sys.stderr)
        yield topic, message


def _await_result(
    messages: Iterator[tuple[str, Message]], topics: Sequence[str], sequence: int, newest: dict[str, Message]
) -> float:
    """Read messages into `newest`, by topic, until all of `topics` have this sequence number.

    Returns the seconds that it took. The clock restarts while the service's status has a stage, such as compiling.
    """
    started_s = time.monotonic()
    while any(newest.get(topic, {}).get("sequence") != sequence for topic in topics):
        topic, message = next(messages)
        newest[topic] = message
        if newest.get("status", {}).get("stage"):
            started_s = time.monotonic()
        if time.monotonic() - started_s > DEADLINE_S:
            raise MeasurementError("demo_failed", "The service published no new walls. Please report this as a bug.")
    return time.monotonic() - started_s


def _plot(path: Path, config: Config, truth: Sequence[Wall]) -> None:
    """The service gives out no audio, so this makes the same take again, from the same seed."""
    with working("Drawing"):
        measurement = Measurement(config, load_profile(config.profile), level_search(config, None))
        measurement.record(open_backend(config, measurement.profile))
        plot_analysis(path, measurement.analyse(), title="A virtual living room", truth=truth)


def _show_and_check(newest: dict[str, Message], truth: Sequence[Wall], as_json: bool) -> None:
    found = Report.from_json(newest["walls"]).walls
    if as_json:
        print(json.dumps({**newest["walls"], "true_walls": _as_tables(truth)}))
    else:
        plan = [line for line in draw_plan(found, PLAN_COLUMNS, PLAN_ROWS) if line]
        print_lines([*plan, "", *_comparison_table(found, truth), ""])
        print(f"placement: {newest['walls']['placement']}")
        print(f"correction: {describe('correction', newest['correction'])}")
    sys.stdout.flush()
    if len(found) != len(truth) or not all(map(_matches, found, truth)):
        raise MeasurementError("demo_failed", "The walls found are not the true ones. Please report this as a bug.")


def _listen_at_seat(caption: str, newest: dict[str, Message], truth: Sequence[Wall], as_json: bool) -> SteeredScene:
    """Play the published steering to a seat in the virtual room, and say what it does to the walls' echoes."""
    steering = Steering.from_json(newest["steering"])
    seat = Seat.facing(round_drivers(ROUND_DRIVERS), truth, steering)
    alike_db, steered_db = seat.echo_db(seat.alike), seat.echo_db(seat.steered)
    if not as_json:
        print(f"steering: {describe('steering', newest['steering'])}")
        print(f"the walls' echoes at a seat: {alike_db:+.1f} dB with all drivers alike, {steered_db:+.1f} dB steered")
    if steered_db > alike_db - MIN_STEERED_DB:
        raise MeasurementError("demo_failed", "The steering did not weaken the echoes. Please report this as a bug.")
    return SteeredScene(caption, Report.from_json(newest["walls"]), truth, steering, seat)


def _comparison_table(found: Sequence[Wall], truth: Sequence[Wall]) -> list[str]:
    rows = []
    for number, (wall, true) in enumerate(zip_longest(found, truth), 1):
        error = ""
        if wall and true:
            error_mm = 1000 * (wall.distance_m - true.distance_m)
            error = f"{error_mm:+.1f} mm, {turn_deg(wall.azimuth_deg, true.azimuth_deg):+.1f} deg"
        rows.append((str(number), _position(true), _position(wall), error))
    return format_table(("wall", "true", "found", "error"), rows, "<<<<")


def _as_tables(walls: Sequence[Wall]) -> list[dict[str, float]]:
    """The walls as they are written in TOML and in JSON."""
    return [{"distance_m": wall.distance_m, "azimuth_deg": wall.azimuth_deg} for wall in walls]


def _position(wall: Wall | None) -> str:
    return f"{wall.distance_m:.3f} m at {wall.azimuth_deg:5.1f} deg" if wall else "none"


def _matches(wall: Wall, true: Wall) -> bool:
    is_near = abs(wall.distance_m - true.distance_m) <= FOUND_WITHIN_M
    return is_near and abs(turn_deg(wall.azimuth_deg, true.azimuth_deg)) <= FOUND_WITHIN_DEG
