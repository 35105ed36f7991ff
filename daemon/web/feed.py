"""What the page shows: the service's newest messages, cut down to what it draws, and handed to every open page.

One thread subscribes to the service for all pages. Each page is sent the parts that have changed since it last read, so
a slow phone skips what is out of date, and nothing piles up for it.
"""

import asyncio
import threading
from collections.abc import AsyncGenerator, Iterator
from concurrent.futures import Future
from contextlib import suppress

from wallsense.daemon.client import TICK, Client, ServiceUnavailable
from wallsense.daemon.protocol.endpoints import is_listening
from wallsense.daemon.protocol.messages import Message
from wallsense.daemon.web.words import summary
from wallsense.dsp.errors import MeasurementError

KEEP_ALIVE_S = 2.0  # a page gets a line this often, even with no news, so it soon notices when the server has gone
AWAY_STATES = ("unreachable", "stopping")
UNREACHABLE: Message = {"state": "unreachable"}
DRAWN_FIELDS = {
    "walls": ("walls", "hearing", "placement", "cluttered", "loudspeakers", "warnings"),
    "correction": ("response",),
    "steering": ("response", "beam", "fallback", "front_azimuth_deg"),
}


class Feed:
    def __init__(self, client: Client) -> None:
        self.readers = 0  # how many pages are open
        self._client = client
        self._newest: dict[str, Message] = {"status": UNREACHABLE}  # by topic, and "history" and "room"
        self._changed = asyncio.Event()  # replaced each time that it is set

    @property
    def is_away(self) -> bool:
        return self._newest["status"]["state"] in AWAY_STATES

    def show(self, part: str, message: Message) -> None:
        self._newest[part] = message
        changed, self._changed = self._changed, asyncio.Event()
        changed.set()

    async def changes(self) -> AsyncGenerator[Message, None]:
        """Yields all parts of the view, and from then on those that have changed, which may be none."""
        sent: Message = {}
        self.readers += 1
        try:
            while True:
                changed, view = self._changed, self._view()
                yield {name: part for name, part in view.items() if name not in sent or part != sent[name]}
                sent = view
                with suppress(TimeoutError):
                    async with asyncio.timeout(KEEP_ALIVE_S):
                        await changed.wait()
        finally:
            self.readers -= 1

    async def run(self) -> None:
        """Runs until it is cancelled, or the client fails, as it does on a missing key."""
        loop = asyncio.get_running_loop()
        ended: Future[None] = Future()

        def pass_on() -> None:
            try:
                for part, message in self._receive():
                    loop.call_soon_threadsafe(self.show, part, message)
            except Exception as error:
                if not ended.cancelled():
                    ended.set_exception(error)

        threading.Thread(target=pass_on, daemon=True).start()
        await asyncio.wrap_future(ended)

    def _receive(self) -> Iterator[tuple[str, Message]]:
        """The client takes three heartbeats to notice a killed service. So while a page is open, we probe for it."""
        history_token = None
        for topic, message in self._client.subscribe_with_ticks():
            if topic != TICK:
                yield topic, message
            elif self.readers and not self.is_away and not is_listening(self._client.publish):
                yield "status", UNREACHABLE
            if topic == "status" and message.get("history") not in (None, history_token):
                with suppress(MeasurementError):  # the next heartbeat tries again
                    yield "history", self._client.history()
                    history_token = message["history"]

    def check_service(self) -> None:
        """Refuse at once a request that would only wait for its timeout."""
        if self.is_away:
            raise ServiceUnavailable("no_service", "The speaker's service is not running, so nothing was changed.")

    def _view(self) -> Message:
        """While the service is away, the page has no status, and greys out the rest."""
        status = None if self.is_away else self._newest["status"]
        view: Message = {"status": status, "history": self._newest.get("history"), "room": self._newest.get("room")}
        for topic, fields in DRAWN_FIELDS.items():
            message = self._newest.get(topic)
            is_gone = status and (status["sequence"] is None or (topic == "steering" and not status.get("steering")))
            view[topic] = {field: message.get(field) for field in fields} if message and not is_gone else None
        return view | {"summary": summary(status, view["walls"], view["steering"])}
