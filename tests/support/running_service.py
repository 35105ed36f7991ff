"""The real `wallsense serve` process, seen through plain ZeroMQ sockets. Every message is held to its schema."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from pathlib import Path

import msgspec
import psutil
import pytest
import tomlkit
import zmq
from jsonschema import Draft202012Validator
from paths import ROOT
from referencing import Registry, Resource
from system_tools import require_program

from wallsense.calibration.profile import Profile, save_profile
from wallsense.drivers.cards.virtual.device import VirtualDevice
from wallsense.drivers.processes import die_with_parent
from wallsense.dsp.report import turn_deg

WALLSENSE = (sys.executable, "-m", "wallsense.cli")
PATIENCE_S = 120  # only a test that fails, or that has to wait for numba to compile, waits this long
CORNER = ((0.5, 150.0), (0.9, 240.0))
QUICK = {"sweep.min_interval_s": 0, "service.heartbeat_s": 0.2, "schedule.day": "00:00-24:00"}


def virtual_walls(walls):
    """The config's setting for walls at these (distance, azimuth) pairs."""
    return {"virtual.walls": [{"distance_m": distance, "azimuth_deg": azimuth} for distance, azimuth in walls]}


VIRTUAL = {"audio.backend": "virtual", "virtual.seed": 1, **virtual_walls(CORNER), **QUICK}
IDLE = {**VIRTUAL, "schedule.at_start": "never"}


class Service:
    """A folder with a profile and a config, and the service that runs in it. `settings` has dotted config keys."""

    def __init__(self, folder, settings, environment, stack):
        self.folder, self.environment, self._stack = folder, os.environ | environment, stack
        self.config, self.profile = folder / "wallsense.toml", folder / "device.toml"
        self.state = folder / "state" / "result.json"
        self.publish = settings.get("zmq.publish", f"ipc://{folder}/walls.sock")
        self.control = settings.get("zmq.control", f"ipc://{folder}/control.sock")
        self.process, self._settings = None, {"profile": "device.toml"}
        save_profile(Profile.of(device_model()), self.profile)
        self.configure(settings)

    def configure(self, settings):
        """Change these keys in the config's file. A value of None removes the key."""
        self._settings |= settings
        tables = {}
        for dotted_key, value in self._settings.items():
            name, _, key = dotted_key.rpartition(".")
            if value is not None:
                table = tables.setdefault(name, {}) if name else tables
                table[key] = msgspec.to_builtins(value, enc_hook=str)  # paths become text
        self.config.write_text(tomlkit.dumps(tables))

    def start(self, wrapper=(), wait=True, command=None):
        """Run the service under `wrapper`, or run `command` instead. With `wait`, return once it has started up."""
        with (self.folder / "log").open("ab") as log:
            command = command or [*wrapper, *WALLSENSE, "serve", "--config", self.config]
            tie = partial(die_with_parent, os.getpid())
            self.process = subprocess.Popen(command, stderr=log, env=self.environment, preexec_fn=tie)
        if wait:
            wait_until(lambda: (status := self.status())["state"] != "idle" or not status["stage"])
        return self

    def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        return self.process.wait(PATIENCE_S)

    def reload(self, settings):
        reloads = self.log.count("Reload")
        self.configure(settings)
        self.process.send_signal(signal.SIGHUP)
        wait_until(lambda: self.log.count("Reload") > reloads)

    @property
    def log(self):
        return (self.folder / "log").read_text()

    def descendants(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    def worker(self):
        """The worker process of the measurement that is under way, or about to be."""
        wait_until(lambda: self.status()["state"] == "measuring")
        return wait_until(lambda: psutil.Process(self.process.pid).children())[0]

    @contextmanager
    def frozen_worker(self):
        """Suspend the worker during the block, so that its measurement stays under way."""
        worker = self.worker()
        wait_until(lambda: "wallsense.daemon.worker.main" in worker.cmdline())  # until then, the service waits in vfork
        worker.suspend()
        yield worker
        with suppress(psutil.NoSuchProcess):
            worker.resume()

    def socket(self, kind, connect=True, **options):
        socket = self._stack.enter_context(zmq.Context.instance().socket(kind))
        for name, value in {"linger": 0, "reconnect_ivl": 20, **options}.items():
            setattr(socket, name, value)
        if connect:
            socket.connect(self.publish if kind in (zmq.SUB, zmq.XSUB) else self.control)
        return socket

    def subscribe(self, topic, **options):
        socket = self.socket(zmq.SUB, **options)
        socket.subscribe(topic)
        return socket

    def send(self, command, **fields):
        socket = self.socket(zmq.REQ)
        socket.send_json(checked("request", {"command": command, **fields}))
        return socket

    def ask(self, command, **fields):
        with self.send(command, **fields) as socket:
            return self.reply(socket)

    def reply(self, socket):
        """Receive a reply, and check it against the schema that its fields point to."""
        reply = json.loads(self.receive(socket)[-1])
        kinds = {
            "error": "failure",
            "walls": "walls",
            "drivers": "steering",
            "filters": "correction",
            "state": "status",
            "outputs": "seat",
            "entries": "history",
        }
        return checked(next(kind for field, kind in kinds.items() if field in reply), reply)

    def status(self):
        return self.ask("status")

    def next_on(self, subscriber, accept=lambda message: True):
        """The subscriber's next message that `accept` takes."""
        deadline_s = time.monotonic() + PATIENCE_S
        while True:
            topic, body = self.receive(subscriber)
            if accept(message := checked(topic.decode(), json.loads(body))):
                return message
            assert time.monotonic() < deadline_s, f"still {message}\n{self.log}"

    def wait_for(self, topic, accept=lambda message: True):
        with self.subscribe(topic) as subscriber:
            return self.next_on(subscriber, accept)

    def receive(self, socket):
        deadline_s = time.monotonic() + PATIENCE_S
        while not socket.poll(200):
            assert self.process.poll() is None, self.log
            assert time.monotonic() < deadline_s, self.log
        return socket.recv_multipart()

    def command(self, *words):
        """Run a subcommand with this config."""
        return wallsense(*words, "--config", self.config, env=self.environment)


@contextmanager
def service_folder(settings=VIRTUAL, environment=None):
    """A service that is not yet started. It gets its own folder, since pytest's paths are too long for sockets."""
    with tempfile.TemporaryDirectory(prefix="ws-") as folder, ExitStack() as stack:
        service = Service(Path(folder), settings, environment or {}, stack)
        try:
            yield service
        finally:
            if service.process and service.process.poll() is None:
                service.stop(signal.SIGKILL)


@contextmanager
def running_service(settings=VIRTUAL, environment=None):
    with service_folder(settings, environment) as service:
        yield service.start()


@contextmanager
def background(*command, **options):
    with subprocess.Popen(command, **{"stdout": subprocess.PIPE, "text": True, **options}) as process:
        try:
            yield process
        finally:
            process.kill()


def in_own_mounts(script):
    """A wrapper that runs a shell script, which may mount things, and then the command."""
    require_program("unshare", "util-linux")
    unshare = ["unshare", "--mount", *(["--map-root-user"] if os.geteuid() else [])]
    if subprocess.run([*unshare, "true"], capture_output=True).returncode:
        pytest.skip("needs mount namespaces: run as root, or allow user namespaces")
    return [*unshare, "sh", "-ec", f'{script}; exec "$@"', "sh"]


def wallsense(*words, **options):
    done = subprocess.run([*WALLSENSE, *words], capture_output=True, text=True, timeout=PATIENCE_S, **options)
    assert "Traceback" not in done.stderr, done.stderr
    return done


def wait_until(condition):
    """Returns the first true value of `condition`."""
    deadline_s = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        assert time.monotonic() < deadline_s
        time.sleep(0.005)
    return value


def is_gone(process):
    with suppress(psutil.NoSuchProcess):
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    return True


def assert_walls(report, truth):
    assert "walls" in report, report
    assert len(report["walls"]) == len(truth), report["walls"]
    for wall, (distance_m, azimuth_deg) in zip(report["walls"], truth, strict=True):
        assert abs(wall["distance_m"] - distance_m) < 0.02, report["walls"]
        assert abs(turn_deg(wall["azimuth_deg"], azimuth_deg)) < 4, report["walls"]


def checked(name, message):
    """The message, once it has been validated against docs/schemas/NAME.json."""
    _validator(name).validate(message)
    return message


@cache
def device_model():
    return VirtualDevice().model()


@cache
def _validator(name):
    schemas = {path.name: json.loads(path.read_text()) for path in (ROOT / "docs/schemas").glob("*.json")}
    Draft202012Validator.check_schema(schemas[f"{name}.json"])
    registry = Registry().with_resources((key, Resource.from_contents(schema)) for key, schema in schemas.items())
    return Draft202012Validator(schemas[f"{name}.json"], registry=registry)
