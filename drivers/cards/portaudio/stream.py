"""A stream from a real sound card, through PortAudio in a child process. It opens no output."""

from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from wallsense.drivers.cards.backend import Block, Stream
from wallsense.drivers.cards.channel_detection import rotation_by_bass
from wallsense.drivers.cards.channels import ChannelMap
from wallsense.drivers.cards.lock import card_lock, card_wanted
from wallsense.drivers.cards.portaudio.backend import deinterleaved
from wallsense.drivers.cards.portaudio.link import AudioChild
from wallsense.dsp.arrays import Floats
from wallsense.dsp.resampling import StreamResampler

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
