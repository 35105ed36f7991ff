"""The last check before a correction or a steering may reach a loudspeaker.

A correction can come from the network or from a stored file, so it is not trusted. It must be well formed, and its
response must keep to the caps of `[correction]`: the largest boost, the deepest cut, and the frequency below which
nothing is boosted. Its preamp must leave room for its boost. A steering must also keep to `steering.max_drive_db`.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import numpy as np

from wallsense.base.errors import InputError
from wallsense.base.text import read_text
from wallsense.drivers.files.report import LIMIT_BYTES
from wallsense.dsp.correction.biquad import magnitude_db
from wallsense.dsp.correction.design import design_correction
from wallsense.dsp.correction.equaliser import CORRECTION_FORMAT, Biquad, Correction
from wallsense.dsp.correction.settings import LIMITS, CorrectionSettings
from wallsense.dsp.report import Report
from wallsense.dsp.seat.measurement import SeatMeasurement
from wallsense.dsp.steering import settings as steering_settings
from wallsense.dsp.steering.filters import STEERING_FORMAT, Steering
from wallsense.dsp.steering.settings import SteeringSettings
from wallsense.dsp.steering.warped import checked_frequencies_hz, drive_db

Design = TypeVar("Design", Correction, Steering)

# The most permissive caps that any config could set. They apply where there is no config.
WIDEST_CAPS = CorrectionSettings(
    max_boost_db=LIMITS["max_boost_db"][1], max_cut_db=LIMITS["max_cut_db"][1], lowest_hz=LIMITS["lowest_hz"][0]
)
WIDEST_STEERING = SteeringSettings(max_drive_db=steering_settings.LIMITS["max_drive_db"][1])
TOLERANCE_DB = 0.1  # a response may pass a cap by this much, because the gains in a message are rounded
# Two bands can cancel in the total response and still overload the player in between, so each band has limits too.
BAND_LIMITS = {"frequency_hz": (10.0, 10_000.0), "gain_db": (-36.0, 20.0), "q": (0.1, 10.0)}
# The response is checked at these frequencies. The narrowest peak that is allowed spans 20 of them.
FREQUENCIES_HZ = np.geomspace(1, 20_000, 2000)


def checked_design(
    report: Report,
    settings: CorrectionSettings,
    stored: Mapping[str, Any] | None = None,
    seat: SeatMeasurement | None = None,
) -> Correction:
    """The correction for a report, checked against the caps.

    `stored` is a correction message that was designed for this report before. If it is within the caps, its filters
    are kept, and nothing is designed.
    """
    if stored:
        with suppress(InputError):
            return capped_correction({**stored, "preamp_db": settings.preamp_db}, settings)
    return capped_correction(design_correction(report, settings, seat).to_json(), settings)


def capped_correction(message: Mapping[str, Any], caps: CorrectionSettings) -> Correction:
    """The correction in a message. Raises InputError, `bad_correction`, if it is malformed or outside the caps."""
    correction = _parsed(message, CORRECTION_FORMAT, Correction.from_json)
    if not _is_wired_once(correction):
        raise _refusal("has an unknown form: a loudspeaker has no channel, or shares one with another")
    _check_filter(correction, caps)
    for loudspeaker in correction.loudspeakers:
        _check_filter(Correction(loudspeaker.filters, correction.preamp_db), caps)
    return correction


def capped_steering(message: Mapping[str, Any], caps: CorrectionSettings, steering_caps: SteeringSettings) -> Steering:
    """The steering in a message. Raises InputError, `bad_correction`, if it is malformed or outside the caps."""
    steering = _parsed(message, STEERING_FORMAT, Steering.from_json)
    channels = [channel for driver in steering.drivers for channel in driver.channels]
    if len(set(channels)) < len(channels):
        raise _refusal("has an unknown form: two drivers share a channel")
    _check_biquads(steering.filters, caps)
    max_drive_db = steering_caps.max_drive_db
    if steering.preamp_db < -WIDEST_STEERING.max_drive_db:
        raise _refusal(f"has a preamp of {steering.preamp_db:g} dB, which is more than any drive needs")

    frequencies_hz = checked_frequencies_hz(steering.sample_rate)
    level_db = drive_db(steering, frequencies_hz).max(0)
    if level_db.max() > max_drive_db + TOLERANCE_DB:
        raise _refusal(f"drives a driver by {level_db.max():.1f} dB, but steering.max_drive_db is {max_drive_db:g}")
    if level_db[caps.lowest_hz >= frequencies_hz].max() > TOLERANCE_DB:
        raise _refusal(f"boosts below correction.lowest_hz, which is {caps.lowest_hz:g} Hz")
    if level_db.max() + steering.preamp_db > TOLERANCE_DB:
        raise _refusal(f"has a preamp of {steering.preamp_db:g} dB for a drive of {level_db.max():.1f} dB")
    return steering


def read_published(path: Path) -> Correction:
    """The correction that the player had when a recording was made, from `--published`."""
    text = read_text(path, LIMIT_BYTES)
    try:
        return capped_correction(msgspec.json.decode(text, type=dict[str, Any]), WIDEST_CAPS)
    except (ValueError, RecursionError, InputError):
        advice = "Give a saved take's published.json, or what `wallsense correct --current --format json` writes."
        raise InputError("bad_correction", f"{path} is not a correction that can be used. {advice}") from None


def _parsed(message: Mapping[str, Any], known_format: int, from_json: Callable[[Mapping[str, Any]], Design]) -> Design:
    """The design in a message. It is refused if the message is malformed, or has another format."""
    if message.get("format") != known_format:
        raise _refusal("has an unknown form. Update wallsense on this machine")
    try:
        return from_json(message)
    except ValueError as error:
        raise _refusal(f"has an unknown form, or a value out of range: {error}") from None


def _is_wired_once(correction: Correction) -> bool:
    """Whether each loudspeaker has channels, which neither another loudspeaker nor the partner uses."""
    loudspeakers = correction.loudspeakers
    channels = [channel for loudspeaker in loudspeakers for channel in loudspeaker.channels]
    channels += correction.partner_channels
    return all(loudspeaker.channels for loudspeaker in loudspeakers) and len(set(channels)) == len(channels)


def _check_filter(correction: Correction, caps: CorrectionSettings) -> None:
    """Check `correction.filters` and the preamp, but not the filters of the individual loudspeakers."""
    boost_db = _check_biquads(correction.filters, caps)
    min_preamp_db = -caps.max_boost_db - caps.max_cut_db
    max_preamp_db = min(TOLERANCE_DB - boost_db, 0)
    if not min_preamp_db <= correction.preamp_db <= max_preamp_db:
        raise _refusal(f"has a preamp of {correction.preamp_db:g} dB for a boost of {boost_db:.1f} dB")


def _check_biquads(filters: Sequence[Biquad], caps: CorrectionSettings) -> float:
    """Check each of these biquads, and their response in series. Returns its largest boost in decibels."""
    for band in filters:
        for name, (low, high) in BAND_LIMITS.items():
            if not low <= getattr(band, name) <= high:
                raise _refusal(f"has a filter whose {name} is {getattr(band, name):g}, outside {low:g} to {high:g}")

    response_db = magnitude_db(filters, FREQUENCIES_HZ)
    boost_db, cut_db = max(response_db.max(), 0), -response_db.min()
    if boost_db > caps.max_boost_db + TOLERANCE_DB:
        raise _refusal(f"boosts by {boost_db:.1f} dB, but correction.max_boost_db is {caps.max_boost_db:g}")
    if cut_db > caps.max_cut_db + TOLERANCE_DB:
        raise _refusal(f"cuts by {cut_db:.1f} dB, but correction.max_cut_db is {caps.max_cut_db:g}")
    if response_db[caps.lowest_hz >= FREQUENCIES_HZ].max() > TOLERANCE_DB:
        raise _refusal(f"boosts below correction.lowest_hz, which is {caps.lowest_hz:g} Hz")
    return float(boost_db)


def _refusal(cause: str) -> InputError:
    return InputError("bad_correction", f"The correction was not applied, because it {cause}.")
