"""The impulse responses from a virtual device's loudspeaker to its microphones in a room.

The direct sound and the early echoes come from the image-source method: each boundary mirrors the loudspeaker, and each
image is heard with the loudspeaker's response in the direction in which its ray left. Later sound is a reverberant tail
of decaying noise, which arrives as plane waves from all around.

This shares no model of propagation or directivity with the wall finder, so that each is a check on the other.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.drivers.cards.virtual.device import (
    ORIGIN_SAMPLE,
    VirtualDevice,
    delay_spectrum,
    shelf_filter,
    unit_vectors,
)
from wallsense.drivers.cards.virtual.room import Boundary, Room, Table
from wallsense.dsp import fft
from wallsense.dsp.geometry import heading, speed_of_sound

# The early echoes. Those with more bounces or a longer path are left to the tail.
MAX_BOUNCES = 4
MAX_PATH_M = 14.0  # This is longer than the echo's path from the furthest wall that can be searched for.
EARLY_S = 0.06  # the length of the early part, which holds the longest path and the pulse at its end
AIR_LOSS_AT_10_KHZ = 0.017  # in nepers per metre, which is 0.15 dB. It grows with the square of the frequency.

# The reverberant tail.
TAIL_S = 0.3  # its length
TAIL_RISE_S = (0.005, 0.04)  # Between these times after the direct sound, it grows to the level of a diffuse field.
TAIL_WAVES = 12  # the number of plane waves that it is made of
OPEN_SIDE_M = 3.0  # In the room's volume, which sets the tail's level, a missing boundary counts as this far away.


def impulse_responses(device: VirtualDevice, room: Room, at_seat: bool = False) -> Floats:
    """[microphones, samples] at the device's rate and on its profile's scale, emitting at `ORIGIN_SAMPLE`.

    With `at_seat`, the tail's waves leave from the loudspeaker's own position, and not from the array's centre. Drivers
    that play together then cancel in the tail as they do in the direct sound, and a seat hears little but the tail.
    """
    size = fft.fast_size(round(EARLY_S * device.sample_rate))
    frequencies_hz = device.frequencies_hz(size)
    spectra = device.direct(frequencies_hz, room.temperature_c)
    spectra += sum(scatterer.echo(device, room, frequencies_hz) for scatterer in room.scatterers)
    for image in _find_images(room, device.loudspeaker_m):
        spectra += _echo(device, image, frequencies_hz, room.temperature_c)
    early = device.to_samples(spectra, size)
    if not room.reverberation_s:
        return early
    responses = _reverberant_tail(device, room, at_seat)
    responses[:, :size] += early
    return responses


def room_axes(room: Room) -> Floats:
    """The matrix [3, 3] that takes a vector along the room's axes into the device's frame."""
    return np.stack([heading(-room.turn_deg), heading(90 - room.turn_deg), np.array([0.0, 0.0, 1.0])], axis=1)


@dataclass(frozen=True, slots=True, eq=False)
class _Image:
    """A mirror image of the loudspeaker."""

    position_m: Floats  # [3], in the device's frame
    mirror: Floats  # [3, 3]: turns a ray that leaves the image into the ray that left the loudspeaker
    bounces: tuple[Boundary, ...]


class _Coordinate(NamedTuple):
    """An image's place along one of the room's axes, and the boundaries across that axis which mirrored it there."""

    position_m: float
    bounces: tuple[Boundary, ...]


def _find_images(room: Room, loudspeaker_m: Floats) -> list[_Image]:
    """The loudspeaker's images that can be heard. In a box, the reflections along the three axes are independent."""
    axes = room_axes(room)
    x_m, y_m, z_m = loudspeaker_m @ axes
    xs = _mirror_along_axis(x_m, room.front, room.back)
    ys = _mirror_along_axis(y_m, room.left, room.right)
    zs = list(_mirror_along_axis(z_m, room.ceiling, room.floor))
    in_table = None
    if room.table:
        table_top = Boundary(room.table.distance_m, room.table.reflectance)
        in_table = _Coordinate(-2 * table_top.distance_m - z_m, (table_top,))
        zs.append(in_table)

    images = []
    for x, y, z in product(xs, ys, zs):
        bounces = x.bounces + y.bounces + z.bounces
        if not 0 < len(bounces) <= MAX_BOUNCES:
            continue
        position_m = np.array([x.position_m, y.position_m, z.position_m])
        if np.linalg.norm(position_m) > MAX_PATH_M:
            continue
        # The table's own images are heard only if their ray meets it. Any other from below is heard only if it misses.
        if room.table and z.position_m < -room.table.distance_m:
            is_mirrored_by_table = z is in_table
            if _meets_table(room.table, position_m, float(z_m)) != is_mirrored_by_table:
                continue
        flips = np.diag([(-1.0) ** len(coordinate.bounces) for coordinate in (x, y, z)])
        images.append(_Image(axes @ position_m, axes @ flips @ axes.T, bounces))
    return images


def _mirror_along_axis(source_m: float, upper: Boundary | None, lower: Boundary | None) -> Iterator[_Coordinate]:
    """The source itself, and its images between two facing boundaries. `upper` lies on the axis's positive side."""
    yield _Coordinate(source_m, ())
    for first_side in (1, -1):
        position_m, side = source_m, first_side
        bounces: tuple[Boundary, ...] = ()
        while len(bounces) < MAX_BOUNCES:
            boundary = upper if side > 0 else lower
            if boundary is None:
                break
            position_m = 2 * side * boundary.distance_m - position_m
            bounces += (boundary,)
            side = -side
            yield _Coordinate(position_m, bounces)


def _meets_table(table: Table, image_m: Floats, loudspeaker_z_m: float) -> bool:
    """Whether the ray from an image below the table crosses the top within its rim, on the way down or back up."""
    run_per_drop = float(np.hypot(image_m[0], image_m[1])) / -image_m[2]
    drop_m = min(table.distance_m, abs(table.distance_m + loudspeaker_z_m))  # from the array or the loudspeaker
    return bool(run_per_drop * drop_m < table.radius_m)


def _echo(device: VirtualDevice, image: _Image, frequencies_hz: Floats, temperature_c: float) -> Complexes:
    """The spectra [microphones, bins] from one image, after the losses in the air and at each bounce."""
    path_m = float(np.linalg.norm(image.position_m))
    gain: Complexes = np.exp(-AIR_LOSS_AT_10_KHZ * path_m * (frequencies_hz / 1e4) ** 2).astype(np.complex64)
    for boundary in image.bounces:
        gain *= boundary.reflectance
        if np.isfinite(boundary.dull_above_hz):
            gain *= shelf_filter(0.0, boundary.dull_above_hz, frequencies_hz)
    return gain * device.echo(image.position_m, image.mirror, frequencies_hz, temperature_c)


def _reverberant_tail(device: VirtualDevice, room: Room, at_seat: bool) -> Floats:
    """[microphones, samples] of decaying noise. It comes as plane waves, so close microphones hear the same bass."""
    size = fft.fast_size(round(TAIL_S * device.sample_rate))
    frequencies_hz = device.frequencies_hz(size)
    pairs = ((room.front, room.back), (room.left, room.right), (room.floor, room.ceiling))
    distances_m = np.array([[side.distance_m if side else OPEN_SIDE_M for side in pair] for pair in pairs])

    # The placement is the seed, so the same placement always gives the same tail, and any other a new one.
    random = np.random.default_rng([*np.round(distances_m.ravel() * 1e4).astype(int), round(room.turn_deg % 360 * 100)])
    spectra = np.zeros((len(device.microphones_m), len(frequencies_hz)), np.complex64)
    for departure, arrival in unit_vectors(random.normal(size=(TAIL_WAVES, 2, 3))):
        noise = fft.rfft(random.standard_normal(size, np.float32), size)
        received = device.receive_from_afar(arrival, frequencies_hz)
        if at_seat:
            received *= delay_spectrum(-float(departure @ device.loudspeaker_m), frequencies_hz)
        spectra += noise * device.loudspeaker.response(departure, frequencies_hz) * received
    spectra *= shelf_filter(0.2, 6000.0, frequencies_hz)  # Furnishings and the air absorb the treble first.

    # There is one image in each room-sized cell of space, and its pressure falls as 1/r. So before the decay, every
    # sample receives the same energy.
    volume_m3 = np.prod(distances_m.sum(axis=1))
    energy_per_sample = 4 * np.pi * speed_of_sound(room.temperature_c) / (volume_m3 * device.sample_rate)
    times_s = (np.arange(size) - ORIGIN_SAMPLE) / device.sample_rate
    fade_in = np.interp(times_s - device.direct_flight_s, TAIL_RISE_S, (0, 1))
    fade_out = np.minimum(10 - 10 * times_s / times_s[-1], 1)  # over the last tenth
    decay = 10 ** (-3 * times_s / room.reverberation_s)
    envelope = np.sqrt(energy_per_sample / TAIL_WAVES) * (fade_in * fade_out) * decay
    tail: Floats = device.to_samples(spectra, size) * envelope.astype(np.float32)
    return tail
