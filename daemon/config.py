"""The config: one TOML file that the service and the commands share. docs/configuration.md describes every key.

Each table of the file is a dataclass whose annotations and defaults declare its keys. Some of those classes live here,
and others beside the code that uses them. `base/schema.py` checks a file against them. What remains for `load_config`
is the rules that join several keys, and the defaults that depend on another key or on where the file is.

To add a key, add a field to its table's class. To add a table, add a field to `Config`.
"""

import os
import re
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import astuple, dataclass, field, fields
from datetime import time
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

from msgspec import Meta

from wallsense.base.errors import InputError
from wallsense.base.schema import FieldError, Text, between, convert, keys_of, naming_source, wanted
from wallsense.calibration.doctor.findings import Limits, Line
from wallsense.daemon.protocol.endpoints import DEFAULT_CLIENT, Endpoint, TcpEndpoint, parse_endpoint, secret_path
from wallsense.drivers.cards.virtual.room import Room, living_room
from wallsense.drivers.files.toml import read_toml, resolve_path
from wallsense.drivers.players.export_settings import ExportSettings, FollowConfig
from wallsense.drivers.players.pausing import PLAYER, PlayerConfig
from wallsense.drivers.processes import DEFAULT_WORKER_LIMIT_MB
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.report import Wall
from wallsense.dsp.settings import (
    CHANNEL_RANGE,
    DEFAULT_CAP_DBFS,
    LEVEL_RANGE_DBFS,
    MAX_DISTANCE_RANGE_M,
    SWEEP_S,
    Settings,
)
from wallsense.dsp.steering.settings import SteeringSettings

CONFIG_FORMAT = 1
CONFIG_NAME = "wallsense.toml"
INSTALLED_CONFIG = Path("/etc/wallsense") / CONFIG_NAME
INSTALLED_STATE_DIR = Path("/var/lib/wallsense")
INSTALLED_PUBLISH = "ipc:///run/wallsense/walls.sock"
INSTALLED_CONTROL = "ipc:///run/wallsense/control.sock"
DEFAULT_VIRTUAL_WALLS = ((0.42, 170.0), (0.85, 260.0))  # each wall's distance in metres and azimuth in degrees
DAY_S = 86_400
PORT_RANGE = (1, 65_535)
CLOCK_FORM = r"([01]?[0-9]|2[0-3]|24(?=:00)):([0-5][0-9])"  # from 0:00 to 24:00
HOURS_FORM = re.compile(rf"\s*{CLOCK_FORM}\s*[-–]\s*{CLOCK_FORM}\s*")
WANTED_DAY = 'two different times of day, as "09:00-20:00"'
WANTED_NIGHT = 'two different times of day, as "22:00-07:30"'


@dataclass(frozen=True, slots=True)
class AudioConfig:
    """The sound card. A device that is None is the system's default."""

    backend: Literal["portaudio", "virtual"] = "portaudio"
    input_device: Text | None = None
    output_device: Text | None = None


@dataclass(frozen=True, slots=True)
class SweepConfig:
    level_dbfs: Annotated[float, between(*LEVEL_RANGE_DBFS)] | None = None  # None lets wallsense search for a level
    max_level_dbfs: Annotated[float, between(*LEVEL_RANGE_DBFS)] = DEFAULT_CAP_DBFS
    duration_s: Annotated[float, between(0.25, 5)] = SWEEP_S
    count: Annotated[int, between(1, 8)] = 1  # how many sweeps one measurement combines
    min_interval_s: Annotated[float, between(0, DAY_S)] = 10.0  # from the end of one measurement to the next


@dataclass(frozen=True, slots=True)
class ListenConfig:
    enabled: bool = False
    reference_device: Text | None = None  # None means the microphones' card
    reference_channels: tuple[Annotated[int, between(*CHANNEL_RANGE)], ...] = ()  # if empty, the profile decides


@dataclass(frozen=True, slots=True)
class SeatConfig:
    """What `wallsense seat` measures with."""

    microphone: Text | None = None  # the input device of a measurement microphone
    microphone_channel: Annotated[int, between(*CHANNEL_RANGE)] = 0
    microphone_calibration: Path | None = None
    subwoofer_channels: tuple[Annotated[int, between(*CHANNEL_RANGE)], ...] = ()  # outputs that feed only a subwoofer
    player_device: Text | None = None  # where the music is played to, ahead of our filter. None means the sweep's route
    settle_s: Annotated[float, between(0, 120)] = 10.0  # how long the player may take to fade to another filter


@dataclass(frozen=True, slots=True)
class Hours:
    """A part of each day in local time, which may span midnight. If it ends when it starts, it is the whole day."""

    start: time
    end: time

    def __contains__(self, clock: time) -> bool:
        if self.start < self.end:
            return self.start <= clock < self.end
        return clock >= self.start or clock < self.end

    @property
    def whole_day(self) -> bool:
        return self.start == self.end

    def __str__(self) -> str:
        return f"{self.start:%H:%M}-{self.end:%H:%M}"


@dataclass(frozen=True, slots=True)
class ScheduleConfig:
    at_start: Literal["if_unknown", "always", "never"] = "if_unknown"
    every_s: Annotated[float, between(1, 366 * DAY_S)] | None = None
    day: Hours = Hours(time(9), time(20))  # when the service may sweep without being asked
    quiet_hours: Hours | None = None  # when it may not sweep even on request
    trust_clock: bool = False  # whether to rely on a clock that has not been synchronised

    def is_quiet_at(self, clock: time) -> bool:
        return self.quiet_hours is not None and clock in self.quiet_hours


@dataclass(frozen=True, slots=True)
class ZmqConfig:
    publish: Endpoint
    control: Endpoint
    group: Text | None = None  # the Unix group that may open ipc sockets
    keys: Path | None = None  # the folder of CURVE keys

    @property
    def client_key(self) -> Path | None:
        """The secret key with which commands on this machine reach a TCP endpoint."""
        return secret_path(self.keys, DEFAULT_CLIENT) if self.keys else None


@dataclass(frozen=True, slots=True)
class ServiceConfig:
    heartbeat_s: Annotated[float, between(0.1, 600)] = 5.0  # the longest time between two status messages
    deadline_s: Annotated[float, between(1, 600)] = 20.0  # how long a worker may make no progress
    max_memory_mb: Annotated[float, between(256, 1_000_000)] = DEFAULT_WORKER_LIMIT_MB  # for one worker


@dataclass(frozen=True, slots=True)
class WebConfig:
    port: Annotated[int, between(*PORT_RANGE)] = 8426


@dataclass(frozen=True, slots=True)
class _FixtureWall:
    """The wall of a production line's fixture."""

    distance_m: Annotated[float, between(0.1, MAX_DISTANCE_RANGE_M[1])]
    azimuth_deg: Annotated[float, between(-360, 360)]


@dataclass(frozen=True, slots=True)
class _VirtualWall:
    distance_m: Annotated[float, between(0.1, 20)]
    azimuth_deg: Annotated[float, between(0, 360)]
    reflectance: Annotated[float, between(0, 1)] = 0.9


@dataclass(frozen=True, slots=True)
class VirtualConfig:
    """The simulated room that stands in for a sound card."""

    walls: tuple[_VirtualWall, ...] = tuple(_VirtualWall(*place) for place in DEFAULT_VIRTUAL_WALLS)
    noise_dbfs: Annotated[float, between(-140, 0)] = -70.0  # on each microphone
    seed: Annotated[int, between(0, 2**32)] | None = None  # with a seed, every take has the same noise and latency

    @property
    def room(self) -> Room:
        return living_room(*map(astuple, self.walls))


@dataclass(frozen=True, slots=True, kw_only=True)
class Config:
    """A config file, checked and with its defaults filled in. Every path is absolute."""

    path: Path  # the file itself
    name: Annotated[str, Meta(min_length=1, max_length=64)] = field(default_factory=socket.gethostname)
    profile: Path
    state_dir: Path
    audio: AudioConfig
    sweep: SweepConfig = SweepConfig()
    listen: ListenConfig = ListenConfig()
    schedule: ScheduleConfig
    analysis: Settings = field(default_factory=Settings)
    correction: CorrectionSettings
    steering: SteeringSettings = field(default_factory=SteeringSettings)
    seat: SeatConfig = SeatConfig()
    follow: FollowConfig
    player: PlayerConfig
    zmq: ZmqConfig
    service: ServiceConfig = ServiceConfig()
    web: WebConfig = WebConfig()
    line: Line
    virtual: VirtualConfig = VirtualConfig()


# The file has the fields of Config, with these differences. A table that is listed here is read as a dict, from which
# `_build_config` makes its class.
_CONFIG_FILE = keys_of(
    Config,
    path=None,
    format=Annotated[int, between(1, CONFIG_FORMAT)],
    state_dir=Path,
    audio=keys_of(AudioConfig, device=Text),
    schedule=keys_of(
        ScheduleConfig, day=Annotated[str, wanted(WANTED_DAY)], quiet_hours=Annotated[str, wanted(WANTED_NIGHT)]
    ),
    correction=keys_of(CorrectionSettings, house_curve=Path),
    follow=keys_of(FollowConfig, ExportSettings, export=None, names_format=None),
    player=keys_of(PlayerConfig),
    zmq=keys_of(ZmqConfig, publish=Text, control=Text),
    line=keys_of(Line, Limits, limits=None, wall=_FixtureWall),
)


def find_config(given: Path | None) -> Path | None:
    """The given path, or else the config in this folder, or else the installed one. None if there is none."""
    return given or next((path for path in (Path(CONFIG_NAME), INSTALLED_CONFIG) if os.access(path, os.R_OK)), None)


def load_config(path: str | Path) -> Config:
    """Read and check a config. The files that it names, such as the profile, are not opened.

    Raises:
        InputError: naming the file and the key.
    """
    path = Path(os.path.abspath(path))  # noqa: PTH100 - `resolve` would follow a link out of the config's folder
    values = read_toml(path)
    if "array" in values and "profile" not in values:
        raise InputError("bad_config", f"{path} is a profile. Give the config whose `profile` key names it.")
    decode_path = partial(_decode_path, path)
    tables = convert(values, _CONFIG_FILE, source=path, code="bad_config", dec_hook=decode_path, is_toml=True)
    tables.pop("format", None)
    with naming_source(path, "bad_config"):
        config = _build_config(tables, path)
        _check_config(config)
    return config


def _decode_path(file: Path, _kind: type, name: object) -> Path:
    """msgspec's hook for the one type in a config that it does not know."""
    if not isinstance(name, str) or not name or "\0" in name:
        raise ValueError("not a path")
    return resolve_path(name, file)


def _build_config(tables: dict[str, Any], path: Path) -> Config:
    # The service cannot write to the installed config's folder, so its state and sockets default to other places.
    is_installed = path.parent == INSTALLED_CONFIG.parent
    is_listening = tables.get("listen", ListenConfig()).enabled
    built = {
        "state_dir": tables.get("state_dir", INSTALLED_STATE_DIR if is_installed else path.parent / "state"),
        "audio": _audio(**tables.get("audio", {})),
        "schedule": _schedule(tables.get("schedule", {}), is_listening),
        "correction": CorrectionSettings(**tables.get("correction", {})),
        "follow": _follow(tables.get("follow", {})),
        "player": _player(tables.get("player", {})),
        "zmq": _zmq(tables.get("zmq", {}), path.parent, is_installed),
        "line": _line(tables["line"]) if "line" in tables else Line(),
    }
    return Config(path=path, **(tables | built))


def _check_config(config: Config) -> None:
    """Refuse values that are each within their limits, but do not fit together."""
    level_dbfs, cap_dbfs = config.sweep.level_dbfs, config.sweep.max_level_dbfs
    if level_dbfs is not None and level_dbfs > cap_dbfs:
        raise FieldError.wrong("sweep.level_dbfs", level_dbfs, f"at most {cap_dbfs:g}, or raise sweep.max_level_dbfs")
    fixture, max_distance_m = config.line.wall, config.analysis.max_distance_m
    if fixture and fixture.distance_m > max_distance_m:
        advice = f"at most {max_distance_m:g}, or raise analysis.max_distance_m"
        raise FieldError.wrong("line.wall.distance_m", fixture.distance_m, advice)
    with _blaming("virtual.walls"):
        _ = config.virtual.room  # building the room checks that its walls form a box


def _audio(device: str | None = None, **keys: Any) -> AudioConfig:
    """`device` is the default of both `input_device` and `output_device`."""
    defaults: dict[str, Any] = {"input_device": device, "output_device": device}
    return AudioConfig(**(defaults | keys))


def _schedule(table: dict[str, Any], is_listening: bool) -> ScheduleConfig:
    keys = dict(table)
    if is_listening:
        keys.setdefault("at_start", "never")
    if "day" in table:
        keys["day"] = _hours("schedule.day", table["day"], WANTED_DAY)
    if "quiet_hours" in table:
        keys["quiet_hours"] = _hours("schedule.quiet_hours", table["quiet_hours"], WANTED_NIGHT)
        if keys["quiet_hours"].whole_day:
            raise FieldError.wrong("schedule.quiet_hours", table["quiet_hours"], WANTED_NIGHT)
    return ScheduleConfig(**keys)


def _hours(key: str, text: str, advice: str) -> Hours:
    """Parse a text such as "22:00-07:30". The whole day is written "00:00-24:00"."""
    found = HOURS_FORM.fullmatch(text)
    if not found or found.group(1, 2) == found.group(3, 4):
        raise FieldError.wrong(key, text, advice)
    start_hour, start_minute, end_hour, end_minute = map(int, found.groups())
    return Hours(time(start_hour % 24, start_minute), time(end_hour % 24, end_minute))


def _follow(table: dict[str, Any]) -> FollowConfig:
    export_keys, other_keys = _split(table, ExportSettings)
    with _blaming("follow"):
        return FollowConfig(export=ExportSettings(**export_keys), names_format="format" in table, **other_keys)


def _player(table: dict[str, Any]) -> PlayerConfig:
    player = PlayerConfig(**table)
    if player.pause_command and "resume_command" not in table:
        complaint = "is missing, so the music would stay paused. Add it, or set it to []."
        raise FieldError("player.resume_command", complaint)
    names_a_player = any(PLAYER in word for word in player.pause_command + player.resume_command)
    if names_a_player and not player.status_command:
        raise FieldError("player.status_command", f"is missing, so nothing says what {PLAYER} stands for. Add it.")
    return player


def _zmq(table: dict[str, Any], folder: Path, is_installed: bool) -> ZmqConfig:
    defaults = {
        "publish": INSTALLED_PUBLISH if is_installed else "ipc://walls.sock",
        "control": INSTALLED_CONTROL if is_installed else "ipc://control.sock",
    }
    keys = dict(table)
    for name, default in defaults.items():
        with _blaming(f"zmq.{name}"):
            endpoint = keys[name] = parse_endpoint(table.get(name, default), folder)
        if isinstance(endpoint, TcpEndpoint) and not endpoint.is_loopback and "keys" not in table:
            advice = "Make keys with `wallsense keygen`, and set zmq.keys."
            raise FieldError(f"zmq.{name}", f"is open to the network. {advice}")
    if keys["publish"] == keys["control"]:
        raise FieldError("zmq.control", "is the same as zmq.publish. Give each its own endpoint.")
    return ZmqConfig(**keys)


def _line(table: dict[str, Any]) -> Line:
    """A config that has a [line] table is for a production line, unless the table says otherwise."""
    limit_keys, keys = _split(table, Limits)
    keys.setdefault("enabled", True)
    if wall := table.get("wall"):
        keys["wall"] = Wall(wall.distance_m, wall.azimuth_deg % 360)
    return Line(limits=Limits(**limit_keys), **keys)


def _split(table: dict[str, Any], record: type) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keys of a table that are fields of `record`, and all of its other keys."""
    names = {each.name for each in fields(record)}
    return (
        {key: value for key, value in table.items() if key in names},
        {key: value for key, value in table.items() if key not in names},
    )


@contextmanager
def _blaming(key: str) -> Iterator[None]:
    """Puts a key in front of a refusal from code that does not know where its input came from."""
    try:
        yield
    except InputError as error:
        raise FieldError(key, f"cannot be used. {error}") from None
