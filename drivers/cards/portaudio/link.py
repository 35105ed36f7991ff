"""An audio child, as its parent sees it. Free of numpy.

When a card vanishes, PortAudio can hang in any call, even at exit, and it reads the list of devices only once.
So it only ever runs in a fresh child that can be killed. Messages are pickled, and an exception among them is raised.
"""

import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import Any

from wallsense.drivers.processes import raising
from wallsense.dsp.errors import MeasurementError

CHILD = "wallsense.drivers.cards.portaudio.child"
OPEN_PATIENCE_S = 10.0  # PortAudio probes the devices first, which takes seconds on a small board
SAMPLES_PATIENCE_S = 3.0  # beyond the time at which they are due
EXIT_GRACE_S = 1.5  # to fade out and close the card: JACK can stall for 20 s over a client that was killed


class AudioChild:
    """A new process for each request to the named devices.

    Starting one takes a fifth of a second, and closing the card can take twice that. An owner that calls `start` early
    and `close` late waits for neither.
    """

    def __init__(self, *names: str | None) -> None:
        self._names = names
        self._running = ExitStack()
        self._is_fresh = False

    def start(self) -> None:
        """Hold the card's lock first, since probing opens every card."""
        self.close()
        self._socket, theirs = socket.socketpair()
        command = (sys.executable, "-P", "-m", CHILD, str(os.getpid()))
        with theirs:  # ALSA and JACK print about every device that they probe, so the output is dropped
            self._process = subprocess.Popen(
                command, stdin=theirs.fileno(), stdout=subprocess.DEVNULL, stderr=subprocess.STDOUT
            )
        self._running.callback(_end, self._process)
        self._running.enter_context(self._socket)  # it closes first, or the child could block in sending
        self._reader, self._is_fresh = self._running.enter_context(self._socket.makefile("rb")), True
        self.send(self._names)

    @contextmanager
    def request(self, function: str, *arguments: Any) -> Iterator[None]:
        """Have it run one of `child.REQUESTS`. If the block fails, the child fades out and goes."""
        try:
            if not self._is_fresh:
                self.start()
            self._is_fresh = False
            try:
                with _unwinding_on_sigterm():
                    self.send((function, arguments))
                    yield
            except BaseException:
                self._process.terminate()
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

    def send(self, message: object) -> None:
        self._socket.settimeout(OPEN_PATIENCE_S)
        with suppress(ConnectionError):  # it has gone, and `receive` will say why
            self._socket.sendall(pickle.dumps(message))

    def receive(self, patience_s: float | None = None) -> Any:
        self._socket.settimeout(patience_s or OPEN_PATIENCE_S)
        try:
            message = pickle.load(self._reader)
        except (EOFError, pickle.UnpicklingError):
            raise ConnectionError("it gave no reason") from None
        if isinstance(message, Exception):
            raise message
        return message

    def receive_samples(self, due_s: float = 0.0) -> Any:
        """Only from here on is a failure `device_lost`, which says that the card may have made sound."""
        try:
            return self.receive(due_s + SAMPLES_PATIENCE_S)
        except OSError as error:
            fate = "froze" if isinstance(error, TimeoutError) else f"was lost ({error})"
            raise MeasurementError(
                "device_lost", f"The sound card {fate} while it recorded. Check its cable and power."
            ) from None

    def close(self) -> None:
        self._is_fresh = False
        self._running.close()


def _unwinding_on_sigterm() -> AbstractContextManager[None]:
    """Left to its default, SIGTERM would end this process at once, and the sound with a click."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        return nullcontext()
    return raising(SystemExit(128 + signal.SIGTERM), signal.SIGTERM)


def _end(process: subprocess.Popen[bytes]) -> None:
    try:
        with suppress(subprocess.TimeoutExpired):
            process.wait(EXIT_GRACE_S)
    finally:
        process.kill()
        with suppress(subprocess.TimeoutExpired):  # a process that is stuck in a driver outlives even SIGKILL
            process.wait(EXIT_GRACE_S)
