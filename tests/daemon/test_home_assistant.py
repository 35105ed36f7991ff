"""The example for Home Assistant, between the real service and real Mosquitto. Home Assistant itself is not run."""

import json
import os
import re
import runpy
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack

import pytest
from paho.mqtt import client as mqtt
from paths import ROOT
from running_service import CORNER, IDLE, PATIENCE_S, background, service_folder, wait_until
from system_tools import require_program

from wallsense.daemon.protocol.endpoints import TcpEndpoint, is_listening

EXAMPLE = ROOT / "examples/home_assistant.py"
NAME = "Küche/+#"
CONFIG_TOPIC = re.compile(r"homeassistant/(\w+)/[\w-]+/([\w-]+)/config", re.ASCII)  # what Home Assistant accepts
KINDS = {"sensor": "placement nearest_wall state problem player", "switch": "correction hold"}
KINDS |= {"number": "bass", "button": "measure"}


class Home:
    """Mosquitto on loopback, which wants a password, and a client that stands for Home Assistant."""

    def __init__(self, folder, stack):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self._config, self._stack = folder / "mosquitto.conf", stack
        subprocess.run(["mosquitto_passwd", "-b", "-c", folder / "users", "owner", "se cret"], check=True)
        # Started by root, it would otherwise become a user who cannot read these files.
        self._config.write_text(f"listener {self.port} 127.0.0.1\npassword_file {folder}/users\nuser root\n")

    def start(self):
        """It starts with no retained messages."""
        self.broker = self._stack.enter_context(background(shutil.which("mosquitto"), "-c", self._config))
        wait_until(lambda: is_listening(TcpEndpoint("127.0.0.1", self.port)))
        self.seen = seen = {}
        self.client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, reconnect_on_failure=False)
        self.client.username_pw_set("owner", "se cret")
        self.client.on_message = lambda _, __, message: seen.update({message.topic: message.payload.decode("latin-1")})
        self.client.connect("127.0.0.1", self.port)
        self.client.subscribe("#")
        self.client.loop_start()
        self._stack.callback(self.client.loop_stop)
        self._stack.callback(self.client.disconnect)

    def send(self, topic, payload, retain=False):
        self.client.publish(topic, payload, qos=1, retain=retain).wait_for_publish(PATIENCE_S)

    def entities(self):
        """Wait until all are discovered, and return their configs by kind and key."""

        def found():
            topics = ((CONFIG_TOPIC.fullmatch(topic), payload) for topic, payload in self.seen.copy().items())
            configs = {parts.groups(): json.loads(payload) for parts, payload in topics if parts}
            return configs.keys() == {(kind, key) for kind in KINDS for key in KINDS[kind].split()} and configs

        return {key: config for (_, key), config in wait_until(found).items()}

    def wait_for(self, topic, payload):
        wait_until(lambda: self.seen.get(topic) == payload)


def test_names_stay_distinct_and_safe_in_a_topic():
    names = ["a/b", "a+b", "a#b", "a b", "A_b", "a_b", "厨房", "客厅", "#", "$SYS"]
    words = set(map(runpy.run_path(EXAMPLE)["identity"], names))
    assert len(words) == len(names)
    assert all(re.fullmatch(r"[a-z0-9_]+", word) for word in words)


def test_speaker_is_discovered_obeys_and_outlasts_restarts(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{os.environ['PATH']}:/usr/sbin")  # where Debian has it
    require_program("mosquitto", "mosquitto")
    with ExitStack() as stack:
        service = stack.enter_context(service_folder(IDLE | {"name": NAME})).start()
        (home := Home(tmp_path, stack)).start()
        (tmp_path / "password").write_text("se cret\n")
        home.send(f"wallsense/{runpy.run_path(EXAMPLE)['identity'](NAME)}/measure/set", "PRESS", retain=True)
        login = "--port", str(home.port), "--user", "owner", "--password-file", tmp_path / "password"
        bridge = stack.enter_context(
            background(sys.executable, EXAMPLE, "127.0.0.1", *login, "--config", service.config)
        )

        entities = home.entities()
        assert {config["device"]["name"] for config in entities.values()} == {NAME}
        assert len({config["unique_id"] for config in entities.values()}) == len(entities)
        (availability,) = {config["availability_topic"] for config in entities.values()}
        assert home.seen[entities["measure"]["command_topic"]] == "PRESS"
        home.wait_for(availability, "online")

        def command(key, payload):
            home.send(entities[key]["command_topic"], payload)

        def wait_for(key, state):
            home.wait_for(entities[key]["state_topic"], state)

        for payload in (b"", b"\xff", b"nan", b"9", b"press", b"1e400", b"{}"):
            for key in ("correction", "hold", "bass", "measure"):
                command(key, payload)
        command("correction", "OFF")
        wait_for("correction", "OFF")
        status = service.status()
        assert (status["state"], status["sequence"], status["held"], status["taste"]["bass_db"]) == (
            "idle",
            None,
            False,
            0,
        )
        assert [home.seen[entities[key]["state_topic"]] for key in ("nearest_wall", "player")] == ["None", "none"]

        command("measure", "PRESS")
        wait_for("placement", "corner")
        wait_until(lambda: home.seen[entities["nearest_wall"]["state_topic"]] != "None")
        assert float(home.seen[entities["nearest_wall"]["state_topic"]]) == pytest.approx(CORNER[0][0], abs=0.02)
        for key, payload in (("bass", "-2.5"), ("hold", "ON"), ("hold", "OFF")):
            command(key, payload)
            wait_for(key, payload)
        assert service.status()["taste"]["bass_db"] == -2.5
        service.ask("report", follower={"name": "a", "player": "b", "state": "failed", "advice": "x" * 600})
        wait_for("problem", "x" * 255)

        home.seen.clear()
        home.send("homeassistant/status", "online")
        assert home.entities().keys() == entities.keys()
        home.broker.kill()
        home.broker.wait()
        home.start()
        assert home.entities().keys() == entities.keys()
        command("correction", "ON")
        wait_for("correction", "ON")

        service.process.kill()
        home.wait_for(availability, "offline")
        service.start()
        home.wait_for(availability, "online")
        bridge.kill()
        home.wait_for(availability, "offline")
