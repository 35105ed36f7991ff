"""Whether a new filter should replace the current one, although the speaker does not seem to have moved.

The same corner of another room has the same walls, but needs another filter. So does a place whose first measurement
was a poor one. The two filters are compared in thirds of an octave, against the errors of their measurements.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.dsp.correction.biquad import magnitude_db
from wallsense.dsp.correction.equaliser import Biquad, Correction
from wallsense.dsp.correction.power_gain import loudspeaker_reports
from wallsense.dsp.correction.target import AUDIBLE_DB
from wallsense.dsp.report import BassBand, Report

CENTRES_HZ = 50 * 2 ** (np.arange(11) / 3)  # of the bands that are compared: thirds of an octave, up to 500 Hz
BAND_FREQUENCIES_HZ = np.outer(CENTRES_HZ, 2 ** np.linspace(-1 / 6, 1 / 6, 8))  # [bands, 8], from edge to edge
BETTER_SD_RATIO = 0.8  # a measurement is clearly the better one if its standard deviation is below this of the other's
AT_REST_SDS = 2.0  # the standard deviations by which two filters must differ if the speaker is known not to have moved


class Tuning(NamedTuple):
    """A correction, and the report that it was designed for."""

    correction: Correction
    report: Report

    @classmethod
    def from_json(cls, message: Mapping[str, Any]) -> "Tuning":
        return cls(Correction.from_json(message["correction"]), Report.from_json(message["report"]))


def is_surely_different(new: Tuning, current: Tuning, *, at_rest: bool = False) -> bool:
    """Whether the new filter differs audibly from the current one, in a band where the difference can be trusted.

    A difference is trusted if it exceeds the new measurement's standard deviation. One deviation is enough, because
    most of it is the model's error, which repeats from take to take. A difference is also trusted if the new
    measurement is clearly the better one. A band that was not measured never counts: there the filter follows from the
    walls, and changes when they do.

    In listening mode, the speaker may be known to have been `at_rest` since the current filter was made. A difference
    is then most likely a measuring error, which varies with the music. So it must be well beyond the errors of both.
    """
    for (new_db, new_sds_db), (current_db, current_sds_db) in zip(_in_bands(new), _in_bands(current), strict=False):
        difference_db = np.abs(new_db - current_db)
        threshold_db = AT_REST_SDS * np.hypot(new_sds_db, current_sds_db) if at_rest else new_sds_db
        is_trusted = (difference_db > threshold_db) | (new_sds_db < BETTER_SD_RATIO * current_sds_db)
        if np.any(is_trusted & (difference_db > AUDIBLE_DB)):
            return True
    return False


def _in_bands(tuning: Tuning) -> list[tuple[Floats, Floats]]:
    """For each loudspeaker, its filter's gain [bands] and its measurement's standard deviation [bands], in decibels."""
    channels = [loudspeaker.channels for loudspeaker in tuning.report.loudspeakers] or [()]
    filters = map(tuning.correction.filters_of, channels)
    pairs = zip(filters, loudspeaker_reports(tuning.report), strict=True)
    return [(band_gains_db(biquads), _band_sds_db(report.bass)) for biquads, report in pairs]


def band_gains_db(filters: Sequence[Biquad]) -> Floats:
    """The filters' mean gain [bands] in each third of an octave, in decibels."""
    gains_db: Floats = magnitude_db(filters, BAND_FREQUENCIES_HZ.ravel()).reshape(BAND_FREQUENCIES_HZ.shape).mean(1)
    return gains_db


def _band_sds_db(bass: Sequence[BassBand]) -> Floats:
    """The mean standard deviation [bands] of the measured gain. It is infinite where nothing was measured."""
    means_db = []
    for low_hz, high_hz in BAND_FREQUENCIES_HZ[:, [0, -1]]:
        sds_db = [band.gain_sd_db for band in bass if low_hz <= band.frequency_hz <= high_hz]
        means_db.append(np.mean(sds_db) if sds_db else np.inf)
    return np.array(means_db)
