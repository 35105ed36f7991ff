"""A stream from a real sound card, through PortAudio in a child process. It opens no output."""

from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from wallsense.drivers.cards.channel_detection import rotation_in_music
from wallsense.drivers.cards.channels import ChannelMap
from wallsense.drivers.cards.lock import card_lock, card_wanted
from wallsense.drivers.cards.portaudio.backend import TAKE_PATIENCE_S
from wallsense.drivers.cards.portaudio.link import Link, audio_child
from wallsense.drivers.cards.stream import Block, Stream
from wallsense.dsp.arrays import Floats
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.resampling import StreamResampler

CHILD = "wallsense.drivers.cards.portaudio.stream_child"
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
        with card_lock(0), audio_child(CHILD, [name for name, _ in devices]) as link:
            link.receive()  # it has probed the devices
            link.send({"devices": devices, "sample_rate": self.sample_rate})
            resampler = StreamResampler(link.receive()[0]["reference_rate"], self.sample_rate)
            dropouts = alone = 0
            while not card_wanted():
                parts, all_dropouts = _receive(link, [count for _, count in devices])
                parts[1:] = map(resampler.convert, parts[1:])
                alone = 0 if all(part.size for part in parts) else alone + max(part.shape[1] for part in parts)
                if alone > TAKE_PATIENCE_S * self.sample_rate:  # one of two devices has stopped
                    raise _lost("froze")
                yield parts, all_dropouts - dropouts
                dropouts = all_dropouts


def _receive(link: Link, counts: list[int]) -> tuple[list[Floats], int]:
    try:
        message, samples = link.receive(TAKE_PATIENCE_S)
    except OSError as error:
        raise _lost("froze" if isinstance(error, TimeoutError) else f"was lost ({error})") from None
    parts = np.split(np.frombuffer(samples, np.uint8), np.cumsum(message["sizes"])[:-1])
    recordings = [part.view(np.float32).reshape(-1, count).T for part, count in zip(parts, counts, strict=True)]
    return recordings, message["dropouts"]


def _lost(fate: str) -> MeasurementError:
    return MeasurementError("device_lost", f"The sound card {fate} while listening. Check its cable and power.")
