"""What a fit says of each of its echoes, in terms that need no knowledge of the fit."""

from dataclasses import dataclass

import numpy as np

from wallsense.dsp.arrays import Floats
from wallsense.dsp.echoes.model import DULL, DULL_POLE, GAIN, PARAMETERS, PATH, X, Y, Z, render
from wallsense.dsp.echoes.refinement import Fit

MIDRANGE = 0.3  # radians a sample: 1.5 kHz
OVERFIT = 1.5  # in power: the fit takes up part of what it cannot model, so the residual understates that
CAPSULE_PLACE_SD_M = 1e-4  # how well a board's drawing gives the place of a capsule's port
HEIGHT_SD_M = 0.01  # and a profile the height of the driver
DULL_DELAY_SD_M = 0.01  # of path, for a wall that takes all the treble: it also delays its echo, by an unknown amount
PARALLAX_SD, PARALLAX_MODELLED_SD = 0.5, 0.15  # shares of its full effect: either way it lies within two
TURN_RAD = 0.05
TIMING_SD_M = 1e-3  # of path: what a tenth of a sample in the direct sound's timing comes to


@dataclass(frozen=True, slots=True, eq=False)
class Echo:
    range_m: float
    direction: Floats  # [3], towards the image source; see `model` on its length
    reflectance: float  # in the midrange, where even a dull wall reflects and a small object does not
    strength: float  # the same over the whole band
    significance: float  # strength over its standard deviation
    range_sd_m: float
    direction_sd: float  # of either horizontal part

    @property
    def level(self) -> float:
        """The cosine of the elevation, as the array sees it."""
        return float(np.hypot(self.direction[0], self.direction[1]))


def weigh_echoes(fit: Fit) -> list[Echo]:
    """The fit's echoes, nearest first. Their deviations allow for the echoes that overlap them."""
    strengths, _ = fit.strengths()
    dulling = (1 - DULL_POLE) / (1 - DULL_POLE * np.exp(-1j * MIDRANGE))
    reflectances = np.abs(fit.echoes[:, GAIN] + dulling * fit.echoes[:, DULL])
    sums = np.zeros((len(fit.echoes), 4, PARAMETERS))
    sums[:, 0] = fit.reflectance_sums()
    sums[:, 1, PATH] = sums[:, 2, X] = sums[:, 3, Y] = 1
    deviations = np.sqrt(fit.variances(sums)) * clutter(fit)[fit.arrivals(), None]
    placing = CAPSULE_PLACE_SD_M / fit.model.radius_m / np.sqrt(len(fit.residual) / 2)
    offsets_m, ranges_m = _source_offsets(fit), fit.rendered.ranges_m
    parallax = offsets_m / ranges_m * (PARALLAX_MODELLED_SD if fit.model.parallax else PARALLAX_SD)
    direction_sds = np.sqrt(np.mean(deviations[:, 2:] ** 2, 1) + placing**2 + parallax**2)
    height_sds = HEIGHT_SD_M * fit.model.loudspeaker_m[2] / ranges_m
    dull_sds = DULL_DELAY_SD_M * (1 - strengths / (reflectances + 1e-30)).clip(-1, 1)
    range_sds = np.linalg.norm([deviations[:, 1], offsets_m * direction_sds, height_sds, dull_sds], axis=0)
    range_sds = np.hypot(range_sds, TIMING_SD_M)
    return [
        Echo(
            range_m=float(ranges_m[index]),
            direction=fit.echoes[index, X : Z + 1],
            reflectance=float(reflectances[index]),
            strength=float(strengths[index]),
            significance=float(strengths[index] / deviations[index, 0]),
            range_sd_m=float(range_sds[index]),
            direction_sd=float(direction_sds[index]),
        )
        for index in np.argsort(ranges_m)
    ]


def clutter(fit: Fit) -> Floats:
    """The rms [samples] against which an echo has to stand out."""
    noise = fit.window.noise**2
    return fit.window.colouring * np.sqrt(noise + OVERFIT * (fit.local_level() ** 2 - noise))


def _source_offsets(fit: Fit) -> Floats:
    """How far to the side of the loudspeaker's stated position each echo seems to leave it, in metres.

    That is the slope of its lag with azimuth. It turns an error in azimuth into one in range, and, as each
    microphone really hears a slightly different ray, it shifts the azimuth by up to this offset over the range.
    """
    ranges_m = []
    for turn in (-TURN_RAD, TURN_RAD):
        turned = fit.echoes.copy()
        turned[:, X] -= turn * fit.echoes[:, Y]
        turned[:, Y] += turn * fit.echoes[:, X]
        ranges_m.append(render(fit.model, turned).ranges_m)
    offsets: Floats = (ranges_m[1] - ranges_m[0]) / (2 * TURN_RAD)
    return offsets
