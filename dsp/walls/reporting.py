"""From a finding to the wall of a report, with a confidence, and deviations that count what no fit can see."""

import math

from wallsense.dsp.device import DeviceModel
from wallsense.dsp.report import Wall
from wallsense.dsp.settings import Settings
from wallsense.dsp.walls.refinement import Finding

TEMPERING = 1.2  # neighbouring cells share their clutter, so log odds overstate the evidence by about this factor
TEMPERATURE_SD_C, TEMPERATURE_SD_UNKNOWN_C = 1.0, 2.0  # when it is given, and when it is taken from the profile
SPEED_CHANGE_A_DEGREE = 0.0017
TIMING_SD_M = 0.002  # a dull wall delays its echo, and the direct sound is timed to a tenth of a sample
TAPE_SD_M, TURNING_SD_RAD = 0.002, 0.01  # what stays of a hand's errors, in a profile from takes before a wall
LAG_SD_UNKNOWN_M = 0.025  # with no directivity, the sound may have gone round a cabinet
# How far to the side of its stated place the loudspeaker may seem: with parallax modelled, and without.
ASIDE_SD_M, ASIDE_SD_ONE_RAY_M = 0.006, 0.02


def confidence(log_odds: float) -> float:
    return 0.5 + 0.5 * math.tanh(log_odds / TEMPERING / 2)


def as_wall(found: Finding, device: DeviceModel, settings: Settings) -> Wall:
    known, (distance_m, azimuth_rad) = device.calibration, found.plane.tolist()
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
