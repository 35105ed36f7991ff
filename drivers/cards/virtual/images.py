"""Where a box room mirrors the loudspeaker."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from wallsense.drivers.cards.virtual.room import Boundary, Room, Table
from wallsense.dsp.arrays import Floats
from wallsense.dsp.geometry import heading

MAX_BOUNCES = 4  # later echoes are left to the reverberant tail


@dataclass(frozen=True, slots=True, eq=False)
class Image:
    position_m: Floats  # [3], in the device's frame
    mirror: Floats  # [3, 3]: from a ray that leaves the image to the ray that left the loudspeaker
    bounces: tuple[Boundary, ...]


def room_axes(room: Room) -> Floats:
    """The matrix that takes a vector along the room's axes into the device's frame."""
    return np.stack([heading(-room.turn_deg), heading(90 - room.turn_deg), np.array([0.0, 0.0, 1.0])], 1)


def find_images(room: Room, loudspeaker_m: Floats, max_path_m: float) -> list[Image]:
    """The loudspeaker's images within `max_path_m` of the array's centre."""
    axes = room_axes(room)
    x, y, z = loudspeaker_m @ axes
    heights = list(_along_axis(z, room.ceiling, room.floor))
    top = Boundary(room.table.distance_m, room.table.reflectance) if room.table else None
    if top:
        heights.append((-2 * top.distance_m - z, (top,)))
    images = []
    for parts in product(_along_axis(x, room.front, room.back), _along_axis(y, room.left, room.right), heights):
        bounces = parts[0][1] + parts[1][1] + parts[2][1]
        if not 0 < len(bounces) <= MAX_BOUNCES:
            continue
        position_m = np.array([coordinate for coordinate, _ in parts])
        if np.linalg.norm(position_m) > max_path_m:
            continue
        if room.table and position_m[2] < -room.table.distance_m:
            on_top = parts[2][1][0] is top
            if _meets_table(room.table, position_m, float(z)) != on_top:
                continue
        flips = np.diag([(-1.0) ** len(sides) for _, sides in parts])
        images.append(Image(axes @ position_m, axes @ flips @ axes.T, bounces))
    return images


def _along_axis(
    source_m: float, upper: Boundary | None, lower: Boundary | None
) -> Iterator[tuple[float, tuple[Boundary, ...]]]:
    """Coordinates of the source and of its images between two facing boundaries, each with what it bounced off."""
    yield source_m, ()
    for first_sign in (1, -1):
        coordinate_m, sign = source_m, first_sign
        bounces: tuple[Boundary, ...] = ()
        while len(bounces) < MAX_BOUNCES and (boundary := upper if sign > 0 else lower):
            coordinate_m, bounces, sign = 2 * sign * boundary.distance_m - coordinate_m, (*bounces, boundary), -sign
            yield coordinate_m, bounces


def _meets_table(table: Table, image_m: Floats, source_z_m: float) -> bool:
    """Whether the ray from an image below passes the table's plane within its rim, as it leaves or as it returns."""
    run = float(np.hypot(image_m[0], image_m[1])) / -image_m[2]
    return bool(run * min(table.distance_m, abs(table.distance_m + source_z_m)) < table.radius_m)
