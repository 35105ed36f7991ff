"""The start of the direct sound, which no surface can have touched, and the fit of a template to it.

A table or a wall may be a centimetre from the driver, so no gate keeps its echo out. But an echo always comes later.
A fit therefore trusts each channel up to the moment at which it departs from the model, and ever less from there on.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from wallsense.dsp import fft
from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.spectra import delay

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
