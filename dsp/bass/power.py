"""The radiated power that a take implies, with the driver refitted as it was at that moment.

In the deep bass the near field is ten times the part of the pressure that carries power. A port whose tuning has
drifted by a few per cent turns enough of it to double that part, or to cancel it. Two things show such a drift: the
step at the onset, and that a room's power is never negative and seldom far from the usual. A bass control that has been
turned since the calibration shows in the same two ways, and is fitted along with the drift.
"""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.bass import response
from wallsense.dsp.bass.driver import Driver
from wallsense.dsp.bass.load import CENTRES_HZ, as_real
from wallsense.dsp.bass.onset import STEP_HZ, Onset, cut_hz_of
from wallsense.dsp.bass.reference import Reference
from wallsense.dsp.bass.response import NUDGES, high_pass
from wallsense.dsp.least_squares import least_squares

# How far a driver strays from its calibration with age, heat and level, and from one unit to the next. These are shares
# of its parameters: of all its corners together, and of each parameter by itself.
TOGETHER_SDS, APART_SDS = np.zeros((2, len(response.NAMES)))
TOGETHER_SDS[response.CORNERS], TOGETHER_SDS[response.NOTCH] = 0.06, 0.12
APART_SDS[response.CORNERS], APART_SDS[response.DAMPINGS], APART_SDS[response.CAPSULES] = 0.04, 0.07, 0.1
# A bass control is a low shelf. These are the usual values and standard deviations of its gain in nepers, the
# logarithm of its middle frequency, and its damping, which is 2 for a shelf of the first order.
KNOB_USUAL, KNOB_SDS = np.transpose([(0.0, 0.5), (np.log(130), 0.4), (1.6, 0.25)])
STEP_SD_SHARE, LEAST_STEP_SD_HZ = 1 / 3, 2.0  # as a rule, the onset's fit overstates its own error
MODAL_HZ = 110.0  # above it, the driver's phase hardly matters
USUAL_GAIN_HZ = 76.0  # Waterhouse's Sc/8V for 45 m³: in such a room the power gains 1 + this/f on average
GAIN_SD = 2.0  # in nepers. One band's is 0.9, but five neighbours share it
LEAST_POWER_SD = 0.15
LEAST_BUSY = 0.25  # of the expected power of the echoes
NUDGE = 1e-3
FITTED_HZ = np.append(CENTRES_HZ, STEP_HZ)


class Cause(Enum):
    """What may have made the step at the onset, besides the driver's drift."""

    DRIFT_ALONE = auto()
    EARLY_ECHO = auto()  # from a very near surface. The step is then only as sure as the onset's own deviation says
    BASS_CONTROL = auto()


@dataclass(frozen=True, slots=True, eq=False)
class Power:
    """At CENTRES_HZ, against free field."""

    gains: Floats
    sds: Floats
    noise: Floats  # the power of the error in the pressure
    surprise: float  # the deviance of the driver's change and of the gains, under their priors
    complexity: float  # twice the logarithm of how far the take narrowed the unknowns: Occam's price for them
    knob_db: float = 0.0  # the gain of the bass control that was divided out


def measure_power(echoes: Complexes, noise: Floats, onset: Onset, reference: Reference, cause: Cause) -> Power:
    """From the echoes [beams, bands] at the array and the power of their error, as `echoes_at_array` gives them."""
    model, driver, strays = reference.model, reference.driver, _strays(reference.driver)
    with_knob = cause is Cause.BASS_CONTROL
    count = len(strays) + len(KNOB_SDS) * with_knob
    load = model.under(noise)
    usual_sd_hz, wide_sd_hz = np.hypot(np.array([STEP_SD_SHARE, 1]) * onset.cut_sd_hz, LEAST_STEP_SD_HZ)
    modal, step_sd_hz = CENTRES_HZ < MODAL_HZ, wide_sd_hz if cause is Cause.EARLY_ECHO else usual_sd_hz
    softness = np.sqrt(load.noise + load.unheard + LEAST_POWER_SD**2)[modal]
    usual = np.hypot(1 + USUAL_GAIN_HZ / CENTRES_HZ[modal], softness)  # a band that was not played is no surprise

    def near_field(parameters: Floats) -> Complexes:
        """The direct sound [..., beams, bands], in units of the far field at 1 m."""
        return model.free_field * driver.near_over_far(parameters, CENTRES_HZ)[..., None, :]

    pressure, as_calibrated = echoes + near_field(driver.parameters), high_pass(driver.parameters, FITTED_HZ)
    calibrated_port = driver.near_over_far(driver.parameters, CENTRES_HZ)

    def explain(deviations: Floats) -> tuple[Floats, Floats]:
        """The power gains [..., bands] and the step at the onset, for unknowns [..., count] in standard deviations."""
        parameters = driver.parameters + deviations[..., : len(strays)] @ strays
        near_change = high_pass(parameters, FITTED_HZ) / as_calibrated
        if with_knob:
            near_change = near_change * _low_shelf(KNOB_USUAL + KNOB_SDS * deviations[..., len(strays) :])
        far_change = near_change[..., :-1] * calibrated_port / driver.near_over_far(parameters, CENTRES_HZ)
        gains = 1 + as_real(pressure / far_change[..., None, :] - near_field(parameters)) @ load.wiener
        return gains, cut_hz_of(near_change[..., -1:])

    def residuals(deviations: Floats) -> Floats:
        gains, step_hz = explain(deviations)
        positive = softness * np.logaddexp(0, np.maximum(gains[..., modal] / softness, -300))
        unusual = np.log(positive / usual) / GAIN_SD
        return np.concatenate([deviations, (onset.cut_hz - step_hz[..., None]) / step_sd_hz, unusual], -1)

    def jacobian(deviations: Floats) -> Floats:
        nudged = residuals(deviations + NUDGE * np.eye(count + 1, count))
        slopes: Floats = (nudged[:-1] - nudged[-1]).T / NUDGE
        return slopes

    fit = least_squares(residuals, np.zeros(count), jacobian)
    power = explain(fit.values)[0]
    by_unknowns = (explain(fit.values + NUDGE * np.eye(count))[0] - power) / NUDGE
    # What the array cannot tell grows with the echoes: a bookcase has more of them than a stand.
    weights = 1 / (1 + noise[0])
    busy = max(weights @ np.abs(echoes[0]) ** 2 / (weights @ model.usual_power), LEAST_BUSY)
    variances = (
        busy * load.unheard
        + load.noise
        + np.sum(by_unknowns * np.linalg.solve(fit.curvature, by_unknowns), 0)
        + (model.near.distance_sd * (power - 1)) ** 2
    )
    knob_db = 20 / np.log(10) * KNOB_SDS[0] * fit.values[len(strays)] if with_knob else 0.0
    complexity = float(np.linalg.slogdet(fit.curvature)[1])
    surprise = fit.misfit + onset.surprise + 2 * np.log(step_sd_hz / usual_sd_hz)
    return Power(power, np.sqrt(variances), noise[0], surprise, complexity, knob_db)


def _low_shelf(knob: Floats) -> Complexes:
    """The response [..., FITTED_HZ] of a bass control [..., 3]."""
    nepers, log_hz, damping = np.moveaxis(knob, -1, 0)[..., None]
    s, spread = 1j * FITTED_HZ / np.exp(log_hz), np.exp(nepers / 4)
    shelf: Complexes = (s * (s + damping * spread) + spread**2) / (s * (s + damping / spread) + spread**-2)
    return shelf


def _strays(driver: Driver) -> Floats:
    """[ways, parameters]: one deviation of each independent way in which they may differ from the calibration's."""
    together, apart = TOGETHER_SDS * driver.parameters, APART_SDS * driver.parameters
    # The model's own errors leave the step as it is, since the calibration has measured that.
    nudged = high_pass(driver.parameters + np.diag(NUDGES), STEP_HZ)
    slopes = cut_hz_of(nudged / high_pass(driver.parameters, STEP_HZ)) / NUDGES
    shared = driver.covariance @ slopes
    errors = driver.covariance - np.outer(shared, shared) / (slopes @ shared + LEAST_STEP_SD_HZ**2)
    used = np.flatnonzero(np.diag(driver.covariance))
    variances = (errors + np.outer(together, together) + np.diag(apart**2))[np.ix_(used, used)]
    strays: Floats = np.linalg.cholesky(variances).T @ np.eye(len(slopes))[used]
    return strays
