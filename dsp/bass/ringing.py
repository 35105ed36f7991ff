"""The driver's ringing that the calibration's gate cut off.

A stored direct path ends at the floor's echo, some 5 ms on, while a bass driver rings for 20. Its sweep also began
in the driver's range, which spreads a ripple to before the gate opens. Both are smooth, so they are predicted from
the part that was kept, by the linear rule that does best over a family of drivers and sweeps.
"""

from dataclasses import dataclass

import numpy as np

from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.bass.images import even_sample
from wallsense.dsp.preprocessing.segment import ramp

DRIVERS = 128
RESONANCE_HZ, QUALITY = (35.0, 220.0), (0.5, 1.3)
SECOND_SECTION = 0.25  # the share of drivers that have one: a port, a passive radiator or a protecting filter
SWEEP_EDGE_HZ, SWEEP_SHARE = (35.0, 95.0), 0.7  # where the deconvolution's gain rises, and for what share it does
RATE, SIZE = 4000, 512  # of the family's responses
BLUR_S = 2e-4  # a standard deviation, which keeps the treble out of a sample
PULSE_S = (-0.001, 0.0015)  # around the arrival: the cabinet shapes this stretch
GATE_FADE_S = 5e-4
SAMPLE_SD = 2.5  # a second, beside a pulse of area 1, whose driver gives about 500
MIDRANGE_HZ = (400.0, 500.0, 600.0)
ERRORS = 4  # the ways of erring that are kept


@dataclass(frozen=True, slots=True, eq=False)
class Ringing:
    """Spectra [..., frequencies], on the direct path's scale, with the emission at time zero."""

    missing: Complexes
    errors: Complexes  # [ERRORS, frequencies]: one deviation of each


def cut_ringing(samples: Floats, times_s: Floats, frequencies_hz: Floats) -> Ringing:
    """From a direct path [samples]."""
    arrival_s = times_s[np.argmax(np.abs(samples))]
    level = np.abs(samples @ np.exp(-2j * np.pi * np.outer(times_s, MIDRANGE_HZ))).mean()
    kept_s = times_s[np.flatnonzero(samples)[[0, -1]]] - arrival_s
    family_s = np.fft.fftfreq(SIZE, RATE / SIZE)
    family = np.fft.irfft(_family(np.fft.rfftfreq(SIZE, 1 / RATE)), SIZE)
    inside = (family_s > kept_s[0] + 2 * GATE_FADE_S) & (family_s < kept_s[1] - 2 * GATE_FADE_S)
    inside &= (family_s < PULSE_S[0]) | (family_s > PULSE_S[1])
    blur = np.exp(-0.5 * ((times_s - arrival_s - family_s[inside, None]) / BLUR_S) ** 2)
    heard, seen = blur @ samples / (np.sqrt(2 * np.pi) * BLUR_S), family[:, inside] * RATE

    outside = 1 - ramp((family_s - kept_s[0]) / GATE_FADE_S) * ramp((kept_s[1] - family_s) / GATE_FADE_S)
    lost = (family * outside) @ np.exp(-2j * np.pi * np.outer(family_s + arrival_s, frequencies_hz))
    rule = np.linalg.solve(seen.T @ seen + DRIVERS * SAMPLE_SD**2 * np.eye(seen.shape[1]), seen.T @ lost)
    errors = np.vstack([(lost - seen @ rule) / np.sqrt(DRIVERS), SAMPLE_SD * rule])
    errors = np.ascontiguousarray(errors).view(np.float64)
    variances, ways = np.linalg.eigh(errors.T @ errors)
    largest = (ways * np.sqrt(np.abs(variances))).T[-ERRORS:]
    return Ringing(heard @ rule, level * (largest[:, ::2] + 1j * largest[:, 1::2]))


def _family(frequencies_hz: Floats) -> Complexes:
    """[DRIVERS, frequencies]."""
    resonances, qualities, seconds, edges = even_sample(DRIVERS, 4)[..., None]
    s = 1j * frequencies_hz / (RESONANCE_HZ[0] * (RESONANCE_HZ[1] / RESONANCE_HZ[0]) ** resonances)
    driver = s * s / (s * s + s / np.interp(qualities, (0, 1), QUALITY) + 1)
    lower = np.maximum(1 - seconds / SECOND_SECTION, 1e-3)  # its corner, as a share of the resonance
    driver *= s * s / (s * s + np.sqrt(2) * s * lower + lower**2)
    rise = (frequencies_hz - SWEEP_EDGE_HZ[0]) / (SWEEP_EDGE_HZ[1] - SWEEP_EDGE_HZ[0]) + (edges - SWEEP_SHARE / 2) / 2
    swept = np.where(edges < SWEEP_SHARE, ramp(rise), 1)
    family: Complexes = driver * swept * np.exp(-0.5 * (2 * np.pi * frequencies_hz * BLUR_S) ** 2)
    return family
