"""How many independent observations a cell is worth, which depends on what else is in it.

Near clutter is a few echoes, which all microphones hear alike. Reverberation differs between them where they lie a
wavelength apart, and noise in every band.
"""

import numpy as np

from wallsense.dsp.arrays import Floats
from wallsense.dsp.walls.likelihood import EARLY_FRAMES, Bands, Cells, power

WEIGHT_STEP_M = 0.1  # of a wall's distance
NEAR_WEIGHTS = np.array(
    [1.5, 1.5, 1.3, 1.0, 0.8, 0.8]
)  # band by band: close to a cabinet, the model is best in the bass
DIFFUSE_M = 2.0  # by the echo of a wall this far off, the clutter has become reverberation
AROUND = np.arange(-8, 9)  # frames, more than any one echo covers


def cell_weights(bands: Bands, heard: Cells, samples_per_m: float) -> Floats:
    """[distances, bands], for walls at every `WEIGHT_STEP_M`. The floor of `heard` is its noise."""
    counts = np.diff(bands.starts)
    distances_m = np.arange(0, counts[-1] * bands.hops[-1] / samples_per_m / 2, WEIGHT_STEP_M)
    diffuse = np.minimum(distances_m / DIFFUSE_M, 1)[:, None] ** 2
    in_clutter = NEAR_WEIGHTS + diffuse * (np.sqrt(bands.freedoms) - NEAR_WEIGHTS)
    frames = (2 * samples_per_m * distances_m[:, None] / bands.hops).astype(int) + EARLY_FRAMES
    around = bands.starts[:-1, None] + np.clip(frames[..., None] + AROUND, 0, counts[:, None] - 1)
    noisy = np.minimum(heard.floor[bands.starts[:-1]] / (np.median(power(heard.residual)[around], -1) + 1e-30), 1)
    weights: Floats = in_clutter + noisy * (heard.residual.shape[1] / 2 - in_clutter)
    return weights.astype(np.float32)
