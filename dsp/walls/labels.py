"""What became of each echo that the search proposed. This describes a report, and decides nothing."""

from collections.abc import Sequence

import numpy as np

from wallsense.dsp.analysis import JudgedEcho, Verdict
from wallsense.dsp.arrays import Floats
from wallsense.dsp.echoes.echo import Echo
from wallsense.dsp.geometry import azimuth_of
from wallsense.dsp.walls.background import STEEP_LEVEL
from wallsense.dsp.walls.planes import alike, hidden
from wallsense.dsp.walls.proposals import planes_of
from wallsense.dsp.walls.rays import Layout
from wallsense.dsp.walls.surfaces import LEAST_REFLECTANCE, is_plumb


def label_echoes(echoes: Sequence[Echo], layout: Layout, walls: Floats, furthest_m: float) -> tuple[JudgedEcho, ...]:
    planes = planes_of(echoes, layout)[:, 0]
    is_wall, is_hidden = alike(planes, walls), hidden(planes, walls)

    def verdict(index: int, echo: Echo) -> Verdict:
        if is_plumb(echo, layout.loudspeaker_m) and echo.reflectance >= LEAST_REFLECTANCE:
            return "surface"
        if is_wall[index].any() and planes[index, 0] <= furthest_m:
            return "wall"
        if echo.level < STEEP_LEVEL:
            return "elevated"
        if planes[index, 0] > furthest_m:
            return "beyond"
        return "hidden" if is_hidden[index].any() else "weak" if echo.reflectance < LEAST_REFLECTANCE else "faint"

    return tuple(
        JudgedEcho(
            range_m=echo.range_m,
            azimuth_deg=azimuth_of(echo.direction),
            elevation_deg=float(np.degrees(np.arccos(min(echo.level, 1.0)))),
            reflectance=echo.reflectance,
            significance=echo.significance,
            verdict=verdict(index, echo),
        )
        for index, echo in enumerate(echoes)
    )
