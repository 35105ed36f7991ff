"""Tables, floors and ceilings: echoes whose image lies straight below or above the loudspeaker."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from wallsense.dsp.arrays import Floats
from wallsense.dsp.echoes.evidence import Echo
from wallsense.dsp.judging.walls import LEAST_REFLECTANCE, LEAST_SIGNIFICANCE, assured_reflectance, confidence
from wallsense.dsp.report import Surface

PLUMB = 0.08  # of a unit direction: a few degrees of tilt
PLUMB_M = 0.05  # and a driver that is not quite where the profile says
SAME_SURFACE_M = 0.2  # of path: by way of a near wall, a surface's echo comes this little later, and nearly as plumb
CLEARANCE_M = 0.02
MOST_SURFACES = 3  # table, floor, ceiling


def select_surfaces(echoes: Sequence[Echo], loudspeaker_m: Floats) -> dict[int, Surface]:
    """The surfaces, nearest first, by the index of their echo."""
    surfaces: dict[int, Surface] = {}
    heights: list[float] = []
    for index, echo in enumerate(echoes):
        aside = np.linalg.norm(echo.direction[:2] - loudspeaker_m[:2] / echo.range_m)
        height = float(np.sqrt(max(echo.range_m**2 - float(loudspeaker_m[:2] @ loudspeaker_m[:2]), 0)))
        plumb = aside < PLUMB + PLUMB_M / echo.range_m
        strong = assured_reflectance(echo) >= LEAST_REFLECTANCE and echo.significance >= LEAST_SIGNIFICANCE
        if (
            plumb
            and strong
            and len(surfaces) < MOST_SURFACES
            and not _is_further_bounce(height, heights, loudspeaker_m)
        ):
            below, above = _readings(height, float(loudspeaker_m[2]))
            if below is not None or above is not None:
                certainty = confidence(echo, LEAST_REFLECTANCE)
                surfaces[index] = Surface(below, above, min(echo.reflectance, 1.0), certainty)
                heights.append(height)
    return surfaces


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
