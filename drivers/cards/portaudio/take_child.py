"""The audio child of a take. Free of numpy, so that it starts quickly and stays small."""

import math
import time
from array import array
from collections.abc import Callable, Sequence
from typing import Any

from wallsense.drivers.cards.errors import card_was_unplugged
from wallsense.drivers.cards.portaudio.devices import (
    Device,
    find_device,
    load_portaudio,
    open_stream,
    refusal,
    usable_rate,
)
from wallsense.drivers.cards.portaudio.link import Link, serve_parent
from wallsense.dsp.errors import MeasurementError

SAMPLE_BYTES = 4
SETTLE_S = 0.15  # of silence first: a card that has just started loses samples, and raises flags that mean nothing
FADE_S = 0.03
LONGEST_LATENCY_S = 0.2  # JACK reports hours when its graph holds a loop
POLL_S = 0.005
FLAGS = ("input_overflow", "input_underflow", "output_overflow", "output_underflow")


class Tape:
    """Interleaved samples that a callback copies to or from, once `rolling`."""

    def __init__(self, samples: bytearray, channels: int, rate: int) -> None:
        self.samples, self.channels, self.rate = memoryview(samples), channels, rate
        self.rolling = False
        self.position = 0  # in frames; it runs on past the end
        self.idle_frames = 0
        self.block_frames = 0
        self.statuses: list[Any] = []

    @property
    def frames(self) -> int:
        return len(self.samples) // (SAMPLE_BYTES * self.channels)

    @property
    def has_ended(self) -> bool:
        return self.position >= self.frames

    def play(self, buffer: Any, frames: int, _times: Any, status: Any) -> None:
        part = self._advance(frames, status)
        buffer[: len(part)] = part
        buffer[len(part) :] = bytes(len(buffer) - len(part))

    def record(self, buffer: Any, frames: int, _times: Any, status: Any) -> None:
        part = self._advance(frames, status)
        part[:] = buffer[: len(part)]

    def fade_out(self, fade_frames: int) -> int:
        """Fade what lies just ahead of the callback, drop the rest, and return the frame at which it is silent."""
        values, lead_frames = self.samples.cast("f"), self.block_frames
        gains = [math.cos(math.pi / 2 * frame / fade_frames) ** 2 for frame in range(fade_frames)]
        while True:
            first = self.position + lead_frames
            ahead = values[first * self.channels :][: fade_frames * self.channels]
            faded = array("f", (value * gains[index // self.channels] for index, value in enumerate(ahead)))
            shortened = self.samples[: (first + fade_frames) * self.channels * SAMPLE_BYTES]
            if self.position <= first:  # on a busy processor the callback may have got there already
                ahead[:] = faded
                self.samples = shortened
                return first + fade_frames
            lead_frames += fade_frames

    def _advance(self, frames: int, status: Any) -> memoryview:
        self.block_frames = frames
        if not self.rolling:
            self.idle_frames += frames
            return self.samples[:0]
        step = SAMPLE_BYTES * self.channels
        part = self.samples[self.position * step : (self.position + frames) * step]
        if status and part:
            self.statuses.append(status)
        self.position += frames
        return part


def run(link: Link, devices: list[Device], request: dict[str, Any]) -> None:
    rate = request["sample_rate"]
    source = find_device(devices, request["input_device"], "input", request["inputs"])
    sink = find_device(devices, request["output_device"], "output", request["outputs"])
    outputs = max(request["outputs"], min(sink.outputs, 2))  # ALSA would play a lone channel on both of a pair
    output_rate = usable_rate(sink, "output", outputs, rate)
    link.send({"output_rate": output_rate})
    samples = _interleaved(array("f", link.receive()[1]), request["signals"], request["routes"], outputs)
    played = Tape(samples, outputs, output_rate)
    heard = Tape(bytearray(SAMPLE_BYTES * request["inputs"] * request["frames"]), request["inputs"], rate)
    streams = _start(source, sink, played, heard)
    _wait(streams, lambda: all(tape.idle_frames >= SETTLE_S * tape.rate for tape in (played, heard)), _stopped_early)
    link.send({"sounding": True})
    heard.rolling = True
    played.rolling = not link.stop_asked
    _wait(streams, lambda: link.stop_asked or (heard.has_ended and played.has_ended), lambda: _lost(heard))
    if not heard.has_ended:
        latency = streams[-1].latency
        latency_s = min(latency[1] if isinstance(latency, tuple) else latency, LONGEST_LATENCY_S)
        heard_by = played.fade_out(round(FADE_S * output_rate)) + latency_s * output_rate + played.block_frames
        _wait(streams, lambda: not played.rolling or played.position >= heard_by, lambda: _lost(heard))
        _close(streams)
        raise MeasurementError("interrupted", "The sweep was stopped by a signal. Measure again.")
    if flags := [name for name in FLAGS if any(getattr(status, name) for status in heard.statuses + played.statuses)]:
        _close(streams)
        raise MeasurementError(
            "dropout",
            f"The sound card lost samples ({', '.join(flags).replace('_', ' ')}). Measure again, with less load on "
            "the processor.",
        )
    link.send({"channels": heard.channels}, heard.samples)
    return _close(streams)


def _interleaved(signals: "array[float]", count: int, routes: Sequence[Sequence[int]], outputs: int) -> bytearray:
    """`signals` holds so many, end to end. Each route is an output and the signal that it plays."""
    frames = len(signals) // count
    samples = array("f", bytes(SAMPLE_BYTES * outputs * frames))
    for output, row in routes:
        samples[output::outputs] = signals[row * frames : (row + 1) * frames]
    return bytearray(samples)


def _start(source: Device, sink: Device, played: Tape, heard: Tape) -> list[Any]:
    portaudio = load_portaudio()

    def both(incoming: Any, outgoing: Any, *timing: Any) -> None:
        played.play(outgoing, *timing)
        heard.record(incoming, *timing)

    if source == sink and played.rate == heard.rate:
        streams = [
            open_stream(portaudio.RawStream, (source, sink), (heard.channels, played.channels), heard.rate, both)
        ]
    else:  # two cards have two clocks, which one stream would have to hold together
        streams = [
            open_stream(portaudio.RawInputStream, (source,), heard.channels, heard.rate, heard.record),
            open_stream(portaudio.RawOutputStream, (sink,), played.channels, played.rate, played.play),
        ]
    for stream, device, tape in zip(streams, (source, sink), (heard, played), strict=False):
        try:
            stream.start()
        except portaudio.PortAudioError as error:
            raise refusal(error, device, tape.rate) from None
    return streams


def _wait(streams: list[Any], done: Callable[[], bool], failure: Callable[[], MeasurementError]) -> None:
    """A stream can end with no flag, or run on without its card. One that freezes is left to the parent's deadline."""
    while not done():
        if not all(stream.active for stream in streams):
            raise failure()
        time.sleep(POLL_S)
    if card_was_unplugged():
        raise failure()


def _close(streams: list[Any]) -> None:
    for stream in streams:
        stream.close()


def _stopped_early() -> MeasurementError:
    return MeasurementError("device_refused", "The sound card stopped as soon as it started. Check its cable.")


def _lost(heard: Tape) -> MeasurementError:
    return MeasurementError(
        "device_lost",
        f"The sound card stopped after {heard.position / heard.rate:.2f} s of {heard.frames / heard.rate:.2f} s. "
        "Check its cable and power.",
    )


if __name__ == "__main__":
    serve_parent(run)
