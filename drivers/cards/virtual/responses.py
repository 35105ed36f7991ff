"""What a virtual device's microphones hear of its loudspeaker in a room.

This shares no model of propagation or directivity with the wall finder, so that each is a check on the other.
"""

import numpy as np

from wallsense.drivers.cards.virtual.device import ORIGIN_SAMPLE, VirtualDevice, unit
from wallsense.drivers.cards.virtual.images import Image, find_images
from wallsense.drivers.cards.virtual.loudspeaker import shelf
from wallsense.drivers.cards.virtual.room import Room
from wallsense.dsp import fft
from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.geometry import speed_of_sound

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
