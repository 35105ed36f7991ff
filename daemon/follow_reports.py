"""Sends a follower's reports to the service.

A thread of its own does that, for two reasons. The follower must never wait for the service. And the reports must go on
while the follower is busy with a fade or a reload command, or the service would take it for lost.
"""

import getpass
import logging
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from wallsense.base.errors import WallsenseError
from wallsense.base.text import printable
from wallsense.daemon.client import Client, ServiceUnavailable
from wallsense.daemon.designs import CORRECTION
from wallsense.daemon.protocol.followers import (
    MAX_ADVICE_CHARACTERS,
    MAX_NAME_CHARACTERS,
    REPORT_EVERY_S,
    ReportedState,
)
from wallsense.daemon.protocol.messages import MAX_REQUEST_BYTES, Message, encode

FAREWELL_S = 1.0  # for how long a follower that is ending waits for its last report to be delivered

log = logging.getLogger(__name__)


class Reporter:
    """Holds what the follower has to say. It is sent only within `sending`."""

    def __init__(self, player: str = "none") -> None:
        self._identity = {"name": _cut(_own_name(), MAX_NAME_CHARACTERS), "player": _cut(player, MAX_NAME_CHARACTERS)}
        self._is_due = threading.Event()
        self._started_at: str | None = None  # of the service that we subscribe to, if it takes reports
        self.report: Message = {}
        self.say("waiting", CORRECTION, None)

    def say(self, state: ReportedState, topic: str, filter_id: str | None, advice: str | None = None) -> None:
        filter_id = _cut(str(filter_id), MAX_NAME_CHARACTERS) if filter_id else None  # it came from the network
        report = self._identity | {"state": state, "topic": topic, "filter_id": filter_id, "advice": None}
        if advice:
            report["advice"] = advice = _cut(advice, MAX_ADVICE_CHARACTERS)
            # JSON takes up to 12 bytes for a character that is not ASCII.
            while len(encode({"command": "report", "follower": report})) > MAX_REQUEST_BYTES:
                report["advice"] = advice = _cut(advice, len(advice) - 10)
        if report != self.report:
            self.report = report
            self._is_due.set()

    def note_status(self, status: Message) -> None:
        """A service that has restarted gets a report at once. One from before there were reports gets none."""
        started_at = status.get("started_at") if "player" in status else None
        if started_at != self._started_at:
            self._started_at = started_at
            self._is_due.set()

    @contextmanager
    def sending(self, client: Client) -> Iterator[None]:
        """Report during the block, and say at its end that the follower has stopped."""
        thread = threading.Thread(target=self._send_until_stopped, args=(client,), daemon=True)
        thread.start()
        try:
            yield
        finally:
            self.say("stopped", self.report["topic"], self.report["filter_id"])
            thread.join(FAREWELL_S)

    def _send_until_stopped(self, client: Client) -> None:
        answered_by, last_error, report = None, None, self.report
        while report["state"] != "stopped":
            self._is_due.wait(REPORT_EVERY_S)
            self._is_due.clear()
            report, started_at = self.report, self._started_at
            try:
                # The control endpoint may lead to another service than the one that we follow, as on a second speaker.
                if started_at and answered_by != started_at:
                    answered_by = client.status()["started_at"]
                if started_at and answered_by == started_at:
                    client.report(report)
                    last_error = None
            except WallsenseError as error:
                if error.message != last_error:
                    level = logging.INFO if isinstance(error, ServiceUnavailable) else logging.WARNING
                    log.log(level, "The service was not told what the player has: %s [%s]", error.message, error.code)
                last_error = error.message


def _own_name() -> str:
    try:
        return f"{getpass.getuser()}@{socket.gethostname()}"
    except (KeyError, OSError):  # the user has no name, as in some containers
        return socket.gethostname()


def _cut(text: str, max_characters: int) -> str:
    """The middle is left out, since a path ends with its file, and advice with what to do."""
    text, half = printable(text), (max_characters - 3) // 2
    return text if len(text) <= max_characters else f"{text[:half]}...{text[-half:]}"
