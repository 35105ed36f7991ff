"""The signal that the speaker plays."""

import numpy as np

from wallsense.dsp.arrays import Floats
from wallsense.dsp.settings import SWEEP_S

START_HZ = 100.0  # of the public function, whose callers may have recorded it
BASS_START_HZ = 28.0  # of the sweep that the device plays: below the lowest modes that a small loudspeaker drives
STOP_HZ = 20_000.0
NYQUIST_SHARE = 0.95  # a converter's own filter takes what lies above
FADE_IN_CYCLES = 2.0
FADE_OUT_S = 0.005
TAIL_S = 0.5  # to record after the sweep: the card's latency, and the echoes of its last moment


def exponential_sweep(
    sample_rate: int, duration_s: float = 1.0, level_dbfs: float = -12.0, *, start_hz: float = START_HZ
) -> Floats:
    """A sweep of equal time an octave, faded at both ends so that it does not click.

    Deconvolved, its harmonic distortion lands before the direct sound, clear of the echoes.
    `level_dbfs` is its peak.
    """
    times = np.arange(round(duration_s * sample_rate)) / sample_rate
    growth = np.log(min(STOP_HZ, NYQUIST_SHARE * sample_rate / 2) / start_hz) / duration_s
    edge = np.minimum(times / (FADE_IN_CYCLES / start_hz), (times[-1] - times) / FADE_OUT_S)
    fade = np.sin(np.pi / 2 * np.minimum(edge, 1)) ** 2
    phase = 2 * np.pi * start_hz * np.expm1(growth * times) / growth
    sweep: Floats = (10 ** (level_dbfs / 20) * fade * np.sin(phase)).astype(np.float32)
    return sweep


def device_sweep(sample_rate: int, duration_s: float = SWEEP_S, level_dbfs: float = -12.0) -> Floats:
    """The sweep of every measurement and calibration. The bass comes first, so its modes ring out within the take."""
    return exponential_sweep(sample_rate, duration_s, level_dbfs, start_hz=BASS_START_HZ)
