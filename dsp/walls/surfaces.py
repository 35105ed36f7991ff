"""Tables, floors and ceilings: what the speaker stands on, and echoes from straight below or above it."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from wallsense.dsp.arrays import Floats
from wallsense.dsp.echoes.echo import Echo
from wallsense.dsp.report import Surface
from wallsense.dsp.walls.reporting import confidence
from wallsense.dsp.walls.support import Support

PLUMB = 0.08  # of a unit direction: a few degrees of tilt
PLUMB_M = 0.05  # and a driver that is not quite where the profile says
SAME_SURFACE_M = 0.2  # of path: by way of a near wall, a surface's echo comes this little later, and nearly as plumb
CLEARANCE_M = 0.02
MOST_SURFACES = 3  # table, floor, ceiling
LEAST_REFLECTANCE = 0.25  # a hand-sized object half a metre off returns about 0.15
LEAST_SIGNIFICANCE = 5.0


def is_plumb(echo: Echo, loudspeaker_m: Floats) -> bool:
    aside = np.linalg.norm(echo.direction[:2] - loudspeaker_m[:2] / echo.range_m)
    return bool(aside < PLUMB + PLUMB_M / echo.range_m)


def select_surfaces(support: Support, echoes: Sequence[Echo], loudspeaker_m: Floats) -> list[Surface]:
    """Nearest first. A height is that of the loudspeaker's image in a surface, from the array's centre."""
    surfaces, heights = [], []
    if support.depth_m:
        surfaces.append(Surface(support.depth_m, None, support.reflectance, confidence(max(support.log_odds, 0))))
        heights.append(2 * support.depth_m + float(loudspeaker_m[2]))
    for echo in echoes:
        height = float(np.sqrt(max(echo.range_m**2 - float(loudspeaker_m[:2] @ loudspeaker_m[:2]), 0)))
        margin = (1 - LEAST_REFLECTANCE / max(echo.reflectance, 1e-3)) * echo.significance
        strong = echo.significance >= LEAST_SIGNIFICANCE and margin > LEAST_SIGNIFICANCE / 2
        if strong and is_plumb(echo, loudspeaker_m) and not _is_further_bounce(height, heights, loudspeaker_m):
            below, above = _readings(height, float(loudspeaker_m[2]))
            if below is not None or above is not None:
                surfaces.append(Surface(below, above, min(echo.reflectance, 1.0), confidence(margin)))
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
