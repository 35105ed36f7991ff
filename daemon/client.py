"""The Python client of the service: requests, and subscriptions that outlast restarts. It imports no numpy.

ZeroMQ hides from a subscriber both that the service has gone and that messages were dropped. The client makes up for
that. It watches the heartbeats, and subscribes again whenever it may have missed something, since the service answers
each subscription with the topic's newest message.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Self

import zmq

from wallsense.daemon.config import INSTALLED_CONTROL, INSTALLED_PUBLISH, Config
from wallsense.daemon.protocol.endpoints import (
    Endpoint,
    TcpEndpoint,
    is_listening,
    parse_endpoint,
    read_pair,
    read_service_key,
    to_connect,
)
from wallsense.daemon.protocol.messages import (
    MAX_SEAT_REQUEST_BYTES,
    MESSAGE_FORMAT,
    SEAT_CHANGES,
    TOPICS,
    Message,
    decode,
    encode,
)
from wallsense.dsp.errors import InputError, MeasurementError

MAX_MISSED_HEARTBEATS = 3
TICK = "tick"  # the topic of the empty messages that the client makes up while no other is waiting
TICK_MS = 500
# A silence this long ends a burst of messages. It is shorter than the shortest heartbeat that a config allows.
BURST_GAP_MS = 50
# The service drops messages only for a subscriber that has 50 or more waiting, so a shorter burst has lost none.
MIN_BACKLOG_MESSAGES = 20


class ServiceUnavailable(MeasurementError):
    """The service does not answer."""


class Client:
    """Messages are dictionaries, as docs/protocol.md describes them. `Report.from_json` turns one into a `Report`.

    Each call opens its own socket, so a client outlives restarts of the service and can be shared by threads.
    """

    def __init__(
        self,
        publish: str = INSTALLED_PUBLISH,
        control: str = INSTALLED_CONTROL,
        *,
        key: Path | None = None,
        timeout_s: float = 5.0,
    ) -> None:
        """`key` is a `NAME.key_secret` for TCP endpoints, with `service.key` beside it."""
        self.publish = to_connect(parse_endpoint(publish, Path()))
        self.control = to_connect(parse_endpoint(control, Path()))
        self._key = key
        self._timeout_s = timeout_s

    @classmethod
    def from_config(cls, config: Config, *, timeout_s: float = 5.0) -> Self:
        return cls(str(config.zmq.publish), str(config.zmq.control), key=config.zmq.client_key, timeout_s=timeout_s)

    def status(self) -> Message:
        """What the service is doing."""
        return self._ask("status")

    def latest(self) -> Message:
        """The newest report. Raises MeasurementError if there is none."""
        return self._ask("latest")

    def basis(self) -> Message:
        """The report that the present designs were made for. Raises MeasurementError if there is none."""
        return self._ask("basis")

    def correction(self) -> Message:
        """The present correction. Raises MeasurementError if there is none."""
        return self._ask("correction")

    def steering(self) -> Message:
        """The present steering. Raises MeasurementError if there is none, or it is not enabled."""
        return self._ask("steering")

    def switch_correction(self, enabled: bool) -> Message:
        """Returns the status. While the correction is off, the service publishes no filters, but the same preamp."""
        return self._ask("correction_on" if enabled else "correction_off")

    def measure(self, level_dbfs: float | None = None, progress: Callable[[Message], None] | None = None) -> Message:
        """Ask for a measurement, and return its report.

        This waits for as long as the service is alive. Meanwhile, `progress` is called with the status twice a second.

        Raises:
            MeasurementError: with the service's code, if the measurement failed or was refused.
        """
        return self.request({"command": "measure", "level_dbfs": level_dbfs}, progress)

    def seat(self) -> Message:
        """The measurement at the seat that is in use, for `SeatMeasurement.from_json`, with its `measured_at`.

        Raises:
            MeasurementError: `no_result`, with the reason why none is in use.
        """
        return self._ask("seat")

    def store_seat(self, measurement: Message, changed_at: str | None = None) -> Message:
        """Store a measurement at the seat for the present placement. Returns the status once the designs are published.

        Args:
            measurement: What `SeatMeasurement.to_json` gives.
            changed_at: That of the result from before the measurement. If the placement has changed since, the
                request is refused with `speaker_moved`.

        Raises:
            MeasurementError: with the service's code. What was stored before is then kept.
        """
        return self.request({"command": "store_seat", "measurement": measurement, "changed_at": changed_at})

    def forget_seat(self, everywhere: bool = False) -> Message:
        """Forget this place's measurement at the seat, or all. Returns the status once the designs are published."""
        return self.request({"command": "forget_seat", "everywhere": everywhere})

    def set_taste(
        self,
        *,
        bass_db: float | None = None,
        strength: float | None = None,
        house_curve: Sequence[Sequence[float]] | None = None,
        house_curve_name: str | None = None,
        reset: bool = False,
    ) -> Message:
        """Change the taste. What is not given stays as it is. Returns the status once the designs are published.

        Args:
            house_curve: Pairs of hertz and decibels. An empty list is no curve.
            reset: First go back to the config's taste.
        """
        fields = {"bass_db": bass_db, "strength": strength, "house_curve": house_curve}
        given = {name: value for name, value in fields.items() if value is not None}
        return self.request({"command": "set_taste", **given, "house_curve_name": house_curve_name, "reset": reset})

    def set_steering(self, **fields: float | bool | None) -> Message:
        """Like `set_taste`, for `amount`, `front_deg`, `swap_sides` and `reset`. A front of None is away from walls."""
        return self.request({**fields, "command": "set_steering"})

    def prepare(self) -> Message:
        """Say that a change is about to come, so that the service can make it quickly. Returns the status at once."""
        return self._ask("prepare")

    def hold(self) -> Message:
        """Keep the present filter, whatever is measured from now on. Returns the status."""
        return self.request({"command": "hold"})

    def release(self) -> Message:
        """End the hold. Returns the status once the designs for the newest report are published."""
        return self.request({"command": "release"})

    def history(self) -> Message:
        """The filters that have been in use, as `entries`, newest first."""
        return self._ask("history")

    def go_back(self, entry: int | None = None) -> Message:
        """Go back to the history's entry with this `id`, or else undo the last change. Returns the status."""
        return self.request({"command": "go_back", "entry": entry})

    def start_seat(self, heard_by: str = "microphone", positions: int = 3, check: bool = False) -> Message:
        """Have the service guide a measurement at the seat. Returns the status, whose `seat_run` says what to do."""
        return self._ask("start_seat", start={"heard_by": heard_by, "positions": positions, "check": check})

    def answer_seat(self, step: int, choice: str) -> Message:
        """Answer the question in the status's `seat_run`. Returns the status."""
        return self._ask("answer_seat", answer={"step": step, "choice": choice})

    def cancel_seat(self) -> Message:
        """End the guided measurement, or clear how the last one ended. Returns the status."""
        return self._ask("cancel_seat")

    def report(self, follower: Message) -> Message:
        """Tell the service what a follower has applied. Returns the status."""
        return self._ask("report", follower=follower)

    def request(self, message: Message, progress: Callable[[Message], None] | None = None) -> Message:
        """Send any request, and wait for its reply for as long as the service is alive."""
        frame = encode(message)
        if len(frame) > MAX_SEAT_REQUEST_BYTES:  # the service may drop a larger frame with no reply
            limit = f"The request has {len(frame)} bytes, but the service takes {MAX_SEAT_REQUEST_BYTES}."
            advice = "Round the levels to a tenth of a decibel." if "measurement" in message else "Give fewer points."
            raise MeasurementError("bad_request", f"{limit} {advice}")
        status = self.status()
        if message["command"] in SEAT_CHANGES and "seat" not in status:  # such a service would drop a large frame too
            raise MeasurementError("bad_request", "The running service is too old for this request. Restart it.")
        started_at = status["started_at"]
        with self._socket(zmq.REQ, self.control) as socket:
            socket.send(frame)
            while not socket.poll(TICK_MS):
                try:
                    status = self.status()
                    if status["started_at"] != started_at:
                        raise ServiceUnavailable("no_service", "The service restarted before it replied. Ask again.")
                except ServiceUnavailable:
                    if not socket.poll(0):  # a service that is stopping replies before it goes
                        raise
                else:
                    if progress:
                        progress(status)
            return _reply(socket)

    def subscribe(self, *topics: str) -> Iterator[tuple[str, Message]]:
        """Yields (topic, message) without end: the newest message of each topic, and then each new one.

        With no topics, it subscribes to all. Repeats of a result are dropped. When the heartbeats stop, the client
        reconnects, and a subscriber to `status` gets `{"state": "unreachable"}` once.
        """
        return (received for received in self.subscribe_with_ticks(*topics) if received[0] != TICK)

    def subscribe_with_ticks(self, *topics: str) -> Iterator[tuple[str, Message]]:
        """Like `subscribe`, with an empty message of the topic TICK whenever no other is waiting.

        Ticks come at least twice a second while the service is silent, for a subscriber with other things to watch.
        """
        if unknown := [topic for topic in topics if topic not in TOPICS]:
            raise InputError("bad_topic", f"There is no topic {unknown[0]!r}. Choose from {', '.join(TOPICS)}.")
        topics = topics or TOPICS
        last_seen: dict[str, Message] = {}
        while True:
            for topic, message in self._listen(topics):
                content = {**message, "age_s": None}  # a repeat differs only in its age
                is_heartbeat = topic == "status" and message["state"] != "unreachable"
                if topic == TICK or (topic in topics and (is_heartbeat or content != last_seen.get(topic))):
                    last_seen[topic] = content
                    yield topic, message

    def _listen(self, topics: tuple[str, ...]) -> Iterator[tuple[str, Message]]:
        """Yields messages and ticks from one socket, until the service falls silent.

        The caller then opens a new socket, which gets past a connection that has died unnoticed.

        A subscriber that falls behind loses the newest messages. A heartbeat's `sequence` shows that a result was
        lost, but a reload or a switch changes the filter under the same `sequence`. So the newest messages are also
        asked for after every burst that was long enough to have been a backlog.
        """
        max_silence_s, sequence = self._timeout_s, None
        silent_ms, wait_ms, burst_messages = 0, TICK_MS, 0
        with self._socket(zmq.SUB, self.publish) as socket:
            for topic in dict.fromkeys((*topics, "status")):  # the status is the heartbeat
                socket.subscribe(topic)

            def ask_for_newest() -> None:
                for wanted in set(topics) - {"status"}:
                    socket.subscribe(wanted)

            while silent_ms < 1000 * max_silence_s:
                if not socket.poll(wait_ms):
                    silent_ms += wait_ms
                    if burst_messages >= MIN_BACKLOG_MESSAGES:
                        ask_for_newest()
                        wait_ms = TICK_MS  # no tick yet, since what was read last may be out of date
                    else:
                        yield TICK, {}
                        wait_ms = min(silent_ms, TICK_MS)
                    burst_messages = 0
                    continue
                topic, message = socket.recv_string(), decode(socket.recv())
                silent_ms, wait_ms, burst_messages = 0, BURST_GAP_MS, burst_messages + 1
                if topic != "status":
                    sequence = message["sequence"]
                else:
                    max_silence_s = max(self._timeout_s, MAX_MISSED_HEARTBEATS * message["heartbeat_s"])
                    if message["sequence"] not in (None, sequence):
                        sequence = message["sequence"]
                        ask_for_newest()
                yield topic, message
        yield "status", {"format": MESSAGE_FORMAT, "state": "unreachable"}

    def _ask(self, command: str, **fields: object) -> Message:
        with self._socket(zmq.REQ, self.control) as socket:
            socket.send(encode({"command": command, **fields}))
            if socket.poll(math.ceil(1000 * self._timeout_s)):
                return _reply(socket)
        if not is_listening(self.control):
            raise ServiceUnavailable("no_service", f"No service is at {self.control}. Start it, or give its config.")
        advice = "Check the key." if isinstance(self.control, TcpEndpoint) else "See its log."
        raise ServiceUnavailable("no_service", f"{self.control} gave no answer in {self._timeout_s:g} s. {advice}")

    @contextmanager
    def _socket(self, kind: int, endpoint: Endpoint) -> Iterator[zmq.Socket[bytes]]:
        socket: zmq.Socket[bytes] = zmq.Context.instance().socket(kind)
        with socket:
            socket.linger = 0
            if isinstance(endpoint, TcpEndpoint):
                socket.ipv6 = ":" in endpoint.host
                if self._key:
                    socket.curve_publickey, socket.curve_secretkey = read_pair(self._key)
                    socket.curve_serverkey = read_service_key(self._key.parent)
            try:
                socket.connect(str(endpoint))
            except zmq.ZMQError as error:
                raise InputError("bad_endpoint", f"Cannot connect to {endpoint}: {error.strerror}.") from None
            yield socket


def _reply(socket: zmq.Socket[bytes]) -> Message:
    """Receive a reply. A failure is raised as MeasurementError."""
    reply = decode(socket.recv())
    if error := reply.get("error"):
        raise MeasurementError(error["code"], error["message"])
    return reply
