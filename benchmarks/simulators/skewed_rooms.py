"""Rooms without right angles, simulated by pyroomacoustics, which is independent of the product's virtual room."""

from typing import Any

import numpy as np
import pyroomacoustics

from wallsense.base.arrays import Floats
from wallsense.drivers.cards.virtual.device import VirtualDevice
from wallsense.drivers.cards.virtual.room import Room
from wallsense.dsp.geometry import heading, speed_of_sound
from wallsense.dsp.report import Wall

MAX_ORDER = 4  # the highest order of reflection
PULSE_SAMPLES = 1024  # length of the loudspeaker's impulse response in each direction
SKEW_DEG = 20.0  # the largest angle by which a wall is turned from square
# Least distance from a wall's nearest point to any other wall. A wall that ends closer to that point has no clear echo
# of its own.
FOOT_MARGIN_M = 0.1


class _Pattern(pyroomacoustics.directivities.Directivity):  # type: ignore[misc]
    """The virtual loudspeaker's directivity, as an impulse response for each direction that pyroomacoustics needs."""

    is_impulse_response = True
    filter_len_ir = PULSE_SAMPLES

    def __init__(self, device: VirtualDevice) -> None:
        self.device = device

    def get_response(self, azimuth: Floats, colatitude: Floats, **_: Any) -> Floats:
        return self.get_response_cartesian(pyroomacoustics.doa.spher2cart(azimuth, colatitude).T)

    def get_response_cartesian(self, directions: Floats, **_: Any) -> Floats:
        spectra = self.device.loudspeaker.response(directions, self.device.frequencies_hz(PULSE_SAMPLES))
        return self.device.to_samples(spectra, PULSE_SAMPLES)

    def sample_rays(self, *_: Any, **__: Any) -> None:
        raise NotImplementedError("Only image sources are used.")


def skewed_room(device: VirtualDevice, box: Room, random: np.random.Generator) -> tuple[Floats, tuple[Wall, ...]]:
    """Turn every wall of `box` by a random angle, and sometimes cut off a corner with a fifth wall.

    Returns the impulse responses [microphones, samples], and the walls with the nearest first.
    """
    assert box.floor is not None
    assert box.ceiling is not None
    corners_m = None
    while corners_m is None:
        walls = _skew(box, random)
        corners_m = _corners_m(walls)
    materials = [_material(wall.reflectance) for wall in walls]
    room = pyroomacoustics.Room.from_corners(
        corners_m.T, fs=device.sample_rate, max_order=MAX_ORDER, materials=materials
    )
    levels = {"floor": _material(box.floor.reflectance), "ceiling": _material(box.ceiling.reflectance)}
    room.extrude(box.floor.distance_m + box.ceiling.distance_m, materials=levels)
    room.set_sound_speed(speed_of_sound(box.temperature_c))
    centre_m = np.array([0, 0, box.floor.distance_m])
    # `add_source` ignores a directivity whose class it does not know, so the source is added directly.
    room.add(pyroomacoustics.SoundSource(centre_m + device.loudspeaker_m, directivity=_Pattern(device)))
    room.add_microphone_array((centre_m + device.microphones_m).T)
    room.compute_rir()
    length = min(len(response) for (response,) in room.rir)
    responses = np.array([response[:length] for (response,) in room.rir])
    return responses, tuple(sorted(walls, key=lambda wall: wall.distance_m))


def _material(reflectance: float) -> Any:
    return pyroomacoustics.Material(1 - reflectance**2)


def _skew(box: Room, random: np.random.Generator) -> list[Wall]:
    """The box's walls turned at random, half of the time with a fifth wall, in anticlockwise order."""
    walls = [
        Wall(wall.distance_m, (wall.azimuth_deg + random.uniform(-SKEW_DEG, SKEW_DEG)) % 360, wall.reflectance)
        for wall in box.walls()
    ]
    if random.random() < 0.5:
        walls.append(Wall(random.uniform(0.5, 3.5), random.uniform(0, 360), random.uniform(0.6, 0.97)))
    return sorted(walls, key=lambda wall: wall.azimuth_deg)


def _corners_m(walls: list[Wall]) -> Floats | None:
    """The corner at which each wall begins, as [walls, 2] in metres.

    Returns None if any wall's nearest point is not at least FOOT_MARGIN_M inside all the other walls.
    """
    normals = heading([wall.azimuth_deg for wall in walls])[:, :2]
    distances_m = np.array([wall.distance_m for wall in walls])
    clearances_m = distances_m - (normals * distances_m[:, None]) @ normals.T
    if np.any(clearances_m[~np.eye(len(walls), dtype=bool)] < FOOT_MARGIN_M):
        return None
    pairs = [[index - 1, index] for index in range(len(walls))]
    return np.array([np.linalg.solve(normals[pair], distances_m[pair]) for pair in pairs])
