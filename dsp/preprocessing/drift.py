"""Clock drift in a programme. Music plays every band all along, so drift smears its responses beyond repair.

A sweep plays each band once, and its drift is undone later, by the direct sound: see `timing`.
"""

from dataclasses import replace

import numpy as np

from wallsense.dsp import fft
from wallsense.dsp.resampling import interpolate, resample
from wallsense.dsp.take import Take

FRAME_S = 0.17
LEAST_FRAMES = 12  # a shorter take drifts by a sample or two at most
LEAST_PROMINENCE = 12.0  # of the peak, in standard deviations: halves that share no band reach about 5
HARMLESS_SAMPLES = 0.3  # over the whole take
OVERSAMPLING = 4


def in_step(take: Take, latency: int) -> Take:
    """The take with its excitation as the microphones' clock saw it; the same object if that changes nothing."""
    drift = measure_drift(take, latency)
    if abs(drift) * len(take.excitation) < HARMLESS_SAMPLES:
        return take
    fine = resample(take.excitation, 1, OVERSAMPLING)
    positions = np.arange(int(len(take.excitation) / (1 + drift))) * (1 + drift) * OVERSAMPLING
    return replace(take, excitation=interpolate(fine, positions))


def measure_drift(take: Take, latency: int) -> float:
    """By what share the loudspeaker's clock is fast, or 0 if that cannot be told.

    Each frame is compared with the one half a take later. The room is the same in both, so only their lag is left.
    """
    size = fft.fast_size(round(FRAME_S * take.sample_rate))
    half = min(len(take.excitation), take.recording.shape[1] - latency) // size // 2
    if 2 * half < LEAST_FRAMES:
        return 0.0
    window = np.hanning(size).astype(np.float32)
    loudest = take.recording[np.argmax(take.recording.std(1))]
    heard, played = (
        fft.rfft(samples[: 2 * half * size].reshape(-1, size).astype(np.float32) * window, size)
        for samples in (loudest[latency:], take.excitation)
    )
    cross = heard * played.conj()
    phases = cross / (np.abs(cross) + 1e-2 * np.abs(cross).mean(0) + 1e-30)
    fine = size * OVERSAMPLING**2
    likeness = fft.irfft(np.sum(phases[:half] * phases[half:].conj(), 0), fine)
    best = int(np.argmax(likeness))
    if likeness[best] < LEAST_PROMINENCE * likeness.std():
        return 0.0
    return ((best + fine // 2) % fine - fine // 2) / OVERSAMPLING**2 / (half * size)
