"""From a report to the equaliser that brings its place's bass to the target."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.dsp.correction.biquad import DESIGN_RATE, Biquad, decibels, fit_sections, fixed_bank, in_series, placed
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.correction.target import (
    facing_azimuth_deg,
    goal_for,
    mean_gain_db,
    power_gain_db,
    seen_by_each,
    taste_db,
)
from wallsense.dsp.errors import InputError
from wallsense.dsp.report import Report

CORRECTION_FORMAT = 1
DEFAULTS = CorrectionSettings()
RINGING_S = 0.5  # by then a narrow cut in the deep bass has died away
FLAT_DB = 0.005  # less than a gain is rounded to


@dataclass(frozen=True, slots=True)
class LoudspeakerFilter:
    name: str
    channels: tuple[int, ...]
    filters: tuple[Biquad, ...]


@dataclass(frozen=True, slots=True)
class Correction:
    """Biquads in series. With none it is flat.

    Where `loudspeakers` have filters of their own, `filters` is the one that suits them all, and the preamp is shared
    so that they stay in balance.
    """

    filters: tuple[Biquad, ...] = ()
    preamp_db: float = 0.0  # keeps a full-scale tone of any frequency from clipping
    facing_azimuth_deg: float | None = None
    loudspeakers: tuple[LoudspeakerFilter, ...] = ()
    partner_channels: tuple[int, ...] = ()

    def response_db(self, frequencies_hz: Floats, sample_rate: int = DESIGN_RATE) -> Floats:
        """Of the filters, without the preamp."""
        return decibels(in_series(self.filters, frequencies_hz, sample_rate))

    def filter_for(self, channels: Sequence[int]) -> Callable[[Floats], Complexes] | None:
        """The response, by frequency, that lies ahead of these outputs. None if it is flat."""
        filters = next((own.filters for own in self.loudspeakers if set(channels) <= set(own.channels)), self.filters)
        return partial(in_series, filters) if filters else None

    def impulse_response(self, sample_rate: int) -> Floats:
        """With the preamp. Each biquad is minimum phase, so this is too."""
        size = 1 << math.ceil(math.log2(RINGING_S * sample_rate))
        spectrum = in_series(self.filters, np.fft.rfftfreq(size, 1 / sample_rate), sample_rate)
        return np.fft.irfft(spectrum * 10 ** (self.preamp_db / 20), size)

    def to_json(self) -> dict[str, Any]:
        message = {
            "format": CORRECTION_FORMAT,
            "preamp_db": self.preamp_db,
            "filters": [asdict(section) for section in self.filters],
            "facing_azimuth_deg": self.facing_azimuth_deg,
        }
        loudspeakers = [
            {"name": own.name, "channels": list(own.channels), "filters": [asdict(section) for section in own.filters]}
            for own in self.loudspeakers
        ]
        listed = {"loudspeakers": loudspeakers, "partner_channels": list(self.partner_channels)}
        return {**message, **(listed if loudspeakers else {})}

    @classmethod
    def from_json(cls, message: Mapping[str, Any]) -> "Correction":
        loudspeakers = (
            LoudspeakerFilter(item["name"], tuple(item["channels"]), _biquads(item))
            for item in message.get("loudspeakers", ())
        )
        common = (_biquads(message), float(message["preamp_db"]), message["facing_azimuth_deg"])
        return cls(*common, tuple(loudspeakers), tuple(message.get("partner_channels", ())))


FLAT = Correction()


def _biquads(holder: Mapping[str, Any]) -> tuple[Biquad, ...]:
    return tuple(
        Biquad(item["type"], float(item["frequency_hz"]), float(item["gain_db"]), float(item["q"]))
        for item in holder["filters"]
    )


def design_correction(report: Report, settings: CorrectionSettings = DEFAULTS) -> Correction:
    """The filter for a placement, and for each loudspeaker in it. With no walls and no measured bass, it is the taste.

    Channels that are miswired get the common filter, since another loudspeaker than their own plays them.

    Raises:
        InputError: if the house curve cannot be read, or a number in the report is not finite.
    """
    taste, reports = taste_db(settings), seen_by_each(report)
    gains_db = [power_gain_db(own, settings) for own in reports]
    roll_offs_hz = [own.roll_off_hz or 0 for own in reports]
    each = [_equaliser(gain_db, taste, settings, hz) for gain_db, hz in zip(gains_db, roll_offs_hz, strict=True)]
    common = each[0]
    if len(each) > 1:
        common = _equaliser(mean_gain_db(gains_db, reports), taste, settings, min(roll_offs_hz))
    facing_deg = facing_azimuth_deg(report)
    return Correction(
        filters=common,
        preamp_db=settings.preamp_db,
        facing_azimuth_deg=None if facing_deg is None else round(facing_deg, 1) % 360,
        loudspeakers=tuple(
            LoudspeakerFilter(own.name, own.channels, common if own.miswired else filters)
            for own, filters in zip(report.loudspeakers, each, strict=False)
        ),
        partner_channels=report.partner_channels if report.loudspeakers else (),
    )


def _equaliser(gain_db: Floats, taste: Floats, settings: CorrectionSettings, roll_off_hz: float) -> tuple[Biquad, ...]:
    if not np.isfinite(gain_db).all():
        raise InputError("bad_report", "The report holds a number that is not finite.")
    goal = goal_for(gain_db, taste, settings, roll_off_hz)
    if np.abs(goal.wanted_db).max() < FLAT_DB:
        return ()
    sections = placed if settings.target == "room" else fixed_bank
    return tuple(sorted(fit_sections(sections(goal, settings.highest_hz), goal), key=_in_order))


def _in_order(section: Biquad) -> tuple[int, float]:
    return ("low_shelf", "peaking", "high_shelf").index(section.type), section.frequency_hz
