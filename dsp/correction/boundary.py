"""How nearby boundaries change the power that a small loudspeaker radiates.

An image of strength r at a distance R from the loudspeaker adds r·sin(kR)/(kR) to it (Waterhouse, Allison).
"""

from collections.abc import Iterator
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from wallsense.dsp.arrays import Floats
from wallsense.dsp.geometry import azimuth_of, heading, speed_of_sound
from wallsense.dsp.report import Report, Wall, turn_deg

SMOOTHING_OCTAVES = 0.1  # a standard deviation: finer ripple belongs to the room's modes, which are not known
LEAST_POWER = 0.05  # a sum over only the nearest images can fall below zero
# The chance that a surface of unknown side lies below, by its distance: speakers stand on things, but not high up.
BELOW_DISTANCES_M, BELOW_CHANCES = (0.4, 2.0), (0.95, 0.05)
LEAST_PULL = 0.05  # of the walls' whole pull; with less left over they balance, and no way leads away from them


class Image(NamedTuple):
    strength: float
    distance_m: float  # from the loudspeaker


def boundary_gain_db(report: Report, frequencies_hz: Floats) -> Floats:
    """The radiated power against free field, smoothed to about a quarter of an octave."""
    deviations = np.linspace(-2.5, 2.5, 21)
    weights = np.exp(-(deviations**2) / 2)
    waves_per_m = np.outer(frequencies_hz, 2 ** (SMOOTHING_OCTAVES * deviations)) / speed_of_sound(20.0)
    power = np.zeros_like(waves_per_m)
    for level, upright in product(_wall_images(report), _surface_images(report)):
        distance_m = np.hypot(level.distance_m, upright.distance_m)
        power += level.strength * upright.strength * np.sinc(2 * waves_per_m * distance_m)
    gain_db: Floats = 10 * np.log10(np.maximum(power @ weights / weights.sum(), LEAST_POWER))
    return gain_db


def facing_azimuth_deg(report: Report) -> float | None:
    """The way that leads away from the walls, the nearer counting for more. None if there is no such way."""
    pulls = [wall.reflectance / wall.distance_m * heading(wall.azimuth_deg) for wall in report.walls]
    total = np.sum(pulls, 0)
    if np.linalg.norm(total) <= LEAST_PULL * sum(np.linalg.norm(pull) for pull in pulls):
        return None
    return azimuth_of(-total)


def _in_the_bass(reflectance: float) -> float:
    """Half the loss in decibels. A report's reflectance is the midrange's, and what dulls it hardly stops the bass."""
    return float(np.sqrt(reflectance))


def _wall_images(report: Report) -> Iterator[Image]:
    """The loudspeaker itself, its image in each wall, and one for each pair of walls."""

    def gap_m(wall: Wall) -> float:
        return abs(wall.distance_m - float(heading(wall.azimuth_deg) @ report.loudspeaker_m))

    yield Image(1.0, 0.0)
    for wall in report.walls:
        yield Image(_in_the_bass(wall.reflectance), 2 * gap_m(wall))
    for first, second in combinations(report.walls, 2):
        opening = np.pi - np.radians(abs(turn_deg(first.azimuth_deg, second.azimuth_deg)))
        corner = _corner_image(gap_m(first), gap_m(second), opening)
        yield Image(_in_the_bass(first.reflectance * second.reflectance) * corner.strength, corner.distance_m)


def _corner_image(first_m: float, second_m: float, opening: float) -> Image:
    """One image for all that a wedge adds to its two walls' own, so that the sum is smooth in its angle.

    In the deep bass a wedge gains 2π over its opening. That leaves one image for a right angle, and none for 120°.
    Below 60° the further images are too distant to count, down to the two double bounces of facing walls.
    """
    strength = 2 * np.pi / opening - 3 if opening > np.pi / 3 else 2 + 3 * opening / np.pi
    double_bounce_m = 2 * np.sqrt(max(first_m**2 + second_m**2 + 2 * first_m * second_m * np.cos(opening), 0))
    if opening <= np.pi / 2:
        return Image(strength, double_bounce_m)
    # An obtuse corner has no double bounce: the sound returns from its edge, which is beyond both walls.
    # As the two become one plane that edge leaves for infinity, and the image only cancels the further wall's.
    return Image(strength, max(double_bounce_m / max(np.sin(opening), 0.5), 2 * first_m, 2 * second_m))


def _surface_images(report: Report) -> Iterator[Image]:
    """The loudspeaker itself and its images above and below. A surface of unknown side counts in part as each."""
    yield Image(1.0, 0.0)
    for sign in (-1, 1):
        unhidden = 1.0
        for distance_m, strength in sorted(_readings(report, sign)):
            yield Image(unhidden * strength, 2 * abs(sign * distance_m - report.loudspeaker_m[2]))
            unhidden *= 1 - strength


def _readings(report: Report, sign: int) -> Iterator[tuple[float, float]]:
    """The distance and expected reflectance of each surface that may lie below (-1) or above (1)."""
    for surface in report.surfaces:
        if surface.if_below_m is None or surface.if_above_m is None:
            below = float(surface.if_above_m is None)
        else:
            below = float(np.interp(surface.if_below_m, BELOW_DISTANCES_M, BELOW_CHANCES))
        distance_m, chance = (surface.if_below_m, below) if sign < 0 else (surface.if_above_m, 1 - below)
        if distance_m is not None:
            yield distance_m, chance * _in_the_bass(surface.reflectance)
