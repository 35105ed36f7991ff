"""The page's server: its files, the stream of what it shows, and the requests and uploads that it sends.

    GET  /, /NAME      the files in page/, which hold nothing about the speaker
    GET  /api/view     lines of JSON without end, as `feed.py` makes them
    POST /api/request  one of PAGE_COMMANDS, which is passed on to the service
    POST /api/upload   files, as `uploads.py` takes them
    POST /api/room     in the demo alone: moves the virtual speaker

These paths belong to the page, and may change with it. Programs use the service's sockets. `access.py` admits or
refuses each request by its headers, before any of its body is read.
"""

import asyncio
import logging
import signal
import socket
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import aclosing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tornado.httpserver import HTTPServer
from tornado.iostream import IOStream, StreamClosedError
from tornado.netutil import bind_sockets
from tornado.web import Application, HTTPError, RequestHandler, stream_request_body

from wallsense.daemon.client import Client
from wallsense.daemon.protocol.messages import MAX_REQUEST_BYTES, SWITCHES, Message, decode, encode
from wallsense.daemon.protocol.seat_run import SEAT_RUN_COMMANDS
from wallsense.daemon.service.loops import until_one_ends
from wallsense.daemon.web.access import RateLimit, check_caller, check_host, read_secret
from wallsense.daemon.web.feed import Feed
from wallsense.daemon.web.uploads import Upload, read_manifest
from wallsense.dsp.errors import InputError, MeasurementError, WallsenseError

PAGE_FOLDER = Path(__file__).with_name("page")
CONTENT_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
PAGE_COMMANDS = (
    *("measure", "set_taste", "set_steering", "prepare", "hold", "release", "go_back", "forget_seat"),
    *SWITCHES,
    *SEAT_RUN_COMMANDS,
)
HEADERS = {
    # The page loads nothing from elsewhere, runs no text as code, and cannot be framed to catch a tap.
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}
STATUS_OF_CODE = {
    "not_shared": 403,
    "other_site": 403,
    "wrong_secret": 403,
    "file_missing": 404,
    "file_too_large": 413,
    "busy": 429,
    "too_soon": 429,
    "no_service": 503,
}

# The limits, which docs/web.md lists too.
MAX_CONNECTIONS, MAX_CONNECTIONS_A_PEER = 128, 32
MAX_PAGES = 16
MAX_PENDING_REQUESTS = 8
REQUEST_BURST, REQUESTS_A_SECOND = 40, 10.0  # a slider that is being dragged sends four a second
UPLOAD_BURST, UPLOADS_A_SECOND = 10, 1 / 10
MAX_HEADER_BYTES = 16 << 10
IDLE_S, UPLOAD_S = 10.0, 300.0  # to send a request, and to send files
SECRET_CHECK_S = 1.0

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class VirtualRoom:
    """What the demo adds to the page."""

    start: Message  # the room, and where the speaker stands in it
    move: Callable[[Message], Message]  # takes a place and returns the new room, or raises InputError. It does not wait


class Site:
    """The server, and all that its handlers share.

    Args:
        finding_service: The options with which a command reaches the service of `client`.
        state_dir: Where the secret is looked for. With None, the page cannot be shared.
    """

    def __init__(
        self,
        client: Client,
        finding_service: Sequence[str],
        state_dir: Path | None,
        port: int,
        room: VirtualRoom | None = None,
    ) -> None:
        self.client, self.finding_service, self.room = client, finding_service, room
        self.feed = Feed(client)
        self.secret: str | None = None
        self.requests = RateLimit(REQUEST_BURST, REQUESTS_A_SECOND)
        self.uploads = RateLimit(UPLOAD_BURST, UPLOADS_A_SECOND)
        self.is_uploading = False
        self._state_dir, self._port = state_dir, port
        self._threads, self._pending = ThreadPoolExecutor(MAX_PENDING_REQUESTS), 0
        self._secret_error: str | None = None

    async def run(self, announce: Callable[[int, str | None], None]) -> None:
        """Serve until SIGTERM or SIGINT. `announce` gets the port and the secret, and again when that changes."""
        stop = asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        if self.room:
            self.feed.show("room", self.room.start)
        await until_one_ends([self._listen(announce), self.feed.run(), stop.wait()])

    async def ask_service(self, request: Message) -> None:
        """What comes of a request reaches every page through the feed, so only a refusal matters here."""
        self.feed.check_service()
        if self._pending >= MAX_PENDING_REQUESTS:
            raise MeasurementError("busy", "Too many requests are waiting. Try again in a moment.")
        self._pending += 1
        try:
            await asyncio.wrap_future(self._threads.submit(self.client.request, request))
        finally:
            self._pending -= 1

    async def _listen(self, announce: Callable[[int, str | None], None]) -> None:
        """When the secret changes, every connection is closed, so an old link stops working at once."""
        routes = [("/api/view", _View), ("/api/request", _Request), ("/api/upload", _Upload), ("/api/room", _Room)]
        application = Application(
            [*routes, ("/(.*)", _PageFile)],
            site=self,
            log_function=lambda handler: None,
        )
        while True:
            self.secret = self._stored_secret()
            server = _Server(
                application,
                max_header_size=MAX_HEADER_BYTES,
                max_body_size=MAX_REQUEST_BYTES,
                max_buffer_size=8 * MAX_HEADER_BYTES,
                chunk_size=MAX_HEADER_BYTES,
                idle_connection_timeout=IDLE_S,
                body_timeout=IDLE_S,
            )
            server.add_sockets(self._bind())
            announce(self._port, self.secret)
            try:
                while self._stored_secret() == self.secret:
                    await asyncio.sleep(SECRET_CHECK_S)
            finally:
                server.stop()
                await server.close_all_connections()

    def _bind(self) -> list[socket.socket]:
        try:
            sockets = bind_sockets(self._port, None if self.secret else "127.0.0.1")
        except OSError as error:
            advice = "If the page is being served already, use that. Otherwise choose another with --port or web.port."
            raise InputError(
                "bad_endpoint", f"Cannot listen on port {self._port}: {error.strerror}. {advice}"
            ) from None
        self._port = sockets[0].getsockname()[1]  # if it was 0, the system has chosen one
        return sockets

    def _stored_secret(self) -> str | None:
        """A secret that cannot be read leaves the page closed to the network."""
        try:
            return read_secret(self._state_dir) if self._state_dir else None
        except InputError as error:
            if error.message != self._secret_error:
                log.warning("The page is not shared. %s [%s]", error.message, error.code)
            self._secret_error = error.message
            return None


class _Server(HTTPServer):
    """Tornado has no limit on connections of its own."""

    def handle_stream(self, stream: IOStream, address: tuple[Any, ...]) -> None:
        peers = Counter(connection.context.address[0] for connection in self._connections)  # type: ignore[attr-defined]
        if peers.total() >= MAX_CONNECTIONS or peers[address[0]] >= MAX_CONNECTIONS_A_PEER:
            stream.close()
        else:
            super().handle_stream(stream, address)


@stream_request_body
class _Handler(RequestHandler):
    """Turns a WallsenseError into a reply with its code and its message."""

    @property
    def site(self) -> Site:
        site: Site = self.settings["site"]
        return site

    def set_default_headers(self) -> None:
        self.clear_header("Server")
        for name, value in HEADERS.items():
            self.set_header(name, value)

    def prepare(self) -> None:
        self._body = b""
        check_host(self.request.host_name, self.site.secret)

    def data_received(self, chunk: bytes) -> None:
        self._body += chunk

    def write_error(self, status_code: int, **details: Any) -> None:
        error = details["exc_info"][1] if "exc_info" in details else None
        if isinstance(error, WallsenseError):
            self.set_status(STATUS_OF_CODE.get(error.code, 400))
            self.write({"error": {"code": error.code, "message": error.message}})
        else:
            super().write_error(status_code)

    def log_exception(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        """Only our own faults are logged, so that a stranger cannot fill the journal."""
        if not isinstance(error, WallsenseError | HTTPError):
            super().log_exception(kind, error, traceback)


class _PageFile(_Handler):
    def get(self, name: str) -> None:
        path = next((path for path in PAGE_FOLDER.iterdir() if path.name == (name or "index.html")), None)
        if path is None or path.suffix not in CONTENT_TYPES:
            raise InputError("file_missing", "There is no such page.")
        self.set_header("Content-Type", f"{CONTENT_TYPES[path.suffix]}; charset=utf-8")
        self.write(path.read_bytes())


class _Api(_Handler):
    def prepare(self) -> None:
        super().prepare()
        check_caller(self.request.headers, self.site.secret)
        self.site.requests.take()  # only now, so that strangers cannot use up the owner's share

    def message(self) -> Message:
        try:
            return decode(self._body)
        except ValueError as error:
            raise InputError("bad_request", f"The request is not a JSON object ({error}).") from None


class _View(_Api):
    _streaming: asyncio.Task[Any] | None = None

    async def get(self) -> None:
        if self.site.feed.readers >= MAX_PAGES:
            raise MeasurementError("busy", f"The page is open {MAX_PAGES} times already. Close it somewhere else.")
        self.set_header("Content-Type", "application/x-ndjson")
        self._streaming = asyncio.current_task()
        with suppress(StreamClosedError, TimeoutError, asyncio.CancelledError):
            async with aclosing(self.site.feed.changes()) as changes:
                async for parts in changes:
                    self.write(encode(parts) + b"\n")
                    await asyncio.wait_for(self.flush(), IDLE_S)
        self.request.connection.close()  # type: ignore[union-attr]

    def on_connection_close(self) -> None:
        super().on_connection_close()
        if self._streaming:
            self._streaming.cancel()


class _Request(_Api):
    async def post(self) -> None:
        request = self.message()
        if request.get("command") not in PAGE_COMMANDS or "level_dbfs" in request:
            raise InputError("bad_request", "The page has no such request, and cannot choose a sweep's level.")
        await self.site.ask_service(request)
        self.write({})


class _Room(_Api):
    def post(self) -> None:
        if self.site.room is None:
            raise InputError("bad_request", "Only the demo has a speaker that can be moved from the page.")
        self.site.feed.show("room", self.site.room.move(self.message()))
        self.write({})


class _Upload(_Api):
    """One at a time, since the child that reads the files is large."""

    SUPPORTED_METHODS = ("POST",)
    _upload: Upload | None = None
    _write_error: OSError | None = None
    _is_being_read = False

    def prepare(self) -> None:
        super().prepare()
        manifest = read_manifest(self.get_query_argument("manifest", ""))
        self.site.feed.check_service()
        if self.site.is_uploading:
            raise MeasurementError("busy", "Other files are being read. Try again in a moment.")
        self.site.uploads.take()
        self._upload, self.site.is_uploading = Upload(manifest), True
        connection: Any = self.request.connection
        connection.set_max_body_size(manifest.size)
        connection.set_body_timeout(UPLOAD_S)

    def data_received(self, chunk: bytes) -> None:
        if self._upload and not self._write_error:
            try:
                self._upload.write(chunk)
            except OSError as error:
                self._write_error = error

    async def post(self) -> None:
        assert self._upload
        if self._write_error:
            raise InputError("cannot_write", f"The speaker cannot hold the files: {self._write_error.strerror}.")
        self._is_being_read = True
        try:
            self.write(await self._upload.hand_over(self.site.finding_service))
        finally:
            self._delete()

    def on_finish(self) -> None:
        self._delete()

    def on_connection_close(self) -> None:
        """Files that have arrived whole are still used if the phone goes to sleep."""
        super().on_connection_close()
        if not self._is_being_read:
            self._delete()

    def _delete(self) -> None:
        if self._upload:
            self._upload.delete()
            self._upload, self.site.is_uploading = None, False
