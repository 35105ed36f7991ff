"""A stream from a real sound card, through PortAudio in a child process. It opens no output."""

from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from wallsense.drivers.cards.backend import Block, Stream
from wallsense.drivers.cards.channel_detection import rotation_in_music
from wallsense.drivers.cards.channels import ChannelMap
from wallsense.drivers.cards.lock import card_lock, card_wanted
from wallsense.drivers.cards.portaudio.link import SAMPLES_PATIENCE_S, AudioChild, card_lost
from wallsense.dsp.arrays import Floats
from wallsense.dsp.resampling import StreamResampler

ROTATION_BLOCKS = 4  # a second, in which to tell the loopback pair from the microphones


@dataclass(frozen=True, slots=True)
class PortAudioStream:
    """The reference is on a second device or, if that is None, on the microphones' own.

    It is the mean of its channels, unless `reference_outputs` says which output each of them carries.
    """

    input_device: str | None
    reference_device: str | None
    reference_channels: tuple[int, ...]
    sample_rate: int
    channels: ChannelMap
    reference_outputs: tuple[int, ...] = ()

    def blocks(self) -> Stream:
        """It ends as soon as another wallsense process waits for the card."""
        shift: int | None = None
        held: list[Floats] = []
        with closing(self._recordings()) as recordings:
            for (heard, *second), dropouts in recordings:
                if dropouts or shift is None:  # a driver that rotates its channels does so whenever it restarts
                    held = [heard] if dropouts else [*held, heard]
                    shift = self._rotation(held)
                    held = held if shift is None and len(held) < ROTATION_BLOCKS else []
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

    def _rotation(self, held: list[Floats]) -> int | None:
        if not self.channels.rotates:
            return 0
        if len(held) < ROTATION_BLOCKS:
            return None
        return rotation_in_music(np.hstack(held), self.channels.inputs, self.sample_rate)

    def _recordings(self) -> Generator[tuple[list[Floats], int], None, None]:
        """Every channel of each device, and the new dropouts."""
        needed = max(self.reference_channels) + 1
        devices = [(self.input_device, max(self.channels.inputs_needed, 0 if self.reference_device else needed))]
        devices += [(self.reference_device, needed)] if self.reference_device else []
        with card_lock(0), closing(AudioChild(self.input_device, self.reference_device)) as child, child.use() as link:
            link.send({"devices": devices, "sample_rate": self.sample_rate})
            resampler = StreamResampler(link.await_start()["reference_rate"], self.sample_rate)
            alone = 0
            while not card_wanted():
                message, samples = link.await_samples()
                raw = np.split(np.frombuffer(samples, np.uint8), np.cumsum(message["sizes"])[:-1])
                parts = [part.view(np.float32).reshape(-1, n).T for part, (_, n) in zip(raw, devices, strict=True)]
                parts[1:] = map(resampler.convert, parts[1:])
                alone = 0 if all(part.size for part in parts) else alone + max(part.shape[1] for part in parts)
                if alone > SAMPLES_PATIENCE_S * self.sample_rate:  # one of two devices has stopped
                    raise card_lost("froze")
                yield parts, message["dropouts"]
