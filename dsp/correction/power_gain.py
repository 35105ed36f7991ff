"""How much more power the loudspeaker radiates in its place than in free field. This is what the filter undoes.

A report tells this in two ways. Its walls and surfaces predict the gain: an image source of strength r, at a distance
R from the loudspeaker, adds r·sin(kR)/(kR) to the power (Waterhouse, Allison). Its bass bands are a measurement of
the gain. `power_gain_db` combines the two, and follows the measurement wherever that is the more precise.

Unless a function takes frequencies, its curves are arrays [frequencies] at `biquad.FREQUENCIES_HZ`.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.dsp.correction.biquad import FREQUENCIES_HZ
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.correction.target import neutral_db
from wallsense.dsp.geometry import heading, speed_of_sound
from wallsense.dsp.report import BassBand, Report, Wall, turn_deg
from wallsense.dsp.spectra import ramp

# The prediction.
IMAGE_SMOOTHING_OCTAVES = 0.1  # a standard deviation. Finer ripple depends on the room's modes, which are not known
MIN_POWER = 0.05  # a floor on the ratio to free field, since a sum over only the nearest images can be negative
# The probability that a surface of unknown side lies below, at these two distances: speakers seldom stand high up.
BELOW_DISTANCES_M, BELOW_PROBABILITIES = (0.4, 2.0), (0.95, 0.05)
# The prediction fades to the target as the nearest wall crosses this range, so that it does not jump when that wall
# can no longer be found.
FAR_WALL_M = (1.4, 2.0)

# Combining it with the measurement.
PREDICTION_SD_DB = (0.1, 4.0)  # the range of its error, from a place where the measurement confirms it to a bookcase
MODES_SD_DB, MODES_HZ = 2.0, 100.0  # room modes add this error at this frequency, and less higher up where they overlap
CORRELATION_OCTAVES = 0.3  # a standard deviation: the prediction has much the same error in bands this close
PRECISE_SD_DB = 0.5  # when the prediction's error is estimated, bands more precise than this weigh about the same
OFFSETS_DB = np.linspace(-25, 25, 501)  # the true gains that are considered, as offsets from the prediction
FADE_OCTAVES = 0.4  # beyond the outermost measured bands, the prediction takes over within this interval

# The loudspeakers.
ROLL_OFF_OCTAVES = 1 / 3  # below a loudspeaker's roll-off, its correction fades out within this interval
SAME_CABINET_M = 0.5  # loudspeakers closer than this may share one measurement of the bass


class Image(NamedTuple):
    """The loudspeaker, or one of its mirror images."""

    strength: float  # its pressure, where the loudspeaker's is 1
    distance_m: float  # from the loudspeaker
    walls: tuple[Wall, ...] = ()  # in which it is mirrored


def loudspeaker_reports(report: Report) -> list[Report]:
    """A report for each loudspeaker, as if it were the only one.

    A loudspeaker whose bass was not measured borrows the measurement of the nearest one in the same cabinet.
    """
    measured = [loudspeaker for loudspeaker in report.loudspeakers if loudspeaker.bass]
    reports = []
    for loudspeaker in report.loudspeakers:
        bass = loudspeaker.bass
        if measured and not bass:
            distances_m = [math.dist(loudspeaker.position_m, other.position_m) for other in measured]
            if min(distances_m) < SAME_CABINET_M:
                bass = measured[distances_m.index(min(distances_m))].bass
        reports.append(
            replace(
                report,
                loudspeaker_m=loudspeaker.position_m,
                bass=bass,
                roll_off_hz=loudspeaker.roll_off_hz,
                directional_bass=loudspeaker.directional_bass,
                corner_hz=loudspeaker.corner_hz,
                loudspeakers=(),
            )
        )
    return reports or [report]


def power_gain_db(report: Report, settings: CorrectionSettings) -> Floats:
    """The radiated power of one loudspeaker, in decibels against free field.

    Where the report says nothing about the sound, the result is the target, so that nothing is corrected. That holds
    for directional bass, and below the loudspeaker's roll-off, where a subwoofer in another place may play.
    """
    gain_db = _predicted_gain_db(report, settings)
    if report.bass and not settings.walls_only:
        modes_sd_db = MODES_SD_DB if settings.target == "room" else 0.0  # only the room's target assumes a room's modes
        gain_db = _combined_with_measurement(gain_db, report.bass, modes_sd_db)
    weights = 0 if report.directional_bass else _passband(report)
    return weights * gain_db + (1 - weights) * neutral_db(settings)


def mean_gain_db(gains_db: Sequence[Floats], reports: Sequence[Report]) -> Floats:
    """The gain for loudspeakers that share a filter. Each counts where it plays, so a tweeter has no say in bass."""
    weights = np.array([_passband(report) for report in reports]) + 1e-6
    gain_db: Floats = np.average(gains_db, 0, weights)
    return gain_db


def _passband(report: Report) -> Floats:
    """1 at the frequencies that the loudspeaker plays, falling to 0 below its roll-off."""
    if report.roll_off_hz is None:
        return np.ones(len(FREQUENCIES_HZ))
    return ramp(1 + np.log2(FREQUENCIES_HZ / report.roll_off_hz) / ROLL_OFF_OCTAVES)


def _predicted_gain_db(report: Report, settings: CorrectionSettings) -> Floats:
    """The gain that the walls and surfaces predict. With no wall it is the target, even on a table."""
    nearest_m = min((wall.distance_m for wall in report.walls), default=math.inf)
    nearness = float(np.interp(nearest_m, FAR_WALL_M, (1, 0)))
    near_db = boundary_gain_db(report, FREQUENCIES_HZ)
    far_db = neutral_db(settings) + boundary_gain_db(replace(report, surfaces=()), FREQUENCIES_HZ)
    return nearness * near_db + (1 - nearness) * far_db


def boundary_gain_db(report: Report, frequencies_hz: Floats) -> Floats:
    """The gain [frequencies] that the image sources give, in decibels, smoothed to about a quarter of an octave."""
    waves_per_m, weights = smoothing_waves_per_m(frequencies_hz)
    power = np.zeros_like(waves_per_m)
    for horizontal, vertical in image_pairs(report):
        distance_m = np.hypot(horizontal.distance_m, vertical.distance_m)
        power += horizontal.strength * vertical.strength * np.sinc(2 * waves_per_m * distance_m)
    gain_db: Floats = 10 * np.log10(np.maximum(power @ weights, MIN_POWER))
    return gain_db


def smoothing_waves_per_m(frequencies_hz: Floats) -> tuple[Floats, Floats]:
    """The spatial frequencies [frequencies, samples] over which a gain is averaged, and their weights [samples]."""
    deviations = np.linspace(-2.5, 2.5, 21)
    weights = np.exp(-(deviations**2) / 2)
    waves_per_m = np.outer(frequencies_hz, 2 ** (IMAGE_SMOOTHING_OCTAVES * deviations)) / speed_of_sound(20.0)
    return waves_per_m, weights / weights.sum()


def image_pairs(report: Report) -> Iterator[tuple[Image, Image]]:
    """Each image source as its horizontal and its vertical part, beginning with the loudspeaker itself.

    Walls are at right angles to floors and tables, so each image in a wall is mirrored again in each surface.
    """
    return product(_wall_images(report), _surface_images(report))


def _bass_reflectance(reflectance: float) -> float:
    """A report's reflectance is that of the midrange. A surface absorbs less bass, so half the loss in dB is used."""
    return float(np.sqrt(reflectance))


def _wall_images(report: Report) -> Iterator[Image]:
    """The loudspeaker itself, its image in each wall, and one image for each pair of walls."""

    def gap_m(wall: Wall) -> float:
        """From the loudspeaker to the wall. A report's distances are from the array's centre."""
        return abs(wall.distance_m - float(heading(wall.azimuth_deg) @ report.loudspeaker_m))

    yield Image(1.0, 0.0)
    for wall in report.walls:
        yield Image(_bass_reflectance(wall.reflectance), 2 * gap_m(wall), (wall,))
    for first, second in combinations(report.walls, 2):
        opening_rad = np.pi - np.radians(abs(turn_deg(first.azimuth_deg, second.azimuth_deg)))
        corner = _corner_image(gap_m(first), gap_m(second), opening_rad)
        strength = _bass_reflectance(first.reflectance * second.reflectance) * corner.strength
        yield Image(strength, corner.distance_m, (first, second))


def _corner_image(first_m: float, second_m: float, opening_rad: float) -> Image:
    """One image that stands for all that a corner adds to the images of its two walls, smoothly in its angle.

    In the deep bass, a wedge multiplies the power by 2π over its opening. The loudspeaker and its two first images
    give 3 of that, which leaves a strength of 1 for a right angle and 0 for 120°. Below 60° the further images are too
    distant to count, so the strength falls to 2: the two double bounces between facing walls.
    """
    strength = 2 * np.pi / opening_rad - 3 if opening_rad > np.pi / 3 else 2 + 3 * opening_rad / np.pi
    double_bounce_m = 2 * np.sqrt(max(first_m**2 + second_m**2 + 2 * first_m * second_m * np.cos(opening_rad), 0))
    if opening_rad <= np.pi / 2:
        return Image(strength, double_bounce_m)
    # An obtuse corner has no double bounce. The sound returns from its edge, which is further off than either wall.
    # As the walls merge into one plane, the edge recedes to infinity, and this image only cancels the further wall's.
    by_the_edge_m = double_bounce_m / max(np.sin(opening_rad), 0.5)
    return Image(strength, max(by_the_edge_m, 2 * first_m, 2 * second_m))


def _surface_images(report: Report) -> Iterator[Image]:
    """The loudspeaker itself, and its images above and below. A nearer surface shields those beyond it."""
    yield Image(1.0, 0.0)
    for side in (-1, 1):
        transmitted = 1.0
        for distance_m, reflectance in sorted(_surfaces_on(report, side)):
            yield Image(transmitted * reflectance, 2 * abs(side * distance_m - report.loudspeaker_m[2]))
            transmitted *= 1 - reflectance


def _surfaces_on(report: Report, side: int) -> Iterator[tuple[float, float]]:
    """The distance and the reflectance of each surface that may lie below (`side` is -1) or above (1).

    A flat array cannot tell up from down, so each reflectance is weighted by the probability of that side.
    """
    for surface in report.surfaces:
        if surface.if_above_m is None:
            below = 1.0
        elif surface.if_below_m is None:
            below = 0.0
        else:
            below = float(np.interp(surface.if_below_m, BELOW_DISTANCES_M, BELOW_PROBABILITIES))
        distance_m, probability = (surface.if_below_m, below) if side < 0 else (surface.if_above_m, 1 - below)
        if distance_m is not None:
            yield distance_m, probability * _bass_reflectance(surface.reflectance)


def _combined_with_measurement(predicted_db: Floats, bands: Sequence[BassBand], modes_sd_db: float) -> Floats:
    """The posterior mean of the gain in decibels, with the prediction as the prior and the bands as the data."""
    rows = sorted((band.frequency_hz, band.gain_db, band.gain_sd_db) for band in bands)
    centres_hz, gains_db, sds_db = np.array(rows).T
    octaves, centre_octaves = np.log2(FREQUENCIES_HZ), np.log2(centres_hz)
    residuals_db = gains_db - np.interp(centre_octaves, octaves, predicted_db)

    # The prior's variance: how far the precise bands lie from the prediction, plus what room modes add.
    error_variance = np.average(residuals_db**2 - sds_db**2, weights=(PRECISE_SD_DB**2 + sds_db**2) ** -2)
    min_variance, max_variance = np.square(PREDICTION_SD_DB)
    prior_variances = np.clip(error_variance, min_variance, max_variance) + modes_sd_db**2 * MODES_HZ / centres_hz

    # The prior's mean: a weighted mean of the residuals in the bands nearby, shrunk towards zero.
    correlations = np.exp(-0.5 * ((centre_octaves[:, None] - centre_octaves) / CORRELATION_OCTAVES) ** 2)
    weights = correlations / (prior_variances + sds_db**2)
    prior_means_db = weights @ residuals_db / (weights.sum(1) + 1 / prior_variances)

    # The posterior [bands, offsets]. A measurement's error is Gaussian in power, not in decibels: in a deep notch it
    # cannot tell how deep, yet it rules out any gain.
    power_ratios = 10 ** ((OFFSETS_DB - residuals_db[:, None]) / 10)
    relative_sds = np.sinh(np.maximum(sds_db, OFFSETS_DB[1] - OFFSETS_DB[0]) * np.log(10) / 10)
    chi_squares = ((power_ratios - 1) / relative_sds[:, None]) ** 2
    chi_squares += (OFFSETS_DB - prior_means_db[:, None]) ** 2 / prior_variances[:, None]
    posterior = np.exp((chi_squares.min(1, keepdims=True) - chi_squares) / 2)
    offsets_db = posterior @ OFFSETS_DB / posterior.sum(1)

    octaves_outside = np.maximum(centre_octaves[0] - octaves, octaves - centre_octaves[-1])
    fade = ramp(1 - octaves_outside / FADE_OCTAVES)
    gain_db: Floats = predicted_db + np.interp(octaves, centre_octaves, offsets_db) * fade
    return gain_db
