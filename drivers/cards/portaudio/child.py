"""The audio child: it lists the devices, or makes one take or one stream. Free of numpy, to start quickly."""

import math
import pickle
import signal
import sys
import time
from array import array
from collections.abc import Callable
from operator import mul
from typing import Any

from wallsense.drivers.cards.alsa import holds_unplugged_card
from wallsense.drivers.cards.portaudio.devices import Device, find_device, scan_devices, start_stream, usable_rate
from wallsense.drivers.processes import die_with_parent
from wallsense.dsp.errors import MeasurementError

SETTLE_S = 0.15  # is thrown away: a card that has just started loses samples, and raises flags that mean nothing
FADE_S = 0.03
FADE_LATENCY_S = 0.2  # for the fade to be heard. PortAudio's own figure will not do: JACK can report hours
POLL_S = 0.005
MAX_QUEUED_S = 5.0  # outlasts the wall finder on a small board

Wanted = tuple[str | None, int]  # a device's name, and how many of its channels

streams: list[Any] = []  # PortAudio closes them as this process exits
stop_signals: list[int] = []


class Recorder:
    """A queue from a callback, which only copies, to the loop that sends. One appends, and the other deletes."""

    def __init__(self, channels: int, rate: int, least_frames: int = 0) -> None:
        self.rate, self.frame_bytes, self._most_frames = rate, 4 * channels, least_frames + MAX_QUEUED_S * rate
        self._samples = bytearray()
        self._dropouts: list[str] = []

    @property
    def frames(self) -> int:
        return len(self._samples) // self.frame_bytes

    def record(self, buffer: Any, _frames: int, _times: Any, status: Any) -> None:
        is_full = self.frames > self._most_frames
        if status or is_full:
            self._dropouts.append(str(status))
        if not is_full:
            self._samples.extend(buffer)

    def drain(self) -> tuple[bytearray, list[str]]:
        """The interleaved samples since the last call, and PortAudio's words for each loss among them."""
        samples, dropouts = self._samples.copy(), self._dropouts.copy()
        del self._samples[: len(samples)], self._dropouts[: len(dropouts)]
        return samples, dropouts


class Player:
    """Interleaved samples for a callback, which plays silence until `started`, and fades out at a stop signal."""

    def __init__(self, samples: bytes, channels: int, rate: int) -> None:
        self.unplayed, self._channels = memoryview(samples).cast("f"), channels
        frames = round(FADE_S * rate)
        self._fade = [math.cos(math.pi / 2 * (index // channels) / frames) ** 2 for index in range(frames * channels)]
        self.started = False
        self.silent_frames = 0  # in a row
        self.dropouts: list[str] = []

    def play(self, buffer: Any, frames: int, _times: Any, status: Any) -> None:
        if stop_signals and self._fade:
            self.unplayed, self._fade = memoryview(array("f", map(mul, self.unplayed, self._fade))), []
        count = frames * self._channels if self.started else 0
        part, self.unplayed = self.unplayed[:count].tobytes(), self.unplayed[count:]
        self.silent_frames = 0 if part else self.silent_frames + frames
        if status and part:
            self.dropouts.append(str(status))
        buffer[:] = part.ljust(len(buffer), b"\0")


def take(devices: list[Device], heard: Wanted, played: Wanted, rate: int, frames: int) -> None:
    """Play once, and record for about so many frames, or for as much longer as the parent asks.

    The parent asks for each block by the number of frames that must have been recorded, and ends with None.
    """
    (source_name, inputs), (sink_name, outputs) = heard, played
    source = find_device(devices, source_name, "input", inputs)
    sink = find_device(devices, sink_name, "output", outputs)
    outputs = max(outputs, min(sink.outputs, 2))  # ALSA would play a lone channel on both of a pair
    output_rate = usable_rate(sink, "output", outputs, rate)
    _send((outputs, output_rate))
    recorder, player = Recorder(inputs, rate, frames), Player(_receive(), outputs, output_rate)

    def both(incoming: Any, outgoing: Any, *timing: Any) -> None:
        player.play(outgoing, *timing)
        recorder.record(incoming, *timing)

    if source == sink and output_rate == rate:
        streams.append(start_stream("duplex", source, (inputs, outputs), rate, both))
    else:  # two cards have two clocks, which one stream would have to hold together
        streams.append(start_stream("input", source, inputs, rate, recorder.record))
        streams.append(start_stream("output", sink, outputs, output_rate, player.play))
    _wait(lambda: min(recorder.frames / rate, player.silent_frames / output_rate) >= SETTLE_S)
    _send("sounding")
    recorder.drain()
    player.started = not stop_signals
    try:
        _send_blocks(recorder, player)
    finally:
        if stop_signals and player.started:
            _wait(lambda: not player.unplayed and player.silent_frames >= FADE_LATENCY_S * output_rate)


def _send_blocks(recorder: Recorder, player: Player) -> None:
    """No block is sent before all has been played, so that each comes with the player's losses."""
    sent = 0
    while (wanted := _receive()) is not None:
        _wait(lambda: bool(stop_signals) or (sent + recorder.frames >= wanted and not player.unplayed))  # noqa: B023
        if stop_signals:
            raise MeasurementError("interrupted", "The sweep was stopped by a signal. Measure again.")
        samples, dropouts = recorder.drain()
        sent += len(samples) // recorder.frame_bytes
        _send((samples, dropouts + player.dropouts))


def record(devices: list[Device], wanted: list[Wanted], rate: int) -> None:
    """From one device or two, until it is stopped. The parent asks for each block, and says how long to wait."""
    recorders = []
    for name, channels in wanted:
        device = find_device(devices, name, "input", channels)
        if streams:  # the reference may come at any rate
            rate = usable_rate(device, "input", channels, rate)
        recorders.append(Recorder(channels, rate))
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
        pickle.dump(message, link, pickle.HIGHEST_PROTOCOL)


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
