"""Compare a unit with its profile, in numbers: its microphones, its drivers, and the wall of a line's fixture.

The levels and signs are those that the measurement fitted to the direct sound. What a number means depends on where the
unit stands. On a production line nothing but the unit has changed since calibration, so whatever is out of its limit
fails. At home the volume, the tone and the surfaces nearby are unknown, so whatever they could explain does not fail.
docs/production.md defines each check.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.calibration.doctor.chain import Distortion
from wallsense.calibration.doctor.findings import NORMAL_POLARITY, Limits, Line, UnitCheck
from wallsense.calibration.doctor.resonance import BassFit, fit_bass
from wallsense.dsp import fft
from wallsense.dsp.bass.measurement import Filter
from wallsense.dsp.correction.biquad import filter_for
from wallsense.dsp.correction.equaliser import Correction
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.geometry import heading
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.report import Report, Wall, turn_deg
from wallsense.dsp.spectra import SIZE, delay, gate

# A capsule's sensitivity is read in this band, where neither the loudspeaker nor a housing favours any capsule.
SENSITIVITY_BAND_HZ = (300.0, 1200.0)
INLET_BANDS_HZ = ((1000.0, 3000.0), (5000.0, 10_000.0))  # A faulty inlet changes the ratio of these two bands.
# The lower edges of the overlapping half octaves of `driver_response`. They reach as high as every board passes.
HALF_OCTAVES_FROM_HZ = 900 * 2 ** (np.arange(11) / 4)
# The gate around the direct sound: its start, end and fade, in working samples. It closes before the echo of a wall at
# 0.4 m arrives.
DIRECT_GATE = (-32, 64, 24)
FIRST_PEAK_THRESHOLD = 0.3  # A filter's first peak is where its response first exceeds this fraction of its maximum.
# The relative error that a room's modes cause in the resonance. The fit's own deviation covers only the early echoes.
ROOM_MODE_SD = 0.08
# If the soft sweep reads this much louder than the loud one, or its resonance is lower by this fraction, a limiter or
# a compressor is at work.
COMPRESSION_DB, COMPRESSION_RESONANCE_SHIFT = 1.0, 0.05
# These checks rest on the fit of the direct sound's first peak, which goes astray if that is unlike the profile's.
LEVEL_CHECKS = ("microphone_level", "microphone_spread", "driver_level", "driver_balance", "bass_level")

# The notes that say why a check is `unchecked`.
RESPONSE_CHANGED = "The direct sound is too unlike the profile's to read levels from it: see driver_response."
NO_BASS = "The loudspeaker is over 0.5 m from the array, or its roll-off is missing from the profile or the sweep."
COMPRESSED = "It changes with the level, as under a limiter or a compressor. Play at the calibration's level."
NEAR_SURFACE = "Surfaces near the unit, or noise, make it uncertain. It needs a stand with nothing within 0.5 m."
TONE_OR_PLACE = "A tone control or a near surface can explain this, so it counts only on a production line."
TOO_NOISY = "Noise hides distortion of this size."
NO_FIXTURE = "A mirrored ring is not ruled out: on a symmetric cabinet only a known wall shows it. Give line.wall."
ON_AXIS = "A ring mirrored about the line to this wall would pass. Turn the unit so that the wall is off its axes."
SKIPPED = "line.skip lists it."


@dataclass(frozen=True, slots=True, eq=False)
class ProbedLoudspeaker:
    """What a measurement made of one loudspeaker's sweeps."""

    device: DeviceModel  # with this loudspeaker alone, and all microphones
    channels: list[int]  # the card's input for each microphone
    in_use: list[int]  # the microphones that the measurement kept
    alignment: Alignment  # of the first loud sweep
    soft: Alignment | None  # of the soft sweep, or None if the measurement refused that one
    report: Report
    distortion: Distortion

    @property
    def is_calibrated(self) -> bool:
        return self.device.loudspeaker.calibration.direct_path is not None


def compare(loudspeakers: list[ProbedLoudspeaker], line: Line, published: Correction) -> list[UnitCheck]:
    """All checks of a unit. Without a calibration, only the distortion and the fixture's wall can be checked.

    Args:
        loudspeakers: Those that could be measured.
        published: The filter that the player has, which the sweeps may have passed through.
    """
    if not loudspeakers:
        return []
    limits, calibrated = line.limits, [one for one in loudspeakers if one.is_calibrated]
    checks = _microphone_checks(calibrated, line) + _microphone_distortion_checks(loudspeakers, limits)
    for measured in loudspeakers:
        loudspeaker, driver_checks = measured.device.loudspeaker, []
        if measured.is_calibrated:
            driver_checks += _driver_checks(measured, line, filter_for(published, loudspeaker.outputs))
        driver_checks.append(_driver_distortion_check(measured.distortion, limits))
        if measured.is_calibrated and len(calibrated) > 1:
            balance_db = _level_db(measured.alignment) - max(_level_db(other.alignment) for other in calibrated)
            driver_checks.append(UnitCheck.judged("driver_balance", balance_db, "dB", (-limits.driver_balance_db, 0)))
        name = loudspeaker.name if measured.device.fed_separately else None
        checks += [replace(check, loudspeaker=name) for check in driver_checks]

    responses = [check for check in checks if check.name == "driver_response" and check.name not in line.skip]
    if any(abs(check.value or 0) > limits.driver_response_db for check in responses):
        checks = [check.excused(RESPONSE_CHANGED) if check.name in LEVEL_CHECKS else check for check in checks]
    checks += _fixture_checks(loudspeakers, line)
    return [check.unchecked(SKIPPED) if check.name in line.skip else check for check in checks]


def common_polarity(alignment: Alignment) -> int:
    """1 if the direct sound has the profile's polarity on at least half of the microphones, or else -1."""
    return 1 if np.sign(alignment.direct.gains).sum() >= 0 else -1


def _microphone_checks(loudspeakers: list[ProbedLoudspeaker], line: Line) -> list[UnitCheck]:
    """Each microphone is compared with the array's median, so that neither the driver nor the volume counts."""
    if not loudspeakers:
        return []
    limits, channels = line.limits, loudspeakers[0].channels
    alignments = [measured.alignment for measured in loudspeakers]

    def averaged(per_loudspeaker: list[Floats]) -> Floats:
        """The mean [microphones] over the loudspeakers. It is NaN for a microphone that any measurement left out."""
        table = np.full((len(loudspeakers), len(channels)), np.nan)
        for row, measured, values in zip(table, loudspeakers, per_loudspeaker, strict=True):
            row[measured.in_use] = values
        mean: Floats = table.mean(0)
        return mean

    def per_microphone(name: str, values: Floats, unit: str, limit: tuple[float, float]) -> list[UnitCheck]:
        """A microphone that was left out fails `microphone_level`, and gets no other check."""
        return [
            UnitCheck.judged(name, value, unit, limit, channel)
            for value, channel in zip(values, channels, strict=True)
            if np.isfinite(value) or name == "microphone_level"
        ]

    # Capsules that are each within tolerance of their nominal level can be twice as far from the calibrated unit's.
    # So a unit's capsules may either match that unit's, or match one another. The smaller spread counts.
    against_profile_db = averaged([_decibels(alignment.direct.sensitivities) for alignment in alignments])
    absolute_db = against_profile_db + np.mean([_calibrated_capsules_db(one.device) for one in loudspeakers], 0)
    levels_db = min(_less_median(against_profile_db), _less_median(absolute_db), key=_spread)
    furthest = channels[int(np.nanargmax(np.abs(levels_db)))]
    checks = per_microphone("microphone_level", levels_db, "dB", _plus_or_minus(limits.microphone_level_db))
    checks.append(
        UnitCheck.judged("microphone_spread", _spread(levels_db), "dB", (0, limits.microphone_spread_db), furthest)
    )

    mean_signs = averaged([np.sign(alignment.direct.gains) * common_polarity(alignment) for alignment in alignments])
    for check in per_microphone("microphone_polarity", np.sign(mean_signs - 0.5), "sign", NORMAL_POLARITY):
        checks.append(check if line.enabled else check.as_warning())

    trebles_db = _less_median(averaged([_treble_changes_db(alignment) for alignment in alignments]))
    for check in per_microphone("microphone_treble", trebles_db, "dB", _plus_or_minus(limits.microphone_treble_db)):
        checks.append(check if line.enabled else check.excused(TONE_OR_PLACE))
    return checks


def _calibrated_capsules_db(device: DeviceModel) -> Floats:
    """The sensitivities [microphones] of the calibrated unit's capsules, in decibels from an arbitrary level."""
    calibration = device.loudspeaker.calibration
    if calibration.pickup is not None:
        responses = calibration.pickup
    else:
        assert calibration.direct_path is not None, "only a calibrated loudspeaker is compared"
        distances_m = np.linalg.norm(device.microphones_m - device.loudspeaker.position_m, axis=1, keepdims=True)
        responses = (calibration.direct_path * np.maximum(distances_m, 0.01))[None]
    size = max(responses.shape[-1], device.sample_rate // 50)
    band = _bins_in(np.fft.rfftfreq(size, 1 / device.sample_rate), SENSITIVITY_BAND_HZ)
    return _decibels(np.linalg.norm(np.fft.rfft(responses, size)[..., band], axis=(0, 2)))


def _treble_changes_db(alignment: Alignment) -> Floats:
    """How much the direct sound's treble has changed relative to its midrange [microphones], in decibels."""
    heard, calibrated = _direct_powers(alignment, alignment.templates.direct_path, INLET_BANDS_HZ)
    midrange_db, treble_db = _decibels(heard / calibrated).T / 2  # halved, since these are powers
    changes_db: Floats = treble_db - midrange_db
    return changes_db


def _microphone_distortion_checks(loudspeakers: list[ProbedLoudspeaker], limits: Limits) -> list[UnitCheck]:
    """A microphone that was left out is checked too: heavy clipping passes for noise, and this tells the two apart."""
    ratios = np.max([measured.distortion.microphones for measured in loudspeakers], 0)
    return [
        UnitCheck.judged("microphone_distortion", 100 * ratio, "%", (0, limits.microphone_distortion_percent), channel)
        for ratio, channel in zip(ratios, loudspeakers[0].channels, strict=True)
    ]


def _driver_distortion_check(distortion: Distortion, limits: Limits) -> UnitCheck:
    check = UnitCheck.judged("driver_distortion", 100 * distortion.driver, "%", (0, limits.driver_distortion_percent))
    if check.verdict == "pass" and 100 * distortion.noise > limits.driver_distortion_percent:
        return check.unchecked(TOO_NOISY)
    return check


def _driver_checks(measured: ProbedLoudspeaker, line: Line, published: Filter | None) -> list[UnitCheck]:
    """The level, polarity, resonance and response of a calibrated loudspeaker."""
    alignment, limits = measured.alignment, line.limits
    level = UnitCheck.judged("driver_level", _level_db(alignment), "dB", _plus_or_minus(limits.driver_level_db))
    if level.verdict == "fail" and measured.soft:
        # A limiter can only lower the level. A driver that is too weak even for the soft sweep is really weak.
        soft_db = _level_db(measured.soft)
        if soft_db - _level_db(alignment) > COMPRESSION_DB and soft_db > -limits.driver_level_db:
            level = level.excused(COMPRESSED)

    response_db = _response_change_db(alignment)
    tone = [UnitCheck.judged("driver_response", response_db, "dB", _plus_or_minus(limits.driver_response_db))]
    if bass := _fit_bass_either_route(alignment, published):
        # The bass gives the surer sign: a changed treble can make the fit of the first peak slip by half a cycle.
        sign = np.sign(bass.gain) * common_polarity(alignment)
        resonance = _resonance_check(measured, bass, line, published)
        bass_db = 20 * np.log10(abs(bass.gain))
        tone.append(UnitCheck.judged("bass_level", bass_db, "dB", _plus_or_minus(limits.bass_level_db)))
    else:
        sign = _first_peak_polarity(alignment)
        resonance = UnitCheck.not_measured("driver_resonance", "Hz", NO_BASS)

    if not line.enabled:
        level, tone = level.as_warning(), [check.excused(TONE_OR_PLACE) for check in tone]
    return [level, UnitCheck.judged("driver_polarity", sign, "sign", NORMAL_POLARITY), resonance, *tone]


def _level_db(alignment: Alignment) -> float:
    """The direct sound's level relative to the calibration's. The mean over the microphones averages their errors."""
    return float(_decibels(alignment.direct.gains).mean())


def _response_change_db(alignment: Alignment) -> float:
    """The largest change of the direct sound in any half octave, relative to the median change.

    The profile may hold the direct sound on a table as well as in free field. The one that fits better counts.
    """
    bands_hz = [(low_hz, low_hz * 2**0.5) for low_hz in HALF_OCTAVES_FROM_HZ]
    largest_db = []
    for template in alignment.templates.direct_sounds:
        heard, calibrated = _direct_powers(alignment, template, bands_hz)
        changes_db = _decibels(heard.sum(0) / calibrated.sum(0)) / 2  # halved, since these are powers
        largest_db.append(max(_less_median(changes_db), key=abs))
    return float(min(largest_db, key=abs))


def _direct_powers(alignment: Alignment, template: Complexes, bands_hz: Sequence[tuple[float, float]]) -> Floats:
    """The power [2, microphones, bands] of the direct sound as it was heard, and of a template from the profile."""
    heard = alignment.responses
    if alignment.direct.chain_filter is not None:  # the alignment has divided that filter out, but it is a change too
        heard = heard * alignment.direct.chain_filter
    both = np.stack([heard, template * alignment.segment.long_passband])
    powers = np.abs(gate(both * delay(-alignment.templates.flights), *DIRECT_GATE)) ** 2
    frequencies_hz = np.fft.rfftfreq(SIZE, 1 / alignment.segment.rate)
    sums: Floats = np.stack([powers[..., _bins_in(frequencies_hz, band)].sum(-1) for band in bands_hz], -1) + 1e-30
    return sums


def _fit_bass_either_route(alignment: Alignment, published: Filter | None) -> BassFit | None:
    """The sweep may or may not have passed through our correction. The fit that is closer to the profile counts."""
    fits = [fit for in_path in {None, published} if (fit := fit_bass(alignment, in_path))]
    return min(fits, key=lambda fit: abs(np.log(fit.ratio)), default=None)


def _resonance_check(measured: ProbedLoudspeaker, bass: BassFit, line: Line, published: Filter | None) -> UnitCheck:
    max_ratio = 1 + line.limits.driver_resonance_percent / 100
    limit_hz = (bass.calibrated_hz / max_ratio, bass.calibrated_hz * max_ratio)
    check = UnitCheck.judged("driver_resonance", bass.calibrated_hz * bass.ratio, "Hz", limit_hz)
    if check.verdict == "pass":
        return check.unchecked(NEAR_SURFACE) if bass.ratio_sd > max_ratio - 1 else check
    # Surfaces add bass, which reads as a lower resonance. So at home only a clearly higher one fails.
    if not line.enabled and bass.ratio < max_ratio * np.exp(np.hypot(bass.ratio_sd, ROOM_MODE_SD)):
        return check.unchecked(NEAR_SURFACE)
    # A compressor takes bass away, which reads as a higher resonance, and it takes less from the soft sweep. A line
    # plays no louder than the calibration did, so there a compressor can excuse only a resonance that is too low.
    soft = _fit_bass_either_route(measured.soft, published) if measured.soft else None
    if soft and soft.ratio < min(bass.ratio * (1 - COMPRESSION_RESONANCE_SHIFT), max_ratio):
        return replace(check, note=COMPRESSED) if line.enabled and bass.ratio > 1 else check.unchecked(COMPRESSED)
    return check


def _first_peak_polarity(alignment: Alignment) -> int:
    """The sign of the direct sound's first peak. If the measurement has fitted a filter, the sign may be in that."""
    if alignment.direct.chain_filter is None:
        return common_polarity(alignment)
    response = fft.irfft(alignment.direct.chain_filter, SIZE)
    first_peak = response[np.argmax(np.abs(response) > FIRST_PEAK_THRESHOLD * np.abs(response).max())]
    return common_polarity(alignment) * int(np.sign(first_peak))


def _fixture_checks(loudspeakers: list[ProbedLoudspeaker], line: Line) -> list[UnitCheck]:
    """The distance and azimuth of the wall that best matches the fixture's, whichever loudspeaker found it."""
    if (fixture := line.wall) is None:
        return [UnitCheck.not_measured("wall_azimuth", "deg", NO_FIXTURE)]
    within_m, within_deg = line.limits.wall_distance_mm / 1000, line.limits.wall_azimuth_deg

    def mismatch(wall: Wall) -> tuple[bool, float]:
        """Any wall at the right distance ranks first, because a mirrored ring still gets the distance right."""
        off_m, off_deg = abs(wall.distance_m - fixture.distance_m), abs(turn_deg(wall.azimuth_deg, fixture.azimuth_deg))
        return (True, off_m) if off_m > within_m else (False, off_deg)

    walls = [wall for measured in loudspeakers for wall in measured.report.walls]
    found = min(walls, key=mismatch, default=Wall(np.nan, np.nan))
    azimuth_deg = fixture.azimuth_deg + turn_deg(found.azimuth_deg, fixture.azimuth_deg)
    distance = UnitCheck.judged("wall_distance", found.distance_m, "m", _plus_or_minus(within_m, fixture.distance_m))
    azimuth = UnitCheck.judged("wall_azimuth", azimuth_deg, "deg", _plus_or_minus(within_deg, fixture.azimuth_deg))
    if azimuth.verdict == "pass" and _is_axis_of_symmetry(loudspeakers[0].device.microphones_m, fixture, within_deg):
        azimuth = azimuth.unchecked(ON_AXIS)
    return [distance, azimuth]


def _is_axis_of_symmetry(microphones_m: Floats, wall: Wall, within_deg: float) -> bool:
    """Whether mirroring the array about the line towards this wall gives the same array, to a turn of `within_deg`."""
    places_m, towards_wall = microphones_m[:, :2] - microphones_m[:, :2].mean(0), heading(wall.azimuth_deg)[:2]
    mirrored_m = 2 * np.outer(places_m @ towards_wall, towards_wall) - places_m
    gaps_m = np.linalg.norm(mirrored_m[:, None] - places_m, axis=2).min(1)
    return bool(gaps_m.max() < np.radians(within_deg) * np.linalg.norm(places_m, axis=1).max())


def _bins_in(frequencies_hz: Floats, band_hz: tuple[float, float]) -> slice:
    return slice(*np.searchsorted(frequencies_hz, band_hz))


def _decibels(amplitudes: Floats) -> Floats:
    decibels: Floats = 20 * np.log10(np.abs(amplitudes) + 1e-30)
    return decibels


def _less_median(values: Floats) -> Floats:
    centred: Floats = values - np.nanmedian(values)
    return centred


def _spread(values: Floats) -> float:
    return float(np.nanmax(values) - np.nanmin(values))


def _plus_or_minus(tolerance: float, nominal: float = 0.0) -> tuple[float, float]:
    return nominal - tolerance, nominal + tolerance
