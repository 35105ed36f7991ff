"""A real sound card, through PortAudio in a child process."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import numpy as np

from wallsense.drivers.cards.channels import ChannelMap
from wallsense.drivers.cards.errors import may_be_released
from wallsense.drivers.cards.lock import card_lock, card_wanted
from wallsense.drivers.cards.portaudio.devices import Device
from wallsense.drivers.cards.portaudio.link import audio_child
from wallsense.dsp.arrays import Floats
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.resampling import resample

CHILD = "wallsense.drivers.cards.portaudio.take_child"
OPEN_PATIENCE_S = 10.0  # PortAudio probes every device first, which takes seconds on a small board
TAKE_PATIENCE_S = 3.0  # beyond the take's own length
RELEASE_PATIENCE_S = 6.0  # a sound server keeps a card for 5 s after its last stream has stopped
RELEASE_POLL_S = 0.4


@dataclass(frozen=True, slots=True)
class PortAudioBackend:
    """An `AudioBackend`. Devices are looked up by name for each take; None is the system's default.

    `sample_rate` is the microphones'. An output that does not offer it is fed at its own rate.
    Closing a card can take half a second. With `closing`, a take returns meanwhile, and closing that stack waits.
    """

    input_device: str | None
    output_device: str | None
    sample_rate: int
    channels: ChannelMap
    closing: ExitStack | None = None

    def play_and_record(self, excitation: Floats, tail_s: float) -> Floats:
        """An error whose code is in `errors.SILENT_CODES` made no sound."""
        if self.closing:
            self.closing.close()
        with card_lock():
            deadline_s = time.monotonic() + RELEASE_PATIENCE_S
            while True:
                try:
                    return self._take(excitation, tail_s)
                except MeasurementError as error:
                    names = (self.input_device, self.output_device)
                    if not may_be_released(error, names) or card_wanted() or time.monotonic() >= deadline_s:
                        raise
                time.sleep(RELEASE_POLL_S)

    def _take(self, excitation: Floats, tail_s: float) -> Floats:
        signals, routes = self.channels.routes(excitation)
        frames = signals.shape[1] + round(tail_s * self.sample_rate)
        request = {
            "job": "take",
            "input_device": self.input_device,
            "output_device": self.output_device,
            "sample_rate": self.sample_rate,
            "inputs": self.channels.inputs_needed,
            "outputs": self.channels.outputs_needed,
            "signals": len(signals),
            "routes": routes,
            "frames": frames,
        }
        with opening_card(), ExitStack() as child:
            link = child.enter_context(audio_child(CHILD))
            link.send(request, patience_s=OPEN_PATIENCE_S)
            played = resample(signals, self.sample_rate, link.receive(OPEN_PATIENCE_S)[0]["output_rate"])
            link.send({}, played.astype(np.float32).tobytes(), OPEN_PATIENCE_S)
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
