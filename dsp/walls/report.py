"""Why a report says what it does: the responses and every echo, for pictures.

From a scene to a report, whose walls have a confidence, and deviations that count what no fit can see.

A wall's confidence is the chance that it is true: that a wall is there, and that it lies where the report says. So
whatever the profile leaves unknown lowers it, but only for the walls that it could have made up or moved.

What became of each echo that the search found. This describes a report, and decides nothing.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from wallsense.base.arrays import Floats
from wallsense.dsp import fft
from wallsense.dsp.device import Loudspeaker
from wallsense.dsp.echoes import BEYOND_M, STEEP_LEVEL, Echoes, Layout
from wallsense.dsp.geometry import heading
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.preprocessing.directivity import ON_AXIS_M
from wallsense.dsp.report import Report, Wall
from wallsense.dsp.settings import Settings
from wallsense.dsp.spectra import SIZE
from wallsense.dsp.walls.azimuth import turn_deviations_rad, turn_to_echo
from wallsense.dsp.walls.hearing import measure_hearing
from wallsense.dsp.walls.scene import Scene
from wallsense.dsp.walls.search import TEMPERING, Finding, alike, confidence, hidden, planes_from, planes_of
from wallsense.dsp.walls.surfaces import MIN_REFLECTANCE, are_plumb, select_surfaces

# wall, surface: reported.  hidden: on or behind one that was, so a further bounce.  elevated: from above or below.
# weak: too weak for a wall, so an object.  faint: too close to the noise, or unlike a wall.  beyond: out of range.
Label = Literal["wall", "surface", "hidden", "elevated", "weak", "faint", "beyond"]


@dataclass(frozen=True, slots=True)
class LabelledEcho:
    range_m: float  # of the image source
    azimuth_deg: float
    reflectance: float
    label: Label


@dataclass(frozen=True, slots=True, eq=False)
class Analysis:
    report: Report
    path_m: Floats  # [samples]: how far sound had flown by each
    responses: Floats  # [microphones, samples], within the band that is used
    reflections: Floats  # the same without the direct path
    echoes: tuple[LabelledEcho, ...]


RANGE_SLACK = 1.02  # a wall just inside the limit may be measured just outside it
# A wall is true if it lies within this distance and angle of the report. Close by, the angle may be the wider one.
TRUE_WITHIN_M, TRUE_WITHIN_RAD = 0.05, (math.radians(10), math.radians(15))
# Of a reported wall. The doubts that are multiplied into its confidence overlap, so their product is too low where it
# is small: on healthy devices in simulation, most of the walls for which it falls below this are true.
MIN_CONFIDENCE = 0.5
TEMPERATURE_SD_C, TEMPERATURE_SD_UNKNOWN_C = 1.0, 2.0  # when it is given, and when it is taken from the profile
SPEED_CHANGE_A_DEGREE = 0.0017
TIMING_SD_M = 0.002  # a dull wall delays its echo, and the direct sound is timed to a tenth of a sample
TAPE_SD_M, TURNING_SD_RAD = 0.002, 0.01  # what stays of a hand's errors, in a profile from takes before a wall
# Of a wall's distance, with no directivity. The first is the error of a modelled cabinet in any direction. The second
# is added straight behind a cabinet that the model does not fit at all: the way round it is then unknown.
MODELLED_SD_M, DETOUR_SD_M = 0.015, 0.035
# How far to the side of its stated place the loudspeaker may seem: with calibrated parallax, with a directivity that
# lacks parallax, and with a modelled cabinet, whose lag may grow towards the rear at quite another rate.
ASIDE_SD_M, ASIDE_SD_ONE_RAY_M, ASIDE_SD_MODELLED_M = 0.006, 0.02, 0.03


def report_scene(scene: Scene, settings: Settings) -> Report:
    """Raises MeasurementError if the take was so deaf that it says nothing."""
    alignment = scene.echoes[0].alignment
    recorded_m = alignment.segment.lasts_s * alignment.segment.rate / alignment.samples_per_m / 2
    hearing, cluttered, warnings = measure_hearing(scene.walls.left, scene.limits_m, recorded_m)
    walls, surfaces = walls_of(scene, settings), select_surfaces(scene.standing, scene.echoes[0])
    return Report(walls=walls, surfaces=tuple(surfaces), hearing=hearing, cluttered=cluttered, warnings=warnings)


def walls_of(scene: Scene, settings: Settings) -> tuple[Wall, ...]:
    alignments, findings, walls = [one.alignment for one in scene.echoes], scene.walls.findings, []
    lag_sds_rad = turn_deviations_rad(alignments[0], [found.plane for found in findings])
    for found, lag_sd_rad in zip(findings, lag_sds_rad, strict=True):
        plane = scene.walls.left.moved(found.plane, np.array([0, turn_to_echo(found, alignments)]))
        distance_sd_m = math.hypot(found.deviations[0], _unseen_distance_sd_m(plane, alignments[0], settings))
        azimuth_sd_rad = math.hypot(found.deviations[1], _unseen_azimuth_sd_rad(plane, alignments[0]), lag_sd_rad)
        is_there = _chance_of_wall(scene, found.plane)
        is_in_place = _chance_within(_tolerances(plane), (distance_sd_m, azimuth_sd_rad))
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


def _chance_of_wall(scene: Scene, plane: Floats) -> float:
    """That a wall is near this plane: the mean over the scene and its rivals, each counted by its odds."""
    within_m, within_rad = _tolerances(plane)

    def is_near(found: Finding) -> bool:
        further_m, turn_rad = found.plane - plane
        return bool(abs(further_m) < within_m and math.cos(turn_rad) > math.cos(within_rad))

    def chance_in(one: Scene) -> float:
        return max((confidence(found.log_odds) for found in one.walls.findings if is_near(found)), default=0.0)

    scenes = (scene, *scene.rivals)
    odds = [math.exp((one.log_odds - scene.log_odds) / TEMPERING) for one in scenes]
    return float(np.average([chance_in(one) for one in scenes], weights=odds))


def _tolerances(plane: Floats) -> tuple[float, float]:
    """In metres and radians: how far off a wall on this plane may be, and still be true."""
    return TRUE_WITHIN_M, float(np.clip(TRUE_WITHIN_M / plane[0], *TRUE_WITHIN_RAD))


def _chance_within(tolerances: tuple[float, float], deviations: tuple[float, float]) -> float:
    """That independent normal errors with these standard deviations are all within their tolerances."""
    return math.prod(math.erf(limit / sd / math.sqrt(2)) for limit, sd in zip(tolerances, deviations, strict=True))


def _unseen_distance_sd_m(plane: Floats, alignment: Alignment, settings: Settings) -> float:
    known = alignment.device.loudspeaker.calibration
    temperature_sd_c = TEMPERATURE_SD_UNKNOWN_C if settings.temperature_c is None else TEMPERATURE_SD_C
    speed_sd_m = temperature_sd_c * SPEED_CHANGE_A_DEGREE * plane[0]
    if known.has_directivity:
        return math.hypot(TIMING_SD_M, speed_sd_m, TAPE_SD_M * (known.pickup is not None))
    detour_sd_m = (
        DETOUR_SD_M * alignment.templates.polar.error_probability * _behind(plane, alignment.device.loudspeaker)
    )
    return math.hypot(TIMING_SD_M, speed_sd_m, MODELLED_SD_M, detour_sd_m)


def _behind(plane: Floats, loudspeaker: Loudspeaker) -> float:
    """0 for a wall in front of the cone, 1 for one behind it, and a half if its place does not show where it faces."""
    loudspeaker_m = loudspeaker.position_m
    aside_m = math.hypot(*loudspeaker_m[:2])
    if aside_m <= ON_AXIS_M or loudspeaker.is_remote:
        return 0.5
    return float(1 - heading(math.degrees(plane[1])) @ loudspeaker_m / aside_m) / 2


def _unseen_azimuth_sd_rad(plane: Floats, alignment: Alignment) -> float:
    known = alignment.device.loudspeaker.calibration
    if not known.has_directivity:
        return ASIDE_SD_MODELLED_M / (2 * float(plane[0]))
    aside_sd_m = ASIDE_SD_M if known.parallax else ASIDE_SD_ONE_RAY_M
    return math.hypot(TURNING_SD_RAD * (known.pickup is not None), aside_sd_m / (2 * plane[0]))


def with_echoes(report: Report, scene: Scene) -> Analysis:
    """Of several loudspeakers, the first one's responses and echoes are shown."""
    echoes, layout, furthest_m = scene.echoes[0], scene.walls.left.sources[0].layout, scene.limits_m[1]
    alignment, per_m = echoes.alignment, layout.samples_per_m
    first_m = np.linalg.norm(layout.loudspeaker_m) - BEYOND_M
    steps = np.arange(round(first_m * per_m), round((first_m + 2 * furthest_m + 3 * BEYOND_M) * per_m))
    spectra = np.stack([alignment.responses, alignment.reflections]) * alignment.long_weighting
    responses, reflections = fft.irfft(spectra, SIZE)[..., steps]
    labelled = _labelled(echoes, layout, planes_from(report.walls), furthest_m)
    return Analysis(report, steps / per_m, responses, reflections, labelled)


def _labelled(echoes: Echoes, layout: Layout, walls: Floats, furthest_m: float) -> tuple[LabelledEcho, ...]:
    images_m = echoes.images_m
    planes, weak = planes_of(images_m, layout)[:, 0], echoes.reflectances < MIN_REFLECTANCE
    tests: dict[Label, ArrayLike] = {  # the first that holds
        "surface": are_plumb(images_m, layout.loudspeaker_m) & ~weak,
        "wall": alike(planes, walls).any(1) & (planes[:, 0] <= furthest_m),
        "elevated": echoes.levels < STEEP_LEVEL,
        "beyond": planes[:, 0] > furthest_m,
        "hidden": hidden(planes, walls).any(1),
        "weak": weak,
        "faint": ~weak,
    }
    columns = (echoes.ranges_m, np.degrees(np.arctan2(images_m[:, 1], images_m[:, 0])) % 360, echoes.reflectances)
    labels = [list(tests)[first] for first in np.argmax(np.array(list(tests.values())), 0)]
    return tuple(map(LabelledEcho, *(column.tolist() for column in columns), labels))
