"""Faults of a card's driver that show in the samples themselves, whatever was played."""

from collections.abc import Sequence

import numpy as np

from wallsense.dsp.arrays import Floats
from wallsense.dsp.errors import MeasurementError

PROBED = 2048  # samples of each channel, spread over the recording
MIDDLE_SHARE = 0.005  # of the samples, in the middle fifth of their range: sound spends far longer there
LEAPING_SHARE = 0.01  # of the steps, by half of the range or more
CEILING_SHARE = 0.3  # of the samples: with more at the very ends of the range, the signal is clipped
SAME = 1e-8  # of a channel's power: no two capsules agree to within 80 dB
LEAST_NOISE = 1e-5  # of the peak: less, and it is a simulation, in which mirrored microphones do hear the same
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
    return bool(np.percentile(levels, 2) > LEAST_NOISE * np.ptp(channel))
