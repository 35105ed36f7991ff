"""Reducing another program's impulse response to bands, after checking that it is one and that it holds the bass."""

from pathlib import Path

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.base.number_table import Refusal
from wallsense.dsp.seat.bands import AFTER_PEAK_S, BEFORE_PEAK_S, impulse_powers

RATE_RANGE_HZ = (500, 768_000)  # REW may lower the rate of a subwoofer's response
ARRIVAL_DB = -12.0  # the sound has arrived at the first sample that is this close to the largest
MIN_LENGTH_S = 0.1  # after the arrival. That resolves 10 Hz, which is about the spacing of a room's lowest modes

# An impulse response dies away. So from LATE_S after the arrival on, no block may be nearly as loud as the loudest.
BLOCK_S = 0.05
LATE_S = 0.5
MIN_DECAY_DB = 10.0

SILENT = "it is silent. Check the microphone, and measure again."


def checked_impulse_powers(samples: Floats, sample_rate: float, path: Path, refusal: Refusal) -> Floats:
    """The power [bands] of the impulse response [samples] that the file at `path` holds.

    Raises:
        InputError: the one that `refusal` makes, if it is silent, too short, or a recording of some other sound.
    """
    if not RATE_RANGE_HZ[0] <= sample_rate <= RATE_RANGE_HZ[1]:
        raise refusal(path, f"its sample rate would be {sample_rate:g} Hz. Export it again.")
    if not np.isfinite(samples).all():
        raise refusal(path, "some of its samples are not numbers. Export it again.")
    samples = np.trim_zeros(samples.astype(float), "b")  # a gate leaves zeros
    if not len(samples) or (len(samples) > 1 and samples.min() == samples.max()):
        raise refusal(path, SILENT)
    samples = _with_whole_onset(samples, sample_rate)
    arrival = _arrival(samples)
    length_s = (len(samples) - arrival) / sample_rate
    if length_s < MIN_LENGTH_S:
        raise refusal(
            path,
            f"its impulse response ends {1000 * length_s:.0f} ms after the sound arrives, so it is too short or gated "
            "to hold the room's bass. Export it with no window, or with one of 500 ms or more.",
        )
    if _decay_db(samples[arrival:], sample_rate) < MIN_DECAY_DB:
        raise refusal(
            path,
            "its sound does not die away, so it is a sweep, music or noise, and not an impulse response. Give a "
            "recording of wallsense's sweep to `wallsense seat --recording`, or export the impulse response.",
        )
    return impulse_powers(samples, sample_rate, arrival)


def _arrival(samples: Floats) -> int:
    """The index at which the sound arrives. A subwoofer's largest sample can come much later, as the modes build up."""
    sizes = np.abs(samples)
    return int(np.argmax(sizes >= sizes.max() * 10 ** (ARRIVAL_DB / 20)))


def _with_whole_onset(samples: Floats, sample_rate: float) -> Floats:
    """An inverse FFT is periodic, so a pulse at its start has its leading edge at the far end. That is moved back."""
    lead = round(BEFORE_PEAK_S * sample_rate)
    outlasts_window = len(samples) > (BEFORE_PEAK_S + AFTER_PEAK_S) * sample_rate + lead
    return np.roll(samples, lead) if outlasts_window and _arrival(samples) < lead else samples


def _decay_db(samples: Floats, sample_rate: float) -> float:
    """How far the loudest late block lies below the loudest of all. Infinite if the samples end before that."""
    size = round(BLOCK_S * sample_rate)
    powers = samples[: len(samples) // size * size].reshape(-1, size).var(1)
    late = powers[round(LATE_S / BLOCK_S) :].max(initial=0)
    return float(10 * np.log10(powers.max() / late)) if late else np.inf
