"""From a report to the equaliser that undoes what its place adds to the bass."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from wallsense.dsp.arrays import Floats
from wallsense.dsp.correction.biquad import Biquad
from wallsense.dsp.correction.biquad_fit import fit_gains
from wallsense.dsp.correction.boundary import facing_azimuth_deg
from wallsense.dsp.correction.gain import PowerGain
from wallsense.dsp.correction.loudspeakers import seen_by_each
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.preprocessing.segment import ramp
from wallsense.dsp.report import Report

CORRECTION_FORMAT = 1
DEFAULTS = CorrectionSettings()
DESIGN_RATE = 48_000  # the sections lie so low that another rate hardly changes them
FREQUENCIES_HZ = np.geomspace(5, 20_000, 576)  # 48 an octave
FINE_FREQUENCIES_HZ = np.geomspace(20, 4000, 2000)  # so that no peak falls between two
RINGING_S = 0.125  # by then the slowest section has died away
PEAKS = 7
SHELF_HZ = 60.0
SHELF_Q = 0.707  # the one value that all players agree on: some ignore a shelf's Q, and use this
LOWEST_PEAK_HZ = 70.0
PEAK_OVERLAP = 1.5  # a peak's bandwidth over the peaks' spacing
HEARD_FROM_HZ = 40.0  # below it the fit hardly counts
BOOST_RISE_OCTAVES = 0.5  # above the loudspeaker's lowest frequency, over which the boost is let in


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
        flat: Floats = np.zeros(len(frequencies_hz))
        return sum((section.response_db(frequencies_hz, sample_rate) for section in self.filters), flat)

    def impulse_response(self, sample_rate: int) -> Floats:
        """With the preamp. Each biquad is minimum phase, so this is too."""
        size = 1 << math.ceil(math.log2(RINGING_S * sample_rate))
        frequencies_hz = np.fft.rfftfreq(size, 1 / sample_rate)
        spectrum = np.full(len(frequencies_hz), 10 ** (self.preamp_db / 20), complex)
        for section in self.filters:
            spectrum *= section.response(frequencies_hz, sample_rate)
        return np.fft.irfft(spectrum, size)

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


def _biquads(holder: Mapping[str, Any]) -> tuple[Biquad, ...]:
    return tuple(
        Biquad(item["type"], float(item["frequency_hz"]), float(item["gain_db"]), float(item["q"]))
        for item in holder["filters"]
    )


def design_correction(report: Report, settings: CorrectionSettings = DEFAULTS) -> Correction:
    """The filter for a placement, and for each loudspeaker in it. It is flat with no walls and no measured bass."""
    gains_db = [
        PowerGain.predicted(own, FREQUENCIES_HZ).with_bands(() if settings.walls_only else own.bass)
        for own in seen_by_each(report)
    ]
    each = [_undoing(gain_db, settings) for gain_db in gains_db]
    common = each[0] if len(each) == 1 else _undoing(np.mean(gains_db, 0), settings)
    peak_db = max(0, *(Correction(filters).response_db(FINE_FREQUENCIES_HZ).max() for filters in (common, *each)))
    facing_deg = facing_azimuth_deg(report)
    return Correction(
        filters=common,
        preamp_db=-math.ceil(peak_db * 100) / 100,
        facing_azimuth_deg=None if facing_deg is None else round(facing_deg, 1) % 360,
        loudspeakers=tuple(
            LoudspeakerFilter(own.name, own.channels, filters)
            for own, filters in zip(report.loudspeakers, each, strict=False)
        ),
        partner_channels=report.partner_channels if report.loudspeakers else (),
    )


def _undoing(gain_db: Floats, settings: CorrectionSettings) -> tuple[Biquad, ...]:
    if not (inverse_db := target_db(gain_db, settings)).any():
        return ()
    return fit_gains(
        bank(settings),
        FREQUENCIES_HZ,
        DESIGN_RATE,
        target_db=inverse_db,
        weights=fit_weights(settings),
        floor_db=-settings.max_cut_db,
        ceiling_db=_ceiling_db(settings),
    )


def target_db(gain_db: Floats, settings: CorrectionSettings) -> Floats:
    """The inverse of a power gain at FREQUENCIES_HZ, within the limits."""
    fade = 1 - ramp(np.log2(FREQUENCIES_HZ / settings.highest_hz))
    inverse_db: Floats = np.clip(-settings.strength * fade * gain_db, -settings.max_cut_db, _ceiling_db(settings))
    return inverse_db


def fit_weights(settings: CorrectionSettings) -> Floats:
    weights: Floats = np.minimum(FREQUENCIES_HZ / HEARD_FROM_HZ, 1) ** 4
    return weights * np.minimum(settings.highest_hz / FREQUENCIES_HZ, 1)


def _ceiling_db(settings: CorrectionSettings) -> Floats:
    return settings.max_boost_db * ramp(np.log2(FREQUENCIES_HZ / settings.lowest_hz) / BOOST_RISE_OCTAVES)


def bank(settings: CorrectionSettings) -> list[Biquad]:
    """A low shelf, and peaks at even steps of pitch."""
    centres_hz = np.geomspace(LOWEST_PEAK_HZ, 1.2 * settings.highest_hz, PEAKS)
    width = float(centres_hz[1] / centres_hz[0]) ** PEAK_OVERLAP
    q = round(math.sqrt(width) / (width - 1), 2)
    peaks = [Biquad("peaking", float(round(centre_hz)), 0.0, q) for centre_hz in centres_hz]
    return [Biquad("low_shelf", SHELF_HZ, 0.0, SHELF_Q), *peaks]
