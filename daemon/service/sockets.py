"""Opening the service's sockets: to the right people, and never over another instance's."""

import errno
import fcntl
import grp
import logging
import os
import stat
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import zmq
import zmq.asyncio
from zmq.auth.asyncio import AsyncioAuthenticator

from wallsense.daemon.config import ZmqConfig
from wallsense.daemon.protocol.endpoints import Endpoint, IpcEndpoint, TcpEndpoint, is_listening
from wallsense.daemon.protocol.keys import SERVICE, admitted_keys, read_pair, secret_path
from wallsense.dsp.errors import InputError, MeasurementError

SOCKET_MODE = 0o660
FOLDER_MODE = 0o755  # so that the sockets' own group alone decides who gets in
LARGEST_FRAME_BYTES = 1 << 16  # ZeroMQ drops a peer that announces more, before it allocates anything
INBOUND_QUEUE = 8  # messages from each peer
OUTBOUND_QUEUE = 100  # messages to each peer; past it, one that does not read loses them
LINGER_MS = 200  # for the last status and replies
ZAP_DOMAIN = "wallsense"

log = logging.getLogger(__name__)


def check_access(config: ZmqConfig) -> None:
    """Raise InputError for a group or keys that `open_sockets` could not use."""
    if config.group:
        _group_id(config.group)
    if config.keys:
        read_pair(secret_path(config.keys, SERVICE))


@contextmanager
def open_sockets(config: ZmqConfig) -> Iterator[tuple[zmq.asyncio.Socket, zmq.asyncio.Socket]]:
    """The publishing socket and the control socket. Needs a running event loop."""
    with ExitStack() as stack:
        for endpoint in (config.publish, config.control):
            if isinstance(endpoint, IpcEndpoint):
                stack.enter_context(_claim(endpoint))
        context = zmq.asyncio.Context()
        stack.callback(context.destroy, LINGER_MS)
        if config.keys:
            authenticator = AsyncioAuthenticator(context)
            authenticator.configure_curve_callback(ZAP_DOMAIN, _Doorkeeper(config.keys))
            authenticator.start()
            stack.callback(authenticator.stop)
        publish, control = context.socket(zmq.XPUB), context.socket(zmq.ROUTER)
        publish.xpub_verbose = True  # tell of every subscriber, not only a topic's first
        _bind(publish, config.publish, config)
        _bind(control, config.control, config)
        yield publish, control


class _Doorkeeper:
    """Reads the folder at each connection, so that adding or deleting a key needs no restart."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def callback(self, domain: str, key: bytes) -> bool:
        return key in admitted_keys(self._folder)


@contextmanager
def _claim(endpoint: IpcEndpoint) -> Iterator[None]:
    """ZeroMQ deletes whatever is at an ipc path before it binds. That is right for a stale socket alone."""
    path = endpoint.path
    if path is None:  # the kernel guards an abstract name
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


def _bind(socket: zmq.asyncio.Socket, endpoint: Endpoint, config: ZmqConfig) -> None:
    socket.maxmsgsize, socket.rcvhwm, socket.sndhwm = LARGEST_FRAME_BYTES, INBOUND_QUEUE, OUTBOUND_QUEUE
    if isinstance(endpoint, TcpEndpoint):
        socket.ipv6 = ":" in endpoint.host
        socket.tcp_keepalive = 1  # or a peer that lost power would hold its descriptor for ever
        if config.keys:
            socket.curve_publickey, socket.curve_secretkey = read_pair(secret_path(config.keys, SERVICE))
            socket.curve_server = True
            socket.zap_domain = ZAP_DOMAIN.encode()
    try:
        with _umask(0o777 & ~SOCKET_MODE):  # the socket is never open to everyone, not even for a moment
            socket.bind(str(endpoint))
    except zmq.ZMQError as error:
        if error.errno in (errno.EADDRNOTAVAIL, errno.ENODEV):  # the network may yet come up: systemd tries again
            raise MeasurementError("bad_endpoint", str(_cannot_bind(endpoint, error.strerror))) from None
        raise _in_use(endpoint) if error.errno == zmq.EADDRINUSE else _cannot_bind(endpoint, error.strerror) from None
    if isinstance(endpoint, IpcEndpoint) and endpoint.path and config.group:
        _give_to_group(endpoint.path, config.group)


def _give_to_group(path: Path, group: str) -> None:
    number = _group_id(group)
    try:
        os.chown(path, -1, number)
    except OSError as error:
        raise _cannot_bind(IpcEndpoint(str(path)), f"it cannot be given to {group!r} ({error.strerror})") from None
    for folder in path.parents:
        status = folder.stat()
        if not status.st_mode & (stat.S_IXGRP if status.st_gid == number else stat.S_IXOTH):
            log.warning("The group %r cannot reach %s. Open the way with: chmod a+x %s", group, path, folder)


def _group_id(name: str) -> int:
    try:
        number = grp.getgrnam(name).gr_gid
    except (KeyError, ValueError):
        raise InputError("bad_config", f"zmq.group is {name!r}, but there is no such group. Make it first.") from None
    if os.geteuid() and number not in (os.getegid(), *os.getgroups()):
        raise InputError(
            "bad_endpoint",
            f"zmq.group is {name!r}, but this user is not in the group. For the installed service: "
            f"sudo adduser wallsense {name}",
        )
    return number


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
