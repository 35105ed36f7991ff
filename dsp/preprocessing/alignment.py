"""Timing and scaling impulse responses by their direct sound, so that they can be compared with the calibration."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.preprocessing.channel_checks import (
    band_limited,
    calibration_warnings,
    chain_warnings,
    check_continuity,
    check_direct_sound,
    equalised,
    faulty_capsules,
    noise_levels,
)
from wallsense.dsp.preprocessing.device_model import Templates, completed, from_profile
from wallsense.dsp.preprocessing.direct_sound import (
    DirectSound,
    check_lags_are_known,
    find_direct_sound,
    find_unknown_direct_sound,
)
from wallsense.dsp.preprocessing.directivity import (
    MIN_BANDWIDTH_HZ,
    bandwidth_hz,
    check_bandwidth,
    design_weighting,
    useful_band,
)
from wallsense.dsp.preprocessing.segment import STRONGEST, LowBand, Segment
from wallsense.dsp.spectra import SIZE, delay, resized, smooth

MIN_SPAN_SHARE = 0.3  # of the whole array's narrowest span, for the microphones that are left
CUT_TOLERANCE_S = 0.05  # the two ends of a sweep lie outside the band that is used


@dataclass(frozen=True, eq=False)
class Alignment:
    """A take's responses, and the templates to compare them with.

    All are spectra at the working rate, on the calibration's level scale, with the emission at time zero.
    """

    segment: Segment
    device: DeviceModel  # with the microphones that are in use
    responses: Complexes  # [microphones, BINS]
    low_band: LowBand  # their bass, for far longer. A chain filter is still in it
    templates: Templates
    samples_per_m: float
    warnings: tuple[str, ...]
    lags: Floats  # [microphones]: the samples by which each channel was late. They have been taken out
    direct: DirectSound  # as it was fitted. Its gains, drift and filter have been taken out too
    rivals: tuple[Templates, ...] = ()  # for other cabinets that would give much the same direct sound

    @cached_property
    def weighting(self) -> Complexes:
        """[SHORT_BINS]: the filter through which both the responses and the templates are to be seen."""
        return design_weighting(self.segment, self.templates.polar)

    @cached_property
    def long_weighting(self) -> Complexes:
        return resized(self.weighting, SIZE)

    @cached_property
    def noise(self) -> float:
        """Its rms, once weighted."""
        return float(np.sqrt(np.mean(noise_levels(self.responses * delay(STRONGEST) * self.long_weighting) ** 2)))

    @cached_property
    def reflections(self) -> Complexes:
        """The responses less the direct path."""
        return self.responses - self.templates.direct_path * self.segment.long_passband

    @cached_property
    def model_weighting(self) -> Complexes:
        """The weighting for templates, which must also lose the bands that the responses lack."""
        return (self.weighting * self.segment.passband).astype(np.complex64)


def align(
    segment: Segment, device: DeviceModel, speed_of_sound: float, least_bandwidth_hz: float = MIN_BANDWIDTH_HZ
) -> Alignment:
    """Time and scale the responses by their direct sound, leaving out any microphone that is at fault."""
    samples_per_m = segment.rate / speed_of_sound
    calibrated = device.loudspeaker.calibration.direct_path is not None
    templates = from_profile(device, samples_per_m)
    segment = band_limited(segment, templates.direct_path, calibrated)
    weighting, direct, faults = _time_direct_sound(segment, device, templates, least_bandwidth_hz)
    kept = _remaining(device, faults)
    if faults:
        segment, device = segment.keeping(kept), device.keeping(kept)
        templates = from_profile(device, samples_per_m)
        weighting, direct, _ = _time_direct_sound(segment, device, templates, least_bandwidth_hz)
    if direct.chain_filter is not None:
        segment = equalised(segment, direct.chain_filter)
    signs = np.sign(direct.gains)
    sensitivities = direct.sensitivities if calibrated else signs * direct.level
    scales, timing = (1 / sensitivities).astype(np.float32)[:, None], direct.alignment()
    responses = segment.spectra * scales * timing
    likeliest, *rivals = completed(templates, responses, segment, device, samples_per_m)

    warnings = calibration_warnings(device, likeliest.direct_path * resized(weighting, SIZE))
    warnings += [f"Microphone {index} is {fault}, and was left out." for index, fault in faults.items()]
    warnings += ["The microphones differ in polarity. This was corrected."] if np.ptp(signs) else []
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
    )


def _time_direct_sound(
    segment: Segment, device: DeviceModel, templates: Templates, least_bandwidth_hz: float
) -> tuple[Complexes, DirectSound, dict[int, str]]:
    """The weighting, the fit, and what is wrong with each microphone that must be left out."""
    calibrated = device.loudspeaker.calibration.direct_path is not None
    weighting = design_weighting(segment, templates.polar)
    weighted = segment.spectra * resized(weighting, SIZE)
    template = templates.direct_path * resized(weighting * segment.passband, SIZE)
    level = templates.polar.rms * np.abs(weighting) * segment.passband
    if calibrated:
        direct = find_direct_sound(segment.spectra, templates.direct_sounds * segment.long_passband, smooth(level))
    else:
        direct = find_unknown_direct_sound(segment, templates.direct_path)
        check_lags_are_known(direct.arrivals + segment.shifts, direct.lags + segment.shifts, segment.rate)
    check_bandwidth(bandwidth_hz(segment, level), least_bandwidth_hz)
    if segment.missing_s > CUT_TOLERANCE_S:
        raise MeasurementError(
            "short", f"The recording lacks {segment.missing_s:.2f} s of what was played. Start sooner, and end later."
        )
    usable = useful_band(segment.device_rate) * segment.passband
    if segment.swept:
        check_continuity(segment.spectra * direct.alignment() * delay(-templates.flights), usable)
    if calibrated:
        check_direct_sound(direct, device.microphones_m, usable)
    peak = direct.level * float(np.median(np.linalg.norm(template, axis=1))) / np.sqrt(SIZE)
    return weighting, direct, faulty_capsules(direct, weighted, peak, calibrated)


def _remaining(device: DeviceModel, faults: dict[int, str]) -> list[int]:
    """The microphones that are left, provided that they can still tell every direction."""
    kept = [index for index in range(len(device.microphones_m)) if index not in faults]
    if not faults:
        return kept
    too_few = len(kept) < max(3, 2 * len(faults))
    if too_few or _span(device.microphones_m[kept]) < MIN_SPAN_SHARE * _span(device.microphones_m):
        listed = ", ".join(f"{index} is {fault}" for index, fault in faults.items())
        raise MeasurementError(
            "too_few_microphones", f"Too few microphones work: {listed}. Check the channel map and the wiring."
        )
    return kept


def _span(positions: Floats) -> float:
    return float(np.linalg.svd(positions[:, :2] - positions[:, :2].mean(0), compute_uv=False)[-1])
