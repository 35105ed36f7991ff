"""Refuse a take that cannot hold a true picture of the room, before any work is spent on it."""

from dataclasses import replace

import numpy as np

from wallsense.dsp import fft
from wallsense.dsp.arrays import Floats, Integers
from wallsense.dsp.deconvolution import Responses, deconvolve
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.preprocessing.faults.sample_stream import check_distinct, check_sign
from wallsense.dsp.preprocessing.segment import cut_segment
from wallsense.dsp.spectra import SIZE, taper
from wallsense.dsp.take import Take

MIN_SAMPLE_RATE = 11_025  # about a quarter of the rate is usable band, and walls need 2500 Hz of it
FULL_SCALE = 0.999
CLIPPED_SAMPLES = 8  # at full scale, on one channel: a single click is harmless
SILENT_PEAK = 2.0**-17  # under half a step of 16-bit audio
SHORTEST_EXCITATION_S = 0.05
FADE_S = 0.005  # where a recording is cut
CLEAR_PEAK = 300.0  # a response's power over its median: noise alone reaches about 20


def screen(take: Take) -> Take:
    """The take, less any thump before or after what was played. Raises if it is short, silent, garbled or clipped."""
    recorded_s, played_s = take.recording.shape[1] / take.sample_rate, len(take.excitation) / take.sample_rate
    if played_s < SHORTEST_EXCITATION_S or not 0 < np.abs(take.excitation).max() < np.inf:
        raise InputError(
            "bad_excitation",
            f"The excitation is silent, damaged, or under {SHORTEST_EXCITATION_S} s. Give the signal that was played.",
        )
    _check_rate(take.sample_rate)
    if recorded_s < played_s:
        raise MeasurementError(
            "short", f"The recording lasts {recorded_s:.2f} s, but {played_s:.2f} s were played. Record all of it."
        )
    highest, lowest = take.recording.max(1), take.recording.min(1)
    if not np.isfinite(highest - lowest).all():
        raise MeasurementError("dropout", "The recording holds samples that are not numbers. Record it again.")
    if (highest - lowest).max() < 2 * SILENT_PEAK:
        raise MeasurementError("silent", "Every microphone is silent. Unmute the input, and check the channel map.")
    check_sign(take.recording)
    check_distinct(take.recording, range(len(take.recording)))
    peaks = np.maximum(highest, -lowest)
    clipped = {int(index): _clipped_samples(take.recording[index]) for index in np.flatnonzero(peaks >= FULL_SCALE)}
    clipped = {index: samples for index, samples in clipped.items() if len(samples) >= CLIPPED_SAMPLES}
    if not clipped:
        return take
    if spared := _between_thumps(take, np.concatenate(list(clipped.values()))):
        return spared
    listed = ", ".join(map(str, clipped))
    raise MeasurementError("clipped", f"The recording clips on microphone {listed}. Lower the level or the input gain.")


def screen_responses(responses: Responses) -> None:
    """Raise if impulse responses hold nothing. They may be on any scale, so they cannot be seen to clip."""
    _check_rate(responses.sample_rate)
    if not np.isfinite(responses.samples).all():
        raise MeasurementError("dropout", "The responses hold samples that are not numbers. Measure them again.")
    if not responses.samples.any():
        raise MeasurementError("silent", "The responses are silent. Check the file and the channel map.")


def clipped_channels(recording: Floats) -> Integers:
    """Those that reach full scale for longer than a click does."""
    counts = [np.count_nonzero(np.abs(channel) >= FULL_SCALE) for channel in recording]
    return np.flatnonzero(np.array(counts) >= CLIPPED_SAMPLES)


def _check_rate(sample_rate: int) -> None:
    if sample_rate < MIN_SAMPLE_RATE:
        raise MeasurementError(
            "narrow_band",
            f"A sample rate of {sample_rate} Hz holds no sound above {sample_rate / 2:.0f} Hz, which is too little to "
            "tell echoes apart. Record at 16000 Hz or more.",
        )


def _clipped_samples(channel: Floats) -> Integers:
    """A float file may pass full scale unharmed; what gives clipping away is many samples at one ceiling."""
    sizes = np.abs(channel)
    return np.flatnonzero(sizes >= (FULL_SCALE if sizes.max() <= 1 else sizes.max() * (1 - 1e-6)))


def _between_thumps(take: Take, clipped: Integers) -> Take | None:
    """The longest stretch without clipping, if all that was played is heard in it."""
    bounds = np.unique([-1, *clipped, take.recording.shape[1]])
    longest = int(np.argmax(np.diff(bounds)))
    stretch = take.recording[:, bounds[longest] + 1 : bounds[longest + 1]]
    if stretch.shape[1] < len(take.excitation):
        return None
    fade = round(FADE_S * take.sample_rate)
    faded = (stretch - np.median(stretch, 1, keepdims=True)) * taper(stretch.shape[1], fade, fade)
    spared = replace(take, recording=faded)
    segment = cut_segment(deconvolve(spared))
    power = np.sum(np.diff(fft.irfft(segment.spectra, SIZE)) ** 2, 0)
    return spared if not segment.missing_s and power.max() > CLEAR_PEAK * np.median(power) else None
