"""The truth about a furnished home: the walls that a report must list, those it may list, and the bass gain."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from simulators.homes.places import SUPPORT, WALL, Scene
from simulators.waves.solids import Solid, distances_m

from wallsense.base.arrays import Floats
from wallsense.dsp.geometry import azimuth_of, image_in_wall
from wallsense.dsp.report import Wall, turn_deg

REQUIRED_WITHIN_M = 1.4  # a wall in plain view must be found up to this distance
LISTED_WITHIN_M = 2.5  # faces beyond this distance are left out of the truth
MIN_FACE_M = 0.15  # least width and height of a face that may be reported as a wall
VIEW_M = 0.04  # a wall is in plain view if this much of it is unobstructed on each side of the reflection point
MATCH_M = 0.05  # largest error in distance of a reported wall that matches a face
MATCH_DEG = 15.0  # largest error in azimuth
THIRD_OCTAVES_HZ = 1000 * 10 ** (np.arange(-10, -2) / 10)  # 100 to 500 Hz


@dataclass(frozen=True)
class Face:
    """An upright face of a solid that is turned towards the array, in the coordinates of a reported wall."""

    name: str
    distance_m: float
    azimuth_deg: float
    required: bool  # true for a near wall in plain view; reporting any other face is allowed but optional

    def matches(self, wall: Wall) -> bool:
        off_deg = abs(turn_deg(wall.azimuth_deg, self.azimuth_deg))
        return abs(wall.distance_m - self.distance_m) <= MATCH_M and off_deg <= MATCH_DEG


@dataclass(frozen=True)
class Truth:
    """What is really around the speaker in one scene."""

    place: str
    faces: tuple[Face, ...]  # nearest first
    support_m: float | None  # distance from the array down to the surface under the cabinet; None on a stand
    power_gain_db: tuple[float, ...]  # radiated power relative to free field, at THIRD_OCTAVES_HZ

    @property
    def required(self) -> list[Face]:
        return [face for face in self.faces if face.required]

    def missed(self, walls: tuple[Wall, ...]) -> list[Face]:
        """The required faces that match none of the reported walls."""
        return [face for face in self.required if not any(map(face.matches, walls))]

    def is_false(self, wall: Wall) -> bool:
        return not any(face.matches(wall) for face in self.faces)

    @classmethod
    def of(cls, scene: Scene, driver_m: Floats, power_gain_db: Floats) -> "Truth":
        """Work out the truth from a scene's solids. `power_gain_db` comes from the wave solver."""
        faces = sorted(
            (face for solid in scene.solids for face in _faces(solid, scene, driver_m)), key=lambda f: f.distance_m
        )
        tops_m = (
            round(-float(solid.centre_m[2] + solid.half_size_m[2]), 4)
            for solid in scene.solids
            if solid.name == SUPPORT
        )
        return cls(scene.place, tuple(faces), next(tops_m, None), tuple(power_gain_db.round(2).tolist()))

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Truth":
        faces = tuple(Face(**face) for face in stored["faces"])
        return cls(stored["place"], faces, stored["support_m"], tuple(stored["power_gain_db"]))


def _faces(solid: Solid, scene: Scene, driver_m: Floats) -> Iterator[Face]:
    """Yield the solid's large upright faces that are turned towards the array. A rounded solid has none."""
    if solid.plan_radius_m:
        return
    for axis, sign in product(range(3), (-1, 1)):
        towards = sign * solid.axes[axis]
        distance_m = float(solid.centre_m @ towards - solid.half_size_m[axis])
        large = 2 * np.delete(solid.half_size_m, axis).min() >= MIN_FACE_M
        if abs(towards[2]) < 1e-9 and large and 0 < distance_m < LISTED_WITHIN_M:
            near_wall = solid.name == WALL and distance_m <= REQUIRED_WITHIN_M
            required = near_wall and _in_plain_view(solid, scene, driver_m, distance_m, towards)
            yield Face(solid.name, round(distance_m, 4), round(azimuth_of(towards), 2), required)


def _in_plain_view(wall: Solid, scene: Scene, driver_m: Floats, distance_m: float, towards: Floats) -> bool:
    """Whether the wall covers the point of specular reflection, and nothing blocks the way there or back."""
    image_m = image_in_wall(driver_m, distance_m, azimuth_of(towards))
    spots_m = image_m * distance_m / (image_m @ towards) + np.outer([-VIEW_M, 0, VIEW_M], np.cross(towards, [0, 0, 1]))
    rays_m = np.vstack([np.linspace(end_m, spots_m, 200)[:-1].reshape(-1, 3) for end_m in (driver_m, np.zeros(3))])
    return bool(distances_m([wall], spots_m).max() < 1e-6 and distances_m(scene.solids, rays_m).min() > 0)
