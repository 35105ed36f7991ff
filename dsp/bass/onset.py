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
from wallsense.dsp.preprocessing.leading_edge import PERIOD, STEPS, LeadingEdge, fit_edge, near_surface
from wallsense.dsp.spectra import BINS, NOMINAL_RATE, SIZE, delay, minimum_phase, ramp, resized

BAND_HZ = (400.0, 7600.0)  # both ends are causal, so that no echo leaks forward
START_SHARE = 0.4  # of its peak, at which a pulse is said to begin
STOPBAND = 0.01
REPEATABLE = 0.005  # of the pulse's peak
SAMPLES_A_READING = 3  # neighbouring samples share their errors, as all microphones do
CUT_CORNER_HZ = 100.0  # of a typical cut: it sets how fast the step decays
STEP_HZ = np.array([500.0])  # a filter's step shows as its phase here
TREBLE_HZ = np.array([1500.0, 3000.0, 6000.0])  # a treble control is made up of a shelf and a peak at each
# The unknowns: delay, drift and cut; the treble's shapes, in nepers; a near surface's strength and lag.
CUT, SURFACE = 2, 9
PRIOR_SDS = np.array([10.0, 1.0, 10.0, *[0.4] * 6, 0.15, 3.0])
PLAIN, WITH_TREBLE, WITH_SURFACE = np.arange(3), np.arange(SURFACE), np.r_[:3, SURFACE : SURFACE + 2]
PRICE = 4.0  # in deviance, of the treble's unknowns or the surface's
SURFACE_STRENGTH, SURFACE_LAGS = 0.85, (3.0, 7.0)  # first guesses at one within 4 cm of the cone, the lag in samples
CLEAR_CUT_SD = 0.15  # a millisecond: a fit that is this sure has met no such surface


@dataclass(frozen=True, slots=True, eq=False)
class Onset:
    chain: Complexes  # [BINS]: the take's level, latency, drift and treble, beside the calibration's
    cut_hz: float  # the corner of the first-order high-pass that has the same step; below 0 for a boost
    cut_sd_hz: float
    surprise: float  # the deviance of the treble's change, under its prior
    misfit: float  # the deviance of all else

    @property
    def is_clear(self) -> bool:
        """Whether the fit is so sure that no echo can have reached it."""
        return self.cut_sd_hz <= CLEAR_CUT_SD * 1000 / (2 * np.pi)


@dataclass(frozen=True, slots=True, eq=False)
class _Fit:
    deviance: float
    level: float
    values: Floats
    cut_sd: float


class OnsetFitter:
    """For takes of one device. All spectra are [microphones, BINS], with the emission near time zero."""

    def __init__(self, direct_path: Complexes, on_table: Complexes | None, device_rate: int) -> None:
        band = _band(BAND_HZ[1] * min(device_rate / NOMINAL_RATE, 1))
        pulses = np.abs(fft.irfft((direct_path * band).astype(np.complex64), SIZE))
        peaks = pulses.max(1, keepdims=True)
        starts = np.argmax(pulses[:, : SIZE // 2] > START_SHARE * peaks, 1)
        self._lining_up = band.astype(np.complex64) * delay(-starts.astype(np.float64)) / peaks
        self._templates = [direct_path]
        if on_table is not None:  # its own level was a guess
            self._templates.append(on_table / self.fit(on_table, np.ones(BINS)).chain)

    def fit(self, heard: Complexes, passband: Floats) -> Onset:
        """By the best of these: the direct path alone or on its table, beside a near surface, or with treble."""
        pulses = self._pulses(heard)
        noise = (np.median(np.abs(pulses[:, -SIZE * 3 // 8 : -2 * PERIOD : 8]), 1, keepdims=True) / 0.6745) ** 2
        templates = [_shortened(self._pulses(template * passband)) for template in self._templates]
        fit = partial(_fit, LeadingEdge(pulses[:, STEPS], noise + REPEATABLE**2))
        fits = [fit(template, PLAIN) for template in templates]
        if min(plain.cut_sd for plain in fits) > CLEAR_CUT_SD:
            fits += [fit(templates[0], WITH_SURFACE, (SURFACE_STRENGTH, lag)) for lag in SURFACE_LAGS]
        if min(plain.deviance for plain in fits) > PRICE:
            fits += [fit(template, WITH_TREBLE) for template in templates]
        best, hz = min(fits, key=lambda fit: fit.deviance), 1000 / (2 * np.pi)
        chain = best.level * np.exp(best.values[:SURFACE] @ _LONG_SHAPES - best.values[CUT] * _LONG_SHAPES[CUT])
        surprise = float(np.sum((best.values / PRIOR_SDS)[CUT + 1 : SURFACE] ** 2))
        return Onset(chain, best.values[CUT] * hz, best.cut_sd * hz, surprise, best.deviance - surprise)

    def _pulses(self, spectra: Complexes) -> Floats:
        """[microphones, SIZE], each beginning at time zero, with a peak of about 1."""
        return fft.irfft((spectra * self._lining_up).astype(np.complex64), SIZE)


def _fit(edge: LeadingEdge, template: Complexes, free: Integers, surface: tuple[float, ...] = (0, 0)) -> _Fit:
    """The unknowns that are not `free` stay at their first guess."""
    guess, count = np.append(np.zeros(SURFACE), surface), len(edge.samples)
    spread, readings = np.eye(len(guess))[free], count * SAMPLES_A_READING

    def family(changes: Floats, omega: Floats) -> tuple[Complexes, Complexes]:
        values = guess + changes @ spread
        chain, (with_image, by_image) = np.exp(values[:SURFACE] @ _SHAPES), near_surface(values[SURFACE:], omega)
        return chain * with_image, chain * np.vstack([_SHAPES * with_image, by_image])[free]

    precisions, held = PRIOR_SDS[free] ** -2, np.zeros((count, 0))
    fit = fit_edge(edge, template, family, 0 * precisions, np.zeros(count), held, readings * precisions)
    deviance = fit.costs.sum() / readings + precisions @ fit.parameters**2 + PRICE * (free is not PLAIN)
    cut_sd = np.sqrt(readings * np.linalg.inv(fit.curvature)[CUT, CUT])
    return _Fit(deviance, float(fit.gains.mean()), guess + fit.parameters @ spread, cut_sd)


def cut_hz_of(response: Complexes) -> Floats:
    """The `cut_hz` that a filter would show, from its response [..., 1] at STEP_HZ."""
    cut_hz: Floats = -(np.log(response) * (1j * STEP_HZ + CUT_CORNER_HZ)).real[..., 0]
    return cut_hz


def _shapes(size: int) -> Complexes:
    """Logarithms [SURFACE, bins]: a sample of delay and of drift, a step of -1/ms, and the treble."""
    radians = np.linspace(0, np.pi, size // 2 + 1)
    drift = radians * np.log(np.maximum(radians, 1e-9) / 1.4)
    step = -1000 / (1j * radians * NOMINAL_RATE + 2 * np.pi * CUT_CORNER_HZ)
    s = 1j * radians * NOMINAL_RATE / (2 * np.pi * TREBLE_HZ[:, None])
    poles = s * s + np.sqrt(2) * s + 1
    return np.vstack([-1j * radians, -1j * drift, step, s * s / poles, np.sqrt(2) * s / poles])


_SHAPES, _LONG_SHAPES = _shapes(PERIOD), _shapes(SIZE)


def _shortened(pulses: Floats) -> Complexes:
    near = np.fft.fftfreq(PERIOD, 1 / PERIOD).astype(int)
    return fft.rfft(pulses[:, near] * ramp(2 - 4 * np.abs(near) / PERIOD), PERIOD)


def _band(top_hz: float) -> Complexes:
    """A minimum-phase Gaussian low-pass, which does not ring, after two first-order high-passes."""
    hz = np.linspace(0, NOMINAL_RATE / 2, PERIOD // 2 + 1)
    s = 1j * np.linspace(0, NOMINAL_RATE / 2, BINS) / BAND_HZ[0]
    band: Complexes = resized(minimum_phase(np.exp(-((hz / top_hz) ** 2)) + STOPBAND), SIZE) * (s / (1 + s)) ** 2
    return band
