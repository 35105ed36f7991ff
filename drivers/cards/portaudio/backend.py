"""A real sound card, through PortAudio in a child process."""

import math
import time
from contextlib import closing, nullcontext
from dataclasses import dataclass

import numpy as np

from wallsense.drivers.cards.alsa import may_be_released
from wallsense.drivers.cards.channels import ChannelMap
from wallsense.drivers.cards.lock import card_lock, card_wanted
from wallsense.drivers.cards.portaudio.devices import Device
from wallsense.drivers.cards.portaudio.link import AudioChild
from wallsense.drivers.cards.waiting import record_take
from wallsense.dsp.arrays import Floats
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.resampling import resample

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
