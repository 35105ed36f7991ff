"""Turn a scene into a report, and label its echoes for the pictures.

A wall's confidence is the probability that it is true: that a wall is there, and that it lies where the report says.
The first part comes from the wall's log odds. The second comes from its standard deviations, which also count the
errors that no fit can see. So whatever the profile leaves unknown lowers the confidence, but only of those walls that
it could have made up or moved.
"""

import math

import numpy as np

from wallsense.base.arrays import Booleans, Floats
from wallsense.dsp import fft
from wallsense.dsp.analysis import Analysis, Label, LabelledEcho
from wallsense.dsp.device import Loudspeaker
from wallsense.dsp.geometry import heading
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.preprocessing.directivity import ON_AXIS_M
from wallsense.dsp.report import Report, Wall
from wallsense.dsp.settings import Settings
from wallsense.dsp.spectra import SIZE
from wallsense.dsp.walls import priors
from wallsense.dsp.walls.azimuth import turn_deviations_rad, turn_to_echo
from wallsense.dsp.walls.echoes import MARGIN_M, Echoes
from wallsense.dsp.walls.hearing import measure_hearing
from wallsense.dsp.walls.planes import Layout, coincide, lie_behind, planes_of_walls, walls_at_range
from wallsense.dsp.walls.scene import Scene
from wallsense.dsp.walls.search import FoundWall
from wallsense.dsp.walls.surfaces import MIN_REFLECTANCE, are_plumb, reported_surfaces

RANGE_SLACK = 1.02  # a wall just inside the maximum distance may be measured just outside it
# A wall is true if it lies within this distance and the first angle of the report. Close by, the angle may widen to
# the second.
TRUE_WITHIN_M, TRUE_WITHIN_RAD = 0.05, (math.radians(10), math.radians(15))
# The two probabilities in a confidence are not independent, so their product is too low where it is small. On healthy
# devices in simulation, most of the walls for which it falls below this are true.
MIN_CONFIDENCE = 0.5

# The standard deviations of the errors that no fit can see.
GIVEN_TEMPERATURE_SD_C, ASSUMED_TEMPERATURE_SD_C = 1.0, 2.0  # the assumed one is that of the calibration
SPEED_CHANGE_PER_C = 0.0017  # the relative change in the speed of sound
TIMING_SD_M = 0.002  # a dull wall delays its echo, and the direct sound is timed to a tenth of a sample
# What remains, in a profile made from takes before a wall, of the errors in placing and turning the device by hand.
TAPE_SD_M, TURNING_SD_RAD = 0.002, 0.01
# With no directivity, a modelled cabinet misplaces a wall in any direction by the first of these. The second is added
# straight behind a cabinet that the model does not fit at all, since the way round it is then unknown.
MODELLED_SD_M, DETOUR_SD_M = 0.015, 0.035
# How far to the side of its stated place the loudspeaker may seem to be: with calibrated parallax, with a directivity
# that lacks parallax, and with a modelled cabinet, whose lag may grow towards the rear at quite another rate.
ASIDE_SD_M, ASIDE_SD_NO_PARALLAX_M, ASIDE_SD_MODELLED_M = 0.006, 0.02, 0.03


def report_scene(scene: Scene, settings: Settings) -> Report:
    """The walls, surfaces and hearing. Raises MeasurementError if the take could hear too little to say anything."""
    alignment = scene.echoes[0].alignment
    recorded_m = alignment.segment.lasts_s * alignment.segment.rate / alignment.samples_per_m / 2
    hearing, cluttered, warnings = measure_hearing(scene.remainder, scene.limits_m, recorded_m)
    walls, surfaces = walls_of(scene, settings), reported_surfaces(scene.support, scene.echoes[0])
    return Report(walls=walls, surfaces=tuple(surfaces), hearing=hearing, cluttered=cluttered, warnings=warnings)


def walls_of(scene: Scene, settings: Settings) -> tuple[Wall, ...]:
    """The scene's walls that are within range, nearest first, with their confidences and standard deviations."""
    alignments, found_walls = [echoes.alignment for echoes in scene.echoes], scene.walls
    lag_sds_rad = turn_deviations_rad(alignments[0], [found.plane for found in found_walls])
    walls = []
    for found, lag_sd_rad in zip(found_walls, lag_sds_rad, strict=True):
        plane = scene.remainder.moved(found.plane, np.array([0, turn_to_echo(found, alignments), 0]))
        distance_sd_m = math.hypot(found.deviations[0], _unseen_distance_sd_m(plane, alignments[0], settings))
        azimuth_sd_rad = math.hypot(found.deviations[1], _unseen_azimuth_sd_rad(plane, alignments[0]), lag_sd_rad)
        is_there = _probability_of_wall(scene, found.plane)
        is_in_place = _probability_within(_tolerances(plane), (distance_sd_m, azimuth_sd_rad))
        walls.append(
            Wall(
                distance_m=float(plane[0]),
                azimuth_deg=math.degrees(plane[1]) % 360,
                reflectance=min(max(found.reflectance, 0.0), 1.0),
                confidence=max(is_there * is_in_place, MIN_CONFIDENCE),
                distance_sd_m=distance_sd_m,
                azimuth_sd_deg=math.degrees(azimuth_sd_rad),
            )
        )
    return tuple(wall for wall in walls if wall.distance_m <= RANGE_SLACK * scene.limits_m[1])


def with_echoes(report: Report, scene: Scene) -> Analysis:
    """Add the responses and the labelled echoes. Of several loudspeakers, those of the first are shown."""
    echoes, layout, furthest_m = scene.echoes[0], scene.remainder.residuals[0].layout, scene.limits_m[1]
    alignment, samples_per_m = echoes.alignment, layout.samples_per_m
    first_m = np.linalg.norm(layout.loudspeaker_m) - MARGIN_M
    last_m = first_m + 2 * furthest_m + 3 * MARGIN_M
    samples = np.arange(round(first_m * samples_per_m), round(last_m * samples_per_m))
    spectra = np.stack([alignment.responses, alignment.reflections]) * alignment.long_weighting
    responses, reflections = fft.irfft(spectra, SIZE)[..., samples]
    labelled = _label_echoes(echoes, layout, planes_of_walls(report.walls), furthest_m)
    return Analysis(report, samples / samples_per_m, responses, reflections, labelled)


def _probability_of_wall(scene: Scene, plane: Floats) -> float:
    """The probability that a wall is near this plane, averaged over the scene and its rivals by their odds."""
    within_m, within_rad = _tolerances(plane)

    def is_near(wall: FoundWall) -> bool:
        further_m, turn_rad, _ = wall.plane - plane
        return bool(abs(further_m) < within_m and math.cos(turn_rad) > math.cos(within_rad))

    def probability_in(one: Scene) -> float:
        return max((priors.probability(wall.log_odds) for wall in one.walls if is_near(wall)), default=0.0)

    scenes = (scene, *scene.rivals)
    odds = [math.exp((one.log_odds - scene.log_odds) / priors.TEMPERING) for one in scenes]
    return float(np.average([probability_in(one) for one in scenes], weights=odds))


def _tolerances(plane: Floats) -> tuple[float, float]:
    """How far off a wall on this plane may be and still be true, in metres and radians."""
    return TRUE_WITHIN_M, float(np.clip(TRUE_WITHIN_M / plane[0], *TRUE_WITHIN_RAD))


def _probability_within(tolerances: tuple[float, float], deviations: tuple[float, float]) -> float:
    """The probability that independent normal errors with these standard deviations are all within their tolerances."""
    return math.prod(math.erf(limit / sd / math.sqrt(2)) for limit, sd in zip(tolerances, deviations, strict=True))


def _unseen_distance_sd_m(plane: Floats, alignment: Alignment, settings: Settings) -> float:
    loudspeaker = alignment.device.loudspeaker
    temperature_sd_c = ASSUMED_TEMPERATURE_SD_C if settings.temperature_c is None else GIVEN_TEMPERATURE_SD_C
    speed_sd_m = temperature_sd_c * SPEED_CHANGE_PER_C * plane[0]
    if loudspeaker.calibration.has_directivity:
        tape_sd_m = 0.0 if loudspeaker.calibration.pickup is None else TAPE_SD_M
        return math.hypot(TIMING_SD_M, speed_sd_m, tape_sd_m)
    detour_sd_m = DETOUR_SD_M * alignment.templates.polar.error_probability * _rearwardness(plane, loudspeaker)
    return math.hypot(TIMING_SD_M, speed_sd_m, MODELLED_SD_M, detour_sd_m)


def _rearwardness(plane: Floats, loudspeaker: Loudspeaker) -> float:
    """0 for a wall in front of the cone and 1 for one behind it. 0.5 if the cone's place does not show how it faces."""
    aside_m = math.hypot(*loudspeaker.position_m[:2])
    if aside_m <= ON_AXIS_M or loudspeaker.is_remote:
        return 0.5
    return float(1 - heading(math.degrees(plane[1])) @ loudspeaker.position_m / aside_m) / 2


def _unseen_azimuth_sd_rad(plane: Floats, alignment: Alignment) -> float:
    calibration, range_m = alignment.device.loudspeaker.calibration, 2 * float(plane[0])
    if not calibration.has_directivity:
        return ASIDE_SD_MODELLED_M / range_m
    aside_sd_m = ASIDE_SD_M if calibration.parallax else ASIDE_SD_NO_PARALLAX_M
    turning_sd_rad = 0.0 if calibration.pickup is None else TURNING_SD_RAD
    return math.hypot(turning_sd_rad, aside_sd_m / range_m)


def _label_echoes(echoes: Echoes, layout: Layout, walls: Floats, furthest_m: float) -> tuple[LabelledEcho, ...]:
    """Give each echo the first label that fits it."""
    planes, weak = walls_at_range(echoes.images_m, layout)[:, 0], echoes.reflectances < MIN_REFLECTANCE
    fits: dict[Label, Booleans] = {
        "surface": are_plumb(echoes.images_m, layout.loudspeaker_m) & ~weak,
        "wall": coincide(planes, walls).any(1) & (planes[:, 0] <= furthest_m),
        "elevated": echoes.are_steep,
        "beyond": planes[:, 0] > furthest_m,
        "hidden": np.any(lie_behind(planes, walls), axis=1),
        "weak": weak,
        "faint": ~weak,
    }
    labels = [next(label for label, flags in fits.items() if flags[index]) for index in range(len(planes))]
    azimuths_deg = np.degrees(np.arctan2(echoes.images_m[:, 1], echoes.images_m[:, 0])) % 360
    return tuple(
        map(LabelledEcho, echoes.ranges_m.tolist(), azimuths_deg.tolist(), echoes.reflectances.tolist(), labels)
    )
