"""From whatever was heard, one take, several or impulse responses, to one sounding."""

from collections.abc import Sequence
from dataclasses import replace

from wallsense.dsp.deconvolution import Responses, deconvolve
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.sounding.combining import agreeing, average
from wallsense.dsp.sounding.drift import in_step
from wallsense.dsp.sounding.excerpt import Excerpt, cut_excerpt
from wallsense.dsp.sounding.screening import check_unbroken, screen, screen_responses
from wallsense.dsp.sounding.sounding import Sounding, take_sounding
from wallsense.dsp.take import Take

Heard = Take | Sequence[Take] | Responses


def sound_out(heard: Heard, device: DeviceModel, speed_of_sound: float) -> Sounding:
    if isinstance(heard, Take | Responses):
        excerpt = _excerpt(heard, device)
        try:
            return take_sounding(excerpt, device, speed_of_sound)
        except MeasurementError as refusal:
            if isinstance(heard, Take) and refusal.code != "short":  # what a cut leaves looks like other faults
                check_unbroken(heard)
            raise
    if not heard:
        raise InputError("no_takes", "There is nothing to analyse. Give at least one take.")
    soundings, refusals = [], []
    for take in heard:
        try:
            soundings.append(sound_out(take, device, speed_of_sound))
        except MeasurementError as refusal:
            refusals.append(refusal)
    if not soundings:
        raise refusals[0]
    group = agreeing(soundings)
    combined = group[0] if len(group) == 1 else take_sounding(average(group), group[0].device, speed_of_sound)
    left_out = [f"{len(heard) - len(group)} of {len(heard)} sweeps were left out."] if len(group) < len(heard) else []
    return replace(combined, warnings=(*group[0].warnings, *left_out))


def _excerpt(heard: Take | Responses, device: DeviceModel) -> Excerpt:
    samples = heard.recording if isinstance(heard, Take) else heard.samples
    if samples.ndim != 2 or len(samples) != len(device.microphones_m) or heard.sample_rate != device.sample_rate:
        raise InputError(
            "wrong_shape",
            f"Expected {len(device.microphones_m)} channels at {device.sample_rate} Hz, as [channels, samples], "
            f"but got an array of shape {samples.shape} at {heard.sample_rate} Hz.",
        )
    if isinstance(heard, Responses):
        screen_responses(heard)
        return cut_excerpt(heard)
    screen(heard)
    excerpt = cut_excerpt(deconvolve(heard))
    steady = in_step(heard, excerpt.strongest_sample)
    return excerpt if steady is heard else cut_excerpt(deconvolve(steady))
