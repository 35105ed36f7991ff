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
TURNS = 2048  # steps of a circle, in the table that stands in for a sine and a cosine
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
    residual, floors, whitening = cells.residual, cells.floor, bands.whitening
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
                ringing = air_ringing = table_ringing = np.complex64(0)
                for row in range(np.uint64(residual.shape[1])):
                    ar = ai = tr = ti = np.float32(0)
                    for column in range(row + np.uint64(1)):
                        weight, one, other = (
                            whitening[band, row, column],
                            field[cell, column, 0],
                            field[cell, column, 1],
                        )
                        ar, ai = ar + weight * one.real, ai + weight * one.imag
                        tr, ti = tr + weight * other.real, ti + weight * other.imag
                    real, imaginary = residual[cell, row].real, residual[cell, row].imag
                    heard += real * real + imaginary * imaginary
                    with_air, with_table = (
                        with_air + real * ar + imaginary * ai,
                        with_table + real * tr + imaginary * ti,
                    )
                    of_air, of_table = of_air + ar * ar + ai * ai, of_table + tr * tr + ti * ti
                    of_both += ar * tr + ai * ti
                    along = cells.ringing[cell, row].conjugate()
                    ringing += along * residual[cell, row]
                    air_ringing += along * complex(ar, ai)
                    table_ringing += along * complex(tr, ti)
                heard -= _shared(ringing, ringing)
                with_air, with_table = (
                    with_air - _shared(ringing, air_ringing),
                    with_table - _shared(ringing, table_ringing),
                )
                of_air, of_table = (
                    of_air - _shared(air_ringing, air_ringing),
                    of_table - _shared(table_ringing, table_ringing),
                )
                of_both -= _shared(air_ringing, table_ringing)
                for row in range(np.uint64(residual.shape[1])):
                    field[cell, row, 0] = field[cell, row, 1] = 0
                touched[cell] = False
                if planted:
                    with_air, with_table = air[0] * of_air + table[0] * of_both, air[0] * of_both + table[0] * of_table
                    heard += air[0] * with_air + table[0] * with_table
                heard += floors[cell]
                for option in range(np.uint64(len(air))):
                    a, t = air[option], table[option]
                    predicted, shared = (
                        a * a * of_air + t * t * of_table + (a + a) * t * of_both,
                        a * with_air + t * with_table,
                    )
                    before = heard + np.float32(MODEL_ERROR) * predicted
                    ratio = ratios[index, band, option] * (
                        before / max(before + predicted - shared - shared, floors[cell])
                    )
                    ratios[index, band, option] = min(ratio, np.float32(1e15))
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
    table = pulses
    for path in range(np.uint64(rays.shape[1])):
        for way in range(np.uint64(2)):
            for microphone in range(np.uint64(rays.shape[3])):
                if rays[index, path, way, microphone, AMPLITUDE] == 0:
                    continue
                below, above, between = _neighbours(rays[index, path, way, microphone, EMISSION], len(table))
                flight = rays[index, path, way, microphone, FLIGHT]
                shading = SHADING * rays[index, path, way, microphone, STEEPNESS]
                capsule = microphone if table.shape[1] > 1 else np.uint64(0)
                for band in range(np.uint64(gains.shape[1])):
                    frames, centre = flight / bands.hops[band] + EARLY_FRAMES, bands.centres[band]
                    first = bands.starts[band] + int(frames) - LEAD_FRAMES
                    if first < bands.starts[band] or first + FRAMES > bands.starts[band + np.uint64(1)]:
                        continue
                    phase = np.uint64((int(frames) + 1 - frames) * PHASES + 0.5)
                    size = gains[path, band] * rays[index, path, way, microphone, AMPLITUDE] / (1 + shading * centre)
                    phasor = PHASORS[np.uint64(int(centre * flight * (TURNS / 2 / np.pi) + 0.5) & (TURNS - 1))]
                    cosine, sine = np.float32(size) * phasor.real, np.float32(size) * phasor.imag
                    for frame in range(np.uint64(FRAMES)):
                        one, other = (
                            table[below, capsule, band, phase, frame],
                            table[above, capsule, band, phase, frame],
                        )
                        real = one.real + between * (other.real - one.real)
                        imaginary = one.imag + between * (other.imag - one.imag)
                        cell = np.uint64(first) + frame
                        field[cell, microphone, way] += complex(
                            cosine * real - sine * imaginary, cosine * imaginary + sine * real
                        )
                        touched[cell] = True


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
