"""A box-shaped room, described by the distances from the device to its boundaries.

The config can describe such a room, and the resident service reads the config, so this module does not import numpy.
`acoustics.py` works out how the room sounds.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

from wallsense.dsp.errors import InputError
from wallsense.dsp.report import Wall, turn_deg

SIDES = ("front", "left", "back", "right")  # They lie at azimuths 0°, 90°, 180° and 270° until the device is turned.
RIGHT_ANGLE_TOLERANCE_DEG = 0.01
FAR_WALLS_M = (3.1, 3.4, 3.9, 3.6)  # in the order of SIDES: the distances of the walls that close a living room


@dataclass(frozen=True, slots=True)
class Boundary:
    """A wall, the floor or the ceiling."""

    distance_m: float  # from the array's centre
    reflectance: float = 0.9  # the ratio of the reflected to the incident pressure
    dull_above_hz: float = math.inf  # Above this the echo falls by 6 dB an octave, as it does behind a curtain.


@dataclass(frozen=True, slots=True)
class Table:
    """A round table top, centred under the device. It hides the floor below it."""

    distance_m: float = 0.16  # below the array's centre
    radius_m: float = 0.4
    reflectance: float = 0.9


@dataclass(frozen=True, slots=True, kw_only=True)
class Room:
    """Any boundary may be absent, so `Room()` is the free field.

    Attributes:
        scatterers: Small objects, each with a method `echo(device, room, frequencies_hz)`. The benchmarks define them.
        turn_deg: How far the device is turned anticlockwise from facing the front wall.
        reverberation_s: The time in which the reverberant tail falls by 60 dB, or 0 for no tail.
    """

    front: Boundary | None = None
    left: Boundary | None = None
    back: Boundary | None = None
    right: Boundary | None = None
    floor: Boundary | None = None
    ceiling: Boundary | None = None
    table: Table | None = None
    scatterers: tuple[Any, ...] = ()
    turn_deg: float = 0.0
    reverberation_s: float = 0.0
    temperature_c: float = 20.0

    def walls(self, max_distance_m: float = math.inf) -> tuple[Wall, ...]:
        """The true walls, which a report should match, with the nearest first."""
        walls = (
            Wall(side.distance_m, (90 * index - self.turn_deg) % 360, side.reflectance)
            for index, side in enumerate((self.front, self.left, self.back, self.right))
            if side and side.distance_m <= max_distance_m
        )
        return tuple(sorted(walls, key=lambda wall: wall.distance_m))


def bare_walls(*walls: tuple[float, ...], reflectance: float = 0.9) -> Room:
    """A room of these walls alone, which must be square to one another.

    Each wall is a distance in metres and an azimuth in degrees, and perhaps a reflectance of its own.
    """
    front_deg = walls[0][1] if walls else 0.0
    sides: dict[str, Any] = {}
    for distance_m, azimuth_deg, *own_reflectance in walls:
        quarter_turns = round((azimuth_deg - front_deg) / 90)
        side = SIDES[quarter_turns % 4]
        is_square = abs(turn_deg(azimuth_deg, front_deg + 90 * quarter_turns)) <= RIGHT_ANGLE_TOLERANCE_DEG
        if not is_square or side in sides:
            raise InputError(
                "bad_room",
                f"A virtual room is a box, with one wall on each side. Its first wall is at {front_deg:g}°, so the "
                f"wall at {azimuth_deg:g}° does not fit. Give azimuths that differ by 90°, 180° or 270°.",
            )
        sides[side] = Boundary(distance_m, own_reflectance[0] if own_reflectance else reflectance)
    return Room(turn_deg=-front_deg, **sides)


def living_room(*walls: tuple[float, ...], reflectance: float = 0.9) -> Room:
    """The room of `bare_walls` with a floor, a ceiling and reverberation. Walls more than 3 m away close its sides."""
    room = bare_walls(*walls, reflectance=reflectance)
    far_walls: dict[str, Any] = {
        side: Boundary(distance_m, 0.8)
        for side, distance_m in zip(SIDES, FAR_WALLS_M, strict=True)
        if getattr(room, side) is None
    }
    return replace(room, floor=Boundary(0.85, 0.7), ceiling=Boundary(1.7, 0.85), reverberation_s=0.4, **far_walls)
