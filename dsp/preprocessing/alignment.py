"""From impulse responses to an alignment: the same responses timed, scaled and weighted, with the model to match."""

from dataclasses import dataclass, replace

import numpy as np

from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.preprocessing.capsules import check_direct_sound, faulty_capsules, noise_levels
from wallsense.dsp.preprocessing.directivity import Polar
from wallsense.dsp.preprocessing.segment import SIZE, Segment, resized
from wallsense.dsp.preprocessing.templates import Templates, expect, learn_from
from wallsense.dsp.preprocessing.timing import DirectSound, find_direct_sound
from wallsense.dsp.preprocessing.weighting import bandwidth_hz, check_bandwidth, design_weighting

LEAST_SPAN_SHARE = 0.3  # of the whole array's narrowest span, for the microphones that are left
CUT_TOLERANCE_S = 0.05  # the two ends of a sweep lie outside the band that is used


@dataclass(frozen=True, slots=True, eq=False)
class Alignment:
    """Spectra at the working rate, on the calibration's level scale, with the emission at time zero."""

    segment: Segment
    device: DeviceModel  # with the microphones that are in use
    responses: Complexes  # [microphones, BINS]
    direct_path: Complexes  # [microphones, BINS], as expected
    polar: Polar
    weighting: Complexes  # [SHORT_BINS]; none of the above has been through it
    noise: float  # rms, once weighted
    samples_per_m: float
    warnings: tuple[str, ...]

    @property
    def model_weighting(self) -> Complexes:
        """The weighting, and what the deconvolution left out."""
        return (self.weighting * self.segment.passband).astype(np.complex64)


def align(segment: Segment, device: DeviceModel, speed_of_sound: float) -> Alignment:
    """Time and scale the responses by their direct sound, leaving out any microphone that is at fault."""
    samples_per_m = segment.rate / speed_of_sound
    expected, weighting, direct, faults = _listen(segment, device, samples_per_m)
    if faults:
        kept = _remaining(device, faults)
        segment, device = replace(segment, spectra=segment.spectra[kept]), device.keeping(kept)
        expected, weighting, direct, _ = _listen(segment, device, samples_per_m)
    if segment.missing_s > CUT_TOLERANCE_S:
        raise MeasurementError(
            "short", f"The recording lacks {segment.missing_s:.2f} s of what was played. Start sooner, and end later."
        )
    calibrated = device.calibration.direct_path is not None
    if calibrated:
        check_direct_sound(direct)
    signs = np.sign(direct.gains if calibrated else np.full_like(direct.gains, direct.gains.sum()))
    scaled = segment.spectra * (signs / np.median(np.abs(direct.gains))).astype(np.float32)[:, None]
    responses = scaled * direct.alignment()
    if not calibrated:
        expected = learn_from(responses, expected, segment, device)
        weighting = design_weighting(segment, expected.polar.shapes.mean(1))

    warnings = _calibration_warnings(device)
    warnings += [f"Microphone {index} is {fault}, and was left out." for index, fault in faults.items()]
    warnings += ["The microphones differ in polarity. This was corrected."] if np.ptp(signs) else []
    noise = float(np.sqrt(np.mean(noise_levels(scaled * resized(weighting, SIZE)) ** 2)))
    return Alignment(
        segment, device, responses, expected.direct_path, expected.polar, weighting, noise, samples_per_m, (*warnings,)
    )


def _listen(
    segment: Segment, device: DeviceModel, samples_per_m: float
) -> tuple[Templates, Complexes, DirectSound, dict[int, str]]:
    calibrated = device.calibration.direct_path is not None
    expected = expect(segment, device, samples_per_m)
    weighting = design_weighting(segment, expected.polar.shapes.mean(1))
    weighted = segment.spectra * resized(weighting, SIZE)
    template = expected.direct_path * resized(weighting * segment.passband, SIZE)
    direct = find_direct_sound(weighted, template, expected.flights, exact=calibrated)
    check_bandwidth(bandwidth_hz(segment, expected.polar.shapes * weighting))
    return expected, weighting, direct, faulty_capsules(direct, noise_levels(weighted), calibrated)


def _remaining(device: DeviceModel, faults: dict[int, str]) -> list[int]:
    """The microphones that are left, provided that they can still tell every direction."""
    kept = [index for index in range(len(device.microphones_m)) if index not in faults]
    too_few = len(kept) < max(3, 2 * len(faults))
    if too_few or _span(device.microphones_m[kept]) < LEAST_SPAN_SHARE * _span(device.microphones_m):
        listed = ", ".join(f"{index} is {fault}" for index, fault in faults.items())
        raise MeasurementError(
            "too_few_microphones", f"Too few microphones work: {listed}. Check the channel map and the wiring."
        )
    return kept


def _span(positions: Floats) -> float:
    return float(np.linalg.svd(positions[:, :2] - positions[:, :2].mean(0), compute_uv=False)[-1])


def _calibration_warnings(device: DeviceModel) -> list[str]:
    known = device.calibration
    if known.has_directivity:
        return [] if known.direct_path is not None else ["The profile has no direct path: near walls may be missed."]
    if known.direct_path is not None:
        return ["The profile has no directivity: walls behind the loudspeaker may be missed."]
    return ["The profile has no calibration: the direct sound served as the pulse, and walls may be missed."]
