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
    clock_drift,
    near_surface,
    shelf,
    unchanged,
)
from wallsense.dsp.preprocessing.direct_sound import FREQUENCIES, DirectSound, not_heard
from wallsense.dsp.preprocessing.first_arrival import find_arrivals
from wallsense.dsp.preprocessing.guesses import best_guess
from wallsense.dsp.preprocessing.leading_edge import (
    FIRST_CYCLE,
    PULSE,
    EdgeFit,
    Family,
    LeadingEdge,
    first_peaks,
    fit_edge,
)

# What a change must take off the mean channel's cost. A biquad can mimic a surface, so it must do clearly better.
PRICES: dict[Family, float] = {unchanged: 0, clock_drift: 6, near_surface: 12, shelf: 22, all_pass: 22, biquad: 28}
CHAIN_FILTERS = (shelf, all_pass, biquad)
LEAST_SURFACE = (0.4, 0.5)  # its image's strength and delay: anything so near returns much of the sound
LAG_PRICE = 15.0  # off the channel's own cost
LEAST_LAG = 0.17  # samples, from first to last: capsules that sit a millimetre off differ by as much
LAGS_PRICE = 15.0  # off the mean channel's, if another order of the channels would do without any lag
LAGGING_MISFIT = 0.003  # the share of a late channel's first cycle that may remain unexplained
FAR_BETTER = 0.03  # or, for a lag of over a sample, this much of what would remain without it
HARMLESS_SHARE = 1e-3  # of a pulse's energy: with less unexplained, nothing colours it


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
    plain = [fit_edge(edge, template, unchanged, np.zeros(0), starts, each) for template in templates]

    def changed(start: EdgeFit, *families: Family) -> EdgeFit:
        return fit_edge(edge, start.template, *best_guess(edge, start, families), each)

    best = min(plain, key=_price)
    fits = [best, changed(best, clock_drift)]
    if np.median(best.unexplained(edge, PULSE)) > HARMLESS_SHARE:
        surface = changed(plain[0], near_surface)
        fits += [surface] if (surface.parameters > LEAST_SURFACE).all() else []
        fits += [changed(start, *families) for start in plain for families in ((shelf, all_pass), (biquad,))]
    return min(fits, key=_price)


def _price(fit: EdgeFit) -> float:
    return float(fit.costs.mean()) + PRICES[fit.family]


def _tie_channels(edge: LeadingEdge, free: EdgeFit, onsets: Integers) -> tuple[EdgeFit, Floats]:
    """The fit with one delay for all channels but those that clearly lag or lead, and by how much each does.

    A near wall also shifts a peak, but then no shift explains what follows the peak. For a late channel, one does.
    """
    count = len(onsets)
    arrivals = onsets + free.delays
    left = free.unexplained(edge, FIRST_CYCLE)
    clearest = np.flatnonzero(left <= max(LAGGING_MISFIT, left.min()))
    middle = clearest[np.argsort(arrivals[clearest])[(len(clearest) - 1) // 2]]
    in_step = np.full(count, free.delays[middle])
    held = fit_edge(edge, free.template, free.family, free.parameters, in_step, np.zeros((count, 0)))
    left_if_held = held.unexplained(edge, FIRST_CYCLE)
    explained = left < np.maximum(LAGGING_MISFIT, FAR_BETTER * left_if_held * (np.abs(free.delays - in_step) > 1))
    clear = explained & (held.costs - free.costs > LAG_PRICE)
    offsets = arrivals - arrivals[middle]
    apart = (clear & (np.ptp(offsets * clear) > LEAST_LAG)) | (onsets != onsets[middle])
    lags = offsets * apart
    delays = np.where(apart, free.delays, in_step)
    return fit_edge(edge, free.template, free.family, free.parameters, delays, np.ones((count, 1))), lags
