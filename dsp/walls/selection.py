"""The odds of one more wall: its evidence, less what speaks against a wall in any one place."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wallsense.dsp.arrays import Floats
from wallsense.dsp.walls.evidence import Evidence
from wallsense.dsp.walls.planes import STEP, grid

# Log odds against a reflector in any one place, before the take is heard. Most walls are square to one another.
WALL_COST, SQUARE_COST, OBJECT_COST = 8.0, 3.5, 7.0
MIMIC_COST = 3.0  # the best of a search is flattered: in furnished homes, half the walls with these log odds are true
TEMPERING = 1.7  # neighbouring cells share their clutter, so log odds overstate the evidence by about this factor
FACING_COST = 2.0  # on top, for a parallel one: speakers stand in corners more often than between two walls
SQUARE_SD_RAD = 0.04
STENCIL = grid(np.array([0.0, -1.0, 1.0]), np.array([0.0, -1.0, 1.0]))
CROSS = STENCIL[(STENCIL == 0).any(1)]


class Weighed(NamedTuple):
    """Log odds for one more wall on each of some planes."""

    planes: Floats
    over_nothing: Floats
    over_all: Floats  # over nothing or an object

    @property
    def gains(self) -> Floats:
        """What each adds to an explanation. One that is likelier an object adds nothing, however well it fits."""
        return np.where(self.over_all > 0, self.over_nothing, self.over_all)


def confidence(log_odds: float) -> float:
    return 0.5 + 0.5 * float(np.tanh(log_odds / TEMPERING / 2))


def weigh(left: Evidence, planes: Floats, bands: int | None = None) -> Weighed:
    wall, thing = left.weigh(planes, bands)
    turns = planes[:, 1:] - left.planes[:, 1]
    square = -SQUARE_COST - 0.5 * (np.sin(2 * turns) / 2 / SQUARE_SD_RAD) ** 2 - FACING_COST * np.cos(turns) ** 2
    over_nothing = wall + np.logaddexp(-WALL_COST, square.max(1, initial=-np.inf))
    return Weighed(planes, over_nothing, over_nothing - np.logaddexp(0, thing - OBJECT_COST))


def climb(left: Evidence, planes: Floats, scales: Sequence[float]) -> Weighed:
    """Move each plane to the likeliest of its neighbours, at each of these shares of a step in turn."""
    for scale in scales:
        tried = weigh(left, left.moved(planes[:, None], scale * CROSS * STEP).reshape(-1, 2))
        best = len(CROSS) * np.arange(len(planes)) + tried.over_nothing.reshape(-1, len(CROSS)).argmax(1)
        planes = tried.planes[best]
    return Weighed(planes, tried.over_nothing[best], tried.over_all[best])
