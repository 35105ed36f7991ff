"""A real sound card, through PortAudio in a child process."""

import time
from contextlib import closing, nullcontext
from dataclasses import dataclass

import numpy as np

from wallsense.drivers.cards.channels import ChannelMap
from wallsense.drivers.cards.errors import may_be_released
from wallsense.drivers.cards.lock import card_lock, card_wanted
from wallsense.drivers.cards.portaudio.devices import Device
from wallsense.drivers.cards.portaudio.link import Link, audio_child
from wallsense.drivers.cards.portaudio.take_process import CHILD, TakeProcess
from wallsense.dsp.arrays import Floats
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.resampling import resample

TAKE_PATIENCE_S = 3.0  # beyond the take's own length
RELEASE_PATIENCE_S = 6.0  # a sound server keeps a card for 5 s after its last stream has stopped
RELEASE_POLL_S = 0.4


@dataclass(frozen=True, slots=True)
class PortAudioBackend:
    """An `AudioBackend`. Devices are looked up by name for each take; None is the system's default.

    `sample_rate` is the microphones'. An output that does not offer it is fed at its own rate.
    With a `process`, which the caller closes, a take returns while the card is still being closed.
    """

    input_device: str | None
    output_device: str | None
    sample_rate: int
    channels: ChannelMap
    process: TakeProcess | None = None

    def play_and_record(self, excitation: Floats, tail_s: float) -> Floats:
        """An error whose code is in `errors.SILENT_CODES` made no sound."""
        names = (self.input_device, self.output_device)
        with card_lock(), nullcontext(self.process) if self.process else closing(TakeProcess(*names)) as process:
            deadline_s = time.monotonic() + RELEASE_PATIENCE_S
            while True:
                try:
                    with process.use() as link:
                        return self._take(link, excitation, tail_s)
                except MeasurementError as error:
                    if not may_be_released(error, names) or card_wanted() or time.monotonic() >= deadline_s:
                        raise
                time.sleep(RELEASE_POLL_S)

    def _take(self, link: Link, excitation: Floats, tail_s: float) -> Floats:
        signals, routes = self.channels.routes(excitation)
        frames = signals.shape[1] + round(tail_s * self.sample_rate)
        request = {
            "input_device": self.input_device,
            "output_device": self.output_device,
            "sample_rate": self.sample_rate,
            "inputs": self.channels.inputs_needed,
            "outputs": self.channels.outputs_needed,
            "signals": len(signals),
            "routes": routes,
            "frames": frames,
        }
        link.receive()  # it has probed the devices
        link.send(request)
        played = resample(signals, self.sample_rate, link.receive()[0]["output_rate"])
        link.send({}, played.astype(np.float32).tobytes())
        link.receive()  # the card has settled, and the sound begins
        try:
            reply, samples = link.receive(frames / self.sample_rate + TAKE_PATIENCE_S)
        except OSError as error:
            fate = "froze" if isinstance(error, TimeoutError) else f"was lost ({error})"
            raise MeasurementError(
                "device_lost", f"The sound card {fate} during the take. Check its cable and power."
            ) from None
        return np.frombuffer(samples, np.float32).reshape(frames, reply["channels"]).T.copy()


def list_devices() -> list[Device]:
    """Those that can be opened now: an ALSA card that is in use is not among them."""
    with audio_child(CHILD) as link:
        return [Device(*fields) for fields in link.receive()[0]["devices"]]
