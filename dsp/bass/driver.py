"""The loudspeaker's own bass, fitted to a direct path.

A driver rings for 20 ms or more, and the floor's echo comes after 5. No gate can part the two, but a model can: a
loudspeaker's poles are few and broad, while a room's modes are many and narrow.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.dsp import fft
from wallsense.dsp.bass import response
from wallsense.dsp.bass.response import BOX, DISTANT_PORT, EXTRAS, NAMES, NUDGES, Part, high_pass
from wallsense.dsp.geometry import speed_of_sound
from wallsense.dsp.least_squares import least_squares
from wallsense.dsp.preprocessing.segment import LOW_HZ, PERIOD_S, TIMES_S, LowBand, to_samples, to_spectra
from wallsense.dsp.spectra import minimum_phase, ramp

BLUR = np.exp(-0.5 * (2 * np.pi * LOW_HZ * 4e-4) ** 2)  # keeps the midrange out of the fit, and does not ring
MIDRANGE = (LOW_HZ > 300) & (LOW_HZ < 700)
CABINET_S = np.array([-5e-4, 0.0, 5e-4, 1e-3])  # from the arrival: the taps that stand for the way round the cabinet
CABINET_SD = 0.3  # of the pulse's area, for each
# What else a direct path holds, a second, beside a pulse of area 1. Its driver's ringing begins at about 500.
MIN_SD = 8.0
DIFFRACTION_SD, DIFFRACTION_S = 50.0, 1.5e-3
ROOM_SD, ROOM_S = 30.0, 0.05
ROOM_M3, ROOM_DECAY_S, ROOM_MEAN_SD = 55.0, 0.07, 0.5  # for the mean of its echoes, which all have one sign
GATE_FADE_S = 5e-4
RINGING_S = 0.16  # by then a port at 35 Hz has died away
ROLL_OFF_KNOTS_HZ = np.geomspace(28, 300, 25)  # at which a take's roll-off is read
ROLL_OFF_OCTAVES = 0.3  # the standard deviation of the window over which it is read
MIN_ROLL_OFF_POWER = 1e-3  # a band that has rolled off by more than these 30 dB counts for less
MODES_FROM_S, MODAL_HZ = 0.03, 120.0  # from then on and below that, the room's modes ring singly
LOUD_MODE_POWER = 0.02  # beside the midrange's: a mode that rings this loud halves its band's weight
WINDOW_FADE_S = 0.05


@dataclass(frozen=True, slots=True, eq=False)
class Driver:
    parameters: Floats  # as `response.high_pass` takes them
    parts: tuple[Part, ...]  # those that this loudspeaker has
    covariance: Floats  # of the parameters' errors
    direct_path: Complexes  # at LOW_HZ, as modelled: the mean over the microphones
    misfit: float  # chi-squared, with the price of the parts

    @property
    def named(self) -> dict[str, float]:
        """The parameters of its parts, as a profile stores them."""
        used = {name for part in self.parts for name in part.priors}
        return {
            name: value for name, value in zip(NAMES, self.parameters.round(3).tolist(), strict=True) if name in used
        }

    def near_over_far(self, parameters: Floats, frequencies_hz: Floats) -> Complexes:
        """[..., frequencies]: what a distant port does to the sound at the microphones, and not to the room's."""
        notch = response.notch(parameters, frequencies_hz)
        return notch if DISTANT_PORT in self.parts else np.ones_like(notch)

    def far_gains(self, frequencies_hz: Floats) -> Floats:
        """Of the sound that goes out into the room, beside the midrange's."""
        near = high_pass(self.parameters, frequencies_hz)
        return np.abs(near / self.near_over_far(self.parameters, frequencies_hz))


def fit_gated(
    stored: LowBand, flight_s: float, gate_s: tuple[float, float], known: Mapping[str, float] | None = None
) -> Driver:
    """To a stored direct path, which holds nothing outside its gate.

    If the calibration has made the parameters `known`, only the cabinet is fitted. Otherwise it is a plain box.
    """
    start_s, end_s = gate_s[0] - flight_s + 2 * GATE_FADE_S, gate_s[1] - flight_s - 2 * GATE_FADE_S
    weights = ((start_s < TIMES_S) & (end_s > TIMES_S)) / np.sqrt(_own_variances())
    problem = _Problem(stored, flight_s, weights, np.zeros(len(LOW_HZ), complex), BLUR)
    if known:
        return problem.fit(response.parts_in(known), response.with_named(response.FLAT, known), held=True)
    return problem.add_part(BOX, None)


def fit_in_room(heard: LowBand, flight_s: float, first_echo_s: float, through: Complexes | float = 1.0) -> Driver:
    """To a take in the open. The room's echoes count as noise, around the mean that its image sources give.

    The loudspeaker's parts are chosen with the room's modes weighted out, or a part would be spent on one of them.
    That weighting favours the dips between the modes, so the last fit goes without it.

    Args:
        heard: The take, with the emission at time zero.
        flight_s, first_echo_s: When the direct sound and the room's first echo arrive.
        through: A filter [bins] that the sweep is supposed to have passed, and that is no part of the loudspeaker.
    """
    after_s = TIMES_S - (first_echo_s - flight_s)
    variances = _own_variances() + ROOM_SD**2 * ramp(1 + after_s / (2 * GATE_FADE_S)) * np.exp(-TIMES_S / ROOM_S)
    weights = ((TIMES_S > -ROOM_S) & (heard.lasts_s / 2 > TIMES_S)) / np.sqrt(variances)
    density = 4 * np.pi * speed_of_sound(20.0) ** 3 * flight_s / ROOM_M3
    room = to_spectra(density * TIMES_S * (after_s > 0) * np.exp(-TIMES_S / ROOM_DECAY_S))
    smooth, modes = _disturbances(heard)
    heard = replace(heard, passband=heard.passband * through)
    choosing, final = (
        _Problem(heard, flight_s, weights, room, BLUR * minimum_phase(power**-0.5))
        for power in (smooth + modes, smooth)
    )
    best = choosing.add_part(BOX, None)
    while missing := [part for part in EXTRAS if part not in best.parts]:
        rival = min((choosing.add_part(part, best) for part in missing), key=lambda fit: fit.misfit)
        if rival.misfit > best.misfit:
            break
        best = rival
    return replace(final.fit(best.parts, best.parameters), misfit=best.misfit)


def with_ringing(gated: Floats, origin: int, rate: int, driver: Driver, passband: Floats) -> Floats:
    """A direct path [microphones, samples] with what its gate and its sweep's `passband` took of the driver's bass."""
    size, length = round(PERIOD_S * rate), max(origin + round(RINGING_S * rate), gated.shape[1])
    model = driver.direct_path * BLUR * np.exp(-2j * np.pi * LOW_HZ * origin / rate)
    whole, played = fft.irfft(np.stack([model, model * passband]), size)[:, :length]
    steps, (first, last) = np.arange(length), np.flatnonzero(gated.any(0))[[0, -1]]
    opening, closing = ramp((steps - first) / (GATE_FADE_S * rate)), ramp((last - steps) / (GATE_FADE_S * rate))
    low = LowBand.cut(gated, rate, np.full(len(gated), origin), None).spectra
    missing = np.outer(microphone_shares(low, driver), opening * (whole - closing * played))
    ringing: Floats = np.pad(gated, ((0, 0), (0, length - gated.shape[1]))) + missing
    return ringing.astype(np.float32)


def microphone_shares(spectra: Complexes, driver: Driver) -> Floats:
    """Each microphone's signed level [microphones] in these direct paths at LOW_HZ, beside the mean level."""
    levels = np.linalg.norm(spectra * BLUR, axis=1)
    shares: Floats = polarities(spectra, driver.direct_path) * levels / levels.mean()
    return shares


def polarities(spectra: Complexes, against: Complexes) -> Floats:
    """±1 for each of the spectra [microphones, bins], by whether it is more like `against` [bins] or its opposite."""
    signs: Floats = np.sign((spectra * BLUR @ against.conj()).real)
    return signs


def _disturbances(heard: LowBand) -> tuple[Floats, Floats]:
    """The power [bins] of what disturbs the fit, beside that in the midrange: a smooth part, and the room's modes.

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
    # Noise of this power, beside the pulse's, would be as strong as the least error that the fit allows any sample.
    tolerated = MIN_SD**2 * np.sum(rung_out**2) * (PERIOD_S / len(TIMES_S)) ** 2
    smooth = (levels + means @ (noise / played.clip(0.01)) / tolerated) / levels[-1] + MIN_ROLL_OFF_POWER
    modes = modes / levels[-1] / LOUD_MODE_POWER * ramp(2 - LOW_HZ / MODAL_HZ)
    return np.interp(octaves, knots, np.minimum(smooth, 1)), modes


class _Problem:
    """Weighted least squares in time, for the driver's parameters, the cabinet's taps and the room's mean.

    The misfit passes the filter `colour`, and is then multiplied by `weights` at TIMES_S.
    """

    def __init__(self, heard: LowBand, flight_s: float, weights: Floats, room: Complexes, colour: Complexes) -> None:
        spectrum = polarities(heard.spectra, heard.spectra[0]) @ heard.spectra / len(heard.spectra)
        self._scale = (np.abs(spectrum[MIDRANGE]).mean() + 1e-30) * np.exp(-2j * np.pi * LOW_HZ * flight_s)
        self._heard, self._passband, self._colour = spectrum / self._scale, heard.passband, colour
        self._used = np.flatnonzero(weights)
        self._weights = weights[self._used]
        self._taps, self._room = np.exp(-2j * np.pi * np.outer(CABINET_S, LOW_HZ)), room

    def add_part(self, part: Part, so_far: Driver | None) -> Driver:
        """The best fit from any of the part's guesses."""
        parts, parameters = ((), response.FLAT) if so_far is None else (so_far.parts, so_far.parameters)
        fits = [self.fit((*parts, part), response.with_named(parameters, guess)) for guess in part.guesses]
        return min(fits, key=lambda fit: fit.misfit)

    def fit(self, parts: Sequence[Part], start: Floats, *, held: bool = False) -> Driver:
        """The nearest fit of a loudspeaker with these parts. If `held`, its parameters stay as they start."""
        priors = {NAMES.index(name): prior for part in parts for name, prior in part.priors.items()}
        free, count = list(priors), len(priors)
        sign = np.copysign(1, np.vdot(high_pass(start, LOW_HZ), self._heard * BLUR).real)  # an all-pass can turn it
        tap_priors = [*((sign * (tap_s == 0), CABINET_SD) for tap_s in CABINET_S), (sign, ROOM_MEAN_SD)]
        usual, sds = np.array([*priors.values(), *tap_priors], float).T
        lower, upper = np.full(len(usual), -np.inf), np.full(len(usual), np.inf)
        lower[:count], upper[:count] = response.MINIMA[free], response.MAXIMA[free]
        if DISTANT_PORT not in parts:
            lower[free.index(response.NOTCH)] = 0
        if held:
            lower[:count] = upper[:count] = start[free]

        def parameters(values: Floats) -> Floats:
            whole = start.copy()
            whole[free] = values[:count]
            return whole

        def paths(own: Floats) -> tuple[Complexes, Complexes]:
            """The loudspeaker's response at the microphones, and the room's mean echo of it."""
            near = high_pass(own, LOW_HZ)
            return near, self._room * (near / response.notch(own, LOW_HZ) if DISTANT_PORT in parts else near)

        def modelled(own: Floats, values: Floats) -> Complexes:
            near, echo = paths(own)
            spectra: Complexes = near * (values[count:-1] @ self._taps) + values[-1] * echo
            return spectra

        def weighed(spectra: Complexes) -> Floats:
            return to_samples(spectra * self._colour)[..., self._used] * self._weights

        def residuals(values: Floats) -> Floats:
            misfit = modelled(parameters(values), values) * self._passband - self._heard
            return np.append(weighed(misfit), (values - usual) / sds)

        def jacobian(values: Floats) -> Floats:
            own = parameters(values)
            by_driver = (modelled(own + np.diag(NUDGES)[free], values) - modelled(own, values)) / NUDGES[free, None]
            near, echo = paths(own)
            slopes = np.vstack([by_driver, near * self._taps, echo])
            return np.vstack([weighed(slopes * self._passband).T, np.diag(1 / sds)])

        fit = least_squares(residuals, np.append(start[free], usual[count:]), jacobian, (lower, upper), sds)
        own, covariance = parameters(fit.values), np.zeros((len(NAMES), len(NAMES)))
        covariance[np.ix_(free, free)] = np.linalg.inv(fit.curvature)[:count, :count]
        direct_path = high_pass(own, LOW_HZ) * (fit.values[count:-1] @ self._taps) * self._scale
        return Driver(own, tuple(parts), covariance, direct_path, fit.misfit + sum(part.price for part in parts))


def _own_variances() -> Floats:
    variances: Floats = MIN_SD**2 + (DIFFRACTION_SD * np.exp(-np.abs(TIMES_S) / DIFFRACTION_S)) ** 2
    return variances
