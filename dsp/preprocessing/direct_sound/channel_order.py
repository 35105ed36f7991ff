"""Whether the channels carry the microphones in the profile's order.

Each microphone hears the loudspeaker at its own moment and with its own ringing. A channel that sounds like another
microphone, at that microphone's moment, is no late channel.
"""

import numpy as np

from wallsense.dsp.arrays import Complexes, Floats, Integers
from wallsense.dsp.preprocessing.direct_sound.first_arrival import Arrivals
from wallsense.dsp.preprocessing.direct_sound.leading_edge import (
    FIRST_CYCLE,
    OMEGA,
    PERIOD,
    STEPS,
    EdgeFit,
    fit_edge,
    in_time,
)
from wallsense.dsp.spectra import SHORT, SIZE, delay, resized

SIGNATURE = 14  # samples of the direct sound that are compared
MOST_MISFIT = 0.01  # of the first cycle: where a near wall leaves more, some order always fits a little better
CAPSULE_SPREAD = 0.015  # of a pulse: by as much, the capsules of another unit differ from the calibrated ones
# What another order must take off the mean channel's cost. Among the capsules of another unit, the best of all orders
# gains up to 17 by chance. The true order gains 40 or more, even where the microphones hear much alike.
ORDER_PRICE = 25.0


def likelier_order(arrivals: Arrivals, fit: EdgeFit, template: Complexes, rival_cost: float) -> tuple[int, ...] | None:
    """The microphone that each channel carries, if that explains the direct sound at less than `rival_cost`.

    Args:
        arrivals: What was heard.
        fit: Its best explanation in the profile's order.
        template: The direct path [microphones, BINS] of that explanation.
        rival_cost: What that explanation costs, with the price of any lags.
    """
    edge, count = arrivals.edge, len(template)
    coarse = slice(None, None, SIZE // SHORT)
    pairs = resized(arrivals.inverse[:, None, coarse] * template[:, coarse], PERIOD)  # [channels, microphones, bins]
    delays = np.mean(arrivals.onsets + fit.delays) - arrivals.onsets  # no order changes the mean
    if np.abs(delays).max() > SIGNATURE:
        return None
    spectra = pairs * (fit.family(fit.parameters, OMEGA)[0] * delay(delays, PERIOD)).astype(np.complex64)[:, None]
    models, heard = in_time(spectra)[..., STEPS < SIGNATURE], edge.samples[:, None, STEPS < SIGNATURE]
    order = _assign(_likeness(models, heard))
    if 1 - _likeness(models[np.arange(count), order], models.diagonal().T).min() < CAPSULE_SPREAD:
        return None
    other, own = (
        fit_edge(edge, pairs[np.arange(count), chosen], fit.family, fit.parameters, delays, np.ones((count, 1)))
        for chosen in (order, np.arange(count))
    )
    better = other.costs.mean() + ORDER_PRICE < min(rival_cost, float(own.costs.mean()))
    explained = np.median(other.unexplained(edge, FIRST_CYCLE)) < MOST_MISFIT
    return tuple(order.tolist()) if better and explained else None


def _likeness(one: Floats, other: Floats) -> Floats:
    """The share of one pulse that the other explains."""
    shares: Floats = np.sum(one * other, -1) ** 2 / (np.sum(one**2, -1) * np.sum(other**2, -1) + 1e-30)
    return shares


def _assign(likeness: Floats) -> Integers:
    """A column for each row: from the diagonal, exchange pairs for as long as the sum grows."""
    order = np.arange(len(likeness))
    while True:
        ordered = likeness[:, order]
        gains = ordered + ordered.T - np.add.outer(ordered.diagonal(), ordered.diagonal())
        first, second = np.unravel_index(np.argmax(gains), gains.shape)
        if not gains[first, second] > 1e-9:
            return order
        order[[first, second]] = order[[second, first]]
