"""An audio child, as its parent sees it, and the line between the two. Free of numpy.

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
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import Any

from wallsense.drivers.cards.portaudio.devices import Device
from wallsense.drivers.lifetime import raising
from wallsense.dsp.errors import MeasurementError

CHILD = "wallsense.drivers.cards.portaudio.child"
OPEN_PATIENCE_S = 10.0  # PortAudio probes every device first, which takes seconds on a small board
SAMPLES_PATIENCE_S = 3.0  # beyond the time at which they are due
EXIT_GRACE_S = 1.5  # to fade out and close the card: JACK can stall for 20 s over a client that was killed


class Link:
    def __init__(self, connection: socket.socket, patience_s: float | None = None) -> None:
        self._connection, self._reader, self._patience_s = connection, connection.makefile("rb"), patience_s

    def send(self, message: dict[str, Any], samples: bytes = b"") -> None:
        self._connection.settimeout(self._patience_s)
        self._connection.sendall(json.dumps(message | {"bytes": len(samples)}).encode() + b"\n" + samples)

    def receive(self, patience_s: float | None = None) -> tuple[dict[str, Any], bytes]:
        """Raises the other side's MeasurementError, TimeoutError if it says nothing, or ConnectionError."""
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

    def await_start(self) -> dict[str, Any]:
        """Until the card runs. It has made no sound so far, so its end is no `device_lost`."""
        try:
            return self.receive()[0]
        except MeasurementError as error:
            raise (ConnectionError("it stopped at once") if error.code == "device_lost" else error) from None

    def await_samples(self, due_s: float = 0.0) -> tuple[dict[str, Any], bytes]:
        try:
            return self.receive(due_s + SAMPLES_PATIENCE_S)
        except OSError as error:
            raise card_lost("froze" if isinstance(error, TimeoutError) else f"was lost ({error})") from None

    def close(self) -> None:
        self._reader.close()
        self._connection.close()


def card_lost(fate: str) -> MeasurementError:
    return MeasurementError("device_lost", f"The sound card {fate} while it recorded. Check its cable and power.")


class AudioChild:
    """A new process for each use of the named devices.

    Probing them takes half a second, and so can closing the card. An owner that calls `start` early and `close` late
    waits for neither.
    """

    def __init__(self, *names: str | None) -> None:
        self._names = names
        self._running = ExitStack()
        self._unused: tuple[subprocess.Popen[bytes], Link] | None = None
        self.devices: list[Device] = []  # as found for the last use

    def start(self) -> tuple[subprocess.Popen[bytes], Link]:
        """Hold the card's lock first, since probing opens every device."""
        if self._unused is None:
            self.close()
            ours, theirs = socket.socketpair()
            command = (sys.executable, "-P", "-m", CHILD, str(os.getpid()), json.dumps(self._names))
            with ours, theirs:  # ALSA and JACK print about every device that they probe, so the output is dropped
                process = subprocess.Popen(
                    command, stdin=theirs.fileno(), stdout=subprocess.DEVNULL, stderr=subprocess.STDOUT
                )
                self._unused = process, Link(ours.dup(), OPEN_PATIENCE_S)
            self._running.callback(_end, *self._unused)
        return self._unused

    @contextmanager
    def use(self) -> Iterator[Link]:
        """For one request. If the block fails, the child fades out and goes."""
        try:
            (process, link), self._unused = self.start(), None
            try:
                with _unwinding_on_sigterm():
                    self.devices = [Device(*fields) for fields in link.receive()[0]["devices"]]
                    yield link
            except BaseException:
                process.terminate()
                self.close()
                raise
        except TimeoutError:
            raise MeasurementError(
                "device_unresponsive",
                f"The sound card did not start within {OPEN_PATIENCE_S:g} s. Replug it, or restart the sound server.",
            ) from None
        except OSError as error:
            raise MeasurementError(
                "device_refused", f"The sound card cannot be opened ({error}). Try it with arecord and aplay."
            ) from None

    def close(self) -> None:
        self._unused = None
        self._running.close()


def _unwinding_on_sigterm() -> AbstractContextManager[None]:
    """Left to its default, SIGTERM would end this process at once, and the sound with a click."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        return nullcontext()
    return raising(SystemExit(128 + signal.SIGTERM), signal.SIGTERM)


def _end(process: subprocess.Popen[bytes], link: Link) -> None:
    link.close()  # or the child could block in sending, with the card still open
    try:
        with suppress(subprocess.TimeoutExpired):
            process.wait(EXIT_GRACE_S)
    finally:
        process.kill()
        with suppress(subprocess.TimeoutExpired):  # a process that is stuck in a driver outlives even SIGKILL
            process.wait(EXIT_GRACE_S)
