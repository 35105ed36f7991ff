"""Upright planes as rows of (distance in metres, azimuth in radians), and the geometry among them."""

from collections.abc import Sequence

import numpy as np

from wallsense.dsp.arrays import Booleans, Floats
from wallsense.dsp.echoes.rays import Layout
from wallsense.dsp.report import Wall

COARSE_BANDS = 4  # up to 2.5 kHz, in which a grid is scanned
STEP = np.array([0.016, np.radians(20)])  # of that grid: a wall between two steps still shows at both
HIDING_M, HIDING_RAD = 0.03, 0.05  # the errors allowed for, in asking whether a point lies on a wall
HIDING_SHARE = 0.2  # of that wall's distance, at most: a second wall beside a very near one must stay in view
FACE_M = 0.06  # beside a plane's foot, up to an obtuse corner: two planes with less are one wall, badly fitted


def planes_from(walls: Sequence[Wall]) -> Floats:
    return np.reshape([(wall.distance_m, np.radians(wall.azimuth_deg)) for wall in walls], (-1, 2))


def planes_of(images_m: Floats, layout: Layout) -> Floats:
    """[images, ways, 2]: the wall that would send an echo from as far off: through the air, and by way of any table."""
    source, height = complex(*layout.loudspeaker_m[:2]), layout.loudspeaker_m[2]
    heights = np.array([height, -2 * layout.table_m - height] if layout.table_m else [height])
    across = np.sqrt(np.maximum(np.sum(images_m**2, 1, keepdims=True) - heights**2, 0))
    images = across * np.exp(1j * np.arctan2(images_m[:, 1:2], images_m[:, :1]))
    azimuths = np.angle(images - source)
    return np.stack([((images + source) / 2 * np.exp(-1j * azimuths)).real, azimuths], -1)


def grid(distances_m: Floats, azimuths_rad: Floats) -> Floats:
    return np.stack(np.meshgrid(distances_m, azimuths_rad, indexing="ij"), -1).reshape(-1, 2)


def hidden(planes: Floats, walls: Floats) -> Booleans:
    """[planes, walls]: whether the foot of a plane lies on or behind a wall, as that of every further bounce does."""
    turns = planes[:, 1:] - walls[:, 1]
    slack = np.minimum(HIDING_M + HIDING_RAD * planes[:, :1] * np.abs(np.sin(turns)), HIDING_SHARE * walls[:, 0])
    slack += FACE_M * np.abs(np.sin(turns)) * np.cos(turns)
    behind: Booleans = planes[:, :1] * np.cos(turns) > walls[:, 0] - slack
    return behind


def alike(planes: Floats, others: Floats) -> Booleans:
    """[planes, others]: whether two are so close that they are one wall."""
    near = np.abs(planes[:, :1] - others[:, 0]) < 1.1 * STEP[0]
    same: Booleans = near & (np.cos(planes[:, 1:] - others[:, 1]) > np.cos(1.1 * STEP[1]))
    return same


def peaks(planes: Floats, values: Floats, count: int) -> Floats:
    """The best few that are distinct, best first."""
    kept: list[int] = []
    order = np.argsort(-values)[: 16 * count]
    while len(order) and len(kept) < count:
        kept.append(order[0])
        order = order[~alike(planes[order], planes[order[:1]])[:, 0]]
    return planes[kept]
