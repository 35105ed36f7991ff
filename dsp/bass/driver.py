"""The loudspeaker's own bass: a high-pass filter, and its fit to a direct path.

A driver rings for 20 ms or more, and the floor's echo comes after 5. No gate can part the two, but a model can: a
sealed box is one second-order section and a ported one is two, while a room's modes are many and narrow.
"""

from dataclasses import dataclass

import numpy as np

from wallsense.dsp import fft
from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.geometry import speed_of_sound
from wallsense.dsp.least_squares import least_squares
from wallsense.dsp.preprocessing.low_band import LOW_HZ, PERIOD_S, TIMES_S, LowBand, to_samples, to_spectra
from wallsense.dsp.spectra import ramp

# Each parameter's usual value, its deviation and its least. A corner that a loudspeaker lacks lies at 0 Hz.
USUAL, USUAL_SDS, LEAST = np.transpose(
    [
        (80.0, 60.0, 0.0),  # the corner of the cone, in hertz
        (0.0, 60.0, 0.0),  # of a port or a passive radiator
        (0.0, 20.0, 0.0),  # of a filter that protects the driver
        (0.0, 40.0, 0.0),  # of the capsules, which is of the first order
        (1.3, 0.5, 0.3),  # the damping, 1/Q, of the first three
        (1.3, 0.6, 0.3),
        (1.4, 0.2, 0.3),
        (0.0, 500.0, 0.0),  # the square of the frequency at which a passive radiator makes a notch
    ]
)
SEALED, PORTED = np.array([[100.0, 5, 5, 10, 1.3, 1.3, 1.4, 10], [60.0, 50, 5, 10, 1.7, 0.8, 1.4, 10]])  # first guesses
NOTCH_WIDTH_HZ = 2.0
NUDGES = 1e-5 * USUAL_SDS
AN_OCTAVE_LOWER = np.array([0.5, 0.5, 0.5, 0.5, 1, 1, 1, 1])
BLUR = np.exp(-0.5 * (2 * np.pi * LOW_HZ * 4e-4) ** 2)  # keeps the midrange out of the fit, and does not ring
CABINET_S = np.array([-5e-4, 0.0, 5e-4, 1e-3])  # from the arrival: the taps that stand for the way round the cabinet
CABINET_SD = 0.3  # of the pulse's area, for each
# What else a direct path holds, a second, beside a pulse of area 1. Its driver's ringing begins at about 500.
LEAST_SD = 8.0
DIFFRACTION_SD, DIFFRACTION_S = 50.0, 1.5e-3
ROOM_SD, ROOM_S = 30.0, 0.05
ROOM_M3, ROOM_DECAY_S, ROOM_MEAN_SD = 55.0, 0.07, 0.5  # for the mean of its echoes, which all have one sign
GATE_FADE_S = 5e-4
RINGING_S = 0.16  # by then a port at 35 Hz has died away


@dataclass(frozen=True, slots=True, eq=False)
class Driver:
    parameters: Floats  # in the order of USUAL
    covariance: Floats  # of their errors
    direct_path: Complexes  # at LOW_HZ, as modelled: the mean over the microphones
    misfit: float


def high_pass(parameters: Floats, frequencies_hz: Floats) -> Complexes:
    """[..., frequencies], for parameters [..., 8]."""
    s = 1j * np.maximum(frequencies_hz, 0.1)
    own = np.moveaxis(parameters, -1, 0)[..., None]
    corners = own[:4] * (1 / s)
    cone, port, guard = 1 + (own[4:7] + corners[:3]) * corners[:3]
    response: Complexes = (1 + own[7] / (s * (s + NOTCH_WIDTH_HZ))) / (cone * port * guard * (1 + corners[3]))
    return response


def fit_gated(stored: LowBand, flight_s: float, gate_s: tuple[float, float]) -> Driver:
    """To a stored direct path, which holds nothing outside its gate."""
    start_s, end_s = gate_s[0] - flight_s + 2 * GATE_FADE_S, gate_s[1] - flight_s - 2 * GATE_FADE_S
    weights = ((start_s < TIMES_S) & (end_s > TIMES_S)) / np.sqrt(_own_variances())
    return _Problem(stored, flight_s, weights, np.zeros(len(LOW_HZ), complex)).best(BLUR, SEALED, PORTED)


def fit_in_room(heard: LowBand, flight_s: float, first_echo_s: float) -> Driver:
    """To a take in the open. The room's echoes count as noise, around the mean that its image sources give."""
    after_s = TIMES_S - (first_echo_s - flight_s)
    variances = _own_variances() + ROOM_SD**2 * ramp(1 + after_s / (2 * GATE_FADE_S)) * np.exp(-TIMES_S / ROOM_S)
    weights = ((TIMES_S > -ROOM_S) & (heard.lasts_s / 2 > TIMES_S)) / np.sqrt(variances)
    density = 4 * np.pi * speed_of_sound(20.0) ** 3 * flight_s / ROOM_M3
    room = to_spectra(density * TIMES_S * (after_s > 0) * np.exp(-TIMES_S / ROOM_DECAY_S))
    problem = _Problem(heard, flight_s, weights, room)
    first = problem.best(BLUR, SEALED, PORTED)
    # The echoes have the driver's roll-off too, so they hide little below it. That band can count for more.
    flattened = high_pass(first.parameters * AN_OCTAVE_LOWER, LOW_HZ) / high_pass(first.parameters, LOW_HZ)
    return problem.best(BLUR * flattened, first.parameters)


def with_ringing(gated: Floats, origin: int, rate: int, driver: Driver, passband: Floats) -> Floats:
    """A direct path [microphones, samples] with what its gate and its sweep's `passband` took of the driver's bass."""
    size, length = round(PERIOD_S * rate), max(origin + round(RINGING_S * rate), gated.shape[1])
    model = driver.direct_path * BLUR * np.exp(-2j * np.pi * LOW_HZ * origin / rate)
    whole, played = fft.irfft(np.stack([model, model * passband]), size)[:, :length]
    steps, (first, last) = np.arange(length), np.flatnonzero(gated.any(0))[[0, -1]]
    opening, closing = ramp((steps - first) / (GATE_FADE_S * rate)), ramp((last - steps) / (GATE_FADE_S * rate))
    low = LowBand.cut(gated, rate, np.full(len(gated), origin), None).spectra
    shares = _polarities(low, driver.direct_path) * np.linalg.norm(low * BLUR, axis=1)
    missing = np.outer(shares / np.abs(shares).mean(), opening * (whole - closing * played))
    ringing: Floats = np.pad(gated, ((0, 0), (0, length - gated.shape[1]))) + missing
    return ringing.astype(np.float32)


class _Problem:
    """Weighted least squares in time, for the driver's parameters, the cabinet's taps and the room's mean."""

    def __init__(self, heard: LowBand, flight_s: float, weights: Floats, room: Complexes) -> None:
        spectrum = _polarities(heard.spectra, heard.spectra[0]) @ heard.spectra / len(heard.spectra)
        level = np.abs(spectrum[(LOW_HZ > 300) & (LOW_HZ < 700)]).mean() + 1e-30
        scale = level * np.exp(-2j * np.pi * LOW_HZ * flight_s)
        self._scale = scale * (np.sign(np.sum(spectrum * scale.conj() * BLUR).real) or 1)
        self._heard, self._passband, self._weights = spectrum / self._scale, heard.passband, weights
        self._taps = np.vstack([np.exp(-2j * np.pi * np.outer(CABINET_S, LOW_HZ)), room])
        self._usual = np.concatenate([USUAL, CABINET_S == 0, [1]])
        self._sds = np.concatenate([USUAL_SDS, np.full(len(CABINET_S), CABINET_SD), [ROOM_MEAN_SD]])

    def best(self, colour: Complexes, *starts: Floats) -> Driver:
        """With the misfit weighted by `colour` in frequency."""
        count, used, sds = len(USUAL), np.flatnonzero(self._weights), self._sds

        def weighed(spectra: Complexes) -> Floats:
            return to_samples(spectra * colour)[..., used] * self._weights[used]

        def residuals(values: Floats) -> Floats:
            modelled = high_pass(values[:count], LOW_HZ) * (values[count:] @ self._taps) * self._passband
            return np.append(weighed(modelled - self._heard), (values - self._usual) / sds)

        def jacobian(values: Floats) -> Floats:
            driver, nudged = high_pass(values[:count], LOW_HZ), high_pass(values[:count] + np.diag(NUDGES), LOW_HZ)
            slopes = [(nudged - driver) / NUDGES[:, None] * (values[count:] @ self._taps), driver * self._taps]
            return np.vstack([weighed(np.vstack(slopes) * self._passband).T, np.diag(1 / sds)])

        bounds = (np.append(LEAST, np.full(len(self._taps), -np.inf)), np.inf)
        guesses = (np.append(start, self._usual[count:]) for start in starts)
        fits = [least_squares(residuals, guess, jacobian, bounds, sds) for guess in guesses]
        fit = min(fits, key=lambda fit: fit.misfit)
        alone = high_pass(fit.values[:count], LOW_HZ) * (fit.values[count:-1] @ self._taps[:-1]) * self._scale
        return Driver(fit.values[:count], np.linalg.inv(fit.curvature)[:count, :count], alone, fit.misfit)


def _own_variances() -> Floats:
    variances: Floats = LEAST_SD**2 + (DIFFRACTION_SD * np.exp(-np.abs(TIMES_S) / DIFFRACTION_S)) ** 2
    return variances


def _polarities(spectra: Complexes, against: Complexes) -> Floats:
    signs: Floats = np.sign((spectra * BLUR @ against.conj()).real)
    return signs
