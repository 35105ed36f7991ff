"""Timing and scaling impulse responses by their direct sound, so that they can be compared with the calibration.

`align` fits the direct sound, checks the take by that fit, and leaves out any microphone that is at fault. It then
takes out what the fit found: the latency, each capsule's gain, late channels, clock drift and a filter in the chain.

The responses and the model are always compared through the same filter, the weighting. It flattens the loudspeaker's
mean response, which makes pulses short, and fades out the bands that are noisy or were not played. Since both sides
pass through it, a poor weighting costs precision, but biases nothing.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.dsp import fft
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.preprocessing.channel_checks import (
    band_limited,
    calibration_warnings,
    chain_warnings,
    check_continuity,
    check_direct_sound,
    equalised,
    faulty_microphones,
    noise_levels,
)
from wallsense.dsp.preprocessing.device_model import Templates, completed_templates, profile_templates
from wallsense.dsp.preprocessing.direct_sound import (
    DirectSound,
    check_lags_are_known,
    find_direct_sound,
    find_unknown_direct_sound,
)
from wallsense.dsp.preprocessing.directivity import Polar, flattening
from wallsense.dsp.preprocessing.segment import STRONGEST, LowBand, Segment
from wallsense.dsp.spectra import SHORT, SIZE, SMOOTHING, delay, resized, smooth, taper, useful_band

MIN_BANDWIDTH_HZ = 2500.0  # with less than this clear of the noise, one cycle of an echo cannot be told from the next
MAX_MISSING_S = 0.05  # a recording may lack this much of a sweep, whose two ends lie outside the band that is used
MIN_SPAN_FRACTION = 0.3  # the microphones that work must keep this much of the array's narrowest span

# The weighting fades a band out once its noise has this fraction of the signal's power. With less noise, the echoes
# that are not modelled matter more.
TOLERATED_NOISE = 0.003
# The signal's power is this quantile of the bands' powers: a bark swells a few, and a small loudspeaker lacks many.
SIGNAL_QUANTILE = 0.6


@dataclass(frozen=True, eq=False)
class Alignment:
    """A take's responses, and the templates to compare them with.

    All are spectra at the working rate, on the calibration's level scale, with the emission at time zero.

    Attributes:
        segment: The segment that the responses were made from, less any filter in the signal chain.
        device: The device, with only the microphones that are in use.
        responses: [microphones, BINS].
        low_band: The bass of the responses. A filter in the signal chain has not been taken out of it.
        templates: What the responses should hold, under the likeliest model of the cabinet.
        samples_per_m: The working rate over the speed of sound.
        warnings: For the report.
        lags: [microphones]: the samples by which each channel was late. They have been taken out.
        direct: The direct sound as it was fitted. Its gains, drift and filter have been taken out too.
        rivals: The templates of other cabinets that would give much the same direct sound.
        left_out: The fault of each microphone that is not in use, by its number in the profile. The faults are "noisy",
            "dead", "far too loud" and "unlike its calibration".
    """

    segment: Segment
    device: DeviceModel
    responses: Complexes
    low_band: LowBand
    templates: Templates
    samples_per_m: float
    warnings: tuple[str, ...]
    lags: Floats
    direct: DirectSound
    rivals: tuple[Templates, ...] = ()
    left_out: Mapping[int, str] = field(default_factory=dict)

    @cached_property
    def weighting(self) -> Complexes:
        """The filter [SHORT_BINS] through which the responses are compared with the templates."""
        return _design_weighting(self.segment, self.templates.polar)

    @cached_property
    def long_weighting(self) -> Complexes:
        """The weighting for spectra of [BINS]."""
        return resized(self.weighting, SIZE)

    @cached_property
    def model_weighting(self) -> Complexes:
        """The weighting [SHORT_BINS] for templates, which must also lose the bands that the responses lack."""
        return (self.weighting * self.segment.passband).astype(np.complex64)

    @cached_property
    def noise(self) -> float:
        """The rms of the noise in the weighted responses, over all microphones."""
        return float(np.sqrt(np.mean(noise_levels(self.responses * delay(STRONGEST) * self.long_weighting) ** 2)))

    @cached_property
    def reflections(self) -> Complexes:
        """The responses [microphones, BINS] less the direct path."""
        return self.responses - self.templates.direct_path * self.segment.long_passband


def align(
    segment: Segment,
    device: DeviceModel,
    speed_of_sound: float,
    templates: Templates,
    min_bandwidth_hz: float = MIN_BANDWIDTH_HZ,
) -> Alignment:
    """Time and scale a segment by its direct sound. `templates` are those of `profile_templates` for the device.

    Raises:
        MeasurementError: if the segment cannot be trusted.
    """
    samples_per_m = segment.rate / speed_of_sound
    calibrated = device.loudspeaker.calibration.direct_path is not None
    segment = band_limited(segment, templates.direct_path, calibrated)
    weighting, direct, faults = _fit_and_check(segment, device, templates, min_bandwidth_hz)
    kept = [index for index in range(len(device.microphones_m)) if index not in faults]
    if faults:
        _check_enough_microphones(device, kept, faults)
        segment, device = segment.keeping(kept), device.keeping(kept)
        templates = profile_templates(device, speed_of_sound)
        weighting, direct, _ = _fit_and_check(segment, device, templates, min_bandwidth_hz)
    if direct.chain_filter is not None:
        segment = equalised(segment, direct.chain_filter)

    # With no calibration, a capsule's gain cannot be told from the cabinet's shadow, so all get the same gain.
    signs = np.sign(direct.gains)
    sensitivities = direct.sensitivities if calibrated else signs * direct.level
    scales, timing = (1 / sensitivities).astype(np.float32)[:, None], direct.alignment()
    responses = segment.spectra * scales * timing
    likeliest, *rivals = completed_templates(templates, responses, segment, device, samples_per_m)

    warnings = calibration_warnings(device, likeliest.direct_path * weighting)
    warnings += [f"Microphone {index} is {fault}, and was left out." for index, fault in faults.items()]
    if np.ptp(signs):
        warnings.append("The microphones differ in polarity. This was corrected.")
    warnings += chain_warnings(direct, segment, kept)
    return Alignment(
        segment=segment,
        device=device,
        responses=responses,
        low_band=segment.low_band.filtered(scales * timing * delay(STRONGEST), segment.rate),
        templates=likeliest,
        samples_per_m=samples_per_m,
        warnings=tuple(warnings),
        lags=direct.lags + segment.shifts,
        direct=direct,
        rivals=tuple(rivals),
        left_out=faults,
    )


def _fit_and_check(
    segment: Segment, device: DeviceModel, templates: Templates, min_bandwidth_hz: float
) -> tuple[Complexes, DirectSound, dict[int, str]]:
    """Fit the direct sound, and raise if it shows that the whole take is at fault.

    Returns the weighting [BINS], the fit, and the fault of each microphone that must be left out.
    """
    calibrated = device.loudspeaker.calibration.direct_path is not None
    weighting = _design_weighting(segment, templates.polar)
    pulse_gains = templates.polar.rms * np.abs(weighting) * segment.passband
    if calibrated:
        expected = templates.direct_sounds * segment.long_passband
        direct = find_direct_sound(segment.spectra, expected, smooth(pulse_gains))
    else:
        direct = find_unknown_direct_sound(segment, templates.direct_path)
        check_lags_are_known(direct.arrivals + segment.shifts, direct.lags + segment.shifts, segment.rate)

    _check_bandwidth(pulse_gains, segment.rate, min_bandwidth_hz)
    if segment.missing_s > MAX_MISSING_S:
        raise MeasurementError(
            "short", f"The recording lacks {segment.missing_s:.2f} s of what was played. Start sooner, and end later."
        )
    band = useful_band(segment.device_rate) * segment.passband
    if segment.swept:
        check_continuity(segment.spectra * direct.alignment() * delay(-templates.flights), band)
    if calibrated:
        check_direct_sound(direct, device.microphones_m, band)

    long_weighting = resized(weighting, SIZE)
    direct_path = templates.direct_path * resized(weighting * segment.passband, SIZE)
    direct_height = direct.level * float(np.median(np.linalg.norm(direct_path, axis=1))) / np.sqrt(SIZE)
    faults = faulty_microphones(direct, segment.spectra * long_weighting, direct_height, calibrated)
    return long_weighting, direct, faults


def _check_bandwidth(pulse_gains: Floats, rate: float, min_bandwidth_hz: float) -> None:
    """Raise if pulses with these gains [SHORT_BINS] tell less than a flat band of `min_bandwidth_hz` would."""
    power = pulse_gains.astype(np.float64) ** 2
    width_hz = float(power.sum() ** 2 / np.sum(power**2)) * rate / SHORT
    if not width_hz >= min_bandwidth_hz:  # a width of NaN fails too
        raise MeasurementError(
            "narrow_band",
            f"Only {width_hz:.0f} Hz of the band stands clear of the noise, and {min_bandwidth_hz:.0f} are needed. "
            "Play a sweep or music with treble in it, or play louder.",
        )


def _check_enough_microphones(device: DeviceModel, kept: list[int], faults: dict[int, str]) -> None:
    """Raise unless two thirds of the microphones work, three at least, and they can still tell every direction."""
    too_few = len(kept) < max(3, 2 * len(faults))
    if too_few or _span(device.microphones_m[kept]) < MIN_SPAN_FRACTION * _span(device.microphones_m):
        listed = ", ".join(f"{index} is {fault}" for index, fault in faults.items())
        raise MeasurementError(
            "too_few_microphones", f"Too few microphones work: {listed}. Check the channel map and the wiring."
        )


def _span(positions_m: Floats) -> float:
    """The spread of positions [count, 3] in the level direction in which it is least: their last singular value."""
    return float(np.linalg.svd(positions_m[:, :2] - positions_m[:, :2].mean(0), compute_uv=False)[-1])


def _design_weighting(segment: Segment, polar: Polar) -> Complexes:
    """The weighting [SHORT_BINS] for this segment's noise, and for a loudspeaker with these responses."""
    band = useful_band(segment.device_rate)
    flatten = flattening(polar, band)
    weighting: Complexes = (flatten * band * _noise_weights(segment, flatten, band)).astype(np.complex64)
    return weighting


def _noise_weights(segment: Segment, flatten: Complexes, band: Floats) -> Floats:
    """Weights [SHORT_BINS], from 0 to 1, that fade out the bands which are noisy ahead of the direct sound.

    In a sweep's response, a knock or a bark covers a different band at each moment: a little higher just before the
    direct sound than just after it. So each bin takes the worst noise of its neighbours.
    """
    samples = fft.irfft(segment.spectra * resized(flatten * np.sqrt(band), SIZE), SIZE)
    starts = STRONGEST - SHORT * np.array([1, 5, 7, 9, 11]) // 4  # the sound, then four ever earlier frames of noise
    frames = np.stack([samples[:, start : start + SHORT] for start in starts])
    powers = np.abs(fft.rfft(frames * taper(SHORT, SHORT // 4, SHORT // 4), SHORT)) ** 2 / np.maximum(band, 1e-2)
    powers = np.median(powers, 1)  # over the microphones
    sound_power, noise_powers = powers[0], powers[1:]
    noise = np.maximum(noise_powers.mean(0), noise_powers[0])
    above_noise = np.maximum(smooth(sound_power) - noise, 0)
    signal = np.quantile(above_noise, SIGNAL_QUANTILE, weights=band * segment.passband + 1e-30, method="inverted_cdf")

    played = np.maximum(segment.passband, 1e-3)
    weights = played / np.sqrt(played**2 + noise / (TOLERATED_NOISE * signal + 1e-30))
    reach = SHORT // SMOOTHING // 4
    neighbourhoods = np.lib.stride_tricks.sliding_window_view(np.pad(weights, reach, "edge"), 2 * reach + 1)
    worst = smooth(neighbourhoods.min(1))
    return worst / (float(worst.max()) + 1e-30)
