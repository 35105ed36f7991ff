"""The last check before a correction may reach a loudspeaker."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from wallsense.dsp.correction.design import CORRECTION_FORMAT, Correction, design_correction
from wallsense.dsp.correction.settings import LIMITS, CorrectionSettings
from wallsense.dsp.errors import InputError
from wallsense.dsp.report import Report
from wallsense.dsp.settings import MAX_LOUDSPEAKERS, OUTPUTS

WIDEST_CAPS = CorrectionSettings(
    max_boost_db=LIMITS["max_boost_db"][1], max_cut_db=LIMITS["max_cut_db"][1], lowest_hz=LIMITS["lowest_hz"][0]
)
SLACK_DB = 0.1  # for rounded gains
MAX_BANDS = 10
# Sections can cancel in the sum and still overload a player on the way, so each has limits of its own.
BAND_LIMITS = {"frequency_hz": (10.0, 10_000.0), "gain_db": (-36.0, 20.0), "q": (0.1, 10.0)}
FREQUENCIES_HZ = np.geomspace(1, 20_000, 2000)  # a peak of the largest Q is 20 of these wide


def checked_design(report: Report, settings: CorrectionSettings, stored: Mapping[str, Any] | None = None) -> Correction:
    """The correction for a report. The filters that were `stored` for it stand, if they are within the caps."""
    if stored:
        with suppress(InputError):
            return capped_correction({**stored, "preamp_db": settings.preamp_db}, settings)
    return capped_correction(design_correction(report, settings).to_json(), settings)


def capped_correction(message: Mapping[str, Any], caps: CorrectionSettings) -> Correction:
    """Raises InputError, `bad_correction`, unless the message is a correction within the caps."""
    try:
        if message["format"] != CORRECTION_FORMAT:
            raise ValueError
        correction = Correction.from_json(message)
        if correction.facing_azimuth_deg is not None and not 0 <= correction.facing_azimuth_deg < 360:
            raise ValueError
        _check_wiring(correction)
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError):
        raise _refused("has an unknown form. Update wallsense on this machine") from None
    for filters in (correction.filters, *(own.filters for own in correction.loudspeakers)):
        _check_filter(Correction(filters, correction.preamp_db), caps)
    return correction


def _check_wiring(correction: Correction) -> None:
    own = correction.loudspeakers
    channels = [*(channel for one in own for channel in one.channels), *correction.partner_channels]
    if (
        len(own) > MAX_LOUDSPEAKERS
        or not all(isinstance(one.name, str) and one.channels for one in own)
        or not all(type(channel) is int and OUTPUTS[0] <= channel <= OUTPUTS[1] for channel in channels)
        or len(set(channels)) < len(channels)
    ):
        raise ValueError


def _check_filter(correction: Correction, caps: CorrectionSettings) -> None:
    if len(correction.filters) > MAX_BANDS:
        raise _refused(f"has more than {MAX_BANDS} filters")
    for band in correction.filters:
        for name, (least, most) in BAND_LIMITS.items():
            if not least <= getattr(band, name) <= most:
                raise _refused(f"has a filter whose {name} is {getattr(band, name):g}, outside {least:g} to {most:g}")
    response_db = correction.response_db(FREQUENCIES_HZ)
    boost_db, cut_db = max(response_db.max(), 0), -response_db.min()
    if boost_db > caps.max_boost_db + SLACK_DB:
        raise _refused(f"boosts by {boost_db:.1f} dB, and correction.max_boost_db is {caps.max_boost_db:g}")
    if cut_db > caps.max_cut_db + SLACK_DB:
        raise _refused(f"cuts by {cut_db:.1f} dB, and correction.max_cut_db is {caps.max_cut_db:g}")
    if response_db[caps.lowest_hz >= FREQUENCIES_HZ].max() > SLACK_DB:
        raise _refused(f"boosts below correction.lowest_hz, {caps.lowest_hz:g} Hz")
    if not -caps.max_boost_db - caps.max_cut_db <= correction.preamp_db <= min(SLACK_DB - boost_db, 0):
        raise _refused(f"has a preamp of {correction.preamp_db:g} dB for a boost of {boost_db:.1f} dB")


def _refused(cause: str) -> InputError:
    return InputError("bad_correction", f"The correction was passed over, since it {cause}.")
