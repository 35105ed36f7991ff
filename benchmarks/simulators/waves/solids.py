"""The solids of a wave scene, and the fraction of each grid cell that they leave as air.

There is only one shape, a box with rounded edges. It also serves as a cylinder, a sphere or a wall.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from wallsense.base.arrays import Floats
from wallsense.dsp.jit import compiled

ALL_AIR = 255  # the value of a cell that holds only air; a cell's fraction of air is stored in one byte


@dataclass(frozen=True, eq=False)
class Solid:
    """A box with rounded edges.

    It is a cylinder if `plan_radius_m` equals its half-width, and a sphere if `edge_radius_m` equals its half-size.
    """

    name: str
    centre_m: Floats
    half_size_m: Floats
    admittance: float = 0.0  # relative to air; at normal incidence the reflectance is (1 − this) / (1 + this)
    plan_radius_m: float = 0.0  # rounds the upright edges
    edge_radius_m: float = 0.0  # rounds all edges
    axes: Floats = field(default_factory=lambda: np.eye(3))  # [3, 3]: the solid's axes, one in each row

    def transformed(self, matrix: Floats) -> "Solid":
        """The solid after a rotation or reflection [3, 3] about the origin."""
        return replace(self, centre_m=matrix @ self.centre_m, axes=self.axes @ matrix.T)


def box(name: str, x_m: ArrayLike, y_m: ArrayLike, z_m: ArrayLike, admittance: float = 0.0, **radii: float) -> Solid:
    """A solid from the coordinates of its two ends along each axis, which may be in either order."""
    ends = np.array([x_m, y_m, z_m], float)
    return Solid(name, ends.mean(1), np.ptp(ends, axis=1) / 2, admittance, **radii)


def rotation(axis: int, angle_deg: float) -> Floats:
    """The matrix [3, 3] of a rotation about axis 0, 1 or 2, which is anticlockwise as seen from the axis's tip."""
    cosine, sine = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
    return np.roll([[1, 0, 0], [0, cosine, -sine], [0, sine, cosine]], (axis, axis), (0, 1))


def distances_m(solids: Sequence[Solid], points_m: Floats) -> Floats:
    """The signed distance [points, solids] in metres from each point to each solid. It is negative inside."""
    return _distances(_table(solids), np.ascontiguousarray(points_m, float))


def air_fractions(solids: Sequence[Solid], reach: int, spacing_m: float) -> np.ndarray:
    """Each cell's fraction of air, from 0 to ALL_AIR, in a cube of 2 × `reach` cells a side around the origin.

    Only the ball inside that cube is filled in. The cells outside it are 0.
    """
    air = np.zeros((2 * reach,) * 3, np.uint8)
    _fill(air, _table(solids), spacing_m)
    return air


def _table(solids: Sequence[Solid]) -> Floats:
    """The solids as an array [solids, 17] for the compiled functions.

    The columns are the centre (0 to 2), the axes (3 to 11), the half-size (12 to 14), the plan radius (15) and the edge
    radius (16).
    """
    rows = [
        [*solid.centre_m, *solid.axes.ravel(), *solid.half_size_m, solid.plan_radius_m, solid.edge_radius_m]
        for solid in solids
    ]
    return np.array(rows, float).reshape(-1, 17)


@compiled
def _distance(table: Floats, row: int, x: float, y: float, z: float) -> float:
    """The signed distance in metres from the point (x, y, z) to the solid in one row of the table."""
    x, y, z = x - table[row, 0], y - table[row, 1], z - table[row, 2]
    edge = table[row, 16]
    plan = max(table[row, 15], edge)
    u = abs(table[row, 3] * x + table[row, 4] * y + table[row, 5] * z) - table[row, 12] + plan
    v = abs(table[row, 6] * x + table[row, 7] * y + table[row, 8] * z) - table[row, 13] + plan
    w = abs(table[row, 9] * x + table[row, 10] * y + table[row, 11] * z) - table[row, 14] + edge
    return _from_corner(_from_corner(u, v) - plan + edge, w) - edge


@compiled
def _from_corner(u: float, v: float) -> float:
    """The signed distance from the point (u, v) to the quadrant in which both coordinates are negative."""
    return np.sqrt(u * u + v * v) if u > 0 and v > 0 else max(u, v)


@compiled
def _distances(table: Floats, points: Floats) -> Floats:
    result = np.empty((len(points), len(table)))
    for point in range(len(points)):
        for row in range(len(table)):
            result[point, row] = _distance(table, row, points[point, 0], points[point, 1], points[point, 2])
    return result


@compiled
def _fill(air: np.ndarray, table: Floats, spacing_m: float) -> None:
    """Write each cell's fraction of air, estimated from the distance between the cell's centre and each solid."""
    reach = len(air) // 2
    for i in range(2 * reach):
        for j in range(2 * reach):
            x, y = i - reach + 0.5, j - reach + 0.5
            half = int(np.sqrt(max(reach * reach - x * x - y * y, 0.0)))
            k = reach - half
            while k < reach + half:
                fraction, nearest = 1.0, 2.0 * reach
                for row in range(len(table)):
                    cells = (
                        _distance(table, row, x * spacing_m, y * spacing_m, (k - reach + 0.5) * spacing_m) / spacing_m
                    )
                    # Sum over the solids, so that two which touch leave no crack between them.
                    fraction -= min(max(0.5 - cells, 0.0), 1.0)
                    nearest = min(nearest, cells)
                run_length = max(int(abs(nearest) - 0.5), 1)  # all cells up to the nearest surface have the same value
                for cell in range(k, min(k + run_length, reach + half)):
                    air[i, j, cell] = int(ALL_AIR * max(fraction, 0.0) + 0.5)
                k += run_length
