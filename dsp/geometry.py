"""The device's frame: origin at the array's centre, x to the front, z up, azimuth anticlockwise from above."""

import numpy as np
from numpy.typing import ArrayLike

from wallsense.base.arrays import Floats


def speed_of_sound(temperature_c: float) -> float:
    """In dry air, in metres a second."""
    return 331.3 * float(np.sqrt(1 + temperature_c / 273.15))


def heading(azimuth_deg: ArrayLike) -> Floats:
    """Horizontal unit vectors [..., 3]."""
    angle = np.radians(azimuth_deg)
    return np.stack([np.cos(angle), np.sin(angle), np.zeros_like(angle)], -1)


def azimuth_of(vector: Floats) -> float:
    """In degrees, in [0, 360)."""
    return float(np.degrees(np.arctan2(vector[1], vector[0])) + 360) % 360


def ring(count: int, radius_m: float) -> Floats:
    """Positions [count, 3], anticlockwise from the front."""
    return radius_m * heading(np.arange(count) * 360 / count)


def image_in_wall(source_m: Floats, distance_m: float, azimuth_deg: float) -> Floats:
    """Where a wall mirrors the source."""
    normal = heading(azimuth_deg)
    return source_m + 2 * (distance_m - float(source_m @ normal)) * normal


def wall_of_image(source_m: Floats, image_m: Floats) -> tuple[float, float]:
    """The distance and azimuth of the upright wall that lies midway between the source and its image."""
    azimuth_deg = azimuth_of(image_m - source_m)
    return float((image_m + source_m) @ heading(azimuth_deg)) / 2, azimuth_deg
