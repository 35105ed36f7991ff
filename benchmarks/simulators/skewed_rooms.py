"""Rooms without right angles, from another simulator: pyroomacoustics traces them and the loudspeaker's rays."""

from typing import Any

import numpy as np
import pyroomacoustics

from wallsense.base.arrays import Floats
from wallsense.drivers.cards.virtual.device import VirtualDevice
from wallsense.drivers.cards.virtual.room import Room
from wallsense.dsp.geometry import heading, speed_of_sound
from wallsense.dsp.report import Wall

MAX_ORDER = 4
PULSE_SAMPLES = 1024
SKEW_DEG = 20.0  # the most that each wall is turned from square
FOOT_MARGIN_M = 0.1  # a wall that ends nearer than this to its perpendicular has no clear echo of its own


class _Pattern(pyroomacoustics.directivities.Directivity):  # type: ignore[misc]
    """The virtual loudspeaker, as an impulse response for each ray that pyroomacoustics asks about."""

    is_impulse_response = True
    filter_len_ir = PULSE_SAMPLES

    def __init__(self, device: VirtualDevice) -> None:
        self.device = device

    def get_response(self, azimuth: Floats, colatitude: Floats, **_: Any) -> Floats:
        return self.get_response_cartesian(pyroomacoustics.doa.spher2cart(azimuth, colatitude).T)

    def get_response_cartesian(self, directions: Floats, **_: Any) -> Floats:
        spectra = self.device.loudspeaker.response(directions, self.device.frequencies_hz(PULSE_SAMPLES))
        return self.device.converted(spectra, PULSE_SAMPLES)

    def sample_rays(self, *_: Any, **__: Any) -> None:
        raise NotImplementedError("Only image sources are used.")


def skewed_room(device: VirtualDevice, box: Room, random: np.random.Generator) -> tuple[Floats, tuple[Wall, ...]]:
    """The impulse responses and the walls of `box` with every wall turned, and sometimes a corner cut off."""
    assert box.floor is not None
    assert box.ceiling is not None
    while (corners_m := _corners_m(walls := _skew(box, random))) is None:
        pass
    materials = [_material(wall.reflectance) for wall in walls]
    room = pyroomacoustics.Room.from_corners(
        corners_m.T, fs=device.sample_rate, max_order=MAX_ORDER, materials=materials
    )
    levels = {"floor": _material(box.floor.reflectance), "ceiling": _material(box.ceiling.reflectance)}
    room.extrude(box.floor.distance_m + box.ceiling.distance_m, materials=levels)
    room.set_sound_speed(speed_of_sound(box.temperature_c))
    centre_m = np.array([0, 0, box.floor.distance_m])
    # `add_source` passes over a directivity whose class it does not know.
    room.add(pyroomacoustics.SoundSource(centre_m + device.loudspeaker_m, directivity=_Pattern(device)))
    room.add_microphone_array((centre_m + device.microphones_m).T)
    room.compute_rir()
    length = min(len(response) for (response,) in room.rir)
    responses = np.array([response[:length] for (response,) in room.rir])
    return responses, tuple(sorted(walls, key=lambda wall: wall.distance_m))


def _material(reflectance: float) -> Any:
    return pyroomacoustics.Material(1 - reflectance**2)


def _skew(box: Room, random: np.random.Generator) -> list[Wall]:
    """Anticlockwise."""
    walls = [
        Wall(wall.distance_m, (wall.azimuth_deg + random.uniform(-SKEW_DEG, SKEW_DEG)) % 360, wall.reflectance)
        for wall in box.walls()
    ]
    if random.random() < 0.5:
        walls.append(Wall(random.uniform(0.5, 3.5), random.uniform(0, 360), random.uniform(0.6, 0.97)))
    return sorted(walls, key=lambda wall: wall.azimuth_deg)


def _corners_m(walls: list[Wall]) -> Floats | None:
    """[walls, 2]: where each begins. None unless every wall's perpendicular meets it well clear of its ends."""
    normals = heading([wall.azimuth_deg for wall in walls])[:, :2]
    distances_m = np.array([wall.distance_m for wall in walls])
    behind_m = distances_m - (normals * distances_m[:, None]) @ normals.T
    if np.any(behind_m[~np.eye(len(walls), dtype=bool)] < FOOT_MARGIN_M):
        return None
    pairs = [[index - 1, index] for index in range(len(walls))]
    return np.array([np.linalg.solve(normals[pair], distances_m[pair]) for pair in pairs])
