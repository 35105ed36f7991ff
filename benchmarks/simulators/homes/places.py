"""The scenes for the wave solver: random furnished places, and the scenes of a calibration.

A place is first laid out along the room's axes. The array's centre is the origin, the rear wall lies towards −x, and
the side wall towards +y. The room is then turned about the cabinet, and mirrored half of the time. The cabinet itself
is never turned, so it occupies the same cells of the solver's grid in every scene.

By default a home is lived in: objects stand around the speaker, a bookcase's bay is low and lined with hard books, and
half of the speakers face in any direction. A tidy home has no scattered objects, a taller bay with absorbent books, and
a speaker that usually faces into the room. The homes stored for the tests are tidy.
"""

import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from simulators.homes.cabinets import Cabinet
from simulators.waves.solids import Solid, box, distances_m, rotation

FAR_M = 10.0  # a solid that extends this far is as good as infinite
EVERYWHERE = (-FAR_M, FAR_M)  # the extent of such a solid along an axis
BOARD_M = 0.025  # thickness of a bookcase's boards
MIN_GAP_M = 0.02  # least gap between the cabinet and a wall or an object
PLASTER = (0.01, 0.06)  # each material is a range of admittances, relative to that of air
WOOD = (0.003, 0.015)
FLOORING = (0.02, 0.15)
BOOKS = (0.05, 0.2)
WALL = "wall"  # the name of a solid that must be found if it is near and in plain view
SUPPORT = "support"  # the name of the solid on which the cabinet stands
THINGS = (2, 6)  # range of the number of scattered objects, excluding the upper end
THINGS_WITHIN_M = 0.5  # their largest distance from the array along x and along y
# For each kind of object, the range of its half-size along x, y and z.
HALF_SIZES_M = {
    "jar": ((0.03, 0.07), (0.03, 0.07), (0.05, 0.13)),
    "carton": ((0.03, 0.07), (0.05, 0.12), (0.03, 0.12)),
    "frame": ((0.008, 0.012), (0.05, 0.1), (0.07, 0.13)),
}
CALIBRATION_DISTANCE_M = 0.5
CALIBRATION_AZIMUTHS_DEG = range(0, 360, 30)
HAND_M = 0.002  # standard deviation of the distance when a careful person places the speaker
HAND_DEG = 1.5  # standard deviation of the angle


@dataclass(frozen=True, eq=False)
class Scene:
    """The solids around the cabinet. `name` also names the scene's files in a store."""

    name: str
    place: str
    solids: tuple[Solid, ...]  # in the device's frame, without the cabinet


def seeded(*words: object) -> np.random.Generator:
    """A random generator whose seed depends only on the text of its arguments."""
    return np.random.default_rng([zlib.crc32(str(word).encode()) for word in words])


class Plan:
    """A place that is being furnished: the solids so far, along the room's axes."""

    def __init__(self, cabinet: Cabinet, random: np.random.Generator, tidy: bool) -> None:
        self.cabinet, self.random, self.between, self.tidy = cabinet, random, random.uniform, tidy
        faces_anywhere = random.random() < (0.15 if tidy else 0.5)
        self.turn_deg = self.between(-180, 180) if faces_anywhere else self.between(-25, 25)
        self.base_m = -cabinet.height_m
        self.floor_m = self.base_m
        self.solids: list[Solid] = []

    def add(self, name: str, x_m: tuple, y_m: tuple, z_m: tuple, material: tuple = WOOD, **radii: float) -> None:
        """Add a box with these extents, and with a random admittance from the material's range."""
        self.solids.append(box(name, x_m, y_m, z_m, self.between(*material), **radii))

    def clear_of_cabinet(self, azimuth_deg: float, min_gap_m: float, max_gap_m: float) -> float:
        """A distance from the array's centre that leaves a log-uniform random gap to the cabinet in this direction."""
        gap_m = float(np.exp(self.between(np.log(min_gap_m), np.log(max_gap_m))))
        return self.cabinet.reach_m(azimuth_deg + self.turn_deg) + gap_m

    def room(self, height_m: float, rear_gap_m: tuple, side_gap_m: tuple, side_chance: float) -> tuple[float, float]:
        """Add the floor `height_m` below the cabinet, the ceiling, the rear wall, and perhaps a side wall.

        Returns the rear wall's x and the side wall's y, which is FAR_M if there is no side wall.
        """
        self.floor_m = self.base_m - height_m
        self.add("floor", EVERYWHERE, EVERYWHERE, (-FAR_M, self.floor_m), FLOORING)
        self.add("ceiling", EVERYWHERE, EVERYWHERE, (self.floor_m + self.between(2.4, 2.8), FAR_M), PLASTER)
        rear, side = -self.clear_of_cabinet(180, *rear_gap_m), FAR_M
        self.add(WALL, (-FAR_M, rear), EVERYWHERE, EVERYWHERE, PLASTER)
        if self.random.random() < side_chance:
            side = self.clear_of_cabinet(90, *side_gap_m)
            self.add(WALL, EVERYWHERE, (side, FAR_M), EVERYWHERE, PLASTER)
        return rear, side

    def furniture(self, rear: float, side: float, depth_m: float, left_m: float, right_m: float) -> float:
        """Add a closed piece of furniture under the cabinet, against the rear wall. Returns the x of its front."""
        front = max(rear + depth_m, self.clear_of_cabinet(0, 0.02, 0.05))
        self.add(SUPPORT, (rear, front), (-right_m, min(left_m, side)), (self.floor_m, self.base_m))
        return front

    def vessel(self, name: str, x_m: float, y_m: float, radius_m: float, height_m: float) -> None:
        """Add an upright cylinder, such as a mug, that stands on the same surface as the cabinet."""
        across = np.array([-radius_m, radius_m])
        heights = (self.base_m, self.base_m + height_m)
        self.add(name, x_m + across, y_m + across, heights, plan_radius_m=radius_m, edge_radius_m=0.01)

    def scatter_things(self) -> None:
        """Add jars, cartons and picture frames wherever the support has room for them."""
        tops = [solid for solid in self.solids if solid.name == SUPPORT]
        for _ in range(self.random.integers(*THINGS) if tops else 0):
            name = self.random.choice(list(HALF_SIZES_M))
            half_m = np.array([self.between(*span_m) for span_m in HALF_SIZES_M[name]])
            radius_m = min(half_m[:2]) if name == "jar" else 0.0
            turn, outer_radius_m = rotation(2, self.between(0, 180)), np.hypot(*half_m[:2])
            # Try 100 spots, and use the first that is on the support and clear of everything else, if there is one.
            spots_m = np.c_[self.between(-THINGS_WITHIN_M, THINGS_WITHIN_M, (100, 2)), np.zeros(100)]
            others = [solid for solid in self.solids if solid is not tops[0]]
            is_supported = distances_m(tops, spots_m + np.array([0, 0, self.base_m - 0.01]))[:, 0] < 0
            is_free = (
                distances_m(others, spots_m + np.array([0, 0, self.base_m + 0.04])).min(1) > outer_radius_m + MIN_GAP_M
            )
            is_free &= (
                np.hypot(*spots_m.T[:2]) > np.hypot(*self.cabinet.body.half_size_m[:2]) + outer_radius_m + MIN_GAP_M
            )
            for x_m, y_m, _ in spots_m[is_supported & is_free][:1]:
                centre_m = np.array([x_m, y_m, self.base_m + half_m[2]])
                self.solids.append(Solid(name, centre_m, half_m, self.between(*WOOD), radius_m, axes=turn))


def stand(plan: Plan) -> None:
    """Between bare walls, on a stand that is too thin to scatter sound."""
    plan.room(plan.between(0.7, 1.1), (0.1, 1.2), (0.25, 1.25), 0.75)


def table(plan: Plan) -> None:
    """On a table, often with a mug."""
    rear, side = plan.room(0.74, (0.15, 1.1), (0.4, 1.25), 0.5)
    x_m = (max(rear, -plan.between(0.2, 0.6)), plan.between(0.2, 0.7))
    y_m = (-plan.between(0.45, 0.9), min(side, plan.between(0.2, 0.8)))
    plan.add(SUPPORT, x_m, y_m, (plan.base_m - 0.03, plan.base_m))
    if plan.random.random() < 0.6:
        plan.vessel("mug", plan.between(-0.1, 0.15), -plan.between(0.2, 0.4), 0.04, 0.1)


def sideboard(plan: Plan) -> None:
    """On a sideboard close to the rear wall, half of the time with a vase."""
    rear, side = plan.room(plan.between(0.6, 0.9), (MIN_GAP_M, 0.22), (0.08, 1.25), 0.6)
    plan.furniture(rear, side, plan.between(0.36, 0.48), plan.between(0.2, 0.9), plan.between(0.6, 1.0))
    if plan.random.random() < 0.5:
        radius_m = plan.between(0.04, 0.07)
        plan.vessel("vase", rear + plan.between(0.1, 0.25), -plan.between(0.25, 0.5), radius_m, plan.between(0.15, 0.3))


def television(plan: Plan) -> None:
    """On a low piece of furniture, beside a television."""
    rear, side = plan.room(plan.between(0.4, 0.55), (0.04, 0.25), (0.25, 1.25), 0.5)
    edge, width_m = -plan.clear_of_cabinet(270, 0.05, 0.3), plan.between(0.95, 1.45)
    plan.furniture(rear, side, plan.between(0.38, 0.48), plan.between(0.15, 0.35), width_m - edge + 0.1)
    back, lower = rear + plan.between(0.08, 0.22), plan.base_m + 0.06
    plan.add("television", (back, back + 0.04), (edge - width_m, edge), (lower, lower + width_m * 9 / 16))


def kitchen(plan: Plan) -> None:
    """On a worktop under cupboards, with a kettle."""
    rear, side = plan.room(0.9, (MIN_GAP_M, 0.3), (0.1, 1.25), 0.6)
    plan.furniture(rear, side, 0.6, FAR_M, plan.between(0.8, 2.0))
    underside = plan.base_m + plan.between(0.45, 0.6)
    plan.add("cupboards", (rear, rear + 0.33), (-plan.between(0.6, 2.0), side), (underside, underside + 0.7))
    kettle = -plan.clear_of_cabinet(270, 0.08, 0.4) - 0.08
    plan.vessel("kettle", rear + plan.between(0.12, 0.4), kettle, 0.08, 0.23)


def bookcase(plan: Plan) -> None:
    """In one bay of an open bookcase. Its nearer side counts as a wall."""
    rear, _ = plan.room(plan.between(0.7, 1.3), (MIN_GAP_M, 0.1), (1.0, 1.25), 0.0)
    depth = (rear, max(rear + plan.between(0.28, 0.36), plan.clear_of_cabinet(0, 0.02, 0.05)))
    near, far = plan.clear_of_cabinet(90, 0.04, 0.25), -plan.between(0.4, 0.6)
    heights, shelf_spacing_m = (plan.floor_m, plan.floor_m + 2.0), plan.between(0.33, 0.42)
    if not plan.tidy:
        shelf_spacing_m = plan.cabinet.height_m + BOARD_M + plan.between(0.06, 0.2)
    plan.add(WALL, depth, (near, near + BOARD_M), heights)
    plan.add("far side", depth, (far - BOARD_M, far), heights)
    for level in range(-2, 3):
        top = plan.base_m + level * shelf_spacing_m
        if heights[0] < top < heights[1]:
            plan.add("shelf" if level else SUPPORT, depth, (far, near), (top - BOARD_M, top))
    spines, books_end = rear + plan.between(0.14, 0.22), far + plan.between(0.1, 0.25)
    tops = plan.base_m + min(plan.between(0.19, 0.26), shelf_spacing_m - BOARD_M)
    plan.add("books", (rear, spines), (far, books_end), (plan.base_m, tops), BOOKS if plan.tidy else WOOD)


def attic(plan: Plan) -> None:
    """On a chest of drawers by a knee wall, from which the ceiling slopes up over the speaker."""
    rear, side = plan.room(plan.between(0.5, 0.8), (0.08, 0.45), (0.3, 1.25), 0.5)
    plan.furniture(rear, side, 0.45, plan.between(0.2, 0.6), plan.between(0.2, 0.6))
    tilt, eaves_m = rotation(1, -plan.between(30, 55)), np.array([rear, 0, plan.between(0.1, 0.4)])
    slope = box("slope", EVERYWHERE, EVERYWHERE, (eaves_m @ tilt[:, 2], FAR_M), plan.between(*PLASTER))
    plan.solids.append(slope.transformed(tilt))


PLACES: dict[str, Callable[[Plan], None]] = {
    furnish.__name__: furnish for furnish in (stand, table, sideboard, television, kitchen, bookcase, attic)
}


def home(cabinet: Cabinet, place: str, seed: int, index: int, tidy: bool = False) -> Scene:
    """A random scene of the kind `place`. The same arguments always give the same scene."""
    plan = Plan(cabinet, seeded(cabinet.name, place, seed, index), tidy)
    PLACES[place](plan)
    if not tidy:
        plan.scatter_things()
    # Mirroring the room is allowed because every cabinet is symmetric from left to right.
    to_device = np.diag([1, plan.random.choice([-1, 1]), 1]) @ rotation(2, plan.turn_deg)
    name = f"{place}_{seed}_{index}" + ("" if tidy else "_lived_in")
    return Scene(name, place, tuple(solid.transformed(to_device) for solid in plan.solids))


def calibration_scenes(cabinet: Cabinet) -> list[Scene]:
    """The scenes of a calibration: in the open, on a bare table, and in front of a wall at each azimuth.

    Each has the name that the product gives to that take.
    """
    top = box(SUPPORT, EVERYWHERE, EVERYWHERE, (-FAR_M, -cabinet.height_m), np.mean(WOOD))
    scenes = [Scene("open", "calibration", ()), Scene("on_table", "calibration", (top,))]
    hand = seeded(cabinet.name, "hand")
    for azimuth_deg in CALIBRATION_AZIMUTHS_DEG:
        wall = box(WALL, (hand.normal(CALIBRATION_DISTANCE_M, HAND_M), FAR_M), EVERYWHERE, EVERYWHERE, 0.02)
        turn = rotation(2, hand.normal(azimuth_deg, HAND_DEG))
        scenes.append(Scene(f"wall_{azimuth_deg:03}", "calibration", (wall.transformed(turn),)))
    return scenes
