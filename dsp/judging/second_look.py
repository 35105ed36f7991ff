"""Close to one wall, the echo of a second wall and that of their corner arrive almost together.

The search can take the two for one, which then lies behind the near wall or points between them. So such an echo is
tried as the pair that a square corner would give, and the pair stays only if it explains clearly more.
"""

import copy

import numpy as np

from wallsense.dsp.arrays import Floats
from wallsense.dsp.echoes.evidence import weigh_echoes
from wallsense.dsp.echoes.model import GAIN, PARAMETERS, PATH, X, Z, render
from wallsense.dsp.echoes.refinement import Fit
from wallsense.dsp.geometry import heading
from wallsense.dsp.judging.walls import LEAST_LEVEL, Rules, select_walls

MERGING_M = 0.15  # of path: a pair further apart is resolved by the search itself
LEAST_STRENGTH = 0.5  # two echoes together are not weak
BETWEEN = (0.15, 1.2)  # where the echo lies, from the second wall's image at 0 to the corner's at 1
STEPS = 6
BETTER = 0.8  # of the residual's level there: an extra echo alone gains less


def split_corner_echoes(fit: Fit, rules: Rules) -> Fit:
    """The fit itself, or a better one."""
    walls, _ = select_walls(weigh_echoes(fit), rules)
    if not walls:
        return fit
    source, normal = fit.model.loudspeaker_m, heading(walls[0].azimuth_deg)
    depth_m = 2 * (walls[0].distance_m - float(source @ normal))
    images = fit.rendered.ranges_m[:, None] * fit.echoes[:, X : Z + 1]
    images[:, 2] = source[2]
    places = (images - source) @ normal / depth_m
    level = np.linalg.norm(fit.echoes[:, X:Z], axis=1) > LEAST_LEVEL
    strengths = np.linalg.norm(fit.rendered.waves, axis=(1, 2)) / fit.strengths()[1]  # whatever their shape
    for index in np.flatnonzero(level & (strengths > LEAST_STRENGTH) & (places > BETWEEN[0]) & (places < BETWEEN[1])):
        pair = images[index] + np.outer(np.array([0, 1]) - places[index], depth_m * normal)
        ranges_m = np.linalg.norm(pair, axis=1)
        resolved = level & (np.linalg.norm(images - pair[0], axis=1) < depth_m / 2)
        resolved[index] = False
        if np.ptp(ranges_m) < MERGING_M and not resolved.any():
            trial = _with_pair(fit, int(index), pair, float(strengths[index]))
            arrival = fit.arrivals()[index]
            if trial.local_level()[arrival] < BETTER * fit.local_level()[arrival]:
                return trial
    return fit


def _with_pair(fit: Fit, index: int, images: Floats, strength: float) -> Fit:
    """A copy in which one echo has given way to two, which arrive around it."""
    echoes = np.zeros((2, PARAMETERS))
    echoes[:, PATH], echoes[:, GAIN] = np.linalg.norm(images, axis=1), 0.6 * strength
    echoes[:, X : Z + 1] = images / echoes[:, PATH, None]
    echoes[:, PATH] += echoes[:, PATH] - render(fit.model, echoes).ranges_m
    echoes[:, PATH] += fit.echoes[index, PATH] - echoes[:, PATH].mean()
    trial = copy.copy(fit)
    trial.keep(np.arange(len(fit.echoes)) != index)
    trial.add(echoes)
    trial.refine(STEPS)
    return trial
