"""Mistakes of the search that would lose a wall or give a wrong one.

Each is put right on trial, and the residual decides whether that stays.
"""

import copy

import numpy as np

from wallsense.dsp.arrays import Booleans, Floats, Integers
from wallsense.dsp.echoes.evidence import Echo, weigh_echoes
from wallsense.dsp.echoes.model import GAIN, PARAMETERS, PATH, X, Z, render
from wallsense.dsp.echoes.refinement import Fit
from wallsense.dsp.geometry import heading
from wallsense.dsp.judging.hearing import ORDINARY_REFLECTANCE
from wallsense.dsp.judging.surfaces import select_surfaces
from wallsense.dsp.judging.walls import LEAST_LEVEL, Rules, select_walls
from wallsense.dsp.report import Wall

MERGING_M = 0.2  # of path: a pair further apart is resolved by the search itself
LEAST_STRENGTH = 0.5  # two echoes together are not weak
DOUBLED_REFLECTANCE = 0.8  # in the midrange, a wall's echo and its image in the table add up
BETWEEN = (0.15, 1.2)  # where the echo lies, from the second wall's image at 0 to the corner's at 1
HALVES_M, HALVES_DEG = 0.08, 60.0  # how far apart, in range and direction, the halves of one echo may end up
STEPS = 6
BETTER = 0.8  # times the residual's level there: an extra echo alone gains less
AS_GOOD = 1.1  # the same: what one echo fewer may cost


def take_second_look(fit: Fit, rules: Rules) -> Fit:
    """The fit itself, or a better one."""
    first, echoes = fit, weigh_echoes(fit)
    walls, verdicts = select_walls(echoes, rules)
    nearest = next(iter(select_surfaces(echoes, rules.loudspeaker_m).values()), None)
    for echo, verdict in zip(echoes, verdicts, strict=True):
        doubtful = verdict == "faint" and echo.level > LEAST_LEVEL
        if verdict == "wall" or (doubtful and echo.reflectance > LEAST_STRENGTH):
            fit = _join_halves(fit, echo)
        if doubtful and echo.reflectance > DOUBLED_REFLECTANCE and nearest and nearest.if_below_m:
            fit = _part_table(fit, echo, nearest.if_below_m)
    if fit is not first:
        walls, _ = select_walls(weigh_echoes(fit), rules)
    return _part_corner(fit, walls[0]) if walls else fit


def _part_table(fit: Fit, echo: Echo, table_m: float) -> Fit:
    """A table that reaches the wall repeats its echo a centimetre or two later, and no one echo fits the pair."""
    images, index = _images(fit)[0], _index_of(echo, fit)
    pair = images[[index, index]]
    pair[1, 2] = -2 * table_m - pair[0, 2]
    if np.ptp(np.linalg.norm(pair, axis=1)) > MERGING_M:
        return fit
    trial = _replaced(fit, np.array([index]), pair, ORDINARY_REFLECTANCE)
    return trial if _level_ratio(trial, fit, index) < BETTER else fit


def _join_halves(fit: Fit, echo: Echo) -> Fit:
    """Where the pulse changes fast with direction, two echoes can share one, or settle on either side of it."""
    images, level, strengths = _images(fit)
    own = _index_of(echo, fit)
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


def _index_of(echo: Echo, fit: Fit) -> int:
    """An earlier trial may have moved it a little."""
    images = fit.rendered.ranges_m[:, None] * fit.echoes[:, X : Z + 1]
    return int(np.argmin(np.linalg.norm(images - echo.range_m * echo.direction, axis=1)))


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
