"""A real sound card, through PortAudio in a child process."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import numpy as np

from wallsense.drivers.cards.channels import ChannelMap
from wallsense.drivers.cards.lock import card_lock
from wallsense.drivers.cards.portaudio.devices import Device
from wallsense.drivers.cards.portaudio.link import audio_child
from wallsense.dsp.arrays import Floats
from wallsense.dsp.errors import MeasurementError

CHILD = "wallsense.drivers.cards.portaudio.take_child"
OPEN_PATIENCE_S = 10.0  # PortAudio probes every device first, which takes seconds on a small board
TAKE_PATIENCE_S = 3.0  # beyond the take's own length


@dataclass(frozen=True, slots=True)
class PortAudioBackend:
    """An `AudioBackend`. Devices are looked up by name for each take; None is the system's default.

    Closing a card can take half a second. With `closing`, a take returns meanwhile, and closing that stack waits.
    """

    input_device: str | None
    output_device: str | None
    sample_rate: int
    channels: ChannelMap
    closing: ExitStack | None = None

    def play_and_record(self, excitation: Floats, tail_s: float) -> Floats:
        """An error whose code is in `card_errors.SILENT_CODES` made no sound."""
        frames = len(excitation) + round(tail_s * self.sample_rate)
        request = {
            "job": "take",
            "input_device": self.input_device,
            "output_device": self.output_device,
            "sample_rate": self.sample_rate,
            "inputs": self.channels.inputs_needed,
            "outputs": self.channels.outputs_needed,
            "playing": self.channels.outputs,
            "frames": frames,
        }
        if self.closing:
            self.closing.close()
        with card_lock(), opening_card(), ExitStack() as child:
            link = child.enter_context(audio_child(CHILD))
            link.send(request, excitation.astype(np.float32).tobytes(), OPEN_PATIENCE_S)
            link.receive(OPEN_PATIENCE_S)
            try:
                reply, samples = link.receive(frames / self.sample_rate + TAKE_PATIENCE_S)
            except OSError as error:
                fate = "froze" if isinstance(error, TimeoutError) else f"was lost ({error})"
                raise MeasurementError(
                    "device_lost", f"The sound card {fate} during the take. Check its cable and power."
                ) from None
            if self.closing:
                self.closing.callback(child.pop_all().close)
        return np.frombuffer(samples, np.float32).reshape(frames, reply["channels"]).T.copy()


def list_devices() -> list[Device]:
    """Those that can be opened now: an ALSA card that is in use is not among them."""
    with opening_card(), audio_child(CHILD) as link:
        link.send({"job": "list"}, patience_s=OPEN_PATIENCE_S)
        return [Device(*fields) for fields in link.receive(OPEN_PATIENCE_S)[0]["devices"]]


@contextmanager
def opening_card() -> Iterator[None]:
    """Names the failures of an audio child that has made no sound yet."""
    try:
        yield
    except TimeoutError:
        raise MeasurementError(
            "device_unresponsive",
            f"The sound card did not start within {OPEN_PATIENCE_S:g} s. Replug it, or restart the sound server.",
        ) from None
    except OSError as error:
        raise MeasurementError(
            "device_refused", f"The audio process failed to open the card ({error}). Try it with arecord and aplay."
        ) from None
