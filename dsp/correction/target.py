"""The response that the filter should have: from the place's gain to the target, with the owner's taste added.

How nearby boundaries change the power that a small loudspeaker radiates.

An image of strength r at a distance R from the loudspeaker adds r·sin(kR)/(kR) to it (Waterhouse, Allison).

The power gain to be undone: the measured one where it is sure, and the walls' prediction elsewhere.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations, product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from wallsense.base.arrays import Floats
from wallsense.base.house_curve import house_curve_db
from wallsense.dsp.correction.biquad import FREQUENCIES_HZ, SHELF_Q, STEPS_AN_OCTAVE, Biquad, Goal
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.geometry import azimuth_of, heading, speed_of_sound
from wallsense.dsp.report import BassBand, Report, Wall, turn_deg
from wallsense.dsp.spectra import ramp

IMAGE_SMOOTHING_OCTAVES = 0.1  # a standard deviation: finer ripple belongs to the room's modes, which are not known
MIN_POWER = 0.05  # a sum over only the nearest images can fall below zero
# The chance that a surface of unknown side lies below, by its distance: speakers stand on things, but not high up.
BELOW_DISTANCES_M, BELOW_CHANCES = (0.4, 2.0), (0.95, 0.05)
MIN_PULL = 0.05  # of the walls' whole pull; with less left over they balance, and no way leads away from them


class Image(NamedTuple):
    strength: float
    distance_m: float  # from the loudspeaker


def boundary_gain_db(report: Report, frequencies_hz: Floats) -> Floats:
    """The radiated power against free field, smoothed to about a quarter of an octave."""
    deviations = np.linspace(-2.5, 2.5, 21)
    weights = np.exp(-(deviations**2) / 2)
    waves_per_m = np.outer(frequencies_hz, 2 ** (IMAGE_SMOOTHING_OCTAVES * deviations)) / speed_of_sound(20.0)
    power = np.zeros_like(waves_per_m)
    for level, upright in product(_wall_images(report), _surface_images(report)):
        distance_m = np.hypot(level.distance_m, upright.distance_m)
        power += level.strength * upright.strength * np.sinc(2 * waves_per_m * distance_m)
    gain_db: Floats = 10 * np.log10(np.maximum(power @ weights / weights.sum(), MIN_POWER))
    return gain_db


def facing_azimuth_deg(report: Report) -> float | None:
    """The way that leads away from the walls, the nearer counting for more. None if there is no such way."""
    pulls = [wall.reflectance / wall.distance_m * heading(wall.azimuth_deg) for wall in report.walls]
    total = np.sum(pulls, 0)
    if np.linalg.norm(total) <= MIN_PULL * sum(np.linalg.norm(pull) for pull in pulls):
        return None
    return azimuth_of(-total)


def _in_the_bass(reflectance: float) -> float:
    """Half the loss in decibels. A report's reflectance is the midrange's, and what dulls it hardly stops the bass."""
    return float(np.sqrt(reflectance))


def _wall_images(report: Report) -> Iterator[Image]:
    """The loudspeaker itself, its image in each wall, and one for each pair of walls."""

    def gap_m(wall: Wall) -> float:
        return abs(wall.distance_m - float(heading(wall.azimuth_deg) @ report.loudspeaker_m))

    yield Image(1.0, 0.0)
    for wall in report.walls:
        yield Image(_in_the_bass(wall.reflectance), 2 * gap_m(wall))
    for first, second in combinations(report.walls, 2):
        opening = np.pi - np.radians(abs(turn_deg(first.azimuth_deg, second.azimuth_deg)))
        corner = _corner_image(gap_m(first), gap_m(second), opening)
        yield Image(_in_the_bass(first.reflectance * second.reflectance) * corner.strength, corner.distance_m)


def _corner_image(first_m: float, second_m: float, opening: float) -> Image:
    """One image for all that a wedge adds to its two walls' own, so that the sum is smooth in its angle.

    In the deep bass a wedge gains 2π over its opening. That leaves one image for a right angle, and none for 120°.
    Below 60° the further images are too distant to count, down to the two double bounces of facing walls.
    """
    strength = 2 * np.pi / opening - 3 if opening > np.pi / 3 else 2 + 3 * opening / np.pi
    double_bounce_m = 2 * np.sqrt(max(first_m**2 + second_m**2 + 2 * first_m * second_m * np.cos(opening), 0))
    if opening <= np.pi / 2:
        return Image(strength, double_bounce_m)
    # An obtuse corner has no double bounce: the sound returns from its edge, which is beyond both walls.
    # As the two become one plane that edge leaves for infinity, and the image only cancels the further wall's.
    return Image(strength, max(double_bounce_m / max(np.sin(opening), 0.5), 2 * first_m, 2 * second_m))


def _surface_images(report: Report) -> Iterator[Image]:
    """The loudspeaker itself and its images above and below. A surface of unknown side counts in part as each."""
    yield Image(1.0, 0.0)
    for sign in (-1, 1):
        unhidden = 1.0
        for distance_m, strength in sorted(_readings(report, sign)):
            yield Image(unhidden * strength, 2 * abs(sign * distance_m - report.loudspeaker_m[2]))
            unhidden *= 1 - strength


def _readings(report: Report, sign: int) -> Iterator[tuple[float, float]]:
    """The distance and expected reflectance of each surface that may lie below (-1) or above (1)."""
    for surface in report.surfaces:
        if surface.if_below_m is None or surface.if_above_m is None:
            below = float(surface.if_above_m is None)
        else:
            below = float(np.interp(surface.if_below_m, BELOW_DISTANCES_M, BELOW_CHANCES))
        distance_m, chance = (surface.if_below_m, below) if sign < 0 else (surface.if_above_m, 1 - below)
        if distance_m is not None:
            yield distance_m, chance * _in_the_bass(surface.reflectance)


# The corner and order of the fit's weight. Free peaks need a steep one, or are spent where the loudspeaker is silent.
ROLL_OFFS = {"room": (48.0, 12), "free_field": (40.0, 4)}
DEEPEST_HZ = 22.0  # the corner of that weight for a loudspeaker that may have a subwoofer below it
# Waterhouse's 1 + Sc/8Vf: so much of a room's energy stays at its boundaries, where nobody sits.
BOUNDARY_HZ = 90.0  # Sc/8V is 76 Hz for 45 m³. A little more makes up for the narrow dips, which stay unfilled
LEVEL_BELOW_HZ = 100.0  # lower, the boundary layer is so thick that the seats lie within it, and lose no more
TASTE_HZ = 150.0  # the middle of the shelf that `bass_db` sets
BOOST_RISE_OCTAVES = 0.5  # above the loudspeaker's lowest frequency, over which the boost is let in
SMOOTHING_OCTAVES = 1 / 12  # finer detail does not outlast a nudge, or a warm day
AUDIBLE_DB = 1.0  # over a third of an octave: about the least change of level that can be heard in music
NARROW_OCTAVES = 1 / 3  # a dip that is narrower is not boosted: it moves, and a boost there would ring


def neutral_db(settings: CorrectionSettings) -> Floats:
    """The radiated power against free field that needs no correction. Like all here, it is at FREQUENCIES_HZ."""
    usual_db: Floats = 10 * np.log10(1 + BOUNDARY_HZ / np.maximum(FREQUENCIES_HZ, LEVEL_BELOW_HZ))
    return usual_db * (settings.target == "room")


def taste_db(settings: CorrectionSettings) -> Floats:
    shelf_db = Biquad("low_shelf", TASTE_HZ, settings.bass_db, SHELF_Q).response_db(FREQUENCIES_HZ)
    return shelf_db + (house_curve_db(Path(settings.house_curve), FREQUENCIES_HZ) if settings.house_curve else 0)


def goal_for(gain_db: Floats, taste_db: Floats, settings: CorrectionSettings, roll_off_hz: float = 0.0) -> Goal:
    """For a place with this gain against free field, and a loudspeaker that rolls off at that frequency."""
    corner_hz, order = ROLL_OFFS[settings.target]
    if settings.target == "room":
        corner_hz = min(corner_hz, settings.lowest_hz)
    if roll_off_hz > corner_hz:  # a subwoofer may play the deepest bass, so the filter must leave that alone too
        corner_hz = DEEPEST_HZ
    ceiling_db = settings.max_boost_db * boost_share(settings)
    wanted_db = np.clip(place_correction_db(gain_db, settings) + taste_db, -settings.max_cut_db, ceiling_db)
    weights = np.minimum(FREQUENCIES_HZ / corner_hz, 1) ** order * np.minimum(settings.highest_hz / FREQUENCIES_HZ, 1)
    return Goal(wanted_db, weights, -settings.max_cut_db, ceiling_db)


def place_correction_db(gain_db: Floats, settings: CorrectionSettings) -> Floats:
    """What the place alone asks of the filter, before the owner's taste and the caps."""
    inverse_db = neutral_db(settings) - gain_db
    if settings.target == "room":
        inverse_db = -10 * np.log10(around(10 ** (-inverse_db / 10), SMOOTHING_OCTAVES).mean(1))
        broad_db = around(around(inverse_db, NARROW_OCTAVES).min(1), NARROW_OCTAVES).max(1)
        inverse_db = np.minimum(inverse_db, np.maximum(broad_db, 0))
    fade = 1 - ramp(np.log2(FREQUENCIES_HZ / settings.highest_hz))
    return settings.strength * fade * inverse_db


def boost_share(settings: CorrectionSettings) -> Floats:
    """The share of `max_boost_db` that is allowed: none below `lowest_hz`, and all from half an octave above."""
    return ramp(np.log2(FREQUENCIES_HZ / settings.lowest_hz) / BOOST_RISE_OCTAVES)


def around(curve: Floats, octaves: float) -> Floats:
    """[frequencies, window]: the values within a window of that width."""
    half = round(octaves * STEPS_AN_OCTAVE / 2)
    return sliding_window_view(np.pad(curve, half, "edge"), 2 * half + 1)


FAR_WALL_M = (1.4, 2.0)  # over which the prediction fades, so that it does not jump as the last wall leaves the range
PREDICTION_SD_DB = (0.1, 4.0)  # where the measurement bears it out, and in a bookcase
MODES_DB, MODES_HZ = 2.0, 100.0  # the deviation that a room's modes add to it, which falls as they come to overlap
LIKENESS_OCTAVES = 0.3  # a standard deviation: bands this close are mispredicted alike
OFFSETS_DB = np.linspace(-25, 25, 501)  # from the prediction, at which the true gain may lie
SURE_DB = 0.5  # bands that are surer than this count alike in judging the prediction
FADE_OCTAVES = 0.4  # beyond the outermost bands, over which the prediction takes over
ROLL_OFF_OCTAVES = 1 / 3  # below a loudspeaker's roll-off, over which its correction fades out
SAME_CABINET_M = 0.5


def seen_by_each(report: Report) -> list[Report]:
    """The report for each loudspeaker. One whose bass was not measured borrows it from within the same cabinet."""
    measured = [(own.position_m, own.bass) for own in report.loudspeakers if own.bass]
    reports = []
    for own in report.loudspeakers:
        distances_m = [(math.dist(own.position_m, place_m), bass) for place_m, bass in measured]
        distance_m, nearest = min(distances_m, key=lambda pair: pair[0], default=(math.inf, ()))
        bass = own.bass or (nearest if distance_m < SAME_CABINET_M else ())
        build = replace(report, roll_off_hz=own.roll_off_hz, directional_bass=own.directional_bass)
        reports.append(replace(build, loudspeaker_m=own.position_m, bass=bass, loudspeakers=()))
    return reports or [report]


def power_gain_db(report: Report, settings: CorrectionSettings) -> Floats:
    """Against free field, at FREQUENCIES_HZ. Where the report cannot speak for the sound, it needs no correction.

    That is so below the loudspeaker's roll-off, where a subwoofer in another place may play, and for directional bass.
    """
    gain_db = predicted_gain_db(report, settings)
    if report.bass and not settings.walls_only:
        gain_db = _with_bands(gain_db, report.bass, MODES_DB if settings.target == "room" else 0)
    share = 0 if report.directional_bass else _own_share(report)
    return share * gain_db + (1 - share) * neutral_db(settings)


def mean_gain_db(gains_db: Sequence[Floats], reports: Sequence[Report]) -> Floats:
    """For loudspeakers that share a filter. Each counts where it plays, so a tweeter has no say in the bass."""
    shares = np.array([_own_share(own) for own in reports]) + 1e-6
    gain_db: Floats = np.average(gains_db, 0, shares)
    return gain_db


def _own_share(report: Report) -> Floats:
    """1 at the frequencies that the loudspeaker plays, and 0 well below its roll-off."""
    if report.roll_off_hz is None:
        return np.ones(len(FREQUENCIES_HZ))
    return ramp(1 + np.log2(FREQUENCIES_HZ / report.roll_off_hz) / ROLL_OFF_OCTAVES)


def predicted_gain_db(report: Report, settings: CorrectionSettings) -> Floats:
    """With no walls, it is the gain that needs no correction."""
    nearest_m = min((wall.distance_m for wall in report.walls), default=math.inf)
    share = float(np.interp(nearest_m, FAR_WALL_M, (1, 0)))
    far_db = neutral_db(settings) + boundary_gain_db(replace(report, surfaces=()), FREQUENCIES_HZ)
    return share * boundary_gain_db(report, FREQUENCIES_HZ) + (1 - share) * far_db


def _with_bands(predicted_db: Floats, bands: Sequence[BassBand], modes_db: float) -> Floats:
    """The expected gain, given both. How good the prediction is, is judged by the bands that are sure."""
    centres_hz, gains_db, sds_db = np.array(sorted((b.frequency_hz, b.gain_db, b.gain_sd_db) for b in bands)).T
    octaves, centres = np.log2(FREQUENCIES_HZ), np.log2(centres_hz)
    surprises_db = gains_db - np.interp(centres, octaves, predicted_db)
    least, most = np.square(PREDICTION_SD_DB)
    variance = np.clip(np.average(surprises_db**2 - sds_db**2, weights=(SURE_DB**2 + sds_db**2) ** -2), least, most)
    variance = variance + modes_db**2 * MODES_HZ / centres_hz
    precisions = np.exp(-0.5 * ((centres[:, None] - centres) / LIKENESS_OCTAVES) ** 2) / (variance + sds_db**2)
    usual_db = precisions @ surprises_db / (precisions.sum(1) + 1 / variance)  # what its neighbours say of each
    # A measurement errs in power, not in decibels: one of a deep notch is vague, yet sure that there is no gain.
    shares = 10 ** ((OFFSETS_DB - surprises_db[:, None]) / 10)
    spreads = np.sinh(np.maximum(sds_db, OFFSETS_DB[1] - OFFSETS_DB[0]) * np.log(10) / 10)[:, None]
    misfits = ((shares - 1) / spreads) ** 2 + (OFFSETS_DB - usual_db[:, None]) ** 2 / variance[:, None]
    chances = np.exp((misfits.min(1, keepdims=True) - misfits) / 2)
    trusted_db = chances @ OFFSETS_DB / chances.sum(1)
    beyond = np.maximum(centres[0] - octaves, octaves - centres[-1])
    gain_db: Floats = predicted_db + np.interp(octaves, centres, trusted_db) * ramp(1 - beyond / FADE_OCTAVES)
    return gain_db
