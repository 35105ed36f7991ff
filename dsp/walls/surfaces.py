"""Tables, floors and ceilings: what the speaker stands on, and echoes from straight below or above it."""

from itertools import combinations

import numpy as np

from wallsense.dsp.arrays import Booleans, Floats
from wallsense.dsp.echoes.search import Echoes
from wallsense.dsp.report import Surface
from wallsense.dsp.walls.selection import confidence
from wallsense.dsp.walls.table import Standing

PLUMB = 0.08  # of a unit direction: a few degrees of tilt
PLUMB_M = 0.05  # and a driver that is not quite where the profile says
SAME_SURFACE_M = 0.2  # of path: by way of a near wall, a surface's echo comes this little later, and nearly as plumb
CLEARANCE_M = 0.02
MOST_SURFACES = 3  # table, floor, ceiling
LEAST_REFLECTANCE = 0.25  # a hand-sized object half a metre off returns about 0.15
LEAST_MARGIN = 5.0  # standard deviations, by which an echo exceeds that


def are_plumb(images_m: Floats, loudspeaker_m: Floats) -> Booleans:
    aside_m = np.linalg.norm(images_m[:, :2] - loudspeaker_m[:2], axis=1)
    plumb: Booleans = aside_m < PLUMB * np.linalg.norm(images_m, axis=1) + PLUMB_M
    return plumb


def select_surfaces(standing: Standing, echoes: Echoes) -> list[Surface]:
    """Nearest first. A height is that of the loudspeaker's image in a surface, from the array's centre."""
    loudspeaker_m, images_m = echoes.alignment.device.loudspeaker_m, echoes.images_m
    surfaces, heights = [], []
    if depth_m := standing.source.layout.table_m:
        surfaces.append(Surface(depth_m, None, standing.reflectance, confidence(max(standing.log_odds, 0))))
        heights.append(2 * depth_m + float(loudspeaker_m[2]))
    margins = (1 - LEAST_REFLECTANCE / echoes.reflectances) * echoes.significances
    for index in np.flatnonzero(are_plumb(images_m, loudspeaker_m) & (margins > LEAST_MARGIN)):
        height = float(np.sqrt(max(images_m[index] @ images_m[index] - loudspeaker_m[:2] @ loudspeaker_m[:2], 0)))
        if not _is_further_bounce(height, heights, loudspeaker_m):
            below, above = _readings(height, float(loudspeaker_m[2]))
            if below is not None or above is not None:
                reflectance = min(float(echoes.reflectances[index]), 1.0)
                surfaces.append(Surface(below, above, reflectance, confidence(margins[index])))
                heights.append(height)
    return surfaces[:MOST_SURFACES]


def _is_further_bounce(height: float, heights: list[float], loudspeaker_m: Floats) -> bool:
    slack = 2 * abs(loudspeaker_m[2]) + SAME_SURFACE_M / 2
    twice = any(abs(height - first - second) < slack for first, second in combinations(heights, 2))
    return twice or any(height - other < SAME_SURFACE_M for other in heights)


def _readings(height: float, source: float) -> tuple[float | None, float | None]:
    """A surface lies midway between the loudspeaker and its image, and not between the loudspeaker and the array."""
    below, above = (height - source) / 2, (height + source) / 2
    return (
        below if below > max(-source, 0) + CLEARANCE_M else None,
        above if above > max(source, 0) + CLEARANCE_M else None,
    )
