"""How the service is reached: the endpoints of its sockets, and the keys that admit clients over TCP.

An endpoint is written as in ZeroMQ, as `ipc://PATH` or `tcp://HOST:PORT`.

The keys are CURVE keys, kept as ZeroMQ certificates in one folder. `service.key` and `service.key_secret` are the
service's own pair. Every other `NAME.key` admits a client, which holds `NAME.key_secret` and a copy of `service.key`.
"""

import errno
import grp
import ipaddress
import os
import re
import socket
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from wallsense.base.text import read_text
from wallsense.dsp.errors import InputError

MAX_IPC_PATH_BYTES = 107  # what a `sockaddr_un` holds
PROBE_TIMEOUT_S = 2.0
TCP_FORM = re.compile(
    r"tcp://(?P<host>\[[0-9A-Fa-f:.]+\]|[A-Za-z0-9_.-]{1,63}(?:\.[A-Za-z0-9_-]{1,63})*|\*):(?P<port>[0-9]{1,5})"
)
EVERY_INTERFACE = ("*", "0.0.0.0", "::")

SERVICE = "service"  # the name of the service's own keys
DEFAULT_CLIENT = "client"
MAX_CERTIFICATE_BYTES = 1 << 16
CLIENT_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}")
Z85_KEY = r"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}"  # 32 bytes in ZeroMQ's text encoding


@dataclass(frozen=True, slots=True)
class IpcEndpoint:
    """A Unix socket."""

    name: str  # an absolute path, or "@name" in Linux's abstract namespace

    @property
    def path(self) -> Path | None:
        """None for an abstract name, which has no file."""
        return None if self.name.startswith("@") else Path(self.name)

    @property
    def address(self) -> str:
        """The name as the `socket` module takes it."""
        return self.name if self.path else f"\0{self.name[1:]}"

    def __str__(self) -> str:
        return f"ipc://{self.name}"


@dataclass(frozen=True, slots=True)
class TcpEndpoint:
    host: str  # an address, a name, a network interface, or "*"
    port: int

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "lo"

    def __str__(self) -> str:
        return f"tcp://[{self.host}]:{self.port}" if ":" in self.host else f"tcp://{self.host}:{self.port}"


Endpoint = IpcEndpoint | TcpEndpoint


def parse_endpoint(text: str, folder: Path) -> Endpoint:
    """A relative ipc path is taken from `folder`. Raises InputError for anything that is not an endpoint."""
    tcp = TCP_FORM.fullmatch(text)
    if tcp and 0 < int(tcp["port"]) < 1 << 16:
        return TcpEndpoint("127.0.0.1" if tcp["host"] == "localhost" else tcp["host"].strip("[]"), int(tcp["port"]))
    name = text.removeprefix("ipc://")
    if name in (text, "", "*", "@") or not name.isprintable():
        raise InputError("bad_endpoint", f"{text!r} is no endpoint. Write ipc://PATH or tcp://HOST:PORT.")
    if not name.startswith("@"):
        name = os.path.normpath(folder.absolute() / name)
    if len(os.fsencode(name)) > MAX_IPC_PATH_BYTES:
        raise InputError(
            "bad_endpoint",
            f"The socket's path {name!r} is over {MAX_IPC_PATH_BYTES} bytes. Give a shorter one.",
        )
    return IpcEndpoint(name)


def to_connect(endpoint: Endpoint) -> Endpoint:
    """The endpoint to which a client on the same machine connects, if the service listens on this one."""
    if isinstance(endpoint, TcpEndpoint) and endpoint.host in (*EVERY_INTERFACE, "lo"):
        return TcpEndpoint("127.0.0.1", endpoint.port)
    return endpoint


def is_listening(endpoint: Endpoint) -> bool:
    """Whether anything accepts a plain connection there. ZeroMQ cannot tell, since it retries for ever in silence.

    Raises:
        InputError: if the socket is closed to this user.
    """
    try:
        if isinstance(endpoint, TcpEndpoint):
            socket.create_connection((endpoint.host, endpoint.port), PROBE_TIMEOUT_S).close()
        else:
            with socket.socket(socket.AF_UNIX) as probe:
                probe.settimeout(PROBE_TIMEOUT_S)
                probe.connect(endpoint.address)
    except PermissionError:
        raise InputError("no_access", f"This user may not open {endpoint}. {_advice_on_access(endpoint)}") from None
    except OSError as error:
        return error.errno == errno.EAGAIN  # something listens, but its queue is full
    except UnicodeError:  # no host can have that name
        return False
    return True


def _advice_on_access(endpoint: Endpoint) -> str:
    """Nobody is told to join root's group, whose id is 0, since that opens far more than this socket."""
    if isinstance(endpoint, IpcEndpoint) and endpoint.path:
        with suppress(OSError, KeyError):
            if group_id := endpoint.path.stat().st_gid:
                group = grp.getgrgid(group_id).gr_name
                return f"Join the socket's group (`sudo adduser $USER {group}`) and log in again."
    return "Use sudo, or set zmq.group to a group of yours and keep the sockets in a folder that it can reach."


def make_keys(folder: Path, client: str) -> Path:
    """Admit one more client, making the service's own pair first if need be. Returns the client's secret file."""
    import zmq.auth

    if client == SERVICE or not CLIENT_NAME.fullmatch(client):
        raise InputError(
            "bad_key", f"{client!r} cannot name a client. Use letters, digits, - and _, and not {SERVICE!r}."
        )
    earlier_umask = os.umask(0o077)
    try:
        if (folder / f"{client}.key").exists() or secret_path(folder, client).exists():
            raise InputError("bad_key", f"{folder} already has keys for {client!r}. Give another name with --client.")
        folder.mkdir(parents=True, exist_ok=True)
        if not secret_path(folder, SERVICE).exists():
            zmq.auth.create_certificates(folder, SERVICE)
        zmq.auth.create_certificates(folder, client)
    except OSError as error:
        raise InputError("bad_key", f"Cannot write keys to {folder}: {error.strerror}.") from None
    finally:
        os.umask(earlier_umask)
    return secret_path(folder, client)


def secret_path(folder: Path, name: str) -> Path:
    return folder / f"{name}.key_secret"


def read_pair(path: Path) -> tuple[bytes, bytes]:
    """The public key and the secret key from a `.key_secret` file."""
    return _read_key(path, "public"), _read_key(path, "secret")


def read_service_key(folder: Path) -> bytes:
    return _read_key(folder / f"{SERVICE}.key", "public")


def admitted_keys(folder: Path) -> Iterator[bytes]:
    """The public key of each client that has a file in the folder."""
    for path in folder.glob("*.key"):
        if path.stem != SERVICE:
            with suppress(InputError):  # one damaged file must not lock out the other clients
                yield _read_key(path, "public")


def _read_key(path: Path, kind: str) -> bytes:
    """pyzmq's reader is not used: it passes on a malformed key, which libzmq then refuses without naming the file."""
    found = re.search(rf'^\s*{kind}-key\s*=\s*"({Z85_KEY})"', read_text(path, MAX_CERTIFICATE_BYTES), re.MULTILINE)
    if not found:
        raise InputError("bad_key", f"{path} holds no {kind} key. Make keys with `wallsense keygen`.")
    return found[1].encode()
