"""What a fit says of each of its echoes, in terms that need no knowledge of the fit."""

from dataclasses import dataclass

import numpy as np

from wallsense.dsp.arrays import Floats
from wallsense.dsp.echo_model import DULL, DULLED, GAIN, PARAMETERS, PULSE, RANGE, X, Y, Z
from wallsense.dsp.refinement import Fit, local_power

COLOURING = 1.5  # the residual fills only part of the band, so its samples are not independent
NEIGHBOUR_ERROR = 0.1  # of the other echoes nearby: how much of them may have been taken for this one


@dataclass(frozen=True, slots=True, eq=False)
class Echo:
    range_m: float
    direction: Floats  # [3], towards the image source; see `echo_model` on its length
    reflectance: float
    likeness: float  # the share of its energy that is the plain pulse of a hard wall there
    significance: float  # reflectance over its standard deviation
    range_sd_m: float
    direction_sd: float  # of either horizontal part

    @property
    def level(self) -> float:
        """The cosine of the elevation, as the array sees it."""
        return float(np.hypot(self.direction[0], self.direction[1]))


def weigh_echoes(fit: Fit) -> list[Echo]:
    reflectances, norms = fit.strengths()
    waves, signals = fit.rendered.waves, fit.rendered.signals
    energies = np.einsum("emt,emt->e", waves, waves) + 1e-30
    sums = np.zeros((len(waves), 4, PARAMETERS))
    sums[:, 0, GAIN] = sums[:, 1, RANGE] = sums[:, 2, X] = sums[:, 3, Y] = 1
    sums[:, 0, DULL] = np.einsum("emt,emt->e", signals[:, :, PULSE], signals[:, :, DULLED]) / norms**2
    deviations = np.sqrt(fit.variances(sums)) * _clutter_at_echoes(fit, energies)[:, None]
    return [
        Echo(
            range_m=float(echo[RANGE]),
            direction=echo[X : Z + 1],
            reflectance=float(reflectance),
            likeness=float((reflectance * norm) ** 2 / energy),
            significance=float(reflectance / deviation[0]),
            range_sd_m=float(deviation[1]),
            direction_sd=float(np.sqrt(np.mean(deviation[2:] ** 2))),
        )
        for echo, reflectance, norm, energy, deviation in zip(
            fit.echoes, reflectances, norms, energies, deviations, strict=True
        )
    ]


def clutter(fit: Fit) -> Floats:
    """The rms [samples] against which one more echo would have to stand out."""
    return COLOURING * np.sqrt(fit.local_level() ** 2 + NEIGHBOUR_ERROR**2 * local_power(fit.modelled))


def _clutter_at_echoes(fit: Fit, energies: Floats) -> Floats:
    arrivals = fit.arrivals()
    return COLOURING * fit.local_level()[arrivals.astype(int)]
