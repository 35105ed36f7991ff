"""The radiated power that a take implies, with the driver refitted as it was at that moment.

The `Reference` is the loudspeaker in free field, from its calibration. `echoes_at_array` divides a take by it, so that
the driver and the microphones cancel, and the pressure that the surroundings add is left. `measure_power` turns that
pressure into the radiated power.

In the deep bass, the near field is ten times the part of the pressure that carries power. A port whose tuning has
drifted by a few per cent turns the phase enough to double that part, or to cancel it. Two things show such a drift: the
step at the onset, and that a room's power is never negative and seldom far from the usual. A bass control that has been
turned since the calibration shows in the same two ways, and is fitted along with the drift.
"""

from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import lru_cache

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.dsp.bass import response
from wallsense.dsp.bass.driver import Driver, fit_gated, microphone_gains, with_ringing
from wallsense.dsp.bass.load import CENTRES_HZ, EDGES_HZ, Load, LoadModel, NearField, as_real
from wallsense.dsp.bass.onset import STEP_HZ, Onset, OnsetFitter, cut_hz_of
from wallsense.dsp.bass.response import NUDGES, high_pass
from wallsense.dsp.device import FULL_RANGE_HZ, DeviceModel
from wallsense.dsp.geometry import speed_of_sound
from wallsense.dsp.least_squares import least_squares
from wallsense.dsp.preprocessing.segment import LOW_HZ, PERIOD_S, TIMES_S, LowBand, to_samples, to_spectra
from wallsense.dsp.spectra import ramp, to_working_rate

# The reference.
ROLL_OFF_GRID_HZ = np.geomspace(20, 1000, 400)  # the frequencies at which a roll-off is sought
SHORT_SWEEP_START_HZ = 100.0  # some stored profiles were calibrated with a sweep that began here
SWEEP_EDGE_RATIO = 0.64  # a deconvolved sweep's band fades out at this fraction of its starting frequency,
SWEEP_EDGE_ORDER = 7  # as steeply as a high-pass of this order
STOPBAND_POWER = 0.01  # with less than this fraction of the midrange's power, the model replaces the stored samples

# The echoes.
LEAD_S = 0.04  # their window opens this long ahead of the direct sound. A sweep's harmonics lie further ahead
MIN_PLAYED_GAIN = 0.02  # a band is restored as if the deconvolution had kept at least this much of it
UNPLAYED_SD = 3.0  # the error of a band's pressure is this, times the part that was not played over the part that was
NOISE_WEIGHTS = np.hanning(7)[1:-1] / 3  # by which a band's noise is averaged with its neighbours'
# [LOW_BINS, bands]: the matrix that takes each band's mean, from the overlap of each bin with each band.
_OVERLAP_TOPS_HZ = np.minimum(EDGES_HZ[1:, None], LOW_HZ + 0.5 / PERIOD_S)
_OVERLAP_BOTTOMS_HZ = np.maximum(EDGES_HZ[:-1, None], LOW_HZ - 0.5 / PERIOD_S)
BAND_MEANS = ((_OVERLAP_TOPS_HZ - _OVERLAP_BOTTOMS_HZ).clip(0) / np.diff(EDGES_HZ)[:, None]).T

# How far a driver strays from its calibration with age, heat and level, and from one unit to the next. These are
# standard deviations, as fractions of its parameters: of all its corners together, and of each parameter by itself.
TOGETHER_SDS, APART_SDS = np.zeros((2, len(response.NAMES)))
TOGETHER_SDS[response.CORNERS], TOGETHER_SDS[response.NOTCH] = 0.06, 0.12
APART_SDS[response.CORNERS], APART_SDS[response.DAMPINGS], APART_SDS[response.CAPSULES] = 0.04, 0.07, 0.1
# A bass control is a low shelf. Its parameters are its gain in nepers, the logarithm of its middle frequency in hertz,
# and its damping, which is 2 for a shelf of the first order.
CONTROL_MEANS = np.array([0.0, np.log(130), 1.6])
CONTROL_SDS = np.array([0.5, 0.4, 0.25])

# The fit of those unknowns.
FITTED_HZ = np.append(CENTRES_HZ, STEP_HZ)
STEP_SD_FRACTION = 1 / 3  # the onset fit usually overstates its error, so this much of it is used
MIN_STEP_SD_HZ = 2.0
MODAL_HZ = 110.0  # the prior on the power is used below this. Higher up, the driver's phase hardly matters
USUAL_GAIN_HZ = 76.0  # Waterhouse's Sc/8V for a room of 45 m³, in which the power gains 1 + this/f on average
GAIN_SD = 2.0  # of the logarithm of a band's gain about that. It is really 0.9, but five neighbours vary together
MIN_POWER_SD = 0.15  # the least error of a band's power gain that the prior allows for
MIN_ECHO_POWER_RATIO = 0.25  # for its error, a place counts as having at least this fraction of the usual echo power
NUDGE = 1e-3  # the step of the numerical derivatives, in standard deviations


class StepCause(Enum):
    """What may have made the step at the onset, besides the driver's drift."""

    DRIFT_ALONE = auto()
    EARLY_ECHO = auto()  # from a very near surface. The onset fit's error is then taken in full
    BASS_CONTROL = auto()


@dataclass(frozen=True, slots=True, eq=False)
class Power:
    """The radiated power in each band of CENTRES_HZ, over that in free field."""

    gains: Floats  # [bands]
    sds: Floats  # [bands]: their standard deviations
    noise: Floats  # [bands]: the power of the error in the mean pressure
    deviance: float  # of the driver's change and of the gains, under their priors
    complexity: float  # Occam's penalty for the unknowns: twice the logarithm of how far the take narrowed them
    control_db: float = 0.0  # the gain of the bass control that was divided out


class Reference:
    """The bass of a device's one loudspeaker in free field.

    Attributes:
        driver: The model of the loudspeaker's own response.
        passband: [LOW_BINS]: the gain with which the calibration's sweep gave the true response.
        direct_path: [microphones, LOW_BINS], with all of the driver's ringing.
        far_field: [microphones, LOW_BINS]: the loudspeaker's pressure at 1 m, as each capsule would hear it.
        far_gains: [bands]: the gain of the sound that goes into the room, over the midrange's.
        drift_directions: [directions, parameters]: the independent ways in which the driver may differ from `driver`,
            each by one standard deviation.
        load_model: How the pressure at this array relates to the load on this cone.
        onsets: Fits the onsets of this device's takes.
    """

    def __init__(self, device: DeviceModel, stored_path: Floats) -> None:
        calibration, rate = device.loudspeaker.calibration, device.sample_rate
        origin, speed = calibration.origin_sample, speed_of_sound(20.0)
        origins = np.full(len(stored_path), origin)
        gated = LowBand.cut(stored_path, rate, origins, None)
        flight_s = float(np.linalg.norm(device.microphones_m - device.loudspeaker.position_m, axis=1).mean()) / speed
        first_s, last_s = (np.flatnonzero(stored_path.any(0))[[0, -1]] - origin) / rate

        def fit_under(passband: Floats) -> Driver:
            swept = replace(gated, passband=passband + 0j)
            return fit_gated(swept, flight_s, (first_s, last_s), calibration.bass_model)

        fits = [(fit_under(passband), passband) for passband in _passbands(device.loudspeaker.range_hz[0])]
        driver, self.passband = min(fits, key=lambda fit: fit[0].misfit)
        self.driver, self.far_gains = driver, driver.far_gains(CENTRES_HZ)
        self.drift_directions = _drift_directions(driver)

        whole_path = with_ringing(stored_path, origin, rate, driver, self.passband)
        self.direct_path = _modelled_in_stopband(LowBand.cut(whole_path, rate, origins, None).spectra, driver)
        near = NearField.of(device)
        self.load_model = LoadModel(near)
        near_over_far = near.direct(2 * np.pi * LOW_HZ / speed) * driver.near_over_far(driver.parameters, LOW_HZ)
        self.far_field = self.direct_path / near_over_far + 1e-30
        on_table = None if calibration.on_table is None else to_working_rate(calibration.on_table, origin, rate)
        self.onsets = OnsetFitter(to_working_rate(whole_path, origin, rate), on_table, rate)

    def first_reaches_hz(self, level_db: float) -> float:
        """The lowest frequency at which the sound that goes into the room has this level, relative to the midrange."""
        gains = np.append(self.driver.far_gains(ROLL_OFF_GRID_HZ[:-1]), 1)
        return float(ROLL_OFF_GRID_HZ[np.argmax(gains > 10 ** (level_db / 20))])


def reference_for(device: DeviceModel) -> Reference | None:
    """Fit the reference. There is none without a calibrated direct path, or for a remote loudspeaker."""
    direct_path = device.loudspeaker.calibration.direct_path
    if direct_path is None or device.loudspeaker.is_remote:
        return None
    return Reference(device, direct_path)


def _passbands(lowest_hz: float) -> list[Floats]:
    """The passband [LOW_BINS] of each sweep that the calibration may have used, since a profile does not say which.

    That sweep reached the deep bass, or began at 100 Hz, or began at the bottom of the loudspeaker's range.
    """
    starts_hz = [hz for hz in dict.fromkeys((SHORT_SWEEP_START_HZ, lowest_hz)) if hz > FULL_RANGE_HZ[0]]
    edges = [1 / (1 + (SWEEP_EDGE_RATIO * hz / np.maximum(LOW_HZ, 1)) ** SWEEP_EDGE_ORDER) for hz in starts_hz]
    return [np.ones(len(LOW_HZ)), *edges]


def _modelled_in_stopband(direct_path: Complexes, driver: Driver) -> Complexes:
    """The direct path [microphones, LOW_BINS], blended into the driver's model far below the roll-off.

    A gate leaves a small error at all frequencies, which would outweigh the loudspeaker down there.
    """
    modelled = np.outer(microphone_gains(direct_path, driver), driver.direct_path)
    power = np.abs(high_pass(driver.parameters, LOW_HZ)) ** 2
    blended: Complexes = modelled + (direct_path - modelled) * power / (power + STOPBAND_POWER)
    return blended


def _drift_directions(driver: Driver) -> Floats:
    """A square root [directions, parameters] of the covariance of the driver's drift and of its model's errors."""
    together, apart = TOGETHER_SDS * driver.parameters, APART_SDS * driver.parameters
    # The calibration has measured the step at the onset, so the model's errors are conditioned on leaving that alone.
    nudged = high_pass(driver.parameters + np.diag(NUDGES), STEP_HZ)
    step_slopes = cut_hz_of(nudged / high_pass(driver.parameters, STEP_HZ)) / NUDGES
    with_step = driver.covariance @ step_slopes
    errors = driver.covariance - np.outer(with_step, with_step) / (step_slopes @ with_step + MIN_STEP_SD_HZ**2)
    used = np.flatnonzero(np.diag(driver.covariance))
    covariance = (errors + np.outer(together, together) + np.diag(apart**2))[np.ix_(used, used)]
    directions: Floats = np.linalg.cholesky(covariance).T @ np.eye(len(step_slopes))[used]
    return directions


def echoes_at_array(heard: LowBand, reference: Reference) -> tuple[Complexes, Floats]:
    """The pressure [beams, bands] less the direct sound's, in units of the far field at 1 m, and its error's power.

    The room has rung out halfway through the responses, so their second half shows the noise of the first.
    """
    half_s = (heard.lasts_s + LEAD_S) / 2
    residual = to_samples(heard.spectra - reference.direct_path * heard.passband)
    echo_window, noise_window = (
        ramp((TIMES_S - start_s + LEAD_S) / (LEAD_S / 2)) * ramp((start_s + half_s - LEAD_S - TIMES_S) / (half_s / 3))
        for start_s in (0, half_s)
    )
    played = (to_spectra(to_samples(heard.passband) * echo_window).real @ BAND_MEANS).clip(MIN_PLAYED_GAIN)
    beams = reference.load_model.near.beams
    echoes = beams @ (to_spectra(residual * echo_window) / reference.far_field)
    noise = beams @ (to_spectra(residual * noise_window) / reference.far_field)
    independent_values = 1 + np.diff(EDGES_HZ) * half_s * 0.7  # in a band's mean: its width times the window's length
    noise_power = np.abs(noise) ** 2 @ BAND_MEANS / independent_values / played**2
    noise_power = np.array([np.convolve(np.pad(row, 2, "edge"), NOISE_WEIGHTS, "valid") for row in noise_power])

    played_in_both = np.minimum(np.minimum(played, 1), (reference.passband @ BAND_MEANS).clip(MIN_PLAYED_GAIN))
    echo_means = echoes.real @ BAND_MEANS + 1j * (echoes.imag @ BAND_MEANS)  # the matrix is large, and stays real
    return echo_means / played, noise_power + (UNPLAYED_SD * (1 / played_in_both - 1)) ** 2


def measure_power(
    echoes: Complexes, noise: Floats, load: Load, onset: Onset, reference: Reference, cause: StepCause
) -> Power:
    """The power under one cause, with the driver's drift and any bass control fitted and divided out.

    Args:
        echoes, noise: As `echoes_at_array` gives them.
        load: The reference's Wiener filter for that noise.
        onset: The fit of the same take's onset.
        reference: The loudspeaker in free field.
        cause: What else is allowed to explain the step at the onset.
    """
    model, driver, directions = reference.load_model, reference.driver, reference.drift_directions
    has_control, drifts = cause is StepCause.BASS_CONTROL, len(directions)
    count = drifts + len(CONTROL_SDS) if has_control else drifts  # of the unknowns, which are in standard deviations
    usual_step_sd_hz = np.hypot(STEP_SD_FRACTION * onset.cut_sd_hz, MIN_STEP_SD_HZ)
    step_sd_hz = np.hypot(onset.cut_sd_hz, MIN_STEP_SD_HZ) if cause is StepCause.EARLY_ECHO else usual_step_sd_hz
    modal = CENTRES_HZ < MODAL_HZ
    gain_errors = np.sqrt(load.noise_variance + load.unheard_variance + MIN_POWER_SD**2)[modal]
    usual_gains = np.hypot(1 + USUAL_GAIN_HZ / CENTRES_HZ[modal], gain_errors)  # so an unplayed band is not unusual

    calibrated_response = high_pass(driver.parameters, FITTED_HZ)
    calibrated_port = driver.near_over_far(driver.parameters, CENTRES_HZ)
    pressure = echoes + model.free_field * calibrated_port
    nudges = NUDGE * np.eye(count + 1, count)

    @lru_cache(maxsize=1)  # the fit asks for the residuals and then for their slopes at the same point
    def evaluate(*point: float) -> tuple[Floats, Floats]:
        """The power gains and the residuals, in a row for a nudge of each unknown, and a last for the point itself."""
        unknowns = point + nudges
        parameters = driver.parameters + unknowns[:, :drifts] @ directions
        near_change = high_pass(parameters, FITTED_HZ) / calibrated_response
        if has_control:
            near_change = near_change * _low_shelf(CONTROL_MEANS + CONTROL_SDS * unknowns[:, drifts:])
        port = driver.near_over_far(parameters, CENTRES_HZ)
        far_change = near_change[:, :-1] * calibrated_port / port
        gains = 1 + as_real(pressure / far_change[:, None] - model.free_field * port[:, None]) @ load.wiener

        step_residuals = (onset.cut_hz - cut_hz_of(near_change[:, -1:])[:, None]) / step_sd_hz
        # Noise can make a gain negative, so it is bent to stay positive before its logarithm is taken.
        positive = gain_errors * np.logaddexp(0, np.maximum(gains[:, modal] / gain_errors, -300))
        return gains, np.concatenate([unknowns, step_residuals, np.log(positive / usual_gains) / GAIN_SD], 1)

    def slopes(rows: Floats) -> Floats:
        return (rows[:-1] - rows[-1:]) / NUDGE

    fit = least_squares(
        lambda point: evaluate(*point)[1][-1], np.zeros(count), lambda point: slopes(evaluate(*point)[1]).T
    )
    nudged_gains, _ = evaluate(*fit.values)
    gains, gain_slopes = nudged_gains[-1], slopes(nudged_gains)

    # What the array cannot hear of the load grows with the echoes: a bookcase has more of them than a stand.
    weights = 1 / (1 + noise[0])
    echo_power_ratio = max(weights @ np.abs(echoes[0]) ** 2 / (weights @ model.usual_power), MIN_ECHO_POWER_RATIO)
    variances = (
        echo_power_ratio * load.unheard_variance
        + load.noise_variance
        + np.sum(gain_slopes * np.linalg.solve(fit.curvature, gain_slopes), 0)
        + (model.near.distance_sd * (gains - 1)) ** 2
    )
    return Power(
        gains=gains,
        sds=np.sqrt(variances),
        noise=noise[0],
        deviance=fit.misfit + onset.treble_deviance + 2 * np.log(step_sd_hz / usual_step_sd_hz),
        complexity=float(np.linalg.slogdet(fit.curvature)[1]),
        control_db=20 / np.log(10) * CONTROL_SDS[0] * fit.values[drifts] if has_control else 0.0,
    )


def _low_shelf(controls: Floats) -> Complexes:
    """The responses [count, FITTED_HZ] of bass controls with these parameters [count, 3]."""
    nepers, log_hz, damping = controls.T[..., None]
    s, spread = 1j * FITTED_HZ / np.exp(log_hz), np.exp(nepers / 4)
    shelf: Complexes = (s * (s + damping * spread) + spread**2) / (s * (s + damping / spread) + spread**-2)
    return shelf
