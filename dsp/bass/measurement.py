"""The measured bass of a take, allowing for what may lie in the sweep's path that did not at calibration."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.dsp.bass.checks import EXPLANATIONS, find_obstacle, has_slipped, hears_subwoofer, subwoofer_noise
from wallsense.dsp.bass.load import CENTRES_HZ
from wallsense.dsp.bass.power import Cause, Power, Reference, echoes_at_array, measure_power, reference_for
from wallsense.dsp.device import FULL_RANGE_HZ, DeviceModel
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.preprocessing.segment import LOW_HZ, LowBand
from wallsense.dsp.report import GAIN_RANGE_DB, SD_RANGE_DB, BassBand
from wallsense.dsp.spectra import BINS, SHORT, SIZE
from wallsense.dsp.sweep import swept_band_hz

Filter = Callable[[Floats], Complexes]  # its response at these frequencies

MAX_START_HZ = 400.0  # a loudspeaker whose range starts higher has no bass to measure
ROLL_OFF_DB, BESIDE_SUBWOOFER_DB = -18.0, -3.0  # where a loudspeaker's own range ends: alone, and if a subwoofer plays
MAX_SURPRISE = 12.0  # in deviance. With no filter it is below 7, and with an aged driver below 12
THROUGH_PRICE = 3.5  # in deviance: most sweeps are routed past the correction, and a bass control is much like it
CAUSE_PRICES = {Cause.DRIFT_ALONE: 0.0, Cause.EARLY_ECHO: 1.0, Cause.BASS_CONTROL: 1.0}  # in deviance
# A bass control is always allowed for, but named only if it is this likely and this far turned. Another unit's driver
# can look like one of 3 dB.
SURE_KNOB_SHARE, SURE_KNOB_DB = 0.95, 3.5
FOUND_HZ, FOUND_SD_DB = (100.0, 1000.0), 1.5  # a filter that was found in the treble should be flat here
MAX_NOISE = 4.0  # a band whose pressure is known no better than this is left out
FILTERED = "The bass is not measured: a filter has changed it since calibration, or noise hides it. The walls stand in."
SLIPPED = (
    "The bass is not measured: samples were lost, something knocked, or a compressor acted while it played. "
    "The walls stand in."
)
THROUGH_CORRECTION = "The signal passed through the correction, and the bass allows for that."
KNOB = "The sweep passed a bass control that has been turned {} since calibration, and the bass allows for that."
SUBWOOFER = "A subwoofer plays along, whose place is not known. The bass below about {:.0f} Hz is left as it is."


class Bass(NamedTuple):
    """The last two fields are a report's `roll_off_hz` and `directional_bass`."""

    bands: tuple[BassBand, ...] = ()
    warnings: tuple[str, ...] = ()
    roll_off_hz: float | None = None
    directional: bool = False


class _Route(NamedTuple):
    """A way that the sound may have taken, and the responses less the filter that lies on it."""

    responses: Complexes
    low_band: LowBand
    surprise: float = 0.0
    warnings: tuple[str, ...] = ()


class _Reading(NamedTuple):
    """The power that a take implies by one route, and with one cause of the step at its onset."""

    power: Power
    surprise: float  # in deviance
    cost: float  # by which readings compete: the surprise, the onset's misfit, and the prices of its unknowns
    warnings: tuple[str, ...]


def unmeasured_bass(device: DeviceModel) -> Bass:
    """What the profile alone says of one loudspeaker's bass."""
    obstacle, reference = find_obstacle(device), reference_for(device)
    warnings = (EXPLANATIONS[obstacle].warning,) if obstacle else ()
    return Bass((), warnings, _roll_off_hz(device, reference, ROLL_OFF_DB), obstacle == "directional")


def measure_bass(alignment: Alignment, published: Filter | None = None) -> Bass:
    """It takes a calibrated direct path. `published` is our own filter, which may or may not have been in the path."""
    device = alignment.device
    bass, (start_hz, _) = unmeasured_bass(device), swept_band_hz(device.loudspeaker.range_hz)
    if start_hz > MAX_START_HZ or find_obstacle(device) or (reference := reference_for(device)) is None:
        return bass
    other_noise: Floats | float = 0.0
    if hears_subwoofer(*echoes_at_array(alignment.low_band, reference), reference):
        roll_off_hz, other_noise = _roll_off_hz(device, reference, BESIDE_SUBWOOFER_DB), subwoofer_noise(reference)
        bass = bass._replace(warnings=(SUBWOOFER.format(roll_off_hz),), roll_off_hz=roll_off_hz)
    if alignment.segment.swept and has_slipped(alignment.low_band, start_hz):
        return bass._replace(warnings=(*bass.warnings, SLIPPED))

    by_route = [_readings(route, alignment, reference, other_noise) for route in _routes(alignment, published)]
    readings = min(by_route, key=lambda readings: min(reading.cost for reading in readings.values()))
    likeliest = min(readings.values(), key=lambda reading: reading.cost)
    if not likeliest.surprise < MAX_SURPRISE:
        return bass._replace(warnings=(*bass.warnings, FILTERED))
    odds = np.exp([(likeliest.cost - reading.cost) / 2 for reading in readings.values()])
    warnings, knob_db = [*bass.warnings, *likeliest.warnings], likeliest.power.knob_db
    if odds.max() > SURE_KNOB_SHARE * odds.sum() and abs(knob_db) > SURE_KNOB_DB:
        warnings.append(KNOB.format("up" if knob_db > 0 else "down"))
    bands = _in_decibels([reading.power for reading in readings.values()], odds / odds.sum())
    return bass._replace(bands=tuple(band for band in bands if band.frequency_hz >= start_hz), warnings=tuple(warnings))


def _roll_off_hz(device: DeviceModel, reference: Reference | None, level_db: float) -> float | None:
    """Where the calibrated bass first reaches this level, or where the profile's range begins if that is higher."""
    limits_hz = [device.loudspeaker.range_hz[0]] if device.loudspeaker.range_hz[0] > FULL_RANGE_HZ[0] else []
    if reference is not None:
        limits_hz.append(reference.first_reaches_hz(level_db))
    return float(round(max(limits_hz))) if limits_hz else None


def _routes(alignment: Alignment, published: Filter | None) -> list[_Route]:
    rate, low_band, found = alignment.segment.rate, alignment.low_band, alignment.direct.chain_filter
    hertz = np.linspace(0, rate / 2, BINS)
    raw = alignment.responses if found is None else alignment.responses * found
    routes = [_Route(raw, low_band)]
    if found is not None:  # it was fitted in the treble: true of a crossover, but not of a loudness control
        swing_db = 20 * np.ptp(np.log10(np.abs(found[slice(*np.searchsorted(hertz, FOUND_HZ))])))
        routes.append(_Route(alignment.responses, low_band.filtered(1 / found, rate), (swing_db / FOUND_SD_DB) ** 2))
    if published:
        freed = replace(low_band, spectra=low_band.spectra / published(LOW_HZ))
        routes.append(_Route(raw / published(hertz), freed, THROUGH_PRICE, (THROUGH_CORRECTION,)))
    return routes


def _readings(
    route: _Route, alignment: Alignment, reference: Reference, other_noise: Floats | float
) -> dict[Cause, _Reading]:
    rate = alignment.segment.rate
    hertz = np.linspace(0, rate / 2, BINS)
    coarse = np.interp(hertz, hertz[:: SIZE // SHORT], alignment.segment.passband)
    passband = np.where(hertz < LOW_HZ[-1], np.interp(hertz, LOW_HZ, alignment.low_band.passband.real), coarse)
    onset = reference.onsets.fit(route.responses, passband)
    echoes, noise = echoes_at_array(route.low_band.filtered(1 / onset.chain, rate), reference)

    def reading(cause: Cause) -> _Reading:
        power = measure_power(echoes, noise + other_noise, onset, reference, cause)
        surprise = route.surprise + power.surprise
        return _Reading(
            power, surprise, surprise + power.complexity + onset.misfit + CAUSE_PRICES[cause], route.warnings
        )

    return {cause: reading(cause) for cause in Cause if not (cause is Cause.EARLY_ECHO and onset.is_clear)}


def _in_decibels(powers: Sequence[Power], chances: Floats) -> tuple[BassBand, ...]:
    """The mean of rival readings, whose disagreement adds to its deviation.

    A power cannot be negative, so one that is within its deviation of zero is raised to about half of that.
    """
    gains = chances @ [power.gains for power in powers]
    sds = np.sqrt(chances @ [power.sds**2 + (power.gains - gains) ** 2 for power in powers])
    positive = (gains + np.hypot(gains, sds)) / 2
    gains_db = np.clip(10 * np.log10(positive), *GAIN_RANGE_DB)
    sds_db = np.clip(10 * np.arcsinh(sds / positive) / np.log(10), *SD_RANGE_DB)
    heard = np.stack([CENTRES_HZ.round(), gains_db, sds_db], 1)[powers[0].noise < MAX_NOISE]
    return tuple(BassBand(*band) for band in heard.tolist())
