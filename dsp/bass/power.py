"""The radiated power that a take implies, with the driver refitted as it was at that moment.

In the deep bass the near field is ten times the part of the pressure that carries power. A port whose tuning has
drifted by a few per cent turns enough of it to double that part, or to cancel it. Two things show such a drift: the
step at the onset, and that a room's power is never negative and seldom far from the usual. A bass control that has been
turned since the calibration shows in the same two ways, and is fitted along with the drift.

What the calibration says of the bass. It is the same for every take of a device, so it is worked out once.

A take's bass over the calibration's, so that driver and microphones cancel: the pressure at the array.
"""

from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import lru_cache, partial

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.dsp.bass import response
from wallsense.dsp.bass.driver import Driver, fit_gated, microphone_shares, with_ringing
from wallsense.dsp.bass.load import CENTRES_HZ, EDGES_HZ, LoadModel, NearField, as_real
from wallsense.dsp.bass.onset import STEP_HZ, Onset, OnsetFitter, cut_hz_of
from wallsense.dsp.bass.response import NUDGES, high_pass
from wallsense.dsp.device import FULL_RANGE_HZ, DeviceModel
from wallsense.dsp.geometry import speed_of_sound
from wallsense.dsp.least_squares import least_squares
from wallsense.dsp.preprocessing.segment import LOW_HZ, PERIOD_S, TIMES_S, LowBand, to_samples, to_spectra
from wallsense.dsp.settings import MAX_LOUDSPEAKERS
from wallsense.dsp.spectra import ramp, to_working_rate

KEPT = MAX_LOUDSPEAKERS + 2  # devices: each alone, and their sums
RANGE_HZ = np.geomspace(20, 1000, 400)  # over which a roll-off is sought
SHORT_SWEEP_START_HZ = 100.0  # some stored profiles were calibrated with a sweep that began here
STOPBAND_POWER = 0.01  # beside the midrange: below it, the driver's model is trusted more than the stored samples
EDGE_SHARE, EDGE_ORDER = 0.64, 7  # a deconvolved sweep's band ends at this share of its start, and this steeply


class Reference:
    """The device in free field, at LOW_HZ.

    Attributes:
        direct_path: [microphones, bins], with all of the driver's ringing.
        far_field: [microphones, bins]: the loudspeaker's at 1 m, as each capsule would hear it.
        passband: [bins]: how much of the true response the calibration's sweep gave.
    """

    def __init__(self, device: DeviceModel, stored: Floats) -> None:
        known, rate = device.loudspeaker.calibration, device.sample_rate
        origin, speed = known.origin_sample, speed_of_sound(20.0)
        origins = np.full(len(stored), origin)
        gated = LowBand.cut(stored, rate, origins, None)
        flight_s = float(np.linalg.norm(device.microphones_m - device.loudspeaker.position_m, axis=1).mean()) / speed
        first, last = (np.flatnonzero(stored.any(0))[[0, -1]] - origin) / rate
        passbands = _passbands(device.loudspeaker.range_hz[0])
        fit = partial(fit_gated, flight_s=flight_s, gate_s=(first, last), known=known.bass_model)
        fits = [(fit(replace(gated, passband=one + 0j)), one) for one in passbands]
        self.driver, self.passband = min(fits, key=lambda fit: fit[0].misfit)
        whole = with_ringing(stored, origin, rate, self.driver, self.passband)

        near = NearField.of(device)
        self.model = LoadModel(near)
        self.direct_path = _modelled_in_stopband(LowBand.cut(whole, rate, origins, None).spectra, self.driver)
        near_over_far = near.direct(2 * np.pi * LOW_HZ / speed) * self.driver.near_over_far(
            self.driver.parameters, LOW_HZ
        )
        self.far_field = self.direct_path / near_over_far + 1e-30
        spectra = to_working_rate(whole, origin, rate)
        on_table = None if known.on_table is None else to_working_rate(known.on_table, origin, rate)
        self.onsets = OnsetFitter(spectra, on_table, rate)

    def first_reaches_hz(self, level_db: float) -> float:
        """The lowest frequency at which the sound that goes into the room has this level, beside the midrange's."""
        return float(RANGE_HZ[np.argmax(np.append(self.driver.far_gains(RANGE_HZ[:-1]), 1) > 10 ** (level_db / 20))])


def _modelled_in_stopband(direct_path: Complexes, driver: Driver) -> Complexes:
    """A gate leaves a small error at all frequencies. Far below the roll-off, that would outweigh the loudspeaker."""
    modelled = np.outer(microphone_shares(direct_path, driver), driver.direct_path)
    power = np.abs(high_pass(driver.parameters, LOW_HZ)) ** 2
    blended: Complexes = modelled + (direct_path - modelled) * power / (power + STOPBAND_POWER)
    return blended


def _passbands(lowest_hz: float) -> list[Floats]:
    """The passband [bins] of each sweep that the calibration may have used, since a profile does not say which.

    That sweep reached the deep bass, or began at 100 Hz, or began at the bottom of the loudspeaker's range.
    """
    starts_hz = [hz for hz in dict.fromkeys((SHORT_SWEEP_START_HZ, lowest_hz)) if hz > FULL_RANGE_HZ[0]]
    edges = [1 / (1 + (EDGE_SHARE * hz / np.maximum(LOW_HZ, 1)) ** EDGE_ORDER) for hz in starts_hz]
    return [np.ones(len(LOW_HZ)), *edges]


@lru_cache(maxsize=KEPT)
def reference_for(device: DeviceModel) -> Reference | None:
    """None without a calibrated direct path, or for a loudspeaker in another cabinet, whose load cannot be heard."""
    direct_path = device.loudspeaker.calibration.direct_path
    if direct_path is None or device.loudspeaker.is_remote:
        return None
    return Reference(device, direct_path)


LEAD_S = 0.04  # ahead of the direct sound. A sweep's harmonics lie further ahead
MIN_PLAYED = 0.02  # of the deconvolution's gain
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
    played = (to_spectra(to_samples(heard.passband) * windows[0]).real @ IN_BANDS).clip(MIN_PLAYED)
    beams = reference.model.near.beams
    echoes, noise = (beams @ (to_spectra(rest * window) / reference.far_field) for window in windows)
    # A band's mean has as many independent readings as its width has room for.
    noise_power = np.abs(noise) ** 2 @ IN_BANDS / (1 + np.diff(EDGES_HZ) * half_s * 0.7) / played**2
    noise_power = np.array([np.convolve(np.pad(row, 2, "edge"), NOISE_BANDS, "valid") for row in noise_power])

    known = np.minimum(np.minimum(played, 1), (reference.passband @ IN_BANDS).clip(MIN_PLAYED))
    return echoes @ IN_BANDS / played, noise_power + (UNPLAYED_DOUBT * (1 / known - 1)) ** 2


# How far a driver strays from its calibration with age, heat and level, and from one unit to the next. These are shares
# of its parameters: of all its corners together, and of each parameter by itself.
TOGETHER_SDS, APART_SDS = np.zeros((2, len(response.NAMES)))
TOGETHER_SDS[response.CORNERS], TOGETHER_SDS[response.NOTCH] = 0.06, 0.12
APART_SDS[response.CORNERS], APART_SDS[response.DAMPINGS], APART_SDS[response.CAPSULES] = 0.04, 0.07, 0.1
# A bass control is a low shelf. These are the usual values and standard deviations of its gain in nepers, the
# logarithm of its middle frequency, and its damping, which is 2 for a shelf of the first order.
KNOB_USUAL, KNOB_SDS = np.transpose([(0.0, 0.5), (np.log(130), 0.4), (1.6, 0.25)])
STEP_SD_SHARE, MIN_STEP_SD_HZ = 1 / 3, 2.0  # as a rule, the onset's fit overstates its own error
MODAL_HZ = 110.0  # above it, the driver's phase hardly matters
USUAL_GAIN_HZ = 76.0  # Waterhouse's Sc/8V for 45 m³: in such a room the power gains 1 + this/f on average
GAIN_SD = 2.0  # in nepers. One band's is 0.9, but five neighbours share it
MIN_POWER_SD = 0.15
MIN_BUSY = 0.25  # of the expected power of the echoes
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
    usual_sd_hz, wide_sd_hz = np.hypot(np.array([STEP_SD_SHARE, 1]) * onset.cut_sd_hz, MIN_STEP_SD_HZ)
    modal, step_sd_hz = CENTRES_HZ < MODAL_HZ, wide_sd_hz if cause is Cause.EARLY_ECHO else usual_sd_hz
    softness = np.sqrt(load.noise + load.unheard + MIN_POWER_SD**2)[modal]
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
    busy = max(weights @ np.abs(echoes[0]) ** 2 / (weights @ model.usual_power), MIN_BUSY)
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
    errors = driver.covariance - np.outer(shared, shared) / (slopes @ shared + MIN_STEP_SD_HZ**2)
    used = np.flatnonzero(np.diag(driver.covariance))
    variances = (errors + np.outer(together, together) + np.diag(apart**2))[np.ix_(used, used)]
    strays: Floats = np.linalg.cholesky(variances).T @ np.eye(len(slopes))[used]
    return strays
