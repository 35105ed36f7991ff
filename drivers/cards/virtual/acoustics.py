"""Where a box room mirrors the loudspeaker.

What a virtual device's microphones hear of its loudspeaker in a room.

This shares no model of propagation or directivity with the wall finder, so that each is a check on the other.

A loudspeaker that a virtual card feeds: one of the device's own, or its partner.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.drivers.cards.virtual.device import ORIGIN_SAMPLE, VirtualDevice, shelf, unit
from wallsense.drivers.cards.virtual.room import SIDES, Boundary, Room, Table
from wallsense.dsp import fft
from wallsense.dsp.geometry import heading, speed_of_sound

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


MAX_PATH_M = 14.0  # past the echo of the furthest wall that can be searched for
EARLY_S = 0.06  # holds the longest path and the pulse after it
TAIL_S = 0.3
TAIL_RISE_S = (0.005, 0.04)  # over which scattered sound grows to the level of a diffuse field
TAIL_WAVES = 12
OPEN_SIDE_M = 3.0  # stands for a missing boundary in the room's volume
AIR_PER_M_AT_10_KHZ = 0.017  # of pressure, 0.15 dB; it grows with the square of the frequency


def impulse_responses(device: VirtualDevice, room: Room) -> Floats:
    """[microphones, samples] at the device's rate and on its profile's scale. It emits at `ORIGIN_SAMPLE`."""
    size = fft.fast_size(round(EARLY_S * device.sample_rate))
    frequencies_hz = device.frequencies_hz(size)
    spectra = device.direct(frequencies_hz, room.temperature_c)
    spectra += sum(scatterer.echo(device, room, frequencies_hz) for scatterer in room.scatterers)
    for image in find_images(room, device.loudspeaker_m, MAX_PATH_M):
        spectra += _mirrored(device, image, frequencies_hz, room.temperature_c)
    early = device.converted(spectra, size)
    if not room.reverberation_s:
        return early
    responses = _tail(device, room)
    responses[:, :size] += early
    return responses


def _mirrored(device: VirtualDevice, image: Image, frequencies_hz: Floats, temperature_c: float) -> Complexes:
    path_m = float(np.linalg.norm(image.position_m))
    loss: Complexes = np.exp(-AIR_PER_M_AT_10_KHZ * path_m * (frequencies_hz / 1e4) ** 2).astype(np.complex64)
    for boundary in image.bounces:
        loss *= boundary.reflectance
        if np.isfinite(boundary.dull_above_hz):
            loss *= shelf(0.0, boundary.dull_above_hz, frequencies_hz)
    return loss * device.echo(image.position_m, image.mirror, frequencies_hz, temperature_c)


def _tail(device: VirtualDevice, room: Room) -> Floats:
    """Decaying noise from all around, so that close microphones hear its bass alike."""
    size = fft.fast_size(round(TAIL_S * device.sample_rate))
    frequencies_hz = device.frequencies_hz(size)
    pairs = ((room.front, room.back), (room.left, room.right), (room.floor, room.ceiling))
    distances_m = np.array([[side.distance_m if side else OPEN_SIDE_M for side in pair] for pair in pairs])
    # Seeded by the placement: the same one gives the same tail, and any other a new one.
    random = np.random.default_rng([*np.round(distances_m.ravel() * 1e4).astype(int), round(room.turn_deg % 360 * 100)])
    spectra = np.zeros((len(device.microphones_m), len(frequencies_hz)), np.complex64)
    for leaving, towards in unit(random.normal(size=(TAIL_WAVES, 2, 3))):
        noise = fft.rfft(random.standard_normal(size, np.float32), size)
        heard = device.receive_from_afar(towards, frequencies_hz)
        spectra += noise * device.loudspeaker.response(leaving, frequencies_hz) * heard
    spectra *= shelf(0.2, 6000.0, frequencies_hz)  # furnishings and the air take the treble first
    times_s = (np.arange(size) - ORIGIN_SAMPLE) / device.sample_rate
    # Images fill space at one a room's volume and fall as 1/r, so each sample receives the same energy.
    energy = 4 * np.pi * speed_of_sound(room.temperature_c) / (np.prod(distances_m.sum(1)) * device.sample_rate)
    rise = np.interp(times_s - device.direct_flight_s, TAIL_RISE_S, (0, 1)) * np.minimum(
        10 - 10 * times_s / times_s[-1], 1
    )
    envelope = np.sqrt(energy / TAIL_WAVES) * rise * 10 ** (-3 * times_s / room.reverberation_s)
    tail: Floats = device.converted(spectra, size) * envelope.astype(np.float32)
    return tail


CLEAR_OF_WALL = 0.8  # of the way to the wall ahead: a partner stands no further


@dataclass(frozen=True, slots=True, eq=False)
class Source:
    """A partner is like `device`, but stands `apart_m` along the nearest wall, and plays `delay_s` late."""

    device: VirtualDevice
    outputs: tuple[int, ...] = (0,)
    apart_m: float = 0.0
    delay_s: float = 0.0

    def responses(self, room: Room) -> Floats:
        """[microphones, samples]."""
        device = self.device
        if self.apart_m:
            device = replace(device, loudspeaker_m=device.loudspeaker_m + self._offset_m(room), direct_path=None)
        return np.pad(impulse_responses(device, room), ((0, 0), (round(self.delay_s * device.sample_rate), 0)))

    def _offset_m(self, room: Room) -> Floats:
        """Towards the side that has more room."""
        gaps_m = [side.distance_m if (side := getattr(room, name)) else np.inf for name in SIDES]
        nearest = int(np.argmin(gaps_m))
        side = max((nearest + 1) % 4, (nearest - 1) % 4, key=gaps_m.__getitem__)
        offset_m: Floats = min(self.apart_m, CLEAR_OF_WALL * gaps_m[side]) * heading(90 * side - room.turn_deg)
        return offset_m
