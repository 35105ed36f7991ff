"""What surroundings are like: an even sample of the image sources that walls, shelves and tables make.

The microphones are not at the cone, and a flat array cannot tell up from down. How the pressure at one goes with the
load on the other is therefore taken from these images, each of unknown strength. No single room is assumed.
"""

from dataclasses import dataclass

import numpy as np

from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.bass.near_field import NearField

COUNT = 1000
RANGE_M = (0.1, 8.0)  # further images make ripple that is finer than the bands
CLEARANCE_M = 0.05  # no surface is nearer to the array's centre
ELEVATED_SHARE = 0.3  # in shelves and ceilings; the rest are in upright walls, level with the cone
DEPTHS_M = (0.01, 0.06, 0.12, 0.4, 1.2)  # the quartiles of the way from the cone down to a table or the floor
BELOW_ALONE_SHARE = 0.2  # the cone's own image in that surface, with no wall
NEAR_M = 0.4  # a table's image is no less likely for being nearer than this
DENSITY = 2.6  # the sum of their squared strengths for each factor e of range, at 1 m
GROWTH = 1.5  # the power of range by which that grows: 3 in a closed box, and 0 beside a single wall


@dataclass(frozen=True, slots=True, eq=False)
class Images:
    positions_m: Floats  # [2, COUNT, 3]: each image, and its own image in the surface below
    strengths: Floats  # [2, COUNT]: the standard deviation of each pair's strength, or 0 for one that is absent

    @classmethod
    def around(cls, near: NearField) -> "Images":
        ranges, turns, tilts, depths, kinds = even_sample(COUNT, 5)
        alone = kinds > 1 - BELOW_ALONE_SHARE
        range_m = RANGE_M[0] * (RANGE_M[1] / RANGE_M[0]) ** ranges
        azimuth, elevation = 2 * np.pi * turns, (kinds < ELEVATED_SHARE) * np.pi / 2 * tilts
        rays = np.stack([*(np.cos(elevation) * [np.cos(azimuth), np.sin(azimuth)]), np.sin(elevation)], 1)
        past_array_m = 2 * np.maximum(CLEARANCE_M - rays @ near.cone_m, 0)
        images_m = near.cone_m + rays * ((range_m + past_array_m) * ~alone)[:, None]
        depth_m = np.interp(depths, np.linspace(0, 1, len(DEPTHS_M)), DEPTHS_M)
        mirrored_m = images_m.copy()
        mirrored_m[:, 2] = 2 * (min(near.cone_m[2], 0) - depth_m) - images_m[:, 2]
        growth = np.where(alone, np.maximum(2 * depth_m, NEAR_M), range_m) ** GROWTH
        variances = DENSITY * np.log(RANGE_M[1] / RANGE_M[0]) / COUNT * growth
        return cls(np.stack([images_m, mirrored_m]), np.sqrt(variances) * np.stack([~alone, np.ones(COUNT)]))

    def pressure(self, point_m: Floats, wavenumbers: Floats, widths: Floats) -> Complexes:
        """[COUNT, bands]: the mean over each band of wavenumbers, beside the loudspeaker's at 1 m."""
        paths_m = np.maximum(np.linalg.norm(self.positions_m - point_m, axis=2), 1e-6).astype(np.float32)
        phases = paths_m[..., None] * wavenumbers.astype(np.float32)
        levels = (self.strengths / paths_m).astype(np.float32)[..., None]
        levels = levels * np.sinc(paths_m[..., None] * (widths / (2 * np.pi)).astype(np.float32))
        pressure: Complexes = np.sum(levels * np.cos(phases), 0) - 1j * np.sum(levels * np.sin(phases), 0)
        return pressure


def even_sample(count: int, dimensions: int) -> Floats:
    """[dimensions, count] in the unit cube: a Kronecker sequence, which leaves no gaps as random points would."""
    steps = np.sqrt([2, 3, 5, 7, 11, 13][:dimensions])
    sample: Floats = np.outer(steps, np.arange(count) + 0.5) % 1
    return sample
