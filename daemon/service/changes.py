"""Takes the requests that change the designs, in the order in which they came.

A caller gets the reply once the new designs have been published. Settings that pile up while a worker designs are
carried out together, so the newest position of a slider is never more than one design behind.
"""

import asyncio
import math
import time
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from itertools import takewhile
from typing import NamedTuple

from wallsense.daemon.protocol.messages import SEAT_CHANGES, SWEEP, Message, Request
from wallsense.daemon.protocol.tuning import SETTINGS
from wallsense.dsp.errors import MeasurementError, WallsenseError
from wallsense.dsp.report import failure_json

MAX_WAITING = 64
MAX_SEAT_CHANGES_AN_HOUR = 30  # each one starts a worker, interrupts the listener, and is written at once
HOUR_S = 3600.0


class _Caller(NamedTuple):
    request: Request
    send_reply: Callable[[Message], None]


class Changes:
    """Holds the requests that are waiting or under way."""

    def __init__(self, carry_out: Callable[[Sequence[Request]], Awaitable[Message]]) -> None:
        """`carry_out` gets one request, or several that are all in SETTINGS. It returns the reply, or raises."""
        self._carry_out = carry_out
        self._callers: deque[_Caller] = deque()
        self._has_work = asyncio.Event()
        self._seat_changed_at_s: deque[float] = deque(maxlen=MAX_SEAT_CHANGES_AN_HOUR)  # on the monotonic clock

    def submit(self, request: Request, send_reply: Callable[[Message], None]) -> None:
        """Raises MeasurementError if there are too many changes."""
        if len(self._callers) >= MAX_WAITING:
            raise MeasurementError("busy", "Too many changes are waiting. Wait for a reply before you send the next.")
        if request.command in SEAT_CHANGES:
            self._count_seat_change()
        self._callers.append(_Caller(request, send_reply))
        self._has_work.set()

    async def run(self) -> None:
        """Runs until it is cancelled."""
        while await self._has_work.wait():
            waiting = [caller.request for caller in self._callers]
            requests = list(takewhile(lambda request: request.command in SETTINGS, waiting)) or waiting[:1]
            try:
                reply = await self._carry_out(requests)
            except WallsenseError as error:
                reply = failure_json(SWEEP, error)
            self.release(reply, len(requests))

    def release(self, reply: Message, count: int = MAX_WAITING) -> None:
        """Give the reply to so many of the callers who are waiting, or to all."""
        for _ in range(min(count, len(self._callers))):
            self._callers.popleft().send_reply(reply)
        if not self._callers:
            self._has_work.clear()

    def _count_seat_change(self) -> None:
        if any(caller.request.command in SEAT_CHANGES for caller in self._callers):
            raise MeasurementError("busy", "Another change is being made. Ask again when it is done.")
        now_s, earlier_s = time.monotonic(), self._seat_changed_at_s
        if len(earlier_s) == MAX_SEAT_CHANGES_AN_HOUR and (wait_s := earlier_s[0] + HOUR_S - now_s) > 0:
            raise MeasurementError(
                "too_soon",
                f"The service takes {MAX_SEAT_CHANGES_AN_HOUR} changes an hour to the measurements at the seat, to "
                f"spare its disk. Ask again in {math.ceil(wait_s / 60)} min.",
            )
        earlier_s.append(now_s)
