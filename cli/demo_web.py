"""`wallsense demo --web`: the owner's page for a speaker in a virtual room, about which it can be dragged.

A move rewrites the walls in the demo's config. The service then reloads that and sweeps, as it would if the owner
pressed Measure now. If it is listening, it finds the move by itself.
"""

import asyncio
import signal
import subprocess
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Annotated

from msgspec import Struct

from wallsense.base.schema import between, convert
from wallsense.cli.web import announce
from wallsense.daemon.client import Client
from wallsense.daemon.config import Config
from wallsense.daemon.protocol.messages import Message, to_message
from wallsense.daemon.web.server import Site, VirtualRoom
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.report import Wall

WIDTH_M, DEPTH_M = 4.8, 3.3
GAP_M = 0.25  # the speaker stays this far from the walls


class Place(Struct, frozen=True):
    """Where the speaker stands, from the plan's lower left corner. Unturned, its front points up."""

    x_m: Annotated[float, between(GAP_M, WIDTH_M - GAP_M)]
    y_m: Annotated[float, between(GAP_M, DEPTH_M - GAP_M)]
    turn_deg: Annotated[float, between(-180, 180)]  # anticlockwise

    def walls(self) -> list[Wall]:
        distances_m = (DEPTH_M - self.y_m, self.x_m, self.y_m, WIDTH_M - self.x_m)
        return [Wall(distance_m, (90 * side - self.turn_deg) % 360) for side, distance_m in enumerate(distances_m)]

    def in_room(self) -> Message:
        return to_message(self) | {"width_m": WIDTH_M, "depth_m": DEPTH_M, "gap_m": GAP_M}


START = Place(x_m=0.9, y_m=0.55, turn_deg=-30.0)


def serve(
    config: Config, service: subprocess.Popen[str], set_walls: Callable[[Sequence[Wall]], None], port: int
) -> None:
    """Serve the page until SIGTERM or SIGINT. `set_walls` writes the true walls into the config."""
    client = Client.from_config(config)
    moved, reloaded = threading.Event(), threading.Event()

    def move(message: Message) -> Message:
        place = convert(message, Place, source="The speaker's place", code="bad_request")
        set_walls(place.walls())
        moved.set()
        return place.in_room()

    def read_log() -> None:
        assert service.stderr
        for line in service.stderr:
            if "Reload" in line:
                reloaded.set()

    def measure_after_moves() -> None:
        """Moves that come during a measurement share the next one."""
        while moved.wait():
            moved.clear()
            with suppress(MeasurementError):  # the page shows why
                client.status()  # until the service answers, SIGHUP would end it
                reloaded.clear()
                service.send_signal(signal.SIGHUP)
                reloaded.wait()
                if not config.listen.enabled:
                    client.measure()

    for job in (read_log, measure_after_moves):
        threading.Thread(target=job, daemon=True).start()
    site = Site(client, [f"--config={config.path}"], config.state_dir, port, VirtualRoom(START.in_room(), move))
    asyncio.run(site.run(announce))
