"""The measured bass of a take, or the reason why it cannot be measured.

Some loudspeakers cannot be measured in any room, which `find_obstacle` tells from the profile. A single take may be
spoilt too: by lost samples, a compressor, a subwoofer that plays along, or a reversed woofer.

For any other take, it is still open what lay in the sound's path that did not at calibration. That may be nothing, a
filter that was found in the treble, or the published correction. `measure_bass` works out the power for each such
route, and for each `StepCause` of the step at the onset. It keeps the likeliest route, and averages over its causes.

These hypotheses compete by their deviance, which is -2 times the log-likelihood.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.dsp.bass.driver import MIDRANGE
from wallsense.dsp.bass.load import CENTRES_HZ
from wallsense.dsp.bass.power import Power, Reference, StepCause, echoes_at_array, measure_power, reference_for
from wallsense.dsp.device import FULL_RANGE_HZ, REMOTE_M, DeviceModel
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.preprocessing.channel_checks import MAX_STEP, MIN_OVER_NOISE, reversed_driver
from wallsense.dsp.preprocessing.segment import LOW_HZ, TIMES_S, LowBand, to_samples, to_spectra
from wallsense.dsp.report import CORNER_DB, GAIN_RANGE_DB, ROLL_OFF_DB, SD_RANGE_DB, BassBand
from wallsense.dsp.spectra import BINS, SHORT, SIZE, ramp
from wallsense.dsp.sweep import swept_band_hz

Filter = Callable[[Floats], Complexes]  # from frequencies in hertz to the filter's response there

MAX_START_HZ = 400.0  # a loudspeaker whose range starts higher has no bass to measure
ROLL_OFF_WITH_SUBWOOFER_DB = -3.0  # takes the place of ROLL_OFF_DB if a subwoofer plays along
MAX_NOISE_POWER = 4.0  # a band is left out if its pressure has more noise than this, in units of the far field at 1 m

# Directional bass.
PATTERN_HZ = np.linspace(200, 400, 5)  # it is sought in the lowest band that a stored directivity holds well
MAX_NULL_POWER = 10 ** (-12 / 10)  # the weakest direction over the strongest. A large box loses about 6 dB at its back

# The competition of the hypotheses. The penalties are deviances.
MAX_DEVIANCE = 12.0  # none is believed above this. It is below 7 with no filter, and below 12 with an aged driver
CORRECTION_PENALTY = 3.5  # most sweeps are routed round the correction, and a bass control looks much like it
CAUSE_PENALTIES = {StepCause.DRIFT_ALONE: 0.0, StepCause.EARLY_ECHO: 1.0, StepCause.BASS_CONTROL: 1.0}
FLAT_BAND_HZ = (100.0, 1000.0)  # a filter that was found in the treble should be flat within this band,
FLAT_SD_DB = 1.5  # to this standard deviation
# A bass control is always allowed for, but is named only if it is this probable and this far turned. Another unit's
# driver can look like a control at 3 dB.
MIN_NAMED_PROBABILITY = 0.95
MIN_NAMED_DB = 3.5

# A chain that changed while the sweep was in the bass.
SLIP_AHEAD_S = (0.006, 0.1)  # lost samples ring this long ahead of the direct sound. A sweep's harmonics lie further
MAX_SLIP_HZ = 600.0  # above this, `channel_checks.check_continuity` would see them
START_RINGS_UP_TO = 45 / 28  # the sweep's own start rings ahead too, up to this multiple of its lowest frequency
HIGH_PASS_POLES = np.exp(1j * np.pi * np.arange(5, 12, 2) / 8)  # of a fourth-order Butterworth: -17 dB at that start
NEIGHBOUR_WEIGHTS = np.hanning(41)[1:-1] / 20  # by which levels are averaged over neighbouring bins
SPREAD_AHEAD_S = (0.0024, 0.0061)  # a compressor spreads the pulse to this long ahead of the direct sound
SMOOTH_LOW_PASS = np.exp(-((LOW_HZ / 400) ** 2))  # a Gaussian, whose pulse has died away 2 ms from its peak
# The largest rms of the response in that window, in 1/s, with the direct pulse scaled to an area of 1. A healthy take
# gives about 0.15, and 3 dB of compression gives about 2.
MAX_SPREAD = 0.8

# A subwoofer. It is sought in the bands where the loudspeaker itself has rolled off.
ROLLED_OFF_GAIN = 0.25  # 12 dB down
MAX_CONTROL_BOOST = 2.0  # a bass control at +10 dB adds this multiple of the direct sound, which is no subwoofer
# A band is the subwoofer's if its power exceeds all three of these multiples:
MIN_OVER_DIRECT = 2.0  # of the direct sound's. An open room's modes stay below 1, but a bookcase's echo can reach 50
MIN_OVER_ECHOES = 20.0  # of the echoes' in the lowest full octave. A bookcase's are as loud there as further down
MIN_SUBWOOFER_SNR = 10.0  # of the noise's
IN_RANGE_GAIN = 0.7  # that octave starts where the loudspeaker's gain first exceeds this
BANDS_PER_OCTAVE = 12
MIN_SUBWOOFER_BANDS = 3
SUBWOOFER_POWER = 4.0  # what a subwoofer usually gives at the array, over its own far field at 1 m

# A reversed woofer.
POLARITY_BANDS_HZ = ((60.0, 120.0), (120.0, 240.0))
MAX_REVERSED_GAIN = -0.5  # in both bands, over the calibration. A healthy woofer has 1, and a reversed one -1

WALLS_INSTEAD = "The correction follows the walls instead."
FILTERED = f"The bass is not measured: a filter has changed it since calibration, or noise hides it. {WALLS_INSTEAD}"
SLIPPED = (
    "The bass is not measured: samples were lost, something knocked, or a compressor acted while it played. "
    + WALLS_INSTEAD
)
THROUGH_CORRECTION = "The signal passed through the correction, and the bass allows for that."
KNOB = "The sweep passed a bass control that has been turned {} since calibration, and the bass allows for that."
SUBWOOFER = "A subwoofer plays along, whose place is not known. The bass below about {:.0f} Hz is left as it is."


class ObstacleExplanation(NamedTuple):
    """What the user is told of an obstacle. Each report repeats the warning, so that no take gets the blame."""

    warning: str
    remedy: str  # the calibration adds this


EXPLANATIONS = {
    "remote": ObstacleExplanation(
        f"The bass is not measured: the loudspeaker is more than {REMOTE_M:g} m from the array, which cannot hear the "
        f"load on its cone from there. {WALLS_INSTEAD}",
        "No calibration changes that.",
    ),
    "directional": ObstacleExplanation(
        "The bass is neither measured nor corrected: it is directional, as an open baffle's or a cardioid's is.",
        "Walls do not raise such bass as they do a box's, so a correction would do more harm than good.",
    ),
    "compressor": ObstacleExplanation(
        "The bass is not measured: at calibration, a compressor or limiter changed its level during the sweep. "
        + WALLS_INSTEAD,
        "To have it measured, calibrate again with dynamic bass off, or with a --level at which it does not act.",
    ),
}


class Bass(NamedTuple):
    """What a report says of one loudspeaker's bass."""

    bands: tuple[BassBand, ...] = ()
    warnings: tuple[str, ...] = ()
    roll_off_hz: float | None = None
    directional: bool = False
    corner_hz: float | None = None


@dataclass(frozen=True, slots=True, eq=False)
class PreparedBass:
    """What the profile says of one loudspeaker's bass. It is the same for every take."""

    obstacle: str | None  # as `find_obstacle` gives it
    reference: Reference | None  # as `reference_for` gives it
    unmeasured: Bass  # what a report says if a take adds nothing


class _Route(NamedTuple):
    """A way that the sound may have taken, and the responses with the filter on that way divided out."""

    responses: Complexes
    low_band: LowBand
    deviance: float = 0.0  # of the route itself, under its prior
    warnings: tuple[str, ...] = ()


class _Hypothesis(NamedTuple):
    """The power that a take implies for one route and one `StepCause`."""

    power: Power
    deviance: float  # of the route and the power, under their priors
    cost: float  # by which hypotheses compete: that deviance, the onset's misfit, and the penalties for the unknowns
    warnings: tuple[str, ...]


def prepare_bass(device: DeviceModel) -> PreparedBass:
    """Work out all that does not depend on a take, for a device with one loudspeaker."""
    obstacle, reference = find_obstacle(device), reference_for(device)
    warnings = (EXPLANATIONS[obstacle].warning,) if obstacle else ()
    corner_hz = None if reference is None else round(reference.first_reaches_hz(CORNER_DB), 1)
    unmeasured = Bass((), warnings, _roll_off_hz(device, reference, ROLL_OFF_DB), obstacle == "directional", corner_hz)
    return PreparedBass(obstacle, reference, unmeasured)


def measure_bass(alignment: Alignment, prepared: PreparedBass, published: Filter | None = None) -> Bass:
    """The bass of a take. It has bands only if the profile has a calibrated direct path, and no obstacle.

    `prepared` is that of `alignment.device`. `published` is the player's correction, which the sound may have passed.
    """
    device, reference, bass = alignment.device, prepared.reference, prepared.unmeasured
    start_hz, _ = swept_band_hz(device.loudspeaker.range_hz)
    if start_hz > MAX_START_HZ or prepared.obstacle or reference is None:
        return bass
    subwoofer_noise: Floats | float = 0.0
    if _hears_subwoofer(alignment.low_band, reference):
        subwoofer_noise = _subwoofer_noise(reference)
        roll_off_hz = _roll_off_hz(device, reference, ROLL_OFF_WITH_SUBWOOFER_DB)
        bass = bass._replace(warnings=(SUBWOOFER.format(roll_off_hz),), roll_off_hz=roll_off_hz)
    if alignment.segment.swept and has_slipped(alignment.low_band, start_hz):
        return bass._replace(warnings=(*bass.warnings, SLIPPED))

    by_route = [_hypotheses(route, alignment, reference, subwoofer_noise) for route in _routes(alignment, published)]
    hypotheses = min(by_route, key=lambda of_route: min(hypothesis.cost for hypothesis in of_route))
    likeliest = min(hypotheses, key=lambda hypothesis: hypothesis.cost)
    if not likeliest.deviance < MAX_DEVIANCE:  # a deviance of NaN fails too
        return bass._replace(warnings=(*bass.warnings, FILTERED))
    odds = np.exp([(likeliest.cost - hypothesis.cost) / 2 for hypothesis in hypotheses])
    probabilities = odds / odds.sum()

    warnings, control_db = [*bass.warnings, *likeliest.warnings], likeliest.power.control_db
    if probabilities.max() > MIN_NAMED_PROBABILITY and abs(control_db) > MIN_NAMED_DB:
        warnings.append(KNOB.format("up" if control_db > 0 else "down"))
    bands = _mean_bands([hypothesis.power for hypothesis in hypotheses], probabilities)
    return bass._replace(bands=tuple(band for band in bands if band.frequency_hz >= start_hz), warnings=tuple(warnings))


def _roll_off_hz(device: DeviceModel, reference: Reference | None, level_db: float) -> float | None:
    """Where the calibrated bass first reaches this level, or where the profile's range begins if that is higher."""
    limits_hz = []
    if device.loudspeaker.range_hz[0] > FULL_RANGE_HZ[0]:
        limits_hz.append(device.loudspeaker.range_hz[0])
    if reference is not None:
        limits_hz.append(reference.first_reaches_hz(level_db))
    return float(round(max(limits_hz))) if limits_hz else None


def _routes(alignment: Alignment, published: Filter | None) -> list[_Route]:
    """The route with no filter, then those through the filter that the alignment found, and through the correction."""
    rate, low_band, chain_filter = alignment.segment.rate, alignment.low_band, alignment.direct.chain_filter
    frequencies_hz = np.linspace(0, rate / 2, BINS)
    as_heard = alignment.responses if chain_filter is None else alignment.responses * chain_filter
    routes = [_Route(as_heard, low_band)]
    if chain_filter is not None:
        # That filter was fitted in the treble. It holds in the bass for a crossover, but not for a loudness control.
        first, end = np.searchsorted(frequencies_hz, FLAT_BAND_HZ)
        swing_db = 20 * np.ptp(np.log10(np.abs(chain_filter[first:end])))
        unfiltered = low_band.filtered(1 / chain_filter, rate)
        routes.append(_Route(alignment.responses, unfiltered, (swing_db / FLAT_SD_DB) ** 2))
    if published:
        unfiltered = replace(low_band, spectra=low_band.spectra / published(LOW_HZ))
        responses = as_heard / published(frequencies_hz)
        routes.append(_Route(responses, unfiltered, CORRECTION_PENALTY, (THROUGH_CORRECTION,)))
    return routes


def _hypotheses(
    route: _Route, alignment: Alignment, reference: Reference, subwoofer_noise: Floats | float
) -> list[_Hypothesis]:
    """One hypothesis for each cause that could explain this route's onset."""
    rate = alignment.segment.rate
    frequencies_hz = np.linspace(0, rate / 2, BINS)
    coarse_passband = np.interp(frequencies_hz, frequencies_hz[:: SIZE // SHORT], alignment.segment.passband)
    fine_passband = np.interp(frequencies_hz, LOW_HZ, alignment.low_band.passband.real)
    onset = reference.onsets.fit(route.responses, np.where(frequencies_hz < LOW_HZ[-1], fine_passband, coarse_passband))
    echoes, noise = echoes_at_array(route.low_band.filtered(1 / onset.chain, rate), reference)
    noise = noise + subwoofer_noise
    load = reference.load_model.under(noise)

    hypotheses = []
    for cause in StepCause:
        if cause is StepCause.EARLY_ECHO and onset.is_clear:
            continue
        power = measure_power(echoes, noise, load, onset, reference, cause)
        deviance = route.deviance + power.deviance
        cost = deviance + power.complexity + onset.misfit + CAUSE_PENALTIES[cause]
        hypotheses.append(_Hypothesis(power, deviance, cost, route.warnings))
    return hypotheses


def _mean_bands(powers: Sequence[Power], probabilities: Floats) -> tuple[BassBand, ...]:
    """The weighted mean of rival powers, in decibels. Their disagreement adds to its standard deviation.

    A power cannot be negative, so a mean within a standard deviation of zero is raised to about half of that.
    """
    gains = probabilities @ [power.gains for power in powers]
    sds = np.sqrt(probabilities @ [power.sds**2 + (power.gains - gains) ** 2 for power in powers])
    positive = (gains + np.hypot(gains, sds)) / 2
    gains_db = np.clip(10 * np.log10(positive), *GAIN_RANGE_DB)
    sds_db = np.clip(10 * np.arcsinh(sds / positive) / np.log(10), *SD_RANGE_DB)
    heard = np.stack([CENTRES_HZ.round(), gains_db, sds_db], 1)[powers[0].noise < MAX_NOISE_POWER]
    return tuple(BassBand(*band) for band in heard.tolist())


def find_obstacle(device: DeviceModel) -> str | None:
    """The key in EXPLANATIONS of what keeps the bass of a device's one loudspeaker from being measured, if anything."""
    calibration = device.loudspeaker.calibration
    if device.loudspeaker.is_remote:
        return "remote"
    if calibration.polar_responses is not None and _has_null(calibration.polar_responses, device.sample_rate):
        return "directional"
    return calibration.bass_obstacle


def _has_null(responses: Floats, sample_rate: int) -> bool:
    """Whether responses [angles, ..., samples] are far weaker in one direction than in another, even in the bass."""
    times_s = np.arange(responses.shape[-1]) / sample_rate
    spectra = responses @ np.exp(-2j * np.pi * np.outer(times_s, PATTERN_HZ))
    powers = np.sum(np.abs(spectra.reshape(len(responses), -1)) ** 2, 1)
    return bool(powers.min() < MAX_NULL_POWER * powers.max())


def has_slipped(heard: LowBand, start_hz: float) -> bool:
    """Whether samples were lost or added in the bass of a sweep that starts at `start_hz`.

    That spares the walls, but ruins the bass's phase. As in `channel_checks.check_continuity`, it leaves a step in the
    spectrum, and a step of height h rings as h / (π t) ahead of the direct sound, where no room can.
    """
    spectrum = heard.spectra.mean(0) * ramp((LOW_HZ[-1] - LOW_HZ) / (LOW_HZ[-1] - MAX_SLIP_HZ))
    spectrum = spectrum * _hiding_start(start_hz)
    samples = to_samples(spectrum)
    ahead_s = np.maximum(-TIMES_S, SLIP_AHEAD_S[0])
    matched = ramp(-TIMES_S / SLIP_AHEAD_S[0] - 1) * ramp(2 + 2 * TIMES_S / SLIP_AHEAD_S[1]) / ahead_s
    matched *= 2 * np.pi / to_spectra(matched / ahead_s)[0].real  # so that a step of height h gives h
    squared_steps = np.abs(to_spectra(samples * matched)) ** 2

    # The noise is what the same filter finds in three stretches after the room has rung out.
    late = np.searchsorted(TIMES_S[: TIMES_S.argmax()], heard.lasts_s * np.array([0.6, 0.75, 0.9]))
    noise = _local_mean(np.mean([np.abs(to_spectra(np.roll(samples, -shift) * matched)) ** 2 for shift in late], 0))
    thresholds = np.maximum(MAX_STEP**2 * _local_mean(np.abs(spectrum) ** 2), MIN_OVER_NOISE * noise)
    in_band = (START_RINGS_UP_TO * start_hz < LOW_HZ) & (MAX_SLIP_HZ > LOW_HZ)
    was_played = _local_mean(heard.passband.real) > 0.95
    return bool(np.any(in_band & was_played & (squared_steps > thresholds)))


def is_compressed(heard: LowBand, start_hz: float, flight_s: float) -> bool:
    """Whether a compressor acted on a sweep that starts at `start_hz`, and whose direct sound arrives at `flight_s`.

    A compressor changes the gain smoothly with the sweep's frequency, which spreads the pulse a few milliseconds ahead.
    The check is so sensitive that a small slip trips it too.
    """
    spectrum = heard.spectra.mean(0) * np.exp(2j * np.pi * LOW_HZ * flight_s)
    level = np.abs(spectrum[MIDRANGE]).mean() + 1e-30
    powers = to_samples(spectrum / level * SMOOTH_LOW_PASS * _hiding_start(start_hz)) ** 2
    ahead = powers[(SPREAD_AHEAD_S[0] < -TIMES_S) & (SPREAD_AHEAD_S[1] > -TIMES_S)].mean()
    noise = powers[(0.6 * heard.lasts_s < TIMES_S) & (0.9 * heard.lasts_s > TIMES_S)].mean()
    return bool(ahead > max(MAX_SPREAD**2, MIN_OVER_NOISE * noise))


def _hiding_start(start_hz: float) -> Complexes:
    """The response [LOW_BINS] of a high-pass that hides the start of the sweep.

    That start is a step in the spectrum too, and a tall one if the loudspeaker or a corner gives much deep bass. The
    filter is causal, so it adds no ringing of its own ahead of the direct sound.
    """
    s = 1j * LOW_HZ / (START_RINGS_UP_TO * start_hz)
    response: Complexes = np.prod(s / (s - HIGH_PASS_POLES[:, None]), 0)
    return response


def _local_mean(values: Floats) -> Floats:
    return np.convolve(values, NEIGHBOUR_WEIGHTS, "same")


def _hears_subwoofer(heard: LowBand, reference: Reference) -> bool:
    """Whether the band below the loudspeaker's roll-off is filled in, as no room can do by reflecting the loudspeaker.

    The echoes are in units of what the loudspeaker itself sends out. Where that is little, a subwoofer makes them huge.
    """
    beam_echoes, beam_noise = echoes_at_array(heard, reference)
    echoes, noise, direct = beam_echoes[0], beam_noise[0], reference.load_model.free_field[0]  # the mean pressures
    boost = np.clip((echoes / direct).real, 0, MAX_CONTROL_BOOST)
    power = np.abs(echoes - boost * direct) ** 2
    lowest_full_octave = echoes[np.argmax(reference.far_gains > IN_RANGE_GAIN) :][:BANDS_PER_OCTAVE]
    echo_power = np.mean(np.abs(lowest_full_octave) ** 2)
    explicable = np.maximum(MIN_OVER_DIRECT * np.abs(direct) ** 2, MIN_OVER_ECHOES * echo_power)
    is_foreign = power > np.maximum(explicable, MIN_SUBWOOFER_SNR * noise)
    return bool(np.sum(is_foreign & (reference.far_gains < ROLLED_OFF_GAIN)) >= MIN_SUBWOOFER_BANDS)


def _subwoofer_noise(reference: Reference) -> Floats:
    """The power [bands] by which a subwoofer disturbs the echoes, if it plays all that the loudspeaker leaves."""
    power: Floats = SUBWOOFER_POWER * (1 / np.clip(reference.far_gains, 1e-3, 1) - 1) ** 2
    return power


def check_woofer_polarity(alignment: Alignment, prepared: PreparedBass) -> None:
    """Raise if the bass is inverted relative to the treble, by which the take was aligned. No room inverts all of it.

    The fit of the direct sound finds a reversed driver only if its crossover lies above about 1 kHz.
    """
    if prepared.obstacle == "directional" or prepared.reference is None:
        return
    heard, direct_path = alignment.low_band, prepared.reference.direct_path
    if alignment.direct.chain_filter is not None:
        heard = heard.filtered(1 / alignment.direct.chain_filter, alignment.segment.rate)
    cross_power = np.sum(heard.spectra * (direct_path * heard.passband).conj(), 0).real
    power = np.sum(np.abs(direct_path) ** 2, 0)
    bands = [(low_hz <= LOW_HZ) & (high_hz > LOW_HZ) for low_hz, high_hz in POLARITY_BANDS_HZ]
    if all(cross_power[band].sum() < MAX_REVERSED_GAIN * power[band].sum() for band in bands):
        raise reversed_driver()
