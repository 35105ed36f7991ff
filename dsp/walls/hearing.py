"""How far a take could hear in each direction, so that "no wall" can be told from "no way to know".

The hearing is a promise that an ordinary wall within that distance would have been found. To keep it, such a wall is
planted at each distance in turn, in what the explanation leaves of the responses. The hearing ends just before the
first distance at which the planted wall would be missed.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wallsense.base.arrays import Booleans, Floats
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.geometry import heading
from wallsense.dsp.report import Hearing
from wallsense.dsp.settings import Settings
from wallsense.dsp.walls import priors
from wallsense.dsp.walls.evidence import Evidence, Residual
from wallsense.dsp.walls.likelihood import Cells
from wallsense.dsp.walls.planes import grid, lie_behind
from wallsense.dsp.walls.surfaces import NOISE_FLOOR

AZIMUTHS_DEG = np.arange(0.0, 360.0, 30.0)
STEP_M = 0.08  # between the distances that are tried. A wall's echo lasts longer than this
STEPS_AT_ONCE = 7  # so many distances are tried together, before the directions that have gone deaf are dropped
ORDINARY_REFLECTANCE = 0.7
# With no directivity: the least fraction of the modelled pulse that the loudspeaker sends any way, in each band.
MIN_RADIATION = np.array([0.8, 0.6, 0.35, 0.2, 0.1, 0.05])
# With no directivity, a wall that was found may be a further bounce of one at this fraction of its distance.
BOUNCE_FRACTION = 0.6
WARNING_FRACTION = 0.9  # of the distance that was asked for. A shorter hearing gets a warning
MIN_FRACTION = 0.5  # of that distance. With a shorter median hearing, an empty list of walls would mislead


class Audibility(NamedTuple):
    hearing: tuple[Hearing, ...]
    cluttered: bool
    warnings: tuple[str, ...]


def measure_hearing(remainder: Evidence, limits_m: tuple[float, float], recorded_m: float) -> Audibility:
    """The hearing in each direction, and warnings of whatever shortens it.

    Args:
        remainder: The responses less the walls that were found.
        limits_m: The distances between which walls were sought.
        recorded_m: The distance of a wall whose echo arrives just as the responses end.

    Raises:
        MeasurementError: if no wall was found, and the responses are too short or too noisy for that to mean anything.
    """
    nearest_m, furthest_m = limits_m
    distances_m = np.linspace(nearest_m, furthest_m, round((furthest_m - nearest_m) / STEP_M) + 1)
    planes = grid(distances_m, np.radians(AZIMUTHS_DEG))
    uncertainty = max(residual.directivity_uncertainty for residual in remainder.residuals)
    # No wall can lie between the array and a loudspeaker, or in front of a wall that was found.
    loudspeakers_m = np.array([residual.layout.loudspeaker_m for residual in remainder.residuals])
    ruled_out = np.any(heading(np.degrees(planes[:, 1])) @ loudspeakers_m.T > planes[:, :1], axis=1)
    ruled_out |= lie_behind(remainder.walls * [BOUNCE_FRACTION**uncertainty, 1, 1], planes).any(0)

    ordinary = np.full(len(MIN_RADIATION), ORDINARY_REFLECTANCE)
    noise_alone = Evidence(tuple(map(_noise_alone, remainder.residuals)))
    if _would_be_found(noise_alone, planes[-len(AZIMUTHS_DEG) :], ordinary).all():
        in_noise_m = np.full(len(AZIMUTHS_DEG), furthest_m)
    else:
        in_noise_m = _reach_m(noise_alone, planes, ruled_out, ordinary)
    in_clutter_m = promised_m = np.minimum(_reach_m(remainder, planes, ruled_out, ordinary), in_noise_m)
    if uncertainty:
        promised_m = _reach_m(remainder, planes, ruled_out, ordinary * MIN_RADIATION**uncertainty)

    expected_m = min(furthest_m, Settings().max_distance_m)  # asking for more than the default is no fault of the take
    cut_off = f"The responses end too soon to hold walls beyond {recorded_m:.1f} m."
    if not len(remainder.walls) and recorded_m < MIN_FRACTION * expected_m:
        raise MeasurementError("short", f"{cut_off} Give longer ones.")
    if not len(remainder.walls) and np.median(in_noise_m) < MIN_FRACTION * expected_m:
        raise MeasurementError(
            "too_noisy",
            f"The noise hides walls beyond about {np.median(in_noise_m):.1f} m. "
            "Measure again when it is quieter, or play louder.",
        )
    cluttered = bool(np.median(in_clutter_m) < MIN_FRACTION * min(np.median(in_noise_m), expected_m, recorded_m))
    warnings = []
    if noisy := [f"{azimuth:.0f}°" for azimuth in AZIMUTHS_DEG[in_noise_m < WARNING_FRACTION * furthest_m]]:
        warnings.append(f"Noise may hide walls within {furthest_m:g} m towards {', '.join(noisy)}.")
    if recorded_m < WARNING_FRACTION * furthest_m:
        warnings.append(cut_off)
    if cluttered:
        warnings.append("The place is too enclosed or cluttered to resolve: there may be more walls nearby.")
    hearing = map(Hearing, AZIMUTHS_DEG.tolist(), np.minimum(promised_m, recorded_m).tolist())
    return Audibility(tuple(hearing), cluttered, tuple(warnings))


def _reach_m(evidence: Evidence, planes: Floats, ruled_out: Booleans, reflectances: Floats) -> Floats:
    """[azimuths]: the distance up to which a wall with these reflectances [bands] is always found or ruled out.

    `planes` is the grid of all distances and azimuths, and `ruled_out` has a flag for each.
    """
    covered = ruled_out.reshape(-1, len(AZIMUTHS_DEG)).copy()
    for first in range(0, len(covered), STEPS_AT_ONCE):
        steps, to_try = slice(first, first + STEPS_AT_ONCE), np.zeros_like(covered)
        to_try[steps] = ~covered[steps] & covered[:first].all(0)
        covered[to_try] = _would_be_found(evidence, planes[to_try.ravel()], reflectances)
    unbroken_steps = np.logical_and.accumulate(covered).sum(0)
    reach_m: Floats = planes[:: len(AZIMUTHS_DEG), 0][np.maximum(unbroken_steps - 1, 0)]
    return reach_m


def _would_be_found(evidence: Evidence, planes: Floats, reflectances: Floats) -> Booleans:
    log_ratios = evidence.expected_log_ratio(planes, reflectances, float(np.mean(priors.TABLE_FRACTIONS)))
    return log_ratios + priors.WALL_LOG_ODDS + priors.SELECTION_LOG_ODDS >= 0


def _noise_alone(residual: Residual) -> Residual:
    """The residual as it would be with no echo and no ringing."""
    values, _, patterns, fractions = residual.cells
    return replace(residual, cells=Cells(0 * values, (1 + NOISE_FLOOR) * residual.noise, 0 * patterns, 0 * fractions))
