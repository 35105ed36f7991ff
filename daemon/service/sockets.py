"""The service's two ZeroMQ sockets: opening them, publishing on one, and answering requests on the other.

`open_sockets` opens them to the right people only, and never takes over another instance's. ZeroMQ does not listen on
the public endpoints itself: the gate does, and leads each peer on to it (see `gate.py`). `Publisher` and `Control`
never wait for a peer, so one that does not read can only lose its own messages.
"""

import asyncio
import errno
import fcntl
import grp
import ipaddress
import logging
import os
import secrets
import socket
import stat
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TypeAlias

import zmq
import zmq.asyncio
from zmq.auth.asyncio import AsyncioAuthenticator

from wallsense.daemon.config import ZmqConfig
from wallsense.daemon.protocol.endpoints import (
    SERVICE,
    Endpoint,
    IpcEndpoint,
    TcpEndpoint,
    admitted_keys,
    is_listening,
    read_pair,
    secret_path,
)
from wallsense.daemon.protocol.messages import CHANGES, SWEEP, TOPICS, Message, Request, encode, parse_request
from wallsense.daemon.service.gate import Route, open_gate
from wallsense.dsp.errors import InputError, MeasurementError, WallsenseError
from wallsense.dsp.report import failure_json

SOCKET_MODE = 0o660
FOLDER_MODE = 0o755  # open to all, so that the sockets' own group alone decides who gets in
ZAP_DOMAIN = "wallsense"  # the name under which ZeroMQ authenticates the sockets' peers
# ZeroMQ drops a peer that announces a larger frame, before it allocates anything. Only the control socket needs room
# for a measurement at the seat.
MAX_PUBLISH_FRAME_BYTES, MAX_CONTROL_FRAME_BYTES = 1 << 16, 1 << 18
MAX_INBOUND_MESSAGES = 8  # queued from each peer
MAX_OUTBOUND_MESSAGES = 100  # queued for each peer. One that does not read loses the rest
LINGER_MS = 200  # at the end, for the last status and replies to be sent

SUBSCRIBE = b"\x01"  # a subscription arrives as this byte, followed by the start of the topics that it wants
REPEAT_DELAY_S = 0.02  # a repeat reaches every subscriber, so those who join within this time share one

MIN_SHARED_BYTES = 1 << 14  # of a reply. A measurement at the seat can be ten times as large
MAX_WAITING = 512  # requests for a sweep
MAX_WAITING_PER_PEER = 16  # so that one flooding peer cannot crowd out the others
MAX_ENVELOPE_FRAMES = 8  # the peer, a request id, and the proxies on the way
MAX_ENVELOPE_FRAME_BYTES = 255  # ZeroMQ's limit for a routing id
MAX_FRAMES = MAX_ENVELOPE_FRAMES + 2  # the request, and one more frame to show that there were too many

_Envelope: TypeAlias = list[bytes]  # the frames that route a reply back. The first one names the peer

log = logging.getLogger(__name__)


def check_access(config: ZmqConfig) -> None:
    """Raise InputError for a group or keys that `open_sockets` could not use."""
    if config.group:
        _group_id(config.group)
    if config.keys:
        read_pair(secret_path(config.keys, SERVICE))


@contextmanager
def open_sockets(config: ZmqConfig) -> Iterator[tuple[zmq.asyncio.Socket, zmq.asyncio.Socket]]:
    """Gives the publishing socket and the control socket. Call it from a task, which is cancelled if the gate fails."""
    with ExitStack() as stack:
        for endpoint in (config.publish, config.control):
            if isinstance(endpoint, IpcEndpoint):
                stack.enter_context(_claim(endpoint))
        publish_route, control_route = (
            Route(str(endpoint), stack.enter_context(_listen(endpoint, config.group)), secrets.token_hex())
            for endpoint in (config.publish, config.control)
        )
        start_admitting = stack.enter_context(open_gate((publish_route, control_route)))
        context = zmq.asyncio.Context()
        stack.callback(context.destroy, LINGER_MS)
        if config.keys:
            authenticator = AsyncioAuthenticator(context)
            authenticator.configure_curve_callback(ZAP_DOMAIN, _KeyCheck(config.keys))
            authenticator.start()
            stack.callback(authenticator.stop)
        publish, control = context.socket(zmq.XPUB), context.socket(zmq.ROUTER)
        publish.xpub_verbose = True  # report every subscription, and not only a topic's first
        publish.maxmsgsize, control.maxmsgsize = MAX_PUBLISH_FRAME_BYTES, MAX_CONTROL_FRAME_BYTES
        _bind_behind_gate(publish, publish_route, config.keys if isinstance(config.publish, TcpEndpoint) else None)
        _bind_behind_gate(control, control_route, config.keys if isinstance(config.control, TcpEndpoint) else None)
        start_admitting()
        yield publish, control


class _KeyCheck:
    """Admits the clients whose keys are in a folder. It is read at each connection, so a change needs no restart."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def callback(self, domain: str, key: bytes) -> bool:
        return key in admitted_keys(self._folder)


@contextmanager
def _claim(endpoint: IpcEndpoint) -> Iterator[None]:
    """Lock an ipc path for this instance, and remove the socket at the end. Only a stale socket may be in the way."""
    path = endpoint.path
    if path is None:  # the kernel gives an abstract name to one process only
        yield
        return
    try:
        with _umask(0o777 & ~FOLDER_MODE):
            path.parent.mkdir(parents=True, exist_ok=True)
        lock = os.fdopen(os.open(f"{path}.lock", os.O_RDONLY | os.O_CREAT | os.O_NOFOLLOW, 0o600))
    except OSError as error:
        raise _cannot_bind(endpoint, error.strerror) from None
    with closing(lock):
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise _in_use(endpoint) from None
        if is_listening(endpoint):
            raise _in_use(endpoint)
        if path.exists() and not path.is_socket():
            raise _cannot_bind(endpoint, "something that is no socket is there")
        try:
            yield
        finally:
            if path.is_socket() and os.access(path.parent, os.W_OK):
                path.unlink()


def _listen(endpoint: Endpoint, group: str | None) -> socket.socket:
    """Listen on a public endpoint. The gate accepts its peers."""
    try:
        if isinstance(endpoint, TcpEndpoint):
            return _listen_on_tcp(endpoint)
        if endpoint.path:
            endpoint.path.unlink(missing_ok=True)  # `_claim` has found it stale
        with _umask(0o777 & ~SOCKET_MODE):  # the socket is never open to everyone, not even for a moment
            listener = socket.create_server(endpoint.address, family=socket.AF_UNIX, backlog=socket.SOMAXCONN)
    except (OSError, zmq.ZMQError) as error:
        refusal = _cannot_bind(endpoint, os.strerror(error.errno or errno.EINVAL))
        if error.errno in (errno.EADDRNOTAVAIL, errno.ENODEV):  # the network may yet come up, so systemd should retry
            raise MeasurementError("bad_endpoint", str(refusal)) from None
        raise _in_use(endpoint) if error.errno == errno.EADDRINUSE else refusal from None
    if endpoint.path and group:
        _give_to_group(endpoint.path, group)
    return listener


def _listen_on_tcp(endpoint: TcpEndpoint) -> socket.socket:
    address, is_ipv6 = (_ip_address(endpoint.host), endpoint.port), ":" in endpoint.host
    family = socket.AF_INET6 if is_ipv6 else socket.AF_INET
    listener = socket.create_server(address, family=family, backlog=socket.SOMAXCONN, dualstack_ipv6=is_ipv6)
    # Each connection inherits these. Without keepalive, a peer that lost power would hold its place for ever.
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _ip_address(host: str) -> str:
    """A host may also be a network interface, such as `eth0`. Its address is found by letting ZeroMQ bind there."""
    with suppress(ValueError):
        return str(ipaddress.ip_address("0.0.0.0" if host == "*" else host))
    with zmq.Context() as context, context.socket(zmq.PUSH) as probe:
        probe.bind(f"tcp://{host}:*")
        return probe.getsockopt_string(zmq.LAST_ENDPOINT).removeprefix("tcp://").rpartition(":")[0]


def _bind_behind_gate(inner: zmq.asyncio.Socket, route: Route, keys: Path | None) -> None:
    """With `keys`, peers must authenticate. The gate only copies bytes, so CURVE still runs from end to end."""
    inner.rcvhwm, inner.sndhwm = MAX_INBOUND_MESSAGES, MAX_OUTBOUND_MESSAGES
    if keys:
        inner.curve_publickey, inner.curve_secretkey = read_pair(secret_path(keys, SERVICE))
        inner.curve_server = True
        inner.zap_domain = ZAP_DOMAIN.encode()
    # An abstract name needs no writable folder, but has no permissions either. So ZeroMQ admits only this process.
    inner.setsockopt(zmq.IPC_FILTER_PID, os.getpid())
    inner.bind(f"ipc://@{route.inner_name}")


def _give_to_group(path: Path, group: str) -> None:
    """Give the socket to a group, and warn of any folder on the way that the group cannot enter."""
    group_id = _group_id(group)
    try:
        os.chown(path, -1, group_id)
    except OSError as error:
        raise _cannot_bind(IpcEndpoint(str(path)), f"it cannot be given to {group!r} ({error.strerror})") from None
    for folder in path.parents:
        status = folder.stat()
        if not status.st_mode & (stat.S_IXGRP if status.st_gid == group_id else stat.S_IXOTH):
            log.warning("The group %r cannot reach %s. Open the way with: chmod a+x %s", group, path, folder)


def _group_id(name: str) -> int:
    """Raises InputError unless the group exists, and this user may give a file to it."""
    try:
        group_id = grp.getgrnam(name).gr_gid
    except (KeyError, ValueError):
        raise InputError("bad_config", f"zmq.group is {name!r}, but there is no such group. Make it first.") from None
    if os.geteuid() and group_id not in (os.getegid(), *os.getgroups()):
        raise InputError(
            "bad_endpoint",
            f"zmq.group is {name!r}, but this user is not in the group. For the installed service: "
            f"sudo adduser wallsense {name}",
        )
    return group_id


@contextmanager
def _umask(mask: int) -> Iterator[None]:
    earlier = os.umask(mask)
    try:
        yield
    finally:
        os.umask(earlier)


def _in_use(endpoint: Endpoint) -> InputError:
    return InputError("already_running", f"{endpoint} is in use. Stop the other instance, or give other endpoints.")


def _cannot_bind(endpoint: Endpoint, reason: str | None) -> InputError:
    return InputError("bad_endpoint", f"Cannot open {endpoint}: {reason}. Check [zmq] in the config.")


class Publisher:
    """Publishes messages, and repeats the newest message of a topic whenever someone subscribes to it."""

    def __init__(self, socket: zmq.asyncio.Socket, newest: Callable[[str], Message | None]) -> None:
        """`newest` gives a topic's message as of now, so that a repeat carries its true age."""
        self._socket = socket
        self._newest = newest
        self._to_repeat: set[str] = set()  # topics

    def publish(self, *topics: str) -> None:
        """Send the newest message of each topic that has one."""
        for topic in topics:
            if message := self._newest(topic):
                # This never waits: ZeroMQ drops the message for a subscriber whose queue is full.
                self._socket.send_multipart([topic.encode(), encode(message)])

    async def greet_subscribers(self) -> None:
        """Runs until it is cancelled."""
        while True:
            frame = await self._socket.recv()
            asked = {topic for topic in TOPICS if frame and (SUBSCRIBE + topic.encode()).startswith(frame)}
            if asked and not self._to_repeat:
                asyncio.get_running_loop().call_later(REPEAT_DELAY_S, self._repeat)
            self._to_repeat |= asked
            await asyncio.sleep(0)  # `recv` does not yield while messages are queued

    def _repeat(self) -> None:
        topics, self._to_repeat = self._to_repeat, set()
        if not self._socket.closed:
            self.publish(*(topic for topic in TOPICS if topic in topics))


class Control:
    """Answers requests, and keeps the callers who wait for a sweep until it is done."""

    def __init__(
        self,
        socket: zmq.asyncio.Socket,
        answer: Callable[[Request], Message | None],
        change: Callable[[Request, Callable[[Message], None]], None],
        device: Callable[[], Message],
    ) -> None:
        """`answer` returns the reply or raises an error. If it returns None, the caller waits for `release`.

        The commands in CHANGES go to `change` instead. It raises an error, or later calls its second argument with the
        reply. `device` gives the fields that name the device in a failure.
        """
        self._socket = socket
        self._answer, self._change, self._device = answer, change, device
        self._large_reply = zmq.Frame(b"", copy=True)  # the last one
        self._waiting: list[_Envelope] = []

    async def serve(self) -> None:
        """Runs until it is cancelled."""
        while True:
            envelope, body = _split_envelope(await self._receive())
            try:
                request = parse_request(body)
                if request.command in CHANGES:
                    self._change(request, partial(self._reply, envelope))
                elif reply := self._answer(request) or self._let_wait(envelope):
                    self._reply(envelope, reply)
            except WallsenseError as error:
                self._reply(envelope, failure_json(SWEEP, error))
            await asyncio.sleep(0)  # `recv` does not yield while messages are queued

    def release(self, reply: Message) -> None:
        """Give every waiting caller the same reply."""
        waiting, self._waiting, frame = self._waiting, [], self._encode(reply)
        for envelope in waiting:
            self._send(envelope, frame)

    def _let_wait(self, envelope: _Envelope) -> Message | None:
        """Add a caller to those who wait. Returns a failure instead if its peer has too many waiting already."""
        busy = failure_json(SWEEP, MeasurementError("busy", "Too many requests are waiting. Send one at a time."))
        if sum(other[0] == envelope[0] for other in self._waiting) >= MAX_WAITING_PER_PEER:
            return busy
        if len(self._waiting) >= MAX_WAITING:  # the oldest is the likeliest to have been abandoned
            self._reply(self._waiting.pop(0), busy)
        self._waiting.append(envelope)
        return None

    async def _receive(self) -> list[bytes]:
        """One message. Frames beyond MAX_FRAMES are dropped as they are read, so that they take no memory here."""
        frames = [await self._socket.recv()]
        while self._socket.rcvmore:
            frame = await self._socket.recv()
            if len(frames) < MAX_FRAMES:
                frames.append(frame)
            else:
                await asyncio.sleep(0)
        return frames

    def _reply(self, envelope: _Envelope, reply: Message) -> None:
        """A large reply that is repeated shares one buffer, so that peers who do not read cannot pile up its copies."""
        frame = self._encode(reply)
        if len(frame) < MIN_SHARED_BYTES:
            self._send(envelope, frame)
            return
        if frame != self._large_reply.bytes:
            self._large_reply = zmq.Frame(frame, copy=True)
        self._send(envelope, self._large_reply)

    def _encode(self, reply: Message) -> bytes:
        return encode(reply | self._device() if "error" in reply else reply)

    def _send(self, envelope: _Envelope, frame: bytes | zmq.Frame) -> None:
        # This never waits: ZeroMQ drops a reply to a peer that has gone or does not read.
        self._socket.send_multipart([*envelope, frame])


def _split_envelope(frames: list[bytes]) -> tuple[_Envelope, list[bytes]]:
    """Returns the envelope and the body. The envelope ends with an empty frame, which a DEALER may leave out."""
    for index, frame in enumerate(frames[:MAX_ENVELOPE_FRAMES]):
        if len(frame) > MAX_ENVELOPE_FRAME_BYTES:
            break
        if not frame:
            return frames[: index + 1], frames[index + 1 :]
    return frames[:1], frames[1:]
