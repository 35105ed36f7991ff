"""First guesses at what colours the direct sound, from a grid. A fit only finds the solution nearest to its start."""

from collections.abc import Sequence
from functools import cache
from itertools import product

import numpy as np

from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.preprocessing.direct_sound.filters import (
    all_pass,
    biquad,
    biquad_outputs,
    clock_drift,
    near_surface,
    reversed_way,
    shelf,
)
from wallsense.dsp.preprocessing.direct_sound.leading_edge import (
    OMEGA,
    PERIOD,
    PULSE,
    STEPS,
    EdgeFit,
    Family,
    LeadingEdge,
)
from wallsense.dsp.spectra import delay

SHIFTS = np.arange(-4, 6, 1 / 3)  # samples by which a colouring may have misled a fit without it
CORNERS = np.log(np.geomspace(0.05, 1.6, 13))  # 250 Hz to 8 kHz
DAMPINGS = np.log([0.6, 1.4, 3.0])
GRIDS: dict[Family, Sequence[Sequence[float]]] = {
    clock_drift: list(product(np.arange(-4, 4.5, 0.5))),  # to about 600 ppm, with a sweep of 1 s
    near_surface: list(product((0.5, 0.9, 2, 4), np.arange(1.5, 7, 0.5))),  # 1 to 4 cm off, and perhaps unshielded
    shelf: list(product(CORNERS[4::2], (-2.0, -1.2, -0.5, 0.5, 1.2))),
    all_pass: list(product(CORNERS, DAMPINGS[1:])),
    reversed_way: list(product(CORNERS[5:], np.log([1, 2, 3.5]), np.arange(-1.2, 1.3, 0.4))),
    biquad: list(product(CORNERS[::2], DAMPINGS)),  # it is linear in its other parameters
}
QUIET = 0.03  # errors count beside the loudest sample so far, or this power: a weak first peak tells filters apart
# The pulse's samples from its spectrum, as a matrix [bins, samples].
TO_PULSE = np.exp(1j * np.outer(OMEGA, STEPS[STEPS <= PULSE])).astype(np.complex64) * 2 / PERIOD


def best_guess(edge: LeadingEdge, plain: EdgeFit, families: Sequence[Family]) -> tuple[Family, Floats, Floats]:
    """The family, parameters and delays that best explain the mean channel's pulse, given a fit with no colouring."""
    heard = np.mean(edge.samples * np.sign(plain.gains)[:, None], 0)[STEPS <= PULSE]
    weights = 1 / np.sqrt(QUIET + np.maximum.accumulate(heard**2), dtype=np.float32)
    heard = (heard * weights).astype(np.float32)
    template = np.mean(plain.template * np.abs(plain.gains)[:, None] * delay(plain.delays, PERIOD), 0)
    shifted = (template.astype(np.complex64) * delay(SHIFTS, PERIOD))[..., None] * (TO_PULSE * weights)
    guesses = []
    for family in families:
        bank = _bank(family)
        terms = (bank.reshape(-1, len(OMEGA)) @ shifted).real.reshape(len(SHIFTS), *bank.shape[:2], -1)
        matches, normal = terms @ heard, terms @ terms.swapaxes(-1, -2)
        mixes = np.linalg.solve(normal + (1e-6 * normal.max() + 1e-30) * np.eye(bank.shape[1]), matches[..., None])
        explained = np.sum(mixes[..., 0] * matches, -1)
        shift, point = np.unravel_index(np.argmax(explained), explained.shape)
        mix = mixes[shift, point, :, 0]
        parameters = [*GRIDS[family][int(point)], *(mix / (np.abs(mix).max() + 1e-30) if family is biquad else ())]
        guesses.append((explained.max(), family, np.array(parameters), plain.delays + SHIFTS[shift]))
    return max(guesses, key=lambda guess: guess[0])[1:]


@cache
def _bank(family: Family) -> Complexes:
    """[points of the grid, terms, bins]: the filter at each point is some sum of its terms."""
    if family is biquad:
        return np.array([biquad_outputs(corner, damping, OMEGA) for corner, damping in GRIDS[family]], np.complex64)
    return np.array([family(np.array(point), OMEGA)[0][None] for point in GRIDS[family]], np.complex64)
