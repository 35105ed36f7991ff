"""A unit beside its profile, in numbers: its microphones, its drivers, and the wall of a line's fixture.

The levels and signs are those that the measurement fitted to the direct sound. What a number means depends on where the
unit stands. On a production line nothing but the unit has changed since calibration, so whatever is out of its limit
fails. At home the volume, the tone and the surfaces nearby are unknown, so what they could explain does not fail.

A unit's bass beside the calibrated unit's: its resonance, its level and its polarity.

A driver is a second-order high-pass filter. Another unit is modelled as the calibrated direct path with that filter
exchanged for one of another frequency and damping. Whatever the two units share, such as a port, a crossover or the
capsules' own roll-off, therefore cancels.

A room's echoes arrive while the driver still rings, so no gate can keep them out. But the midrange, which the resonance
does not touch, shows when they arrive and how strong they are. The fit counts them as noise of that strength. On a
table it therefore gives a large deviation. What error is left mostly lowers the resonance, since surfaces add bass.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.calibration.doctor.diagnosis import Sound, common_polarity
from wallsense.calibration.doctor.findings import UPRIGHT, Check, Limits, Line
from wallsense.dsp import fft
from wallsense.dsp.bass.measurement import Filter
from wallsense.dsp.bass.power import reference_for
from wallsense.dsp.bass.response import high_pass
from wallsense.dsp.correction.design import Correction
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.geometry import heading
from wallsense.dsp.least_squares import least_squares
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.preprocessing.segment import LOW_HZ, PERIOD_S, SAMPLES, TIMES_S, to_samples
from wallsense.dsp.report import Wall, turn_deg
from wallsense.dsp.spectra import BINS, SIZE, delay, gate
from wallsense.dsp.sweep import swept_band_hz

CURVE_HZ = np.geomspace(15, 600, 60)  # where a second-order filter is matched to the calibrated roll-off
MIDRANGE_HZ = (500.0, 2000.0)  # where the echoes are read
LOW_PASS = np.exp(-0.5 * (LOW_HZ / 400) ** 2)  # a Gaussian, which keeps the midrange out and does not ring
STEP_S = PERIOD_S / SAMPLES
# The low band's samples that are fitted, from 2 ms before the emission to 12 ms after it. Later, the profile holds only
# a model of the driver, and the room's modes are louder than the driver's ringing.
FITTED = np.arange(-4, 24)
ECHO_DELAYS = np.arange(28)  # in the same samples
NOISE_SHARES = (0.4, 0.6)  # of the responses' length: the room has rung out, and the harmonics lie later
MIN_ECHO_SD = 0.004  # of the direct sound, at each delay: echoes that the midrange does not show
ECHO_SPAN_S = 0.004  # within this of each other, echoes add up in the bass although they may cancel in the midrange
# How far a healthy unit's pulse is from the profile's, as shares of its peak: throughout, and while its cone breaks up.
MIN_SD, BREAK_UP_SD, BREAK_UP_S = 0.005, 0.02, 0.0015
# The unknowns: the logarithms of the ratios of the resonance and of its damping, a delay in milliseconds, and the gain.
PRIOR_SDS = np.array([0.7, 0.3, 0.3, 10.0])


class BassFit(NamedTuple):
    calibrated_hz: float  # the resonance of the calibrated unit
    ratio: float  # of this unit's resonance to that
    ratio_sd: float  # as a share of the ratio
    gain: float  # of the band above the resonance, beside the treble's. Negative if the two differ in polarity


def fit_bass(alignment: Alignment, in_path: Filter | None = None) -> BassFit | None:
    """None if the profile does not hold the driver's bass, or the sweep starts above its resonance.

    `in_path` is a filter that the sweep passed, and the calibration's did not.
    """
    if (reference := reference_for(alignment.device)) is None:
        return None
    calibrated_hz, damping = _second_order(np.abs(high_pass(reference.driver.parameters, CURVE_HZ)))
    if calibrated_hz < swept_band_hz(alignment.device.loudspeaker.range_hz)[0]:
        return None

    # The alignment has divided each microphone by its own signed gain. In the profile they may still differ in sign.
    paths, low_band = reference.direct_path, alignment.low_band
    signs = np.sign((paths * LOW_PASS @ paths[np.argmax(np.linalg.norm(paths, axis=1))].conj()).real)
    heard = signs @ low_band.spectra * LOW_PASS
    expected = to_samples(signs @ paths * low_band.passband * LOW_PASS * (in_path(LOW_HZ) if in_path else 1))
    pulse, delayed = expected[FITTED], expected[FITTED[:, None] - ECHO_DELAYS]
    rough_gain = (to_samples(heard)[FITTED] @ pulse) / (pulse @ pulse)

    own_sds = np.abs(pulse).max() * (MIN_SD + BREAK_UP_SD * np.exp(-np.abs(FITTED * STEP_S) / BREAK_UP_S))
    covariance = rough_gain**2 * (delayed @ _echo_covariance(alignment) @ delayed.T + np.diag(own_sds**2))
    covariance += _noise_covariance(to_samples(heard), low_band.lasts_s)
    whitening = np.linalg.inv(np.linalg.cholesky(covariance))
    with_calibrated = heard * _high_pass(LOW_HZ, calibrated_hz, damping)

    def residuals(values: Floats) -> Floats:
        """With this unit's filter exchanged for the calibrated one, the echoes too sound as the profile does."""
        log_resonance, log_damping, delay_ms, gain = values
        own = _high_pass(LOW_HZ, calibrated_hz * np.exp(log_resonance), damping * np.exp(log_damping))
        exchanged = to_samples(with_calibrated / own * np.exp(2j * np.pi * LOW_HZ * delay_ms / 1000))
        return np.append(whitening @ (exchanged[FITTED] - gain * pulse), values / PRIOR_SDS)

    fit = least_squares(residuals, np.array([0, 0, 0, rough_gain]), bounds=(-3 * PRIOR_SDS, 3 * PRIOR_SDS))
    log_resonance, _, _, gain = fit.values.tolist()
    ratio_sd = float(np.sqrt(np.linalg.inv(fit.curvature)[0, 0]))
    # A changed midrange passes for strong echoes, and then leaves the fitted gain too loose to trust its sign.
    return BassFit(calibrated_hz, float(np.exp(log_resonance)), ratio_sd, float(np.copysign(gain, rough_gain)))


def _high_pass(frequencies_hz: Floats, resonance_hz: float, damping: float) -> Complexes:
    s = 1j * np.maximum(frequencies_hz, 0.1) / resonance_hz
    response: Complexes = s * s / (s * s + damping * s + 1)
    return response


def _second_order(gains: Floats) -> tuple[float, float]:
    """The resonance in hertz and the damping, 1/Q, of the high-pass filter that is closest to gains at CURVE_HZ."""

    def residuals(logarithms: Floats) -> Floats:
        resonance_hz, damping, level = np.exp(logarithms)
        errors: Floats = level * np.abs(_high_pass(CURVE_HZ, resonance_hz, damping)) - gains / gains.max()
        return errors

    corner_hz = CURVE_HZ[np.argmax(gains > 0.7 * gains.max())]
    resonance_hz, damping, _ = np.exp(least_squares(residuals, np.log([corner_hz, 1.4, 1.0])).values)
    return float(resonance_hz), float(damping)


def _echo_covariance(alignment: Alignment) -> Floats:
    """[delays, delays]: of the echoes' strength in the bass at each of ECHO_DELAYS, beside the direct sound's."""
    frequencies_hz = np.linspace(0, alignment.segment.rate / 2, BINS)
    inside = (MIDRANGE_HZ[0] < frequencies_hz) & (frequencies_hz < MIDRANGE_HZ[1])
    band = np.hanning(inside.sum()) / np.hanning(inside.sum()).sum()
    direct_path = alignment.templates.direct_path[:, inside]
    room = np.sum(alignment.responses[:, inside] * direct_path.conj(), 0) / np.sum(np.abs(direct_path) ** 2, 0)
    to_time = band * np.exp(2j * np.pi * np.outer(ECHO_DELAYS * STEP_S, frequencies_hz[inside]))
    strengths = np.abs(to_time @ (room / (band @ room) - 1))
    correlation = np.exp(-np.abs(ECHO_DELAYS[:, None] - ECHO_DELAYS) * STEP_S / ECHO_SPAN_S)
    shared = np.sqrt(strengths * (correlation @ strengths) / correlation.sum(1))  # large only where echoes crowd
    covariance: Floats = np.diag(strengths**2 + MIN_ECHO_SD**2) + np.outer(shared, shared) * correlation
    return covariance


def _noise_covariance(samples: Floats, lasts_s: float) -> Floats:
    """[FITTED, FITTED], from a quiet part of a response at TIMES_S. A room's rumble is far from white."""
    quiet = samples[(NOISE_SHARES[0] * lasts_s < TIMES_S) & (NOISE_SHARES[1] * lasts_s > TIMES_S)]
    correlation = np.correlate(np.pad(quiet, (0, len(FITTED))), quiet) / len(quiet)
    covariance: Floats = correlation[np.abs(FITTED[:, None] - FITTED)]
    return covariance


SENSITIVITY_HZ = (300.0, 1200.0)  # neither the loudspeaker nor a housing favours any capsule here
INLET_BANDS_HZ = ((1000.0, 3000.0), (5000.0, 10_000.0))  # a fault of a capsule's inlet shows between these two
RESPONSE_STARTS_HZ = 900 * 2 ** (np.arange(11) / 4)  # of half octaves that overlap, up to what every board passes
PULSE_GATE = (-32, 64, 24)  # start, end and fade in working samples. It closes before the echo of a wall at 0.4 m
FIRST_PEAK_SHARE = 0.3  # of the largest sample of a filter's response
MIN_HOME_DOUBT = 0.08  # of the resonance: the error that a room's modes cause, and its early echoes do not show
# A difference between the loud and the soft sweep that shows a limiter or a compressor.
DYNAMIC_LEVEL_DB, DYNAMIC_RESONANCE = 1.0, 0.05
# These rest on the fit of the direct sound's first peak, which goes astray once that is unlike the profile's.
BY_FIRST_PEAK = ("microphone_level", "microphone_spread", "driver_level", "driver_balance", "bass_level")

UNLIKE = "The direct sound is too unlike the profile's to read levels from it: see driver_response."
NO_BASS = "The loudspeaker is over 0.5 m from the array, or neither the profile nor the sweep holds its roll-off."
DYNAMIC = "It changes with the level, as under a limiter or a compressor. Play at the calibration's level."
NEAR_SURFACE = "Surfaces near the unit, or noise, blur it. It needs a stand with nothing within 0.5 m."
TONE_OR_PLACE = "A tone control or a near surface can explain this, so it counts only on a production line."
TOO_NOISY = "Noise hides distortion of this size."
NO_FIXTURE = "A mirrored ring is not ruled out: on a symmetric cabinet only a known wall shows it. Give line.wall."
ON_AXIS = "A ring mirrored about the line to this wall would pass. Turn the unit so that the wall is off its axes."
SKIPPED = "line.skip lists it."


def compare(sounds: list[Sound], line: Line, published: Correction) -> list[Check]:
    """From each loudspeaker that could be measured. Without a calibration there is only distortion and the wall."""
    if not sounds:
        return []
    calibrated = [sound for sound in sounds if sound.device.loudspeaker.calibration.direct_path is not None]
    checks = [*_microphones(calibrated, line), *_microphone_distortion(sounds, line.limits)]
    for sound in sounds:
        own = [_driver_distortion(sound, line.limits)]
        if sound in calibrated:
            own = _driver(sound, line, published.filter_for(sound.device.loudspeaker.outputs)) + own
        if sound in calibrated and len(calibrated) > 1:
            below_loudest_db = _level_db(sound.alignment) - max(_level_db(other.alignment) for other in calibrated)
            own.append(Check.of("driver_balance", below_loudest_db, "dB", (-line.limits.driver_balance_db, 0)))
        checks += [
            replace(check, loudspeaker=sound.device.loudspeaker.name if sound.device.fed_separately else None)
            for check in own
        ]
    responses = [check for check in checks if check.name == "driver_response" and check.name not in line.skip]
    if any(abs(check.value or 0) > line.limits.driver_response_db for check in responses):
        checks = [check.excused(UNLIKE) if check.name in BY_FIRST_PEAK else check for check in checks]
    checks += _fixture(sounds, line)
    return [check.unchecked(SKIPPED) if check.name in line.skip else check for check in checks]


def _microphones(sounds: list[Sound], line: Line) -> list[Check]:
    """Each beside the median of the array, so that neither the driver nor the volume counts."""
    if not sounds:
        return []
    limits, channels = line.limits, sounds[0].channels

    def merged(each: list[Floats]) -> Floats:
        """[microphones]: the mean over the loudspeakers. NaN for a microphone that any measurement left out."""
        whole = np.full((len(sounds), len(channels)), np.nan)
        for row, sound, values in zip(whole, sounds, each, strict=True):
            row[sound.in_use] = values
        mean: Floats = whole.mean(0)
        return mean

    # Capsules that are each within tolerance of their nominal level can be twice as far from the calibrated unit's.
    # So a unit may either match that unit, or be even in itself. The better reading counts.
    as_calibrated_db = merged([_decibels(sound.alignment.direct.sensitivities) for sound in sounds])
    in_itself_db = as_calibrated_db + np.mean([_capsule_levels_db(sound.device) for sound in sounds], 0)
    levels_db = min(map(_centred, (as_calibrated_db, in_itself_db)), key=_span)
    signs = merged([np.sign(sound.alignment.direct.gains) * common_polarity(sound.alignment) for sound in sounds])
    trebles_db = _centred(merged([_trebles_db(sound.alignment) for sound in sounds]))

    def for_each(name: str, values: Floats, unit: str, limit: tuple[float, float]) -> list[Check]:
        return [
            Check.of(name, value, unit, limit, channel)
            for value, channel in zip(values, channels, strict=True)
            if np.isfinite(value) or name == "microphone_level"  # one that was left out fails once
        ]

    furthest = channels[int(np.nanargmax(np.abs(levels_db)))]
    polarities = for_each("microphone_polarity", np.sign(signs - 0.5), "sign", UPRIGHT)
    trebles = for_each("microphone_treble", trebles_db, "dB", _either_way(limits.microphone_treble_db))
    return [
        *for_each("microphone_level", levels_db, "dB", _either_way(limits.microphone_level_db)),
        Check.of("microphone_spread", _span(levels_db), "dB", (0, limits.microphone_spread_db), furthest),
        *(check if line.enabled else check.as_warning() for check in polarities),
        *(check if line.enabled else check.excused(TONE_OR_PLACE) for check in trebles),
    ]


def _capsule_levels_db(device: DeviceModel) -> Floats:
    """[microphones]: the sensitivities of the calibrated unit's own capsules, but for a common gain."""
    known = device.loudspeaker.calibration
    if known.pickup is not None:
        responses = known.pickup
    else:
        assert known.direct_path is not None, "only a calibrated loudspeaker is compared"
        distances_m = np.linalg.norm(device.microphones_m - device.loudspeaker.position_m, axis=1, keepdims=True)
        responses = (known.direct_path * np.maximum(distances_m, 0.01))[None]
    size = max(responses.shape[-1], device.sample_rate // 50)
    spectra = np.fft.rfft(responses, size)[..., _inside(np.fft.rfftfreq(size, 1 / device.sample_rate), SENSITIVITY_HZ)]
    return _decibels(np.linalg.norm(spectra, axis=(0, 2)))


def _trebles_db(alignment: Alignment) -> Floats:
    """[microphones]: the direct sound's treble over its midrange, beside the same in the profile."""
    heard, calibrated = _pulse_powers(alignment, alignment.templates.direct_path, INLET_BANDS_HZ)
    midrange_db, treble_db = _decibels(heard / calibrated).T / 2
    tilts_db: Floats = treble_db - midrange_db
    return tilts_db


def _response_db(alignment: Alignment) -> float:
    """The largest change of the direct sound in any half octave, beside the median change."""
    bands_hz = [(low_hz, low_hz * 2**0.5) for low_hz in RESPONSE_STARTS_HZ]
    changes_db = []
    for template in alignment.templates.direct_sounds:  # in free field, and perhaps on a table
        heard, calibrated = _pulse_powers(alignment, template, bands_hz)
        changes_db.append(max(_centred(_decibels(heard.sum(0) / calibrated.sum(0)) / 2), key=abs))
    return float(min(changes_db, key=abs))


def _pulse_powers(alignment: Alignment, template: Complexes, bands_hz: Sequence[tuple[float, float]]) -> Floats:
    """[2, microphones, bands]: of the direct sound as it was heard, with any filter in its path, and of a template."""
    frequencies_hz, found = np.fft.rfftfreq(SIZE, 1 / alignment.segment.rate), alignment.direct.chain_filter
    heard = alignment.responses if found is None else alignment.responses * found
    both = np.stack([heard, template * alignment.segment.long_passband])
    powers = np.abs(gate(both * delay(-alignment.templates.flights), *PULSE_GATE)) ** 2
    sums: Floats = np.stack([powers[..., _inside(frequencies_hz, band)].sum(-1) for band in bands_hz], -1) + 1e-30
    return sums


def _microphone_distortion(sounds: list[Sound], limits: Limits) -> list[Check]:
    """Also of one that was left out: heavy clipping passes for noise, and this tells the two apart."""
    shares = np.max([sound.distortion.microphones for sound in sounds], 0)
    return [
        Check.of("microphone_distortion", 100 * share, "%", (0, limits.microphone_distortion_percent), channel)
        for share, channel in zip(shares, sounds[0].channels, strict=True)
    ]


def _driver_distortion(sound: Sound, limits: Limits) -> Check:
    check = Check.of("driver_distortion", 100 * sound.distortion.driver, "%", (0, limits.driver_distortion_percent))
    is_hidden = check.verdict == "pass" and 100 * sound.distortion.noise > limits.driver_distortion_percent
    return check.unchecked(TOO_NOISY) if is_hidden else check


def _driver(sound: Sound, line: Line, published: Filter | None) -> list[Check]:
    alignment, limits = sound.alignment, line.limits
    level = Check.of("driver_level", _level_db(alignment), "dB", _either_way(limits.driver_level_db))
    if level.verdict == "fail" and (soft := sound.soft):
        # A limiter only takes away, so a driver that is too weak even for the soft sweep is weak.
        is_dynamic = _level_db(soft) - _level_db(alignment) > DYNAMIC_LEVEL_DB
        level = level.excused(DYNAMIC) if is_dynamic and _level_db(soft) > -limits.driver_level_db else level
    level = level if line.enabled else level.as_warning()

    tone = [Check.of("driver_response", _response_db(alignment), "dB", _either_way(limits.driver_response_db))]
    if bass := _bass(alignment, published):
        # The bass is the surer sign: a changed treble can make the fit of the first peak slip by half a cycle.
        sign, resonance = np.sign(bass.gain) * common_polarity(alignment), _resonance(sound, bass, line, published)
        tone.append(Check.of("bass_level", 20 * np.log10(abs(bass.gain)), "dB", _either_way(limits.bass_level_db)))
    else:
        sign, resonance = _first_peak_polarity(alignment), Check.lacking("driver_resonance", "Hz", NO_BASS)
    tone = [check if line.enabled else check.excused(TONE_OR_PLACE) for check in tone]
    return [level, Check.of("driver_polarity", sign, "sign", UPRIGHT), resonance, *tone]


def _resonance(sound: Sound, bass: BassFit, line: Line, published: Filter | None) -> Check:
    max_ratio = 1 + line.limits.driver_resonance_percent / 100
    limit_hz = (bass.calibrated_hz / max_ratio, bass.calibrated_hz * max_ratio)
    check = Check.of("driver_resonance", bass.calibrated_hz * bass.ratio, "Hz", limit_hz)
    if check.verdict == "pass":
        return check.unchecked(NEAR_SURFACE) if bass.ratio_sd > max_ratio - 1 else check
    # Surfaces add bass, which reads as a lower resonance. So at home only a clearly higher one fails.
    if not line.enabled and bass.ratio < max_ratio * np.exp(np.hypot(bass.ratio_sd, MIN_HOME_DOUBT)):
        return check.unchecked(NEAR_SURFACE)
    # A compressor takes bass away, which reads as a higher resonance, and takes less from the soft sweep. A line plays
    # no louder than the calibration did, so there it can explain only a resonance that is too low.
    softly = _bass(sound.soft, published) if sound.soft else None
    if softly and softly.ratio < min(bass.ratio * (1 - DYNAMIC_RESONANCE), max_ratio):
        return replace(check, note=DYNAMIC) if line.enabled and bass.ratio > 1 else check.unchecked(DYNAMIC)
    return check


def _bass(alignment: Alignment, published: Filter | None) -> BassFit | None:
    """The sweep may or may not have passed our own correction. The route that leaves the unit less changed counts."""
    fits = [fit for route in {None, published} if (fit := fit_bass(alignment, route))]
    return min(fits, key=lambda fit: abs(np.log(fit.ratio)), default=None)


def _level_db(alignment: Alignment) -> float:
    """Of the direct sound, over the calibration's. The mean of the microphones averages their tolerances."""
    return float(_decibels(alignment.direct.gains).mean())


def _first_peak_polarity(alignment: Alignment) -> int:
    """The sign of the direct sound's first peak. Where the measurement has fitted a filter, that may hold the sign."""
    if (found := alignment.direct.chain_filter) is None:
        return common_polarity(alignment)
    response = fft.irfft(found, SIZE)
    first_peak = response[np.argmax(np.abs(response) > FIRST_PEAK_SHARE * np.abs(response).max())]
    return common_polarity(alignment) * int(np.sign(first_peak))


def _fixture(sounds: list[Sound], line: Line) -> list[Check]:
    """The wall that any loudspeaker has found nearest to the fixture's."""
    if (fixture := line.wall) is None:
        return [Check.lacking("wall_azimuth", "deg", NO_FIXTURE)]
    within_m, within_deg = line.limits.wall_distance_mm / 1000, line.limits.wall_azimuth_deg

    def misses(wall: Wall) -> tuple[bool, float]:
        """Any wall at the right distance comes first: a mirrored ring keeps that."""
        off_m, off_deg = abs(wall.distance_m - fixture.distance_m), abs(turn_deg(wall.azimuth_deg, fixture.azimuth_deg))
        return (True, off_m) if off_m > within_m else (False, off_deg)

    found = min((wall for sound in sounds for wall in sound.report.walls), key=misses, default=Wall(np.nan, np.nan))
    azimuth_deg = fixture.azimuth_deg + turn_deg(found.azimuth_deg, fixture.azimuth_deg)
    distance = Check.of("wall_distance", found.distance_m, "m", _either_way(within_m, fixture.distance_m))
    azimuth = Check.of("wall_azimuth", azimuth_deg, "deg", _either_way(within_deg, fixture.azimuth_deg))
    if azimuth.verdict == "pass" and _is_axis_of_symmetry(sounds[0].device.microphones_m, fixture, within_deg):
        azimuth = azimuth.unchecked(ON_AXIS)
    return [distance, azimuth]


def _is_axis_of_symmetry(microphones_m: Floats, wall: Wall, within_deg: float) -> bool:
    """Whether the array, mirrored about the line towards this wall, is itself again but for a turn of `within_deg`."""
    places_m, along = microphones_m[:, :2] - microphones_m[:, :2].mean(0), heading(wall.azimuth_deg)[:2]
    mirrored_m = 2 * np.outer(places_m @ along, along) - places_m
    gaps_m = np.linalg.norm(mirrored_m[:, None] - places_m, axis=2).min(1)
    return bool(gaps_m.max() < np.radians(within_deg) * np.linalg.norm(places_m, axis=1).max())


def _inside(frequencies_hz: Floats, band_hz: tuple[float, float]) -> slice:
    return slice(*np.searchsorted(frequencies_hz, band_hz))


def _decibels(gains: Floats) -> Floats:
    decibels: Floats = 20 * np.log10(np.abs(gains) + 1e-30)
    return decibels


def _centred(values: Floats) -> Floats:
    centred: Floats = values - np.nanmedian(values)
    return centred


def _span(values: Floats) -> float:
    return float(np.nanmax(values) - np.nanmin(values))


def _either_way(tolerance: float, nominal: float = 0.0) -> tuple[float, float]:
    return nominal - tolerance, nominal + tolerance
