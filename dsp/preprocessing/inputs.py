"""The way into preprocessing: one take, several takes or impulse responses become one `Alignment`."""

from collections.abc import Sequence
from dataclasses import replace

from wallsense.dsp.arrays import Floats
from wallsense.dsp.deconvolution import Responses, deconvolve
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.preprocessing.alignment import Alignment, align
from wallsense.dsp.preprocessing.combining import agreeing, average
from wallsense.dsp.preprocessing.drift import check_steady, in_step
from wallsense.dsp.preprocessing.faults.root_cause import check_band_edge, check_speed, root_cause
from wallsense.dsp.preprocessing.faults.sample_stream import check_splice
from wallsense.dsp.preprocessing.faults.screening import screen, screen_responses
from wallsense.dsp.preprocessing.segment import cut_segment
from wallsense.dsp.preprocessing.weighting import LEAST_BANDWIDTH_HZ
from wallsense.dsp.take import Take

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
    take: Take, device: DeviceModel, speed_of_sound: float, least_bandwidth_hz: float = LEAST_BANDWIDTH_HZ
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
    if device.calibration.direct_path is None:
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
