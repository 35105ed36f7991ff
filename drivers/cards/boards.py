"""Presets for microphone boards: where their microphones are, and how their cards are wired.

Positions are for a board that lies with its sound inlets up. docs/boards.md gives their sources. No preset has been
tried on a real board.
"""

from dataclasses import dataclass

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.drivers.cards.channels import ChannelMap
from wallsense.dsp.geometry import heading

# The MATRIX driver divides the microphones' 3 MHz clock by a whole number, so what it calls 48,000 Hz is 48,387 Hz.
# It does not offer 24,000 Hz, which would be exact. The Voice's output has another divider, whose true rate is unknown.
MATRIX_CHANNELS = ChannelMap(inputs=tuple(range(8)), input_clock_hz=3_000_000)
MATRIX_NOTE = "It records 0.8% faster than it says, which wallsense corrects. Play through another card."


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Board:
    """One preset.

    Attributes:
        microphones_m: [microphones, 3]: their positions from the array's centre, in the order of `channels.inputs`.
        device: A part of the card's name, or nothing if that is not known.
        plays: Whether the loudspeaker can be on the board's own card.
        first_outputs: The outputs that `wallsense init` gives the loudspeaker of a new profile.
        note: What the owner must know or do before the board works.
        was_mirrored: Whether release 0.1 had this layout mirrored. Its profiles are migrated as they are loaded.
    """

    title: str
    microphones_m: Floats
    channels: ChannelMap
    sample_rate: int = 48_000
    device: str = ""
    plays: bool = True
    first_outputs: tuple[int, ...] = (0,)
    note: str = ""
    was_mirrored: bool = False


def _ring(radius_m: float, *azimuths_deg: float | None) -> Floats:
    """Positions [microphones, 3] in metres on a level ring. None stands for a microphone at its centre."""
    return np.array([np.zeros(3) if deg is None else radius_m * heading(deg) for deg in azimuths_deg])


def _flat(*positions_mm: tuple[float, float]) -> Floats:
    """Positions [microphones, 3] in metres, from x and y in millimetres on a level board."""
    return np.array([(x / 1000, y / 1000, 0) for x, y in positions_mm])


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
        note="Its sound inlets must face up. If they face down, the layout is mirrored.",
    ),
    "respeaker-xvf3800": Board(
        title="ReSpeaker XVF3800",
        # The positions that the firmware reports are the mirror image of these, because they are seen from below.
        microphones_m=_flat((33, 33), (33, -33), (-33, -33), (-33, 33)),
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
        microphones_m=_ring(0.0463, 240, 180, 120, 60, 0, 300),  # ODAS lists this ring in the other direction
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
