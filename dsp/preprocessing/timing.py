"""The direct sound of a calibrated device, timed to a fraction of a sample by its leading edge.

Several explanations compete: the calibrated direct path, in free field or on a table, as it is or changed by a
drifting clock, a surface under the driver, or a filter in the signal chain. Each change must earn its parameters.
"""

import numpy as np

from wallsense.dsp.arrays import Complexes, Floats, Integers
from wallsense.dsp.preprocessing.channel_order import likelier_order
from wallsense.dsp.preprocessing.colouring import (
    all_pass,
    biquad,
    biquad_outputs,
    clock_drift,
    near_surface,
    shelf,
    unchanged,
)
from wallsense.dsp.preprocessing.direct_sound import FREQUENCIES, DirectSound, not_heard
from wallsense.dsp.preprocessing.first_arrival import find_arrivals
from wallsense.dsp.preprocessing.leading_edge import (
    OMEGA,
    PERIOD,
    STEPS,
    EdgeFit,
    Family,
    LeadingEdge,
    first_peaks,
    fit_edge,
    in_time,
)
from wallsense.dsp.preprocessing.segment import delay

# What a change must take off the mean channel's cost. A biquad can mimic a surface, so it must do clearly better.
PRICES: dict[Family, float] = {unchanged: 0, clock_drift: 6, near_surface: 12, shelf: 22, all_pass: 22, biquad: 28}
CHAIN_FILTERS = (shelf, all_pass, biquad)
LAG_PRICE = 15.0  # off the channel's own cost
LAGS_PRICE = 8.0  # off the mean channel's, if another order of the channels would do without any lag
LAGGING_MISFIT = 0.01  # the share of a late channel's first cycle that may remain unexplained
FIRST_CYCLE = 5  # samples of a pulse
PULSE = 8  # samples: whatever colours the direct sound shows within them
HARMLESS_SHARE = 1e-3  # of their energy
SURFACE_GUESSES = ((0.8, 2.0), (0.8, 3.5))  # a driver 1 or 2 cm above it
CORNERS = np.log([(corner, damping) for corner in np.geomspace(0.06, 1.6, 7) for damping in (0.5, 1.4, 3.0)])
DRIFTS = np.arange(-4, 4.5, 0.5)  # to about 600 ppm, with a sweep of 1 s
SHIFTS = np.arange(-4, 6, 0.5)  # samples by which a colouring may have misled the plain fit
DRIFT_FILTERS = np.array([clock_drift(drift, OMEGA)[0] for drift in DRIFTS[:, None]], np.complex64)
BIQUAD_OUTPUTS = np.array([biquad_outputs(corner, damping, OMEGA) for corner, damping in CORNERS], np.complex64)
NO_PARAMETERS = np.zeros(0)


def find_direct_sound(spectra: Complexes, templates: Complexes, band: Floats) -> DirectSound:
    """Fit the first arrival.

    Args:
        spectra: The segment, [microphones, BINS].
        templates: The direct sounds that it may hold, [templates, microphones, BINS], emitted at time zero.
            The first is that of the free field.
        band: The gains [SHORT_BINS] of the band to use.
    """
    arrivals = find_arrivals(spectra, templates[0], band)
    if not arrivals.audible.any():
        raise not_heard()
    edge, seen = arrivals.edge, list(arrivals.seen(templates))
    free = _explain(edge, seen)
    fit, lags = _tie_channels(edge, free, arrivals.onsets)
    template = templates[0 if fit.template is seen[0] else 1]
    rival_cost = float(fit.costs.mean()) + LAGS_PRICE * lags.any()
    chain_filter, gains = None, fit.gains * arrivals.heights
    if fit.family in CHAIN_FILTERS:
        spectrum = fit.family(fit.parameters, FREQUENCIES)[0]
        level = np.sqrt(np.average(np.abs(spectrum[:: (len(spectrum) - 1) // (len(band) - 1)]) ** 2, weights=band))
        chain_filter, gains = (spectrum / level).astype(np.complex64), gains * level
    return DirectSound(
        emission=float(np.median(arrivals.onsets + fit.delays - lags)),
        gains=gains,
        lags=lags,
        arrivals=arrivals.onsets + free.delays,
        unexplained=fit.unexplained(edge, FIRST_CYCLE),
        drift=float(fit.parameters[0]) if fit.family is clock_drift else 0.0,
        chain_filter=chain_filter,
        order=likelier_order(arrivals, free, template, rival_cost),
    )


def _explain(edge: LeadingEdge, templates: list[Complexes]) -> EdgeFit:
    """The likeliest explanation, with each channel free to have a delay of its own."""
    each, starts = np.eye(len(edge.samples)), first_peaks(edge, templates[0])
    plain = [fit_edge(edge, template, unchanged, NO_PARAMETERS, starts, each) for template in templates]
    best = min(plain, key=_price)
    fits = [best, fit_edge(edge, best.template, clock_drift, *_guess_drift(edge, best), each)]
    if np.median(min(fits, key=_price).unexplained(edge, PULSE)) > HARMLESS_SHARE:
        surfaces = [fit_edge(edge, templates[0], near_surface, np.array(g), starts, each) for g in SURFACE_GUESSES]
        fits += [fit for fit in surfaces if (fit.parameters > 0).all()]
    if np.median(min(fits, key=_price).unexplained(edge, PULSE)) > HARMLESS_SHARE:
        for start in plain:
            general = fit_edge(edge, start.template, biquad, *_guess_biquad(edge, start), each)
            guesses = {all_pass: general.parameters[:2], shelf: np.array([-0.5, 0.0])}
            fits += [general, *(fit_edge(edge, start.template, f, p, starts, each) for f, p in guesses.items())]
    return min(fits, key=_price)


def _price(fit: EdgeFit) -> float:
    return float(fit.costs.mean()) + PRICES[fit.family]


def _mean_channel(edge: LeadingEdge, plain: EdgeFit) -> tuple[Floats, Complexes]:
    """What was heard [STEPS], and the template that goes with it at each of SHIFTS."""
    heard = np.mean(edge.samples * np.sign(plain.gains)[:, None], 0)
    template = np.mean(plain.template * np.abs(plain.gains)[:, None] * delay(plain.delays, PERIOD), 0)
    return heard, template.astype(np.complex64) * delay(SHIFTS, PERIOD)


def _guess_drift(edge: LeadingEdge, plain: EdgeFit) -> tuple[Floats, Floats]:
    """The drift and the delays, from a grid."""
    heard, shifted = _mean_channel(edge, plain)
    models = in_time(shifted[:, None] * DRIFT_FILTERS)[..., STEPS <= PULSE]
    likeness = (models @ heard[STEPS <= PULSE]) ** 2 / (np.sum(models**2, -1) + 1e-30)
    shift, drift = np.unravel_index(np.argmax(likeness), likeness.shape)
    return DRIFTS[drift, None], plain.delays + SHIFTS[shift]


def _guess_biquad(edge: LeadingEdge, plain: EdgeFit) -> tuple[Floats, Floats]:
    """Its parameters and the delays, from a grid. At a given corner and damping, a biquad is linear in its gains."""
    heard, shifted = _mean_channel(edge, plain)
    terms = in_time(shifted[:, None, None] * BIQUAD_OUTPUTS)
    weighted = terms / (1 + np.maximum(STEPS - PULSE, 0) ** 2)
    normal = weighted @ terms.swapaxes(-1, -2)
    gains = np.linalg.solve(normal + (1e-6 * normal.max() + 1e-30) * np.eye(3), (weighted @ heard)[..., None])
    costs = LeadingEdge(heard, edge.floors.mean(0)).costs(heard - np.sum(gains * terms, -2))
    shift, corner = np.unravel_index(np.argmin(costs), costs.shape)
    mix = gains[shift, corner, :, 0]
    return np.array([*CORNERS[corner], *mix / (np.abs(mix).max() + 1e-30)]), plain.delays + SHIFTS[shift]


def _tie_channels(edge: LeadingEdge, free: EdgeFit, onsets: Integers) -> tuple[EdgeFit, Floats]:
    """The fit with one delay for all channels but those that clearly lag or lead, and by how much each does.

    A near wall also shifts a peak, but then no shift explains what follows the peak. For a late channel, one does.
    """
    count = len(onsets)
    arrivals = onsets + free.delays
    middle = np.argsort(arrivals)[(count - 1) // 2]
    in_step = np.full(count, free.delays[middle])
    held = fit_edge(edge, free.template, free.family, free.parameters, in_step, np.zeros((count, 0)))
    clear = (held.costs - free.costs > LAG_PRICE) & (free.unexplained(edge, FIRST_CYCLE) < LAGGING_MISFIT)
    apart = clear | (onsets != onsets[middle])
    lags = np.where(apart, arrivals - arrivals[middle], 0)
    delays = np.where(apart, free.delays, in_step)
    return fit_edge(edge, free.template, free.family, free.parameters, delays, np.ones((count, 1))), lags
