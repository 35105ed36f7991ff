"""Presets for microphone boards, with their sound inlets up. docs/boards.md gives the sources. None has been tried."""

from dataclasses import dataclass

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.drivers.cards.channels import ChannelMap
from wallsense.dsp.geometry import heading


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Board:
    title: str
    microphones_m: Floats  # [microphones, 3], in channel order
    channels: ChannelMap
    sample_rate: int = 48_000
    device: str = ""  # part of the card's name, where it is known
    plays: bool = True  # False if the loudspeaker needs another card
    first_outputs: tuple[int, ...] = (0,)  # for a new profile
    note: str = ""
    was_mirrored: bool = False  # in 0.1, whose profiles are therefore migrated as they are loaded


def _ring(radius_m: float, *azimuths_deg: float | None) -> Floats:
    """None stands for a microphone at the centre."""
    return np.array([np.zeros(3) if deg is None else radius_m * heading(deg) for deg in azimuths_deg])


def _flat(*places_mm: tuple[float, float]) -> Floats:
    return np.array([(x / 1000, y / 1000, 0) for x, y in places_mm])


# Their driver divides the microphones' 3 MHz clock by a whole number, so its "48000" is 48,387 Hz. It does not offer
# 24,000, which would be exact. The Voice's own output has another divider, whose true rate is not known.
MATRIX_CHANNELS = ChannelMap(inputs=tuple(range(8)), input_clock_hz=3_000_000)
MATRIX_NOTE = "It records 0.8% faster than it says, which wallsense corrects. Play through another card."

BOARDS = {
    "paper": Board(
        title="Six microphones on a 35 mm ring, as in the paper",
        microphones_m=_ring(0.035, 0, 60, 120, 180, 240, 300),
        channels=ChannelMap.in_order(6),
    ),
    "minidsp-uma8": Board(
        title="miniDSP UMA-8",
        microphones_m=_ring(0.043, None, 90, 30, 330, 270, 210, 150),
        channels=ChannelMap(inputs=tuple(range(7)), input_count=8),
        device="micArray RAW SPK",
        note="It needs the raw firmware, which gives 8 channels with no processing.",
    ),
    "minidsp-uma16": Board(
        title="miniDSP UMA-16",
        microphones_m=_flat(
            *((x, y) for y in (-63, -21, 21, 63) for x in (-21, -63)),
            *((x, y) for y in (63, 21, -21, -63) for x in (63, 21)),
        ),
        channels=ChannelMap(inputs=tuple(range(16))),
        device="UMA16",
        plays=False,
        note="The side that hears faces up. If the other does, the layout is mirrored.",
    ),
    "respeaker-xvf3800": Board(
        title="ReSpeaker XVF3800",
        microphones_m=_flat((33, 33), (33, -33), (-33, -33), (-33, 33)),  # the firmware's own are as seen from below
        channels=ChannelMap(inputs=(2, 3, 4, 5), input_count=6),
        sample_rate=16_000,
        device="XVF3800",
        note="The USB socket is the front. It needs firmware with 6ch in its name, and channels 2 to 5 unmuted.",
        was_mirrored=True,
    ),
    "sipeed-6plus1": Board(
        title="Sipeed 6+1 Microphone Array with MA-USB8",
        microphones_m=_ring(0.04, 90, 30, 330, 270, 210, 150),
        channels=ChannelMap(inputs=tuple(range(6)), input_count=8),
        device="SipeedUSB",
        plays=False,
        note="Its maker has not verified that the ring runs clockwise. Channel 6 is a beam, and is not used.",
    ),
    "respeaker-usb-4mic": Board(
        title="ReSpeaker USB Mic Array v2",
        microphones_m=_ring(0.032, 180, 270, 0, 90),
        channels=ChannelMap(inputs=(1, 2, 3, 4), loopback=(5,), input_count=6),
        sample_rate=16_000,
        device="ReSpeaker 4 Mic Array",
        note="It needs the 6-channel firmware. Channel 0 is processed, and is not used.",
    ),
    "respeaker-6mic": Board(
        title="ReSpeaker 6-Mic Circular Array for Raspberry Pi",
        microphones_m=_ring(0.0463, 240, 180, 120, 60, 0, 300),  # ODAS has them the other way round
        channels=ChannelMap(
            inputs=(0, 1, 2, 3, 4, 5), loopback=(6, 7), rotates=True, repeats_pair=True, input_count=8, output_count=8
        ),
        device="seeed-8mic-voicecard",
        first_outputs=(0, 1),
        note="It needs HinTak's fork of the driver. Outputs 0 and 1 are repeated on all four pairs, as it requires.",
        was_mirrored=True,
    ),
    "matrix-voice": Board(
        title="MATRIX Voice",
        microphones_m=_ring(0.0383, None, *(174.6 - 360 / 7 * step for step in range(7))),
        channels=MATRIX_CHANNELS,
        device="MATRIXIO-SOUND",
        plays=False,
        note=MATRIX_NOTE,
    ),
    "matrix-creator": Board(
        title="MATRIX Creator",
        microphones_m=_ring(0.0525, *(292.5 - 45 * step for step in range(8))),
        channels=MATRIX_CHANNELS,
        device="MATRIXIO-SOUND",
        plays=False,
        note=MATRIX_NOTE,
    ),
}
