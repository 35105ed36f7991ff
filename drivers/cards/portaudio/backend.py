"""A real sound card, through PortAudio in a child process.

A stream from a real sound card, through PortAudio in a child process. It opens no output.
"""

import math
import time
from collections.abc import Callable, Generator
from contextlib import closing, nullcontext
from dataclasses import dataclass

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.drivers.cards.alsa import may_be_released
from wallsense.drivers.cards.backend import Block, Stream
from wallsense.drivers.cards.channels import ChannelMap, rotation_by_bass
from wallsense.drivers.cards.lock import card_lock, card_wanted
from wallsense.drivers.cards.portaudio.devices import Device
from wallsense.drivers.cards.portaudio.link import AudioChild
from wallsense.drivers.cards.waiting import record_take
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.resampling import StreamResampler, resample

RELEASE_PATIENCE_S = 6.0  # a sound server keeps a card for 5 s after its last stream has stopped
RELEASE_POLL_S = 0.4


@dataclass(frozen=True, slots=True)
class PortAudioBackend:
    """An `AudioBackend`. Devices are looked up by name for each take; None is the system's default.

    `sample_rate` is the microphones'. An output that does not offer it is fed at its own rate.
    With a `child`, which the caller closes, a take returns while the card is still being closed.
    """

    input_device: str | None
    output_device: str | None
    sample_rate: int
    channels: ChannelMap
    child: AudioChild | None = None

    def play_and_record(self, excitation: Floats, tail_s: float) -> Floats:
        names = (self.input_device, self.output_device)
        with card_lock(), nullcontext(self.child) if self.child else closing(AudioChild(*names)) as child:
            deadline_s = time.monotonic() + RELEASE_PATIENCE_S
            while True:
                try:
                    return self._take(child, excitation, tail_s)
                except MeasurementError as error:
                    if not may_be_released(error, names) or card_wanted() or time.monotonic() >= deadline_s:
                        raise
                time.sleep(RELEASE_POLL_S)

    def _take(self, child: AudioChild, excitation: Floats, tail_s: float) -> Floats:
        frames, inputs = excitation.shape[-1] + round(tail_s * self.sample_rate), self.channels.inputs_needed
        source, sink = (self.input_device, inputs), (self.output_device, self.channels.outputs_needed)
        delivered, due = self.channels.input_speed(self.sample_rate)
        card_frames = math.ceil(frames * delivered / due)
        received = 0

        def recorded(wanted: int) -> tuple[Floats, list[str]]:
            nonlocal received
            child.send(wanted)
            samples, losses = child.receive_samples((max(wanted, card_frames) - received) / self.sample_rate)
            block = deinterleaved(samples, inputs)
            received += block.shape[1]
            return block, losses

        with child.request("take", source, sink, self.sample_rate, card_frames):
            outputs, output_rate = child.receive()
            child.send(
                self.channels.as_played(resample(excitation, self.sample_rate, output_rate), outputs).T.tobytes()
            )
            child.receive()  # once the card runs
            as_recorded = resample(excitation, due, delivered)
            recording = record_take(recorded, as_recorded, card_frames, self.sample_rate, self.channels.inputs)
            child.send(None)
        if delivered != due:  # resampling ripples a clipped peak, which must stay flat to be recognised
            recording = np.clip(resample(recording, delivered, due)[:, :frames], -1, 1)
        return recording


def deinterleaved(samples: bytes, channels: int) -> Floats:
    return np.frombuffer(samples, np.float32).reshape(-1, channels).T


def list_devices() -> list[Device]:
    """Those that can be opened now: an ALSA card that is in use is not among them."""
    with closing(AudioChild()) as child, child.request("list"):
        return list(child.receive())


BLOCK_S, LONG_BLOCK_S = 0.25, 1.0
ROTATION_S = 1.0  # in which to tell the loopback pair from the microphones


@dataclass(frozen=True, slots=True)
class PortAudioStream:
    """The reference is on a second device or, if that is None, on the microphones' own.

    It is the mean of its channels, unless `reference_outputs` says which output each of them carries.
    Blocks are long while the reader is `at_ease`: waking up with cold caches is much of what listening costs.
    """

    input_device: str | None
    reference_device: str | None
    reference_channels: tuple[int, ...]
    sample_rate: int
    channels: ChannelMap
    reference_outputs: tuple[int, ...] = ()
    at_ease: Callable[[], bool] = lambda: False

    def blocks(self) -> Stream:
        """It ends as soon as another wallsense process waits for the card."""
        shift: int | None = None if self.channels.rotates else 0
        held: list[Floats] = []
        with closing(self._recordings()) as recordings:
            for (heard, *second), dropouts in recordings:
                if dropouts and self.channels.rotates:  # such a driver rotates its channels whenever it restarts
                    shift, held = None, []
                elif shift is None:  # from the next block on: this one may begin in the old order
                    held.append(heard)
                    if sum(part.shape[1] for part in held) >= ROTATION_S * self.sample_rate:
                        shift, held = rotation_by_bass(np.hstack(held), self.channels.inputs, self.sample_rate), []
                if shift is None:
                    heard = np.zeros_like(heard)
                elif shift:
                    heard = np.roll(heard, -shift, 0)
                reference = self._by_output((second[0] if second else heard)[list(self.reference_channels)])
                yield Block(heard[list(self.channels.inputs)], reference, dropouts)

    def _by_output(self, recorded: Floats) -> Floats:
        if not self.reference_outputs:
            mean: Floats = recorded.mean(0)
            return mean
        rows = np.zeros((max(self.reference_outputs) + 1, recorded.shape[1]), recorded.dtype)
        rows[list(self.reference_outputs)] = recorded
        return rows

    def _recordings(self) -> Generator[tuple[list[Floats], int], None, None]:
        """Every channel of each device, and the new dropouts."""
        needed = max(self.reference_channels) + 1
        devices = [(self.input_device, max(self.channels.inputs_needed, 0 if self.reference_device else needed))]
        devices += [(self.reference_device, needed)] if self.reference_device else []
        names, counts = zip(*devices, strict=True)
        with card_lock(0), closing(AudioChild(*names)) as child, child.request("record", devices, self.sample_rate):
            resampler = StreamResampler(child.receive(), self.sample_rate)
            to_true_speed = StreamResampler(*self.channels.input_speed(self.sample_rate))
            while not card_wanted():
                child.send(block_s := LONG_BLOCK_S if self.at_ease() else BLOCK_S)
                samples, dropouts = zip(*child.receive_samples(block_s), strict=True)
                first, *second = map(deinterleaved, samples, counts)
                yield [to_true_speed.convert(first), *map(resampler.convert, second)], sum(map(len, dropouts))
