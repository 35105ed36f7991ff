"""Refusing a recording whose samples cannot hold a true picture of the room, before any work is spent on it.

These faults show in the samples themselves: a recording that is too short, silent or clipped, and what a card's driver
can do wrong, such as losing the sign bit, copying a channel or dropping samples.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wallsense.base.arrays import Floats, Integers
from wallsense.dsp import fft
from wallsense.dsp.deconvolution import Responses, deconvolve
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.preprocessing.segment import cut_segment
from wallsense.dsp.spectra import SIZE, taper
from wallsense.dsp.take import Take

MIN_SAMPLE_RATE = 11_025  # about a quarter of the rate is usable band, and walls need 2500 Hz of that
MIN_EXCITATION_S = 0.05
SILENT_PEAK = 2.0**-17  # a channel that swings by less than this is silent: under half a step of 16-bit audio
PROBED_SAMPLES = 2048  # the quick checks look at about so many samples of each channel, spread over the recording
BLOCK = 128  # the samples over which a local level is taken

# Clipping.
FULL_SCALE = 0.999
MIN_CLIPPED_SAMPLES = 8  # a channel clips if so many of its samples are at full scale. A single click is harmless
CUT_FADE_S = 0.005  # the fade at each end of a recording from which thumps have been cut
MIN_PEAK_RATIO = 300.0  # such a recording's response must peak at this many times its median power. Noise reaches 20

# A lost sign bit. Each of these is a fraction of a channel's samples.
MAX_MIDDLE_FRACTION = 0.005  # fewer than this lie in the middle fifth of the range, where sound spends far longer
MIN_LEAPING_FRACTION = 0.01  # more than this leap by half of the range to the next sample
MAX_CEILING_FRACTION = 0.3  # fewer than this lie at the very ends of the range. With more, the signal is clipped

# Copied channels.
MAX_COPY_DIFFERENCE = 1e-8  # as a fraction of a channel's power. No two capsules agree to within 80 dB
# A recording with less noise than this fraction of its swing is a simulation, where mirrored microphones do agree.
MIN_REAL_NOISE = 1e-5

# A splice is a step from one sample to the next that passes both of these.
MIN_SPLICE_RATIO = 3.0  # times the largest other step near it
MIN_SPLICE_FRACTION = 0.1  # of the swing around it, which is a jump in phase of about 10°


def screen(take: Take) -> Take:
    """The take, less any clipped thump before or after what was played.

    Raises:
        MeasurementError: if the recording is short, silent, garbled or clipped.
        InputError: if the excitation is of no use.
    """
    recorded_s, played_s = take.recording.shape[1] / take.sample_rate, len(take.excitation) / take.sample_rate
    if played_s < MIN_EXCITATION_S or not 0 < np.abs(take.excitation).max() < np.inf:
        raise InputError(
            "bad_excitation",
            f"The excitation is silent, damaged, or under {MIN_EXCITATION_S} s. Give the signal that was played.",
        )
    check_analysable_rate(take.sample_rate)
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
    clipped = {int(index): clipped_samples(take.recording[index]) for index in np.flatnonzero(peaks >= FULL_SCALE)}
    clipped = {index: samples for index, samples in clipped.items() if len(samples) >= MIN_CLIPPED_SAMPLES}
    if not clipped:
        return take
    if unclipped := _between_thumps(take, np.concatenate(list(clipped.values()))):
        return unclipped
    listed = ", ".join(map(str, clipped))
    raise MeasurementError("clipped", f"The recording clips on microphone {listed}. Lower the level or the input gain.")


def screen_responses(responses: Responses) -> None:
    """Raise if impulse responses are silent or damaged. They may be on any scale, so clipping cannot be seen."""
    check_analysable_rate(responses.sample_rate)
    if not np.isfinite(responses.samples).all():
        raise MeasurementError("dropout", "The responses hold samples that are not numbers. Measure them again.")
    if not responses.samples.any():
        raise MeasurementError("silent", "The responses are silent. Check the file and the channel map.")


def check_shape(samples: Floats, sample_rate: int, device: DeviceModel) -> None:
    """Raise InputError unless the samples have a row for each of the device's microphones, at the device's rate."""
    if samples.ndim != 2 or len(samples) != len(device.microphones_m) or sample_rate != device.sample_rate:
        raise InputError(
            "wrong_shape",
            f"Expected {len(device.microphones_m)} channels at {device.sample_rate} Hz, as [channels, samples], "
            f"but got an array of shape {samples.shape} at {sample_rate} Hz.",
        )


def check_analysable_rate(sample_rate: int) -> None:
    if sample_rate < MIN_SAMPLE_RATE:
        raise MeasurementError(
            "narrow_band",
            f"A sample rate of {sample_rate} Hz holds no sound above {sample_rate / 2:.0f} Hz, which is too little to "
            "tell echoes apart. Record at 16000 Hz or more.",
        )


def check_sign(recording: Floats) -> None:
    """Raise if the samples have lost their sign, so that each zero crossing leaps across the whole range."""
    step = max(recording.shape[1] // PROBED_SAMPLES, 1)
    probed, following = recording[:, :-1:step], recording[:, 1::step]
    lowest, highest = probed.min(1, keepdims=True), probed.max(1, keepdims=True)
    positions = (probed - lowest) / (highest - lowest + 1e-30)  # from 0 to 1 within each channel's range
    is_hollow = np.mean(np.abs(positions - 0.5) < 0.1, 1) < MAX_MIDDLE_FRACTION
    is_leaping = np.mean(np.abs(following - probed) > (highest - lowest) / 2, 1) > MIN_LEAPING_FRACTION
    is_unclipped = np.mean((probed == lowest) | (probed == highest), 1) < MAX_CEILING_FRACTION
    if np.mean(is_hollow & is_leaping & is_unclipped) > 0.5:
        raise MeasurementError(
            "sample_format",
            "The samples wrap round at zero: the words have lost their sign. Record in the card's own sample "
            "format, such as S24_LE for 24 bits in the low end of 32, or S32_LE.",
        )


def check_distinct(recording: Floats, numbers: Sequence[int]) -> None:
    """Raise if two channels are the same signal, noise and all. `numbers` are what the message calls the channels."""
    probed = recording[:, :: max(recording.shape[1] // PROBED_SAMPLES, 1)].astype(np.float64)
    probed -= probed.mean(1, keepdims=True)
    products = probed @ probed.T
    energies = products.diagonal()
    is_copy = np.triu(products**2 > (1 - MAX_COPY_DIFFERENCE) * np.outer(energies, energies), 1)  # [original, copy]
    originals = np.flatnonzero(is_copy.any(1) & ~is_copy.any(0)).tolist()
    groups = [[first, *np.flatnonzero(is_copy[first]).tolist()] for first in originals if _has_noise(recording[first])]
    if groups:
        listed = "; ".join(" = ".join(str(numbers[index]) for index in group) for group in groups)
        raise MeasurementError(
            "copied_channels",
            f"Some channels are copies of the same signal: {listed}. Record from the card itself, with its raw "
            "firmware: ALSA's plug and sound servers fill missing channels with copies. Check array.channels.",
        )


def check_splice(bass: Floats) -> None:
    """Raise if the recording [microphones, samples] of a sweep's bass leaps between two samples, as no bass can.

    Samples that were lost there leave the walls as they are, but turn the phase from which the bass is measured.
    """
    steps = np.abs(np.diff(bass)).mean(0)
    if len(steps) <= 2 * BLOCK:
        return
    at = BLOCK + int(np.argmax(steps[BLOCK:-BLOCK] - steps[BLOCK - 1 : -BLOCK - 1]))
    largest_other_step = np.delete(steps[at - BLOCK : at + BLOCK], BLOCK).max()
    swing = np.ptp(bass[:, at - BLOCK : at + BLOCK], axis=1).mean()
    if steps[at] > max(MIN_SPLICE_RATIO * largest_other_step, MIN_SPLICE_FRACTION * swing):
        raise MeasurementError("dropout", "The recording leaps in mid-sweep: samples were lost. Measure again.")


def clipped_channels(recording: Floats) -> Integers:
    """The indices of the channels that reach full scale for longer than a click does."""
    counts = [np.count_nonzero(np.abs(channel) >= FULL_SCALE) for channel in recording]
    return np.flatnonzero(np.array(counts) >= MIN_CLIPPED_SAMPLES)


def _has_noise(channel: Floats) -> bool:
    """Whether even the quietest moments of a channel hold noise, as those of any real microphone do."""
    levels = channel[: len(channel) // BLOCK * BLOCK].reshape(-1, BLOCK).std(1)
    return bool(np.percentile(levels, 2) > MIN_REAL_NOISE * np.ptp(channel))


def clipped_samples(channel: Floats) -> Integers:
    """The indices of the samples at a channel's ceiling.

    A file of floats may pass full scale unharmed. Its ceiling is then its own peak, which many samples reach only if it
    has clipped.
    """
    magnitudes = np.abs(channel)
    return np.flatnonzero(magnitudes >= (FULL_SCALE if magnitudes.max() <= 1 else magnitudes.max() * (1 - 1e-6)))


def _between_thumps(take: Take, clipped: Integers) -> Take | None:
    """The longest stretch of the take between these clipped samples, if all that was played is heard in it."""
    bounds = np.unique([-1, *clipped, take.recording.shape[1]])
    longest = int(np.argmax(np.diff(bounds)))
    stretch = take.recording[:, bounds[longest] + 1 : bounds[longest + 1]]
    if stretch.shape[1] < len(take.excitation):
        return None
    fade = round(CUT_FADE_S * take.sample_rate)
    faded = (stretch - np.median(stretch, 1, keepdims=True)) * taper(stretch.shape[1], fade, fade)
    unclipped = replace(take, recording=faded)
    segment = cut_segment(deconvolve(unclipped))
    power = np.sum(np.diff(fft.irfft(segment.spectra, SIZE)) ** 2, 0)
    return unclipped if not segment.missing_s and power.max() > MIN_PEAK_RATIO * np.median(power) else None
