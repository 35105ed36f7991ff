"""What a fit says of each of its echoes, in terms that need no knowledge of the fit."""

from dataclasses import dataclass

import numpy as np

from wallsense.dsp.arrays import Floats
from wallsense.dsp.echoes.model import DULL, DULL_POLE, GAIN, PARAMETERS, X, Y, Z
from wallsense.dsp.echoes.refinement import Fit

MIDRANGE = 0.3  # radians a sample: 1.5 kHz
OVERFIT = 1.5  # in power: the fit takes up part of what it cannot model, so the residual understates that


@dataclass(frozen=True, slots=True, eq=False)
class Echo:
    range_m: float
    direction: Floats  # [3], towards the image source; see `model` on its length
    reflectance: float  # in the midrange, where even a dull wall reflects and a small object does not
    significance: float  # its strength over the standard deviation of that
    azimuth_sd_rad: float

    @property
    def level(self) -> float:
        """The cosine of the elevation, as the array sees it."""
        return float(np.hypot(self.direction[0], self.direction[1]))


def weigh_echoes(fit: Fit) -> list[Echo]:
    """The fit's echoes, nearest first. Their significance allows for the echoes that overlap them."""
    dulling = (1 - DULL_POLE) / (1 - DULL_POLE * np.exp(-1j * MIDRANGE))
    reflectances = np.abs(fit.echoes[:, GAIN] + dulling * fit.echoes[:, DULL])
    noise = fit.window.noise**2
    clutter = fit.window.colouring * np.sqrt(noise + OVERFIT * (fit.local_level() ** 2 - noise))
    sums, ranges_m = np.zeros((len(fit.echoes), 2, PARAMETERS)), fit.rendered.ranges_m
    sums[:, 0], sums[:, 1, X], sums[:, 1, Y] = fit.reflectance_sums(), -fit.echoes[:, Y], fit.echoes[:, X]
    deviations, turns = np.sqrt(fit.variances(sums)).T * clutter[fit.arrivals()]
    significances = fit.strengths()[0] / deviations
    return [
        Echo(float(ranges_m[i]), fit.echoes[i, X : Z + 1], float(reflectances[i]), float(significances[i]), turns[i])
        for i in np.argsort(ranges_m)
    ]
