"""Fit a unit's bass against the calibrated unit's: the driver's resonance, and the level and polarity above it.

A driver is a second-order high-pass filter. Another unit is modelled as the calibrated direct path, with that filter
exchanged for one of another frequency and damping. Whatever the two units have in common, such as a port, a crossover
or the capsules' own roll-off, therefore cancels.

A room's echoes arrive while the driver still rings, so no gate can keep them out. But the midrange, which the resonance
does not touch, shows when they arrive and how strong they are. The fit treats them as noise of that strength, so on a
table it reports a large standard deviation. The error that remains mostly lowers the resonance, since surfaces add
bass.
"""

from typing import NamedTuple

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.dsp.bass.measurement import Filter
from wallsense.dsp.bass.power import reference_for
from wallsense.dsp.bass.response import high_pass
from wallsense.dsp.least_squares import least_squares
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.preprocessing.segment import LOW_HZ, PERIOD_S, SAMPLES, TIMES_S, to_samples
from wallsense.dsp.spectra import BINS
from wallsense.dsp.sweep import swept_band_hz

ROLL_OFF_HZ = np.geomspace(15, 600, 60)  # A second-order filter is matched to the calibrated roll-off at these.
ECHO_BAND_HZ = (500.0, 2000.0)  # The part of the midrange in which the echoes are read.
LOW_PASS = np.exp(-0.5 * (LOW_HZ / 400) ** 2)  # Keeps the midrange out of the fit. A Gaussian does not ring.
SAMPLE_S = PERIOD_S / SAMPLES  # The sampling interval of the low band.
# The low band's samples that are fitted, from 2 ms before the emission to 12 ms after it. Later, the profile holds only
# a model of the driver, and the room's modes are louder than the driver's ringing.
FITTED = np.arange(-4, 24)
ECHO_DELAYS = np.arange(28)  # The delays at which echoes are allowed for, in the low band's samples.
# The part of a response in which the noise is read, as fractions of its length. The room has died away by then, and
# the harmonics come later.
NOISE_SPAN = (0.4, 0.6)
MIN_ECHO_SD = 0.004  # Allows at each delay for echoes that the midrange does not show. Relative to the direct sound.
ECHO_CORRELATION_S = 0.004  # Echoes this close together add up in the bass, although they may cancel in the midrange.
# How much a healthy unit's pulse differs from the profile's, relative to its peak: by MIN_UNIT_SD throughout, and by
# BREAK_UP_SD more while its cone breaks up, which decays with the time constant BREAK_UP_S.
MIN_UNIT_SD, BREAK_UP_SD, BREAK_UP_S = 0.005, 0.02, 0.0015
# The prior standard deviations of the four unknowns: the logarithm of the ratio of the resonances, the same for the
# dampings, a delay in milliseconds, and the gain.
PRIOR_SDS = np.array([0.7, 0.3, 0.3, 10.0])


class BassFit(NamedTuple):
    calibrated_hz: float  # the calibrated unit's resonance
    ratio: float  # this unit's resonance over the calibrated unit's
    ratio_sd: float  # the standard deviation of the ratio, as a fraction of it
    gain: float  # of the band above the resonance, relative to the treble. Negative if the two differ in polarity


def fit_bass(alignment: Alignment, in_path: Filter | None = None) -> BassFit | None:
    """Returns None if the profile does not hold the driver's bass, or if the sweep starts above the resonance.

    Args:
        in_path: A filter that this sweep passed through, and the calibration's did not.
    """
    if (reference := reference_for(alignment.device)) is None:
        return None
    calibrated_hz, damping = _closest_second_order(np.abs(high_pass(reference.driver.parameters, ROLL_OFF_HZ)))
    if calibrated_hz < swept_band_hz(alignment.device.loudspeaker.range_hz)[0]:
        return None

    # The alignment has divided each microphone by its own signed gain. In the profile they may still differ in sign,
    # so each is given the loudest one's sign before they are summed.
    paths, low_band = reference.direct_path, alignment.low_band
    loudest_path = paths[np.argmax(np.linalg.norm(paths, axis=1))]
    signs = np.sign((paths * LOW_PASS @ loudest_path.conj()).real)
    heard = signs @ low_band.spectra * LOW_PASS
    expected = to_samples(signs @ paths * low_band.passband * LOW_PASS * (in_path(LOW_HZ) if in_path else 1))
    pulse, echo_pulses = expected[FITTED], expected[FITTED[:, None] - ECHO_DELAYS]
    rough_gain = (to_samples(heard)[FITTED] @ pulse) / (pulse @ pulse)

    # The residual holds the room's echoes, the differences between healthy units, and noise.
    unit_sds = np.abs(pulse).max() * (MIN_UNIT_SD + BREAK_UP_SD * np.exp(-np.abs(FITTED * SAMPLE_S) / BREAK_UP_S))
    covariance = rough_gain**2 * (echo_pulses @ _echo_covariance(alignment) @ echo_pulses.T + np.diag(unit_sds**2))
    covariance += _noise_covariance(to_samples(heard), low_band.lasts_s)
    whitening = np.linalg.inv(np.linalg.cholesky(covariance))
    through_calibrated = heard * _second_order(LOW_HZ, calibrated_hz, damping)

    def residuals(unknowns: Floats) -> Floats:
        """The filters are exchanged in the take, not in the profile, so that its echoes too sound like the profile."""
        log_resonance, log_damping, delay_ms, gain = unknowns
        unit_filter = _second_order(LOW_HZ, calibrated_hz * np.exp(log_resonance), damping * np.exp(log_damping))
        exchanged = to_samples(through_calibrated / unit_filter * np.exp(2j * np.pi * LOW_HZ * delay_ms / 1000))
        return np.append(whitening @ (exchanged[FITTED] - gain * pulse), unknowns / PRIOR_SDS)

    fit = least_squares(residuals, np.array([0, 0, 0, rough_gain]), bounds=(-3 * PRIOR_SDS, 3 * PRIOR_SDS))
    log_resonance, _, _, gain = fit.values.tolist()
    ratio_sd = float(np.sqrt(np.linalg.inv(fit.curvature)[0, 0]))
    # The sign is the rough gain's. A changed midrange passes for strong echoes, and the fitted gain is then too
    # uncertain to have a reliable sign.
    return BassFit(calibrated_hz, float(np.exp(log_resonance)), ratio_sd, float(np.copysign(gain, rough_gain)))


def _second_order(frequencies_hz: Floats, resonance_hz: float, damping: float) -> Complexes:
    """The response [frequencies] of a second-order high-pass filter. The damping is 1/Q."""
    s = 1j * np.maximum(frequencies_hz, 0.1) / resonance_hz
    response: Complexes = s * s / (s * s + damping * s + 1)
    return response


def _closest_second_order(gains: Floats) -> tuple[float, float]:
    """The resonance in hertz and the damping of the high-pass filter that best fits these gains at ROLL_OFF_HZ."""

    def residuals(logarithms: Floats) -> Floats:
        resonance_hz, damping, level = np.exp(logarithms)
        errors: Floats = level * np.abs(_second_order(ROLL_OFF_HZ, resonance_hz, damping)) - gains / gains.max()
        return errors

    corner_hz = ROLL_OFF_HZ[np.argmax(gains > 0.7 * gains.max())]
    resonance_hz, damping, _ = np.exp(least_squares(residuals, np.log([corner_hz, 1.4, 1.0])).values)
    return float(resonance_hz), float(damping)


def _echo_covariance(alignment: Alignment) -> Floats:
    """The covariance [delays, delays] of the echoes' gains in the bass at ECHO_DELAYS, relative to the direct sound."""
    frequencies_hz = np.linspace(0, alignment.segment.rate / 2, BINS)
    inside = (ECHO_BAND_HZ[0] < frequencies_hz) & (frequencies_hz < ECHO_BAND_HZ[1])
    window = np.hanning(inside.sum()) / np.hanning(inside.sum()).sum()
    direct_path = alignment.templates.direct_path[:, inside]
    room_response = np.sum(alignment.responses[:, inside] * direct_path.conj(), 0) / np.sum(np.abs(direct_path) ** 2, 0)
    to_delays = window * np.exp(2j * np.pi * np.outer(ECHO_DELAYS * SAMPLE_S, frequencies_hz[inside]))
    strengths = np.abs(to_delays @ (room_response / (window @ room_response) - 1))

    correlation = np.exp(-np.abs(ECHO_DELAYS[:, None] - ECHO_DELAYS) * SAMPLE_S / ECHO_CORRELATION_S)
    crowding = np.sqrt(strengths * (correlation @ strengths) / correlation.sum(1))  # large only among other echoes
    covariance: Floats = np.diag(strengths**2 + MIN_ECHO_SD**2) + np.outer(crowding, crowding) * correlation
    return covariance


def _noise_covariance(samples: Floats, length_s: float) -> Floats:
    """The covariance [FITTED, FITTED] of the noise in a response at TIMES_S. A room's rumble is far from white."""
    quiet = samples[(NOISE_SPAN[0] * length_s < TIMES_S) & (NOISE_SPAN[1] * length_s > TIMES_S)]
    autocorrelation = np.correlate(np.pad(quiet, (0, len(FITTED))), quiet) / len(quiet)
    covariance: Floats = autocorrelation[np.abs(FITTED[:, None] - FITTED)]
    return covariance
