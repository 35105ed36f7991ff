"""What goes over the sockets. docs/protocol.md describes it, and docs/schemas/ holds it as JSON Schemas.

Each topic's message as one plain line, for the log and for `wallsense watch`.
"""

import difflib
import json
import math
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, NoReturn, TypeAlias

from wallsense.base.text import printable
from wallsense.drivers.files.toml import is_number
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.settings import LEVEL_RANGE_DBFS

MESSAGE_FORMAT = 1
TOPICS = ("walls", "correction", "status")
SWITCHES = {"correction_on": True, "correction_off": False}
COMMANDS = ("measure", "latest", "status", "correction", *SWITCHES)
SWEEP, PROGRAMME = "sweep", "programme"  # a report's `source`
LEVEL_WORDS = ("level_dbfs", "level", "dbfs", "gain_db", "volume", "loudness")  # what a level might be called
LARGEST_REQUEST_BYTES = 4096

Message: TypeAlias = dict[str, Any]


@dataclass(frozen=True, slots=True)
class Request:
    command: str
    level_dbfs: float | None = None


def encode(message: Message) -> bytes:
    return json.dumps(message, allow_nan=False).encode()


def decode(frame: bytes | str) -> Message:
    """Raises ValueError unless `frame` is a JSON object whose numbers are all finite."""
    try:
        message = json.loads(frame, parse_constant=_refuse, parse_float=_finite)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None
    if not isinstance(message, dict):
        raise ValueError("it is no object")
    return message


def parse_request(frames: list[bytes]) -> Request:
    """Unknown fields are passed over, so that a newer client can talk to an older service.

    One that looks like a slip for the level is refused, since the sweep could then be louder than was meant.
    """
    if len(frames) != 1 or len(frames[0]) > LARGEST_REQUEST_BYTES:
        raise _bad_request(f"A request is one frame of at most {LARGEST_REQUEST_BYTES} bytes.")
    try:
        message = decode(frames[0])
    except ValueError as error:
        raise _bad_request(f"The request is not a JSON object ({error}).") from None
    command, level_dbfs = message.get("command"), message.get("level_dbfs")
    if command not in COMMANDS:
        raise _bad_request(f"The command must be one of {', '.join(COMMANDS)}.")
    for field in message.keys() - {"level_dbfs"} if command == "measure" else ():
        if difflib.get_close_matches(field[:40].lower(), LEVEL_WORDS, 1):
            raise _bad_request(f"A request has no field {field[:40]!r}. The sweep's level is level_dbfs.")
    least, most = LEVEL_RANGE_DBFS
    if level_dbfs is not None and not (is_number(level_dbfs) and least <= level_dbfs <= most):
        raise _bad_request(f"level_dbfs must be from {least:g} to {most:g} decibels against full scale, such as -24.")
    return Request(command, level_dbfs)


def timestamp() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def _bad_request(reason: str) -> MeasurementError:
    return MeasurementError("bad_request", f'{reason} Send, for example, {{"command": "status"}}.')


def _finite(text: str) -> float:
    return value if math.isfinite(value := float(text)) else _refuse(text)


def _refuse(text: str) -> NoReturn:
    raise ValueError(f"{text[:20]} is no finite number")


WAITING_FOR = {
    "request": "a request",
    "interval": "the least interval to pass",
    "retry": "the next attempt",
    "schedule": "the next scheduled sweep",
    "quiet_hours": "the quiet hours to end",
    "day": "the day, since nobody has asked for this sweep",
    "clock": "the clock to be synchronised, since it may be night",
    "programme": "something to be played",
    "wider_band": "louder treble in the programme",
    "direct_sound": "the loudspeaker to be heard above the noise",
    "lower_level": "the microphones to stop clipping",
    "confirmation": "enough music to confirm the walls",
    "move": "a move",
    "card": "the sound card",
}

NEARBY_M = 1.0  # half the usual range


def describe(topic: str, message: Message) -> str:
    headline = {"walls": _walls, "correction": _correction, "status": _status}[topic](message)
    error = message.get("last_error")
    failure = [f"Last error: {error['message']} [{error['code']}]"] if error else []
    return printable(" ".join([f"{headline}.", *failure, *message.get("warnings", ())]))


def _walls(message: Message) -> str:
    walls = ", ".join(f"{wall['distance_m']:.2f} m at {wall['azimuth_deg']:.0f} deg" for wall in message["walls"])
    novelty = "not yet confirmed" if not message["confirmed"] else "changed" if message["changed"] else "unchanged"
    hearing_m = [hearing["distance_m"] for hearing in message.get("hearing", ())]
    if message.get("cluttered"):
        walls = ", ".join(filter(None, (walls, "too enclosed or cluttered to resolve")))
    return f"#{message['sequence']} {message['placement']} ({novelty}): {walls or no_wall(hearing_m)}"


def no_wall(hearing_m: list[float]) -> str:
    """An empty list of walls, in words that claim no more than was heard."""
    return "no wall heard" if hearing_m and sorted(hearing_m)[len(hearing_m) // 2] < NEARBY_M else "no wall nearby"


def _correction(message: Message) -> str:
    each = f" for each of {count} loudspeakers" if (count := len(message.get("loudspeakers", ()))) > 1 else ""
    filters = f"{len(message['filters'])} filters{each}, preamp {message['preamp_db']:.1f} dB"
    facing = "" if message["facing_azimuth_deg"] is None else f", face {message['facing_azimuth_deg']:.0f} deg"
    flat = "flat" if message.get("enabled", True) else "switched off"
    return f"{filters if message['filters'] else flat}{facing}"


def _status(message: Message) -> str:
    if stage := message.get("stage"):
        return f"{message['state']} ({stage})"
    if reason := message.get("waiting_for"):
        return f"{message['state']}, waiting for {WAITING_FOR.get(reason, reason)}"
    return str(message["state"])
