"""What plays and records for a measurement at the seat: the config's sound card and a microphone, or the virtual room.

The sound may go straight to the card, or through the player. It is recorded by the measurement microphone, or else by
one of the array's, which judges the level when the seat has only a recorder.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.calibration.profile import Profile
from wallsense.daemon.config import Config
from wallsense.daemon.worker.measurement import check_calibration, virtual_backend
from wallsense.drivers.cards.channels import ChannelMap
from wallsense.drivers.cards.portaudio.backend import PortAudioBackend, list_devices
from wallsense.drivers.cards.portaudio.devices import find_device, names_to_type
from wallsense.drivers.cards.virtual import sofa
from wallsense.drivers.players.adapting import Playable
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.latency import typical_channel
from wallsense.dsp.resampling import resample

MICROPHONE_RATE = 48_000  # a measurement microphone is asked for this rate first. A UMIK-1 has no other


class SeatCard(Protocol):
    sample_rate: int  # of all that is played and recorded

    def record(self, played: Floats, tail_s: float, position: int | None, through_player: bool) -> Floats:
        """Play [channels, samples], and record [samples] from its start until `tail_s` after its end.

        The microphone is at this position of the seat. With no position, it is one of the array's.

        Raises:
            MeasurementError: if the card fails.
        """
        ...


def open_seat_card(config: Config, profile: Profile, playing: Callable[[], Playable]) -> SeatCard:
    check_calibration(config, profile)
    if config.audio.backend == "virtual":
        return VirtualSeatCard(config, profile, playing)
    return _RealSeatCard(config, profile)


class VirtualSeatCard:
    """The virtual room with its sofa. `playing` says which filter its player has."""

    def __init__(self, config: Config, profile: Profile, playing: Callable[[], Playable]) -> None:
        self._sofa = sofa.VirtualSofa(virtual_backend(config, profile), config.seat.subwoofer_channels)
        self._playing = playing
        self._for_recorder: list[Floats] = []  # [outputs, samples] of each take that the sofa did not record
        self.sample_rate = self._sofa.sample_rate

    def record(self, played: Floats, tail_s: float, position: int | None, through_player: bool) -> Floats:
        played = np.pad(played, ((0, 0), (0, round(tail_s * self.sample_rate))))
        if through_player:
            played = sofa.through_player(played, self._playing(), self.sample_rate)
        if position is None:
            self._for_recorder.append(played)
        return self._sofa.record(played, position)

    def stop_recorder(self, position: int) -> Floats:
        """[samples]: what a recorder at this position has heard since the last call, of all that was played for it."""
        takes, self._for_recorder = self._for_recorder, []
        count = max(map(len, takes))
        return self._sofa.record(
            np.hstack([np.pad(take, ((0, count - len(take)), (0, 0))) for take in takes]), position
        )


class _RealSeatCard:
    def __init__(self, config: Config, profile: Profile) -> None:
        self._config, self._profile = config, profile
        self._microphone_rate = MICROPHONE_RATE
        self.sample_rate = MICROPHONE_RATE

    def record(self, played: Floats, tail_s: float, position: int | None, through_player: bool) -> Floats:
        audio, seat = self._config.audio, self._config.seat
        wiring = self._wiring(played, to_player=through_player and seat.player_device is not None)
        output_device = (seat.player_device if through_player else None) or audio.output_device

        def take(input_device: str | None, rate: int, channels: ChannelMap) -> Floats:
            card = PortAudioBackend(input_device, output_device, rate, channels, finds_latency=False)
            recording = card.play_and_record(resample(played, self.sample_rate, rate), tail_s)
            microphones = recording[list(channels.inputs)]
            # Resampling makes a clipped peak ripple, but clipping is recognised by its flat top.
            return resample(microphones[typical_channel(microphones)], rate, self.sample_rate).clip(-1, 1)

        if position is None:
            return take(audio.input_device, self._profile.model.sample_rate, wiring)
        if seat.microphone is None:
            raise _no_microphone()
        wiring = replace(wiring, inputs=(seat.microphone_channel,), loopback=(), input_count=0, input_clock_hz=0)
        try:
            return take(seat.microphone, self._microphone_rate, wiring)
        except MeasurementError as error:
            if error.code != "device_rate":
                raise
        self._microphone_rate = round(find_device(list_devices(), seat.microphone, "input", 1).sample_rate)
        return take(seat.microphone, self._microphone_rate, wiring)

    def _wiring(self, played: Floats, to_player: bool) -> ChannelMap:
        """The profile's wiring, with the outputs that sound. A player's own device has none of the board's quirks."""
        own = self._profile.channels
        outputs = tuple(np.flatnonzero(played.any(axis=1)).tolist())
        if to_player:
            return replace(own, outputs=outputs, output_count=0, repeats_pair=False)
        return replace(own, outputs=outputs, output_count=own.outputs_needed)


def _no_microphone() -> InputError:
    inputs = names_to_type([device for device in list_devices() if device.inputs]) or "none"
    return InputError(
        "bad_usage",
        f"No measurement microphone is named. Give --microphone, or set seat.microphone. The inputs are: {inputs}.",
    )
