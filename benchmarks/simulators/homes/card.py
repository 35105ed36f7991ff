"""A virtual sound card that stands in a solved home."""

from dataclasses import dataclass

import numpy as np
from simulators.homes.cabinets import SAMPLE_RATE
from simulators.imperfections import ImperfectBackend

from wallsense.base.arrays import Floats
from wallsense.drivers.cards.virtual.acoustics import TAIL_S


@dataclass(eq=False)
class SolvedRoom(ImperfectBackend):
    solved: list[Floats] | None = None

    def move_to(self, responses: Floats) -> None:
        self.solved = [responses[:, : round(TAIL_S * SAMPLE_RATE)].astype(np.float32)]

    def responses(self) -> list[Floats]:
        assert self.solved is not None, "it has to stand somewhere"
        return self.solved
