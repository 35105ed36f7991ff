"""What plays and records for a measurement at the seat: the config's sound card and a microphone, or the virtual room.

The sound may go straight to the card, or through the player. It is recorded by the measurement microphone, or else by
one of the array's, which judges the level when the seat has only a recorder.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.calibration.profile import Profile
from wallsense.daemon.config import Config
from wallsense.daemon.worker.measurement import check_calibration, virtual_backend
from wallsense.drivers.cards.portaudio.backend import PortAudioBackend, list_devices
from wallsense.drivers.cards.portaudio.devices import find_device, names_to_type
from wallsense.drivers.cards.virtual import sofa
from wallsense.drivers.players.adapting import Playable
from wallsense.dsp.errors import InputError
from wallsense.dsp.latency import typical_channel


class SeatCard(Protocol):
    """In each method, `position` is the measurement microphone's place at the seat. None means the array instead."""

    def sample_rate(self, position: int | None) -> int:
        """The rate of what is played and recorded. Raises InputError or MeasurementError if there is no microphone."""
        ...

    def record(self, played: Floats, tail_s: float, position: int | None, through_player: bool) -> Floats:
        """Play [channels, samples], and record [samples] from its start until `tail_s` after its end.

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

    def sample_rate(self, position: int | None) -> int:
        return self._sofa.sample_rate

    def record(self, played: Floats, tail_s: float, position: int | None, through_player: bool) -> Floats:
        played = np.pad(played, ((0, 0), (0, round(tail_s * self._sofa.sample_rate))))
        if through_player:
            played = sofa.through_player(played, self._playing(), self._sofa.sample_rate)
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

    def sample_rate(self, position: int | None) -> int:
        return self._profile.model.sample_rate if position is None else self._microphone_rate

    def record(self, played: Floats, tail_s: float, position: int | None, through_player: bool) -> Floats:
        audio, seat, own = self._config.audio, self._config.seat, self._profile.channels
        input_device, output_device = audio.input_device, audio.output_device
        channels = replace(
            own, outputs=tuple(np.flatnonzero(played.any(axis=1)).tolist()), output_count=own.outputs_needed
        )
        # The microphone and the player's own device have none of the board's quirks.
        if through_player and seat.player_device:
            output_device, channels = seat.player_device, replace(channels, output_count=0, repeats_pair=False)
        if position is not None:
            input_device = seat.microphone
            channels = replace(
                channels, inputs=(seat.microphone_channel,), loopback=(), input_count=0, input_clock_hz=0
            )
        card = PortAudioBackend(input_device, output_device, self.sample_rate(position), channels, finds_latency=False)
        microphones = card.play_and_record(played, tail_s)[list(channels.inputs)]
        recording: Floats = microphones[typical_channel(microphones)]
        return recording

    @cached_property
    def _microphone_rate(self) -> int:
        """The rate that it prefers, since it may have no other: a UMIK-1 runs only at 48 kHz."""
        seat = self._config.seat
        if seat.microphone is None:
            inputs = names_to_type([device for device in list_devices() if device.inputs]) or "none"
            raise InputError(
                "bad_usage",
                f"No measurement microphone is named. Plug one into the speaker, and name it as seat.microphone in "
                f"{self._config.path}. Or measure with a recorder, such as a phone. Inputs found: {inputs}.",
            )
        device = find_device(list_devices(seat.microphone), seat.microphone, "input", 1)
        if seat.microphone_channel >= device.inputs:
            raise InputError(
                "bad_config",
                f"{self._config.path}: seat.microphone_channel is {seat.microphone_channel}, but {device.name!r} has "
                f"{device.inputs} input channels. They count from 0.",
            )
        return round(device.sample_rate)
