"""Faults of a card's driver that show in the samples themselves, whatever was played.

Refuse a take that cannot hold a true picture of the room, before any work is spent on it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wallsense.base.arrays import Floats, Integers
from wallsense.dsp import fft
from wallsense.dsp.deconvolution import Responses, deconvolve
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.preprocessing.segment import cut_segment
from wallsense.dsp.spectra import SIZE, taper
from wallsense.dsp.take import Take

PROBED = 2048  # samples of each channel, spread over the recording
MIDDLE_SHARE = 0.005  # of the samples, in the middle fifth of their range: sound spends far longer there
LEAPING_SHARE = 0.01  # of the steps, by half of the range or more
CEILING_SHARE = 0.3  # of the samples: with more at the very ends of the range, the signal is clipped
SAME = 1e-8  # of a channel's power: no two capsules agree to within 80 dB
MIN_NOISE = 1e-5  # of the peak: less, and it is a simulation, in which mirrored microphones do hear the same
LONE_STEP = 3.0  # times any other step near it
HARMFUL_STEP = 0.1  # of the swing around it: a phase that jumps by 10° or so
BLOCK = 128  # samples


def check_sign(recording: Floats) -> None:
    """Raise if the words have lost their sign: then each zero crossing leaps from one end of the range to the other."""
    step = max(recording.shape[1] // PROBED, 1)
    now, then = recording[:, :-1:step], recording[:, 1::step]
    lowest, highest = now.min(1, keepdims=True), now.max(1, keepdims=True)
    places = (now - lowest) / (highest - lowest + 1e-30)
    hollow = np.mean(np.abs(places - 0.5) < 0.1, 1) < MIDDLE_SHARE
    leaping = np.mean(np.abs(then - now) > (highest - lowest) / 2, 1) > LEAPING_SHARE
    unclipped = np.mean((now == lowest) | (now == highest), 1) < CEILING_SHARE
    if np.mean(hollow & leaping & unclipped) > 0.5:
        raise MeasurementError(
            "sample_format",
            "The samples wrap round at zero: the words have lost their sign. Record in the card's own sample "
            "format, such as S24_LE for 24 bits in the low end of 32, or S32_LE.",
        )


def check_splice(bass: Floats) -> None:
    """Raise if the recording of a sweep's bass leaps between two samples, on all channels at once, as no sound can.

    Samples that were lost there leave the walls as they are, but turn the phase from which the bass is measured.
    """
    steps = np.abs(np.diff(bass)).mean(0)
    if len(steps) <= 2 * BLOCK:
        return
    at = BLOCK + int(np.argmax(steps[BLOCK:-BLOCK] - steps[BLOCK - 1 : -BLOCK - 1]))
    around = np.delete(steps[at - BLOCK : at + BLOCK], BLOCK).max()
    if steps[at] > max(LONE_STEP * around, HARMFUL_STEP * np.ptp(bass[:, at - BLOCK : at + BLOCK], axis=1).mean()):
        raise MeasurementError("dropout", "The recording leaps in mid-sweep: samples were lost. Measure again.")


def check_distinct(recording: Floats, numbers: Sequence[int]) -> None:
    """Raise if two channels are one signal, noise and all. `numbers` are what the message calls them."""
    probed = recording[:, :: max(recording.shape[1] // PROBED, 1)].astype(np.float64)
    probed -= probed.mean(1, keepdims=True)
    products = probed @ probed.T
    same = np.triu(products**2 > (1 - SAME) * np.outer(products.diagonal(), products.diagonal()), 1)
    originals = np.flatnonzero(same.any(1) & ~same.any(0)).tolist()
    groups = [[first, *np.flatnonzero(same[first]).tolist()] for first in originals if _holds_noise(recording[first])]
    if groups:
        listed = "; ".join(" = ".join(str(numbers[index]) for index in group) for group in groups)
        raise MeasurementError(
            "copied_channels",
            f"Some channels are copies of the same signal: {listed}. Record from the card itself, with its raw "
            "firmware: ALSA's plug and sound servers fill missing channels with copies. Check array.channels.",
        )


def _holds_noise(channel: Floats) -> bool:
    levels = channel[: len(channel) // BLOCK * BLOCK].reshape(-1, BLOCK).std(1)
    return bool(np.percentile(levels, 2) > MIN_NOISE * np.ptp(channel))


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
