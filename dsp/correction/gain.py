"""The power gain to be undone: the measured one where it is sure, and the walls' prediction elsewhere."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wallsense.dsp.arrays import Floats
from wallsense.dsp.bass.bands import BassBand
from wallsense.dsp.correction.boundary import boundary_gain_db
from wallsense.dsp.preprocessing.segment import ramp
from wallsense.dsp.report import Report

# No walls predict no gain. So that it does not jump as the last one leaves the range, surfaces fade out first.
SURFACES_FADE_M = (1.4, 2.0)
PREDICTION_SD_DB = (0.1, 4.0)  # where the measurement bears it out, and in a bookcase
LIKENESS_OCTAVES = 0.3  # a standard deviation: bands this close are mispredicted alike
OFFSETS_DB = np.linspace(-25, 25, 501)  # from the prediction, at which the true gain may lie
SURE_DB = 0.5  # bands that are surer than this count alike in judging the prediction
FADE_OCTAVES = 0.4  # beyond the outermost bands, over which the prediction takes over


@dataclass(frozen=True, slots=True, eq=False)
class PowerGain:
    frequencies_hz: Floats
    predicted_db: Floats

    @classmethod
    def predicted(cls, report: Report, frequencies_hz: Floats) -> "PowerGain":
        nearest_m = min((wall.distance_m for wall in report.walls), default=math.inf)
        share = float(np.interp(nearest_m, SURFACES_FADE_M, (1, 0)))
        walls_db = boundary_gain_db(replace(report, surfaces=()), frequencies_hz)
        return cls(frequencies_hz, share * boundary_gain_db(report, frequencies_hz) + (1 - share) * walls_db)

    def with_bands(self, bands: Sequence[BassBand]) -> Floats:
        """The expected gain, given both. How good the prediction is, is judged by the bands that are sure."""
        if not bands:
            return self.predicted_db
        centres_hz, gains_db, sds_db = np.array(sorted((b.frequency_hz, b.gain_db, b.gain_sd_db) for b in bands)).T
        octaves, centres = np.log2(self.frequencies_hz), np.log2(centres_hz)
        surprises_db = gains_db - np.interp(centres, octaves, self.predicted_db)
        least, most = np.square(PREDICTION_SD_DB)
        variance = np.clip(np.average(surprises_db**2 - sds_db**2, weights=(SURE_DB**2 + sds_db**2) ** -2), least, most)
        precisions = np.exp(-0.5 * ((centres[:, None] - centres) / LIKENESS_OCTAVES) ** 2) / (variance + sds_db**2)
        usual_db = precisions @ surprises_db / (precisions.sum(1) + 1 / variance)  # what its neighbours say of each
        # A measurement errs in power, not in decibels: one of a deep notch is vague, yet sure that there is no gain.
        shares = 10 ** ((OFFSETS_DB - surprises_db[:, None]) / 10)
        spreads = np.sinh(np.maximum(sds_db, OFFSETS_DB[1] - OFFSETS_DB[0]) * np.log(10) / 10)[:, None]
        misfits = ((shares - 1) / spreads) ** 2 + (OFFSETS_DB - usual_db[:, None]) ** 2 / variance
        chances = np.exp((misfits.min(1, keepdims=True) - misfits) / 2)
        trusted_db = chances @ OFFSETS_DB / chances.sum(1)
        beyond = np.maximum(centres[0] - octaves, octaves - centres[-1])
        gain_db: Floats = self.predicted_db + np.interp(octaves, centres, trusted_db) * ramp(1 - beyond / FADE_OCTAVES)
        return gain_db
