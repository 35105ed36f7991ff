"""The direct sound of a take: its time to a fraction of a sample, its gain on each channel, and what has changed it.

With a calibrated direct path, several explanations compete for the leading edge. The path may be that of the free field
or of a table. It may be unchanged, or changed by a drifting clock, a surface under the driver, a filter in the signal
chain, or a reversed woofer or tweeter. Each change has a penalty, and is believed only if it improves the fit by more.
Late channels, and channels in the wrong order, are believed on the same terms.

With no calibrated direct path, the clearest channel stands in for it, and far less can be told.

Times are in samples at the working rate. Costs and penalties are negative log-likelihoods, as in `LeadingEdge.costs`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wallsense.base.arrays import Complexes, Floats, Integers
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.preprocessing.first_arrival import Arrivals, find_arrivals
from wallsense.dsp.preprocessing.leading_edge import (
    EDGE_OMEGA,
    EDGE_PERIOD,
    EDGE_TIMES,
    FIRST_CYCLE,
    FIRST_PEAK,
    WHOLE_PULSE,
    EdgeFit,
    Family,
    LeadingEdge,
    all_pass,
    best_guess,
    biquad,
    clearest_pulse,
    clock_drift,
    edge_samples,
    first_peaks,
    fit_edge,
    near_surface,
    reversed_way,
    shelf,
    unchanged,
    whole_pulses,
)
from wallsense.dsp.preprocessing.segment import Segment
from wallsense.dsp.spectra import BINS, NOMINAL_RATE, SHORT, SIZE, delay, ramp, resized, useful_band

SEGMENT_OMEGA = np.linspace(0, np.pi, BINS)  # the frequencies of a segment's bins, in radians a sample

# How much each change must lower the mean channel's cost. A biquad can mimic a surface, so it must do clearly better.
PENALTIES: dict[Family, float] = {
    unchanged: 0,
    clock_drift: 6,
    near_surface: 12,
    shelf: 22,
    all_pass: 22,
    biquad: 28,
    reversed_way: 45,
}
CHAIN_FILTERS = (shelf, all_pass, biquad)
HARMLESS_MISFIT = 1e-3  # if the plain fit leaves less than this fraction of a pulse's energy, only drift is tried
# A fitted surface is believed only if its gain and its lag exceed one of these pairs. A very near surface returns much
# of the sound, so a weaker fit there is a tone control's. From 4 samples on, a table lies far enough off the drivers'
# axis to return less.
MIN_SURFACES = np.array([(0.4, 0.5), (0.25, 4.0)])
MIN_CROSSOVER_ORDER = 1.6  # a fit of a reversed way with a lower order is a mere tilt, as from a weak woofer or tweeter

# Late channels, with a calibrated direct path.
LAG_PENALTY = 15.0  # how much a delay of its own must lower a channel's cost
MAX_LATE_MISFIT = 0.003  # the fraction of that channel's first cycle that may then remain unexplained
MAX_LATE_MISFIT_RATIO = 0.03  # or, for a lag of over a sample, this fraction of what would remain without the lag
# The capsules of another unit differ in their treble and their positions, which scatters the arrivals by up to a third
# of a sample. So lags count only if they spread the arrivals over more than MIN_LAG_SPREAD, or part them into groups
# with a step of more than MIN_LAG_STEP, as half a sample at 48 kHz does.
MIN_LAG_SPREAD = 0.5
MIN_LAG_STEP = 0.28

# Late channels, without one.
MAX_DETOUR = 24.0  # the longest gap between arrivals that a cabinet can cause: a quarter of a metre of path
MAX_SCATTER = 1.0  # a lag is known well enough to correct only if the corrected arrivals lie within this of each other

# The order of the channels.
ORDER_SAMPLES = 14  # this much of the direct sound is compared with each microphone's direct path
# How much another order must lower the mean channel's cost. With the capsules of another unit, the best of all orders
# gains up to 17 by chance. The true order gains 40 or more, even where the microphones hear much alike.
ORDER_PENALTY = 25.0
LAGS_PENALTY = 15.0  # added to the cost of the profile's order if it needs late channels, which another order does not
MAX_ORDER_MISFIT = 0.01  # of the first cycle. Where a near wall leaves more, some order always fits a little better
CAPSULE_SPREAD = 0.015  # the capsules of another unit differ from the calibrated ones by this fraction of the energy

# Gains and polarities.
HALF_TRUSTED_MISFIT = 0.05  # a near wall that leaves this much of a first peak moves a gain as far as capsules differ
COMMON_BAND_HZ = (200.0, 1000.0)  # these waves are far longer than an array, so all its microphones hear much the same
MIN_BASS_CORRELATION = 0.5  # two channels that correlate better than this in that band have the same polarity


@dataclass(frozen=True, eq=False)
class DirectSound:
    """The fitted direct sound. Its arrays are [microphones] unless they say otherwise."""

    emission: float  # the sample of the segment at which the loudspeaker emitted
    gains: Floats  # signed, relative to the template
    lags: Floats  # the samples by which each channel is late; 0 for those that are in step
    arrivals: Floats  # the emission as each channel alone would time it
    cycle_misfits: Floats  # the fraction of the first cycle's energy that the fit leaves unexplained
    peak_misfits: Floats  # the same for the first peak alone, which only the nearest walls touch
    drift: float = 0.0  # the parameter of `clock_drift`
    chain_filter: Complexes | None = None  # [BINS]: a filter on all channels that the calibration did not pass
    order: tuple[int, ...] | None = None  # the microphone that each channel sounds like, if the order seems wrong
    has_reversed_way: bool = False  # whether it sounds as if the woofer or the tweeter had been reversed

    @cached_property
    def level(self) -> float:
        """The gain of the take over the calibration, by the half of the microphones that hear it most clearly."""
        clearest = self.cycle_misfits <= np.median(self.cycle_misfits)
        return float(np.median(np.abs(self.gains[clearest]))) + 1e-30

    @property
    def sensitivities(self) -> Floats:
        """Each capsule's signed gain. The worse its first peak fits, the more its gain is drawn towards `level`."""
        trust = 1 / (1 + self.peak_misfits / HALF_TRUSTED_MISFIT)
        sensitivities: Floats = np.copysign(self.level * np.abs(self.gains / self.level) ** trust, self.gains)
        return sensitivities

    def alignment(self) -> Complexes:
        """The filters [microphones, BINS] that move the emission to time zero, and undo the lags and the drift."""
        undrift = clock_drift(np.array([-self.drift]), SEGMENT_OMEGA)[0].astype(np.complex64)
        return delay(-self.emission - self.lags) * undrift


def find_direct_sound(spectra: Complexes, templates: Complexes, band: Floats) -> DirectSound:
    """Fit a calibrated direct path to the first arrival.

    Args:
        spectra: The segment, [microphones, BINS].
        templates: The direct sounds that it may hold, [1 or 2, microphones, BINS], emitted at time zero. The first is
            that of the free field, and the second that on a table.
        band: The gains [SHORT_BINS] of the band to use.
    """
    arrivals = find_arrivals(spectra, templates[0], band)
    edge, edge_templates = arrivals.edge, list(arrivals.as_edge(templates))
    free = _likeliest_fit(edge, edge_templates)
    fit, lags = _tie_channels(edge, free, arrivals.onsets)
    template = templates[0] if fit.template is edge_templates[0] else templates[1]

    cycle_misfits = fit.unexplained(edge, FIRST_CYCLE)
    signs = _polarities(fit.gains, int(np.argmin(cycle_misfits)), spectra * delay(-lags) * template.conj())
    chain_filter, gains = None, signs * np.abs(fit.gains) * arrivals.heights
    if fit.family in CHAIN_FILTERS:  # the filter is scaled to an rms gain of 1 in the band, and the gains take the rest
        spectrum = fit.family(fit.parameters, SEGMENT_OMEGA)[0]
        level = np.sqrt(np.average(np.abs(spectrum[:: SIZE // SHORT]) ** 2, weights=band))
        chain_filter, gains = (spectrum / level).astype(np.complex64), gains * level
    cost = float(fit.costs.mean()) + (LAGS_PENALTY if lags.any() else 0.0)
    return DirectSound(
        emission=float(np.median(arrivals.onsets + fit.delays - lags)),
        gains=gains,
        lags=lags,
        arrivals=arrivals.onsets + free.delays,
        cycle_misfits=cycle_misfits,
        peak_misfits=fit.unexplained(edge, FIRST_PEAK),
        drift=float(fit.parameters[0]) if fit.family is clock_drift else 0.0,
        chain_filter=chain_filter,
        order=_likelier_order(arrivals, free, template, cost),
        has_reversed_way=fit.family is reversed_way,
    )


def find_unknown_direct_sound(segment: Segment, guess: Complexes) -> DirectSound:
    """Fit the first arrival of a direct path that was never measured, given a guess [microphones, BINS] at it.

    Drift and filters cannot be told from the loudspeaker's own response, nor an inverted capsule from a late one. So
    none of these is fitted.
    """
    arrivals = find_arrivals(segment.spectra, guess, useful_band(segment.device_rate) * segment.passband)
    edge, edge_guess, count = arrivals.edge, arrivals.as_edge(guess), len(guess)
    pulse = clearest_pulse(edge, edge_guess)
    fit = fit_edge(edge, pulse, unchanged, np.zeros(0), first_peaks(edge, pulse), moving=np.eye(count))
    times = arrivals.onsets + fit.delays
    lags = impossible_lags(times, segment.spectra) if arrivals.audible.all() else np.zeros(count)
    guessed = edge_samples(edge_guess)
    polarity = np.copysign(1, np.sum((edge_samples(pulse) * guessed)[:, EDGE_TIMES <= FIRST_PEAK]))
    return DirectSound(
        emission=float(np.median((times - lags)[arrivals.audible])),
        gains=polarity * arrivals.heights / np.abs(guessed).max(1),
        lags=lags,
        arrivals=times,
        cycle_misfits=np.zeros(count),
        peak_misfits=np.zeros(count),
    )


def fit_unchanged(segment: Segment, template: Complexes) -> tuple[float, float]:
    """Fit a direct path [microphones, BINS] with no filter and with all channels in step.

    Returns the fraction of the first cycle's energy that it leaves unexplained, and its gain.
    """
    played = template * segment.long_passband
    try:
        arrivals = find_arrivals(segment.spectra, played, useful_band(segment.device_rate) * segment.passband)
    except MeasurementError:  # nothing is heard
        return 0.0, 1e-30
    edge, edge_template = arrivals.edge, arrivals.as_edge(played)
    delays = np.median(arrivals.onsets + first_peaks(edge, edge_template)) - arrivals.onsets
    fit = fit_edge(edge, edge_template, unchanged, np.zeros(0), delays.clip(-7, 7), moving=np.ones((len(template), 1)))
    return float(fit.unexplained(edge, FIRST_CYCLE).mean()), float(np.median(np.abs(fit.gains) * arrivals.heights))


def impossible_lags(arrivals: Floats, spectra: Complexes) -> Floats:
    """The samples [microphones] by which each channel is late, as far as that can be told with no calibration.

    A cabinet bends the direct sound, and at a crossover one microphone may hear the tweeter first and its neighbour the
    woofer. That can shift the arrivals by several samples, in any pattern. So only a lag that is too long for any
    cabinet counts. A shorter one is left in, since it takes a calibration before a wall to tell it from the cabinet.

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
    # A microphone in the cabinet's shadow may first hear an echo. Its channel is late only if its bass is late too.
    coherence_as_heard = np.linalg.norm(_common_band(spectra).sum(0))
    coherence_if_corrected = np.linalg.norm(_common_band(spectra * delay(-lags)).sum(0))
    return lags if coherence_if_corrected > coherence_as_heard else np.zeros(len(lags))


def check_lags_are_known(arrivals: Floats, lags: Floats, rate: float) -> None:
    """Raise if some channels are late, and the error that is left after correcting them could still turn the walls."""
    if np.ptp(lags) and np.ptp(arrivals - lags) > MAX_SCATTER:
        raise MeasurementError(
            "channel_lag",
            f"The direct sound is up to {1000 * np.ptp(arrivals) / rate:.1f} ms late on some channels, and this "
            "profile cannot time that well enough to correct it. Start all the converters from one clock, or "
            "calibrate with takes before a wall.",
        )


def _likeliest_fit(edge: LeadingEdge, templates: list[Complexes]) -> EdgeFit:
    """The explanation with the least cost and penalty, with each channel free to have a delay of its own."""
    each_free = np.eye(len(edge.samples))

    def fit_plain(template: Complexes, delays: Floats) -> EdgeFit:
        return fit_edge(edge, template, unchanged, np.zeros(0), delays, each_free)

    def fit_changed(start: EdgeFit, *families: Family) -> EdgeFit:
        family, parameters, delays = best_guess(edge, start, families)
        return fit_edge(edge, start.template, family, parameters, delays, each_free)

    first_delays = first_peaks(edge, clearest_pulse(edge, templates[0]))
    plain_fits = [fit_plain(template, first_delays) for template in templates]
    best_plain = min(plain_fits, key=_penalised_cost)
    fits = [best_plain, fit_changed(best_plain, clock_drift)]
    if np.median(best_plain.unexplained(edge, WHOLE_PULSE)) > HARMLESS_MISFIT:
        # A steep crossover rings, so its first peak is easily mistaken. A filter would then win by mimicking a delay.
        fits.append(fit_plain(best_plain.template, whole_pulses(edge, best_plain.template)))
        surface = fit_changed(plain_fits[0], near_surface)
        if (surface.parameters > MIN_SURFACES).all(1).any():
            fits.append(surface)
        for plain in plain_fits:
            fits += [fit_changed(plain, shelf, all_pass), fit_changed(plain, biquad)]
        crossover = fit_changed(best_plain, reversed_way)
        if 2 * np.exp(crossover.parameters[1]) > MIN_CROSSOVER_ORDER:
            fits.append(crossover)
    return min(fits, key=_penalised_cost)


def _penalised_cost(fit: EdgeFit) -> float:
    return float(fit.costs.mean()) + PENALTIES[fit.family]


def _tie_channels(edge: LeadingEdge, free: EdgeFit, onsets: Integers) -> tuple[EdgeFit, Floats]:
    """The fit with one delay for all channels except those that clearly lag or lead, and their lags [microphones].

    A near wall also shifts a peak, but then no shift explains what follows the peak. For a late channel, one does.
    """
    count, arrivals = len(onsets), onsets + free.delays
    misfits = free.unexplained(edge, FIRST_CYCLE)
    clearest = np.flatnonzero(misfits <= max(MAX_LATE_MISFIT, misfits.min()))
    reference = clearest[np.argsort(arrivals[clearest])[(len(clearest) - 1) // 2]]  # the median of the clear channels
    offsets = arrivals - arrivals[reference]

    in_step = np.full(count, free.delays[reference])
    held = fit_edge(edge, free.template, free.family, free.parameters, in_step, moving=np.zeros((count, 0)))
    is_far_better = misfits < MAX_LATE_MISFIT_RATIO * held.unexplained(edge, FIRST_CYCLE)
    is_explained = (misfits < MAX_LATE_MISFIT) | (is_far_better & (np.abs(free.delays - in_step) > 1))
    needs_own_delay = is_explained & (held.costs - free.costs > LAG_PENALTY)
    gaps = np.diff(np.sort(offsets * needs_own_delay))
    beyond_tolerance = gaps.sum() > MIN_LAG_SPREAD or gaps[1:-1].max(initial=0) > MIN_LAG_STEP
    has_own_onset = (onsets != onsets[reference]) & (np.abs(offsets) > MIN_LAG_SPREAD)
    out_of_step = (needs_own_delay & beyond_tolerance) | has_own_onset

    delays = np.where(out_of_step, free.delays, arrivals[reference] - onsets)
    tied = fit_edge(edge, free.template, free.family, free.parameters, delays, moving=np.ones((count, 1)))
    return tied, offsets * out_of_step


def _polarities(gains: Floats, clearest: int, matched: Complexes) -> Floats:
    """Each channel's sign [microphones]: that of the clearest channel if their bass agrees, or else that of its gain.

    A near wall can drown a shielded microphone's direct sound, and turn the sign of its fit. A capsule that is wired
    backwards turns all that it hears. `matched` are the responses [microphones, BINS] less their direct path's phase.
    """
    bass = _common_band(matched)
    agrees = (bass @ bass[clearest].conj()).real > MIN_BASS_CORRELATION
    return np.where(agrees, np.sign(gains[clearest]), np.sign(gains))


def _common_band(spectra: Complexes) -> Complexes:
    """Responses [microphones, BINS] within COMMON_BAND_HZ, each scaled to an energy of 1."""
    frequencies_hz = np.linspace(0, NOMINAL_RATE / 2, BINS)
    low = spectra * ramp(frequencies_hz / COMMON_BAND_HZ[0] - 1) * ramp(2 - frequencies_hz / COMMON_BAND_HZ[1])
    scaled: Complexes = low / (np.linalg.norm(low, axis=1, keepdims=True) + 1e-30)
    return scaled


def _likelier_order(arrivals: Arrivals, fit: EdgeFit, template: Complexes, cost: float) -> tuple[int, ...] | None:
    """The microphone that each channel carries, if another order explains the direct sound better than the profile's.

    Each microphone hears the loudspeaker at its own moment and with its own ringing. A channel that sounds like another
    microphone, at that microphone's moment, has been swapped, and is not late.

    Args:
        arrivals: What was heard.
        fit: Its best explanation in the profile's order.
        template: The direct path [microphones, BINS] of that explanation.
        cost: The mean cost in the profile's order, with the penalty for any late channels.
    """
    edge, channels = arrivals.edge, np.arange(len(template))
    delays = np.mean(arrivals.onsets + fit.delays) - arrivals.onsets  # no order changes the mean arrival
    if np.abs(delays).max() > ORDER_SAMPLES:
        return None

    # [channels, microphones, bins]: what each channel's edge would be if it carried each microphone.
    coarse = slice(None, None, SIZE // SHORT)
    pairs = resized(arrivals.inverse[:, None, coarse] * template[:, coarse], EDGE_PERIOD)
    filters = (fit.family(fit.parameters, EDGE_OMEGA)[0] * delay(delays, EDGE_PERIOD)).astype(np.complex64)
    compared = EDGE_TIMES < ORDER_SAMPLES
    models = edge_samples(pairs * filters[:, None])[..., compared]
    order = _best_assignment(_squared_correlation(models, edge.samples[:, None, compared]))
    if 1 - _squared_correlation(models[channels, order], models[channels, channels]).min() < CAPSULE_SPREAD:
        return None  # the two orders differ by no more than capsules do

    def fit_in(microphones: Integers) -> EdgeFit:
        together = np.ones((len(channels), 1))
        return fit_edge(edge, pairs[channels, microphones], fit.family, fit.parameters, delays, together)

    reordered, as_listed = fit_in(order), fit_in(channels)
    is_better = reordered.costs.mean() + ORDER_PENALTY < min(cost, float(as_listed.costs.mean()))
    is_explained = np.median(reordered.unexplained(edge, FIRST_CYCLE)) < MAX_ORDER_MISFIT
    return tuple(order.tolist()) if is_better and is_explained else None


def _squared_correlation(first: Floats, second: Floats) -> Floats:
    """The fraction [...] of one pulse's energy that the other explains, for pulses along the last axis."""
    fractions: Floats = np.sum(first * second, -1) ** 2 / (np.sum(first**2, -1) * np.sum(second**2, -1) + 1e-30)
    return fractions


def _best_assignment(scores: Floats) -> Integers:
    """A different column [rows] for each row. Starting from the diagonal, pairs are exchanged while the sum grows."""
    order = np.arange(len(scores))
    while True:
        ordered = scores[:, order]
        gains = ordered + ordered.T - np.add.outer(ordered.diagonal(), ordered.diagonal())
        first, second = np.unravel_index(np.argmax(gains), gains.shape)
        if not gains[first, second] > 1e-9:
            return order
        order[[first, second]] = order[[second, first]]
