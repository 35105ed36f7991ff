"""Small objects for the virtual room, and functions that move or turn the device in it."""

from dataclasses import dataclass, replace

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.drivers.cards.virtual.acoustics import room_axes
from wallsense.drivers.cards.virtual.device import VirtualDevice, delay_spectrum, shelf_filter, unit_vectors
from wallsense.drivers.cards.virtual.room import SIDES, Room
from wallsense.dsp.errors import InputError
from wallsense.dsp.geometry import speed_of_sound


@dataclass(frozen=True, slots=True)
class Scatterer:
    """A small hard object, such as a vase."""

    position_m: tuple[float, float, float]  # from the array's centre, along the room's axes
    radius_m: float = 0.04

    def echo(self, device: VirtualDevice, room: Room, frequencies_hz: Floats) -> Complexes:
        """The spectra [microphones, frequencies] of the object's echo.

        The object is modelled as a rigid sphere. At wavelengths shorter than its circumference, it scatters an
        amplitude of radius / (2 × distance) times the incident one.
        """
        speed_m_s = speed_of_sound(room.temperature_c)
        position_m = room_axes(room) @ np.array(self.position_m)
        ray_m = position_m - device.loudspeaker_m
        path_m = float(np.linalg.norm(ray_m))
        treble = (1 - shelf_filter(0.0, speed_m_s / (4 * np.pi * self.radius_m), frequencies_hz)) ** 2
        lit = device.loudspeaker.response(unit_vectors(ray_m), frequencies_hz) * delay_spectrum(
            path_m, frequencies_hz, speed_m_s
        )
        heard = device.receive(position_m, frequencies_hz, room.temperature_c)
        return self.radius_m / (2 * path_m) * treble * lit * heard


def turned(room: Room, degrees: float) -> Room:
    """The room after the device has turned anticlockwise, which lowers every wall's azimuth by `degrees`."""
    return replace(room, turn_deg=room.turn_deg + degrees)


def moved(room: Room, to_front_m: float, to_left_m: float = 0.0) -> Room:
    """The room after the device has moved by these distances towards the front wall and the left wall."""
    sides = {}
    for name, step_m in zip(SIDES, (to_front_m, to_left_m, -to_front_m, -to_left_m), strict=True):
        if side := getattr(room, name):
            if step_m >= side.distance_m:
                raise InputError("bad_room", f"The device is outside the virtual room, past its {name}. Move it in.")
            sides[name] = replace(side, distance_m=side.distance_m - step_m)
    scatterers = tuple(
        replace(item, position_m=(x - to_front_m, y - to_left_m, z))
        for item in room.scatterers
        for x, y, z in [item.position_m]
    )
    return replace(room, scatterers=scatterers, **sides)
