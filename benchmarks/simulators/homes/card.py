"""A virtual sound card that plays through the impulse responses of a wave-solved home."""

from dataclasses import dataclass

import numpy as np
from simulators.homes.cabinets import SAMPLE_RATE
from simulators.imperfections import ImperfectBackend

from wallsense.base.arrays import Floats
from wallsense.drivers.cards.virtual.acoustics import TAIL_S


@dataclass(eq=False)
class SolvedRoom(ImperfectBackend):
    """A card whose responses are set by `move_to`, instead of being computed from a box room."""

    solved: list[Floats] | None = None

    def move_to(self, responses: Floats) -> None:
        """Use these impulse responses [microphones, samples] from now on."""
        self.solved = [responses[:, : round(TAIL_S * SAMPLE_RATE)].astype(np.float32)]

    def responses(self) -> list[Floats]:
        assert self.solved is not None, "call move_to before playing"
        return self.solved
