"""Channel lags with no calibration to compare with. Only one that is too long to be the cabinet's counts.

A cabinet bends the direct sound, and where two ways cross over, one microphone may hear the tweeter first and its
neighbour the woofer. That can shift the arrivals by several samples in any pattern, including a converter's. A shorter
lag is therefore left in the signal: it takes a calibration before a wall to tell it from the cabinet.

The direct sound, timed to a fraction of a sample by its leading edge.

Several explanations compete: the calibrated direct path, in free field or on a table, as it is or changed by a
drifting clock, a surface under the driver, a filter in the signal chain, or a reversed woofer or tweeter. Each change
must earn its parameters.
With no calibrated direct path, the clearest channel stands in for it.
"""

from dataclasses import dataclass

import numpy as np

from wallsense.base.arrays import Complexes, Floats, Integers
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.preprocessing.directivity import useful_band
from wallsense.dsp.preprocessing.first_arrival import find_arrivals, likelier_order
from wallsense.dsp.preprocessing.leading_edge import (
    FIRST_CYCLE,
    FIRST_PEAK,
    PULSE,
    STEPS,
    EdgeFit,
    Family,
    LeadingEdge,
    all_pass,
    best_guess,
    biquad,
    clearest_pulse,
    clock_drift,
    first_peaks,
    fit_edge,
    in_time,
    near_surface,
    reversed_way,
    shelf,
    unchanged,
    whole_pulses,
)
from wallsense.dsp.preprocessing.segment import Segment
from wallsense.dsp.spectra import BINS, NOMINAL_RATE, delay, ramp

MAX_DETOUR = 24.0  # samples between one arrival and the next: no cabinet adds a quarter of a metre
MAX_BEND = 1.0  # samples among channels that are in step. A lag is known only as well as they agree
SHARED_HZ = (200.0, 1000.0)  # these waves are long beside an array, so all its microphones hear much the same


def impossible_lags(arrivals: Floats, spectra: Complexes) -> Floats:
    """The samples by which each channel is late [microphones]: all 0 unless no cabinet or room could be the cause.

    Args:
        arrivals: The sample at which each channel first hears the loudspeaker, less the flight to its microphone.
        spectra: The responses [microphones, BINS].
    """
    order, lags = np.argsort(arrivals), np.zeros(len(arrivals))
    for group in np.split(order, np.flatnonzero(np.diff(arrivals[order]) > MAX_DETOUR) + 1):
        lags[group] = np.median(arrivals[group])
    lags -= np.sort(lags)[(len(lags) - 1) // 2]
    if not lags.any():
        return lags
    # A microphone in the cabinet's shadow may first hear an echo. Its channel is late only if all that it hears is.
    as_heard, corrected = (np.linalg.norm(shared_band(each).sum(0)) for each in (spectra, spectra * delay(-lags)))
    return lags if corrected > as_heard else 0 * lags


def check_lags_are_known(arrivals: Floats, lags: Floats, rate: float) -> None:
    """Raise if some channels are late, and what is left once that is corrected could still turn the walls."""
    if np.ptp(lags) and np.ptp(arrivals - lags) > MAX_BEND:
        raise MeasurementError(
            "channel_lag",
            f"The direct sound is up to {1000 * np.ptp(arrivals) / rate:.1f} ms late on some channels, and this "
            "profile cannot time that well enough to correct it. Start all the converters from one clock, or "
            "calibrate with takes before a wall.",
        )


def shared_band(spectra: Complexes) -> Complexes:
    """Responses [microphones, BINS] in the band where they should be alike, each scaled to an energy of 1."""
    hertz = np.linspace(0, NOMINAL_RATE / 2, BINS)
    low = spectra * ramp(hertz / SHARED_HZ[0] - 1) * ramp(2 - hertz / SHARED_HZ[1])
    scaled: Complexes = low / (np.linalg.norm(low, axis=1, keepdims=True) + 1e-30)
    return scaled


FREQUENCIES = np.linspace(0, np.pi, BINS)  # of a segment's spectra, in radians a sample
# What a change must take off the mean channel's cost. A biquad can mimic a surface, so it must do clearly better.
PRICES: dict[Family, float] = {
    unchanged: 0,
    clock_drift: 6,
    near_surface: 12,
    shelf: 22,
    all_pass: 22,
    biquad: 28,
    reversed_way: 45,
}
CHAIN_FILTERS = (shelf, all_pass, biquad)
# The least strength and delay of a surface's image. A very near one returns much of the sound, and a weaker fit there
# is a tone control's. From 4 samples on, a table lies far enough off the drivers' axis to return less.
MIN_SURFACES = np.array([(0.4, 0.5), (0.25, 4.0)])
MIN_CROSSOVER_ORDER = 1.6  # of a reversed way's fit. A gentler one is a mere tilt, as a weak woofer or tweeter gives
LAG_PRICE = 15.0  # off the channel's own cost
# The capsules of another unit differ in their treble and their places, which scatters the arrivals by up to a third of
# a sample. Lags must spread them more widely than that, or part them into groups, as half a sample at 48 kHz does.
MIN_LAG_SPREAD, MIN_LAG_STEP = 0.5, 0.28  # samples
LAGS_PRICE = 15.0  # off the mean channel's, if another order of the channels would do without any lag
LAGGING_MISFIT = 0.003  # the share of a late channel's first cycle that may remain unexplained
FAR_BETTER = 0.03  # or, for a lag of over a sample, this much of what would remain without it
TRUSTED_MISMATCH = 0.05  # of a first peak: a near wall that leaves this much moves a gain as far as capsules differ
MIN_AGREEMENT = 0.5  # the correlation of two channels' bass, above which they have one polarity
HARMLESS_SHARE = 1e-3  # of a pulse's energy: with less unexplained, nothing colours it


@dataclass(frozen=True, slots=True, eq=False)
class DirectSound:
    """Times are in samples at the working rate."""

    emission: float  # the sample of the segment at which the loudspeaker emitted
    gains: Floats  # [microphones], signed, relative to the template
    lags: Floats  # [microphones]: the samples by which each channel is late; 0 where it keeps step
    arrivals: Floats  # [microphones]: the emission as each channel alone would have it
    unexplained: Floats  # [microphones]: the share of the first cycle's energy that the template leaves
    mismatches: Floats  # [microphones]: the same of the first peak alone, which only the nearest walls touch
    drift: float = 0.0  # as `clock_drift` counts it
    chain_filter: Complexes | None = None  # [BINS]: common to all channels, and not in the calibration
    order: tuple[int, ...] | None = None  # the microphone that each channel sounds like, if that is not its own
    has_reversed_way: bool = False  # whether it sounds as if the woofer or the tweeter had been reversed

    @property
    def level(self) -> float:
        """The gain of the take over the calibration, by the half of the microphones that hear it most clearly."""
        clearest = self.unexplained <= np.median(self.unexplained)
        return float(np.median(np.abs(self.gains[clearest]))) + 1e-30

    @property
    def sensitivities(self) -> Floats:
        """Each capsule's signed gain. The less of its first peak fits, the more it is taken to be like the others."""
        trust = 1 / (1 + self.mismatches / TRUSTED_MISMATCH)
        sensitivities: Floats = np.copysign(self.level * np.abs(self.gains / self.level) ** trust, self.gains)
        return sensitivities

    def alignment(self) -> Complexes:
        """The filters [microphones, BINS] that move the emission to time zero and undo lags and drift."""
        undrift = clock_drift(np.array([-self.drift]), FREQUENCIES)[0].astype(np.complex64)
        return delay(-self.emission - self.lags) * undrift


def find_direct_sound(spectra: Complexes, templates: Complexes, band: Floats) -> DirectSound:
    """Fit the first arrival.

    Args:
        spectra: The segment, [microphones, BINS].
        templates: The direct sounds that it may hold, [templates, microphones, BINS], emitted at time zero.
            The first is that of the free field.
        band: The gains [SHORT_BINS] of the band to use.
    """
    arrivals = find_arrivals(spectra, templates[0], band)
    edge, seen = arrivals.edge, list(arrivals.seen(templates))
    free = _explain(edge, seen)
    fit, lags = _tie_channels(edge, free, arrivals.onsets)
    template = templates[0 if fit.template is seen[0] else 1]
    rival_cost = float(fit.costs.mean()) + LAGS_PRICE * lags.any()
    unexplained = fit.unexplained(edge, FIRST_CYCLE)
    signs = _polarities(fit.gains, int(np.argmin(unexplained)), spectra * delay(-lags) * template.conj())
    chain_filter, gains = None, signs * np.abs(fit.gains) * arrivals.heights
    if fit.family in CHAIN_FILTERS:
        spectrum = fit.family(fit.parameters, FREQUENCIES)[0]
        level = np.sqrt(np.average(np.abs(spectrum[:: (len(spectrum) - 1) // (len(band) - 1)]) ** 2, weights=band))
        chain_filter, gains = (spectrum / level).astype(np.complex64), gains * level
    return DirectSound(
        emission=float(np.median(arrivals.onsets + fit.delays - lags)),
        gains=gains,
        lags=lags,
        arrivals=arrivals.onsets + free.delays,
        unexplained=unexplained,
        mismatches=fit.unexplained(edge, FIRST_PEAK),
        drift=float(fit.parameters[0]) if fit.family is clock_drift else 0.0,
        chain_filter=chain_filter,
        order=likelier_order(arrivals, free, template, rival_cost),
        has_reversed_way=fit.family is reversed_way,
    )


def find_unknown_direct_sound(segment: Segment, guess: Complexes) -> DirectSound:
    """Fit the first arrival of a direct path that was never measured, given a guess [microphones, BINS] at it.

    Drift and filters cannot be told from its own response, nor an inverted capsule from a late one, so none is fitted.
    """
    arrivals = find_arrivals(segment.spectra, guess, useful_band(segment.device_rate) * segment.passband)
    edge, click, each = arrivals.edge, arrivals.seen(guess), np.eye(len(guess))
    pulse = clearest_pulse(edge, click)
    fit = fit_edge(edge, pulse, unchanged, np.zeros(0), first_peaks(edge, pulse), each)
    moments = arrivals.onsets + fit.delays
    lags = impossible_lags(moments, segment.spectra) if arrivals.audible.all() else 0 * moments
    polarity = np.copysign(1, np.sum((in_time(pulse) * in_time(click))[:, STEPS <= FIRST_PEAK]))
    gains = polarity * arrivals.heights / np.abs(in_time(click)).max(1)
    return DirectSound(float(np.median((moments - lags)[arrivals.audible])), gains, lags, moments, 0 * lags, 0 * lags)


def fit_unchanged(segment: Segment, template: Complexes) -> tuple[float, float]:
    """The share of the first cycle that a direct path leaves unexplained, with the channels in step, and its gain."""
    played = template * segment.long_passband
    try:
        arrivals = find_arrivals(segment.spectra, played, useful_band(segment.device_rate) * segment.passband)
    except MeasurementError:  # nothing is heard
        return 0.0, 1e-30
    edge, seen, count = arrivals.edge, arrivals.seen(played), len(template)
    delays = np.median(arrivals.onsets + first_peaks(edge, seen)) - arrivals.onsets
    fit = fit_edge(edge, seen, unchanged, np.zeros(0), delays.clip(-7, 7), np.ones((count, 1)))
    return float(fit.unexplained(edge, FIRST_CYCLE).mean()), float(np.median(np.abs(fit.gains) * arrivals.heights))


def _explain(edge: LeadingEdge, templates: list[Complexes]) -> EdgeFit:
    """The likeliest explanation, with each channel free to have a delay of its own."""
    each, starts = np.eye(len(edge.samples)), first_peaks(edge, clearest_pulse(edge, templates[0]))
    plain = [fit_edge(edge, template, unchanged, np.zeros(0), starts, each) for template in templates]

    def changed(start: EdgeFit, *families: Family) -> EdgeFit:
        return fit_edge(edge, start.template, *best_guess(edge, start, families), each)

    best = min(plain, key=_price)
    fits = [best, changed(best, clock_drift)]
    if np.median(best.unexplained(edge, PULSE)) > HARMLESS_SHARE:
        # A steep crossover rings, so its first peak is easily mistaken. A filter would then win by mimicking a delay.
        fits.append(fit_edge(edge, best.template, unchanged, np.zeros(0), whole_pulses(edge, best.template), each))
        surface = changed(plain[0], near_surface)
        fits += [surface] if (surface.parameters > MIN_SURFACES).all(1).any() else []
        fits += [changed(start, *families) for start in plain for families in ((shelf, all_pass), (biquad,))]
        crossover = changed(best, reversed_way)
        fits += [crossover] if 2 * np.exp(crossover.parameters[1]) > MIN_CROSSOVER_ORDER else []
    return min(fits, key=_price)


def _polarities(gains: Floats, clearest: int, matched: Complexes) -> Floats:
    """The signs of the gains, but for a channel whose bass is plainly in the polarity of the clearest one.

    A near wall can drown a shielded microphone's direct sound, and turn the sign of its fit. A capsule that is wired
    backwards turns all that it hears. `matched` are the responses [microphones, BINS] less their direct path's phase.
    """
    bass = shared_band(matched)
    agrees = (bass @ bass[clearest].conj()).real > MIN_AGREEMENT
    return np.where(agrees, np.sign(gains[clearest]), np.sign(gains))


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
    steps = np.diff(np.sort(offsets * clear))
    beyond_tolerance = steps.sum() > MIN_LAG_SPREAD or steps[1:-1].max(initial=0) > MIN_LAG_STEP
    apart = (clear & beyond_tolerance) | ((onsets != onsets[middle]) & (np.abs(offsets) > MIN_LAG_SPREAD))
    lags = offsets * apart
    delays = np.where(apart, free.delays, arrivals[middle] - onsets)
    return fit_edge(edge, free.template, free.family, free.parameters, delays, np.ones((count, 1))), lags
