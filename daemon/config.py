"""The service's TOML config. docs/configuration.md gives every key."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass, fields
from datetime import time
from pathlib import Path
from typing import Any, TypeVar

from wallsense.calibration.doctor.findings import CHECK_NAMES, Limits, Line
from wallsense.daemon.protocol.endpoints import DEFAULT_CLIENT, Endpoint, TcpEndpoint, parse_endpoint, secret_path
from wallsense.drivers.cards.virtual.room import Room, living_room
from wallsense.drivers.files.toml import Table, read_toml
from wallsense.drivers.players.export_settings import ExportSettings, FollowConfig
from wallsense.drivers.players.pausing import PLAYER, PlayerConfig
from wallsense.drivers.processes import DEFAULT_WORKER_LIMIT_MB
from wallsense.dsp.correction.settings import LIMITS, TARGETS, CorrectionSettings
from wallsense.dsp.errors import InputError
from wallsense.dsp.report import Wall
from wallsense.dsp.settings import (
    DEFAULT_CAP_DBFS,
    LEVEL_RANGE_DBFS,
    MAX_DISTANCE_RANGE_M,
    METHODS,
    SWEEP_S,
    TEMPERATURE_RANGE_C,
    Settings,
)

CONFIG_FORMAT = 1
CONFIG_NAME = "wallsense.toml"
INSTALLED_CONFIG = Path("/etc/wallsense") / CONFIG_NAME
INSTALLED_STATE_DIR = Path("/var/lib/wallsense")
INSTALLED_PUBLISH = "ipc:///run/wallsense/walls.sock"
INSTALLED_CONTROL = "ipc:///run/wallsense/control.sock"
DEFAULT_VIRTUAL_WALLS = ((0.42, 170.0), (0.85, 260.0))
LAST_CHANNEL = 127
FIXTURE_RANGE_M = (0.1, MAX_DISTANCE_RANGE_M[1])
CHECK_LIMIT_RANGE = (0.5, 100)  # no check is finer. A smaller number is likely in metres, or a share for a percentage
DAY_S = 86_400
DEFAULT_DAY, EXAMPLE_NIGHT = "09:00-20:00", "22:00-07:30"
CLOCK_FORM = r"([01]?[0-9]|2[0-3]|24(?=:00)):([0-5][0-9])"

Built = TypeVar("Built")


@dataclass(frozen=True, slots=True)
class AudioConfig:
    backend: str
    input_device: str | None  # None: the system's default
    output_device: str | None


@dataclass(frozen=True, slots=True)
class SweepConfig:
    level_dbfs: float | None  # None: wallsense finds one
    max_level_dbfs: float
    duration_s: float
    count: int
    min_interval_s: float


@dataclass(frozen=True, slots=True)
class ListenConfig:
    enabled: bool
    reference_device: str | None  # None: the microphones' own
    reference_channels: tuple[int, ...]  # none: as the profile implies


@dataclass(frozen=True, slots=True)
class Hours:
    """A part of each day, in local time. If it ends as it starts, it is the whole day."""

    start: time
    end: time

    def __contains__(self, clock: time) -> bool:
        return self.start <= clock < self.end if self.start < self.end else not self.end <= clock < self.start

    @property
    def whole_day(self) -> bool:
        return self.start == self.end

    def __str__(self) -> str:
        return f"{self.start:%H:%M}-{self.end:%H:%M}"


@dataclass(frozen=True, slots=True)
class ScheduleConfig:
    at_start: str
    every_s: float | None
    day: Hours  # in which the service may sweep of its own accord
    quiet_hours: Hours | None  # in which nobody may
    trust_clock: bool  # though nothing has synchronised it

    def is_quiet_at(self, clock: time) -> bool:
        return self.quiet_hours is not None and clock in self.quiet_hours


@dataclass(frozen=True, slots=True)
class ZmqConfig:
    publish: Endpoint
    control: Endpoint
    group: str | None
    keys: Path | None

    @property
    def client_key(self) -> Path | None:
        """The key with which commands on this machine reach a TCP endpoint."""
        return secret_path(self.keys, DEFAULT_CLIENT) if self.keys else None


@dataclass(frozen=True, slots=True)
class ServiceConfig:
    heartbeat_s: float
    deadline_s: float
    max_memory_mb: float  # of a worker


@dataclass(frozen=True, slots=True)
class VirtualConfig:
    room: Room
    noise_dbfs: float
    seed: int | None


@dataclass(frozen=True, slots=True, kw_only=True)
class Config:
    path: Path
    profile: Path
    state_dir: Path
    audio: AudioConfig
    sweep: SweepConfig
    listen: ListenConfig
    schedule: ScheduleConfig
    analysis: Settings
    correction: CorrectionSettings
    follow: FollowConfig
    player: PlayerConfig
    zmq: ZmqConfig
    service: ServiceConfig
    line: Line
    virtual: VirtualConfig


def find_config(given: Path | None) -> Path | None:
    """The given path, else the config in this folder, else the installed one, else None."""
    return given or next((path for path in (Path(CONFIG_NAME), INSTALLED_CONFIG) if os.access(path, os.R_OK)), None)


def load_config(path: str | Path) -> Config:
    """Raises InputError, naming the file and the key. It does not open the files that the config names."""
    path = Path(os.path.abspath(path))  # noqa: PTH100 - `resolve` would follow a link out of the config's folder
    values = read_toml(path)
    if "array" in values and "profile" not in values:
        raise InputError("bad_config", f"{path} is a profile. Give the config whose `profile` key names it.")
    top = Table(values, ("format", *_keys(Config)[1:]), path, "bad_config")
    top.integer("format", CONFIG_FORMAT, (1, CONFIG_FORMAT))
    top.require("profile")
    installed = path.parent == INSTALLED_CONFIG.parent  # which is read-only to the service
    return Config(
        path=path,
        profile=top.path("profile", path),
        state_dir=top.path("state_dir", INSTALLED_STATE_DIR if installed else path.parent / "state"),
        audio=_audio(top),
        sweep=_sweep(top),
        listen=(listen := _listen(top)),
        schedule=_schedule(top, listen.enabled),
        analysis=_analysis(top),
        correction=_correction(top),
        follow=_follow(top),
        player=_player(top),
        zmq=_zmq(top, installed),
        service=_service(top),
        line=_line(top),
        virtual=_virtual(top),
    )


def _audio(top: Table) -> AudioConfig:
    table = top.table("audio", ("device", *_keys(AudioConfig)))
    device = table.text("device", None)
    backend = table.text("backend", "portaudio", ("portaudio", "virtual"))
    return AudioConfig(backend, table.text("input_device", device), table.text("output_device", device))


def _sweep(top: Table) -> SweepConfig:
    table = top.table("sweep", _keys(SweepConfig))
    cap_dbfs = table.number("max_level_dbfs", DEFAULT_CAP_DBFS, LEVEL_RANGE_DBFS)
    level_dbfs = table.number("level_dbfs", None, LEVEL_RANGE_DBFS)
    if level_dbfs is not None and level_dbfs > cap_dbfs:
        raise table.wrong("level_dbfs", f"at most {cap_dbfs:g}, or raise sweep.max_level_dbfs")
    return SweepConfig(
        level_dbfs=level_dbfs,
        max_level_dbfs=cap_dbfs,
        duration_s=table.number("duration_s", SWEEP_S, (0.25, 5)),
        count=table.integer("count", 1, (1, 8)),
        min_interval_s=table.number("min_interval_s", 10.0, (0, DAY_S)),
    )


def _listen(top: Table) -> ListenConfig:
    table = top.table("listen", _keys(ListenConfig))
    channels = table.integers("reference_channels", (), (0, LAST_CHANNEL))
    return ListenConfig(table.flag("enabled", False), table.text("reference_device", None), channels)


def _schedule(top: Table, listening: bool) -> ScheduleConfig:
    table = top.table("schedule", _keys(ScheduleConfig))
    quiet_hours = _hours(table, "quiet_hours", EXAMPLE_NIGHT) if table.text("quiet_hours", None) else None
    if quiet_hours and quiet_hours.whole_day:
        raise table.wrong("quiet_hours", f'two different times of day, as "{EXAMPLE_NIGHT}"')
    return ScheduleConfig(
        at_start=table.text("at_start", "never" if listening else "if_unknown", ("if_unknown", "always", "never")),
        every_s=table.number("every_s", None, (1, 366 * DAY_S)),
        day=_hours(table, "day", DEFAULT_DAY),
        quiet_hours=quiet_hours,
        trust_clock=table.flag("trust_clock", False),
    )


def _hours(table: Table, key: str, example: str) -> Hours:
    """`example` is shown in a refusal, and is the value if the key is absent."""
    found = re.fullmatch(rf"\s*{CLOCK_FORM}\s*[-–]\s*{CLOCK_FORM}\s*", table.text(key, example))
    if not found or found.group(1, 2) == found.group(3, 4):
        raise table.wrong(key, f'two different times of day, as "{example}"')
    return Hours(time(int(found[1]) % 24, int(found[2])), time(int(found[3]) % 24, int(found[4])))


def _analysis(top: Table) -> Settings:
    table, usual = top.table("analysis", _keys(Settings)), Settings()
    return Settings(
        method=table.text("method", usual.method, METHODS),
        max_distance_m=table.number("max_distance_m", usual.max_distance_m, MAX_DISTANCE_RANGE_M),
        temperature_c=table.number("temperature_c", usual.temperature_c, TEMPERATURE_RANGE_C),
    )


def _correction(top: Table) -> CorrectionSettings:
    table, usual = top.table("correction", _keys(CorrectionSettings)), CorrectionSettings()
    return CorrectionSettings(
        target=table.text("target", usual.target, TARGETS),
        house_curve=table.path("house_curve", None),
        walls_only=table.flag("walls_only", usual.walls_only),
        **{key: table.number(key, 0.0, limits) for key, limits in LIMITS.items() if key in table},
    )


def _follow(top: Table) -> FollowConfig:
    own_keys = ("output", "reload_command", "websocket", "camilladsp_config", "flat_partner")
    table = top.table("follow", (*own_keys, *_keys(ExportSettings)))
    given: dict[str, Any] = {
        key: (table.integer if key in ("sample_rate", "channels") else table.text)(key, None)
        for key in _keys(ExportSettings)
        if key in table
    }
    return _built(
        top,
        "follow",
        lambda: FollowConfig(
            output=table.path("output", None),
            reload_command=table.texts("reload_command", ()),
            websocket=table.text("websocket", None),
            camilladsp_config=table.path("camilladsp_config", None),
            export=ExportSettings(**given),
            names_format="format" in table,
            flat_partner=table.flag("flat_partner", False),
        ),
    )


def _player(top: Table) -> PlayerConfig:
    table = top.table("player", _keys(PlayerConfig))
    if table.texts("pause_command", ()) and "resume_command" not in table:
        raise table.error("resume_command", "is missing, so the music would stay paused. Add it, or set it to [].")
    pause, resume, status = (table.texts(key, ()) for key in ("pause_command", "resume_command", "status_command"))
    if not status and any(PLAYER in word for word in (*pause, *resume)):
        raise table.error("status_command", f"is missing, so nothing says what {PLAYER} stands for. Add it.")
    return PlayerConfig(pause, resume, status, table.number("deadline_s", PlayerConfig().deadline_s, (0.1, 60)))


def _zmq(top: Table, installed: bool) -> ZmqConfig:
    table = top.table("zmq", _keys(ZmqConfig))

    def endpoint(key: str, default: str) -> Endpoint:
        parsed = _built(table, key, lambda: parse_endpoint(table.text(key, default), top.file.parent))
        if isinstance(parsed, TcpEndpoint) and not parsed.is_loopback and "keys" not in table:
            raise table.error(key, "is open to the network. Make keys with `wallsense keygen`, and set zmq.keys.")
        return parsed

    publish = endpoint("publish", INSTALLED_PUBLISH if installed else "ipc://walls.sock")
    control = endpoint("control", INSTALLED_CONTROL if installed else "ipc://control.sock")
    if publish == control:
        raise table.error("control", "is the same as zmq.publish. Give each its own endpoint.")
    return ZmqConfig(publish, control, table.text("group", None), table.path("keys", None))


def _service(top: Table) -> ServiceConfig:
    table = top.table("service", _keys(ServiceConfig))
    return ServiceConfig(
        heartbeat_s=table.number("heartbeat_s", 5.0, (0.1, 600)),
        deadline_s=table.number("deadline_s", 20.0, (1, 600)),
        max_memory_mb=table.number("max_memory_mb", DEFAULT_WORKER_LIMIT_MB, (256, 1_000_000)),
    )


def _line(top: Table) -> Line:
    table = top.table("line", ("enabled", "wall", "skip", *_keys(Limits)))
    wall = None
    if "wall" in table:
        place = table.table("wall", ("distance_m", "azimuth_deg"))
        place.require("distance_m", "azimuth_deg")
        wall = Wall(place.number("distance_m", 0, FIXTURE_RANGE_M), place.number("azimuth_deg", 0, (-360, 360)) % 360)
        if wall.distance_m > (reach_m := _analysis(top).max_distance_m):
            raise place.wrong("distance_m", f"at most {reach_m:g}, or raise analysis.max_distance_m")
    if not set(skip := table.texts("skip", ())) <= set(CHECK_NAMES):
        raise table.wrong("skip", f"a list of any of {', '.join(CHECK_NAMES)}")
    limits = Limits(**{key: table.number(key, 0.0, CHECK_LIMIT_RANGE) for key in _keys(Limits) if key in table})
    return Line(enabled=table.flag("enabled", "line" in top), wall=wall, skip=skip, limits=limits)


def _virtual(top: Table) -> VirtualConfig:
    table = top.table("virtual", ("walls", "noise_dbfs", "seed"))
    walls: list[tuple[float, ...]] = [] if "walls" in table else list(DEFAULT_VIRTUAL_WALLS)
    for wall in table.tables("walls", ("distance_m", "azimuth_deg", "reflectance")):
        wall.require("distance_m", "azimuth_deg")
        distance_m, azimuth_deg = wall.number("distance_m", 0, (0.1, 20)), wall.number("azimuth_deg", 0, (0, 360))
        walls.append((distance_m, azimuth_deg, wall.number("reflectance", 0.9, (0, 1))))
    room = _built(table, "walls", lambda: living_room(*walls))
    return VirtualConfig(room, table.number("noise_dbfs", -70.0, (-140, 0)), table.integer("seed", None, (0, 2**32)))


def _built(table: Table, key: str, build: Callable[[], Built]) -> Built:
    """Put the file and the key in front of a refusal that knows neither."""
    try:
        return build()
    except InputError as error:
        raise error if error.code == "bad_config" else table.error(key, f"will not do. {error}") from None


def _keys(kind: type) -> tuple[str, ...]:
    return tuple(field.name for field in fields(kind))
