"""The way into preprocessing: one take, several takes or impulse responses become one `Alignment`.

A take is screened, brought in step with its excitation, deconvolved and aligned. Several takes of one placement are
aligned one by one, and those that agree are averaged, so that a bad one does no harm.

The loudspeaker and the microphones may run on different clocks, and a card may lose samples. Music plays every band
all the time, so either fault smears its responses, and must be found here, before the alignment. A sweep plays each
band once, and there both faults show afterwards: `direct_sound` fits the drift, and `channel_checks` finds the loss.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.dsp import fft
from wallsense.dsp.deconvolution import Responses, deconvolve
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.preprocessing.alignment import MIN_BANDWIDTH_HZ, Alignment, align
from wallsense.dsp.preprocessing.device_model import Templates, profile_templates
from wallsense.dsp.preprocessing.root_cause import check_band_edge, check_speed, root_cause
from wallsense.dsp.preprocessing.screening import check_shape, check_splice, screen, screen_responses
from wallsense.dsp.preprocessing.segment import STRONGEST, LowBand, Segment, cut_segment
from wallsense.dsp.resampling import interpolate, resample
from wallsense.dsp.spectra import SHORT, SIZE, correlation_peak, delay, smooth, taper
from wallsense.dsp.take import Take

Takes = Take | Sequence[Take | Responses] | Responses

# Clock drift and lost samples, which are found by comparing the response in frames of the take.
FRAME_S = 0.17
MIN_FRAMES = 12  # a take with fewer frames drifts by a sample or two at most
FRAME_OVERSAMPLING = 16  # of the correlation between frames
MIN_PEAK_SDS = 12.0  # its peak must be this many standard deviations high. Frames that share no band reach about 5
HARMLESS_DRIFT_SAMPLES = 0.3  # a drift that adds up to less over the whole take is left in
STRETCH_OVERSAMPLING = 4  # of the excitation, before it is interpolated to the microphones' clock
SECTIONS = 4  # to find a jump, a take is cut into so many sections, and each is compared with the one before
IN_STEP_RATIO = 0.7  # two sections are in step if their correlation at lag zero is this fraction of its peak

# Several takes.
MAX_DISAGREEMENT = 0.25  # takes heard different rooms if they differ by more than this fraction of their echoes' energy
TAKE_OVERSAMPLING = 32  # of the correlation by which one take is timed against another
NOISE_SAMPLES = slice(-SHORT - 64, -64)  # of aligned responses: a stretch ahead of the emission


def preprocess(
    heard: Takes, device: DeviceModel, speed_of_sound: float, templates: Templates | None = None
) -> Alignment:
    """Screen, deconvolve and align what was heard of a device's one loudspeaker.

    `templates` are those of `profile_templates` for this device and speed, if the caller has prepared them.

    Raises:
        MeasurementError: with the cause, if what was heard cannot be trusted.
        InputError: if it does not fit the device.
    """
    templates = templates or profile_templates(device, speed_of_sound)
    if isinstance(heard, Take):
        return preprocess_take(heard, device, speed_of_sound, templates=templates)
    if isinstance(heard, Responses):
        check_shape(heard.samples, heard.sample_rate, device)
        screen_responses(heard)
        return align(cut_segment(heard), device, speed_of_sound, templates)
    return _combine_takes(heard, device, speed_of_sound, templates)


def preprocess_take(
    take: Take,
    device: DeviceModel,
    speed_of_sound: float,
    min_bandwidth_hz: float = MIN_BANDWIDTH_HZ,
    templates: Templates | None = None,
) -> Alignment:
    """`preprocess` for one take. It is refused if less than `min_bandwidth_hz` stands clear of the noise."""
    check_shape(take.recording, take.sample_rate, device)
    try:
        steady, segment = _deconvolve_in_step(screen(take))
        templates = templates or profile_templates(device, speed_of_sound)
        alignment = align(segment, device, speed_of_sound, templates, min_bandwidth_hz)
        if alignment.segment.edge_hz:
            check_band_edge(steady, alignment.segment.edge_hz)
        if device.loudspeaker.calibration.direct_path is None:
            check_speed(steady)
    except MeasurementError as refusal:
        raise root_cause(take, refusal) from None
    return alignment


def _deconvolve_in_step(take: Take) -> tuple[Take, Segment]:
    """The take with its excitation on the microphones' clock, and its segment. Raises if samples were lost."""
    segment = cut_segment(deconvolve(take))
    latency = segment.strongest_sample
    steady = replace(take, excitation=stretched(take.excitation, measure_drift(take, latency)))
    if segment.swept:
        check_splice(take.recording[:, latency : latency + len(take.excitation) // 2])
    else:
        check_steady(steady, latency)
    if steady.excitation is not take.excitation:
        segment = cut_segment(deconvolve(steady))
    return steady, segment


def measure_drift(take: Take, latency: int) -> float:
    """The fraction by which the loudspeaker's clock is fast, or 0 if the take does not show it.

    Each frame is compared with the one half a take later. The room is the same in both, so only their lag is left.
    The two halves of a single sweep share no band, so it gives 0.
    """
    phases, frame_size = _frame_phases(take, latency)
    half = len(phases) // 2
    if not half:
        return 0.0
    cross_spectrum = np.sum(phases[:half] * phases[half : 2 * half].conj(), 0)
    return _clear_lag(cross_spectrum) / (half * frame_size)


def stretched(signal: Floats, drift: float) -> Floats:
    """The signal [samples] as a clock that is fast by this fraction plays it. A harmless drift gives `signal` back."""
    if abs(drift) * len(signal) < HARMLESS_DRIFT_SAMPLES:
        return signal
    positions = np.arange(int(len(signal) / (1 + drift))) * (1 + drift) * STRETCH_OVERSAMPLING
    return interpolate(resample(signal, 1, STRETCH_OVERSAMPLING), positions)


def check_steady(take: Take, latency: int) -> None:
    """Raise if the latency jumps during a take of music. Each echo would then be heard twice."""
    phases, _ = _frame_phases(take, latency)
    if not len(phases):
        return
    sections = np.array([frames.sum(0) for frames in np.array_split(phases, SECTIONS)])
    cross_spectra = sections * np.roll(sections, 1, 0).conj()  # the first is compared with the last
    if any(_clear_lag(cross_spectrum, IN_STEP_RATIO) for cross_spectrum in cross_spectra):
        raise MeasurementError(
            "dropout", "The recording falls out of step with what was played: samples were lost. Measure again."
        )


def _frame_phases(take: Take, latency: int) -> tuple[Complexes, int]:
    """The whitened response [frames, bins] of the loudest channel in each frame, and a frame's length in samples.

    A take that is too short for MIN_FRAMES has no frames.
    """
    size = fft.fast_size(round(FRAME_S * take.sample_rate))
    frames = min(len(take.excitation), take.recording.shape[1] - latency) // size
    if frames < MIN_FRAMES:
        return np.zeros((0, size // 2 + 1), np.complex64), size
    window = np.hanning(size).astype(np.float32)

    def frame_spectra(samples: Floats) -> Complexes:
        return fft.rfft(samples[: frames * size].reshape(-1, size).astype(np.float32) * window, size)

    loudest = take.recording[np.argmax(take.recording[:, ::7].std(1))]
    heard, played = frame_spectra(loudest[latency:]), frame_spectra(take.excitation)
    cross = heard * played.conj()
    return cross / (np.abs(cross) + 1e-2 * np.abs(cross).mean(0) + 1e-30), size


def _clear_lag(cross_spectrum: Complexes, in_step_ratio: float = 1.0) -> float:
    """The lag of a cross-spectrum, in samples.

    It is 0 if no peak stands out, or if the correlation at lag zero reaches `in_step_ratio` of the peak.
    """
    peak = correlation_peak(cross_spectrum, FRAME_OVERSAMPLING)
    if peak.height < MIN_PEAK_SDS * peak.correlation.std() or peak.correlation[0] >= in_step_ratio * peak.height:
        return 0.0
    return float(peak.lag)


def _combine_takes(
    takes: Sequence[Take | Responses], device: DeviceModel, speed_of_sound: float, templates: Templates
) -> Alignment:
    """The mean of the takes that can be trusted and agree. Its warnings, lags and fit are those of the quietest."""
    if not takes:
        raise InputError("no_takes", "There is nothing to analyse. Give at least one take.")
    alignments, refusals = [], []
    for take in takes:
        try:
            alignments.append(preprocess(take, device, speed_of_sound, templates))
        except MeasurementError as refusal:
            refusals.append(refusal)
    if not alignments:
        raise refusals[0]

    group = _agreeing(alignments) if len(alignments) > 1 else alignments
    combined = quietest = group[0]
    if len(group) > 1:
        if quietest.left_out:
            templates = profile_templates(quietest.device, speed_of_sound)
        mean = align(_average(group), quietest.device, speed_of_sound, templates)
        if not mean.left_out:  # or it would lack a microphone that the quietest take's lags and fit have
            combined = replace(mean, lags=quietest.lags, direct=quietest.direct, left_out=quietest.left_out)
    warnings = quietest.warnings
    if len(group) < len(takes):
        warnings += (f"{len(takes) - len(group)} of {len(takes)} sweeps were left out.",)
    return replace(combined, warnings=warnings)


def _agreeing(alignments: Sequence[Alignment]) -> list[Alignment]:
    """The largest group that heard the same room, quietest first.

    Only takes with the same working microphones as the best one are considered. Raises unless most of those agree.
    """
    ordered = sorted(alignments, key=lambda alignment: (len(alignment.left_out), alignment.noise))
    best = ordered[0]
    ordered = [alignment for alignment in ordered if alignment.left_out.keys() == best.left_out.keys()]
    if best.device.loudspeaker.calibration.direct_path is None:
        ordered = [_timed_by(best, alignment) for alignment in ordered]

    reflections = [(one.responses - one.templates.direct_path) * best.long_weighting for one in ordered]
    samples = np.stack([fft.irfft(spectra, SIZE) for spectra in reflections])  # [takes, microphones, SIZE]
    flight = round(_flight_to_centre(best))
    echoes, noise = samples[..., flight + SHORT // 16 : flight + SHORT], samples[..., NOISE_SAMPLES]
    allowed = MAX_DISAGREEMENT * np.mean(echoes**2, (1, 2)) + 2 * np.mean(noise**2, (1, 2))
    agree = np.mean((echoes[:, None] - echoes) ** 2, (2, 3)) <= allowed[:, None] + allowed  # [takes, takes]
    in_group = agree[np.argmax(agree.sum(1))]
    if 2 * in_group.sum() <= len(ordered):
        raise MeasurementError(
            "takes_disagree", "The sweeps heard different rooms: the device or something near it moved. Measure again."
        )
    return [alignment for alignment, is_member in zip(ordered, in_group, strict=True) if is_member]


def _timed_by(first: Alignment, other: Alignment) -> Alignment:
    """`other` with the timing, the polarity and the level of `first`.

    With no calibration, each take is timed by a peak of its own direct sound. Where a woofer and a tweeter cross over,
    that sound has two peaks of opposite sign, and two takes need not choose the same one.
    """
    wanted, heard = first.responses * first.long_weighting, other.responses * first.long_weighting
    peak = correlation_peak(np.sum(heard * wanted.conj(), 0), TAKE_OVERSAMPLING, either_sign=True)
    gain = float(np.sign(peak.height) * np.linalg.norm(wanted) / np.linalg.norm(heard))
    change = delay(-peak.lag) * gain
    low_band = other.low_band.filtered(change, other.segment.rate)
    return replace(other, responses=other.responses * change, low_band=low_band, templates=first.templates)


def _average(alignments: Sequence[Alignment]) -> Segment:
    """The takes' mean, as a segment to align again. Each band comes mostly from the takes in which it was quiet."""
    first = alignments[0]
    spectra = np.stack([alignment.responses for alignment in alignments])
    noise = fft.irfft(spectra * first.long_weighting, SIZE)[..., NOISE_SAMPLES]
    noise_powers = np.mean(np.abs(fft.rfft(noise * taper(SHORT, SHORT // 4, SHORT // 8), SIZE)) ** 2, 1)
    noise_powers = np.stack([smooth(power) for power in noise_powers])  # [takes, BINS]
    weights = 1 / (noise_powers + 1e-4 * noise_powers.mean(1).min() + 1e-30)
    mean = np.sum(spectra * (weights / weights.sum(0))[:, None], 0)

    # Aligned responses have the emission at time zero, and a segment has the arrival in its middle.
    to_arrival = delay(-_flight_to_centre(first))
    low_band = LowBand.mean([alignment.low_band for alignment in alignments]).filtered(to_arrival, first.segment.rate)
    centred = (mean * delay(STRONGEST) * to_arrival).astype(np.complex64)
    return replace(first.segment, spectra=centred, low_band=low_band, shifts=0.0)


def _flight_to_centre(alignment: Alignment) -> float:
    """The samples that sound takes from the loudspeaker to the array's centre."""
    return float(np.linalg.norm(alignment.device.loudspeaker.position_m)) * alignment.samples_per_m
