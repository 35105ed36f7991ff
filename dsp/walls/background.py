"""Echoes from above and below: floor, ceiling, cupboards, and their corners with the walls.

They are no wall's own, but they cover some that are, and in the bass they look like any. So they go first.
"""

from collections.abc import Sequence

import numpy as np

from wallsense.dsp.arrays import Floats
from wallsense.dsp.echoes.echo import Echo
from wallsense.dsp.walls.evidence import Evidence, Source
from wallsense.dsp.walls.likelihood import AMPLITUDE, EMISSION, FIELDS, FLIGHT
from wallsense.dsp.walls.materials import OVERHEAD, priors_for
from wallsense.dsp.walls.proposals import planes_of
from wallsense.dsp.walls.rays import Layout, emission

STEEP_LEVEL = 0.93  # the cosine of an elevation that a small array can tell from none
NEAREST_M = 0.9  # of range: a nearer wall's own echoes are steep, as the loudspeaker lies below the array
ECHO_COST = 12.0  # log odds: among clutter, the search fits steep echoes that are parts of a wall's


def remove_background(source: Source, echoes: Sequence[Echo]) -> Source:
    """Take out each steep echo that is plain, unless a wall at its range explains it as well."""
    steep = [echo for echo in echoes if echo.level < STEEP_LEVEL and echo.range_m > NEAREST_M]
    if not steep:
        return source
    rays, priors = np.array([_rays(echo, source.layout) for echo in steep]), priors_for(OVERHEAD, False)
    planes = planes_of(steep, source.layout)
    as_wall = Evidence((source,)).weigh(planes.reshape(-1, 2))[0].reshape(len(steep), -1).max(1)
    distances_m = planes[:, 0, 0]
    as_echo = priors.log_ratios(
        source.ratios(rays, priors.options) ** source.weights(distances_m)[..., None], distances_m
    )[0]
    for index in np.argsort(-as_echo):
        if as_echo[index] > max(as_wall[index], ECHO_COST):
            own = rays[index][None]
            source = source.without(own, priors.estimate(source.ratios(own, priors.options)[0]))
    return source


def _rays(echo: Echo, layout: Layout) -> Floats:
    rays, positions = np.zeros((1, 2, len(layout.microphones_m), FIELDS)), layout.microphones_m
    along = positions @ echo.direction
    lengths = np.sqrt(np.maximum(echo.range_m * (echo.range_m - 2 * along) + np.sum(positions**2, 1), 1e-4))
    x, y = echo.direction[:2] - layout.loudspeaker_m[:2] / echo.range_m
    rays[0, 0, :, FLIGHT], rays[0, 0, :, AMPLITUDE] = lengths * layout.samples_per_m, 1 / lengths
    rays[0, 0, :, EMISSION] = emission(layout.axis_rad, x, y, float(np.sqrt(1 - echo.level**2)))
    return rays
