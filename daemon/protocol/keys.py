"""CURVE keys, as ZeroMQ certificates in one folder.

`service.key` and `service.key_secret` are the service's pair. Every other `NAME.key` admits a client,
which holds `NAME.key_secret` and a copy of `service.key`.
"""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from wallsense.dsp.errors import InputError
from wallsense.dsp.text.reading import read_text

SERVICE = "service"
DEFAULT_CLIENT = "client"
LARGEST_CERTIFICATE_BYTES = 1 << 16
CLIENT_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}")
Z85_KEY = r"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}"


def make_keys(folder: Path, client: str) -> Path:
    """Admit one more client, making the service's own pair first if need be. Returns the client's secret file."""
    import zmq.auth

    if client == SERVICE or not CLIENT_NAME.fullmatch(client):
        raise InputError(
            "bad_key", f"{client!r} cannot name a client. Use letters, digits, - and _, and not {SERVICE!r}."
        )
    mask = os.umask(0o077)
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
        os.umask(mask)
    return secret_path(folder, client)


def secret_path(folder: Path, name: str) -> Path:
    return folder / f"{name}.key_secret"


def read_pair(path: Path) -> tuple[bytes, bytes]:
    """The public key and the secret one."""
    return _read_key(path, "public"), _read_key(path, "secret")


def read_service_key(folder: Path) -> bytes:
    return _read_key(folder / f"{SERVICE}.key", "public")


def admitted_keys(folder: Path) -> Iterator[bytes]:
    for path in folder.glob("*.key"):
        if path.stem != SERVICE:
            with suppress(InputError):  # one damaged file must not lock out the other clients
                yield _read_key(path, "public")


def _read_key(path: Path, kind: str) -> bytes:
    """pyzmq's own reader returns whatever follows the `=`, which libzmq then refuses without naming the file."""
    found = re.search(rf'^\s*{kind}-key\s*=\s*"({Z85_KEY})"', read_text(path, LARGEST_CERTIFICATE_BYTES), re.MULTILINE)
    if not found:
        raise InputError("bad_key", f"{path} holds no {kind} key. Make keys with `wallsense keygen`.")
    return found[1].encode()
