"""The gate through which peers reach the ZeroMQ sockets. It limits their number, and the memory that they can cost.

ZeroMQ accepts every connection, and has no option to stop at some number. When the descriptors run out, its ipc
listener aborts the process, and its TCP listener spins while the service can no longer open a file or start a worker.
Turning peers away once ZeroMQ has accepted them is a race that a crowd wins. So the service listens on the public
endpoints itself, accepts no more peers than it has descriptors for, and copies their bytes to and from ZeroMQ.
Further peers wait in the kernel's queue, where they cost this process nothing, until another has left.
"""

import asyncio
import logging
import math
import os
import resource
import socket
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from wallsense.drivers.processes import SERVICE_LIMIT_MB, private_memory_mb
from wallsense.dsp.errors import InputError, MeasurementError

MAX_PEERS = 512  # on each socket
DESCRIPTORS_PER_PEER = 3  # its own connection, and both ends of the one that leads on to ZeroMQ
SPARE_DESCRIPTORS = 32  # kept for the gate itself, stored files, a worker's pipes and the player's commands
INBOUND_CHUNK_BYTES = 4096  # small, since a subscription takes many times its length in ZeroMQ's memory
OUTBOUND_CHUNK_BYTES = 1 << 16
ACCEPT_RETRY_S = 0.1
WARNING_INTERVAL_S = 3600.0
FLUSH_S = 0.2  # at the end, for the last status and replies to get through

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Route:
    """The way from a public endpoint to one of the ZeroMQ sockets."""

    name: str  # the public endpoint, for the log
    listener: socket.socket  # bound to the public endpoint
    inner_name: str  # of the Unix socket at which ZeroMQ listens, in Linux's abstract namespace


@contextmanager
def open_gate(routes: Sequence[Route]) -> Iterator[Callable[[], None]]:
    """Gives a function that starts to admit peers. Open and close the ZeroMQ sockets within the block.

    The gate has a thread of its own, so that it still carries the last messages while ZeroMQ's closing blocks the
    service's loop. If the gate fails, the calling task is cancelled, and the block raises the gate's error.

    Raises:
        InputError: if the limit on open files leaves no room for a single peer.
        MeasurementError: `out_of_memory`, if peers have made the service outgrow its limit.
    """
    gate, caller, loop = _Gate(routes), asyncio.current_task(), asyncio.new_event_loop()
    assert caller
    failures: list[Exception] = []

    def run(max_peers: int) -> None:
        try:
            loop.run_until_complete(gate.serve(max_peers))
        except ExceptionGroup as group:
            failures.append(group.exceptions[0])
            caller.get_loop().call_soon_threadsafe(caller.cancel)

    with closing(loop), ExitStack() as running:

        def start() -> None:
            thread = threading.Thread(target=run, args=(_max_peers(len(routes)),), name="gate")
            thread.start()
            running.callback(thread.join)
            running.callback(loop.call_soon_threadsafe, gate.closing.set)

        try:
            yield start
        except asyncio.CancelledError:
            if not failures:
                raise
    if failures:
        raise failures[0]


def _max_peers(socket_count: int) -> int:
    """How many peers each socket can take. The soft limit on open files is raised to make room for them."""
    reserved = len(list(Path("/proc/self/fd").iterdir())) + SPARE_DESCRIPTORS
    per_peer = socket_count * DESCRIPTORS_PER_PEER  # for one more peer on every socket
    wanted = reserved + MAX_PEERS * per_peer
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(wanted, hard)), hard))
    peers = min(MAX_PEERS, (hard - reserved) // per_peer)
    advice = f"Raise it to {wanted} with `ulimit -n`, or with LimitNOFILE in the unit."
    if peers < 1:
        raise InputError("too_few_files", f"The limit of {hard} open files leaves no room for a client. {advice}")
    if peers < MAX_PEERS:
        log.warning("The limit of %d open files allows only %d peers on each socket. %s", hard, peers, advice)
    return peers


class _Gate:
    """Accepts peers, and runs a relay for each. It lives in the gate's own thread and event loop."""

    def __init__(self, routes: Sequence[Route]) -> None:
        self._routes = routes
        self._relays: set[asyncio.Task[None]] = set()
        self.closing = asyncio.Event()

    async def serve(self, max_peers: int) -> None:
        """Runs until `closing` is set. If any of its tasks fails, every peer is disconnected."""
        async with asyncio.TaskGroup() as self._tasks:
            admitting = [self._tasks.create_task(self._admit(route, max_peers)) for route in self._routes]
            await self.closing.wait()
            for task in admitting:
                task.cancel()
            if self._relays:
                await asyncio.wait(self._relays, timeout=FLUSH_S)
            for task in self._relays:
                task.cancel()

    async def _admit(self, route: Route, max_peers: int) -> None:
        """Accept one socket's peers. Each socket has its own limit, so a crowd of subscribers keeps no request out."""
        free_slots, warned_s = asyncio.Semaphore(max_peers), -math.inf
        route.listener.setblocking(False)
        while True:
            if free_slots.locked() and time.monotonic() - warned_s > WARNING_INTERVAL_S:
                warned_s = time.monotonic()
                log.warning("%s has %d peers, which is its limit. Any more must wait.", route.name, max_peers)
            await free_slots.acquire()
            try:
                peer, _ = await asyncio.get_running_loop().sock_accept(route.listener)
            except OSError:  # the peer has gone already, or the whole system is short of descriptors
                free_slots.release()
                await asyncio.sleep(ACCEPT_RETRY_S)
                continue
            relay = self._tasks.create_task(self._relay(peer, route.inner_name))
            self._relays.add(relay)
            relay.add_done_callback(self._relays.remove)
            relay.add_done_callback(lambda _: free_slots.release())
            await asyncio.sleep(0)  # `sock_accept` does not yield while peers are queued

    async def _relay(self, peer: socket.socket, inner_name: str) -> None:
        """Copy bytes both ways for one peer.

        The relay ends only when ZeroMQ has closed its end, so that all three of the peer's descriptors are free again.
        """
        with suppress(OSError), peer, socket.socket(socket.AF_UNIX) as inner:
            inner.connect(f"\0{inner_name}")
            inner.setblocking(False)
            inbound = self._tasks.create_task(_copy_inbound(peer, inner))
            try:
                await _copy_outbound(inner, peer)
            finally:
                inbound.cancel()
                await asyncio.wait([inbound])  # the loop must have forgotten the sockets before they are closed


async def _copy_inbound(peer: socket.socket, inner: socket.socket) -> None:
    loop = asyncio.get_running_loop()
    with suppress(OSError):
        while data := await loop.sock_recv(peer, INBOUND_CHUNK_BYTES):
            _check_memory()
            await loop.sock_sendall(inner, data)
            await asyncio.sleep(0)  # neither call yields while there is data, so other peers would starve
    with suppress(OSError):
        inner.shutdown(socket.SHUT_WR)  # ZeroMQ reads what is left, and then hangs up


async def _copy_outbound(inner: socket.socket, peer: socket.socket) -> None:
    loop = asyncio.get_running_loop()
    while data := await loop.sock_recv(inner, OUTBOUND_CHUNK_BYTES):
        with suppress(OSError):  # the peer has gone. `_copy_inbound` passes that on to ZeroMQ
            await loop.sock_sendall(peer, data)
        await asyncio.sleep(0)


def _check_memory() -> None:
    """Raise if the service has passed its limit on memory.

    ZeroMQ keeps any number of subscriptions, and any number of frames of a message that never ends. Nothing else can
    make the service grow, so the check is made when a peer sends something, and costs nothing while all are silent.
    """
    if private_memory_mb(os.getpid()) > SERVICE_LIMIT_MB:
        raise MeasurementError(
            "out_of_memory",
            f"The service passed its limit of {SERVICE_LIMIT_MB} MB while taking in what its clients sent, and "
            "stopped. Look for a client that sends subscriptions, frames or unread requests without end.",
        )
