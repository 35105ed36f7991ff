"""The way into preprocessing: one take, several takes or impulse responses become one `Alignment`.

Clock drift and lost samples in a programme. Music plays every band all along, so either smears its responses.

A sweep plays each band once, and both show later, in its direct sound: see `timing` and `continuity`.

Several sweeps of one placement, combined so that a bad one does no harm.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.dsp import fft
from wallsense.dsp.deconvolution import Responses, deconvolve
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.preprocessing.alignment import Alignment, align
from wallsense.dsp.preprocessing.directivity import MIN_BANDWIDTH_HZ
from wallsense.dsp.preprocessing.root_cause import check_band_edge, check_speed, root_cause
from wallsense.dsp.preprocessing.screening import check_splice, screen, screen_responses
from wallsense.dsp.preprocessing.segment import STRONGEST, LowBand, Segment, cut_segment
from wallsense.dsp.resampling import interpolate, resample
from wallsense.dsp.spectra import SHORT, SIZE, delay, resized, smooth, taper
from wallsense.dsp.take import Take

FRAME_S = 0.17
MIN_FRAMES = 12  # a shorter take drifts by a sample or two at most
MIN_PROMINENCE = 12.0  # of the peak, in standard deviations: halves that share no band reach about 5
HARMLESS_SAMPLES = 0.3  # over the whole take
DRIFT_OVERSAMPLING = 4
PARTS = 4  # of a take, each of which is compared with the next, and the last with the first
STEADY_SHARE = 0.7  # of the best match between two parts: if no delay matches as well, they are in step


def in_step(take: Take, latency: int) -> Take:
    """The take with its excitation as the microphones' clock saw it; the same object if that changes nothing."""
    excitation = stretched(take.excitation, measure_drift(take, latency))
    return take if excitation is take.excitation else replace(take, excitation=excitation)


def stretched(signal: Floats, drift: float) -> Floats:
    """As played by a clock that is fast by this share; the same object if that changes nothing."""
    if abs(drift) * len(signal) < HARMLESS_SAMPLES:
        return signal
    positions = np.arange(int(len(signal) / (1 + drift))) * (1 + drift) * DRIFT_OVERSAMPLING
    return interpolate(resample(signal, 1, DRIFT_OVERSAMPLING), positions)


def measure_drift(take: Take, latency: int) -> float:
    """By what share the loudspeaker's clock is fast, or 0 if that cannot be told.

    Each frame is compared with the one half a take later. The room is the same in both, so only their lag is left.
    """
    phases, size = _frame_phases(take, latency)
    half = len(phases) // 2
    if not half:
        return 0.0
    return _lag(np.sum(phases[:half] * phases[half : 2 * half].conj(), 0), size) / (half * size)


def check_steady(take: Take, latency: int) -> None:
    """Raise if the latency of a programme jumps. Each echo would then be heard twice."""
    phases, size = _frame_phases(take, latency)
    if not len(phases):
        return
    parts = np.array([part.sum(0) for part in np.array_split(phases, PARTS)])
    if any(_lag(cross, size, STEADY_SHARE) for cross in parts * np.roll(parts, 1, 0).conj()):
        raise MeasurementError(
            "dropout", "The recording falls out of step with what was played: samples were lost. Measure again."
        )


def _frame_phases(take: Take, latency: int) -> tuple[Complexes, int]:
    """The response's phase [frames, bins] in each frame, and a frame's length. A short take has no frames."""
    size = fft.fast_size(round(FRAME_S * take.sample_rate))
    frames = min(len(take.excitation), take.recording.shape[1] - latency) // size
    if frames < MIN_FRAMES:
        return np.zeros((0, size // 2 + 1), np.complex64), size
    window = np.hanning(size).astype(np.float32)
    loudest = take.recording[np.argmax(take.recording[:, ::7].std(1))]
    heard, played = (
        fft.rfft(samples[: frames * size].reshape(-1, size).astype(np.float32) * window, size)
        for samples in (loudest[latency:], take.excitation)
    )
    cross = heard * played.conj()
    return cross / (np.abs(cross) + 1e-2 * np.abs(cross).mean(0) + 1e-30), size


def _lag(cross: Complexes, size: int, share: float = 1.0) -> float:
    """The delay in a cross-spectrum, in samples. It is 0 if none stands out, or if 0 has `share` of the best match."""
    fine = size * DRIFT_OVERSAMPLING**2
    likeness = fft.irfft(cross, fine)
    best = int(np.argmax(likeness))
    if likeness[best] < MIN_PROMINENCE * likeness.std() or likeness[0] >= share * likeness[best]:
        return 0.0
    return ((best + fine // 2) % fine - fine // 2) / DRIFT_OVERSAMPLING**2


AGREEMENT = 0.25  # of the echoes' energy, on top of the noise: takes that differ by more heard different rooms
OVERSAMPLING = 32  # of the correlation by which one take is timed against another


def agreeing(alignments: Sequence[Alignment]) -> list[Alignment]:
    """The largest group that heard the same room with the same microphones."""
    ordered = sorted(alignments, key=lambda alignment: (-len(alignment.responses), alignment.noise))
    ordered = [one for one in ordered if np.array_equal(one.device.microphones_m, ordered[0].device.microphones_m)]
    if ordered[0].device.loudspeaker.calibration.direct_path is None:
        ordered = [_timed_by(ordered[0], one) for one in ordered]
    weighting = resized(ordered[0].weighting, SIZE)
    samples = np.stack([fft.irfft((one.responses - one.templates.direct_path) * weighting, SIZE) for one in ordered])
    nearest = round(float(np.linalg.norm(ordered[0].device.loudspeaker.position_m)) * ordered[0].samples_per_m)
    echoes, noise = samples[..., nearest + SHORT // 16 : nearest + SHORT], samples[..., -SHORT - 64 : -64]
    allowed = AGREEMENT * np.mean(echoes**2, (1, 2)) + 2 * np.mean(noise**2, (1, 2))
    agree = np.mean((echoes[:, None] - echoes) ** 2, (2, 3)) <= allowed[:, None] + allowed
    group = agree[np.argmax(agree.sum(1))]
    if 2 * group.sum() <= len(ordered):
        raise MeasurementError(
            "takes_disagree", "The sweeps heard different rooms: the device or something near it moved. Measure again."
        )
    return [alignment for alignment, member in zip(ordered, group, strict=True) if member]


def _timed_by(first: Alignment, other: Alignment) -> Alignment:
    """`other` with the time, the sign and the level of `first`.

    With no calibration, each take is timed by a peak of its own direct sound. Where two ways cross over, that sound
    has two peaks of opposite sign, and two takes need not choose the same one.
    """
    wanted, heard = (one.responses * first.long_weighting for one in (first, other))
    likeness = fft.irfft(np.sum(heard * wanted.conj(), 0), SIZE * OVERSAMPLING)
    peak = int(np.argmax(np.abs(likeness)))
    late = (peak / OVERSAMPLING + SIZE / 2) % SIZE - SIZE / 2
    change = delay(-late) * float(np.sign(likeness[peak]) * np.linalg.norm(wanted) / np.linalg.norm(heard))
    low_band = other.low_band.filtered(change, other.segment.rate)
    return replace(other, responses=other.responses * change, low_band=low_band, templates=first.templates)


def average(alignments: Sequence[Alignment]) -> Segment:
    """The takes' mean, as a segment to align again. Each band comes mostly from the takes in which it was quiet."""
    spectra = np.stack([alignment.responses for alignment in alignments])
    ahead = fft.irfft(spectra * resized(alignments[0].weighting, SIZE), SIZE)[..., -SHORT - 64 : -64]
    noise = np.mean(np.abs(fft.rfft(ahead * taper(SHORT, SHORT // 4, SHORT // 8), SIZE)) ** 2, 1)
    noise = np.stack([smooth(power) for power in noise])
    weights = 1 / (noise + 1e-4 * noise.mean(1).min() + 1e-30)
    mean = np.sum(spectra * (weights / weights.sum(0))[:, None], 0) * delay(STRONGEST)
    nearest = float(np.linalg.norm(alignments[0].device.loudspeaker.position_m)) * alignments[0].samples_per_m
    segment, spectra = alignments[0].segment, (mean * delay(-nearest)).astype(np.complex64)
    low_band = LowBand.mean([alignment.low_band for alignment in alignments]).filtered(delay(-nearest), segment.rate)
    return replace(segment, spectra=spectra, low_band=low_band, shifts=0.0)


Takes = Take | Sequence[Take | Responses] | Responses


def preprocess(heard: Takes, device: DeviceModel, speed_of_sound: float) -> Alignment:
    """Screen, deconvolve and align what was heard.

    Raises:
        MeasurementError: with the cause, if it cannot be trusted.
        InputError: if it does not fit the device.
    """
    if isinstance(heard, Responses):
        check_shape(heard.samples, heard.sample_rate, device)
        screen_responses(heard)
        return align(cut_segment(heard), device, speed_of_sound)
    if not isinstance(heard, Take):
        return _combine_takes(heard, device, speed_of_sound)
    return preprocess_take(heard, device, speed_of_sound)


def preprocess_take(
    take: Take, device: DeviceModel, speed_of_sound: float, least_bandwidth_hz: float = MIN_BANDWIDTH_HZ
) -> Alignment:
    """`preprocess` for one take."""
    check_shape(take.recording, take.sample_rate, device)
    try:
        return _align_take(screen(take), device, speed_of_sound, least_bandwidth_hz)
    except MeasurementError as refusal:
        raise root_cause(take, refusal) from None


def _align_take(take: Take, device: DeviceModel, speed_of_sound: float, least_bandwidth_hz: float) -> Alignment:
    segment = cut_segment(deconvolve(take))
    steady = in_step(take, segment.strongest_sample)
    if segment.swept:
        check_splice(take.recording[:, segment.strongest_sample :][:, : len(take.excitation) // 2])
    else:
        check_steady(steady, segment.strongest_sample)
    segment = segment if steady is take else cut_segment(deconvolve(steady))
    alignment = align(segment, device, speed_of_sound, least_bandwidth_hz)
    if alignment.segment.edge_hz:
        check_band_edge(steady, alignment.segment.edge_hz)
    if device.loudspeaker.calibration.direct_path is None:
        check_speed(steady)
    return alignment


def _combine_takes(takes: Sequence[Take | Responses], device: DeviceModel, speed_of_sound: float) -> Alignment:
    if not takes:
        raise InputError("no_takes", "There is nothing to analyse. Give at least one take.")
    alignments, refusals = [], []
    for take in takes:
        try:
            alignments.append(preprocess(take, device, speed_of_sound))
        except MeasurementError as refusal:
            refusals.append(refusal)
    if not alignments:
        raise refusals[0]
    first, *others = group = agreeing(alignments)
    combined = align(average(group), first.device, speed_of_sound) if others else first
    left_out = [f"{len(takes) - len(group)} of {len(takes)} sweeps were left out."] if len(group) < len(takes) else []
    return replace(combined, warnings=(*first.warnings, *left_out), lags=first.lags, direct=first.direct)


def check_shape(samples: Floats, sample_rate: int, device: DeviceModel) -> None:
    if samples.ndim != 2 or len(samples) != len(device.microphones_m) or sample_rate != device.sample_rate:
        raise InputError(
            "wrong_shape",
            f"Expected {len(device.microphones_m)} channels at {device.sample_rate} Hz, as [channels, samples], "
            f"but got an array of shape {samples.shape} at {sample_rate} Hz.",
        )
