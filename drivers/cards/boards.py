"""Presets for microphone boards. The figures are those of ODAS's configurations, and none was checked on hardware."""

from dataclasses import dataclass

import numpy as np

from wallsense.drivers.cards.channels import ChannelMap
from wallsense.dsp.arrays import Floats
from wallsense.dsp.geometry import heading


@dataclass(frozen=True, slots=True, kw_only=True)
class Board:
    title: str
    radius_m: float
    azimuths_deg: tuple[float | None, ...]  # in channel order; None for a microphone at the centre
    channels: ChannelMap
    sample_rate: int = 48_000
    device: str = ""  # part of the card's name, where it is known
    note: str = ""

    @property
    def microphones_m(self) -> Floats:
        return np.array([np.zeros(3) if deg is None else self.radius_m * heading(deg) for deg in self.azimuths_deg])


BOARDS = {
    "paper": Board(
        title="Six microphones on a 35 mm ring, as in the paper",
        radius_m=0.035,
        azimuths_deg=(0, 60, 120, 180, 240, 300),
        channels=ChannelMap.in_order(6),
    ),
    "respeaker-6mic": Board(
        title="ReSpeaker 6-Mic Circular Array for Raspberry Pi",
        radius_m=0.0463,
        azimuths_deg=(120, 180, 240, 300, 0, 60),
        channels=ChannelMap(inputs=(0, 1, 2, 3, 4, 5), loopback=(6, 7), rotates=True, input_count=8, output_count=8),
        device="seeed-8mic-voicecard",
        note="Its driver can rotate the channels in pairs. Each take is put back in order by its loopback pair.",
    ),
    "respeaker-usb-4mic": Board(
        title="ReSpeaker USB Mic Array v2",
        radius_m=0.032,
        azimuths_deg=(180, 270, 0, 90),
        channels=ChannelMap(inputs=(1, 2, 3, 4), loopback=(5,), input_count=6),
        sample_rate=16_000,
        device="ReSpeaker 4 Mic Array",
        note="It needs the 6-channel firmware. Channel 0 is processed, and is not used.",
    ),
    "minidsp-uma8": Board(
        title="miniDSP UMA-8",
        radius_m=0.043,
        azimuths_deg=(None, 90, 30, 330, 270, 210, 150),
        channels=ChannelMap(inputs=tuple(range(7)), input_count=8),
        device="micArray RAW SPK",
        note="It needs the raw firmware, which gives 8 channels with no processing.",
    ),
    "matrix-voice": Board(
        title="MATRIX Voice",
        radius_m=0.0383,
        azimuths_deg=(None, *(174.6 - 360 / 7 * step for step in range(7))),
        channels=ChannelMap(inputs=tuple(range(8))),
    ),
    "matrix-creator": Board(
        title="MATRIX Creator",
        radius_m=0.0525,
        azimuths_deg=tuple(292.5 - 45 * step for step in range(8)),
        channels=ChannelMap(inputs=tuple(range(8))),
    ),
}
