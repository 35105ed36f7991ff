"""The exponential sweep that the speaker plays, and where its harmonics land in the impulse response."""

import math

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.dsp.device import FULL_RANGE_HZ
from wallsense.dsp.settings import SWEEP_S

NYQUIST_SHARE = 0.95  # a sweep stops at this fraction of half the sample rate. A converter's filter cuts the rest
FADE_IN_CYCLES = 2.0  # of the frequency at which the sweep starts
FADE_OUT_S = 0.005
TAIL_S = 0.5  # the recording goes on for this long after the sweep, for the card's latency and the last echoes


def exponential_sweep(
    sample_rate: int,
    duration_s: float = SWEEP_S,
    level_dbfs: float = -12.0,
    start_hz: float = FULL_RANGE_HZ[0],
    stop_hz: float = FULL_RANGE_HZ[1],
) -> Floats:
    """[samples]: a sweep that spends equal time in each octave, faded at both ends so that it does not click.

    The bass comes first, so that the room's modes ring out within the take. After deconvolution, the sweep's harmonic
    distortion lands before the direct sound, clear of the echoes. `level_dbfs` is the level of its peaks.
    """
    times = np.arange(round(duration_s * sample_rate)) / sample_rate
    growth = _growth(sample_rate, duration_s, start_hz, stop_hz)
    fade_position = np.minimum(times / (FADE_IN_CYCLES / start_hz), (times[-1] - times) / FADE_OUT_S)
    fade = np.sin(np.pi / 2 * np.minimum(fade_position, 1)) ** 2
    phase = 2 * np.pi * start_hz * np.expm1(growth * times) / growth
    sweep: Floats = (10 ** (level_dbfs / 20) * fade * np.sin(phase)).astype(np.float32)
    return sweep


def swept_band_hz(range_hz: tuple[float, float]) -> tuple[float, float]:
    """Where the sweep starts and stops for a loudspeaker with this range. A wider range does not widen the sweep."""
    return max(range_hz[0], FULL_RANGE_HZ[0]), min(range_hz[1], FULL_RANGE_HZ[1])


def harmonic_lead_s(order: int, sample_rate: int, duration_s: float, range_hz: tuple[float, float]) -> float:
    """How long before the direct sound this harmonic of a sweep over `range_hz` lands in the impulse response."""
    return math.log(order) / _growth(sample_rate, duration_s, *swept_band_hz(range_hz))


def _growth(sample_rate: int, duration_s: float, start_hz: float, stop_hz: float) -> float:
    """The rate at which the sweep's frequency grows, in nepers per second."""
    return math.log(min(stop_hz, NYQUIST_SHARE * sample_rate / 2) / start_hz) / duration_s
