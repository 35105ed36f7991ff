"""What a fit says of each of its echoes, in terms that need no knowledge of the fit."""

from dataclasses import dataclass

import numpy as np

from wallsense.dsp.arrays import Floats
from wallsense.dsp.echo_model import PARAMETERS, PATH, X, Y, Z, render
from wallsense.dsp.refinement import Fit

COLOURING = 1.5  # the residual fills only part of the band, so its samples are not independent
CAPSULE_PLACE_SD_M = 1e-4  # how well a board's drawing gives the place of a capsule's port
TIMING_SD_M = 1e-3  # of path: what a tenth of a sample in the direct sound's timing comes to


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
    """The fit's echoes, nearest first. Their deviations allow for the echoes that overlap them."""
    reflectances, norms = fit.strengths()
    likenesses = (reflectances * norms) ** 2 / (np.sum(fit.rendered.waves**2, (1, 2)) + 1e-30)
    sums = np.zeros((len(fit.echoes), 4, PARAMETERS))
    sums[:, 0] = fit.reflectance_sums()
    sums[:, 1, PATH] = sums[:, 2, X] = sums[:, 3, Y] = 1
    deviations = np.sqrt(fit.variances(sums)) * clutter(fit)[fit.arrivals(), None]
    placing = CAPSULE_PLACE_SD_M / fit.model.radius_m / np.sqrt(len(fit.residual) / 2)
    direction_sds = np.sqrt(np.mean(deviations[:, 2:] ** 2, 1) + placing**2)
    range_sds = np.sqrt(deviations[:, 1] ** 2 + _range_change(fit, direction_sds) ** 2 + TIMING_SD_M**2)
    return [
        Echo(
            range_m=float(fit.rendered.ranges_m[index]),
            direction=fit.echoes[index, X : Z + 1],
            reflectance=float(reflectances[index]),
            likeness=float(likenesses[index]),
            significance=float(reflectances[index] / deviations[index, 0]),
            range_sd_m=float(range_sds[index]),
            direction_sd=float(direction_sds[index]),
        )
        for index in np.argsort(fit.rendered.ranges_m)
    ]


def clutter(fit: Fit) -> Floats:
    """The rms [samples] against which an echo has to stand out."""
    return COLOURING * fit.local_level()


def _range_change(fit: Fit, turns_rad: Floats) -> Floats:
    """The loudspeaker's lag depends on the direction, so an error in azimuth is also one in range."""
    turned = fit.echoes.copy()
    turned[:, X] -= turns_rad * fit.echoes[:, Y]
    turned[:, Y] += turns_rad * fit.echoes[:, X]
    return render(fit.model, turned).ranges_m - fit.rendered.ranges_m
