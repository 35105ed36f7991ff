"""Fitting the model of a loudspeaker's own bass to its direct path.

A driver rings for 20 ms or more, and the floor's echo comes after 5. No gate can separate the two, but a model can: a
loudspeaker's poles are few and broad, while a room's modes are many and narrow.

The calibration calls `fit_in_room` on its take in the open, and stores the parameters. `fit_gated` recovers the model
from a stored direct path. `with_ringing` uses either to put back what the gate cut off.

The fits are weighted least squares on the impulse response, scaled so that its direct pulse has an area of 1.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.dsp import fft
from wallsense.dsp.bass import response
from wallsense.dsp.bass.response import BOX, DISTANT_PORT, EXTRA_COMPONENTS, NAMES, NUDGES, Component, high_pass
from wallsense.dsp.geometry import speed_of_sound
from wallsense.dsp.least_squares import least_squares
from wallsense.dsp.preprocessing.segment import LOW_HZ, PERIOD_S, TIMES_S, LowBand, to_samples, to_spectra
from wallsense.dsp.spectra import minimum_phase, ramp

# A Gaussian low-pass, which keeps the midrange out of the fit and does not ring.
LOW_PASS = np.exp(-0.5 * (2 * np.pi * LOW_HZ * 4e-4) ** 2)
MIDRANGE = (LOW_HZ > 300) & (LOW_HZ < 700)  # the bins by which a response is scaled
GATE_FADE_S = 5e-4  # the fade at each end of a stored direct path
RINGING_S = 0.16  # a direct path is extended to this length, by which a port at 35 Hz has died away

# The way round the cabinet is fitted as a short filter, with taps at these times from the arrival.
CABINET_TAPS_S = np.array([-5e-4, 0.0, 5e-4, 1e-3])
CABINET_TAP_SD = 0.3  # the prior standard deviation of each tap

# The standard deviations, in 1/s, of what the model leaves out. For comparison, a driver's ringing begins at about 500.
MIN_SD = 8.0  # at any time
DIFFRACTION_SD, DIFFRACTION_S = 50.0, 1.5e-3  # near the arrival, and the time in which that falls by a factor of e
ROOM_SD, ROOM_S = 30.0, 0.05  # after the first echo, and the time in which its variance falls by a factor of e

# A room's echoes all have the same sign, so their mean is not zero. It is modelled on a room of this volume and decay.
ROOM_M3, ROOM_DECAY_S = 55.0, 0.07
ROOM_MEAN_SD = 0.5  # the prior standard deviation of that mean's gain

# The weighting of a take by frequency.
ROLL_OFF_KNOTS_HZ = np.geomspace(28, 300, 25)  # its roll-off is read at these frequencies,
ROLL_OFF_OCTAVES = 0.3  # each through a Gaussian window with this standard deviation
MIN_ROLL_OFF_POWER = 1e-3  # a band that has rolled off by more than these 30 dB counts for less
MODES_FROM_S, MODAL_HZ = 0.03, 120.0  # after this time and below this frequency, the room's modes ring singly
LOUD_MODE_POWER = 0.02  # a mode that rings with this fraction of the midrange's power halves its band's weight
WINDOW_FADE_S = 0.05  # of the windows in which the modes and the noise are read


@dataclass(frozen=True, slots=True, eq=False)
class Driver:
    """The fitted bass response of a loudspeaker."""

    parameters: Floats  # as `response.high_pass` takes them
    components: tuple[Component, ...]  # those that this loudspeaker has
    covariance: Floats  # [NAMES, NAMES], of the parameters' errors
    direct_path: Complexes  # [LOW_BINS], as modelled: the mean over the microphones
    misfit: float  # chi-squared, plus the penalties of the components

    @property
    def named(self) -> dict[str, float]:
        """The parameters of its components, as a profile stores them."""
        used = {name for component in self.components for name in component.priors}
        values = self.parameters.round(3).tolist()
        return {name: value for name, value in zip(NAMES, values, strict=True) if name in used}

    def near_over_far(self, parameters: Floats, frequencies_hz: Floats) -> Complexes:
        """The filter [..., frequencies] by which a distant port changes the sound at the array, but not in the room."""
        if DISTANT_PORT in self.components:
            return response.notch(parameters, frequencies_hz)
        return np.ones((*parameters.shape[:-1], len(frequencies_hz)), complex)

    def far_gains(self, frequencies_hz: Floats) -> Floats:
        """The gains [frequencies] of the sound that goes out into the room, over the midrange's."""
        near = high_pass(self.parameters, frequencies_hz)
        return np.abs(near / self.near_over_far(self.parameters, frequencies_hz))


def fit_gated(
    stored: LowBand, flight_s: float, gate_s: tuple[float, float], bass_model: Mapping[str, float] | None = None
) -> Driver:
    """Fit a stored direct path, which arrives at `flight_s` and holds nothing outside the times of `gate_s`.

    If the calibration has stored its `bass_model`, only the cabinet's taps are fitted. Otherwise a plain box is.
    """
    start_s, end_s = gate_s[0] - flight_s + 2 * GATE_FADE_S, gate_s[1] - flight_s - 2 * GATE_FADE_S
    weights = ((start_s < TIMES_S) & (end_s > TIMES_S)) / np.sqrt(_direct_path_variances())
    problem = _Problem(stored, flight_s, weights, np.zeros(len(LOW_HZ), complex), LOW_PASS)
    if bass_model:
        return problem.fit(
            response.components_in(bass_model), response.with_named(response.FLAT, bass_model), held=True
        )
    return problem.add_component(BOX, None)


def fit_in_room(heard: LowBand, flight_s: float, first_echo_s: float, through: Complexes | float = 1.0) -> Driver:
    """Fit a take in the open. The room's echoes count as noise, around the mean that its image sources give.

    The loudspeaker's components are chosen with the room's modes weighted out, or one would be spent on a mode.
    That weighting favours the dips between the modes, so the last fit goes without it.

    Args:
        heard: The take, with the emission at time zero.
        flight_s, first_echo_s: When the direct sound and the room's first echo arrive.
        through: A filter [bins] that the sweep is supposed to have passed, and that is no part of the loudspeaker.
    """
    after_s = TIMES_S - (first_echo_s - flight_s)
    variances = _direct_path_variances() + ROOM_SD**2 * ramp(1 + after_s / (2 * GATE_FADE_S)) * np.exp(
        -TIMES_S / ROOM_S
    )
    weights = ((TIMES_S > -ROOM_S) & (heard.lasts_s / 2 > TIMES_S)) / np.sqrt(variances)
    density = 4 * np.pi * speed_of_sound(20.0) ** 3 * flight_s / ROOM_M3
    room = to_spectra(density * TIMES_S * (after_s > 0) * np.exp(-TIMES_S / ROOM_DECAY_S))
    smooth, modes = _disturbances(heard)
    heard = replace(heard, passband=heard.passband * through)
    choosing = _Problem(heard, flight_s, weights, room, LOW_PASS * minimum_phase((smooth + modes) ** -0.5))
    final = _Problem(heard, flight_s, weights, room, LOW_PASS * minimum_phase(smooth**-0.5))

    best = choosing.add_component(BOX, None)
    while missing := [component for component in EXTRA_COMPONENTS if component not in best.components]:
        rival = min((choosing.add_component(component, best) for component in missing), key=lambda fit: fit.misfit)
        if rival.misfit > best.misfit:
            break
        best = rival
    return replace(final.fit(best.components, best.parameters), misfit=best.misfit)


def with_ringing(gated: Floats, origin: int, rate: int, driver: Driver, passband: Floats) -> Floats:
    """A gated direct path [microphones, samples], plus the bass that its gate and its sweep's `passband` took off."""
    size, length = round(PERIOD_S * rate), max(origin + round(RINGING_S * rate), gated.shape[1])
    model = driver.direct_path * LOW_PASS * np.exp(-2j * np.pi * LOW_HZ * origin / rate)
    whole, played = fft.irfft(np.stack([model, model * passband]), size)[:, :length]
    times = np.arange(length)
    first, last = np.flatnonzero(gated.any(0))[[0, -1]]
    opening, closing = ramp((times - first) / (GATE_FADE_S * rate)), ramp((last - times) / (GATE_FADE_S * rate))
    low = LowBand.cut(gated, rate, np.full(len(gated), origin), None).spectra
    missing = np.outer(microphone_gains(low, driver), opening * (whole - closing * played))
    ringing: Floats = np.pad(gated, ((0, 0), (0, length - gated.shape[1]))) + missing
    return ringing.astype(np.float32)


def microphone_gains(spectra: Complexes, driver: Driver) -> Floats:
    """The signed level [microphones] of each direct path [microphones, LOW_BINS], over their mean level."""
    levels = np.linalg.norm(spectra * LOW_PASS, axis=1)
    gains: Floats = _polarities(spectra, driver.direct_path) * levels / levels.mean()
    return gains


def _polarities(spectra: Complexes, against: Complexes) -> Floats:
    """±1 for each of the spectra [microphones, bins], by whether it is more like `against` [bins] or its opposite."""
    signs: Floats = np.sign((spectra * LOW_PASS @ against.conj()).real)
    return signs


def _disturbances(heard: LowBand) -> tuple[Floats, Floats]:
    """The power [LOW_BINS] of what disturbs the fit, over that in the midrange: a smooth part, and the room's modes.

    The echoes have the loudspeaker's roll-off too, so they hide little below it. That band can count for more, until
    the noise takes over.
    """
    samples, half_s = to_samples(heard.spectra), heard.lasts_s / 2
    ringing = ramp(TIMES_S / MODES_FROM_S - 1) * ramp((half_s - TIMES_S) / WINDOW_FADE_S)
    rung_out = ramp((TIMES_S - half_s) / WINDOW_FADE_S) * ramp((heard.lasts_s - TIMES_S) / WINDOW_FADE_S)
    power, modes, noise = (np.mean(np.abs(to_spectra(samples * window)) ** 2, 0) for window in (1, ringing, rung_out))

    played = np.abs(heard.passband) ** 2
    octaves, knots = np.log2(np.maximum(LOW_HZ, ROLL_OFF_KNOTS_HZ[0])), np.log2(ROLL_OFF_KNOTS_HZ)
    means = np.exp(-0.5 * ((knots[:, None] - octaves) / ROLL_OFF_OCTAVES) ** 2) * played / np.maximum(LOW_HZ, 1)
    means /= means.sum(1, keepdims=True)
    levels = np.exp(means @ np.log(power / played.clip(0.01) + 1e-30))
    # Noise of this power, over the pulse's, would be as strong as the least error that the fit allows any sample.
    tolerated = MIN_SD**2 * np.sum(rung_out**2) * (PERIOD_S / len(TIMES_S)) ** 2
    smooth = (levels + means @ (noise / played.clip(0.01)) / tolerated) / levels[-1] + MIN_ROLL_OFF_POWER
    modes = modes / levels[-1] / LOUD_MODE_POWER * ramp(2 - LOW_HZ / MODAL_HZ)
    return np.interp(octaves, knots, np.minimum(smooth, 1)), modes


class _Problem:
    """Weighted least squares in time, for the driver's parameters, the cabinet's taps and the room's mean.

    The residual passes the filter `whitening`, and is then multiplied by `weights` at TIMES_S.
    """

    def __init__(self, heard: LowBand, flight_s: float, weights: Floats, room: Complexes, whitening: Complexes) -> None:
        spectrum = _polarities(heard.spectra, heard.spectra[0]) @ heard.spectra / len(heard.spectra)
        self._scale = (np.abs(spectrum[MIDRANGE]).mean() + 1e-30) * np.exp(-2j * np.pi * LOW_HZ * flight_s)
        self._heard, self._passband, self._whitening = spectrum / self._scale, heard.passband, whitening
        self._used = np.flatnonzero(weights)
        self._weights = weights[self._used]
        self._taps, self._room = np.exp(-2j * np.pi * np.outer(CABINET_TAPS_S, LOW_HZ)), room

    def add_component(self, component: Component, so_far: Driver | None) -> Driver:
        """The best fit with this component added, from any of its guesses."""
        components, parameters = ((), response.FLAT) if so_far is None else (so_far.components, so_far.parameters)
        fits = [
            self.fit((*components, component), response.with_named(parameters, guess)) for guess in component.guesses
        ]
        return min(fits, key=lambda fit: fit.misfit)

    def fit(self, components: Sequence[Component], start: Floats, *, held: bool = False) -> Driver:
        """The nearest fit of a loudspeaker with these components. If `held`, its parameters stay as they start."""
        priors = {NAMES.index(name): prior for component in components for name, prior in component.priors.items()}
        # The unknowns are the `count` free parameters, then the cabinet's taps, then the gain of the room's mean.
        free, count = list(priors), len(priors)
        sign = np.copysign(1, np.vdot(high_pass(start, LOW_HZ), self._heard * LOW_PASS).real)  # an all-pass inverts
        tap_priors = [*((sign * (tap_s == 0), CABINET_TAP_SD) for tap_s in CABINET_TAPS_S), (sign, ROOM_MEAN_SD)]
        usual, sds = np.array([*priors.values(), *tap_priors], float).T
        lower, upper = np.full(len(usual), -np.inf), np.full(len(usual), np.inf)
        lower[:count], upper[:count] = response.MINIMA[free], response.MAXIMA[free]
        if DISTANT_PORT not in components:
            lower[free.index(response.NOTCH)] = 0
        if held:
            lower[:count] = upper[:count] = start[free]

        def parameters(values: Floats) -> Floats:
            whole = start.copy()
            whole[free] = values[:count]
            return whole

        def paths(trial: Floats) -> tuple[Complexes, Complexes]:
            """The loudspeaker's response at the microphones, and the room's mean echo of it."""
            near = high_pass(trial, LOW_HZ)
            return near, self._room * (near / response.notch(trial, LOW_HZ) if DISTANT_PORT in components else near)

        def modelled(trial: Floats, values: Floats) -> Complexes:
            near, echo = paths(trial)
            spectra: Complexes = near * (values[count:-1] @ self._taps) + values[-1] * echo
            return spectra

        def weighted(spectra: Complexes) -> Floats:
            return to_samples(spectra * self._whitening)[..., self._used] * self._weights

        def residuals(values: Floats) -> Floats:
            misfit = modelled(parameters(values), values) * self._passband - self._heard
            return np.append(weighted(misfit), (values - usual) / sds)

        def jacobian(values: Floats) -> Floats:
            trial = parameters(values)
            by_driver = (modelled(trial + np.diag(NUDGES)[free], values) - modelled(trial, values)) / NUDGES[free, None]
            near, echo = paths(trial)
            slopes = np.vstack([by_driver, near * self._taps, echo])
            return np.vstack([weighted(slopes * self._passband).T, np.diag(1 / sds)])

        fit = least_squares(residuals, np.append(start[free], usual[count:]), jacobian, (lower, upper), sds)
        fitted, covariance = parameters(fit.values), np.zeros((len(NAMES), len(NAMES)))
        covariance[np.ix_(free, free)] = np.linalg.inv(fit.curvature)[:count, :count]
        direct_path = high_pass(fitted, LOW_HZ) * (fit.values[count:-1] @ self._taps) * self._scale
        return Driver(
            fitted,
            tuple(components),
            covariance,
            direct_path,
            fit.misfit + sum(component.penalty for component in components),
        )


def _direct_path_variances() -> Floats:
    """The variance [SAMPLES] of what a direct path holds besides the model, at TIMES_S."""
    variances: Floats = MIN_SD**2 + (DIFFRACTION_SD * np.exp(-np.abs(TIMES_S) / DIFFRACTION_S)) ** 2
    return variances
