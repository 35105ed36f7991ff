"""How much likelier a take is with a reflector than without it.

All that no explanation covers is taken as noise of unknown level in each cell. A reflector's evidence is then the log
of the factor by which it lowers each cell's power, summed. A cell that clutter covers says nothing, and one that is
quiet where sound was predicted speaks against it.
"""

from typing import NamedTuple

import numpy as np

from wallsense.base.arrays import Booleans, Complexes, Floats, Integers
from wallsense.dsp.echoes import AMPLITUDE, EMISSION, FLIGHT, STEEPNESS
from wallsense.dsp.jit import compiled
from wallsense.dsp.walls.lanes import LANES, add_product, add_scaled, load, store, zeros

FRAMES, LEAD_FRAMES = LANES, 2  # of a pulse, and how many of them come before its arrival
PHASES = 16  # fractional delays a frame: with fewer, their steps show in a wall's azimuth
EARLY_FRAMES = 6  # of each band, before the emission
MODEL_ERROR = 0.05  # in power: a wall's echo is predicted to about 13 dB, so a closer fit is no better evidence
SHADING = 1.0  # samples: a cabinet takes the treble of a steep ray
TURNS = 512  # steps of a circle, in the table that stands in for a sine and a cosine
PHASORS = np.exp(-2j * np.pi * np.arange(TURNS) / TURNS).astype(np.complex64)


class Bands(NamedTuple):
    centres: Floats  # radians a sample
    hops: Integers
    starts: Integers  # [bands + 1]: the first cell of each, a multiple of LANES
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
    residual, ringing = cells.residual.T.copy(), cells.ringing.T.copy()
    ratios = np.ones((len(rays), len(bands.hops), options.shape[1]), np.float32)
    field, touched = np.zeros((2, *residual.shape), np.complex64), np.zeros(len(cells.floor) // LANES, np.bool_)
    air, table, sums = options[0].astype(np.float32), options[1].astype(np.float32), np.empty((9, LANES), np.complex64)
    for index in range(np.uint64(len(rays))):
        _render(bands, pulses, rays, np.uint64(index), gains, field, touched)
        for band in range(np.uint64(gains.shape[1])):
            for block in range(np.uint64(bands.starts[band] // LANES), np.uint64(bands.starts[band + 1] // LANES)):
                if not touched[block]:
                    continue
                touched[block] = False
                _correlate(bands.whitening, band, residual, ringing, field, block * LANES, sums)
                for lane in range(LANES):
                    xx, xa, xt, aa, tt, at, rx, ra, rt = sums[:, lane]
                    if aa.real + tt.real == 0:
                        continue
                    heard, floor = xx.real - _shared(rx, rx), cells.floor[block * LANES + lane]
                    with_air, with_table = xa.real - _shared(rx, ra), xt.real - _shared(rx, rt)
                    of_air, of_table = aa.real - _shared(ra, ra), tt.real - _shared(rt, rt)
                    of_both = at.real - _shared(ra, rt)
                    if planted:
                        with_air = air[0] * of_air + table[0] * of_both
                        with_table = air[0] * of_both + table[0] * of_table
                        heard += air[0] * with_air + table[0] * with_table
                    heard += floor
                    for option in range(np.uint64(len(air))):
                        r, s = air[option], table[option]
                        predicted = r * r * of_air + s * s * of_table + (r + r) * s * of_both
                        before, shared = heard + np.float32(MODEL_ERROR) * predicted, r * with_air + s * with_table
                        fall = before / max(before + predicted - shared - shared, floor)
                        ratios[index, band, option] = min(ratios[index, band, option] * fall, np.float32(1e15))
    return ratios


@compiled
def _correlate(
    whitening: Floats, band: int, residual: Complexes, ringing: Complexes, field: Complexes, cell: int, sums: Complexes
) -> None:
    """For a block of cells: sums over the microphones, of residual x, air a, table t and ringing r. Clears `field`."""
    xx = xa = xt = aa = tt = at = rx = ra = rt = zeros()
    for row in range(np.uint64(len(residual))):
        x, r, a, t = load(residual, (row, cell)), load(ringing, (row, cell)), zeros(), zeros()
        for column in range(row + np.uint64(1)):
            a = add_scaled(a, whitening[band, row, column], load(field, (0, column, cell)))
            t = add_scaled(t, whitening[band, row, column], load(field, (1, column, cell)))
        xx, xa, xt = add_product(xx, x, x), add_product(xa, x, a), add_product(xt, x, t)
        aa, tt, at = add_product(aa, a, a), add_product(tt, t, t), add_product(at, a, t)
        rx, ra, rt = add_product(rx, r, x), add_product(ra, r, a), add_product(rt, r, t)
    for place, total in enumerate((xx, xa, xt, aa, tt, at, rx, ra, rt)):
        store(sums, (place, 0), total)
    for row in range(len(residual)):
        store(field, (0, row, cell), zeros())
        store(field, (1, row, cell), zeros())


@compiled
def subtract(bands: Bands, pulses: Complexes, cells: Cells, rays: Floats, gains: Floats, chosen: Floats) -> None:
    """Take out the first reflector, with the reflectances `chosen` [2, bands]. Its error joins the floor."""
    field, touched = np.zeros((2, *cells.residual.T.shape), np.complex64), np.zeros(len(cells.floor) // LANES, np.bool_)
    _render(bands, pulses, rays, np.uint64(0), gains, field, touched)
    for band in range(len(bands.hops)):
        for cell in range(bands.starts[band], bands.starts[band + 1]):
            for row in range(field.shape[1] if touched[cell // LANES] else 0):
                value = 0j
                for column in range(row + 1):
                    echo = chosen[0, band] * field[0, column, cell] + chosen[1, band] * field[1, column, cell]
                    value += bands.whitening[band, row, column] * echo
                cells.residual[cell, row] -= value
                cells.floor[cell] += MODEL_ERROR * (value.real**2 + value.imag**2)


@compiled
def _render(
    bands: Bands, pulses: Complexes, rays: Floats, index: np.uint64, gains: Floats, field: Complexes, touched: Booleans
) -> None:
    """Add one reflector to `field` [air or table, microphones, cells]. Unsigned indexes spare numba a check on each."""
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
                    echo = load(field, (way, microphone, first))
                    for angle, share in ((below, size - between * size), (above, between * size)):
                        weight = complex(share * phasor.real, share * phasor.imag)
                        echo = add_scaled(echo, weight, load(pulses, (angle, capsule, band, phase, 0)))
                    store(field, (way, microphone, first), echo)
                    touched[np.uint64(first) // LANES] = touched[np.uint64(first + FRAMES - 1) // LANES] = True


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
