"""What lay in the signal's path, read off the first half millisecond of the direct sound.

The measured power is in proportion to the take's level, and a small error of phase turns the strong near field into
power that is not there. Level and phase are therefore fitted afresh, to the samples that no echo has reached.

A filter that works only in the bass shows there too. It answers a click at once, with a step whose height is the area
of its cut: 2/π times the integral of its loss in nepers over angular frequency. An echo takes time to come back.
"""

from dataclasses import dataclass

import numpy as np

from wallsense.dsp import fft
from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.preprocessing.segment import BINS, NOMINAL_RATE, SIZE, delay, ramp, resized

PERIOD = 128  # samples, of the spectra that are fitted
STEPS = np.arange(-14, 26)  # the samples that are fitted, from where each microphone's pulse begins
BAND_HZ = (400.0, 7600.0)  # both ends are causal, so that no echo leaks forward
START_SHARE = 0.4  # of its peak, at which a pulse is said to begin
STOPBAND = 0.01
REPEATABLE = 0.005  # of the pulse's peak
SAMPLES_A_READING = 3  # neighbouring samples share their errors, as all microphones do
CUT_CORNER_HZ = 300.0  # of a typical cut: it sets how fast the step decays
PRIOR_SDS = np.array([10.0, 10.0, 1.0, 10.0, 0.15, 3.0])  # level, delay, drift and cut; a surface's strength and lag
SURFACE_STRENGTH, SURFACE_LAGS = 0.85, (3.0, 7.0)  # first guesses at one within 4 cm of the cone, the lag in samples
CLEAR_CUT_SD = 0.15  # a millisecond: a fit that is this sure has met no such surface
SURFACE_PRICE = 4.0  # in deviance, for its two parameters
FIRST_STEPS, MOST_STEPS = 2, 10  # with guessed weights, and in all
LONGEST_STEP, SETTLED = 0.7, 0.01


@dataclass(frozen=True, slots=True, eq=False)
class Onset:
    level: float  # beside the calibration's
    phase: Floats  # [BINS]: the lag in radians, from what was left of latency and drift
    cut_hz: float  # the corner of the first-order high-pass that has the same step; below 0 for a boost
    level_sd: float  # as a share
    cut_sd_hz: float
    deviance: float  # less, the more samples are explained

    def undone(self, spectra: Complexes) -> Complexes:
        """On the calibration's level and time. The cut stays in."""
        undone: Complexes = spectra * (np.exp(1j * self.phase) / self.level).astype(np.complex64)
        return undone


@dataclass(frozen=True, slots=True, eq=False)
class _Fit:
    deviance: float
    values: Floats
    sds: Floats


class OnsetFitter:
    """For takes of one device. All spectra are [microphones, BINS], with the emission near time zero."""

    def __init__(self, direct_path: Complexes, on_table: Complexes | None, device_rate: int) -> None:
        band = _band(BAND_HZ[1] * min(device_rate / NOMINAL_RATE, 1))
        pulses = np.abs(fft.irfft((direct_path * band).astype(np.complex64), SIZE))
        self._peaks = pulses.max(1, keepdims=True)
        starts = np.argmax(pulses[:, : SIZE // 2] > START_SHARE * self._peaks, 1)
        self._lining_up = band.astype(np.complex64) * delay(-starts.astype(np.float64))
        self._templates = [direct_path]
        if on_table is not None:  # its own level was a guess
            self._templates.append(self.fit(on_table, np.ones(BINS)).undone(on_table))

    def fit(self, heard: Complexes, passband: Floats) -> Onset:
        """With whichever explains most: the direct path alone, on its table, or beside some other near surface."""
        pulses = self._pulses(heard)
        samples, ahead = pulses[:, STEPS], pulses[:, -SIZE * 3 // 8 : -2 * PERIOD : 8]
        floors = (np.median(np.abs(ahead), 1, keepdims=True) / 0.6745) ** 2 + (REPEATABLE * self._peaks) ** 2
        templates = [_shortened(self._pulses(template * passband)) for template in self._templates]
        fits = [self._fit(samples, floors, template, np.zeros(4)) for template in templates]
        if min(fit.sds[3] for fit in fits) > CLEAR_CUT_SD:
            guesses = [np.array([0, 0, 0, 0, SURFACE_STRENGTH, lag]) for lag in SURFACE_LAGS]
            fits += [self._fit(samples, floors, templates[0], guess) for guess in guesses]
        best = min(fits, key=lambda fit: fit.deviance)
        phase = -(best.values[1:3] @ _LONG_SHAPES[1:3]).imag
        hz = 1000 / (2 * np.pi)
        return Onset(
            float(np.exp(best.values[0])), phase, best.values[3] * hz, best.sds[0], best.sds[3] * hz, best.deviance
        )

    def _pulses(self, spectra: Complexes) -> Floats:
        """[microphones, SIZE], each beginning at time zero."""
        return fft.irfft((spectra * self._lining_up).astype(np.complex64), SIZE)

    def _fit(self, samples: Floats, floors: Floats, template: Complexes, guess: Floats) -> _Fit:
        """Gauss-Newton steps. A microphone's samples count for as little as the worst misfit before them allows."""
        values, prior, readings = guess, PRIOR_SDS[: len(guess)] ** -2, len(samples) * SAMPLES_A_READING
        weights = 1 / (floors + (0.1 * self._peaks) ** 2 * (1 + np.maximum(STEPS - 2, 0) ** 2))
        for count in range(MOST_STEPS):
            slopes = fft.irfft(template[:, None] * _filter_slopes(values), PERIOD)[..., STEPS]
            residual = samples - slopes[:, 0]
            misfit = np.maximum.accumulate(residual**2, 1)
            weights = weights if count < FIRST_STEPS else 1 / (floors + misfit)
            weighted = slopes * (weights / readings)[:, None]
            curvature = np.sum(weighted @ slopes.transpose(0, 2, 1), 0) + np.diag(prior)
            step = np.linalg.solve(
                curvature, np.sum(weighted @ residual[..., None], 0)[:, 0] - prior * (values - guess)
            )
            values = values + step / max(np.abs(step).max() / LONGEST_STEP, 1)
            if count > FIRST_STEPS and np.abs(step).max() < SETTLED:
                break
        deviance = np.log1p(misfit / floors).sum() / readings + prior @ (values - guess) ** 2
        return _Fit(deviance + SURFACE_PRICE * (len(guess) > 4), values, np.sqrt(np.diag(np.linalg.inv(curvature))))


def _shapes(size: int) -> Complexes:
    """The logarithms [4, bins] of a neper of level, a sample of delay, one of a sweep's drift, and a step of -1/ms."""
    radians = np.linspace(0, np.pi, size // 2 + 1)
    drift = radians * np.log(np.maximum(radians, 1e-9) / 1.4)
    step = -1000 / (1j * radians * NOMINAL_RATE + 2 * np.pi * CUT_CORNER_HZ)
    return np.stack([np.ones_like(radians), -1j * radians, -1j * drift, step])


_SHAPES, _LONG_SHAPES = _shapes(PERIOD), _shapes(SIZE)


def _shortened(pulses: Floats) -> Complexes:
    near = np.fft.fftfreq(PERIOD, 1 / PERIOD).astype(int)
    return fft.rfft(pulses[:, near] * ramp(2 - 4 * np.abs(near) / PERIOD), PERIOD)


def _filter_slopes(values: Floats) -> Complexes:
    """The derivatives [values, bins] of the filter. The first, by its level, is the filter itself."""
    chain = np.exp(values[:4] @ _SHAPES)
    if len(values) == 4:
        slopes: Complexes = _SHAPES * chain
        return slopes
    echo = chain * np.exp(values[5] * _SHAPES[1])
    return np.vstack([_SHAPES * (chain + values[4] * echo), echo, values[4] * _SHAPES[1] * echo])


def _band(top_hz: float) -> Complexes:
    """A minimum-phase Gaussian low-pass, which does not ring, after two first-order high-passes."""
    hz = np.linspace(0, NOMINAL_RATE / 2, PERIOD // 2 + 1)
    cepstrum = fft.irfft(np.log(np.exp(-((hz / top_hz) ** 2)) + STOPBAND).astype(np.complex128), PERIOD)
    cepstrum[1 : PERIOD // 2] *= 2
    cepstrum[PERIOD // 2 + 1 :] = 0
    s = 1j * np.linspace(0, NOMINAL_RATE / 2, BINS) / BAND_HZ[0]
    band: Complexes = resized(np.exp(fft.rfft(cepstrum, PERIOD)), SIZE) * (s / (1 + s)) ** 2
    return band
