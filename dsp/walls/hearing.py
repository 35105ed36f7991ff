"""How far a take could hear, so that "no wall" can be told from "no way to know".

The hearing is a promise: an ordinary wall that is nearer would have been found. So one is planted at each distance in
turn, among all that the explanation left, and the hearing ends where the first would have been lost.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.geometry import heading
from wallsense.dsp.report import Hearing
from wallsense.dsp.settings import Settings
from wallsense.dsp.walls.evidence import Evidence, Source
from wallsense.dsp.walls.likelihood import Cells
from wallsense.dsp.walls.search import MIMIC_COST, WALL_COST, grid, hidden
from wallsense.dsp.walls.surfaces import NOISE_FLOOR

AZIMUTHS_DEG = np.arange(0.0, 360.0, 30.0)
ORDINARY_REFLECTANCE = 0.7
UNKNOWN_DIRECTIVITY = np.array([0.8, 0.6, 0.35, 0.2, 0.1, 0.05])  # of the modelled pulse, at the least
BOUNCE_SHARE = 0.6  # with no directivity, a wall that was heard may be the further bounce of one this much nearer
TABLE_SHARE = 0.5  # of its echo, that comes again by way of any table
STEPS_AT_ONCE = 7
NEEDED = WALL_COST + MIMIC_COST  # the log likelihood ratio at which a wall is found
STEP_M = 0.08  # shorter than the echo of a wall lasts
FULL_SHARE = 0.9  # of the distance asked for: with less, there is a warning
MIN_SHARE = 0.5  # of the distance asked for, in the median direction: with less, an empty list would mislead


class Reach(NamedTuple):
    hearing: tuple[Hearing, ...]
    cluttered: bool
    warnings: tuple[str, ...]


def measure_hearing(left: Evidence, limits_m: tuple[float, float], recorded_m: float) -> Reach:
    """Raises if the take was so deaf that it says nothing.

    Args:
        left: What the walls that were found leave.
        limits_m: The distances between which walls were sought.
        recorded_m: The distance of a wall whose echo comes as the responses end.
    """
    distances_m = np.linspace(*limits_m, round((limits_m[1] - limits_m[0]) / STEP_M) + 1)
    doubt = max(source.doubt for source in left.sources)
    planes = grid(distances_m, np.radians(AZIMUTHS_DEG))
    # No wall can lie between the array and the loudspeaker, or in front of a wall that was heard.
    places_m = np.array([source.layout.loudspeaker_m for source in left.sources])
    ruled_out = (heading(np.degrees(planes[:, 1])) @ places_m.T > planes[:, :1]).any(1)
    ruled_out |= hidden(left.planes * [BOUNCE_SHARE**doubt, 1], planes).any(0)

    def reach(evidence: Evidence, reflectances: Floats) -> Floats:
        heard = ruled_out.reshape(len(distances_m), -1).copy()
        for first in range(0, len(heard), STEPS_AT_ONCE):  # a direction is followed no further than it is heard
            asked = np.zeros_like(heard)
            asked[first : first + STEPS_AT_ONCE] = ~heard[first : first + STEPS_AT_ONCE] & heard[:first].all(0)
            heard[asked] = evidence.foresee(planes[asked.ravel()], reflectances, TABLE_SHARE) >= NEEDED
        steps = np.logical_and.accumulate(heard).sum(0)
        reach_m: Floats = distances_m[np.maximum(steps - 1, 0)]
        return reach_m

    ordinary = np.full(len(UNKNOWN_DIRECTIVITY), ORDINARY_REFLECTANCE)
    silent = Evidence(tuple(map(_in_noise_alone, left.sources)))
    is_quiet = silent.foresee(planes[-len(AZIMUTHS_DEG) :], ordinary, TABLE_SHARE).min() >= NEEDED
    in_noise = np.full(len(AZIMUTHS_DEG), limits_m[1]) if is_quiet else reach(silent, ordinary)
    in_clutter = np.minimum(reach(left, ordinary), in_noise)
    promised = reach(left, ordinary * UNKNOWN_DIRECTIVITY**doubt) if doubt else in_clutter

    furthest_m = limits_m[1]
    least_m = MIN_SHARE * min(furthest_m, Settings().max_distance_m)
    cut_off = f"The responses end too soon to hold walls beyond {recorded_m:.1f} m."
    if not len(left.planes) and recorded_m < least_m:
        raise MeasurementError("short", f"{cut_off} Give longer ones.")
    if not len(left.planes) and np.median(in_noise) < least_m:
        raise MeasurementError(
            "too_noisy",
            f"The noise hides walls beyond about {np.median(in_noise):.1f} m. "
            "Measure again when it is quieter, or play louder.",
        )
    deaf = ", ".join(f"{azimuth:.0f}°" for azimuth in AZIMUTHS_DEG[in_noise < FULL_SHARE * furthest_m])
    cluttered = bool(np.median(in_clutter) < MIN_SHARE * min(np.median(in_noise), 2 * least_m, recorded_m))
    warnings = [f"Noise may hide walls within {furthest_m:g} m towards {deaf}."] if deaf else []
    warnings += [cut_off] if recorded_m < FULL_SHARE * furthest_m else []
    warnings += ["The place is too enclosed or cluttered to resolve: there may be more walls nearby."] * cluttered
    hearing = map(Hearing, AZIMUTHS_DEG.tolist(), np.minimum(promised, recorded_m).tolist())
    return Reach(tuple(hearing), cluttered, tuple(warnings))


def _in_noise_alone(source: Source) -> Source:
    """As it would be with no echo at all."""
    residual, _, patterns, fractions = source.cells
    cells = Cells(0 * residual, (1 + NOISE_FLOOR) * source.noise, 0 * patterns, 0 * fractions)
    return replace(source, cells=cells)
