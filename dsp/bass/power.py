"""The radiated power that a take implies, with the driver refitted as it was at that moment.

In the deep bass the near field is ten times the part of the pressure that carries power. A port whose tuning has
drifted by a few per cent turns enough of it to double that part, or to cancel it. Two things show such a drift: the
step at the onset, and that a room's power is never negative and seldom far from the usual.
"""

from dataclasses import dataclass

import numpy as np

from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.bass.driver import NUDGES, Driver, high_pass
from wallsense.dsp.bass.load import CENTRES_HZ, as_real
from wallsense.dsp.bass.onset import STEP_HZ, Onset, cut_hz_of
from wallsense.dsp.bass.pressure import echoes_at_array
from wallsense.dsp.bass.reference import Reference
from wallsense.dsp.least_squares import least_squares
from wallsense.dsp.preprocessing.low_band import LowBand

# How far a driver strays from its calibration with age, heat and level, and from one unit to the next. These are shares
# of its parameters: of cone and port together, and of each by itself.
TOGETHER_SDS = np.array([0.06, 0.06, 0, 0, 0, 0, 0, 0.12])
APART_SDS = np.array([0.04, 0.04, 0.0, 0.1, 0.07, 0.07, 0.0, 0.0])
STEP_SD_SHARE, LEAST_STEP_SD_HZ = 1 / 3, 2.0  # the onset's own deviation takes every misfit at its worst
MODAL_HZ = 110.0  # above it, the driver's phase hardly matters
USUAL_GAIN_HZ = 76.0  # Waterhouse's Sc/8V for 45 m³: in such a room the power gains 1 + this/f on average
GAIN_SD = 2.0  # in nepers. One band's is 0.9, but five neighbours share it
LEAST_POWER_SD = 0.15
LEAST_BUSY = 0.25  # of the expected power of the echoes
NUDGE = 1e-3
FITTED_HZ = np.append(CENTRES_HZ, STEP_HZ)


@dataclass(frozen=True, slots=True, eq=False)
class Power:
    """At CENTRES_HZ, against free field."""

    gains: Floats
    sds: Floats
    noise: Floats  # the power of the error in the pressure
    surprise: float  # the deviance of the driver's change and of the gains, under their priors


def measure_power(heard: LowBand, onset: Onset, reference: Reference) -> Power:
    """`heard` is on the calibration's level and time."""
    model, driver, strays = reference.model, reference.driver, _strays(reference.driver)
    echoes, noise = echoes_at_array(heard, reference)
    load, pressure = model.under(noise), echoes + model.free_field
    modal, step_sd_hz = CENTRES_HZ < MODAL_HZ, np.hypot(STEP_SD_SHARE * onset.cut_sd_hz, LEAST_STEP_SD_HZ)
    softness = np.sqrt(load.noise + load.unheard + LEAST_POWER_SD**2)[modal]
    usual = np.hypot(1 + USUAL_GAIN_HZ / CENTRES_HZ[modal], softness)  # a band that was not played is no surprise

    as_calibrated = high_pass(driver.parameters, FITTED_HZ)

    def change(deviations: Floats) -> Complexes:
        return high_pass(driver.parameters + deviations @ strays, FITTED_HZ) / as_calibrated

    def gains(changed: Complexes) -> Floats:
        power: Floats = 1 + as_real(pressure / changed[..., None, :-1] - model.free_field) @ load.wiener
        return power

    def residuals(deviations: Floats) -> Floats:
        step_hz = cut_hz_of((changed := change(deviations))[..., -1:])
        positive = softness * np.logaddexp(0, np.maximum(gains(changed)[..., modal] / softness, -300))
        unusual = np.log(positive / usual) / GAIN_SD
        return np.concatenate([deviations, (onset.cut_hz - step_hz[..., None]) / step_sd_hz, unusual], -1)

    def jacobian(deviations: Floats) -> Floats:
        nudged = residuals(deviations + NUDGE * np.eye(len(strays) + 1, len(strays)))
        slopes: Floats = (nudged[:-1] - nudged[-1]).T / NUDGE
        return slopes

    fit = least_squares(residuals, np.zeros(len(strays)), jacobian)
    power = gains(change(fit.values))
    by_driver = (gains(change(fit.values + NUDGE * np.eye(len(strays)))) - power) / NUDGE
    # What the array cannot tell grows with the echoes: a bookcase has more of them than a stand.
    weights = 1 / (1 + noise[0])
    busy = max(weights @ np.abs(echoes[0]) ** 2 / (weights @ model.usual_power), LEAST_BUSY)
    variances = (
        busy * load.unheard
        + load.noise
        + np.sum(by_driver * np.linalg.solve(fit.curvature, by_driver), 0)
        + (model.near.distance_sd * (power - 1)) ** 2
    )
    return Power(power, np.sqrt(variances), noise[0], fit.misfit + onset.surprise)


def _strays(driver: Driver) -> Floats:
    """[ways, parameters]: one deviation of each independent way in which they may differ from the calibration's."""
    together, apart = TOGETHER_SDS * driver.parameters, APART_SDS * driver.parameters
    # The model's own errors leave the step as it is, since the calibration has measured that.
    nudged = high_pass(driver.parameters + np.diag(NUDGES), STEP_HZ)
    slopes = cut_hz_of(nudged / high_pass(driver.parameters, STEP_HZ)) / NUDGES
    shared = driver.covariance @ slopes
    errors = driver.covariance - np.outer(shared, shared) / (slopes @ shared + LEAST_STEP_SD_HZ**2)
    return np.linalg.cholesky(errors + np.outer(together, together) + np.diag(apart**2)).T
