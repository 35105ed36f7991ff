"""`wallsense demo --listen`: the speaker is moved and turned while music plays, and the walls follow."""

import time
from collections.abc import Iterator

from wallsense.cli.progress import working
from wallsense.daemon.config import DEFAULT_VIRTUAL_WALLS, Config
from wallsense.daemon.protocol.messages import Message
from wallsense.drivers.cards.virtual.room import living_room
from wallsense.drivers.files.atomic import write_atomically
from wallsense.drivers.files.toml_table import toml_value
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.report import Wall

LISTEN_CONFIG = "listen.enabled = true\n"
START = living_room(*DEFAULT_VIRTUAL_WALLS)
STEPS = (
    ("Synthesised music starts to play in a virtual room", START),
    ("The speaker is pulled 20 cm from the nearer wall", START.moved(-0.2)),
    ("The speaker is turned by 30 degrees", START.moved(-0.2).turned(30)),
)


def follow_moves(
    config: Config, messages: Iterator[tuple[str, Message]]
) -> Iterator[tuple[str, dict[str, Message], tuple[Wall, ...]]]:
    """For each step: what happened, what the service then published, and the true walls."""
    text, published = config.path.read_text(), dict[str, Message]()
    for sequence, (happening, room) in enumerate(STEPS, 1):
        truth = room.walls(config.analysis.max_distance_m)
        walls = [{"distance_m": wall.distance_m, "azimuth_deg": wall.azimuth_deg} for wall in truth]
        write_atomically(config.path, f"{text}virtual.walls = {toml_value(walls)}\n".encode())
        started_s = time.monotonic()
        with working(happening):
            while any(published.get(topic, {}).get("sequence") != sequence for topic in ("walls", "correction")):
                topic, message = next(messages)
                published[topic] = message
                if published.get("status", {}).get("stage"):  # it is still loading, so no music is playing
                    started_s = time.monotonic()
                if time.monotonic() - started_s > config.service.deadline_s:
                    raise MeasurementError("demo_failed", "The walls did not follow. Please report this as a bug.")
        yield f"{happening}. {time.monotonic() - started_s:.1f} s later:", published, truth
