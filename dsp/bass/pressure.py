"""A take's bass over the calibration's, so that driver and microphones cancel: the pressure at the array."""

import numpy as np

from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.bass.load import EDGES_HZ
from wallsense.dsp.bass.reference import Reference
from wallsense.dsp.preprocessing.low_band import LOW_HZ, PERIOD_S, TIMES_S, LowBand, to_samples, to_spectra
from wallsense.dsp.spectra import ramp

LEAD_S = 0.04  # ahead of the direct sound. A sweep's harmonics lie further ahead
LEAST_PLAYED = 0.02  # of the deconvolution's gain
UNPLAYED_DOUBT = 3.0  # of the pressure, times the share of a band that was not played over the share that was
NOISE_BANDS = np.hanning(7)[1:-1] / 3  # a band's noise is a mean over its neighbours'

_OVERLAPS = np.minimum(EDGES_HZ[1:, None], LOW_HZ + 0.5 / PERIOD_S) - np.maximum(
    EDGES_HZ[:-1, None], LOW_HZ - 0.5 / PERIOD_S
)
IN_BANDS = (_OVERLAPS.clip(0) / np.diff(EDGES_HZ)[:, None]).T  # [bins, bands]: takes means


def echoes_at_array(heard: LowBand, reference: Reference) -> tuple[Complexes, Floats]:
    """The pressure [beams, bands] less the direct sound's, in units of the far field at 1 m, and its error's power.

    The room has rung out halfway through the responses, so their second half shows the noise of the first.
    """
    half_s = (heard.lasts_s + LEAD_S) / 2
    rest = to_samples(heard.spectra - reference.direct_path * heard.passband)
    windows = [
        ramp((TIMES_S - start_s + LEAD_S) / (LEAD_S / 2)) * ramp((start_s + half_s - LEAD_S - TIMES_S) / (half_s / 3))
        for start_s in (0, half_s)
    ]
    played = (to_spectra(to_samples(heard.passband) * windows[0]).real @ IN_BANDS).clip(LEAST_PLAYED)
    beams = reference.model.near.beams
    echoes, noise = (beams @ (to_spectra(rest * window) / reference.far_field) for window in windows)
    # A band's mean has as many independent readings as its width has room for.
    noise_power = np.abs(noise) ** 2 @ IN_BANDS / (1 + np.diff(EDGES_HZ) * half_s * 0.7) / played**2
    noise_power = np.array([np.convolve(np.pad(row, 2, "edge"), NOISE_BANDS, "valid") for row in noise_power])

    known = np.minimum(np.minimum(played, 1), (reference.passband @ IN_BANDS).clip(LEAST_PLAYED))
    return echoes @ IN_BANDS / played, noise_power + (UNPLAYED_DOUBT * (1 / known - 1)) ** 2
