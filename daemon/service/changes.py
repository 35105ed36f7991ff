"""Takes the requests that change a stored input of the designs, such as a measurement at the seat, one at a time.

Each such request starts a worker and writes to the disk, so their number is limited. Its caller gets the reply once the
new designs have been published.
"""

import asyncio
import math
import time
from collections import deque
from collections.abc import Awaitable, Callable

from wallsense.daemon.protocol.messages import SWEEP, Message, Request
from wallsense.dsp.errors import MeasurementError, WallsenseError
from wallsense.dsp.report import failure_json

MAX_CHANGES_AN_HOUR = 30
HOUR_S = 3600.0


class Changes:
    """Holds the one request that is waiting or under way."""

    def __init__(self, carry_out: Callable[[Request], Awaitable[Message]]) -> None:
        """`carry_out` makes the change and returns the reply, or raises an error."""
        self._carry_out = carry_out
        self._requests: asyncio.Queue[Request] = asyncio.Queue()
        self._send_reply: Callable[[Message], None] | None = None  # None unless a caller is waiting
        self._taken_at_s: deque[float] = deque(maxlen=MAX_CHANGES_AN_HOUR)  # on the monotonic clock

    def submit(self, request: Request, send_reply: Callable[[Message], None]) -> None:
        """Raises MeasurementError if another change is under way, or there have been too many."""
        if self._send_reply:
            raise MeasurementError("busy", "Another change is being made. Ask again when it is done.")
        now_s = time.monotonic()
        if len(self._taken_at_s) == MAX_CHANGES_AN_HOUR and (wait_s := self._taken_at_s[0] + HOUR_S - now_s) > 0:
            raise MeasurementError(
                "too_soon",
                f"The service takes {MAX_CHANGES_AN_HOUR} changes an hour, to spare its disk. "
                f"Ask again in {math.ceil(wait_s / 60)} min.",
            )
        self._taken_at_s.append(now_s)
        self._send_reply = send_reply
        self._requests.put_nowait(request)

    async def run(self) -> None:
        """Runs until it is cancelled."""
        while True:
            request = await self._requests.get()
            try:
                self.release(await self._carry_out(request))
            except WallsenseError as error:
                self.release(failure_json(SWEEP, error))

    def release(self, reply: Message) -> None:
        """Give the reply to the caller who is waiting, if there is one."""
        send_reply, self._send_reply = self._send_reply, None
        if send_reply:
            send_reply(reply)
