"""A loudspeaker that a virtual card feeds: one of the device's own, or its partner."""

from dataclasses import dataclass, replace

import numpy as np

from wallsense.drivers.cards.virtual.device import VirtualDevice
from wallsense.drivers.cards.virtual.responses import impulse_responses
from wallsense.drivers.cards.virtual.room import SIDES, Room
from wallsense.dsp.arrays import Floats
from wallsense.dsp.geometry import heading

CLEAR_OF_WALL = 0.8  # of the way to the wall ahead: a partner stands no further


@dataclass(frozen=True, slots=True, eq=False)
class Source:
    """A partner is like `device`, but stands `apart_m` along the nearest wall, and plays `delay_s` late."""

    device: VirtualDevice
    outputs: tuple[int, ...] = (0,)
    apart_m: float = 0.0
    delay_s: float = 0.0

    def responses(self, room: Room) -> Floats:
        """[microphones, samples]."""
        device = self.device
        if self.apart_m:
            device = replace(device, loudspeaker_m=device.loudspeaker_m + self._offset_m(room), direct_path=None)
        return np.pad(impulse_responses(device, room), ((0, 0), (round(self.delay_s * device.sample_rate), 0)))

    def _offset_m(self, room: Room) -> Floats:
        """Towards the side that has more room."""
        gaps_m = [side.distance_m if (side := getattr(room, name)) else np.inf for name in SIDES]
        nearest = int(np.argmin(gaps_m))
        side = max((nearest + 1) % 4, (nearest - 1) % 4, key=gaps_m.__getitem__)
        offset_m: Floats = min(self.apart_m, CLEAR_OF_WALL * gaps_m[side]) * heading(90 * side - room.turn_deg)
        return offset_m
