"""Two mistakes of the search that would become wrong walls. Each is put right on trial, and the residual decides."""

import copy

import numpy as np

from wallsense.dsp.arrays import Booleans, Floats, Integers
from wallsense.dsp.echoes.evidence import weigh_echoes
from wallsense.dsp.echoes.model import GAIN, PARAMETERS, PATH, X, Z, render
from wallsense.dsp.echoes.refinement import Fit
from wallsense.dsp.geometry import heading
from wallsense.dsp.judging.walls import LEAST_LEVEL, Rules, select_walls
from wallsense.dsp.report import Wall

MERGING_M = 0.2  # of path: a pair further apart is resolved by the search itself
LEAST_STRENGTH = 0.5  # two echoes together are not weak
BETWEEN = (0.15, 1.2)  # where the echo lies, from the second wall's image at 0 to the corner's at 1
STEPS = 6
BETTER = 0.8  # of the residual's level there: an extra echo alone gains less
HALVES_M, HALVES_DEG = 0.08, 60.0  # how far apart, in range and direction, the halves of one echo may end up
AS_GOOD = 1.1  # times the residual's level there: what one echo fewer may cost


def take_second_look(fit: Fit, rules: Rules) -> Fit:
    """The fit itself, or a better one."""
    walls, _ = select_walls(weigh_echoes(fit), rules)
    for wall in walls:
        fit = _join_halves(fit, wall)
    return _part_corner(fit, walls[0]) if walls else fit


def _join_halves(fit: Fit, wall: Wall) -> Fit:
    """Behind the loudspeaker the pulse changes fast with direction, and two echoes can settle on either side of one."""
    images, level, strengths = _images(fit)
    source, normal = fit.model.loudspeaker_m, heading(wall.azimuth_deg)
    own = int(np.argmin(np.linalg.norm(images - source - 2 * (wall.distance_m - source @ normal) * normal, axis=1)))
    ranges_m = fit.rendered.ranges_m
    directions = images / np.linalg.norm(images, axis=1, keepdims=True)
    beside = level & (np.abs(ranges_m - ranges_m[own]) < HALVES_M)
    halves = np.flatnonzero(beside & (directions @ directions[own] > np.cos(np.radians(HALVES_DEG))))
    if len(halves) != 2:
        return fit
    between = strengths[halves] @ directions[halves]
    image = between / np.linalg.norm(between) * ranges_m[halves].mean()
    trial = _replaced(fit, halves, image[None], float(strengths[halves].max()))
    return trial if _level_ratio(trial, fit, own) < AS_GOOD else fit


def _part_corner(fit: Fit, wall: Wall) -> Fit:
    """Close to one wall, the echo of a second wall and that of their corner arrive almost together.

    The search can take the two for one, which then lies behind the near wall or points between them. So such an echo
    is tried as the pair that a square corner would give.
    """
    images, level, strengths = _images(fit)
    source, normal = fit.model.loudspeaker_m, heading(wall.azimuth_deg)
    depth_m = 2 * (wall.distance_m - float(source @ normal))
    places = (images - source) @ normal / depth_m
    for index in np.flatnonzero(level & (strengths > LEAST_STRENGTH) & (places > BETWEEN[0]) & (places < BETWEEN[1])):
        pair = images[index] + np.outer(np.array([0, 1]) - places[index], depth_m * normal)
        ranges_m = np.linalg.norm(pair, axis=1)
        resolved = level & (np.linalg.norm(images - pair[0], axis=1) < depth_m / 2)
        resolved[index] = False
        if np.ptp(ranges_m) < MERGING_M and not resolved.any():
            trial = _replaced(fit, np.array([index]), pair, 0.6 * float(strengths[index]))
            if _level_ratio(trial, fit, int(index)) < BETTER:
                return trial
    return fit


def _images(fit: Fit) -> tuple[Floats, Booleans, Floats]:
    """Each echo's image as a wall would place it, whether it is level enough for that, and its strength."""
    images = fit.rendered.ranges_m[:, None] * fit.echoes[:, X : Z + 1]
    images[:, 2] = fit.model.loudspeaker_m[2]
    level = np.linalg.norm(fit.echoes[:, X:Z], axis=1) > LEAST_LEVEL
    return images, level, np.linalg.norm(fit.rendered.waves, axis=(1, 2)) / fit.strengths()[1]  # whatever their shape


def _replaced(fit: Fit, indices: Integers, images: Floats, gain: float) -> Fit:
    """A copy in which some echoes have given way to others, which on average arrive when they did."""
    echoes = np.zeros((len(images), PARAMETERS))
    echoes[:, PATH], echoes[:, GAIN] = np.linalg.norm(images, axis=1), gain
    echoes[:, X : Z + 1] = images / echoes[:, PATH, None]
    echoes[:, PATH] += echoes[:, PATH] - render(fit.model, echoes).ranges_m
    echoes[:, PATH] += fit.echoes[indices, PATH].mean() - echoes[:, PATH].mean()
    trial = copy.copy(fit)
    trial.keep(~np.isin(np.arange(len(fit.echoes)), indices))
    trial.add(echoes)
    trial.refine(STEPS)
    return trial


def _level_ratio(trial: Fit, fit: Fit, index: int) -> float:
    """Of their residuals, where one of the fit's echoes arrives."""
    arrival = fit.arrivals()[index]
    return float(trial.local_level()[arrival] / fit.local_level()[arrival])
