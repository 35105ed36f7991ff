"""A band that ends early, as when a 48 kHz stream was made from 16 kHz, or a wireless link carries no treble."""

from dataclasses import replace

import numpy as np

from wallsense.dsp import fft
from wallsense.dsp.arrays import Complexes, Floats, Integers
from wallsense.dsp.preprocessing.segment import STRONGEST, Segment
from wallsense.dsp.preprocessing.weighting import useful_band
from wallsense.dsp.spectra import BINS, SHORT, SHORT_BINS, SIZE, ramp, resized, taper

EDGES_HZ = (3000.0, 12_800.0)  # lower, too little is left; higher, nothing that is used is lost
OWN_EDGE_HZ = 9000.0  # a loudspeaker that was never measured may end by itself above this
BELOW = (0.55, 0.8)  # of the edge's frequency: the band against which all that lies above is measured
CLIFF = 0.006  # in power, 22 dB: an echo's comb or a tone control takes less off so wide a band
UNMEASURED_CLIFF = 1e-4  # 40 dB: a cabinet's own shadow, if that was never measured, can take 30 dB off that band
CALIBRATION_NOISE = 1e-3  # in power: where the direct path holds no more, nothing can be missed
FADE = (0.62, 0.88)  # of the edge's frequency: a resampler's own roll-off and its aliases begin above that


def band_limited(segment: Segment, direct_path: Complexes, measured: bool) -> Segment:
    """The segment, faded out below any edge that the expected direct path [microphones, BINS] lacks.

    The resampler that made the edge is unknown, but the fade is known, and the model gets it through `passband`.
    `measured` says whether the direct path comes from a calibration.
    """
    edge_hz = None if segment.edge_hz else _edge_hz(segment, direct_path, CLIFF if measured else UNMEASURED_CLIFF)
    if edge_hz is None or (not measured and edge_hz > OWN_EDGE_HZ):
        return segment
    fade = ramp((FADE[1] - np.linspace(0, segment.rate / 2 / edge_hz, BINS)) / (FADE[1] - FADE[0])).astype(np.float32)
    passband = segment.passband * fade[:: SIZE // SHORT]
    return replace(segment, spectra=segment.spectra * fade, passband=passband, edge_hz=edge_hz)


def _edge_hz(segment: Segment, direct_path: Complexes, cliff: float) -> float | None:
    stretch = fft.irfft(segment.spectra, SIZE)[:, STRONGEST - SHORT // 2 : STRONGEST + SHORT // 2]
    heard = np.median(np.abs(fft.rfft(stretch * taper(SHORT, SHORT // 4, SHORT // 4), SHORT)) ** 2, 0)
    expected = np.median(np.abs(resized(direct_path, SHORT)) ** 2, 0) * segment.passband**2
    band, bin_hz = useful_band(segment.device_rate), segment.rate / SHORT
    edges = np.arange(round(EDGES_HZ[0] / bin_hz), min(round(EDGES_HZ[1] / bin_hz), SHORT_BINS - 1))
    edges = edges[segment.passband[(BELOW[1] * edges).astype(int)] > 0.1]  # what was not played is no measure
    (heard_below, heard_above), (expected_below, expected_above) = (_sides(p * band, edges) for p in (heard, expected))
    expected_above = expected_above - CALIBRATION_NOISE * expected_below
    cliffs = edges[(heard_above * expected_below < cliff * heard_below * expected_above) & (band[edges] > 0.1)]
    return float(cliffs[0] * bin_hz) if len(cliffs) else None


def _sides(power: Floats, edges: Integers) -> tuple[Floats, Floats]:
    """For each edge, the energy a little below it, and all the energy above it."""
    above = np.cumsum(power[::-1], dtype=np.float64)[::-1]
    return above[(BELOW[0] * edges).astype(int)] - above[(BELOW[1] * edges).astype(int)], above[edges]
