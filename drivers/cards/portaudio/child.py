"""The audio child: it lists the devices, or makes one take or one stream. Free of numpy, to start quickly."""

import math
import pickle
import signal
import sys
import time
from array import array
from collections import deque
from collections.abc import Callable
from typing import Any

from wallsense.drivers.cards.alsa import holds_unplugged_card
from wallsense.drivers.cards.portaudio.devices import Device, find_device, scan_devices, start_stream, usable_rate
from wallsense.drivers.lifetime import die_with_parent
from wallsense.dsp.errors import MeasurementError

SETTLE_S = 0.15  # is thrown away: a card that has just started loses samples, and raises flags that mean nothing
FADE_S = 0.03
LONGEST_LATENCY_S = 0.2  # JACK reports hours when its graph holds a loop
POLL_S = 0.005
MOST_QUEUED_S = 5.0  # outlasts the wall finder on a small board

Wanted = tuple[str | None, int]  # a device's name, and how many of its channels

streams: list[Any] = []  # PortAudio closes them as this process exits
stop_signals: list[int] = []


class Recorder:
    """A queue from a callback, which only copies, to the loop that sends. Each counter has one writer."""

    def __init__(self, rate: int, least_frames: int = 0) -> None:
        self.rate, self._most_frames = rate, least_frames + MOST_QUEUED_S * rate
        self._blocks: deque[tuple[bytes, int]] = deque()
        self._recorded = self._taken = 0
        self.dropouts: deque[str] = deque()

    @property
    def frames(self) -> int:
        return self._recorded - self._taken

    def record(self, buffer: Any, frames: int, _times: Any, status: Any) -> None:
        if status or self.frames > self._most_frames:
            self.dropouts.append(str(status))
        if self.frames <= self._most_frames:
            self._blocks.append((bytes(buffer), frames))
            self._recorded += frames

    def drain(self) -> tuple[bytes, list[str]]:
        """The interleaved samples since the last call, and PortAudio's words for each loss among them."""
        blocks = [self._blocks.popleft() for _ in range(len(self._blocks))]
        self._taken += sum(frames for _, frames in blocks)
        return b"".join(samples for samples, _ in blocks), [self.dropouts.popleft() for _ in range(len(self.dropouts))]


class Player:
    """Interleaved samples for a callback, which plays silence until `started`."""

    def __init__(self, samples: bytes, channels: int, rate: int) -> None:
        self._values, self._channels, self.rate = memoryview(bytearray(samples)).cast("f"), channels, rate
        self.started = False
        self.idle_frames = self.block_frames = 0
        self.position = 0  # in frames; it runs on past the end
        self.dropouts: list[str] = []

    @property
    def has_ended(self) -> bool:
        return self.position * self._channels >= len(self._values)

    def play(self, buffer: Any, frames: int, _times: Any, status: Any) -> None:
        self.block_frames, part = frames, b""
        if self.started:
            part = self._values[self.position * self._channels :][: frames * self._channels].tobytes()
            self.position += frames
        else:
            self.idle_frames += frames
        if status and part:
            self.dropouts.append(str(status))
        buffer[:] = part.ljust(len(buffer), b"\0")

    def fade_out(self) -> int:
        """Fade what lies just ahead of the callback, drop the rest, and return the frame at which it is silent."""
        fade_frames, lead_frames = round(FADE_S * self.rate), self.block_frames
        gains = [math.cos(math.pi / 2 * frame / fade_frames) ** 2 for frame in range(fade_frames)]
        while True:
            first = self.position + lead_frames
            shortened = self._values[: (first + fade_frames) * self._channels]
            ahead = shortened[first * self._channels :]
            faded = array("f", (value * gains[index // self._channels] for index, value in enumerate(ahead)))
            if self.position <= first:  # on a busy processor the callback may have got there already
                ahead[:] = memoryview(faded)
                self._values = shortened
                return first + fade_frames
            lead_frames += fade_frames


def take(devices: list[Device], source_wanted: Wanted, sink_wanted: Wanted, rate: int, frames: int) -> None:
    (source_name, inputs), (sink_name, outputs) = source_wanted, sink_wanted
    source, sink = (
        find_device(devices, source_name, "input", inputs),
        find_device(devices, sink_name, "output", outputs),
    )
    outputs = max(outputs, min(sink.outputs, 2))  # ALSA would play a lone channel on both of a pair
    output_rate = usable_rate(sink, "output", outputs, rate)
    _send((outputs, output_rate))
    recorder, player = Recorder(rate, frames), Player(_receive(), outputs, output_rate)

    def both(incoming: Any, outgoing: Any, *timing: Any) -> None:
        player.play(outgoing, *timing)
        recorder.record(incoming, *timing)

    if source == sink and output_rate == rate:
        streams.append(start_stream("duplex", source, (inputs, outputs), rate, both))
    else:  # two cards have two clocks, which one stream would have to hold together
        streams.append(start_stream("input", source, inputs, rate, recorder.record))
        streams.append(start_stream("output", sink, outputs, output_rate, player.play))
    _wait(lambda: min(recorder.frames / rate, player.idle_frames / output_rate) >= SETTLE_S)
    _send("sounding")
    recorder.drain()
    player.started = not stop_signals
    _wait(lambda: bool(stop_signals) or (recorder.frames >= frames and player.has_ended))
    if recorder.frames >= frames:
        samples, dropouts = recorder.drain()
        return _send((samples, dropouts + player.dropouts))
    if player.started:
        latency = streams[-1].latency
        latency_s = min(latency[1] if isinstance(latency, tuple) else latency, LONGEST_LATENCY_S)
        heard_by = player.fade_out() + latency_s * output_rate + player.block_frames
        _wait(lambda: player.position >= heard_by)
    raise MeasurementError("interrupted", "The sweep was stopped by a signal. Measure again.")


def record(devices: list[Device], wanted: list[Wanted], rate: int) -> None:
    """From one device or two, until it is stopped. The parent asks for each block, and says how long to wait."""
    recorders = []
    for name, channels in wanted:
        device = find_device(devices, name, "input", channels)
        if streams:  # the reference may come at any rate
            rate = usable_rate(device, "input", channels, rate)
        recorders.append(Recorder(rate))
        streams.append(start_stream("input", device, channels, rate, recorders[-1].record))
    _wait(lambda: all(recorder.frames >= SETTLE_S * recorder.rate for recorder in recorders))
    _send(rate)
    for recorder in recorders:
        recorder.drain()
    while not stop_signals:
        time.sleep(_receive())
        _wait(lambda: all(recorder.frames for recorder in recorders))
        _send([recorder.drain() for recorder in recorders])


def _wait(done: Callable[[], bool]) -> None:
    """A stream can end with no flag, or run on without its card. One that freezes is left to the parent's deadline."""
    while (running := all(stream.active for stream in streams)) and not done():
        time.sleep(POLL_S)
    if not running or holds_unplugged_card():
        raise ConnectionError("it stopped")


def _send(message: object) -> None:
    with open(sys.stdin.fileno(), "wb", closefd=False) as link:
        pickle.dump(message, link)


def _receive() -> Any:
    return pickle.load(sys.stdin.buffer)


REQUESTS: dict[str, Callable[..., None]] = {"list": _send, "take": take, "record": record}


def main() -> None:
    die_with_parent(int(sys.argv[1]))
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda received, _: stop_signals.append(received))
    try:
        devices = scan_devices(_receive())
        function, arguments = _receive()
        REQUESTS[function](devices, *arguments)
    except Exception as error:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # the parent's reply: it would abort PortAudio's leaving JACK
        _send(error if isinstance(error, MeasurementError | ConnectionError) else ConnectionError(repr(error)))


if __name__ == "__main__":
    main()
