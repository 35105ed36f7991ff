"""The manual's recipe for playerctl, run with the real playerctl against mock MPRIS players on a private bus."""

import re
import threading
import tomllib
from contextlib import suppress

import pytest
from jeepney import HeaderFields, MessageType, new_method_return
from jeepney.bus_messages import message_bus
from jeepney.io.blocking import open_dbus_connection
from paths import ROOT
from running_service import background
from system_tools import require_program

from wallsense.drivers.players.pausing import PlayerConfig, paused

MANUAL = (ROOT / "docs/configuration.md").read_text()
RECIPE = next(block for block in re.findall(r"(?s)```toml\n(.*?)```", MANUAL) if "playerctl" in block)
COMMANDS = {key: tuple(words) for key, words in tomllib.loads(RECIPE)["player"].items()}


@pytest.fixture
def bus(tmp_path, monkeypatch):
    require_program("playerctl", "playerctl")
    require_program("dbus-daemon", "dbus-daemon")
    with background("dbus-daemon", "--session", "--print-address", f"--address=unix:dir={tmp_path}") as daemon:
        monkeypatch.setenv("DBUS_SESSION_BUS_ADDRESS", daemon.stdout.readline().strip())
        yield


def start_player(name, statuses):
    """Start a mock player, which keeps its status in `statuses[name]` and runs until the bus is closed."""

    def serve():
        with connection, suppress(OSError):
            while call := connection.receive():
                if call.header.message_type == MessageType.method_call:
                    method = call.header.fields[HeaderFields.member]
                    statuses[name] = {"Play": "Playing", "Pause": "Paused"}.get(method, statuses[name])
                    known = {"PlaybackStatus": ("s", statuses[name]), "CanPlay": ("b", True), "CanPause": ("b", True)}
                    connection.send(new_method_return(call, *(("a{sv}", (known,)) if method == "GetAll" else ())))

    connection = open_dbus_connection()
    connection.send_and_get_reply(message_bus.RequestName(f"org.mpris.MediaPlayer2.{name}"))
    threading.Thread(target=serve, daemon=True).start()


@pytest.mark.parametrize(
    "before",
    [
        {"amarok": "Paused", "firefox.instance_1_84": "Playing", "mpv": "Stopped", "spotify": "Playing"},
        {"vlc": "Paused", "vlc.instance7": "Playing"},
        {"vlc": "Playing", "vlc.instance7": "Paused"},
        {},
    ],
    ids=["several", "second instance", "first instance", "none"],
)
def test_every_player_that_plays_is_paused_and_no_other_is_started(bus, tmp_path, caplog, before):
    statuses = dict(before)
    for name in before:
        start_player(name, statuses)
    with paused(PlayerConfig(**COMMANDS, deadline_s=60), tmp_path):
        assert statuses == {name: status.replace("Playing", "Paused") for name, status in before.items()}
    assert (statuses, caplog.text) == (before, "")
