"""How far a take could hear, so that "no wall" can be told from "too noisy to know"."""

import numpy as np

from wallsense.dsp.arrays import Floats
from wallsense.dsp.echoes.evidence import clutter
from wallsense.dsp.echoes.model import GAIN, PARAMETERS, PATH, X, Z, render
from wallsense.dsp.echoes.refinement import Fit
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.geometry import heading
from wallsense.dsp.judging.walls import LEAST_SIGNIFICANCE
from wallsense.dsp.report import Hearing
from wallsense.dsp.settings import MIN_DISTANCE_M, Settings

AZIMUTHS_DEG = np.arange(0.0, 360.0, 30.0)
ORDINARY_REFLECTANCE = 0.7
STEP_M = 0.05
FULL_SHARE = 0.9  # of the distance asked for: with less, there is a warning
LEAST_SHARE = 0.5  # of the distance asked for, in the median direction: with less, an empty list would mislead


def measure_hearing(fit: Fit, max_distance_m: float, walls_found: bool) -> tuple[tuple[Hearing, ...], list[str]]:
    """The hearing and its warnings. Raises if the take was so deaf that it says nothing."""
    recorded_m = (fit.window.recorded_m - fit.window.nearest_m) / 2
    in_noise = _reach(fit, max_distance_m)
    reach = np.minimum(in_noise, recorded_m)
    least_m = 0.0 if walls_found else LEAST_SHARE * min(max_distance_m, Settings().max_distance_m)
    cut_off = f"The responses end too soon to hold walls beyond {recorded_m:.1f} m."
    if recorded_m < least_m:
        raise MeasurementError("short", f"{cut_off} Give longer ones.")
    if np.median(reach) < least_m:
        raise MeasurementError(
            "too_noisy",
            f"The noise hides walls beyond about {np.median(reach):.1f} m. "
            "Measure again when it is quieter, or play louder.",
        )
    deaf = ", ".join(f"{azimuth:.0f}°" for azimuth in AZIMUTHS_DEG[in_noise < FULL_SHARE * max_distance_m])
    warnings = [f"Noise may hide walls within {max_distance_m:g} m towards {deaf}."] if deaf else []
    warnings += [cut_off] if recorded_m < FULL_SHARE * max_distance_m else []
    return tuple(map(Hearing, AZIMUTHS_DEG.tolist(), reach.tolist())), warnings


def _reach(fit: Fit, max_distance_m: float) -> Floats:
    """The distance in each direction at which an ordinary wall's echo sinks into the noise."""
    source, normals = fit.model.loudspeaker_m, heading(AZIMUTHS_DEG)
    distances = np.linspace(MIN_DISTANCE_M, max_distance_m, round(max_distance_m / STEP_M))
    gaps = np.maximum(distances - (normals @ source)[:, None], 0.01)
    images = source + 2 * gaps[..., None] * normals[:, None]
    ranges = np.linalg.norm(images, axis=2)

    echoes = np.zeros((len(normals), PARAMETERS))
    echoes[:, PATH], echoes[:, X : Z + 1], echoes[:, GAIN] = ranges[:, -1], images[:, -1] / ranges[:, -1:], 1.0
    strengths = np.linalg.norm(render(fit.model, echoes).waves, axis=(1, 2)) * ranges[:, -1]
    levels = np.interp(ranges, fit.window.path_m, clutter(fit))
    heard = ORDINARY_REFLECTANCE * strengths[:, None] / ranges >= LEAST_SIGNIFICANCE * levels
    reach: Floats = np.max(heard * distances, 1)
    return reach
