"""Takes and streams from a real sound card.

The audio child runs PortAudio and moves raw bytes. This module is the numerical side of that, in the parent: it puts
the excitation on the right outputs, resamples for a card that runs at another rate, and sorts what was recorded into
microphones and reference. It holds the card's lock while it does so.
"""

import math
import time
from collections.abc import Callable, Generator
from contextlib import closing, nullcontext
from dataclasses import dataclass

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.drivers.cards.backend import Block, Stream, record_frames, record_take
from wallsense.drivers.cards.channels import ChannelMap, rotation_by_bass
from wallsense.drivers.cards.lock import card_lock, card_wanted
from wallsense.drivers.cards.portaudio.alsa import may_be_released
from wallsense.drivers.cards.portaudio.child import AudioChild, Endpoint
from wallsense.drivers.cards.portaudio.devices import Device
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.resampling import StreamResampler, resample

RELEASE_TIMEOUT_S = 6.0  # how long a take waits for a busy card. A sound server keeps one for 5 s after its last sound.
RELEASE_RETRY_S = 0.4  # the pause between two tries to open it

BLOCK_S = 0.25  # the usual length of a stream's blocks
LONG_BLOCK_S = 1.0  # their length while the reader is in no hurry
ROTATION_WINDOW_S = 1.0  # how much of a stream is used to tell the loopback pair from the microphones


def list_devices(*names: str) -> list[Device]:
    """The devices that can be opened now, or at least those that these names can mean. A busy ALSA card is left out."""
    with closing(AudioChild(*names)) as child, child.request("list"):
        return list(child.receive())


@dataclass(frozen=True, slots=True)
class PortAudioBackend:
    """The `AudioBackend` for a real card. The devices are looked up anew for each take.

    Attributes:
        input_device, output_device: Their names, or None for the system's default.
        sample_rate: The microphones' rate. An output that does not offer it is fed at a rate of its own.
        child: An audio child that the caller owns and closes. A take then returns while the card is still closing.
        finds_latency: If false, a take is neither prolonged nor cut for a late player. Its tail must allow for that.
    """

    input_device: str | None
    output_device: str | None
    sample_rate: int
    channels: ChannelMap
    child: AudioChild | None = None
    finds_latency: bool = True

    def play_and_record(self, excitation: Floats, tail_s: float) -> Floats:
        names = (self.input_device, self.output_device)
        child_for_take = nullcontext(self.child) if self.child else closing(AudioChild(*names))
        with card_lock(), child_for_take as child:
            deadline_s = time.monotonic() + RELEASE_TIMEOUT_S
            while True:
                try:
                    return self._take(child, excitation, tail_s)
                except MeasurementError as error:
                    if not may_be_released(error, names) or card_wanted() or time.monotonic() >= deadline_s:
                        raise
                time.sleep(RELEASE_RETRY_S)

    def _take(self, child: AudioChild, excitation: Floats, tail_s: float) -> Floats:
        """One try at the take, [channels, samples]."""
        frames = excitation.shape[-1] + round(tail_s * self.sample_rate)
        inputs = self.channels.inputs_needed
        # Some cards record faster than they say. Only the ratio of these two counts, and it is 1 for any other card.
        true_rate, nominal_rate = self.channels.input_speed(self.sample_rate)
        card_frames = math.ceil(frames * true_rate / nominal_rate)
        received_frames = 0

        def read(wanted_frames: int) -> tuple[Floats, list[str]]:
            nonlocal received_frames
            child.send(wanted_frames)
            due_in_s = (max(wanted_frames, card_frames) - received_frames) / self.sample_rate
            interleaved, dropouts = child.receive_samples(due_in_s)
            samples = _deinterleaved(interleaved, inputs)
            received_frames += samples.shape[1]
            return samples, dropouts

        source, sink = (self.input_device, inputs), (self.output_device, self.channels.outputs_needed)
        with child.request("take", source, sink, self.sample_rate, card_frames):
            outputs, output_rate = child.receive()
            played = self.channels.as_played(resample(excitation, self.sample_rate, output_rate), outputs)
            child.send(played.T.tobytes())
            del played  # with several loudspeakers it is large, and the recording is about to need the memory
            child.receive()  # "playing"
            if self.finds_latency:
                expected = resample(excitation, nominal_rate, true_rate)
                recording = record_take(read, expected, card_frames, self.sample_rate, self.channels.inputs)
            else:
                recording = record_frames(read, card_frames, self.channels.inputs)
            child.send(None)
        if true_rate != nominal_rate:
            # Resampling makes a clipped peak ripple, but the analysis recognises clipping by its flat top.
            recording = np.clip(resample(recording, true_rate, nominal_rate)[:, :frames], -1, 1)
        return recording


@dataclass(frozen=True, slots=True)
class PortAudioStream:
    """Records the microphones and the reference, which is a copy of what the loudspeakers are fed. It plays nothing.

    Attributes:
        reference_device: The device that records the reference, or None if that is the microphones' own.
        reference_channels: The reference's channels on that device.
        reference_outputs: The output that each of those channels copies. If this is empty, their mean is the reference.
        wants_long_blocks: Asked before each block. Long blocks save processor time, since waking up with cold caches
            is much of what listening costs.
    """

    input_device: str | None
    reference_device: str | None
    reference_channels: tuple[int, ...]
    sample_rate: int
    channels: ChannelMap
    reference_outputs: tuple[int, ...] = ()
    wants_long_blocks: Callable[[], bool] = lambda: False

    def blocks(self) -> Stream:
        """The stream. It ends as soon as another wallsense process waits for the card."""
        rotation = _StreamRotation(self.channels, self.sample_rate)
        with closing(self._raw_blocks()) as raw_blocks:
            for inputs, second_device, dropouts in raw_blocks:
                if self.channels.rotates:
                    inputs = rotation.undo(inputs, after_dropout=dropouts > 0)
                reference = self._reference(inputs if second_device is None else second_device)
                yield Block(inputs[list(self.channels.inputs)], reference, dropouts)

    def _raw_blocks(self) -> Generator[tuple[Floats, Floats | None, int], None, None]:
        """Each block [channels, samples] of the microphones' device and of any second one, and its dropouts."""
        reference_count = max(self.reference_channels) + 1
        sources: list[Endpoint]
        if self.reference_device:
            sources = [(self.input_device, self.channels.inputs_needed), (self.reference_device, reference_count)]
        else:
            sources = [(self.input_device, max(self.channels.inputs_needed, reference_count))]
        names, counts = zip(*sources, strict=True)
        with card_lock(0), closing(AudioChild(*names)) as child, child.request("stream", sources, self.sample_rate):
            second_resampler = StreamResampler(child.receive(), self.sample_rate)
            input_resampler = StreamResampler(*self.channels.input_speed(self.sample_rate))
            while not card_wanted():
                block_s = LONG_BLOCK_S if self.wants_long_blocks() else BLOCK_S
                child.send(block_s)
                interleaved, dropouts = zip(*child.receive_samples(block_s), strict=True)
                recorded = list(map(_deinterleaved, interleaved, counts))
                second_device = second_resampler.convert(recorded[1]) if self.reference_device else None
                yield input_resampler.convert(recorded[0]), second_device, sum(map(len, dropouts))

    def _reference(self, recorded: Floats) -> Floats:
        """The reference, [samples] or [outputs, samples], out of all channels of the device that records it."""
        copies = recorded[list(self.reference_channels)]
        if not self.reference_outputs:
            mean: Floats = copies.mean(axis=0)
            return mean
        by_output = np.zeros((max(self.reference_outputs) + 1, copies.shape[1]), copies.dtype)
        by_output[list(self.reference_outputs)] = copies
        return by_output


class _StreamRotation:
    """Puts a stream's channels back in order, for a driver that starts at any pair of them whenever it restarts."""

    def __init__(self, channels: ChannelMap, sample_rate: int) -> None:
        self._microphones = channels.inputs
        self._sample_rate = sample_rate
        self._shift: int | None = None
        self._window: list[Floats] = []  # the blocks from which the shift will be found

    def undo(self, block: Floats, after_dropout: bool) -> Floats:
        """The block, [channels, samples], in the board's own order. It is silenced while that order is unknown."""
        if after_dropout:  # The driver has restarted. This block may begin in the old order, so it is no evidence.
            self._shift, self._window = None, []
        elif self._shift is None:
            self._window.append(block)
            if sum(earlier.shape[1] for earlier in self._window) >= ROTATION_WINDOW_S * self._sample_rate:
                self._shift = rotation_by_bass(np.hstack(self._window), self._microphones, self._sample_rate)
                self._window = []
        if self._shift is None:
            return np.zeros_like(block)
        return np.roll(block, -self._shift, axis=0) if self._shift else block


def _deinterleaved(samples: bytes, channels: int) -> Floats:
    """[channels, samples] as a view of interleaved float32 bytes."""
    return np.frombuffer(samples, np.float32).reshape(-1, channels).T
