"""A box room, told from where the device stands in it. Free of numpy, so that a config can describe one cheaply."""

import math
from dataclasses import dataclass, replace
from typing import Any

from wallsense.dsp.errors import InputError
from wallsense.dsp.report import Wall, turn_deg

SIDES = ("front", "left", "back", "right")  # at azimuths 0°, 90°, 180° and 270° until the device is turned
SQUARE_WITHIN_DEG = 0.01


@dataclass(frozen=True, slots=True)
class Boundary:
    distance_m: float  # from the array's centre
    reflectance: float = 0.9
    dull_above_hz: float = math.inf  # as behind a curtain: the echo falls by 6 dB an octave from here


@dataclass(frozen=True, slots=True)
class Table:
    """A round table top, centred under the device. It hides the floor below it."""

    distance_m: float = 0.16
    radius_m: float = 0.4
    reflectance: float = 0.9


@dataclass(frozen=True, slots=True, kw_only=True)
class Room:
    """Any boundary may be absent, so `Room()` is free field."""

    front: Boundary | None = None
    left: Boundary | None = None
    back: Boundary | None = None
    right: Boundary | None = None
    floor: Boundary | None = None
    ceiling: Boundary | None = None
    table: Table | None = None
    scatterers: tuple[Any, ...] = ()  # the benchmarks' small objects, each of which gives its own `echo`
    turn_deg: float = 0.0  # of the device, anticlockwise
    reverberation_s: float = 0.0  # the late tail's time to fall by 60 dB; 0 for none
    temperature_c: float = 20.0

    def walls(self, max_distance_m: float = math.inf) -> tuple[Wall, ...]:
        """The truth that a report should match, nearest first."""
        walls = (
            Wall(side.distance_m, (90 * index - self.turn_deg) % 360, side.reflectance)
            for index, side in enumerate((self.front, self.left, self.back, self.right))
            if side and side.distance_m <= max_distance_m
        )
        return tuple(sorted(walls, key=lambda wall: wall.distance_m))


def bare_walls(*walls: tuple[float, ...], reflectance: float = 0.9) -> Room:
    """Only these walls, square to one another. Each is a distance, an azimuth and, if it has its own, a reflectance."""
    first_deg = walls[0][1] if walls else 0.0
    sides: dict[str, Any] = {}
    for distance_m, azimuth_deg, *own in walls:
        quarters = round((azimuth_deg - first_deg) / 90)
        if abs(turn_deg(azimuth_deg, first_deg + 90 * quarters)) > SQUARE_WITHIN_DEG or SIDES[quarters % 4] in sides:
            raise InputError(
                "bad_room",
                f"A virtual room is a box, but the wall at {azimuth_deg:g}° is no new side of the one that has a wall "
                f"at {first_deg:g}°. Give azimuths that differ by 90°, 180° or 270°.",
            )
        sides[SIDES[quarters % 4]] = Boundary(distance_m, own[0] if own else reflectance)
    return Room(turn_deg=-first_deg, **sides)


def living_room(*walls: tuple[float, ...], reflectance: float = 0.9) -> Room:
    """`bare_walls` with a floor, a ceiling and reverberation, closed by further walls more than 3 m away."""
    room = bare_walls(*walls, reflectance=reflectance)
    far: dict[str, Any] = {
        name: Boundary(distance_m, 0.8)
        for name, distance_m in zip(SIDES, (3.1, 3.4, 3.9, 3.6), strict=True)
        if getattr(room, name) is None
    }
    return replace(room, floor=Boundary(0.85, 0.7), ceiling=Boundary(1.7, 0.85), reverberation_s=0.4, **far)
