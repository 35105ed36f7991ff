"""The line between a process and its audio child. Free of numpy.

When a card vanishes, PortAudio can hang in any call, even at exit, and it reads the list of devices only once.
So it only ever runs in a fresh child that can be killed. A message is a line of JSON, then `bytes` of samples.
"""

import json
import os
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext, suppress
from typing import Any

from wallsense.drivers.cards.portaudio.devices import Device, scan_devices
from wallsense.drivers.lifetime import die_with_parent, raising
from wallsense.dsp.errors import MeasurementError

OPEN_PATIENCE_S = 10.0  # PortAudio probes every device first, which takes seconds on a small board
EXIT_GRACE_S = 1.5  # to fade out and close the card: JACK can stall for 20 s over a client that was killed


class Link:
    stop_asked = False  # on the child's side: by SIGTERM or SIGINT

    def __init__(self, connection: socket.socket, patience_s: float | None = None) -> None:
        self._connection, self._reader, self._patience_s = connection, connection.makefile("rb"), patience_s

    def send(self, message: dict[str, Any], samples: bytes | memoryview = b"") -> None:
        self._connection.settimeout(self._patience_s)
        self._connection.sendall(json.dumps(message | {"bytes": len(samples)}).encode() + b"\n")
        if samples:
            self._connection.sendall(samples)

    def receive(self, patience_s: float | None = None) -> tuple[dict[str, Any], bytes]:
        """The next message and its samples.

        Raises:
            MeasurementError: the other side's refusal.
            TimeoutError: if it says nothing for so long.
            ConnectionError: if it has gone.
        """
        self._connection.settimeout(patience_s or self._patience_s)
        line = self._reader.readline()
        message = json.loads(line) if line.endswith(b"\n") else None
        if message is None or len(samples := self._reader.read(message["bytes"])) < message["bytes"]:
            raise ConnectionError("it gave no reason")
        if "crash" in message:
            raise ConnectionError(message["crash"])
        if "error" in message:
            raise MeasurementError(**message["error"])
        return message, samples

    def close(self) -> None:
        self._reader.close()
        self._connection.close()


@contextmanager
def audio_child(module: str, names: Sequence[str | None] = ()) -> Iterator[Link]:
    """Run a module that calls `serve_parent`, for these devices. However the block ends, the child fades out and goes.

    A link that fails is taken to have made no sound. Once it may have, the block must name the failure itself.
    """
    try:
        with _running(module) as link:
            link.send({"names": names})
            yield link
    except TimeoutError:
        raise MeasurementError(
            "device_unresponsive",
            f"The sound card did not start within {OPEN_PATIENCE_S:g} s. Replug it, or restart the sound server.",
        ) from None
    except OSError as error:
        raise MeasurementError(
            "device_refused", f"The audio process failed to open the card ({error}). Try it with arecord and aplay."
        ) from None


def serve_parent(job: Callable[[Link, list[Device], dict[str, Any]], None]) -> None:
    """The child's side: it lists the devices, and then does one request. The job must watch `link.stop_asked`."""
    die_with_parent(int(sys.argv[1]))
    link = Link(socket.socket(fileno=os.dup(0)))
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: setattr(link, "stop_asked", True))
    try:
        devices = scan_devices(link.receive()[0]["names"])
        link.send({"devices": devices})
        job(link, devices, link.receive()[0])
    except Exception as error:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # the parent's reply: it would abort PortAudio's leaving JACK
        link.send({"error": error.to_json()} if isinstance(error, MeasurementError) else {"crash": repr(error)})


@contextmanager
def _running(module: str) -> Iterator[Link]:
    ours, theirs = socket.socketpair()
    with closing(Link(ours, OPEN_PATIENCE_S)) as link:
        with theirs:  # ALSA and JACK print about every device that they probe, so the child's output is dropped
            command = (sys.executable, "-P", "-m", module, str(os.getpid()))
            child = subprocess.Popen(
                command, stdin=theirs.fileno(), stdout=subprocess.DEVNULL, stderr=subprocess.STDOUT
            )
        try:
            with _unwinding_on_sigterm():
                yield link
        except BaseException:
            child.terminate()
            raise
        finally:
            link.close()  # or the child could block in sending, with the card still open
            _reap(child)


def _unwinding_on_sigterm() -> AbstractContextManager[None]:
    """Left to its default, SIGTERM would end this process at once, and the sound with a click."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        return nullcontext()
    return raising(SystemExit(128 + signal.SIGTERM), signal.SIGTERM)


def _reap(child: subprocess.Popen[bytes]) -> None:
    try:
        with suppress(subprocess.TimeoutExpired):
            child.wait(EXIT_GRACE_S)
    finally:
        child.kill()
        with suppress(subprocess.TimeoutExpired):  # a process that is stuck in a driver outlives even SIGKILL
            child.wait(EXIT_GRACE_S)
