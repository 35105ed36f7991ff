"""The power gain to be undone: the measured one where it is sure, and the walls' prediction elsewhere."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wallsense.dsp.arrays import Floats
from wallsense.dsp.correction.biquad_fit import FREQUENCIES_HZ
from wallsense.dsp.correction.boundary import boundary_gain_db
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.correction.target import neutral_db
from wallsense.dsp.report import BassBand, Report
from wallsense.dsp.spectra import ramp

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
