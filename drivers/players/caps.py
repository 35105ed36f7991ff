"""The last check before a correction may reach a loudspeaker.

A correction can come from the network or from a stored file, so it is not trusted. It must be well formed, and its
response must keep to the caps of `[correction]`: the largest boost, the deepest cut, and the frequency below which
nothing is boosted. Its preamp must leave room for its boost.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from wallsense.base.errors import InputError
from wallsense.dsp.correction.design import CORRECTION_FORMAT, Correction, design_correction
from wallsense.dsp.correction.settings import LIMITS, CorrectionSettings
from wallsense.dsp.report import Report
from wallsense.dsp.settings import CHANNEL_RANGE, MAX_LOUDSPEAKERS

# The most permissive caps that any config could set. They apply where there is no config.
WIDEST_CAPS = CorrectionSettings(
    max_boost_db=LIMITS["max_boost_db"][1], max_cut_db=LIMITS["max_cut_db"][1], lowest_hz=LIMITS["lowest_hz"][0]
)
TOLERANCE_DB = 0.1  # a response may pass a cap by this much, because the gains in a message are rounded
MAX_BANDS = 10
# Two bands can cancel in the total response and still overload the player in between, so each band has limits too.
BAND_LIMITS = {"frequency_hz": (10.0, 10_000.0), "gain_db": (-36.0, 20.0), "q": (0.1, 10.0)}
# The response is checked at these frequencies. The narrowest peak that is allowed spans 20 of them.
FREQUENCIES_HZ = np.geomspace(1, 20_000, 2000)


def checked_design(report: Report, settings: CorrectionSettings, stored: Mapping[str, Any] | None = None) -> Correction:
    """The correction for a report, checked against the caps.

    `stored` is a correction message that was designed for this report before. If it is within the caps, its filters
    are kept, and nothing is designed.
    """
    if stored:
        with suppress(InputError):
            return capped_correction({**stored, "preamp_db": settings.preamp_db}, settings)
    return capped_correction(design_correction(report, settings).to_json(), settings)


def capped_correction(message: Mapping[str, Any], caps: CorrectionSettings) -> Correction:
    """The correction in a message. Raises InputError, `bad_correction`, if it is malformed or outside the caps."""
    try:
        correction = Correction.from_json(message)
        is_well_formed = message["format"] == CORRECTION_FORMAT and _is_well_formed(correction)
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError):
        is_well_formed = False
    if not is_well_formed:
        raise _refusal("has an unknown form. Update wallsense on this machine")
    _check_filter(correction, caps)
    for loudspeaker in correction.loudspeakers:
        _check_filter(Correction(loudspeaker.filters, correction.preamp_db), caps)
    return correction


def _is_well_formed(correction: Correction) -> bool:
    """Whether the azimuth is in range, and each loudspeaker has a name and valid channels that no other one uses."""
    loudspeakers, azimuth_deg = correction.loudspeakers, correction.facing_azimuth_deg
    channels = [channel for loudspeaker in loudspeakers for channel in loudspeaker.channels]
    channels += correction.partner_channels
    return (
        (azimuth_deg is None or 0 <= azimuth_deg < 360)
        and len(loudspeakers) <= MAX_LOUDSPEAKERS
        and all(isinstance(loudspeaker.name, str) and loudspeaker.channels for loudspeaker in loudspeakers)
        and all(type(channel) is int and CHANNEL_RANGE[0] <= channel <= CHANNEL_RANGE[1] for channel in channels)
        and len(set(channels)) == len(channels)
    )


def _check_filter(correction: Correction, caps: CorrectionSettings) -> None:
    """Check `correction.filters` and the preamp, but not the filters of the individual loudspeakers."""
    if len(correction.filters) > MAX_BANDS:
        raise _refusal(f"has more than {MAX_BANDS} filters")
    for band in correction.filters:
        for name, (low, high) in BAND_LIMITS.items():
            if not low <= getattr(band, name) <= high:
                raise _refusal(f"has a filter whose {name} is {getattr(band, name):g}, outside {low:g} to {high:g}")

    response_db = correction.response_db(FREQUENCIES_HZ)
    boost_db, cut_db = max(response_db.max(), 0), -response_db.min()
    if boost_db > caps.max_boost_db + TOLERANCE_DB:
        raise _refusal(f"boosts by {boost_db:.1f} dB, but correction.max_boost_db is {caps.max_boost_db:g}")
    if cut_db > caps.max_cut_db + TOLERANCE_DB:
        raise _refusal(f"cuts by {cut_db:.1f} dB, but correction.max_cut_db is {caps.max_cut_db:g}")
    if response_db[caps.lowest_hz >= FREQUENCIES_HZ].max() > TOLERANCE_DB:
        raise _refusal(f"boosts below correction.lowest_hz, which is {caps.lowest_hz:g} Hz")

    min_preamp_db = -caps.max_boost_db - caps.max_cut_db
    max_preamp_db = min(TOLERANCE_DB - boost_db, 0)
    if not min_preamp_db <= correction.preamp_db <= max_preamp_db:
        raise _refusal(f"has a preamp of {correction.preamp_db:g} dB for a boost of {boost_db:.1f} dB")


def _refusal(cause: str) -> InputError:
    return InputError("bad_correction", f"The correction was not applied, because it {cause}.")
