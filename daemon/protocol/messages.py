"""The messages on the service's sockets: their declarations, their encoding, and a line of text for each.

A `walls` message is a report (`dsp/report.py`) with `SweepLevels` and `ResultInfo` added. A design's message is what
its designer made, with `DesignInfo` and `ResultInfo` added. The schemas in docs/schemas/ are generated from these
declarations, and docs/protocol.md explains them. Once a message is built, it is handled as a plain dictionary.
"""

import difflib
import json
import math
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated, Any, Literal, NoReturn, TypeAlias

import msgspec
from msgspec import UNSET, Meta, Struct, UnsetType

from wallsense.base.schema import FieldError, between, convert
from wallsense.base.text import printable
from wallsense.daemon.designs import DESIGNS, design_of
from wallsense.daemon.protocol.followers import FollowerReport, PlayerStatus
from wallsense.daemon.protocol.seat_run import SEAT_RUN_COMMANDS, SeatRunAnswer, SeatRunStart, SeatRunStatus
from wallsense.daemon.protocol.tuning import (
    BASS_SOURCES,
    SETTINGS,
    TUNING_COMMANDS,
    Amount,
    BassDb,
    Curve,
    CurveName,
    FrontDeg,
    SteeringStatus,
    Strength,
    TasteStatus,
)
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.report import Cause, no_wall
from wallsense.dsp.seat.measurement import SeatMeasurement
from wallsense.dsp.settings import LEVEL_RANGE_DBFS

MESSAGE_FORMAT = 1
DESIGN_TOPICS = tuple(design.topic for design in DESIGNS)
TOPICS = ("walls", *DESIGN_TOPICS, "status")
SWITCHES = {"correction_on": True, "correction_off": False}  # each command, and whether it enables the correction
SEAT_CHANGES = ("store_seat", "forget_seat")
CHANGES = (*SEAT_CHANGES, *TUNING_COMMANDS)  # the commands that are answered once new designs are published
QUESTIONS = ("latest", "basis", "status", "seat", "history", *DESIGN_TOPICS)  # the commands that change nothing
COMMANDS = ("measure", "report", "prepare", *QUESTIONS, *SWITCHES, *CHANGES, *SEAT_RUN_COMMANDS)
SWEEP, PROGRAMME = "sweep", "programme"  # the values of a published report's `source`

MAX_REQUEST_BYTES = 4096
MAX_SEAT_REQUEST_BYTES = 224 << 10  # for `store_seat`. The largest measurement fits, if its levels are rounded
MAX_TASTE_REQUEST_BYTES = 32 << 10  # for `set_taste`. The longest house curve fits
LARGE_REQUESTS = {"store_seat": MAX_SEAT_REQUEST_BYTES, "set_taste": MAX_TASTE_REQUEST_BYTES}
LEVEL_WORDS = ("level_dbfs", "level", "dbfs", "gain_db", "volume", "loudness")  # what someone might call the level

WAITING_FOR = {  # each value of a status's `waiting_for`, in words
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
SEAT_STATES = {  # each value of the `state` in a status's `seat`, in words
    "in_use": "the filter uses it",
    "elsewhere": "one is stored for another place",
    "other_outputs": "one is stored for a profile with other outputs",
    "ignored": "correction.walls_only ignores what is stored",
    "held": "the filter that is held was made without it",
    "none": "none is stored",
}

Message: TypeAlias = dict[str, Any]
SequenceNumber = Annotated[int, Meta(ge=1, description="Counts results, and carries on after a restart")]
Timestamp = Annotated[
    str, Meta(pattern=r"^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z$", extra_json_schema={"format": "date-time"})
]
EntryId = Annotated[int, Meta(ge=1, description="Of an entry in the history")]
_Seconds = Annotated[float, Meta(ge=0)]
_Name = Annotated[str, Meta(description="The device's name, from its config")]
_Level = Annotated[float, between(*LEVEL_RANGE_DBFS)]
_Age = Annotated[_Seconds | None, Meta(description="The time since the result was measured. Null if it is not known")]
_Confirmed = Annotated[
    bool, Meta(description="The result was measured since the service started, and with the present profile")
]
if TYPE_CHECKING:
    _Command = str
else:
    _Command = Literal[COMMANDS]


class Request(Struct, frozen=True):
    """A request on the control socket."""

    command: _Command
    level_dbfs: Annotated[_Level | None, Meta(description="For `measure`: the only level to play")] = None
    measurement: Annotated[SeatMeasurement | None, Meta(description="For `store_seat`, which needs it")] = None
    changed_at: Annotated[
        Timestamp | None, Meta(description="For `store_seat` and `forget_seat`: refuse unless the result still has it")
    ] = None
    everywhere: Annotated[bool, Meta(description="For `forget_seat`: forget the measurements of all places")] = False
    follower: Annotated[FollowerReport | None, Meta(description="For `report`, which needs it")] = None
    start: Annotated[SeatRunStart, Meta(description="For `start_seat`")] = SeatRunStart()
    answer: Annotated[SeatRunAnswer | None, Meta(description="For `answer_seat`, which needs it")] = None
    bass_db: Annotated[BassDb, Meta(description="For `set_taste`")] | UnsetType = UNSET
    strength: Annotated[Strength, Meta(description="For `set_taste`")] | UnsetType = UNSET
    house_curve: Curve | UnsetType = UNSET
    house_curve_name: Annotated[CurveName | None, Meta(description="For `set_taste`, with `house_curve`")] = None
    amount: Annotated[Amount, Meta(description="For `set_steering`")] | UnsetType = UNSET
    front_deg: (
        Annotated[FrontDeg | None, Meta(description="For `set_steering`. Null is away from the walls")] | UnsetType
    ) = UNSET
    swap_sides: Annotated[bool, Meta(description="For `set_steering`")] | UnsetType = UNSET
    reset: Annotated[bool, Meta(description="For `set_taste` and `set_steering`: first go back to the config")] = False
    entry: Annotated[EntryId | None, Meta(description="For `go_back`. Without it, the last change is undone")] = None

    def __post_init__(self) -> None:
        needed = {"store_seat": "measurement", "report": "follower", "answer_seat": "answer"}.get(self.command)
        if needed and getattr(self, needed) is None:
            raise FieldError(needed, "is missing. Add it.")
        if self.measurement:
            check_outputs(self.measurement)
        if self.house_curve_name and not self.house_curve:
            raise FieldError("house_curve_name", "names no curve. Give house_curve too.")

    @property
    def settings(self) -> Message:
        """The fields that a `set_taste` or a `set_steering` gives, apart from `reset` and the curve's name."""
        given = {field: getattr(self, field) for field in SETTINGS[self.command] if field != "house_curve_name"}
        return {field: value for field, value in given.items() if value is not UNSET}


class SweepLevels(Struct, frozen=True):
    """What a report from a sweep says of the level at which it was played."""

    level_dbfs: Annotated[_Level, Meta(description="The level of the sweep that was analysed")] | UnsetType = UNSET
    tried_dbfs: (
        Annotated[list[_Level], Meta(description="Every level that was played, in order, if there was more than one")]
        | UnsetType
    ) = UNSET


class DesignInfo(Struct, frozen=True):
    """What the service adds to each design's message."""

    enabled: Annotated[bool, Meta(description="False while the correction is switched off")] = True
    seat_measured_at: Annotated[
        Timestamp | None, Meta(description="Of the measurement at the seat that it was designed with. Null if none")
    ] = None
    filter_id: Annotated[str, Meta(description="Changes when the sound does. A follower reports it")] | UnsetType = (
        UNSET
    )


class SeatInfo(Struct, frozen=True, tag_field="format", tag=MESSAGE_FORMAT):
    """What the reply to `seat` adds to the measurement."""

    measured_at: Annotated[Timestamp, Meta(description="When the service stored it")]


class SeatStatus(Struct, frozen=True):
    """What has become of the measurements at the seat. It describes this place's, or else the last one used."""

    state: Annotated[str, Meta(examples=list(SEAT_STATES))]
    measured_at: Annotated[Timestamp | None, Meta(description="When it was stored. Null if there is none")]
    positions: Annotated[Annotated[int, Meta(ge=1)] | None, Meta(description="Of the microphone")]
    places: Annotated[int, Meta(ge=0, description="For how many places a measurement is stored")]


class ResultInfo(Struct, frozen=True, kw_only=True, tag_field="format", tag=MESSAGE_FORMAT):
    """What all the messages of one result have in common."""

    sequence: SequenceNumber
    measured_at: Timestamp
    age_s: _Age
    confirmed: _Confirmed
    changed: Annotated[bool, Meta(description="This result changed the placement")]
    changed_at: Annotated[Timestamp, Meta(description="`measured_at` of the last result that changed the placement")]
    name: _Name | UnsetType = UNSET
    profile: (
        Annotated[str | None, Meta(description="The identity of the profile that it was measured with, if known")]
        | UnsetType
    ) = UNSET


class DeviceInfo(Struct, frozen=True, kw_only=True):
    """What tells one device from another, in a status and in a failure."""

    name: _Name | UnsetType = UNSET
    profile: Annotated[str | None, Meta(description="The profile's identity. Null until it is read")] | UnsetType = (
        UNSET
    )


class Status(DeviceInfo, frozen=True, kw_only=True, tag_field="format", tag=MESSAGE_FORMAT):
    """What the service is doing. New values of `state`, `stage` and `waiting_for` may appear."""

    last_error: Annotated[Cause | None, Meta(description="Why the last measurement failed, or listening cannot work")]
    state: Annotated[str, Meta(examples=["idle", "listening", "measuring", "stopping"])]
    stage: Annotated[str | None, Meta(examples=["starting", "recording", "compiling", "analysing"])]
    waiting_for: Annotated[str | None, Meta(examples=list(WAITING_FOR))]
    next_sweep_in_s: Annotated[_Seconds | None, Meta(description="Null if no time is fixed for the next sweep")]
    dropouts: (
        Annotated[int, Meta(ge=0, description="Only while listening: how often samples were lost since the start")]
        | UnsetType
    ) = UNSET
    warnings: Annotated[list[str], Meta(description="Sentences for people")]
    correction_enabled: bool
    seat: SeatStatus | UnsetType = UNSET
    seat_run: SeatRunStatus | UnsetType | None = UNSET
    player: PlayerStatus | UnsetType = UNSET
    taste: TasteStatus | UnsetType = UNSET
    steering: Annotated[SteeringStatus | None, Meta(description="Null unless it is enabled")] | UnsetType = UNSET
    held: Annotated[bool, Meta(description="No measurement replaces the filter")] | UnsetType = UNSET
    bass: (
        Annotated[str | None, Meta(description="What the filter rests on", examples=list(BASS_SOURCES))] | UnsetType
    ) = UNSET
    history: Annotated[str, Meta(description="Changes whenever the reply to `history` does")] | UnsetType = UNSET
    can_undo: bool | UnsetType = UNSET
    sequence: Annotated[SequenceNumber | None, Meta(description="Of the newest result. Null if there is none")]
    age_s: _Age
    confirmed: _Confirmed
    version: Annotated[str, Meta(description="The release of wallsense that is running")]
    started_at: Timestamp
    heartbeat_s: Annotated[float, Meta(gt=0, description="The longest time between two status messages")]


def to_message(record: Struct) -> Message:
    """A declared record as a dictionary, without its unset fields."""
    return dict(msgspec.to_builtins(record, enc_hook=float))  # the hook takes numpy's floats


def encode(message: Message) -> bytes:
    return json.dumps(message, allow_nan=False).encode()


def decode(frame: bytes | str) -> Message:
    """Raises ValueError unless `frame` is a JSON object whose numbers are all finite.

    msgspec's decoder is not used, since it refuses the escapes that stand for a file name which is not valid UTF-8.
    """
    try:
        message = json.loads(frame, parse_constant=_refuse_number, parse_float=_finite_float)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None
    if not isinstance(message, dict):
        raise ValueError("it is not an object")
    return message


def parse_request(frames: list[bytes]) -> Request:
    """Unknown fields are ignored, so that a newer client can talk to an older service.

    A field that looks like a misspelling of `level_dbfs` is refused, since the sweep could be louder than was meant.
    So is a misspelt setting, and a request that sets nothing.

    Raises:
        MeasurementError: `bad_request`, with the cause.
    """
    larger = " and ".join(f"{limit} for {command}" for command, limit in LARGE_REQUESTS.items())
    limits = f"A request is one frame of at most {MAX_REQUEST_BYTES} bytes, or {larger}."
    if len(frames) != 1 or len(frames[0]) > MAX_SEAT_REQUEST_BYTES:
        raise _bad_request(limits)
    try:
        message = decode(frames[0])
        if len(frames[0]) > LARGE_REQUESTS.get(str(message.get("command")), MAX_REQUEST_BYTES):
            raise _bad_request(limits)
        request = convert(message, Request, source="The request", code="bad_request", strict=False)
    except ValueError as error:
        raise _bad_request(f"The request is not a JSON object ({error}).") from None
    except InputError as error:
        raise _bad_request(error.message) from None
    if request.command == "measure":
        for field in message.keys() - {"level_dbfs"}:
            name = field[:40]  # the time that a comparison takes grows with the length
            if difflib.get_close_matches(name.lower(), LEVEL_WORDS, 1):
                raise _bad_request(f"A request has no field {name!r}. The sweep's level is level_dbfs.")
    if request.command in SETTINGS:
        _check_settings(request, message)
    return request


def _check_settings(request: Request, message: Message) -> None:
    known = (*SETTINGS[request.command], "reset")
    advice = f"Its fields are {', '.join(known)}."
    for field in message.keys() - {"command", *known}:
        if difflib.get_close_matches(field[:40].lower(), known, 1, cutoff=0.7):
            raise MeasurementError("bad_request", f"{request.command} has no field {field[:40]!r}. {advice}")
    if not (request.settings or request.reset):
        raise MeasurementError("bad_request", f"This {request.command} sets nothing. {advice}")


def check_outputs(measurement: SeatMeasurement) -> None:
    """Raise FieldError for what no field's own limits catch: a channel given twice, or a position with no level."""
    played: set[int] = set()
    loudspeaker_count = sum(output.kind == "loudspeaker" for output in measurement.outputs)
    for index, output in enumerate(measurement.outputs):
        key = f"measurement.outputs[{index}]"
        if not output.channels and (output.kind != "loudspeaker" or loudspeaker_count > 1):
            raise FieldError(f"{key}.channels", "is empty, which suits only a sole loudspeaker. List its channels.")
        for channel in output.channels:
            if channel in played:
                raise FieldError(f"{key}.channels", f"repeats channel {channel}. Give each channel to one output.")
            played.add(channel)
        if any(all(level is None for level in levels) for levels in output.positions):
            raise FieldError(f"{key}.positions", "holds a position with no level at all. Leave it out.")


def timestamp() -> str:
    """The present time, in the form of a `Timestamp`."""
    return datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def describe(topic: str, message: Message) -> str:
    """A topic's message as one printable line, for the log and for `wallsense watch`."""
    if topic == "walls":
        summary = _describe_walls(message)
    elif topic == "status":
        summary = _describe_status(message)
        if message.get("held"):
            summary += ", with the filter held"
    else:
        summary = design_of(topic).describe(message)
        if message["enabled"] and message.get("seat_measured_at"):
            summary += ", made for the seat"
    sentences = [f"{summary}."]
    if error := message.get("last_error"):
        sentences.append(f"Last error: {error['message']} [{error['code']}]")
    sentences += message.get("warnings", ())
    return printable(" ".join(sentences))


def describe_seat(seat: Message) -> str:
    """A status's `seat` as one printable line."""
    if not seat["measured_at"]:
        return "not measured."
    state = "in use" if seat["state"] == "in_use" else f"not in use: {SEAT_STATES.get(seat['state'], seat['state'])}"
    positions = "1 position" if seat["positions"] == 1 else f"{seat['positions']} positions"
    day, _, clock = seat["measured_at"].partition("T")
    return printable(f"{state}. Measured at {positions}, on {day} at {clock[:5]} UTC.")


def _describe_walls(message: Message) -> str:
    findings = [f"{wall['distance_m']:.2f} m at {wall['azimuth_deg']:.0f} deg" for wall in message["walls"]]
    if message.get("cluttered"):
        findings.append("too enclosed or cluttered to resolve")
    if not findings:
        findings.append(no_wall([hearing["distance_m"] for hearing in message.get("hearing", ())]))
    change = "changed" if message["changed"] else "unchanged"
    if not message["confirmed"]:
        change = "not yet confirmed"
    return f"#{message['sequence']} {message['placement']} ({change}): {', '.join(findings)}"


def _describe_status(message: Message) -> str:
    if stage := message.get("stage"):
        return f"{message['state']} ({stage})"
    if reason := message.get("waiting_for"):
        return f"{message['state']}, waiting for {WAITING_FOR.get(reason, reason)}"
    return str(message["state"])


def _bad_request(reason: str) -> MeasurementError:
    return MeasurementError("bad_request", f'{reason} Send, for example, {{"command": "status"}}.')


def _finite_float(text: str) -> float:
    value = float(text)
    if not math.isfinite(value):  # such as 1e999
        _refuse_number(text)
    return value


def _refuse_number(text: str) -> NoReturn:
    raise ValueError(f"{text[:20]} is not a finite number")
