"""What a take says of its level: whether the sweep was too loud or too soft, and by how much."""

import math

import numpy as np

from wallsense.daemon.level import Reading
from wallsense.dsp.arrays import Floats
from wallsense.dsp.errors import WallsenseError
from wallsense.dsp.report import Report

OVERLOAD_CODES = ("clipped",)
NOISE_CODES = ("too_noisy", "narrow_band")
UNHEARD_CODES = ("no_direct_sound",)
NOISE_WARNING = "Noise may hide walls"
HEADROOM_DB = 9.0  # under the microphones' ceiling: a wall in front adds up to 6 dB
SPARE_DB = 3.0  # over the noise, which varies
LARGEST_RISE_DB = 20.0  # takes a sweep that is barely heard to one that shows walls at 2 m
LARGEST_DROP_DB = 36.0
STRETCHES = 64  # of a take: in each, the sweep is a tone of fairly steady level


def read_level(heard: Floats, outcome: Report | WallsenseError, max_distance_m: float) -> Reading:
    """`heard` is [takes, microphones, samples]."""
    heard = np.nan_to_num(heard, posinf=0, neginf=0)
    heard -= np.median(heard[..., ::16], -1, keepdims=True)
    stretches = heard[..., : heard.shape[-1] // STRETCHES * STRETCHES].reshape(*heard.shape[:-1], STRETCHES, -1)
    peak_dbfs = _decibels(np.abs(heard).max())
    code = outcome.code if isinstance(outcome, WallsenseError) else None
    if code in OVERLOAD_CODES:
        return Reading(peak_dbfs, "overload", -min(_overload_db(stretches) + HEADROOM_DB, LARGEST_DROP_DB))
    rise_db = min(LARGEST_RISE_DB, -HEADROOM_DB - _sweep_peak_dbfs(stretches))
    if code in NOISE_CODES + UNHEARD_CODES:
        return Reading(peak_dbfs, "noise" if code in NOISE_CODES else "unheard", rise_db)
    if isinstance(outcome, Report) and any(warning.startswith(NOISE_WARNING) for warning in outcome.warnings):
        heard_m = min((hearing.distance_m for hearing in outcome.hearing), default=0.0)
        lacking_db = _decibels(max_distance_m) - _decibels(heard_m)  # an echo falls as its distance grows
        return Reading(peak_dbfs, "noise", min(rise_db, lacking_db + SPARE_DB))
    return Reading(peak_dbfs)


def _overload_db(stretches: Floats) -> float:
    """How far the sweep would have passed the ceiling, be that hard or soft.

    A microphone is linear up to half of it, and a tone of amplitude A stays under x for 2/π·asin(x/A) of the time.
    """
    sizes = np.abs(stretches)
    peaks = sizes.max((-2, -1), keepdims=True)
    under_half = (sizes <= peaks / 2).mean(-1)[peaks[..., 0, 0] >= peaks.max() / 2]
    return max(-_decibels(2 * math.sin(math.pi / 2 * under_half.min())), 0.0)


def _sweep_peak_dbfs(stretches: Floats) -> float:
    """Without the noise, which the quietest stretch holds alone, and which a louder sweep does not raise."""
    return _decibels(math.sqrt(2 * np.ptp(stretches.var(-1), axis=-1).max()))


def _decibels(amplitude: float) -> float:
    return 20 * math.log10(amplitude + 1e-9)
