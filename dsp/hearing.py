"""How far a take could hear, so that "no wall" can be told from "too noisy to know"."""

import numpy as np

from wallsense.dsp.echo_model import GAIN, PARAMETERS, PATH, X, Z, render
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.evidence import clutter
from wallsense.dsp.geometry import heading
from wallsense.dsp.refinement import Fit
from wallsense.dsp.report import Hearing
from wallsense.dsp.settings import MIN_DISTANCE_M, Settings
from wallsense.dsp.walls import LEAST_SIGNIFICANCE

AZIMUTHS_DEG = np.arange(0.0, 360.0, 30.0)
ORDINARY_REFLECTANCE = 0.7
STEP_M = 0.05
LEAST_SHARE = 0.5  # of the distance asked for, in the median direction: with less, an empty list would mislead


def measure_hearing(fit: Fit, max_distance_m: float) -> tuple[Hearing, ...]:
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
    reach = np.max(heard * distances, 1)
    return tuple(Hearing(float(azimuth), float(far)) for azimuth, far in zip(AZIMUTHS_DEG, reach, strict=True))


def check_hearing(hearing: tuple[Hearing, ...], max_distance_m: float, walls_found: bool) -> list[str]:
    """Warn of the directions in which the take was deaf, and raise if it was so deaf that it says nothing."""
    typical = float(np.median([direction.distance_m for direction in hearing]))
    if not walls_found and typical < LEAST_SHARE * min(max_distance_m, Settings().max_distance_m):
        raise MeasurementError(
            "too_noisy",
            f"The noise hides walls beyond about {typical:.1f} m. Measure again when it is quieter, or play louder.",
        )
    short = [f"{direction.azimuth_deg:.0f}°" for direction in hearing if direction.distance_m < 0.9 * max_distance_m]
    return [f"Noise may hide walls within {max_distance_m:g} m towards {', '.join(short)}."] if short else []
