"""How much likelier a take is with a reflector than without it.

All that no explanation covers is taken as noise of unknown level in each cell. A reflector's evidence is then the log
of the factor by which it lowers each cell's power, summed. A cell that clutter covers says nothing, and one that is
quiet where sound was predicted speaks against it.
"""

from typing import NamedTuple

import numpy as np

from wallsense.dsp.arrays import Booleans, Complexes, Floats, Integers
from wallsense.dsp.echoes.rays import AMPLITUDE, EMISSION, FLIGHT, STEEPNESS
from wallsense.dsp.jit import compiled

FRAMES, LEAD_FRAMES = 8, 2  # of a pulse, and how many of them come before its arrival
PHASES = 16  # fractional delays a frame: with fewer, their steps show in a wall's azimuth
EARLY_FRAMES = 6  # of each band, before the emission
MODEL_ERROR = 0.05  # in power: a wall's echo is predicted to about 13 dB, so a closer fit is no better evidence
SHADING = 1.0  # samples: a cabinet takes the treble of a steep ray
TURNS = 512  # steps of a circle, in the table that stands in for a sine and a cosine
PHASORS = np.exp(-2j * np.pi * np.arange(TURNS) / TURNS).astype(np.complex64)


class Bands(NamedTuple):
    centres: Floats  # radians a sample
    hops: Integers
    starts: Integers  # [bands + 1]: the first cell of each
    freedoms: Floats  # how many independent values the microphones give of a diffuse field
    whitening: Floats  # [bands, microphones, microphones], lower triangular


class Cells(NamedTuple):
    residual: Complexes  # [cells, microphones], whitened
    floor: Floats  # [cells]: the power below which a residual means nothing
    # [cells, microphones]: the pattern in which the loudspeaker's own ringing arrives. Its squared length, up to 1, is
    # the share of the power in that pattern which is put down to ringing, and so says nothing of any reflector.
    ringing: Complexes


@compiled
def likelihoods(
    bands: Bands, pulses: Complexes, cells: Cells, rays: Floats, gains: Floats, options: Floats, planted: bool
) -> Floats:
    """The likelihood ratios [reflectors, bands, options] of rays [reflectors, paths, 2, microphones, FIELDS].

    Args:
        gains: [paths, bands]: what other walls leave of each path. Bands past its last are left out, with ratios of 1.
        options: [2, options]: reflectances that are tried, for the paths in the air and for those by the table.
        planted: Ask instead what the ratio would be if the echo of the first option were added to the take.
    """
    (residual, floors, ringing), whitening, count = cells, bands.whitening, np.uint64(cells.residual.shape[1])
    ratios = np.ones((len(rays), len(bands.hops), options.shape[1]), np.float32)
    field, touched = np.zeros((*residual.shape, 2), np.complex64), np.zeros(len(residual), np.bool_)
    air, table = options[0].astype(np.float32), options[1].astype(np.float32)
    for index in range(np.uint64(len(rays))):
        _render(bands, pulses, rays, np.uint64(index), gains, field, touched)
        for band in range(np.uint64(gains.shape[1])):
            for cell in range(np.uint64(bands.starts[band]), np.uint64(bands.starts[band + np.uint64(1)])):
                if not touched[cell]:
                    continue
                heard = with_air = with_table = of_air = of_table = of_both = np.float32(0)
                x = a = t = x_rung = a_rung = t_rung = np.complex64(0)
                for row in range(count + np.uint64(1)):  # each microphone is added, and then the ringing taken off
                    if row < count:
                        x, a, t = residual[cell, row], np.complex64(0), np.complex64(0)
                        for column in range(row + np.uint64(1)):
                            a += _scaled(whitening[band, row, column], field[cell, column, 0])
                            t += _scaled(whitening[band, row, column], field[cell, column, 1])
                        along, sign = ringing[cell, row].conjugate(), np.float32(1)
                        x_rung, a_rung, t_rung = x_rung + along * x, a_rung + along * a, t_rung + along * t
                    else:
                        x, a, t, sign = x_rung, a_rung, t_rung, np.float32(-1)
                    heard, of_both = heard + sign * _shared(x, x), of_both + sign * _shared(a, t)
                    with_air, with_table = with_air + sign * _shared(x, a), with_table + sign * _shared(x, t)
                    of_air, of_table = of_air + sign * _shared(a, a), of_table + sign * _shared(t, t)
                for row in range(count):
                    field[cell, row, 0] = field[cell, row, 1] = 0
                touched[cell] = False
                if planted:
                    with_air, with_table = air[0] * of_air + table[0] * of_both, air[0] * of_both + table[0] * of_table
                    heard += air[0] * with_air + table[0] * with_table
                heard += floors[cell]
                for option in range(np.uint64(len(air))):
                    r, s = air[option], table[option]
                    predicted = r * r * of_air + s * s * of_table + (r + r) * s * of_both
                    before, shared = heard + np.float32(MODEL_ERROR) * predicted, r * with_air + s * with_table
                    fall = before / max(before + predicted - shared - shared, floors[cell])
                    ratios[index, band, option] = min(ratios[index, band, option] * fall, np.float32(1e15))
    return ratios


@compiled
def subtract(bands: Bands, pulses: Complexes, cells: Cells, rays: Floats, gains: Floats, chosen: Floats) -> None:
    """Take out the first reflector, with the reflectances `chosen` [2, bands]. Its error joins the floor."""
    field, touched = np.zeros((*cells.residual.shape, 2), np.complex64), np.zeros(len(cells.floor), np.bool_)
    _render(bands, pulses, rays, np.uint64(0), gains, field, touched)
    for band in range(len(bands.hops)):
        for cell in range(bands.starts[band], bands.starts[band + 1]):
            for row in range(field.shape[1] if touched[cell] else 0):
                value = 0j
                for column in range(row + 1):
                    echo = chosen[0, band] * field[cell, column, 0] + chosen[1, band] * field[cell, column, 1]
                    value += bands.whitening[band, row, column] * echo
                cells.residual[cell, row] -= value
                cells.floor[cell] += MODEL_ERROR * (value.real**2 + value.imag**2)


@compiled
def _render(
    bands: Bands, pulses: Complexes, rays: Floats, index: np.uint64, gains: Floats, field: Complexes, touched: Booleans
) -> None:
    """Add one reflector to `field` [cells, microphones, air or table]. Unsigned indexes spare numba a check on each."""
    for path in range(np.uint64(rays.shape[1])):
        for way in range(np.uint64(2)):
            for microphone in range(np.uint64(rays.shape[3])):
                if rays[index, path, way, microphone, AMPLITUDE] == 0:
                    continue
                below, above, between = _neighbours(rays[index, path, way, microphone, EMISSION], len(pulses))
                flight = rays[index, path, way, microphone, FLIGHT]
                shading = SHADING * rays[index, path, way, microphone, STEEPNESS]
                capsule = microphone if pulses.shape[1] > 1 else np.uint64(0)
                for band in range(np.uint64(gains.shape[1])):
                    frames, centre = flight / bands.hops[band] + EARLY_FRAMES, bands.centres[band]
                    first = bands.starts[band] + int(frames) - LEAD_FRAMES
                    if first < bands.starts[band] or first + FRAMES > bands.starts[band + np.uint64(1)]:
                        continue
                    phase = np.uint64((int(frames) + 1 - frames) * PHASES + 0.5)
                    size = gains[path, band] * rays[index, path, way, microphone, AMPLITUDE] / (1 + shading * centre)
                    phasor = PHASORS[np.uint64(int(centre * flight * (TURNS / 2 / np.pi) + 0.5) & (TURNS - 1))]
                    weight = _scaled(np.float32(size), phasor)
                    for frame in range(np.uint64(FRAMES)):
                        one, cell = pulses[below, capsule, band, phase, frame], np.uint64(first) + frame
                        step = pulses[above, capsule, band, phase, frame] - one
                        field[cell, microphone, way] += weight * (one + _scaled(between, step))
                        touched[cell] = True


@compiled
def _scaled(factor: np.float32, value: np.complex64) -> np.complex64:
    """numba would make the factor complex first, at twice the cost."""
    return np.complex64(complex(factor * value.real, factor * value.imag))


@compiled
def _neighbours(turns: float, angles: int) -> tuple[np.uint64, np.uint64, np.float32]:
    """The calibrated angles on either side, and how far it is from the first to the second."""
    place = (turns - np.floor(turns)) * angles
    below = min(int(place), angles - 1)
    return np.uint64(below), np.uint64(below + 1 if below + 1 < angles else 0), np.float32(place - below)


def power(residual: Complexes) -> Floats:
    """Of each cell, over all microphones."""
    powers: Floats = np.sum(residual.real**2 + residual.imag**2, 1)
    return powers


@compiled
def _shared(one: np.complex64, other: np.complex64) -> np.float32:
    return np.float32(one.real * other.real + one.imag * other.imag)
