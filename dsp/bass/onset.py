"""What lay in the signal's path, read off the first half millisecond of the direct sound.

The measured power is in proportion to the take's level, and a small error of phase turns the strong near field into
power that is not there. Level and phase are therefore fitted afresh, to the samples that no echo has reached.

A filter that works only in the bass shows there too. It answers a click at once, with a step whose height is the area
of its cut: 2/π times the integral of its loss in nepers over angular frequency. An echo takes time to come back.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from wallsense.base.arrays import Complexes, Floats, Integers
from wallsense.dsp import fft
from wallsense.dsp.preprocessing.leading_edge import (
    DRIFT_PIVOT,
    EDGE_PERIOD,
    EDGE_TIMES,
    LeadingEdge,
    fit_edge,
    near_surface,
)
from wallsense.dsp.spectra import BINS, NOMINAL_RATE, SIZE, delay, minimum_phase, ramp, resized

BAND_HZ = (400.0, 7600.0)  # the band of the fit. Both its edges are causal filters, so that no echo leaks forward
STOPBAND_GAIN = 0.01  # of the upper edge
START_FRACTION = 0.4  # a pulse is said to begin where it first reaches this fraction of its peak
REPEATABILITY = 0.005  # the least error of any sample, as a fraction of the pulse's peak
SAMPLES_PER_READING = 3  # so many neighbouring samples, on all microphones together, count as one independent reading
CUT_CORNER_HZ = 100.0  # the corner of a typical bass cut, which sets how fast the step decays
STEP_HZ = np.array([500.0])  # a filter's step is worked out from its response at this frequency
TREBLE_HZ = np.array([1500.0, 3000.0, 6000.0])  # a treble control is modelled as a shelf and a peak at each of these

# The unknowns are, in this order: the delay and the drift in samples, the cut in 1/ms, the six treble gains in nepers,
# and a near surface's gain and its lag in samples.
PRIOR_SDS = np.array([10.0, 1.0, 10.0, *[0.4] * 6, 0.15, 3.0])
CUT, SURFACE = 2, 9  # the index of the cut, and that of the surface's first unknown
# The unknowns that each kind of fit leaves free:
PLAIN, WITH_TREBLE, WITH_SURFACE = np.arange(3), np.arange(SURFACE), np.r_[:3, SURFACE : SURFACE + 2]
PENALTY = 4.0  # the deviance that a fit pays for the treble's unknowns, or for the surface's
SURFACE_GAIN, SURFACE_LAGS = 0.85, (3.0, 7.0)  # the first guesses for a surface within 4 cm of the cone
MAX_CLEAR_CUT_SD = 0.15  # in 1/ms: a fit that is this sure of the cut has met no such surface
HZ_PER_CUT = 1000 / (2 * np.pi)  # converts a cut in 1/ms to the corner of a first-order high-pass


@dataclass(frozen=True, slots=True, eq=False)
class Onset:
    chain: Complexes  # [BINS]: the take's level, latency, drift and treble, relative to the calibration's
    cut_hz: float  # the corner of the first-order high-pass that has the same step; below 0 for a boost
    cut_sd_hz: float
    treble_deviance: float  # of the treble's change, under its prior
    misfit: float  # the rest of the fit's deviance

    @property
    def is_clear(self) -> bool:
        """Whether the fit is so sure that no echo can have reached it."""
        return self.cut_sd_hz <= MAX_CLEAR_CUT_SD * HZ_PER_CUT


@dataclass(frozen=True, slots=True, eq=False)
class _Fit:
    deviance: float
    level: float
    values: Floats  # all the unknowns
    cut_sd: float  # in 1/ms


class OnsetFitter:
    """Fits the onsets of one device's takes. All spectra are [microphones, BINS], with the emission near time zero."""

    def __init__(self, direct_path: Complexes, on_table: Complexes | None, device_rate: int) -> None:
        band = _band(BAND_HZ[1] * min(device_rate / NOMINAL_RATE, 1))
        pulses = np.abs(fft.irfft((direct_path * band).astype(np.complex64), SIZE))
        peaks = pulses.max(1, keepdims=True)
        starts = np.argmax(pulses[:, : SIZE // 2] > START_FRACTION * peaks, 1)
        self._lining_up = band.astype(np.complex64) * delay(-starts.astype(np.float64)) / peaks
        self._templates = [direct_path]
        if on_table is not None:  # the calibration could only guess its level, so that is fitted to the direct path
            self._templates.append(on_table / self.fit(on_table, np.ones(BINS)).chain)

    def fit(self, heard: Complexes, passband: Floats) -> Onset:
        """The onset of a take whose responses have this `passband` [BINS].

        The best of these explains it: the direct path in free field or on its table, either of them through a treble
        control, or the direct path beside a near surface.
        """
        pulses = self._pulses(heard)
        noise = (np.median(np.abs(pulses[:, -SIZE * 3 // 8 : -2 * EDGE_PERIOD : 8]), 1, keepdims=True) / 0.6745) ** 2
        templates = [_shortened(self._pulses(template * passband)) for template in self._templates]
        fit = partial(_fit, LeadingEdge(pulses[:, EDGE_TIMES], noise + REPEATABILITY**2))
        fits = [fit(template, PLAIN) for template in templates]
        if min(plain.cut_sd for plain in fits) > MAX_CLEAR_CUT_SD:
            fits += [fit(templates[0], WITH_SURFACE, (SURFACE_GAIN, lag)) for lag in SURFACE_LAGS]
        if min(plain.deviance for plain in fits) > PENALTY:
            fits += [fit(template, WITH_TREBLE) for template in templates]
        best = min(fits, key=lambda fit: fit.deviance)
        chain = best.level * np.exp(best.values[:SURFACE] @ _LONG_SHAPES - best.values[CUT] * _LONG_SHAPES[CUT])
        treble_deviance = float(np.sum((best.values / PRIOR_SDS)[CUT + 1 : SURFACE] ** 2))
        cut_hz, cut_sd_hz = best.values[CUT] * HZ_PER_CUT, best.cut_sd * HZ_PER_CUT
        return Onset(chain, cut_hz, cut_sd_hz, treble_deviance, best.deviance - treble_deviance)

    def _pulses(self, spectra: Complexes) -> Floats:
        """The pulses [microphones, SIZE] within BAND_HZ, each beginning at time zero, with a peak of about 1."""
        return fft.irfft((spectra * self._lining_up).astype(np.complex64), SIZE)


def _fit(edge: LeadingEdge, template: Complexes, free: Integers, surface: tuple[float, ...] = (0, 0)) -> _Fit:
    """Fit the `free` unknowns. The others stay at their first guess, which is `surface` for the surface, or else 0."""
    guess, count = np.append(np.zeros(SURFACE), surface), len(edge.samples)
    selection, readings = np.eye(len(guess))[free], count * SAMPLES_PER_READING

    def family(changes: Floats, omega: Floats) -> tuple[Complexes, Complexes]:
        values = guess + changes @ selection
        chain = np.exp(values[:SURFACE] @ _SHAPES)
        with_image, by_image = near_surface(values[SURFACE:], omega)
        return chain * with_image, chain * np.concatenate([_SHAPES * with_image, by_image])[free]

    precisions, held = PRIOR_SDS[free] ** -2, np.zeros((count, 0))
    fit = fit_edge(edge, template, family, np.zeros(len(free)), np.zeros(count), held, readings * precisions)
    deviance = fit.costs.sum() / readings + precisions @ fit.parameters**2 + (0 if free is PLAIN else PENALTY)
    cut_sd = np.sqrt(readings * np.linalg.inv(fit.curvature)[CUT, CUT])
    return _Fit(deviance, float(fit.gains.mean()), guess + fit.parameters @ selection, cut_sd)


def cut_hz_of(response: Complexes) -> Floats:
    """The `cut_hz` [...] that a filter would show, from its response [..., 1] at STEP_HZ."""
    cut_hz: Floats = -(np.log(response) * (1j * STEP_HZ + CUT_CORNER_HZ)).real[..., 0]
    return cut_hz


def _shapes(size: int) -> Complexes:
    """The logarithm [SURFACE, bins] of the filter that one unit of each unknown makes, up to those of the surface."""
    radians = np.linspace(0, np.pi, size // 2 + 1)
    drift = radians * np.log(np.maximum(radians, 1e-9) / DRIFT_PIVOT)
    step = -1000 / (1j * radians * NOMINAL_RATE + 2 * np.pi * CUT_CORNER_HZ)
    s = 1j * radians * NOMINAL_RATE / (2 * np.pi * TREBLE_HZ[:, None])
    poles = s * s + np.sqrt(2) * s + 1
    return np.vstack([-1j * radians, -1j * drift, step, s * s / poles, np.sqrt(2) * s / poles])


_SHAPES, _LONG_SHAPES = _shapes(EDGE_PERIOD), _shapes(SIZE)


def _shortened(pulses: Floats) -> Complexes:
    """The spectra [microphones, bins] of the EDGE_PERIOD samples around time zero, faded at both ends."""
    near = np.fft.fftfreq(EDGE_PERIOD, 1 / EDGE_PERIOD).astype(int)
    return fft.rfft(pulses[:, near] * ramp(2 - 4 * np.abs(near) / EDGE_PERIOD), EDGE_PERIOD)


def _band(top_hz: float) -> Complexes:
    """The band [BINS]: a minimum-phase Gaussian low-pass, which does not ring, and two first-order high-passes."""
    hz = np.linspace(0, NOMINAL_RATE / 2, EDGE_PERIOD // 2 + 1)
    s = 1j * np.linspace(0, NOMINAL_RATE / 2, BINS) / BAND_HZ[0]
    band: Complexes = resized(minimum_phase(np.exp(-((hz / top_hz) ** 2)) + STOPBAND_GAIN), SIZE) * (s / (1 + s)) ** 2
    return band
