"""Where to look for walls: wherever the ℓ1 search heard an echo, and everywhere close to the cabinet."""

from collections.abc import Sequence

import numpy as np

from wallsense.dsp.arrays import Floats
from wallsense.dsp.echoes.echo import Echo
from wallsense.dsp.geometry import azimuth_of, heading, wall_of_image
from wallsense.dsp.walls.planes import STEP, grid
from wallsense.dsp.walls.rays import Layout

NEAR_M = 0.26  # from the cabinet: a nearer wall's paths overlap, and no single echo need fit them
LEAST_LEVEL = 0.6  # the cosine of an echo's elevation: a steeper one is no far wall's, however badly it was fitted


def heard_planes(echoes: Sequence[Echo], layout: Layout, nearest_m: float) -> Floats:
    planes = planes_of([echo for echo in echoes if echo.level > LEAST_LEVEL], layout).reshape(-1, 2)
    return planes[planes[:, 0] > nearest_m]


def near_planes(distances_m: Floats) -> Floats:
    return grid(distances_m[distances_m < distances_m[0] + NEAR_M], np.arange(0, 2 * np.pi - STEP[1] / 2, STEP[1]))


def planes_of(echoes: Sequence[Echo], layout: Layout) -> Floats:
    """[echoes, ways, 2]: the wall that would send each echo through the air, and by way of any table."""
    source = layout.loudspeaker_m
    heights = (source[2], -2 * layout.table_m - source[2]) if layout.table_m else (source[2],)
    walls = [
        wall_of_image(source, np.sqrt(max(echo.range_m**2 - height**2, 0)) * heading(azimuth_of(echo.direction)))
        for echo in echoes
        for height in heights
    ]
    planes: Floats = np.reshape(walls, (len(echoes), len(heights), 2)) * [1, np.pi / 180]
    return planes
