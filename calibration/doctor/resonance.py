"""A unit's bass beside the calibrated unit's: its resonance, its level and its polarity.

A driver is a second-order high-pass filter. Another unit is modelled as the calibrated direct path with that filter
exchanged for one of another frequency and damping. Whatever the two units share, such as a port, a crossover or the
capsules' own roll-off, therefore cancels.

A room's echoes arrive while the driver still rings, so no gate can keep them out. But the midrange, which the resonance
does not touch, shows when they arrive and how strong they are. The fit counts them as noise of that strength. On a
table it therefore gives a large deviation. What error is left mostly lowers the resonance, since surfaces add bass.
"""

from typing import NamedTuple

import numpy as np

from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.bass.measurement import Filter
from wallsense.dsp.bass.reference import reference_for
from wallsense.dsp.bass.response import high_pass
from wallsense.dsp.least_squares import least_squares
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.preprocessing.low_band import LOW_HZ, PERIOD_S, SAMPLES, TIMES_S, to_samples
from wallsense.dsp.spectra import BINS
from wallsense.dsp.sweep import swept_band_hz

CURVE_HZ = np.geomspace(15, 600, 60)  # where a second-order filter is matched to the calibrated roll-off
MIDRANGE_HZ = (500.0, 2000.0)  # where the echoes are read
LOW_PASS = np.exp(-0.5 * (LOW_HZ / 400) ** 2)  # a Gaussian, which keeps the midrange out and does not ring
STEP_S = PERIOD_S / SAMPLES
# The low band's samples that are fitted, from 2 ms before the emission to 12 ms after it. Later, the profile holds only
# a model of the driver, and the room's modes are louder than the driver's ringing.
FITTED = np.arange(-4, 24)
ECHO_DELAYS = np.arange(28)  # in the same samples
NOISE_SHARES = (0.4, 0.6)  # of the responses' length: the room has rung out, and the harmonics lie later
MIN_ECHO_SD = 0.004  # of the direct sound, at each delay: echoes that the midrange does not show
ECHO_SPAN_S = 0.004  # within this of each other, echoes add up in the bass although they may cancel in the midrange
# How far a healthy unit's pulse is from the profile's, as shares of its peak: throughout, and while its cone breaks up.
MIN_SD, BREAK_UP_SD, BREAK_UP_S = 0.005, 0.02, 0.0015
# The unknowns: the logarithms of the ratios of the resonance and of its damping, a delay in milliseconds, and the gain.
PRIOR_SDS = np.array([0.7, 0.3, 0.3, 10.0])


class BassFit(NamedTuple):
    calibrated_hz: float  # the resonance of the calibrated unit
    ratio: float  # of this unit's resonance to that
    ratio_sd: float  # as a share of the ratio
    gain: float  # of the band above the resonance, beside the treble's. Negative if the two differ in polarity


def fit_bass(alignment: Alignment, in_path: Filter | None = None) -> BassFit | None:
    """None if the profile does not hold the driver's bass, or the sweep starts above its resonance.

    `in_path` is a filter that the sweep passed, and the calibration's did not.
    """
    if (reference := reference_for(alignment.device)) is None:
        return None
    calibrated_hz, damping = _second_order(np.abs(high_pass(reference.driver.parameters, CURVE_HZ)))
    if calibrated_hz < swept_band_hz(alignment.device.range_hz)[0]:
        return None

    # The alignment has divided each microphone by its own signed gain. In the profile they may still differ in sign.
    paths, low_band = reference.direct_path, alignment.low_band
    signs = np.sign((paths * LOW_PASS @ paths[np.argmax(np.linalg.norm(paths, axis=1))].conj()).real)
    heard = signs @ low_band.spectra * LOW_PASS
    expected = to_samples(signs @ paths * low_band.passband * LOW_PASS * (in_path(LOW_HZ) if in_path else 1))
    pulse, delayed = expected[FITTED], expected[FITTED[:, None] - ECHO_DELAYS]
    rough_gain = (to_samples(heard)[FITTED] @ pulse) / (pulse @ pulse)

    own_sds = np.abs(pulse).max() * (MIN_SD + BREAK_UP_SD * np.exp(-np.abs(FITTED * STEP_S) / BREAK_UP_S))
    covariance = rough_gain**2 * (delayed @ _echo_covariance(alignment) @ delayed.T + np.diag(own_sds**2))
    covariance += _noise_covariance(to_samples(heard), low_band.lasts_s)
    whitening = np.linalg.inv(np.linalg.cholesky(covariance))
    with_calibrated = heard * _high_pass(LOW_HZ, calibrated_hz, damping)

    def residuals(values: Floats) -> Floats:
        """With this unit's filter exchanged for the calibrated one, the echoes too sound as the profile does."""
        log_resonance, log_damping, delay_ms, gain = values
        own = _high_pass(LOW_HZ, calibrated_hz * np.exp(log_resonance), damping * np.exp(log_damping))
        exchanged = to_samples(with_calibrated / own * np.exp(2j * np.pi * LOW_HZ * delay_ms / 1000))
        return np.append(whitening @ (exchanged[FITTED] - gain * pulse), values / PRIOR_SDS)

    fit = least_squares(residuals, np.array([0, 0, 0, rough_gain]), bounds=(-3 * PRIOR_SDS, 3 * PRIOR_SDS))
    log_resonance, _, _, gain = fit.values.tolist()
    ratio_sd = float(np.sqrt(np.linalg.inv(fit.curvature)[0, 0]))
    # A changed midrange passes for strong echoes, and then leaves the fitted gain too loose to trust its sign.
    return BassFit(calibrated_hz, float(np.exp(log_resonance)), ratio_sd, float(np.copysign(gain, rough_gain)))


def _high_pass(frequencies_hz: Floats, resonance_hz: float, damping: float) -> Complexes:
    s = 1j * np.maximum(frequencies_hz, 0.1) / resonance_hz
    response: Complexes = s * s / (s * s + damping * s + 1)
    return response


def _second_order(gains: Floats) -> tuple[float, float]:
    """The resonance in hertz and the damping, 1/Q, of the high-pass filter that is closest to gains at CURVE_HZ."""

    def residuals(logarithms: Floats) -> Floats:
        resonance_hz, damping, level = np.exp(logarithms)
        errors: Floats = level * np.abs(_high_pass(CURVE_HZ, resonance_hz, damping)) - gains / gains.max()
        return errors

    corner_hz = CURVE_HZ[np.argmax(gains > 0.7 * gains.max())]
    resonance_hz, damping, _ = np.exp(least_squares(residuals, np.log([corner_hz, 1.4, 1.0])).values)
    return float(resonance_hz), float(damping)


def _echo_covariance(alignment: Alignment) -> Floats:
    """[delays, delays]: of the echoes' strength in the bass at each of ECHO_DELAYS, beside the direct sound's."""
    frequencies_hz = np.linspace(0, alignment.segment.rate / 2, BINS)
    inside = (MIDRANGE_HZ[0] < frequencies_hz) & (frequencies_hz < MIDRANGE_HZ[1])
    band = np.hanning(inside.sum()) / np.hanning(inside.sum()).sum()
    direct_path = alignment.templates.direct_path[:, inside]
    room = np.sum(alignment.responses[:, inside] * direct_path.conj(), 0) / np.sum(np.abs(direct_path) ** 2, 0)
    to_time = band * np.exp(2j * np.pi * np.outer(ECHO_DELAYS * STEP_S, frequencies_hz[inside]))
    strengths = np.abs(to_time @ (room / (band @ room) - 1))
    correlation = np.exp(-np.abs(ECHO_DELAYS[:, None] - ECHO_DELAYS) * STEP_S / ECHO_SPAN_S)
    shared = np.sqrt(strengths * (correlation @ strengths) / correlation.sum(1))  # large only where echoes crowd
    covariance: Floats = np.diag(strengths**2 + MIN_ECHO_SD**2) + np.outer(shared, shared) * correlation
    return covariance


def _noise_covariance(samples: Floats, lasts_s: float) -> Floats:
    """[FITTED, FITTED], from a quiet part of a response at TIMES_S. A room's rumble is far from white."""
    quiet = samples[(NOISE_SHARES[0] * lasts_s < TIMES_S) & (NOISE_SHARES[1] * lasts_s > TIMES_S)]
    correlation = np.correlate(np.pad(quiet, (0, len(FITTED))), quiet) / len(quiet)
    covariance: Floats = correlation[np.abs(FITTED[:, None] - FITTED)]
    return covariance
