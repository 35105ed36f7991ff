"""The likelihood ratio of a reflector: how much likelier the responses are with its echo than without.

All sound that has not been explained counts as noise, of unknown level in each time-frequency cell. The likelihood
ratio is then the product, over the cells, of the factor by which subtracting the echo lowers the cell's power. A cell
that is full of clutter gives a factor near 1. A cell that is quiet where sound was predicted gives one below 1.

These loops take most of the search's time, so they are laid out for the compiler to vectorise. An echo covers only a
few cells of each band. The cells of a whole batch of reflectors are therefore packed side by side into slots, and the
inner loops run along the slots. Indexes are unsigned, which spares numba a check for negative ones.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import float32, uint64
from numpy.typing import NDArray

from wallsense.base.arrays import Complexes, Floats, Integers
from wallsense.dsp.jit import compiled
from wallsense.dsp.walls.planes import Rays

FRAMES = 8  # the length of a pulse in each band
LEAD_FRAMES = 2  # how many of those frames come before the pulse's arrival
PHASES = 16  # fractional delays for each frame. With fewer, their steps show in a wall's azimuth
EARLY_FRAMES = 6  # the frames of each band that come before the emission
# The power of a predicted echo's error, relative to the echo. Echoes are predicted to about 13 dB, so a closer fit
# than that is no better evidence.
MODEL_ERROR = 0.05
SHADING = 1.0  # the time constant, in samples, of the low-pass by which the cabinet shades a vertical ray
PHASORS = np.exp(-2j * np.pi * np.arange(512) / 512)  # around the unit circle. A look-up is quicker than a sine
BATCH = 16  # reflectors at a time: enough for long loops, and few enough for the processor's cache

# A ray that carries sound, with all that is the same in every band.
_AUDIBLE_RAY = np.dtype(
    [
        ("flight", np.float64),
        ("amplitude", np.float64),
        ("steepness", np.float64),
        ("blend", np.float64),  # how far the ray lies from the calibrated angle below it towards the one above
        ("row_below", np.uint32),  # where the pulses of those two angles begin in a band's table
        ("row_above", np.uint32),
        ("path", np.uint32),
        ("way", np.uint32),
        ("microphone", np.uint32),
    ],
    align=True,
)


class Bands(NamedTuple):
    """The frequency bands. The cells of all bands lie in one array, band after band."""

    centres: Floats  # [bands], in radians a sample
    hops: Integers  # [bands]: the samples between frames
    starts: Integers  # [bands + 1]: the index of each band's first cell
    freedoms: Floats  # [bands]: how many independent values the microphones give of a diffuse field
    whitening: Floats  # [bands, microphones, microphones], lower triangular


class Cells(NamedTuple):
    """What remains to be explained in each time-frequency cell."""

    residual: Complexes  # [cells, microphones], whitened
    floor: Floats  # [cells]: the power below which a residual means nothing
    # The loudspeaker's own ringing reaches the microphones as its direct sound does, and says nothing of a reflector.
    ringing_patterns: Complexes  # [bands, microphones]: that pattern across the array, of unit length
    ringing_fractions: Floats  # [cells], from 0 to 1: how much of the power in that pattern is ringing, and ignored


class _Slots(NamedTuple):
    """Room for the echoes of one batch of reflectors in one band. Each slot holds one cell of one reflector."""

    echoes: Floats  # [air or table, microphones, real or imaginary, slots]
    cells: NDArray[np.uint32]  # [slots]
    reflectors: NDArray[np.uint32]  # [slots], counted from the first of the batch


def power(values: Complexes) -> Floats:
    """The power [cells] of values [cells, microphones], summed over the microphones."""
    powers: Floats = np.sum(values.real**2 + values.imag**2, 1)
    return powers


@compiled
def likelihoods(
    bands: Bands, pulses: Complexes, cells: Cells, rays: Rays, gains: Floats, options: Floats, planted: bool
) -> Floats:
    """The likelihood ratios [reflectors, bands, options] of reflectors, each taken by itself.

    Args:
        pulses: The loudspeaker's pulses, from `FilterBank.tabulate`.
        rays: [reflectors, paths, air or table, microphones].
        gains: [paths, bands]: the gain of each path. If it has fewer bands than `bands`, the rest get ratios of 1.
        options: [air or table, options]: the reflectances to try.
        planted: Give the ratios that would result if the echo of the first option were added to the responses.
    """
    ratios = np.ones((len(rays), len(bands.hops), options.shape[1]), float32)
    audible, first_rays = _audible_rays(rays, pulses)
    slots, reflectances = _empty_slots(bands, min(len(rays), BATCH), rays.shape[3]), options.astype(float32)
    for band in range(gains.shape[1]):
        for first in range(0, len(rays), BATCH):
            count = _render(bands, band, pulses, audible, first_rays[first : first + BATCH + 1], gains, slots)
            products = _inner_products(cells, band, slots, count)
            _multiply_ratios(products, cells.floor, slots, reflectances, planted, ratios[first:], uint64(band))
    return ratios


@compiled
def subtract(bands: Bands, pulses: Complexes, cells: Cells, rays: Rays, gains: Floats, reflectances: Floats) -> None:
    """Subtract one reflector from `cells`, in place, and add the error of its model to their floor.

    `reflectances` is [air or table, bands]. The other arguments are those of `likelihoods`.
    """
    audible, first_rays = _audible_rays(rays, pulses)
    slots = _empty_slots(bands, 1, rays.shape[3])
    for band in range(len(bands.hops)):
        for slot in range(_render(bands, band, pulses, audible, first_rays[:2], gains, slots)):
            for microphone in range(rays.shape[3]):
                in_air = complex(slots.echoes[0, microphone, 0, slot], slots.echoes[0, microphone, 1, slot])
                by_table = complex(slots.echoes[1, microphone, 0, slot], slots.echoes[1, microphone, 1, slot])
                echo = reflectances[0, band] * in_air + reflectances[1, band] * by_table
                cells.residual[slots.cells[slot], microphone] -= echo
                cells.floor[slots.cells[slot]] += MODEL_ERROR * (echo.real**2 + echo.imag**2)


@compiled
def _audible_rays(rays: Rays, pulses: Complexes) -> tuple[NDArray[Any], NDArray[uint64]]:
    """The rays that carry sound, in one list, and the index [reflectors + 1] of each reflector's first."""
    reflectors, paths, ways, microphones = rays.shape
    angles, capsules = pulses.shape[1:3]
    audible = np.empty(reflectors * paths * ways * microphones, _AUDIBLE_RAY)
    first_rays, count = np.zeros(reflectors + 1, uint64), 0
    for reflector in range(reflectors):
        for path, way, microphone in np.ndindex(paths, ways, microphones):
            ray = rays[reflector, path, way, microphone]
            if ray["amplitude"] == 0:
                continue
            place = (ray["emission"] - np.floor(ray["emission"])) * angles
            below = min(int(place), angles - 1)
            above = below + 1 if below + 1 < angles else 0
            capsule = microphone if capsules > 1 else 0
            entry = audible[count]
            entry.flight, entry.amplitude, entry.steepness = ray["flight"], ray["amplitude"], ray["steepness"]
            entry.blend = place - below
            entry.row_below = (below * capsules + capsule) * (PHASES + 1)
            entry.row_above = (above * capsules + capsule) * (PHASES + 1)
            entry.path, entry.way, entry.microphone = path, way, microphone
            count += 1
        first_rays[reflector + 1] = count
    return audible, first_rays


@compiled
def _empty_slots(bands: Bands, reflectors: int, microphones: int) -> _Slots:
    """Enough for every reflector to cover the whole of the last band, which has the most cells."""
    # An odd size keeps the rows from all falling on the same lines of the processor's cache.
    size = reflectors * (bands.starts[-1] - bands.starts[-2]) + 9
    return _Slots(np.empty((2, microphones, 2, size), float32), np.empty(size, np.uint32), np.empty(size, np.uint32))


@compiled
def _render(
    bands: Bands,
    band: int,
    pulses: Complexes,
    rays: NDArray[Any],
    first_rays: NDArray[uint64],
    gains: Floats,
    slots: _Slots,
) -> uint64:
    """Fill `slots` with the whitened echoes of a batch of reflectors in one band. Returns how many slots they use."""
    first_slots, count = _assign_slots(bands, band, rays, first_rays, slots)
    echoes, table = slots.echoes, pulses[band].reshape(-1, FRAMES)
    for way in range(uint64(2)):
        for microphone in range(uint64(echoes.shape[1])):
            for slot in range(count):
                echoes[way, microphone, 0, slot] = echoes[way, microphone, 1, slot] = 0
    centre, frames_a_sample = bands.centres[band], 1 / bands.hops[band]
    for index in range(uint64(len(first_slots))):
        if first_slots[index] < 0:
            continue
        ray, first_slot = rays[first_rays[0] + index], uint64(first_slots[index])
        arrival = ray.flight * frames_a_sample
        phase = np.uint32((np.floor(arrival) + 1 - arrival) * PHASES + 0.5)
        carrier = PHASORS[uint64(int(centre * ray.flight * (len(PHASORS) / 2 / np.pi) + 0.5)) % uint64(len(PHASORS))]
        size = gains[ray.path, uint64(band)] * ray.amplitude / (1 + SHADING * ray.steepness * centre)
        weight = complex(size * carrier.real, size * carrier.imag)
        weight_above = np.complex64(complex(ray.blend * weight.real, ray.blend * weight.imag))
        weight_below = np.complex64(weight) - weight_above
        below, above, way, microphone = ray.row_below + phase, ray.row_above + phase, ray.way, ray.microphone
        for frame in range(uint64(FRAMES)):
            pulse = weight_below * table[below, frame] + weight_above * table[above, frame]
            echoes[way, microphone, 0, first_slot + frame] += pulse.real
            echoes[way, microphone, 1, first_slot + frame] += pulse.imag
    _whiten(bands.whitening[band], echoes, count)
    return count


@compiled
def _assign_slots(
    bands: Bands, band: int, rays: NDArray[Any], first_rays: NDArray[uint64], slots: _Slots
) -> tuple[Integers, uint64]:
    """Give a slot to each cell that a reflector of the batch covers.

    Returns:
        The slot in which each ray's pulse begins, or -1 if the pulse does not fit in the band's cells.
        The number of slots in use.
    """
    first_cell, frames = uint64(bands.starts[band]), bands.starts[band + 1] - bands.starts[band]
    frames_a_sample, offset, count = 1 / bands.hops[band], first_rays[0], uint64(0)
    firsts = np.full(first_rays[-1] - offset, -1)  # each pulse's first frame, and then its first slot
    pulse_begins, slot_of_frame = np.zeros(frames, np.bool_), np.empty(frames, np.int64)
    for reflector in range(len(first_rays) - 1):
        begin, end = first_rays[reflector] - offset, first_rays[reflector + 1] - offset
        earliest, latest = frames, 0
        for index in range(begin, end):
            first = int(rays[offset + index].flight * frames_a_sample + EARLY_FRAMES) - LEAD_FRAMES
            if 0 <= first <= frames - FRAMES:
                firsts[index], pulse_begins[uint64(first)] = first, True
                earliest, latest = min(earliest, first), max(latest, first + FRAMES)
        covered_until = uint64(0)
        for frame in range(uint64(earliest), uint64(latest)):
            if pulse_begins[frame]:
                pulse_begins[frame], covered_until = False, frame + uint64(FRAMES)
            if frame < covered_until:
                slot_of_frame[frame], slots.cells[count], slots.reflectors[count] = count, first_cell + frame, reflector
                count += uint64(1)
        for index in range(begin, end):
            if firsts[index] >= 0:
                firsts[index] = slot_of_frame[uint64(firsts[index])]
    return firsts, count


@compiled
def _whiten(whitening: Floats, echoes: Floats, count: uint64) -> None:
    """Multiply the echoes in the first `count` slots by a lower triangular matrix over the microphones, in place."""
    for way, part in np.ndindex(2, 2):
        for row in range(len(whitening) - 1, -1, -1):  # from the last row up, since each row needs those above it
            factor = whitening[row, row]
            for slot in range(count):
                echoes[way, row, part, slot] *= factor
            for column in range(row):
                factor = whitening[row, column]
                for slot in range(count):
                    echoes[way, row, part, slot] += factor * echoes[way, column, part, slot]


@compiled
def _inner_products(cells: Cells, band: int, slots: _Slots, count: uint64) -> Floats:
    """The inner products over the microphones of the residual x, the echo in the air a, and the echo by the table t.

    Returns:
        [6, count]: x·x, x·a, x·t, a·a, a·t and t·t, each less the part that is ringing.
    """
    size, echoes = np.int64(count), slots.echoes
    products, x = np.zeros((6, size), float32), np.empty((2, size), float32)
    in_pattern = np.zeros((3, 2, size), float32)  # the components of x, a and t along the pattern of the ringing
    rings = False
    for microphone in range(uint64(echoes.shape[1])):
        for slot in range(count):
            value = cells.residual[slots.cells[slot], microphone]
            x[0, slot], x[1, slot] = value.real, value.imag
        a, t, pattern = echoes[0, microphone], echoes[1, microphone], cells.ringing_patterns[band, microphone]
        _add_products(products, float32(1), x, a, t)
        if pattern:
            rings = True
            _add_component(in_pattern[0], pattern, x)
            _add_component(in_pattern[1], pattern, a)
            _add_component(in_pattern[2], pattern, t)
    if rings:
        for slot in range(count):
            scale = np.sqrt(cells.ringing_fractions[slots.cells[slot]])
            for signal in range(3):
                in_pattern[signal, 0, slot] *= scale
                in_pattern[signal, 1, slot] *= scale
        _add_products(products, float32(-1), in_pattern[0], in_pattern[1], in_pattern[2])
    return products


@compiled
def _add_products(products: Floats, sign: float32, x: Floats, a: Floats, t: Floats) -> None:
    """Add the six products of signals [real or imaginary, slots]. Each loop is kept small enough to be vectorised."""
    count = uint64(products.shape[1])
    for slot in range(count):
        products[0, slot] += sign * (x[0, slot] * x[0, slot] + x[1, slot] * x[1, slot])
        products[1, slot] += sign * (x[0, slot] * a[0, slot] + x[1, slot] * a[1, slot])
    for slot in range(count):
        products[2, slot] += sign * (x[0, slot] * t[0, slot] + x[1, slot] * t[1, slot])
        products[5, slot] += sign * (t[0, slot] * t[0, slot] + t[1, slot] * t[1, slot])
    for slot in range(count):
        products[3, slot] += sign * (a[0, slot] * a[0, slot] + a[1, slot] * a[1, slot])
        products[4, slot] += sign * (a[0, slot] * t[0, slot] + a[1, slot] * t[1, slot])


@compiled
def _add_component(total: Floats, pattern: np.complex64, signal: Floats) -> None:
    """Add the conjugate of `pattern` times a signal [real or imaginary, slots]."""
    for slot in range(uint64(total.shape[1])):
        real, imaginary = signal[0, slot], signal[1, slot]
        total[0, slot] += pattern.real * real + pattern.imag * imaginary
        total[1, slot] += pattern.real * imaginary - pattern.imag * real


@compiled
def _multiply_ratios(
    products: Floats, floors: Floats, slots: _Slots, options: Floats, planted: bool, ratios: Floats, band: uint64
) -> None:
    """Multiply each reflector's ratios by the factor by which each option lowers the power of each of its cells."""
    for slot in range(uint64(products.shape[1])):
        xx, xa, xt = products[0, slot], products[1, slot], products[2, slot]
        aa, at, tt = products[3, slot], products[4, slot], products[5, slot]
        floor, reflector = floors[slots.cells[slot]], slots.reflectors[slot]
        if planted:  # the planted echo is taken to be uncorrelated with the residual
            air, table = options[0, 0], options[1, 0]
            xa, xt = air * aa + table * at, air * at + table * tt
            xx += air * xa + table * xt
        for option in range(uint64(options.shape[1])):
            air, table = options[0, option], options[1, option]
            predicted = air * air * aa + table * table * tt + (air + air) * table * at
            correlation = air * xa + table * xt
            before = xx + floor + float32(MODEL_ERROR) * predicted
            after = max(before + predicted - correlation - correlation, floor)
            # The cap keeps the product within single precision.
            ratios[reflector, band, option] = min(ratios[reflector, band, option] * (before / after), float32(1e15))
