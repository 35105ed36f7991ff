"""From a scene to a report, whose walls have a confidence, and deviations that count what no fit can see."""

import math
from dataclasses import replace

import numpy as np

from wallsense.dsp.device import Calibration
from wallsense.dsp.report import Report, Wall
from wallsense.dsp.settings import Settings
from wallsense.dsp.walls.azimuth import turn_to_echo
from wallsense.dsp.walls.hearing import measure_hearing
from wallsense.dsp.walls.refinement import Finding
from wallsense.dsp.walls.scene import Scene
from wallsense.dsp.walls.selection import confidence
from wallsense.dsp.walls.surfaces import select_surfaces

RANGE_SLACK = 1.02  # a wall just inside the limit may be measured just outside it
TEMPERATURE_SD_C, TEMPERATURE_SD_UNKNOWN_C = 1.0, 2.0  # when it is given, and when it is taken from the profile
SPEED_CHANGE_A_DEGREE = 0.0017
TIMING_SD_M = 0.002  # a dull wall delays its echo, and the direct sound is timed to a tenth of a sample
TAPE_SD_M, TURNING_SD_RAD = 0.002, 0.01  # what stays of a hand's errors, in a profile from takes before a wall
LAG_SD_UNKNOWN_M = 0.025  # with no directivity, the sound may have gone round a cabinet
# How far to the side of its stated place the loudspeaker may seem: with parallax modelled, and without.
ASIDE_SD_M, ASIDE_SD_ONE_RAY_M = 0.006, 0.02


def report_scene(scene: Scene, settings: Settings) -> Report:
    """Raises MeasurementError if the take was so deaf that it says nothing."""
    alignment = scene.echoes[0].alignment
    recorded_m = alignment.segment.lasts_s * alignment.segment.rate / alignment.samples_per_m / 2
    hearing, cluttered, warnings = measure_hearing(scene.walls.left, scene.limits_m, recorded_m)
    walls, surfaces = walls_of(scene, settings), select_surfaces(scene.standing, scene.echoes[0])
    return Report(walls=walls, surfaces=tuple(surfaces), hearing=hearing, cluttered=cluttered, warnings=warnings)


def walls_of(scene: Scene, settings: Settings) -> tuple[Wall, ...]:
    alignments, walls = [one.alignment for one in scene.echoes], []
    for found in scene.walls.findings:
        plane = scene.walls.left.moved(found.plane, np.array([0, turn_to_echo(found, alignments)]))
        walls.append(_as_wall(replace(found, plane=plane), alignments[0].device.calibration, settings))
    return tuple(wall for wall in walls if wall.distance_m <= RANGE_SLACK * scene.limits_m[1])


def _as_wall(found: Finding, known: Calibration, settings: Settings) -> Wall:
    distance_m, azimuth_rad = found.plane.tolist()
    by_hand = known.pickup is not None
    temperature_sd_c = TEMPERATURE_SD_UNKNOWN_C if settings.temperature_c is None else TEMPERATURE_SD_C
    profile_sd_m = TAPE_SD_M * by_hand if known.has_directivity else LAG_SD_UNKNOWN_M
    aside_sd_m = ASIDE_SD_M if known.parallax else ASIDE_SD_ONE_RAY_M
    speed_sd_m = temperature_sd_c * SPEED_CHANGE_A_DEGREE * distance_m
    return Wall(
        distance_m=distance_m,
        azimuth_deg=math.degrees(azimuth_rad) % 360,
        reflectance=min(max(found.reflectance, 0.0), 1.0),
        confidence=confidence(found.log_odds),
        distance_sd_m=math.hypot(found.deviations[0], TIMING_SD_M, profile_sd_m, speed_sd_m),
        azimuth_sd_deg=math.degrees(
            math.hypot(found.deviations[1], TURNING_SD_RAD * by_hand, aside_sd_m / (2 * distance_m))
        ),
    )
