"""From impulse responses to a sounding: the same responses timed, scaled and weighted, with the model to match."""

from dataclasses import dataclass, replace

import numpy as np

from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.capsules import check_direct_sound, faulty_capsules, noise_levels
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.directivity import Polar
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.excerpt import SHORT, SHORT_BINS, SIZE, Excerpt, delay, gate, resized
from wallsense.dsp.timing import DirectSound, find_direct_sound
from wallsense.dsp.weighting import design_weighting, useful_band

MOST_ANGLES = 72
LEAST_SPAN_SHARE = 0.3  # of the whole array's narrowest span, for the microphones that are left
NEAR_GATE, FAR_GATE = 16, 48  # samples of the direct sound that serve as the pulse when there is no calibration
REMOTE_M = 0.5  # a loudspeaker further off than this is not in the same cabinet
CUT_TOLERANCE_S = 0.05  # the two ends of a sweep lie outside the band that is used


@dataclass(frozen=True, slots=True, eq=False)
class Sounding:
    """Spectra at the working rate, on the calibration's level scale, with the emission at time zero."""

    excerpt: Excerpt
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
        return (self.weighting * self.excerpt.passband).astype(np.complex64)


def take_sounding(excerpt: Excerpt, device: DeviceModel, speed_of_sound: float) -> Sounding:
    sounding, direct, faults = _align(excerpt, device, speed_of_sound)
    if faults:
        kept = _remaining(device, faults)
        excerpt = replace(excerpt, spectra=excerpt.spectra[kept])
        sounding, direct, _ = _align(excerpt, device.keeping(kept), speed_of_sound)
    if excerpt.missing_s > CUT_TOLERANCE_S:
        raise MeasurementError(
            "short", f"The recording lacks {excerpt.missing_s:.2f} s of what was played. Start sooner, and end later."
        )
    if device.calibration.direct_path is None:
        sounding = _with_own_direct_path(sounding)
    else:
        check_direct_sound(direct)
    warnings = [f"Microphone {index} is {fault}, and was left out." for index, fault in faults.items()]
    if np.ptp(np.sign(direct.gains)):
        warnings.append("The microphones differ in polarity. This was corrected.")
    return replace(sounding, warnings=(*_calibration_warnings(device), *warnings))


def _align(excerpt: Excerpt, device: DeviceModel, speed: float) -> tuple[Sounding, DirectSound, dict[int, str]]:
    samples_per_m = excerpt.rate / speed
    lengths = np.linalg.norm(device.microphones_m - device.loudspeaker_m, axis=1)
    polar, direct_path = _expected(excerpt, device, lengths * samples_per_m, lengths)
    weighting = design_weighting(excerpt, polar.shapes.mean(1))
    weighted = excerpt.spectra * resized(weighting, SIZE)
    template = direct_path * resized(weighting * excerpt.passband, SIZE)
    direct = find_direct_sound(weighted, template, lengths * samples_per_m)

    noise, gain = noise_levels(weighted), float(np.median(np.abs(direct.gains)))
    peak = gain * float(np.abs(template).mean())
    faults = faulty_capsules(direct, noise, peak, calibrated=device.calibration.direct_path is not None)
    scales = (np.where(direct.gains < 0, -1, 1) / (gain + 1e-30)).astype(np.float32)
    aligned = excerpt.spectra * direct.alignment() * scales[:, None]
    level = float(np.sqrt(np.mean((noise * scales) ** 2)))
    return Sounding(excerpt, device, aligned, direct_path, polar, weighting, level, samples_per_m, ()), direct, faults


def _expected(excerpt: Excerpt, device: DeviceModel, flights: Floats, lengths: Floats) -> tuple[Polar, Complexes]:
    """The loudspeaker's responses and the direct path. Whichever is not calibrated is guessed from the other."""
    known = device.calibration
    polar = Polar.uniform(np.ones(SHORT_BINS, np.complex64))
    around = known.pickup if known.pickup is not None or known.directivity is None else known.directivity[:, None]
    if around is not None:
        step = next(n for n in range(-(-len(around) // MOST_ANGLES), len(around) + 1) if len(around) % n == 0)
        around = around[:: step if len(around) // step >= MOST_ANGLES // 3 else 1]
        polar = Polar.line_up(excerpt.spectra_of(around, known.origin_sample, SHORT), useful_band(excerpt))
    if known.direct_path is None:
        pulse = resized(polar.shapes.mean((0, 1)) * delay(float(np.median(polar.lags)), SHORT), SIZE)
        return polar, (pulse * delay(flights) / np.maximum(lengths, 0.01)[:, None]).astype(np.complex64)
    direct_path = excerpt.spectra_of(known.direct_path, known.origin_sample)
    return _pulse_of(direct_path, flights, lengths) if around is None else polar, direct_path


def _pulse_of(direct_path: Complexes, flights: Floats, lengths: Floats) -> Polar:
    """The direct sound, taken back to 1 m, standing in for every direction."""
    pulse = np.mean(direct_path * delay(-flights) * np.maximum(lengths, 0.01)[:, None], 0).astype(np.complex64)
    return Polar.uniform(gate(resized(pulse, SHORT), FAR_GATE, FAR_GATE, FAR_GATE // 3))


def _with_own_direct_path(sounding: Sounding) -> Sounding:
    """With no calibrated direct path, what arrives before any wall could stands in for it."""
    device, excerpt = sounding.device, sounding.excerpt
    lengths = np.linalg.norm(device.microphones_m - device.loudspeaker_m, axis=1)
    flights = lengths * sounding.samples_per_m
    after = FAR_GATE if lengths.min() > REMOTE_M else NEAR_GATE
    direct_path = gate(sounding.responses * delay(-flights), NEAR_GATE * 2, after, after // 3) * delay(flights)
    if device.calibration.has_directivity:
        return replace(sounding, direct_path=direct_path)
    polar = _pulse_of(direct_path, flights, lengths)
    weighting = design_weighting(excerpt, polar.shapes.mean(1))
    before, now = (noise_levels(excerpt.spectra * resized(w, SIZE)).mean() for w in (sounding.weighting, weighting))
    noise = sounding.noise * float(now / (before + 1e-30))
    return replace(sounding, direct_path=direct_path, polar=polar, weighting=weighting, noise=noise)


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
