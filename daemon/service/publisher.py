"""The publishing socket, which repeats the newest message of a topic whenever someone subscribes to it."""

import asyncio
from collections.abc import Callable

import zmq.asyncio

from wallsense.daemon.protocol.messages import TOPICS, Message, encode

SUBSCRIBE = b"\x01"
REPEAT_GAP_S = 0.02  # a repeat reaches every subscriber, so a crowd that joins together shares one


class Publisher:
    def __init__(self, socket: zmq.asyncio.Socket, newest: Callable[[str], Message | None]) -> None:
        """`newest` gives a topic's message as of now, so that a repeat carries its true age."""
        self._socket = socket
        self._newest = newest
        self._owed: set[str] = set()

    def publish(self, *topics: str) -> None:
        for topic in topics:
            if message := self._newest(topic):
                # This never waits: ZeroMQ drops the message for a subscriber whose queue is full.
                self._socket.send_multipart([topic.encode(), encode(message)])

    async def greet_subscribers(self) -> None:
        while True:
            frame = await self._socket.recv()
            asked = {topic for topic in TOPICS if frame and (SUBSCRIBE + topic.encode()).startswith(frame)}
            if asked and not self._owed:
                asyncio.get_running_loop().call_later(REPEAT_GAP_S, self._repeat)
            self._owed |= asked
            await asyncio.sleep(0)  # `recv` does not yield while messages are queued

    def _repeat(self) -> None:
        owed, self._owed = self._owed, set()
        if not self._socket.closed:
            self.publish(*(topic for topic in TOPICS if topic in owed))
