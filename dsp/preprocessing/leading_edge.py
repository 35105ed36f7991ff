"""What may change the direct sound alike on all channels, as families of filters with a few parameters each.

Each takes its parameters and frequencies in radians a sample, and gives its spectrum and the derivatives of that.

The start of the direct sound, which no surface can have touched, and the fit of a template to it.

A table or a wall may be a centimetre from the driver, so no gate keeps its echo out. But an echo always comes later.
A fit therefore trusts each channel up to the moment at which it departs from the model, and ever less from there on.

First guesses at what colours the direct sound, from a grid. A fit only finds the solution nearest to its start.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.dsp import fft
from wallsense.dsp.spectra import delay

DRIFT_PIVOT = 1.4  # radians a sample, about 7 kHz: drift is counted as no delay here
WARP = 2 / 3  # a digital filter runs at 48 kHz as a rule, which is this much of a working sample


def unchanged(parameters: Floats, omega: Floats) -> tuple[Complexes, Complexes]:
    return np.ones(len(omega), complex), np.zeros((len(parameters), len(omega)), complex)


def clock_drift(parameters: Floats, omega: Floats) -> tuple[Complexes, Complexes]:
    """A sweep between two clocks is late by so many samples for each factor e of frequency: 100 ppm is 0.6 in 1 s."""
    phase = -1j * omega * np.log(np.maximum(omega, 1e-9) / DRIFT_PIVOT)
    spectrum = np.exp(parameters[0] * phase)
    return spectrum, (phase * spectrum)[None]


def near_surface(parameters: Floats, omega: Floats) -> tuple[Complexes, Complexes]:
    """The driver's image in what it stands on: its strength, and its delay in samples."""
    strength, late = parameters
    image = np.exp(-1j * omega * late)
    return 1 + strength * image, np.stack([image, -1j * omega * strength * image])


def shelf(parameters: Floats, omega: Floats) -> tuple[Complexes, Complexes]:
    """A tone control of the first order: the logarithms of its corner and of the treble's gain over the bass's."""
    s, treble = _laplace(parameters[0], omega), np.exp(parameters[1])
    high = s / (1 + s)
    return 1 + (treble - 1) * high, np.stack([(1 - treble) * high * (1 - high), treble * high])


def all_pass(parameters: Floats, omega: Floats) -> tuple[Complexes, Complexes]:
    """What the two ways of a crossover sum to: the logarithms of its corner and its damping."""
    spectrum, slopes = biquad(np.array([*parameters, 1, -1, 1]), omega)
    return spectrum, slopes[:2]


def reversed_way(parameters: Floats, omega: Floats) -> tuple[Complexes, Complexes]:
    """Tweeter less woofer, over their sum: what reversing one of them does. It is -1 in the bass and 1 in the treble.

    The parameters are the logarithms of the crossover and of half its order, and half the phase between the two there.
    """
    log_ratio, steepness = np.log(np.maximum(omega, 1e-6)) - parameters[0], np.exp(parameters[1])
    spectrum = np.tanh(steepness * log_ratio + 1j * parameters[2])
    return spectrum, (1 - spectrum**2) * np.stack([-steepness + 0 * omega, steepness * log_ratio, 1j + 0 * omega])


def biquad(parameters: Floats, omega: Floats) -> tuple[Complexes, Complexes]:
    """Any second-order section: the logarithms of its corner and its damping, then its three outputs' gains."""
    outputs = biquad_outputs(parameters[0], parameters[1], omega)
    spectrum = parameters[2:] @ outputs
    by_damping = (parameters[3] - spectrum) * outputs[1]
    by_corner = (spectrum - parameters[3]) * outputs[1] + 2 * (spectrum - parameters[4]) * outputs[2]
    return spectrum, np.vstack([by_corner, by_damping, outputs])


def biquad_outputs(log_corner: float, log_damping: float, omega: Floats) -> Complexes:
    """Low-pass, band-pass and high-pass [3, bins]. They sum to one."""
    s = _laplace(log_corner, omega)
    terms = np.stack([s**0, np.exp(log_damping) * s, s**2])
    outputs: Complexes = terms / terms.sum(0)
    return outputs


def _laplace(log_corner: float, omega: Floats) -> Complexes:
    s: Complexes = 2j / WARP * np.tan(WARP * omega / 2) / np.exp(log_corner)
    return s


PERIOD = 128  # samples, of the models' spectra
OMEGA = np.linspace(0, np.pi, PERIOD // 2 + 1)  # radians a sample
STEPS = np.arange(-12, 28)  # the samples that are fitted, counted from the onset
STARTS = np.arange(-7, 8, 0.5)  # the delays from which a fit may start
FIRST_PEAK = 2  # samples: a pulse's first peak is over by then
FIRST_CYCLE = 5  # and its first cycle by then
PULSE = 8  # samples: whatever colours the direct sound shows within them
SLIGHT = 0.03  # the energy of the ripple ahead of a first peak, at most
INVERTED = 0.7  # what a match of the opposite sign counts for: it is more often the next peak than a miswired capsule
ITERATIONS = 10
SETTLED = 0.01  # of a sample, or of a filter's parameter
LONGEST_STEP = 0.5  # in the same units: further, the model is not linear

# A family of filters: from parameters and frequencies to its spectrum and its derivatives [parameters, bins].
Family = Callable[[Floats, Floats], tuple[Complexes, Complexes]]


@dataclass(frozen=True, slots=True, eq=False)
class LeadingEdge:
    samples: Floats  # [microphones, STEPS], each scaled to a peak of about 1
    floors: Floats  # [microphones, 1]: the power of the noise and of a calibration's own errors

    def misfit(self, residual: Floats) -> Floats:
        """The power of the largest error so far over the floor, from errors [..., microphones, STEPS]."""
        return np.maximum.accumulate(residual**2, -1) / self.floors

    def costs(self, residual: Floats) -> Floats:
        """[..., microphones]: a negative log-likelihood, which falls by about 5 with each sample that is explained."""
        costs: Floats = np.log1p(self.misfit(residual)).sum(-1)
        return costs


@dataclass(frozen=True, slots=True, eq=False)
class EdgeFit:
    template: Complexes
    family: Family
    parameters: Floats
    delays: Floats  # [microphones], in samples
    gains: Floats  # [microphones], signed
    residual: Floats  # [microphones, STEPS]
    costs: Floats  # [microphones]
    curvature: Floats  # by the delays that moved, then by the parameters

    def unexplained(self, edge: LeadingEdge, until: float) -> Floats:
        """[microphones]: the share of the energy, noise aside, that is left up to so many samples after the onset."""
        so_far = self.delays[:, None] + until >= STEPS
        left = np.sum((self.residual**2 - edge.floors) * so_far, 1)
        shares: Floats = left.clip(0) / (np.sum(edge.samples**2 * so_far, 1) + 1e-30)
        return shares


def clearest_pulse(edge: LeadingEdge, template: Complexes) -> Complexes:
    """The channel that begins most like the template, as a template itself [1, bins].

    A filter may make the second peak as likely as the first. So one channel decides, and the others are matched to it.
    """
    likeness = np.abs(_likeness(edge, template))
    start, clearest = np.unravel_index(np.argmax(likeness), likeness.shape)
    return fft.rfft(edge.samples[None, clearest].astype(np.float32), PERIOD) * delay(STEPS[0] - STARTS[start], PERIOD)


def first_peaks(edge: LeadingEdge, pulse: Complexes) -> Floats:
    """For each channel, the delay at which the pulse best explains all that is heard up to its first peak."""
    likeness = _likeness(edge, pulse)
    starts: Floats = STARTS[np.argmax(np.maximum(likeness, -INVERTED * likeness), 0)]
    return starts


def whole_pulses(edge: LeadingEdge, template: Complexes) -> Floats:
    """For each channel, the delay at which the template best matches all of the edge, near echoes and all."""
    models = in_time(template * delay(STARTS, PERIOD)[:, None])
    starts: Floats = STARTS[np.argmax(np.abs(np.sum(models * edge.samples, -1)), 0)]
    return starts


def _likeness(edge: LeadingEdge, template: Complexes) -> Floats:
    """[STARTS, microphones], from -1 to 1."""
    so_far = (STARTS[:, None] + FIRST_PEAK >= STEPS)[:, None]
    models = in_time(template * delay(STARTS, PERIOD)[:, None]) * so_far
    matches = np.sum(models * edge.samples, -1)
    explained = matches * np.abs(matches) / (np.sum(models**2, -1) + 1e-30)
    likeness: Floats = explained / (np.sum(edge.samples**2 * so_far, -1) + SLIGHT)
    return likeness


def fit_edge(
    edge: LeadingEdge,
    template: Complexes,
    family: Family,
    parameters: Floats,
    delays: Floats,
    moving: Floats,
    precisions: Floats | None = None,
) -> EdgeFit:
    """Reweighted Gauss-Newton steps, from a first guess of the delays and of the filter's parameters.

    Args:
        edge: What was heard.
        template: What is expected, [microphones, bins], with its onset at time zero.
        family: The filter that is common to all channels.
        parameters: The first guess of that filter.
        delays: The first guess for each channel.
        moving: [microphones, groups]: 1 for the channels whose delays move together. The others' are held.
        precisions: Of a prior about the first guess of the filter. With none, each parameter takes a sample to tell.
    """
    trusted, guess, groups = FIRST_PEAK + len(parameters) * (precisions is None), parameters, moving.shape[1]
    prior = np.append(np.ones(groups), np.ones(len(guess)) if precisions is None else precisions)
    weights, step = _first_weights(delays, trusted) / edge.floors, np.ones(1)
    for iteration in range(ITERATIONS + 1):
        spectrum, slopes = family(parameters, OMEGA)
        filters = np.vstack([spectrum, -1j * OMEGA * spectrum, slopes]).astype(np.complex64)
        terms = in_time((template * delay(delays, PERIOD))[:, None] * filters)
        model, weighted = terms[:, 0], terms[:, 0] * weights
        shares = weighted / (np.sum(weighted * model, 1, keepdims=True) + 1e-30)
        gains = np.sum(shares * edge.samples, 1)
        residual = edge.samples - gains[:, None] * model
        if iteration == ITERATIONS or (iteration > 1 and np.abs(step).max(initial=0) < SETTLED):
            break
        free = gains[:, None, None] * (terms[:, 1:] - (terms[:, 1:] @ shares[..., None]) * model[:, None])
        jacobian = np.concatenate([moving[..., None] * free[:, :1], free[:, 1:]], 1)
        scaled = jacobian * weights[:, None]
        curvature = np.sum(scaled @ jacobian.transpose(0, 2, 1), 0) + np.diag(prior)
        pull = np.sum(scaled @ residual[..., None], 0)[:, 0]
        pull[groups:] += prior[groups:] * (guess - parameters)
        step = np.linalg.solve(curvature, pull)
        step /= max(1, np.abs(step).max(initial=0) / LONGEST_STEP)
        delays, parameters = delays + moving @ step[:groups], parameters + step[groups:]
        weights = 1 / (edge.floors * (1 + edge.misfit(residual - step @ jacobian)))
    return EdgeFit(template, family, parameters, delays, gains, residual, edge.costs(residual), curvature)


def in_time(spectra: Complexes) -> Floats:
    """[..., STEPS] from [..., bins]."""
    return fft.irfft(spectra, PERIOD)[..., STEPS]


def _first_weights(delays: Floats, trusted: int) -> Floats:
    """Before anything is known, so many samples from the onset count, and what follows counts ever less."""
    weights: Floats = 1 / (1 + 25 * np.maximum(STEPS - delays[:, None] - trusted, 0) ** 2)
    return weights


SHIFTS = np.arange(-4, 6, 1 / 3)  # samples by which a colouring may have misled a fit without it
CORNERS = np.log(np.geomspace(0.05, 1.6, 13))  # 250 Hz to 8 kHz
DAMPINGS = np.log([0.6, 1.4, 3.0])
GRIDS: dict[Family, Sequence[Sequence[float]]] = {
    clock_drift: list(product(np.arange(-4, 4.5, 0.5))),  # to about 600 ppm, with a sweep of 1 s
    near_surface: list(product((0.5, 0.9, 2, 4), np.arange(1.5, 7, 0.5))),  # 1 to 4 cm off, and perhaps unshielded
    shelf: list(product(CORNERS[4::2], (-2.0, -1.2, -0.5, 0.5, 1.2))),
    all_pass: list(product(CORNERS, DAMPINGS[1:])),
    reversed_way: list(product(CORNERS[5:], np.log([1, 2, 3.5]), np.arange(-1.2, 1.3, 0.4))),
    biquad: list(product(CORNERS[::2], DAMPINGS)),  # it is linear in its other parameters
}
QUIET = 0.03  # errors count beside the loudest sample so far, or this power: a weak first peak tells filters apart
# The pulse's samples from its spectrum, as a matrix [bins, samples].
TO_PULSE = np.exp(1j * np.outer(OMEGA, STEPS[STEPS <= PULSE])).astype(np.complex64) * 2 / PERIOD


def best_guess(edge: LeadingEdge, plain: EdgeFit, families: Sequence[Family]) -> tuple[Family, Floats, Floats]:
    """The family, parameters and delays that best explain the mean channel's pulse, given a fit with no colouring."""
    heard = np.mean(edge.samples * np.sign(plain.gains)[:, None], 0)[STEPS <= PULSE]
    weights = 1 / np.sqrt(QUIET + np.maximum.accumulate(heard**2), dtype=np.float32)
    heard = (heard * weights).astype(np.float32)
    template = np.mean(plain.template * np.abs(plain.gains)[:, None] * delay(plain.delays, PERIOD), 0)
    shifted = (template.astype(np.complex64) * delay(SHIFTS, PERIOD))[..., None] * (TO_PULSE * weights)
    guesses = []
    for family in families:
        bank = _bank(family)
        terms = (bank.reshape(-1, len(OMEGA)) @ shifted).real.reshape(len(SHIFTS), *bank.shape[:2], -1)
        matches, normal = terms @ heard, terms @ terms.swapaxes(-1, -2)
        mixes = np.linalg.solve(normal + (1e-6 * normal.max() + 1e-30) * np.eye(bank.shape[1]), matches[..., None])
        explained = np.sum(mixes[..., 0] * matches, -1)
        shift, point = np.unravel_index(np.argmax(explained), explained.shape)
        mix = mixes[shift, point, :, 0]
        parameters = [*GRIDS[family][int(point)], *(mix / (np.abs(mix).max() + 1e-30) if family is biquad else ())]
        guesses.append((explained.max(), family, np.array(parameters), plain.delays + SHIFTS[shift]))
    return max(guesses, key=lambda guess: guess[0])[1:]


@cache
def _bank(family: Family) -> Complexes:
    """[points of the grid, terms, bins]: the filter at each point is some sum of its terms."""
    if family is biquad:
        return np.array([biquad_outputs(corner, damping, OMEGA) for corner, damping in GRIDS[family]], np.complex64)
    return np.array([family(np.array(point), OMEGA)[0][None] for point in GRIDS[family]], np.complex64)
