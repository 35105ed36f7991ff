"""Refuse a take that cannot hold a true picture of the room, before any work is spent on it."""

import numpy as np

from wallsense.dsp.arrays import Floats
from wallsense.dsp.deconvolution import Responses
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.take import Take

FULL_SCALE = 0.999
CLIPPED_SAMPLES = 8  # at full scale, on one channel: a single click is harmless
SILENT_PEAK = 2.0**-17  # under half a step of 16-bit audio
SHORTEST_EXCITATION_S = 0.05
LEAST_LIVE_SHARE = 0.8  # of what was played: a loudspeaker need not reproduce the two ends of a sweep


def screen(take: Take) -> None:
    """Raise if the take is short, silent or clipped."""
    recorded_s, played_s = take.recording.shape[1] / take.sample_rate, len(take.excitation) / take.sample_rate
    if played_s < SHORTEST_EXCITATION_S or not 0 < np.abs(take.excitation).max() < np.inf:
        raise InputError(
            "bad_excitation",
            f"The excitation is silent, damaged, or under {SHORTEST_EXCITATION_S} s. Give the signal that was played.",
        )
    if recorded_s < played_s:
        raise MeasurementError(
            "short", f"The recording lasts {recorded_s:.2f} s, but {played_s:.2f} s were played. Record all of it."
        )
    highest, lowest = take.recording.max(1), take.recording.min(1)
    if not np.isfinite(highest - lowest).all():
        raise MeasurementError("dropout", "The recording holds samples that are not numbers. Record it again.")
    if (highest - lowest).max() < 2 * SILENT_PEAK:
        raise MeasurementError("silent", "Every microphone is silent. Unmute the input, and check the channel map.")
    peaks = np.maximum(highest, -lowest)
    clipped = [str(index) for index, peak in enumerate(peaks) if _is_clipped(take.recording[index], peak)]
    if clipped:
        raise MeasurementError(
            "clipped", f"The recording clips on microphone {', '.join(clipped)}. Lower the level or the input gain."
        )


def check_unbroken(take: Take) -> None:
    """Raise if the input was cut off for part of the take. Worth asking only once the take has been refused."""
    live_s, played_s = (_live_samples(signal) / take.sample_rate for signal in (take.recording, take.excitation[None]))
    if live_s < LEAST_LIVE_SHARE * played_s:
        raise MeasurementError(
            "dropout",
            f"The microphones deliver a signal for only {live_s:.2f} s of the {played_s:.2f} s that were played. "
            "Measure again. If it persists, check the card's cable, and turn off any noise gate.",
        )


def screen_responses(responses: Responses) -> None:
    """Raise if impulse responses hold nothing. They may be on any scale, so they cannot be seen to clip."""
    if not np.isfinite(responses.samples).all():
        raise MeasurementError("dropout", "The responses hold samples that are not numbers. Measure them again.")
    if not responses.samples.any():
        raise MeasurementError("silent", "The responses are silent. Check the file and the channel map.")


def _live_samples(signals: Floats) -> int:
    """From the first change on any channel to the last."""
    changes = np.flatnonzero(np.diff(signals).any(0))
    return int(np.ptp(changes)) if len(changes) else 0


def _is_clipped(channel: Floats, peak: float) -> bool:
    """A float file may pass full scale unharmed; what gives clipping away is many samples at one ceiling."""
    ceiling = FULL_SCALE if peak <= 1 else peak * (1 - 1e-6)
    return bool(peak >= FULL_SCALE and np.count_nonzero(np.abs(channel) >= ceiling) >= CLIPPED_SAMPLES)
