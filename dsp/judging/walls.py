"""Which echoes are walls, which are horizontal surfaces, and which are neither."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wallsense.dsp.analysis import Verdict
from wallsense.dsp.arrays import Floats
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.echoes.evidence import Echo
from wallsense.dsp.echoes.model import MOST_LEVEL
from wallsense.dsp.geometry import azimuth_of, heading, wall_of_image
from wallsense.dsp.report import Wall, turn_deg
from wallsense.dsp.settings import Settings

LEAST_REFLECTANCE = 0.25  # a hand-sized object half a metre off returns about 0.15
LEAST_REFLECTANCE_UNKNOWN = 0.12  # without a directivity, a wall behind the loudspeaker seems weaker than it is
LAG_SD_UNKNOWN_M = 0.05  # and its sound may take the way round a cabinet
ASIDE_SD_UNKNOWN_M = 0.02  # which also makes it seem to leave from beside the loudspeaker
TAPE_SD_M, TURNING_SD_RAD = 0.002, 0.01  # what stays of a hand's errors, in a profile from takes before a wall
DULLEST = 0.5  # a wall keeps at least this share of its reflectance over the whole band
LEAST_SIGNIFICANCE = 5.0
DOUBT = 3.0  # standard deviations by which the reflectance must clear its threshold
LEAST_LEVEL = 0.88  # cosine of the elevation, beside that of a wall's echo: about 28°
NEAREST_WALL_M = 0.07  # half a small cabinet
CLOSE_M, LEAST_REFLECTANCE_CLOSE = 0.14, 0.5  # this near, what is left of the table's echo can pass for a dull wall
RANGE_SLACK = 1.02  # a wall just inside the limit may be measured just outside it
HIDING_M, HIDING_RAD = 0.03, 0.05  # the errors allowed for, in asking whether a point lies on a wall
HIDING_SHARE = 0.2  # of that wall's distance, at most: a second wall merged with its corner must stay in view
TEMPERATURE_SD_C, TEMPERATURE_SD_UNKNOWN_C = 1.0, 2.0  # when it is given, and when it is taken from the profile
SPEED_CHANGE_A_DEGREE = 0.0017


@dataclass(frozen=True, slots=True, eq=False)
class Rules:
    loudspeaker_m: Floats
    max_distance_m: float
    least_reflectance: float
    lag_sd_m: float  # of path: how much later or sooner than is known the loudspeaker sends sound towards a wall
    aside_sd_m: float  # and from how far to one side
    turning_sd_rad: float  # of the profile's azimuths
    speed_error: float  # the relative standard deviation of the speed of sound

    @classmethod
    def of(cls, device: DeviceModel, settings: Settings) -> "Rules":
        known, by_hand = device.calibration.has_directivity, device.calibration.pickup is not None
        temperature_sd_c = TEMPERATURE_SD_UNKNOWN_C if settings.temperature_c is None else TEMPERATURE_SD_C
        return cls(
            loudspeaker_m=device.loudspeaker_m,
            max_distance_m=settings.max_distance_m,
            least_reflectance=LEAST_REFLECTANCE if known else LEAST_REFLECTANCE_UNKNOWN,
            lag_sd_m=2 * TAPE_SD_M * by_hand if known else LAG_SD_UNKNOWN_M,
            aside_sd_m=0.0 if known else ASIDE_SD_UNKNOWN_M,
            turning_sd_rad=TURNING_SD_RAD * by_hand,
            speed_error=temperature_sd_c * SPEED_CHANGE_A_DEGREE,
        )


def select_walls(echoes: Sequence[Echo], rules: Rules) -> tuple[list[Wall], list[Verdict]]:
    """The walls, nearest first, and a verdict on each echo.

    A wall hides what lies behind it. Every further bounce off it (corners, the floor, the table) implies a wall on or
    behind it, and arrives later, so echoes are taken nearest first.
    """
    walls: list[Wall] = []
    verdicts: list[Verdict] = []
    for echo in echoes:
        wall = _as_wall(echo, rules)
        verdicts.append(_verdict(echo, wall, walls, rules))
        if verdicts[-1] == "wall":
            walls.append(wall)
    return sorted(walls, key=lambda wall: wall.distance_m), verdicts


def hides(wall: Wall, other: Wall) -> bool:
    """Whether the foot of `other` lies on or behind `wall`."""
    turn = np.radians(turn_deg(other.azimuth_deg, wall.azimuth_deg))
    slack = min(HIDING_M + HIDING_RAD * other.distance_m * abs(np.sin(turn)), HIDING_SHARE * wall.distance_m)
    return bool(other.distance_m * np.cos(turn) > wall.distance_m - slack)


def _verdict(echo: Echo, wall: Wall, nearer: list[Wall], rules: Rules) -> Verdict:
    if echo.significance < LEAST_SIGNIFICANCE or echo.level > MOST_LEVEL:
        return "faint"
    if echo.level < LEAST_LEVEL * _wall_level(echo, rules):
        return "elevated"
    if any(hides(other, wall) for other in nearer):
        return "hidden"
    if assured_reflectance(echo) < (LEAST_REFLECTANCE_CLOSE if wall.distance_m < CLOSE_M else rules.least_reflectance):
        return "weak"
    if not NEAREST_WALL_M <= wall.distance_m <= RANGE_SLACK * rules.max_distance_m:
        return "beyond"
    return "wall"


def _wall_level(echo: Echo, rules: Rules) -> float:
    """A wall's image is at the loudspeaker's height."""
    return float(np.sqrt(max(1 - (rules.loudspeaker_m[2] / echo.range_m) ** 2, 1e-6)))


def _as_wall(echo: Echo, rules: Rules) -> Wall:
    def mirror(range_m: float, azimuth_deg: float) -> tuple[float, float]:
        image = range_m * _wall_level(echo, rules) * heading(azimuth_deg)
        return wall_of_image(rules.loudspeaker_m, image)

    towards = azimuth_of(echo.direction)
    distance_m, azimuth_deg = mirror(echo.range_m, towards)
    range_sd_m = math.hypot(echo.range_sd_m, rules.lag_sd_m, rules.speed_error * echo.range_m)
    turn_sd_deg = math.degrees(math.hypot(echo.direction_sd, rules.turning_sd_rad, rules.aside_sd_m / echo.range_m))
    # With the loudspeaker off centre, an error in either of the image's coordinates moves both of the wall's.
    moved = [mirror(echo.range_m + range_sd_m, towards), mirror(echo.range_m, towards + turn_sd_deg)]
    return Wall(
        distance_m=distance_m,
        azimuth_deg=azimuth_deg,
        reflectance=min(echo.reflectance, 1.0),
        confidence=confidence(echo, rules.least_reflectance),
        distance_sd_m=math.hypot(*(other - distance_m for other, _ in moved)),
        azimuth_sd_deg=math.hypot(*(turn_deg(other, azimuth_deg) for _, other in moved)),
    )


def assured_reflectance(echo: Echo) -> float:
    """What the echo's reflectance is at the least."""
    return min(echo.reflectance, echo.strength / DULLEST) * (1 - DOUBT / max(echo.significance, DOUBT))


def confidence(echo: Echo, least_reflectance: float) -> float:
    """A score from 0.25 at both thresholds towards 1 far above them. It ranks echoes, and is no probability."""
    margins = (echo.significance / LEAST_SIGNIFICANCE, assured_reflectance(echo) / least_reflectance)
    return float(np.prod([1 / (1 + max(margin, 1e-3) ** -5) for margin in margins]))
