"""Who may use the page: the secret that shares it with the home network, and the checks on each request.

With no secret, the server listens on loopback alone. A browser on the same machine also shows other sites, and two
checks keep those out. A request must carry a header of ours, which a browser sends to another origin only after a
preflight that we never grant. And it must name this machine as `localhost`, which a site cannot do that has pointed its
own name at 127.0.0.1 (DNS rebinding).

With a secret, the server listens on every interface, and the header must hold the secret. No cookie is used, so a
browser never adds it to another site's request.
"""

import hmac
import math
import os
import re
import secrets
import socket
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from wallsense.base.text import read_text
from wallsense.drivers.files.saving import make_folder, replace_atomically
from wallsense.dsp.errors import InputError, MeasurementError

SECRET_FILE = "web.secret"
SECRET_BYTES = 16
SECRET_FORM = re.compile(r"[A-Za-z0-9_-]{22,128}")
SECRET_HEADER = "Wallsense-Secret"
LOOPBACK_NAMES = ("localhost", "127.0.0.1", "[::1]")
FAR_ADDRESS = ("192.0.2.1", 9)  # reserved for examples. Nothing is sent to it: it only selects the default route


def read_secret(state_dir: Path) -> str | None:
    """None if the page is not shared. Raises InputError if the file cannot be read, or holds no good secret."""
    path = state_dir / SECRET_FILE
    if not os.path.lexists(path):
        return None
    secret = read_text(path, 1024).strip()
    if not SECRET_FORM.fullmatch(secret):
        advice = "Run `wallsense web --unshare`, and then `wallsense web --share`."
        raise InputError("bad_key", f"{path} does not hold a secret of 22 to 128 letters and digits. {advice}")
    return secret


def share(state_dir: Path) -> str:
    """Returns the secret, which is made if there is none."""
    if secret := read_secret(state_dir):
        return secret
    make_folder(state_dir)
    path, secret = state_dir / SECRET_FILE, secrets.token_hex(SECRET_BYTES)
    try:
        replace_atomically(path, f"{secret}\n".encode(), 0o600)
        if os.geteuid() == 0:  # the server runs as the user who owns the folder
            os.chown(path, state_dir.stat().st_uid, state_dir.stat().st_gid, follow_symlinks=False)
    except OSError as error:
        raise _cannot_change(path, error) from None
    return secret


def unshare(state_dir: Path) -> None:
    try:
        (state_dir / SECRET_FILE).unlink(missing_ok=True)
    except OSError as error:
        raise _cannot_change(state_dir / SECRET_FILE, error) from None


def _cannot_change(path: Path, error: OSError) -> InputError:
    return InputError("cannot_write", f"Cannot change {path}: {error.strerror}. For an installed service, use sudo.")


def links(port: int, secret: str | None) -> list[str]:
    """The page's addresses, with the surest first. A browser keeps what follows the # out of its requests."""
    if secret is None:
        return [f"http://127.0.0.1:{port}/"]
    hosts = [f"{socket.gethostname().partition('.')[0]}.local"]
    with suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as probe:  # there may be no network yet
        probe.connect(FAR_ADDRESS)
        hosts.insert(0, probe.getsockname()[0])
    return [f"http://{host}:{port}/#{secret}" for host in hosts]


def check_host(host_name: str, secret: str | None) -> None:
    """Any port will do, so that the page can be reached through an SSH tunnel."""
    if secret is None and host_name not in LOOPBACK_NAMES:
        advice = "Open it as localhost, or run `wallsense web --share` on the speaker."
        raise MeasurementError("not_shared", f"This page is not shared with the network. {advice}")


def check_caller(headers: Mapping[str, str], secret: str | None) -> None:
    """Raise MeasurementError unless the request comes from our own page, and has the secret if there is one."""
    origin, given = headers.get("Origin"), headers.get(SECRET_HEADER)
    if given is None or (secret is None and origin and origin.partition("://")[2] != headers.get("Host")):
        raise MeasurementError("other_site", "Only the speaker's own page may ask this.")
    if secret and not hmac.compare_digest(given.encode(), secret.encode()):
        advice = "Run `sudo wallsense web --share` on the speaker, and open the link that it prints."
        raise MeasurementError("wrong_secret", f"This page needs its secret link. {advice}")


class RateLimit:
    """A token bucket: so many requests at once, and then so many a second."""

    def __init__(self, burst: int, per_s: float) -> None:
        self._burst, self._per_s = burst, per_s
        self._tokens, self._counted_at_s = float(burst), time.monotonic()

    def take(self) -> None:
        now_s = time.monotonic()
        self._tokens = min(self._tokens + (now_s - self._counted_at_s) * self._per_s, self._burst)
        self._counted_at_s = now_s
        if self._tokens < 1:
            wait_s = math.ceil((1 - self._tokens) / self._per_s)
            raise MeasurementError("too_soon", f"That was too many requests. Try again in {wait_s} s.")
        self._tokens -= 1
