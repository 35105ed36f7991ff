"""The audio child of a stream: it records from one or two devices until it is stopped. Free of numpy."""

import time
from collections import deque
from contextlib import ExitStack
from typing import Any

from wallsense.drivers.cards.portaudio.devices import (
    Device,
    find_device,
    load_portaudio,
    open_stream,
    refusal,
    usable_rate,
)
from wallsense.drivers.cards.portaudio.link import Link, serve_parent
from wallsense.drivers.cards.portaudio.take_child import SAMPLE_BYTES, SETTLE_S
from wallsense.dsp.errors import MeasurementError

SEND_EVERY_S = 0.25
MOST_QUEUED_S = 5.0  # outlasts the wall finder on a small board


class Queue:
    """Between a callback, which only copies, and the loop that sends. Each counter has one writer."""

    def __init__(self, channels: int, sample_rate: int) -> None:
        self._blocks: deque[bytes] = deque()
        self._second_bytes = SAMPLE_BYTES * channels * sample_rate
        self._recorded = self._taken = 0  # bytes
        self.dropouts = 0

    def record(self, buffer: Any, _frames: int, _times: Any, status: Any) -> None:
        if self._recorded - self._taken > MOST_QUEUED_S * self._second_bytes:
            self.dropouts += 1
            return
        if status and self._recorded > SETTLE_S * self._second_bytes:
            self.dropouts += 1
        self._blocks.append(bytes(buffer))
        self._recorded += len(buffer)

    def take(self) -> bytes:
        samples = b"".join([self._blocks.popleft() for _ in range(len(self._blocks))])
        self._taken += len(samples)
        return samples


def run(link: Link, devices: list[Device], request: dict[str, Any]) -> None:
    rate, portaudio = request["sample_rate"], load_portaudio()
    with ExitStack() as stack:
        streams: list[Any] = []
        queues = []
        for name, channels in request["devices"]:
            device = find_device(devices, name, "input", channels)
            if streams:  # the reference may come at any rate
                rate = usable_rate(device, "input", channels, rate)
            queues.append(Queue(channels, rate))
            streams.append(open_stream(portaudio.RawInputStream, (device,), channels, rate, queues[-1].record))
            stack.callback(streams[-1].close)
            try:
                streams[-1].start()
            except portaudio.PortAudioError as error:
                raise refusal(error, device, rate) from None
        link.send({"reference_rate": rate})
        while not link.stop_asked:
            time.sleep(SEND_EVERY_S)
            if not all(stream.active for stream in streams):
                stack.pop_all()  # closing a stream whose card has gone would hang
                raise MeasurementError("device_lost", "The sound card stopped recording. Check its cable and power.")
            parts = [queue.take() for queue in queues]
            if any(parts):
                message = {"sizes": [len(part) for part in parts], "dropouts": sum(queue.dropouts for queue in queues)}
                link.send(message, b"".join(parts))


if __name__ == "__main__":
    serve_parent(run)
