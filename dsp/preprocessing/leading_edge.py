"""Fitting a template to the start of the direct sound, which no surface can have touched.

A table or a wall may be a centimetre from the driver, so no gate keeps its echo out. But an echo always comes later.
`fit_edge` therefore trusts each channel up to the moment at which it departs from the model, and ever less afterwards.

Besides each channel's delay and gain, the fit may have a filter that is common to all channels. Each kind of filter is
a `Family` with a few parameters. The fit finds only the solution nearest to its start, so `first_peaks` and
`best_guess` search a grid for where to start.

Times are in samples at the working rate, and frequencies (`omega`) in radians a sample.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.dsp import fft
from wallsense.dsp.spectra import delay

# From parameters and frequencies [bins] to a filter's spectrum [bins] and its derivatives [parameters, bins].
Family = Callable[[Floats, Floats], tuple[Complexes, Complexes]]

EDGE_PERIOD = 128  # the period of the templates that are fitted
EDGE_OMEGA = np.linspace(0, np.pi, EDGE_PERIOD // 2 + 1)  # the frequencies of their bins
EDGE_TIMES = np.arange(-12, 28)  # the samples that are fitted, counted from the onset
# The samples after the onset by which these are over:
FIRST_PEAK = 2
FIRST_CYCLE = 5
WHOLE_PULSE = 8  # whatever colours the direct sound shows within this time

DRIFT_PIVOT = 1.4  # the frequency at which clock drift counts as no delay, about 7 kHz
RATE_RATIO = 2 / 3  # the working rate over 48 kHz, at which a digital filter in the signal chain usually runs

# The Gauss-Newton steps. A step is in samples of delay, or in the units of a filter's parameter.
MAX_ITERATIONS = 10
SETTLED_STEP = 0.01  # the fit ends after a step that is smaller than this
MAX_STEP = 0.5  # the model is not linear over longer steps

# The search for each channel's first delay.
START_DELAYS = np.arange(-7, 8, 0.5)
START_SPECTRA = delay(START_DELAYS, EDGE_PERIOD)[:, None]  # [START_DELAYS, 1, bins]
RIPPLE_ENERGY = 0.03  # the ripple ahead of a first peak of height 1 has at most this energy
INVERTED_WEIGHT = 0.7  # a negative match counts for less, since it is more often the next peak than a miswired capsule

# The search for a filter's first parameters.
GUESS_SHIFTS = np.arange(-4, 6, 1 / 3)  # the delays by which the filter may have misled a fit that lacked it
GUESS_SHIFT_SPECTRA = delay(GUESS_SHIFTS, EDGE_PERIOD)
LOG_CORNERS = np.log(np.geomspace(0.05, 1.6, 13))  # 250 Hz to 8 kHz
LOG_DAMPINGS = np.log([0.6, 1.4, 3.0])
# Each error counts relative to the loudest sample so far plus this power, since a weak first peak tells filters apart.
GUESS_POWER_FLOOR = 0.03
IN_PULSE = EDGE_TIMES <= WHOLE_PULSE
# The inverse FFT as a matrix [bins, samples], for only those samples.
TO_PULSE = np.exp(1j * np.outer(EDGE_OMEGA, EDGE_TIMES[IN_PULSE])).astype(np.complex64) * 2 / EDGE_PERIOD


@dataclass(frozen=True, slots=True, eq=False)
class LeadingEdge:
    """The samples around each channel's onset."""

    samples: Floats  # [microphones, EDGE_TIMES], each scaled to a peak of about 1
    floors: Floats  # [microphones, 1]: the power of the noise and of the calibration's own errors

    def worst_so_far(self, residual: Floats) -> Floats:
        """The largest squared residual [..., microphones, EDGE_TIMES] up to each sample, over the floor."""
        return np.maximum.accumulate(residual**2, -1) / self.floors

    def costs(self, residual: Floats) -> Floats:
        """A negative log-likelihood [..., microphones], which falls by about 5 with each sample that is explained."""
        costs: Floats = np.log1p(self.worst_so_far(residual)).sum(-1)
        return costs


@dataclass(frozen=True, slots=True, eq=False)
class EdgeFit:
    template: Complexes  # [microphones or 1, bins]
    family: Family
    parameters: Floats
    delays: Floats  # [microphones], from each onset
    gains: Floats  # [microphones], signed
    residual: Floats  # [microphones, EDGE_TIMES]
    costs: Floats  # [microphones]
    curvature: Floats  # the normal matrix of the last step: first the groups of delays, then the parameters

    def unexplained(self, edge: LeadingEdge, until: float) -> Floats:
        """The fraction [microphones] of the energy that the fit leaves above the floor, up to `until` samples in."""
        so_far = self.delays[:, None] + until >= EDGE_TIMES
        residual_energy = np.sum((self.residual**2 - edge.floors) * so_far, 1)
        fractions: Floats = residual_energy.clip(0) / (np.sum(edge.samples**2 * so_far, 1) + 1e-30)
        return fractions


def fit_edge(
    edge: LeadingEdge,
    template: Complexes,
    family: Family,
    parameters: Floats,
    delays: Floats,
    moving: Floats,
    precisions: Floats | None = None,
) -> EdgeFit:
    """Fit the delays and the filter by reweighted Gauss-Newton steps. The gains are solved exactly at each step.

    Args:
        edge: What was heard.
        template: What is expected, [microphones or 1, bins], with its onset at time zero.
        family: The kind of filter that is common to all channels.
        parameters: The first guess of that filter.
        delays: The first guess for each channel.
        moving: [microphones, groups]: 1 for the channels whose delays move together. The other delays are held.
        precisions: The inverse variances of a prior about the first guess of the filter. Without them the prior is
            weak, and the first step trusts one more sample for each parameter.
    """
    first_guess, groups, trusted_samples = parameters, moving.shape[1], FIRST_PEAK
    if precisions is None:
        precisions, trusted_samples = np.ones(len(parameters)), FIRST_PEAK + len(parameters)
    prior = np.diag(np.append(np.ones(groups), precisions))
    weights, step = _first_weights(delays, trusted_samples) / edge.floors, np.ones(1)
    for iteration in range(MAX_ITERATIONS + 1):
        # [microphones, terms, EDGE_TIMES]: the model, then its derivatives by the delay and by each parameter.
        spectrum, slopes = family(parameters, EDGE_OMEGA)
        filters = np.concatenate([[spectrum, -1j * EDGE_OMEGA * spectrum], slopes], dtype=np.complex64)
        terms = edge_samples((template * delay(delays, EDGE_PERIOD))[:, None] * filters)
        model, derivatives = terms[:, 0], terms[:, 1:]
        weighted_model = model * weights
        to_gain = weighted_model / ((weighted_model * model).sum(1, keepdims=True) + 1e-30)
        gains = (to_gain * edge.samples).sum(1)
        residual = edge.samples - gains[:, None] * model
        if iteration == MAX_ITERATIONS or (iteration > 1 and np.abs(step).max(initial=0) < SETTLED_STEP):
            break

        # The gains follow each step, so only the part of a derivative that no change of gain can mimic counts.
        projected = gains[:, None, None] * (derivatives - (derivatives @ to_gain[..., None]) * model[:, None])
        jacobian = np.concatenate([moving[..., None] * projected[:, :1], projected[:, 1:]], 1)
        weighted_jacobian = jacobian * weights[:, None]
        curvature = (weighted_jacobian @ jacobian.transpose(0, 2, 1)).sum(0) + prior
        downhill = (weighted_jacobian @ residual[..., None]).sum(0)[:, 0]
        downhill[groups:] += precisions * (first_guess - parameters)
        step = np.linalg.solve(curvature, downhill)
        step /= max(1, np.abs(step).max(initial=0) / MAX_STEP)
        delays, parameters = delays + moving @ step[:groups], parameters + step[groups:]
        weights = 1 / (edge.floors * (1 + edge.worst_so_far(residual - step @ jacobian)))
    return EdgeFit(template, family, parameters, delays, gains, residual, edge.costs(residual), curvature)


def edge_samples(spectra: Complexes) -> Floats:
    """The samples [..., EDGE_TIMES] of spectra [..., bins] with a period of EDGE_PERIOD."""
    return fft.irfft(spectra, EDGE_PERIOD)[..., EDGE_TIMES]


def _first_weights(delays: Floats, trusted_samples: int) -> Floats:
    """The first step's weights [microphones, EDGE_TIMES]: 1 for so many samples from each delay, and then ever less."""
    weights: Floats = 1 / (1 + 25 * np.maximum(EDGE_TIMES - delays[:, None] - trusted_samples, 0) ** 2)
    return weights


def unchanged(parameters: Floats, omega: Floats) -> tuple[Complexes, Complexes]:
    """The family of no filter at all."""
    return np.ones(len(omega), complex), np.zeros((len(parameters), len(omega)), complex)


def clock_drift(parameters: Floats, omega: Floats) -> tuple[Complexes, Complexes]:
    """What a sweep's response suffers if it is played and recorded on different clocks.

    The parameter is the delay, in samples, that is added for each factor e of frequency. A drift of 100 ppm gives
    about 0.5 for each second that the sweep lasts.
    """
    phase = -1j * omega * np.log(np.maximum(omega, 1e-9) / DRIFT_PIVOT)
    spectrum = np.exp(parameters[0] * phase)
    return spectrum, (phase * spectrum)[None]


def near_surface(parameters: Floats, omega: Floats) -> tuple[Complexes, Complexes]:
    """The driver with its image in the surface that it stands on. The parameters are the image's gain and its lag."""
    gain, lag = parameters
    image = np.exp(-1j * omega * lag)
    return 1 + gain * image, np.array([image, -1j * omega * gain * image])


def shelf(parameters: Floats, omega: Floats) -> tuple[Complexes, Complexes]:
    """A first-order tone control. The parameters are the logarithms of its corner and of its treble gain."""
    s, treble = _laplace(parameters[0], omega), np.exp(parameters[1])
    high = s / (1 + s)
    return 1 + (treble - 1) * high, np.array([(1 - treble) * high * (1 - high), treble * high])


def all_pass(parameters: Floats, omega: Floats) -> tuple[Complexes, Complexes]:
    """What the two ways of a crossover sum to. The parameters are the logarithms of its corner and of its damping."""
    spectrum, slopes = biquad(np.array([*parameters, 1, -1, 1]), omega)
    return spectrum, slopes[:2]


def reversed_way(parameters: Floats, omega: Floats) -> tuple[Complexes, Complexes]:
    """What reversing the woofer or the tweeter does: their difference over their sum, from -1 in the bass to 1.

    The parameters are the logarithm of the crossover frequency, the logarithm of half the crossover's order, and half
    the phase between the two drivers at that frequency.
    """
    log_ratio, steepness = np.log(np.maximum(omega, 1e-6)) - parameters[0], np.exp(parameters[1])
    spectrum = np.tanh(steepness * log_ratio + 1j * parameters[2])
    return spectrum, (1 - spectrum**2) * np.array([-steepness + 0 * omega, steepness * log_ratio, 1j + 0 * omega])


def biquad(parameters: Floats, omega: Floats) -> tuple[Complexes, Complexes]:
    """Any second-order section, as a state-variable filter.

    The parameters are the logarithms of its corner and of its damping, then the gains of its three outputs.
    """
    outputs = _biquad_outputs(parameters[0], parameters[1], omega)
    spectrum = parameters[2:] @ outputs
    by_damping = (parameters[3] - spectrum) * outputs[1]
    by_corner = (spectrum - parameters[3]) * outputs[1] + 2 * (spectrum - parameters[4]) * outputs[2]
    return spectrum, np.array([by_corner, by_damping, *outputs])


def _biquad_outputs(log_corner: float, log_damping: float, omega: Floats) -> Complexes:
    """The low-pass, band-pass and high-pass outputs [3, bins]. They sum to one."""
    s = _laplace(log_corner, omega)
    terms = np.array([s**0, np.exp(log_damping) * s, s**2])
    outputs: Complexes = terms / terms.sum(0)
    return outputs


def _laplace(log_corner: float, omega: Floats) -> Complexes:
    """The Laplace variable [bins] over the corner frequency, as the bilinear transform at 48 kHz warps it."""
    s: Complexes = 2j / RATE_RATIO * np.tan(RATE_RATIO * omega / 2) / np.exp(log_corner)
    return s


def clearest_pulse(edge: LeadingEdge, template: Complexes) -> Complexes:
    """The channel that begins most like the template, as a template of its own [1, bins].

    A filter may make the second peak match as well as the first. All channels must choose the same peak, so one of them
    decides, and the others are matched to it.
    """
    matches = np.abs(_first_peak_matches(edge, template))
    start, clearest = np.unravel_index(np.argmax(matches), matches.shape)
    pulse = fft.rfft(edge.samples[None, clearest].astype(np.float32), EDGE_PERIOD)
    return pulse * delay(EDGE_TIMES[0] - START_DELAYS[start], EDGE_PERIOD)


def first_peaks(edge: LeadingEdge, pulse: Complexes) -> Floats:
    """The delays [microphones] at which the pulse best explains all that is heard up to its first peak."""
    matches = _first_peak_matches(edge, pulse)
    delays: Floats = START_DELAYS[np.argmax(np.maximum(matches, -INVERTED_WEIGHT * matches), 0)]
    return delays


def whole_pulses(edge: LeadingEdge, template: Complexes) -> Floats:
    """The delays [microphones] at which the template best matches the whole edge, with any near echoes in it."""
    models = edge_samples(template * START_SPECTRA)
    delays: Floats = START_DELAYS[np.argmax(np.abs(np.sum(models * edge.samples, -1)), 0)]
    return delays


def _first_peak_matches(edge: LeadingEdge, template: Complexes) -> Floats:
    """The squared correlation [START_DELAYS, microphones] up to the template's first peak, with its sign kept."""
    so_far = (START_DELAYS[:, None] + FIRST_PEAK >= EDGE_TIMES)[:, None]
    models = edge_samples(template * START_SPECTRA) * so_far
    products = np.sum(models * edge.samples, -1)
    explained = products * np.abs(products) / (np.sum(models**2, -1) + 1e-30)
    matches: Floats = explained / (np.sum(edge.samples**2 * so_far, -1) + RIPPLE_ENERGY)
    return matches


def best_guess(edge: LeadingEdge, plain: EdgeFit, families: Sequence[Family]) -> tuple[Family, Floats, Floats]:
    """The family, parameters and delays from which to start a fit with a filter, given a `plain` fit without one.

    They are the point of the families' grids that best explains the mean channel's pulse.
    """
    heard = np.mean(edge.samples * np.sign(plain.gains)[:, None], 0)[IN_PULSE]
    weights = 1 / np.sqrt(GUESS_POWER_FLOOR + np.maximum.accumulate(heard**2), dtype=np.float32)
    heard = (heard * weights).astype(np.float32)
    template = np.mean(plain.template * np.abs(plain.gains)[:, None] * delay(plain.delays, EDGE_PERIOD), 0)
    # [GUESS_SHIFTS, bins, samples]: from a filter's spectrum to the weighted pulse that it would give.
    to_pulses = (template.astype(np.complex64) * GUESS_SHIFT_SPECTRA)[..., None] * (TO_PULSE * weights)
    guesses = []
    for family in families:
        grid, filters = _grid(family)
        points, term_count, bins = filters.shape
        terms = (filters.reshape(-1, bins) @ to_pulses).real.reshape(len(GUESS_SHIFTS), points, term_count, -1)
        products, normal = terms @ heard, terms @ terms.swapaxes(-1, -2)
        ridge = (1e-6 * normal.max() + 1e-30) * np.eye(term_count)
        term_gains = np.linalg.solve(normal + ridge, products[..., None])[..., 0]
        explained = np.sum(term_gains * products, -1)
        shift, point = np.unravel_index(np.argmax(explained), explained.shape)
        parameters = grid[point]
        if family is biquad:
            output_gains = term_gains[shift, point]
            parameters = np.append(parameters, output_gains / (np.abs(output_gains).max() + 1e-30))
        guesses.append((explained.max(), family, parameters, plain.delays + GUESS_SHIFTS[shift]))
    return max(guesses, key=lambda guess: guess[0])[1:]


@cache
def _grid(family: Family) -> tuple[Floats, Complexes]:
    """A family's grid of parameters [points, parameters], and the terms [points, terms, bins] of its filters there.

    A biquad is linear in the gains of its outputs, so those are three terms and need no grid. The others have one term.
    """
    axes: dict[Family, Sequence[Floats | Sequence[float]]] = {
        clock_drift: [np.arange(-4, 4.5, 0.5)],  # to about 400 ppm, with a sweep of 2 s
        near_surface: [(0.5, 0.9, 2, 4), np.arange(1.5, 7, 0.5)],  # 1 to 4 cm off. Its echo may be the less shielded
        shelf: [LOG_CORNERS[4::2], (-2.0, -1.2, -0.5, 0.5, 1.2)],
        all_pass: [LOG_CORNERS, LOG_DAMPINGS[1:]],
        reversed_way: [LOG_CORNERS[5:], np.log([1, 2, 3.5]), np.arange(-1.2, 1.3, 0.4)],
        biquad: [LOG_CORNERS[::2], LOG_DAMPINGS],
    }
    grid = np.array(list(product(*axes[family])))
    if family is biquad:
        return grid, np.array([_biquad_outputs(corner, damping, EDGE_OMEGA) for corner, damping in grid], np.complex64)
    return grid, np.array([family(point, EDGE_OMEGA)[0][None] for point in grid], np.complex64)
