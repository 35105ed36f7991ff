"""The one shape that wave scenes are built of, a box with rounded edges, and how much air it leaves in each cell."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from wallsense.base.arrays import Floats
from wallsense.dsp.jit import compiled

ALL_AIR = 255  # a cell's share of air is kept in one byte


@dataclass(frozen=True, eq=False)
class Solid:
    """Full `plan_radius_m` makes it a cylinder, and full `edge_radius_m` a sphere."""

    name: str
    centre_m: Floats
    half_size_m: Floats
    admittance: float = 0.0  # over that of air: head on, it reflects (1 − this) / (1 + this) of the pressure
    plan_radius_m: float = 0.0  # of the upright edges
    edge_radius_m: float = 0.0  # of all edges
    axes: Floats = field(default_factory=lambda: np.eye(3))  # its own, one a row

    def transformed(self, matrix: Floats) -> "Solid":
        """Rotated or mirrored about the origin."""
        return replace(self, centre_m=matrix @ self.centre_m, axes=self.axes @ matrix.T)


def box(name: str, x_m: ArrayLike, y_m: ArrayLike, z_m: ArrayLike, admittance: float = 0.0, **radii: float) -> Solid:
    """From its two ends along each axis, in either order."""
    ends = np.array([x_m, y_m, z_m], float)
    return Solid(name, ends.mean(1), np.ptp(ends, axis=1) / 2, admittance, **radii)


def rotation(axis: int, angle_deg: float) -> Floats:
    """Anticlockwise, seen from the tip of that axis."""
    cosine, sine = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
    return np.roll([[1, 0, 0], [0, cosine, -sine], [0, sine, cosine]], (axis, axis), (0, 1))


def distances_m(solids: Sequence[Solid], points_m: Floats) -> Floats:
    """[points, solids], negative inside."""
    return _distances(_table(solids), np.ascontiguousarray(points_m, float))


def air_shares(solids: Sequence[Solid], reach: int, spacing_m: float) -> np.ndarray:
    """Of each cell in a ball of `reach` cells about the origin, from 0 to ALL_AIR. Outside the ball there is none."""
    air = np.zeros((2 * reach,) * 3, np.uint8)
    _fill(air, _table(solids), spacing_m)
    return air


def _table(solids: Sequence[Solid]) -> Floats:
    rows = [[*s.centre_m, *s.axes.ravel(), *s.half_size_m, s.plan_radius_m, s.edge_radius_m] for s in solids]
    return np.array(rows, float).reshape(-1, 17)


@compiled
def _distance(table: Floats, row: int, x: float, y: float, z: float) -> float:
    x, y, z = x - table[row, 0], y - table[row, 1], z - table[row, 2]
    edge = table[row, 16]
    plan = max(table[row, 15], edge)
    u = abs(table[row, 3] * x + table[row, 4] * y + table[row, 5] * z) - table[row, 12] + plan
    v = abs(table[row, 6] * x + table[row, 7] * y + table[row, 8] * z) - table[row, 13] + plan
    w = abs(table[row, 9] * x + table[row, 10] * y + table[row, 11] * z) - table[row, 14] + edge
    return _from_corner(_from_corner(u, v) - plan + edge, w) - edge


@compiled
def _from_corner(u: float, v: float) -> float:
    """The signed distance from the quadrant in which both are negative."""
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
    reach = len(air) // 2
    for i in range(2 * reach):
        for j in range(2 * reach):
            x, y = i - reach + 0.5, j - reach + 0.5
            half = int(np.sqrt(max(reach * reach - x * x - y * y, 0.0)))
            k = reach - half
            while k < reach + half:
                share, nearest = 1.0, 2.0 * reach
                for row in range(len(table)):
                    cells = (
                        _distance(table, row, x * spacing_m, y * spacing_m, (k - reach + 0.5) * spacing_m) / spacing_m
                    )
                    share -= min(max(0.5 - cells, 0.0), 1.0)  # summed, so that solids which touch leave no crack
                    nearest = min(nearest, cells)
                alike = max(int(abs(nearest) - 0.5), 1)  # nothing changes before the nearest surface
                for cell in range(k, min(k + alike, reach + half)):
                    air[i, j, cell] = int(ALL_AIR * max(share, 0.0) + 0.5)
                k += alike
