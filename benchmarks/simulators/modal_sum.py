"""The power that a point source radiates in a box room, computed from the room's modes.

It uses no image sources, so it is an independent check of the product's boundary gain.
"""

import numpy as np

from wallsense.base.arrays import Floats

SPEED_M_S = 343.0
HIGHEST_MODE_HZ = 2500.0  # five times the highest frequency asked for; doubling it moves no band by 0.01 dB
CELL_HZ = 0.02  # modes in a bin of this width are summed as one; it is far narrower than a mode


def radiated_power(size_m: Floats, source_m: Floats, reverberation_s: float, frequencies_hz: Floats) -> Floats:
    """The radiated power [frequencies], as a ratio to that in free field.

    This is the real part of the source's radiation impedance, divided by that of a monopole in free field.
    """
    # Each mode's squared wavenumber, and its squared amplitude at the source.
    squares, weights = np.zeros(1), np.ones(1)
    for length_m, position_m in zip(size_m, source_m, strict=True):
        orders = np.arange(int(2 * length_m * HIGHEST_MODE_HZ / SPEED_M_S) + 1)
        squares = np.add.outer(squares, (np.pi * orders / length_m) ** 2).ravel()
        shapes = np.where(orders, 2, 1) * np.cos(np.pi * orders * position_m / length_m) ** 2
        weights = np.outer(weights, shapes).ravel()
    modes_hz = np.sqrt(squares) * SPEED_M_S / (2 * np.pi)
    kept = modes_hz < HIGHEST_MODE_HZ
    weights = np.bincount(np.round(modes_hz[kept] / CELL_HZ).astype(int), weights[kept])
    cells = np.flatnonzero(weights)
    squares, weights = (2 * np.pi * cells * CELL_HZ / SPEED_M_S) ** 2, weights[cells]

    damping = 3 * np.log(10) / (reverberation_s * SPEED_M_S)
    wavenumbers = 2 * np.pi * frequencies_hz / SPEED_M_S
    sums = [weights @ (2 * damping / ((squares - k * k) ** 2 + (2 * damping * k) ** 2)) for k in wavenumbers]
    power: Floats = 4 * np.pi / np.prod(size_m) * np.array(sums)
    return power
