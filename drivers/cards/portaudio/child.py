"""The audio child, which is the only process that runs PortAudio, and `AudioChild`, by which its parent drives it.

When a card vanishes, PortAudio can hang in any call, even at exit. It also reads the list of devices only once. So each
request gets a fresh process, which can always be killed. The child does not import numpy, so that it starts quickly.

Parent and child exchange pickled messages over a socket. The parent first sends the names of the devices that it will
want, so that the child can load PortAudio ahead of time. It then sends one request, whose messages go as follows:

    list     child:   the devices

    take     child:   the number of outputs that it will open, and their rate
             parent:  the interleaved samples to play
             child:   "playing", once the card has settled
             parent:  how many frames must have been recorded in all     } repeated, until the
             child:   the new samples, and the dropouts among them       } parent sends None

    stream   child:   the rate of the last device, once all have settled
             parent:  how many seconds to wait                           } repeated, until the
             child:   the new samples and dropouts of each device        } parent hangs up

In place of any message the child may send an exception, which the parent raises. SIGTERM makes the child fade its sound
out, because a cut would click.
"""

import math
import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
import time
from array import array
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from operator import mul
from typing import Any, Literal

from wallsense.drivers.cards.portaudio.alsa import holds_unplugged_card
from wallsense.drivers.cards.portaudio.devices import Device, find_device, scan_devices, start_stream, usable_rate
from wallsense.drivers.processes import die_with_parent, raising
from wallsense.dsp.errors import MeasurementError

CHILD_MODULE = "wallsense.drivers.cards.portaudio.child"

# How long the parent waits.
OPEN_TIMEOUT_S = 10.0  # for the card to open. PortAudio probes every device first, which takes seconds on a small board
SAMPLES_TIMEOUT_S = 3.0  # for recorded samples, beyond the time at which they are due
# For the child to exit, before it is killed. The wait is long because killing a client of JACK stalls that server for
# up to 20 s, during which the card seems to be missing, and because a child that was never used may still be probing.
EXIT_TIMEOUT_S = OPEN_TIMEOUT_S
HUNG_EXIT_TIMEOUT_S = 1.5  # The wait is short once the card has frozen or gone, since PortAudio may then never return.

# How the child runs the card.
SETTLE_S = 0.15  # The start of each recording is dropped: a card that has just started loses samples and flags errors.
FADE_S = 0.03  # the length of the fade-out after a stop signal
OUTPUT_LATENCY_S = 0.2  # allowed for a sample to leave the card. PortAudio's figure is no use: JACK can report hours.
POLL_INTERVAL_S = 0.005
MAX_QUEUED_S = 5.0  # of samples that the parent has not fetched. It outlasts an analysis on a small board.
SAMPLE_BYTES = 4  # float32

Endpoint = tuple[str | None, int]  # a device's name, or None for the default, and how many of its channels to open


# The parent's side.


class AudioChild:
    """Runs requests to the named devices, each in a new audio child.

    Starting a child takes a fifth of a second, and closing the card can take twice as long. An owner that calls `start`
    early and `close` late waits for neither.
    """

    def __init__(self, *names: str | None) -> None:
        self._names = names
        self._resources = ExitStack()
        self._awaits_request = False
        self._card_failed = False

    def start(self) -> None:
        """Start a child, which probes the devices. That opens every card, so hold the card's lock first."""
        self.close()
        self._socket, childs_socket = socket.socketpair()
        command = (sys.executable, "-P", "-m", CHILD_MODULE, str(os.getpid()))
        with childs_socket:  # ALSA and JACK print about every device that they probe, so the output is dropped.
            self._process = subprocess.Popen(
                command, stdin=childs_socket.fileno(), stdout=subprocess.DEVNULL, stderr=subprocess.STDOUT
            )
        # These are undone in reverse. The socket must close before the wait, or the child could block in sending.
        self._resources.callback(self._wait_for_exit)
        self._resources.enter_context(self._socket)
        self._reader = self._resources.enter_context(self._socket.makefile("rb"))
        self._awaits_request, self._card_failed = True, False
        self.send(self._names)

    @contextmanager
    def request(self, kind: Literal["list", "take", "stream"], *arguments: Any) -> Iterator[None]:
        """Send a request, whose further messages the block exchanges. If the block fails, the child is stopped."""
        try:
            if not self._awaits_request:
                self.start()
            self._awaits_request = False
            try:
                with _unwinding_on_sigterm():
                    self.send((kind, arguments))
                    yield
            except BaseException as error:
                self._card_failed |= isinstance(error, OSError)
                self._process.terminate()
                self.close()
                raise
        except TimeoutError:
            raise MeasurementError(
                "device_unresponsive",
                f"The sound card did not start within {OPEN_TIMEOUT_S:g} s. Replug it, or restart the sound server.",
            ) from None
        except OSError as error:
            raise MeasurementError(
                "device_refused", f"The sound card cannot be opened ({error}). Try it with arecord and aplay."
            ) from None

    def send(self, message: object) -> None:
        self._socket.settimeout(OPEN_TIMEOUT_S)
        with suppress(ConnectionError):  # The child has gone, and `receive` will say why.
            self._socket.sendall(pickle.dumps(message))

    def receive(self, timeout_s: float | None = None) -> Any:
        """The child's next message, which is raised if it is an exception. The default timeout is that for opening."""
        self._socket.settimeout(timeout_s or OPEN_TIMEOUT_S)
        try:
            message = pickle.load(self._reader)
        except (EOFError, pickle.UnpicklingError):
            raise ConnectionError("the audio process ended without a reason") from None
        if isinstance(message, Exception):
            raise message
        return message

    def receive_samples(self, due_in_s: float = 0.0) -> Any:
        """The next message from a running card. A failure is now `device_lost`, which means that it may have played."""
        try:
            return self.receive(due_in_s + SAMPLES_TIMEOUT_S)
        except OSError as error:
            self._card_failed = True
            what_happened = "froze" if isinstance(error, TimeoutError) else f"was lost ({error})"
            raise MeasurementError(
                "device_lost", f"The sound card {what_happened} while it recorded. Check its cable and power."
            ) from None

    def close(self) -> None:
        """Hang up, and wait until the child has closed the card and exited. Without a child, this does nothing."""
        self._awaits_request = False
        self._resources.close()

    def _wait_for_exit(self) -> None:
        try:
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(HUNG_EXIT_TIMEOUT_S if self._card_failed else EXIT_TIMEOUT_S)
        finally:
            self._process.kill()
            with suppress(subprocess.TimeoutExpired):  # A process that is stuck in a driver outlives even SIGKILL.
                self._process.wait(HUNG_EXIT_TIMEOUT_S)


def _unwinding_on_sigterm() -> AbstractContextManager[None]:
    """Have SIGTERM raise SystemExit, unless it is handled already. By default it would cut the sound with a click."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        return nullcontext()
    return raising(SystemExit(128 + signal.SIGTERM), signal.SIGTERM)


# The child's side.

_streams: list[Any] = []  # PortAudio's open streams, which it closes as the process exits
_stop_signals: list[int] = []  # the SIGTERMs and SIGINTs that have arrived


class CaptureQueue:
    """Recorded samples on their way from PortAudio's callback to the main thread.

    It needs no lock, because the callback only appends, and the main thread only deletes what it has copied. Once it
    holds `MAX_QUEUED_S` beyond `expected_frames`, further samples are lost and counted as dropouts.
    """

    def __init__(self, channels: int, rate: int, expected_frames: int = 0) -> None:
        self.rate = rate
        self.frame_bytes = SAMPLE_BYTES * channels
        self._max_frames = expected_frames + MAX_QUEUED_S * rate
        self._samples = bytearray()
        self._dropouts: list[str] = []

    @property
    def frames(self) -> int:
        return len(self._samples) // self.frame_bytes

    def callback(self, buffer: Any, _frames: int, _times: Any, status: Any) -> None:
        is_full = self.frames > self._max_frames
        if status or is_full:
            self._dropouts.append(str(status))
        if not is_full:
            self._samples.extend(buffer)

    def drain(self) -> tuple[bytearray, list[str]]:
        """The interleaved samples since the last call, and PortAudio's description of each dropout among them."""
        samples, dropouts = self._samples.copy(), self._dropouts.copy()
        del self._samples[: len(samples)], self._dropouts[: len(dropouts)]
        return samples, dropouts


class Playback:
    """Interleaved samples for PortAudio's callback. It plays silence until `started`, and fades out at a stop signal.

    Attributes:
        unplayed: The samples that the card has not been given yet.
        silent_frames: How many frames of silence the card has been given since the last of the samples.
        dropouts: PortAudio's description of each dropout until the last sample had left the card.
    """

    def __init__(self, samples: bytes, channels: int, rate: int) -> None:
        self.started = False
        self.unplayed = memoryview(samples).cast("f")
        self.silent_frames = 0
        self.dropouts: list[str] = []
        self._channels = channels
        self._latency_frames = OUTPUT_LATENCY_S * rate
        fade_frames = round(FADE_S * rate)
        gains = (math.cos(math.pi / 2 * frame / fade_frames) ** 2 for frame in range(fade_frames))
        self._fade = [gain for gain in gains for _ in range(channels)]

    def callback(self, buffer: Any, frames: int, _times: Any, status: Any) -> None:
        if _stop_signals and self._fade:
            self.unplayed = memoryview(array("f", map(mul, self.unplayed, self._fade)))  # It ends where the fade does.
            self._fade = []
        count = frames * self._channels if self.started else 0
        samples = self.unplayed[:count].tobytes()
        self.unplayed = self.unplayed[count:]
        # PortAudio flags a dropout in a later callback, so the loss of the last samples shows during the silence.
        is_sounding = samples or (self.started and self.silent_frames < self._latency_frames)
        if status and is_sounding:
            self.dropouts.append(str(status))
        self.silent_frames = 0 if samples else self.silent_frames + frames
        buffer[:] = samples.ljust(len(buffer), b"\0")


def main() -> None:
    """Serve one request. The only argument is the parent's process id, and standard input is the socket."""
    die_with_parent(int(sys.argv[1]))
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda received, _: _stop_signals.append(received))
    handlers: dict[str, Callable[..., None]] = {"list": _send, "take": _serve_take, "stream": _serve_stream}
    failure: Exception | None = None
    try:
        devices = scan_devices(_receive())
        kind, arguments = _receive()
        handlers[kind](devices, *arguments)
    except (MeasurementError, ConnectionError) as error:
        failure = error
    except Exception as error:
        failure = ConnectionError(repr(error))
    # SIGTERM often follows now. If it interrupted PortAudio while that leaves JACK, the process would abort.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    if failure:
        with suppress(ConnectionError):  # The parent has hung up, which may be the failure itself.
            _send(failure)


def _serve_take(devices: list[Device], source: Endpoint, sink: Endpoint, rate: int, frames: int) -> None:
    """Play the parent's samples once. Record about `frames`, or as many more as the parent asks for."""
    (input_name, inputs), (output_name, outputs) = source, sink
    input_device = find_device(devices, input_name, "input", inputs)
    output_device = find_device(devices, output_name, "output", outputs)
    outputs = max(outputs, min(output_device.outputs, 2))  # ALSA would play a lone channel on both of a stereo pair.
    output_rate = usable_rate(output_device, "output", outputs, rate)
    _send((outputs, output_rate))
    playback = Playback(_receive(), outputs, output_rate)
    capture = CaptureQueue(inputs, rate, frames)

    def duplex_callback(input_buffer: Any, output_buffer: Any, count: int, times: Any, status: Any) -> None:
        playback.callback(output_buffer, count, times, status)
        capture.callback(input_buffer, count, times, status)

    if input_device == output_device and output_rate == rate:
        _streams.append(start_stream("duplex", input_device, (inputs, outputs), rate, duplex_callback))
    else:  # Two cards have two clocks, which a single stream could not keep in step.
        _streams.append(start_stream("input", input_device, inputs, rate, capture.callback))
        _streams.append(start_stream("output", output_device, outputs, output_rate, playback.callback))
    _wait_until(lambda: min(capture.frames / rate, playback.silent_frames / output_rate) >= SETTLE_S)
    _send("playing")
    capture.drain()
    playback.started = not _stop_signals
    try:
        _send_take(capture, playback)
    finally:
        if _stop_signals and playback.started:
            _wait_until(lambda: not playback.unplayed and playback.silent_frames >= OUTPUT_LATENCY_S * output_rate)


def _send_take(capture: CaptureQueue, playback: Playback) -> None:
    """Answer the parent's requests for frames. No answer is sent before all samples have been given to the card."""
    sent_frames = 0

    def can_answer() -> bool:
        return bool(_stop_signals) or (sent_frames + capture.frames >= wanted_frames and not playback.unplayed)

    while (wanted_frames := _receive()) is not None:
        _wait_until(can_answer)
        if _stop_signals:
            raise MeasurementError("interrupted", "The sweep was stopped by a signal. Measure again.")
        samples, dropouts = capture.drain()
        sent_frames += len(samples) // capture.frame_bytes
        _send((samples, dropouts + playback.dropouts))


def _serve_stream(devices: list[Device], sources: list[Endpoint], rate: int) -> None:
    """Record until stopped, from the microphones' device and perhaps from a second one that has the reference."""
    captures: list[CaptureQueue] = []
    for name, channels in sources:
        device = find_device(devices, name, "input", channels)
        if captures:  # The microphones must run at the profile's rate, but the reference may come at any.
            rate = usable_rate(device, "input", channels, rate)
        captures.append(CaptureQueue(channels, rate))
        _streams.append(start_stream("input", device, channels, rate, captures[-1].callback))
    _wait_until(lambda: all(capture.frames >= SETTLE_S * capture.rate for capture in captures))
    _send(rate)
    for capture in captures:
        capture.drain()
    while not _stop_signals:
        time.sleep(_receive())
        _wait_until(lambda: all(capture.frames for capture in captures))
        _send([capture.drain() for capture in captures])


def _wait_until(is_done: Callable[[], bool]) -> None:
    """Wait while the streams run. Raises ConnectionError if the card is lost.

    PortAudio does not always flag a lost card: a stream may just end, or run on without it. A stream that freezes is
    left to the parent's timeout.
    """
    while (are_running := all(stream.active for stream in _streams)) and not is_done():
        time.sleep(POLL_INTERVAL_S)
    if not are_running or holds_unplugged_card():
        raise ConnectionError("it stopped")


def _send(message: object) -> None:
    with open(sys.stdin.fileno(), "wb", closefd=False) as to_parent:
        pickle.dump(message, to_parent, pickle.HIGHEST_PROTOCOL)


def _receive() -> Any:
    return pickle.load(sys.stdin.buffer)


if __name__ == "__main__":
    main()
