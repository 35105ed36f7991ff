"""Clock drift and lost samples in a programme. Music plays every band all along, so either smears its responses.

A sweep plays each band once, and both show later, in its direct sound: see `timing` and `continuity`.
"""

from dataclasses import replace

import numpy as np

from wallsense.dsp import fft
from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.resampling import interpolate, resample
from wallsense.dsp.take import Take

FRAME_S = 0.17
LEAST_FRAMES = 12  # a shorter take drifts by a sample or two at most
LEAST_PROMINENCE = 12.0  # of the peak, in standard deviations: halves that share no band reach about 5
HARMLESS_SAMPLES = 0.3  # over the whole take
OVERSAMPLING = 4
PARTS = 4  # of a take, each of which is compared with the next, and the last with the first
STEADY_SHARE = 0.7  # of the best match between two parts: if no delay matches as well, they are in step


def in_step(take: Take, latency: int) -> Take:
    """The take with its excitation as the microphones' clock saw it; the same object if that changes nothing."""
    excitation = stretched(take.excitation, measure_drift(take, latency))
    return take if excitation is take.excitation else replace(take, excitation=excitation)


def stretched(signal: Floats, drift: float) -> Floats:
    """As played by a clock that is fast by this share; the same object if that changes nothing."""
    if abs(drift) * len(signal) < HARMLESS_SAMPLES:
        return signal
    positions = np.arange(int(len(signal) / (1 + drift))) * (1 + drift) * OVERSAMPLING
    return interpolate(resample(signal, 1, OVERSAMPLING), positions)


def measure_drift(take: Take, latency: int) -> float:
    """By what share the loudspeaker's clock is fast, or 0 if that cannot be told.

    Each frame is compared with the one half a take later. The room is the same in both, so only their lag is left.
    """
    phases, size = _frame_phases(take, latency)
    half = len(phases) // 2
    if not half:
        return 0.0
    return _lag(np.sum(phases[:half] * phases[half : 2 * half].conj(), 0), size) / (half * size)


def check_steady(take: Take, latency: int) -> None:
    """Raise if the latency of a programme jumps. Each echo would then be heard twice."""
    phases, size = _frame_phases(take, latency)
    if not len(phases):
        return
    parts = np.array([part.sum(0) for part in np.array_split(phases, PARTS)])
    if any(_lag(cross, size, STEADY_SHARE) for cross in parts * np.roll(parts, 1, 0).conj()):
        raise MeasurementError(
            "dropout", "The recording falls out of step with what was played: samples were lost. Measure again."
        )


def _frame_phases(take: Take, latency: int) -> tuple[Complexes, int]:
    """The response's phase [frames, bins] in each frame, and a frame's length. A short take has no frames."""
    size = fft.fast_size(round(FRAME_S * take.sample_rate))
    frames = min(len(take.excitation), take.recording.shape[1] - latency) // size
    if frames < LEAST_FRAMES:
        return np.zeros((0, size // 2 + 1), np.complex64), size
    window = np.hanning(size).astype(np.float32)
    loudest = take.recording[np.argmax(take.recording[:, ::7].std(1))]
    heard, played = (
        fft.rfft(samples[: frames * size].reshape(-1, size).astype(np.float32) * window, size)
        for samples in (loudest[latency:], take.excitation)
    )
    cross = heard * played.conj()
    return cross / (np.abs(cross) + 1e-2 * np.abs(cross).mean(0) + 1e-30), size


def _lag(cross: Complexes, size: int, share: float = 1.0) -> float:
    """The delay in a cross-spectrum, in samples. It is 0 if none stands out, or if 0 has `share` of the best match."""
    fine = size * OVERSAMPLING**2
    likeness = fft.irfft(cross, fine)
    best = int(np.argmax(likeness))
    if likeness[best] < LEAST_PROMINENCE * likeness.std() or likeness[0] >= share * likeness[best]:
        return 0.0
    return ((best + fine // 2) % fine - fine // 2) / OVERSAMPLING**2
