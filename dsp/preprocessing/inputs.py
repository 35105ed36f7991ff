"""From whatever was heard, one take, several or impulse responses, to one alignment."""

from collections.abc import Sequence
from dataclasses import replace

from wallsense.dsp.deconvolution import Responses, deconvolve
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.preprocessing.alignment import Alignment, align
from wallsense.dsp.preprocessing.combining import agreeing, average
from wallsense.dsp.preprocessing.drift import in_step
from wallsense.dsp.preprocessing.screening import check_unbroken, screen, screen_responses
from wallsense.dsp.preprocessing.segment import Segment, cut_segment
from wallsense.dsp.take import Take

Heard = Take | Sequence[Take] | Responses


def preprocess(heard: Heard, device: DeviceModel, speed_of_sound: float) -> Alignment:
    if isinstance(heard, Take | Responses):
        segment = _segment(heard, device)
        try:
            return align(segment, device, speed_of_sound)
        except MeasurementError as refusal:
            if isinstance(heard, Take) and refusal.code != "short":  # what a cut leaves looks like other faults
                check_unbroken(heard)
            raise
    if not heard:
        raise InputError("no_takes", "There is nothing to analyse. Give at least one take.")
    alignments, refusals = [], []
    for take in heard:
        try:
            alignments.append(preprocess(take, device, speed_of_sound))
        except MeasurementError as refusal:
            refusals.append(refusal)
    if not alignments:
        raise refusals[0]
    group = agreeing(alignments)
    combined = group[0] if len(group) == 1 else align(average(group), group[0].device, speed_of_sound)
    left_out = [f"{len(heard) - len(group)} of {len(heard)} sweeps were left out."] if len(group) < len(heard) else []
    return replace(combined, warnings=(*group[0].warnings, *left_out))


def _segment(heard: Take | Responses, device: DeviceModel) -> Segment:
    samples = heard.recording if isinstance(heard, Take) else heard.samples
    if samples.ndim != 2 or len(samples) != len(device.microphones_m) or heard.sample_rate != device.sample_rate:
        raise InputError(
            "wrong_shape",
            f"Expected {len(device.microphones_m)} channels at {device.sample_rate} Hz, as [channels, samples], "
            f"but got an array of shape {samples.shape} at {heard.sample_rate} Hz.",
        )
    if isinstance(heard, Responses):
        screen_responses(heard)
        return cut_segment(heard)
    screen(heard)
    segment = cut_segment(deconvolve(heard))
    steady = in_step(heard, segment.strongest_sample)
    return segment if steady is heard else cut_segment(deconvolve(steady))
