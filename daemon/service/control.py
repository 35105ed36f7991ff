"""The control socket: requests in, replies out, and the callers who wait for a sweep."""

import asyncio
from collections.abc import Callable
from typing import TypeAlias

import zmq.asyncio

from wallsense.daemon.protocol.messages import SWEEP, Message, Request, encode, parse_request
from wallsense.dsp.errors import MeasurementError, WallsenseError
from wallsense.dsp.report import failure_json

MOST_WAITING = 512
MOST_WAITING_A_PEER = 16  # so that one flooding peer cannot crowd out the others
MOST_ENVELOPE_FRAMES = 8  # the peer, a request id, and the proxies on the way
MOST_FRAMES = MOST_ENVELOPE_FRAMES + 2
LARGEST_ENVELOPE_FRAME_BYTES = 255  # ZeroMQ's limit for a routing id

Envelope: TypeAlias = list[bytes]  # what routes a reply back; its first frame names the peer


class Control:
    def __init__(self, socket: zmq.asyncio.Socket, answer: Callable[[Request], Message | None]) -> None:
        """`answer` returns the reply, raises a refusal, or returns None to keep the caller for `release`."""
        self._socket = socket
        self._answer = answer
        self._waiting: list[Envelope] = []

    async def serve(self) -> None:
        while True:
            envelope, body = _split(await self._receive())
            try:
                reply = self._answer(parse_request(body)) or self._keep(envelope)
            except WallsenseError as error:
                reply = failure_json(SWEEP, error)
            if reply:
                self._send(envelope, encode(reply))
            await asyncio.sleep(0)  # `recv` does not yield while messages are queued

    def release(self, reply: Message) -> None:
        """Give every waiting caller the same reply."""
        waiting, self._waiting, frame = self._waiting, [], encode(reply)
        for envelope in waiting:
            self._send(envelope, frame)

    def _keep(self, envelope: Envelope) -> Message | None:
        busy = failure_json(SWEEP, MeasurementError("busy", "Too many requests are waiting. Send one at a time."))
        if sum(other[0] == envelope[0] for other in self._waiting) >= MOST_WAITING_A_PEER:
            return busy
        if len(self._waiting) >= MOST_WAITING:  # the oldest is the likeliest to have been abandoned
            self._send(self._waiting.pop(0), encode(busy))
        self._waiting.append(envelope)
        return None

    async def _receive(self) -> list[bytes]:
        frames = [await self._socket.recv()]
        while self._socket.rcvmore:
            frame = await self._socket.recv()
            if len(frames) < MOST_FRAMES:
                frames.append(frame)
            else:
                await asyncio.sleep(0)
        return frames

    def _send(self, envelope: Envelope, frame: bytes) -> None:
        # This never waits: ZeroMQ drops a reply to a peer that has gone or does not read.
        self._socket.send_multipart([*envelope, frame])


def _split(frames: list[bytes]) -> tuple[Envelope, list[bytes]]:
    """The envelope ends with an empty frame. A DEALER may leave that out."""
    for index, frame in enumerate(frames[:MOST_ENVELOPE_FRAMES]):
        if len(frame) > LARGEST_ENVELOPE_FRAME_BYTES:
            break
        if not frame:
            return frames[: index + 1], frames[index + 1 :]
    return frames[:1], frames[1:]
