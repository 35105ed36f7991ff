"""Where sound first arrives on each channel of a segment, to within a few samples.

Whether the channels carry the microphones in the profile's order.

Each microphone hears the loudspeaker at its own moment and with its own ringing. A channel that sounds like another
microphone, at that microphone's moment, is no late channel.
"""

from dataclasses import dataclass

import numpy as np

from wallsense.base.arrays import Booleans, Complexes, Floats, Integers
from wallsense.dsp import fft
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.preprocessing.leading_edge import (
    FIRST_CYCLE,
    OMEGA,
    PERIOD,
    STEPS,
    EdgeFit,
    LeadingEdge,
    fit_edge,
    in_time,
)
from wallsense.dsp.preprocessing.segment import STRONGEST
from wallsense.dsp.spectra import SHORT, SIZE, delay, gate, minimum_phase, resized, smooth

REACH = 640  # samples on either side of the strongest arrival: a wall in front can outshine the direct sound
INVERSION_FLOOR = 0.15  # of a direct path's typical level: its notches are not filled
ROLL_OFF = 1.8  # radians a sample, about 9 kHz: a band that ends gently gives a pulse that does not ring
STOPBAND = 0.03  # a deeper one makes the pulse rise more slowly
DISPERSION = (
    -8.5,
    7.5,
    4,
)  # a gate, in samples: a direct path's bands may be moved so far to arrive together
MIN_PROMINENCE = 40.0  # power over the noise: noise alone reaches about 15
FAINTEST = 1e-3  # power beside the channel's strongest arrival
RISE, RISE_SAMPLES = 15.0, 12  # an arrival's power over what leads up to it, and how long it may take to get there
SPREAD = 6  # samples: onsets that differ by more are not one arrival, seen through different echoes
FORERUNNER_STEPS = np.arange(-20, 3)  # around a direct path's time zero: where a driver that is heard early can lie
MIN_HEIGHT = 0.5  # of a channel's direct sound, beside the others'
CALIBRATION_ERROR = 0.02  # of the first peak: warmth alone changes a driver by this much


@dataclass(frozen=True, slots=True, eq=False)
class Arrivals:
    """The leading edge of each channel, and where and how it was cut from the segment."""

    onsets: Integers  # [microphones]: the sample of the segment that is time zero of `edge`, flights aside
    heights: Floats  # [microphones]: what `edge` was divided by
    audible: Booleans  # [microphones]
    edge: LeadingEdge
    inverse: Complexes  # [microphones, BINS]: the filter that turns each direct path into a short pulse at time zero

    def seen(self, template: Complexes) -> Complexes:
        """A template [..., microphones, BINS] as `edge` would show it."""
        return resized(template * self.inverse, PERIOD)


def find_arrivals(spectra: Complexes, template: Complexes, band: Floats) -> Arrivals:
    """From a segment, the direct path that it should hold, and the gains [SHORT_BINS] of the band to use."""
    inverse = _causal_inverse(template, band)
    samples = fft.irfft(spectra * inverse, SIZE)
    noise = noise_powers(samples)
    onsets, audible = _find_onsets(samples, noise)
    if not audible.any():
        raise MeasurementError(
            "no_direct_sound",
            "The microphones did not hear the loudspeaker above the noise. Check that no switch mutes them, that it "
            "plays, that it plays this excitation, and that echo cancelling is off.",
        )
    onsets = _past_forerunners(samples, onsets, fft.irfft(template * inverse, SIZE))
    onsets = _in_step_if_possible(samples, onsets, audible)
    cut = np.take_along_axis(samples, onsets[:, None] + STEPS, 1).astype(np.float64)
    heights = np.abs(cut[:, STEPS <= SPREAD]).max(1, keepdims=True) + 1e-30
    edge = LeadingEdge(cut / heights, noise / heights**2 + CALIBRATION_ERROR**2)
    return Arrivals(onsets, heights[:, 0], audible, edge, inverse)


def _past_forerunners(samples: Floats, onsets: Integers, expected: Floats) -> Integers:
    """The onsets, each moved on to the main pulse where its channel's direct path has a weaker one ahead of that.

    Some microphones of a two-way cabinet hear the nearer driver well before the louder one. The first sound on such a
    channel is then early in the calibration too. `expected` [microphones, SIZE] have their main pulse at time zero.
    """
    moved = onsets.copy()
    for index, (heard, pulse) in enumerate(zip(samples, expected, strict=True)):
        leading = pulse[FORERUNNER_STEPS]
        audible = leading**2 > np.max(pulse**2) / (2 * RISE)  # with a margin, as units differ
        lead = -int(FORERUNNER_STEPS[np.argmax(audible)]) if audible.any() else 0
        if lead > SPREAD // 2:
            windows = heard[onsets[index] + np.arange(lead + 1)[:, None] + FORERUNNER_STEPS]
            moved[index] += np.argmax(np.abs(windows @ leading) / (np.linalg.norm(windows, axis=1) + 1e-30))
    return moved


def _in_step_if_possible(samples: Floats, onsets: Integers, audible: Booleans) -> Integers:
    """The typical onset for all channels, but for those whose direct sound is at their own and not there.

    Each channel has been divided by its direct path, so the direct sound is about as high on all of them.
    """
    common = np.full_like(onsets, np.sort(onsets[audible])[(audible.sum() - 1) // 2])
    windows = np.stack([onsets, common])[..., None] + np.arange(SPREAD)
    own_heights, common_heights = np.abs(np.take_along_axis(samples[None], windows, 2)).max(2)
    least = MIN_HEIGHT * np.median(common_heights[np.abs(onsets - common) <= SPREAD])
    early = (onsets < common - SPREAD) & (own_heights > least)
    late = (onsets > common + SPREAD) & (common_heights < least)
    return np.where(audible & (early | late), onsets, common)


def _causal_inverse(template: Complexes, band: Floats) -> Complexes:
    """An exact inverse would ring ahead of each echo, and so carry it into the direct sound."""
    levels = np.sqrt(smooth(np.abs(resized(template, SHORT)) ** 2))
    target = np.hypot(band / band.max() * np.exp(-((np.linspace(0, np.pi, len(band)) / ROLL_OFF) ** 2)), STOPBAND)
    typical = np.average(levels, 1, band)[:, None]
    flatten = resized(minimum_phase(target / (np.hypot(levels, INVERSION_FLOOR * typical) + 1e-30)), SIZE)
    excess: Complexes = template * flatten * resized(minimum_phase(target), SIZE).conj()
    to_zero = delay(-np.argmax(np.abs(fft.irfft(excess, SIZE)), 1).astype(np.float64))
    excess = gate(resized(excess * to_zero, SHORT), *DISPERSION)
    turn = excess.conj() / (np.hypot(np.abs(excess), STOPBAND * np.abs(excess).max(1, keepdims=True)) + 1e-30)
    return flatten * to_zero * resized(gate(turn, *DISPERSION), SIZE)


def noise_powers(samples: Floats) -> Floats:
    """[microphones, 1], from ahead of the direct sound in a segment's samples."""
    ahead = np.abs(samples[:, STRONGEST - 3 * SHORT : STRONGEST - SHORT // 2])
    middle = ahead.shape[1] // 2
    powers: Floats = (np.partition(ahead, middle, 1)[:, middle, None] / 0.6745) ** 2  # for Gaussian noise
    return powers


def _find_onsets(samples: Floats, noise: Floats) -> tuple[Integers, Booleans]:
    """The first sample of each channel that stands out from the noise and from what led up to it, if any does."""
    first, lead_up = STRONGEST - REACH, 4 * RISE_SAMPLES
    power = samples[:, first - lead_up : STRONGEST + REACH].astype(np.float64) ** 2
    sums = np.cumsum(power, 1)
    before = (sums[:, lead_up - RISE_SAMPLES : -RISE_SAMPLES] - sums[:, :-lead_up]) / (lead_up - RISE_SAMPLES)
    power = power[:, lead_up:]
    coming = np.max([np.roll(power, -step, 1) for step in range(RISE_SAMPLES)], 0)
    floor = np.maximum(MIN_PROMINENCE * noise, FAINTEST * power.max(1, keepdims=True))
    arriving = power > np.maximum(np.maximum(floor, MIN_PROMINENCE * before), coming / RISE)
    return first + np.argmax(arriving, 1), arriving.any(1)


SIGNATURE = 14  # samples of the direct sound that are compared
MAX_MISFIT = 0.01  # of the first cycle: where a near wall leaves more, some order always fits a little better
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
    explained = np.median(other.unexplained(edge, FIRST_CYCLE)) < MAX_MISFIT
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
