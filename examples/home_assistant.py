"""Show a speaker in Home Assistant, by MQTT discovery. It needs paho-mqtt 2: see docs/home-assistant.md.

python examples/home_assistant.py BROKER [--user NAME --password-file FILE] [--config FILE]
"""

import argparse
import hashlib
import json
import logging
import re
import sys
import threading
from pathlib import Path

from paho.mqtt import client as mqtt

from wallsense.base.errors import WallsenseError
from wallsense.cli import service_options

DISCOVERY = "homeassistant"  # Home Assistant's discovery prefix
MAX_STATE_CHARACTERS = 255  # Home Assistant refuses a longer state
ENTITIES = {  # each one's kind, and what discovery is told of it
    "placement": ("sensor", {"name": "Placement"}),
    "nearest_wall": ("sensor", {"name": "Nearest wall", "device_class": "distance", "unit_of_measurement": "m"}),
    "state": ("sensor", {"name": "State"}),
    "problem": ("sensor", {"name": "Problem"}),
    "player": ("sensor", {"name": "Player"}),
    "correction": ("switch", {"name": "Correction"}),
    "hold": ("switch", {"name": "Hold"}),
    "bass": ("number", {"name": "Bass", "min": -6, "max": 6, "step": 0.5, "unit_of_measurement": "dB"}),
    "measure": ("button", {"name": "Measure"}),
}

log = logging.getLogger("home_assistant")


def identity(name):
    """A word that is safe in any topic. The hash keeps names apart that differ only in other characters."""
    letters = re.sub("[^a-z0-9]+", "_", name.lower()).strip("_")
    return f"{letters}_{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def states(status, report):
    """Each entity's state. "None" is Home Assistant's word for unknown."""
    error, player = status["last_error"], status["player"]
    problems = [error and error["message"], player["state"] != "none" and player["advice"], *status["warnings"]]
    return {
        "placement": report.get("placement", "None"),
        "nearest_wall": min((wall["distance_m"] for wall in report.get("walls", ())), default="None"),
        "state": status["state"],
        "problem": next(filter(None, problems), "OK")[:MAX_STATE_CHARACTERS],
        "player": player["state"],
        "correction": "ON" if status["correction_enabled"] else "OFF",
        "hold": "ON" if status["held"] else "OFF",
        "bass": status["taste"]["bass_db"],
    }


class Bridge:
    """One speaker on one broker. paho calls the `on_` methods from a thread of its own."""

    def __init__(self, speaker, name):
        self.speaker, self.name, self.id = speaker, name, identity(name)
        self.topic = f"wallsense/{self.id}"
        self.published = {}  # the newest payload of each topic
        self.lock = threading.RLock()
        self.measuring = threading.Thread()
        self.broker = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, client_id=f"wallsense_{self.id}")
        self.broker.will_set(f"{self.topic}/availability", "offline", retain=True)
        self.broker.on_connect, self.broker.on_message = self.on_connect, self.on_message
        self.broker.on_connect_fail = lambda *_: log.warning("The broker cannot be reached. Trying again.")

    def show(self, status, report):
        if status["state"] in ("unreachable", "stopping"):
            self.publish(f"{self.topic}/availability", "offline")
            return
        for key, (kind, options) in ENTITIES.items():
            config = self.discovery(key, kind, status) | options
            self.publish(f"{DISCOVERY}/{kind}/wallsense_{self.id}/{key}/config", json.dumps(config))
        for key, state in states(status, report).items():
            self.publish(f"{self.topic}/{key}", str(state))
        self.publish(f"{self.topic}/availability", "online")

    def discovery(self, key, kind, status):
        device = {"identifiers": [f"wallsense_{self.id}"], "name": self.name, "sw_version": status["version"]}
        config = {
            "unique_id": f"wallsense_{self.id}_{key}",
            "device": device | {"model": f"wallsense, profile {status['profile'] or 'not yet read'}"},
            "availability_topic": f"{self.topic}/availability",
        }
        if kind != "button":
            config["state_topic"] = f"{self.topic}/{key}"
        if kind != "sensor":
            config["command_topic"] = f"{self.topic}/{key}/set"
        return config

    def publish(self, topic, payload):
        with self.lock:
            if self.published.get(topic) != payload:
                self.published[topic] = payload
                self.broker.publish(topic, payload.encode(errors="replace"), retain=True)

    def publish_again(self):
        with self.lock:
            for topic, payload in self.published.items():
                self.broker.publish(topic, payload.encode(errors="replace"), retain=True)

    def on_connect(self, broker, userdata, flags, reason, properties):
        if reason.is_failure:
            log.warning("The broker refuses us: %s. Check --user and --password-file.", reason)
            return
        broker.subscribe([(f"{DISCOVERY}/status", 0), (f"{self.topic}/+/set", 0)])
        self.publish_again()

    def on_message(self, broker, userdata, message):
        if message.retain:  # the broker has kept it from some earlier time, so nobody is asking now
            return
        if message.topic != f"{DISCOVERY}/status":
            attempt(self.obey, message.topic.split("/")[-2], message.payload)
        elif message.payload == b"online":  # Home Assistant has started
            self.publish_again()

    def obey(self, key, payload):
        match key, payload:
            case "correction", b"ON" | b"OFF":
                self.speaker.switch_correction(payload == b"ON")
            case "hold", b"ON":
                self.speaker.hold()
            case "hold", b"OFF":
                self.speaker.release()
            case "bass", _ if re.fullmatch(rb"-?\d(\.\d{1,20})?", payload):
                self.speaker.set_taste(bass_db=float(payload))
            case "measure", b"PRESS":
                if not self.measuring.is_alive():  # it takes a while, and other commands should not wait
                    self.measuring = threading.Thread(target=attempt, args=(self.speaker.measure,), daemon=True)
                    self.measuring.start()
            case _:
                log.warning("Ignored %r for %r.", payload[:40], key[:40])


def attempt(request, *arguments):
    try:
        request(*arguments)
    except WallsenseError as error:
        log.warning("%s [%s]", error.message, error.code)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("broker", help="its host name or address")
    parser.add_argument("--port", type=int, default=1883)
    parser.add_argument("--user", help="the name to log in with")
    parser.add_argument("--password-file", type=Path, metavar="FILE", help="holds that user's password")
    service_options.add_options(parser)
    arguments = parser.parse_args()
    if arguments.publish and not (arguments.control or arguments.config):
        parser.error("--publish needs --control, or the commands would go to another speaker")
    logging.basicConfig(format="%(message)s")
    password = arguments.password_file and arguments.password_file.read_bytes().rstrip(b"\r\n")

    speaker, bridge, newest = service_options.connect(arguments), None, {"walls": {}}
    for topic, message in speaker.subscribe("status", "walls"):
        newest[topic] = message
        if not bridge and topic == "status" and "name" in message:  # the last will needs the name
            bridge = Bridge(speaker, message["name"])
            bridge.broker.username_pw_set(arguments.user, password)
            bridge.broker.connect_async(arguments.broker, arguments.port)
            bridge.broker.loop_start()
        if bridge:
            bridge.show(newest["status"], newest["walls"])
        elif message.get("state") == "unreachable":
            log.warning("No service answers at %s. Waiting for it.", speaker.publish)


if __name__ == "__main__":
    try:
        main()
    except (WallsenseError, OSError, ValueError) as error:
        sys.exit(str(error))
