"""What the responses and their direct sound show of the microphones and the signal chain.

Each finding has one of three outcomes. A faulty microphone is left out. A band that ends early, or a filter in the
chain, is corrected. A direct sound that is not the profile's, or a chain that changed during the sweep, is refused.
The last part of the file words the warnings for what was corrected, and for what the profile leaves unchecked.

Times are in samples at the working rate.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wallsense.base.arrays import Complexes, Floats, Integers
from wallsense.dsp import fft
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.preprocessing.direct_sound import CAPSULE_SPREAD, DirectSound
from wallsense.dsp.preprocessing.first_arrival import noise_powers
from wallsense.dsp.preprocessing.segment import STRONGEST, Segment
from wallsense.dsp.spectra import BINS, SHORT, SHORT_BINS, SIZE, ramp, resized, smooth, taper, useful_band

# Faulty microphones.
GAIN_RANGE = (0.25, 4.0)  # relative to the median capsule. Beyond ±12 dB, a difference is a fault and no tolerance
UNCALIBRATED_GAIN_RANGE = (0.04, 25.0)  # with no calibration: a directional loudspeaker alone spreads gains by 20 dB
MAX_NOISE_RATIO = 5.0  # a microphone with more times the median capsule's rms noise is noisy,
HARMLESS_NOISE = 3e-4  # unless that noise is below this fraction of the direct sound's height
MAX_CYCLE_MISFIT = 0.3  # a microphone is unlike its calibration if the fit leaves more of its first cycle's energy,
WELL_FITTED_MISFIT = 0.002  # while it leaves less than this on all the others

# A direct sound that is not the profile's.
MAX_PEAK_MISFIT = 0.2  # the fraction of the first peak's energy that may stay unexplained on the best microphones
MAX_FILTER_SPAN_DB = 24.0  # from a chain filter's weakest band to its strongest. Tone controls reach ±12 dB
MAX_CONVERTER_SPREAD = 0.15  # the arrivals of channels that share a converter lie within this many samples
# The sound comes from elsewhere if a plane wave explains more than this fraction of the arrivals' variance. Three
# converters round a ring reach 0.75.
MAX_PLANE_FRACTION = 0.85

# A band that ends early.
EDGE_RANGE_HZ = (3000.0, 12_800.0)  # a lower edge leaves too little to use, and a higher one takes nothing that is used
MAX_UNCALIBRATED_EDGE_HZ = 9000.0  # a loudspeaker that was never measured may end by itself above this
BELOW_EDGE = (0.55, 0.8)  # as fractions of the edge's frequency: the band with which all above the edge is compared
EDGE_POWER_RATIO = 0.006  # the drop at an edge, 22 dB. An echo's comb or a tone control takes less off so wide a band
UNCALIBRATED_EDGE_POWER_RATIO = 1e-4  # 40 dB, since the shadow of a cabinet that was never measured can take 30 dB
CALIBRATION_NOISE = 1e-3  # a direct path with less than this fraction of its power above an edge has nothing to lose
EDGE_FADE = (0.62, 0.88)  # as fractions of the edge's frequency. A resampler's roll-off and aliases begin above these

# A chain that changed during the sweep. The times count from the first arrival.
AHEAD = np.arange(-256, -24)  # where a step in the spectrum rings. A converter's own filter rings only after these
JUST_AHEAD = np.arange(-72, -16)  # a step's ringing has grown by here, and what a bark leaves has not
AHEAD_FRAMES = AHEAD - 256 * np.arange(4)[:, None]  # AHEAD, and three earlier frames that hold only noise
FAR_AHEAD = np.arange(-STRONGEST // 2, AHEAD[0])
DIRECT = np.arange(AHEAD[-1], -AHEAD[-1])
NOISE_GLIDE = 1.2  # what a knock leaves ahead of the direct sound glides by this ratio of frequency over those frames
MIN_OVER_NOISE = 12.0  # ringing counts if it has this many times the noise's power. Noise alone reaches about 4
MAX_STEP = 0.25  # the largest harmless step, as a fraction of the spectrum's level: 2 dB, or 14°
FAINT_BAND_POWER = 0.01  # a step counts for less in a band with under this fraction of the typical power
MAX_RINGING_ENERGY = 0.005  # of the direct sound's. A gain control that leaves less ahead does not harm the walls
MAX_EARLY_PULSE_POWER = 0.01  # of the direct sound's. The harmonics of a short sweep stay below this
MIN_EARLY_PULSE_CREST = 30.0  # a pulse has this many times the power of the loudest tenth of the samples around it

# A filter in the chain.
MAX_BOOST = 30.0  # undoing it gives up on a band that it cut by more than this factor, or 30 dB
WIDE_BAND_EDGES_HZ = np.array([350.0, 1400.0, 5600.0, 11_200.0])  # its effect is judged in the bands between these
UNIT_TOLERANCE = 0.25  # the drivers and crossovers of two units differ by less from band to band: 2 dB, or 14°


def noise_levels(spectra: Complexes) -> Floats:
    """The rms noise [microphones] of a segment's spectra, from ahead of the direct sound."""
    return np.sqrt(noise_powers(fft.irfft(spectra, SIZE))[:, 0])


def faulty_microphones(
    direct: DirectSound, spectra: Complexes, direct_height: float, calibrated: bool
) -> dict[int, str]:
    """The fault of each microphone that must be left out. `direct_height` is that of the direct sound in `spectra`."""
    noise = noise_levels(spectra)
    max_noise = max(MAX_NOISE_RATIO * np.median(noise), HARMLESS_NOISE * direct_height)
    # Both the direct sound and the whole response must be off, since a near wall can hide a direct sound.
    levels = np.stack([np.abs(direct.gains), np.linalg.norm(spectra, axis=1)])
    levels /= np.median(levels, 1, keepdims=True) + 1e-30
    min_level, max_level = GAIN_RANGE if calibrated else UNCALIBRATED_GAIN_RANGE
    others_fit = np.sort(direct.cycle_misfits)[-2] < WELL_FITTED_MISFIT
    faults = {}
    for index in range(len(noise)):
        if noise[index] > max_noise:
            faults[index] = "noisy"
        elif levels[:, index].max() < min_level:
            faults[index] = "dead"
        elif levels[:, index].min() > max_level:
            faults[index] = "far too loud"
        elif direct.cycle_misfits[index] > MAX_CYCLE_MISFIT and (others_fit or direct.lags[index]):
            faults[index] = "unlike its calibration"
    return faults


def check_direct_sound(direct: DirectSound, microphones_m: Floats, band: Floats) -> None:
    """Raise unless the direct sound is the calibrated one, within the band [SHORT_BINS] that is used."""
    if direct.has_reversed_way:
        raise reversed_driver()
    if direct.order is not None:
        raise MeasurementError(
            "profile_mismatch",
            f"The direct sound fits the profile better with the microphones in the order {list(direct.order)}. "
            "Check the channel order, and name the board's loopback channels in the profile.",
        )
    misfit = float(np.percentile(direct.peak_misfits, 20))  # a near surface spares the first peak on some microphone
    if misfit > MAX_PEAK_MISFIT:
        raise _mismatch(f"The direct sound matches the profile's by only {1 - min(misfit, 1):.0%}.")
    if direct.lags.any() and _comes_from_elsewhere(direct.arrivals, microphones_m):
        raise _mismatch("The direct sound is early on one side of the array and late on the other.")
    if direct.chain_filter is not None:
        gains = np.abs(direct.chain_filter[:: SIZE // SHORT])[band > band.max() / 2]
        span_db = 20 * np.log10(gains.max() / gains.min())
        if span_db > MAX_FILTER_SPAN_DB:
            raise _mismatch(f"The direct sound's tone differs from the profile's by {span_db:.0f} dB.")


def reversed_driver() -> MeasurementError:
    """The refusal for a reversed driver. It holds for the walls too: the crossover's notch would pass for a table."""
    return MeasurementError(
        "reversed_driver",
        "The woofer or the tweeter is reversed: against the calibration, the bass has the opposite polarity to the "
        "treble. Check the wires of both, and the polarities in the crossover. If it was meant, calibrate again.",
    )


def _mismatch(seen: str) -> MeasurementError:
    return MeasurementError(
        "profile_mismatch",
        f"{seen} Check the profile, the channel order and the sample rate, clear anything that covers the device, "
        "or calibrate again.",
    )


def _comes_from_elsewhere(arrivals: Floats, microphones_m: Floats) -> bool:
    """Whether the lags are those of a loudspeaker in another place than the profile says.

    That shifts each channel according to its microphone's position, whereas a late converter shifts a group alike.
    """
    ordered = np.sort(arrivals)
    early, late = np.split(ordered, [np.argmax(np.diff(ordered)) + 1])
    is_two_groups = max(np.ptp(early), np.ptp(late)) < MAX_CONVERTER_SPREAD
    plane = np.column_stack([microphones_m[:, :2], np.ones(len(arrivals))])
    residual = arrivals - plane @ np.linalg.lstsq(plane, arrivals)[0]
    return bool(not is_two_groups and residual.var() < (1 - MAX_PLANE_FRACTION) * arrivals.var())


def band_limited(segment: Segment, direct_path: Complexes, calibrated: bool) -> Segment:
    """The segment, faded out towards the edge of its band if that ends sooner than the direct path's does.

    A band ends early when a 48 kHz stream was made from 16 kHz, or a wireless link carries no treble. The filter that
    made the edge is unknown. The fade hides it, and is known, so the model can be given it through `passband`.

    `direct_path` is [microphones, BINS], and `calibrated` says whether it was measured or only guessed.
    """
    if segment.edge_hz:
        return segment
    edge_hz = _edge_hz(segment, direct_path, EDGE_POWER_RATIO if calibrated else UNCALIBRATED_EDGE_POWER_RATIO)
    if edge_hz is None or (not calibrated and edge_hz > MAX_UNCALIBRATED_EDGE_HZ):
        return segment
    over_edge = np.linspace(0, segment.rate / 2 / edge_hz, BINS)
    fade = ramp((EDGE_FADE[1] - over_edge) / (EDGE_FADE[1] - EDGE_FADE[0])).astype(np.float32)
    passband = segment.passband * fade[:: SIZE // SHORT]
    return replace(segment, spectra=segment.spectra * fade, passband=passband, edge_hz=edge_hz)


def _edge_hz(segment: Segment, direct_path: Complexes, power_ratio: float) -> float | None:
    """The lowest frequency above which the segment has less than `power_ratio` of the expected energy, if any."""
    stretch = fft.irfft(segment.spectra, SIZE)[:, STRONGEST - SHORT // 2 : STRONGEST + SHORT // 2]
    heard = np.median(np.abs(fft.rfft(stretch * taper(SHORT, SHORT // 4, SHORT // 4), SHORT)) ** 2, 0)
    expected = np.median(np.abs(resized(direct_path, SHORT)) ** 2, 0) * segment.passband**2

    band, bin_hz = useful_band(segment.device_rate), segment.rate / SHORT
    edges = np.arange(round(EDGE_RANGE_HZ[0] / bin_hz), min(round(EDGE_RANGE_HZ[1] / bin_hz), SHORT_BINS - 1))
    edges = edges[segment.passband[(BELOW_EDGE[1] * edges).astype(int)] > 0.1]  # the band below must have been played
    heard_below, heard_above = _energies_beside(edges, heard * band)
    expected_below, expected_above = _energies_beside(edges, expected * band)
    expected_above = expected_above - CALIBRATION_NOISE * expected_below
    drops = heard_above * expected_below < power_ratio * heard_below * expected_above
    found = edges[drops & (band[edges] > 0.1)]
    return float(found[0] * bin_hz) if len(found) else None


def _energies_beside(edges: Integers, power: Floats) -> tuple[Floats, Floats]:
    """For each bin in `edges`, the energy of a power spectrum within BELOW_EDGE, and all its energy above the bin."""
    above = np.cumsum(power[::-1], dtype=np.float64)[::-1]
    return above[(BELOW_EDGE[0] * edges).astype(int)] - above[(BELOW_EDGE[1] * edges).astype(int)], above[edges]


def check_continuity(aligned: Complexes, band: Floats) -> None:
    """Raise if the signal chain changed while the sweep played.

    A sweep plays each band at its own moment. So lost samples, or a gain that jumps, leave a step in the spectrum, and
    a step rings on both sides of the direct sound. No room and no causal filter sounds ahead of the direct sound.

    Args:
        aligned: The responses [microphones, BINS], each with its first arrival at time zero.
        band: The gains [SHORT_BINS] of the band in which a step matters.
    """
    samples = fft.irfft(aligned * taper(BINS, BINS // 4, BINS // 16), SIZE)  # rumble would leak into every frame
    in_band = fft.irfft(aligned * resized(band.astype(np.complex64), SIZE), SIZE)  # the band's own end rings too
    if _largest_step(samples, band) > MAX_STEP or _has_pulse_ahead(samples) or _has_ringing_ahead(in_band):
        raise MeasurementError(
            "dropout",
            "Part of the sweep is missing or out of step: samples were lost or slipped, or the gain moved. Measure "
            "again. If it persists, turn off gain control and echo cancelling, and avoid a lossy link.",
        )


def _has_pulse_ahead(samples: Floats) -> bool:
    """Whether the treble came long before the rest. A knock leaves a steady glide there, and no pulse."""
    ahead, direct = np.median(samples[:, FAR_AHEAD] ** 2, 0), np.median(samples[:, DIRECT] ** 2, 0)
    threshold = max(MAX_EARLY_PULSE_POWER * direct.max(), MIN_EARLY_PULSE_CREST * np.percentile(ahead, 90))
    return bool(ahead.max() > threshold)


def _has_ringing_ahead(samples: Floats) -> bool:
    """Whether a gain control acted. It evens out the room's comb filter, which mirrors the echoes to negative times."""
    ahead, *noise = np.median(samples[:, AHEAD_FRAMES] ** 2, 0).sum(1)
    direct = np.median(samples[:, DIRECT] ** 2, 0).sum()
    return bool(ahead > max(MAX_RINGING_ENERGY * direct, MIN_OVER_NOISE * max(noise)))


def _largest_step(samples: Floats, band: Floats) -> float:
    """The height of the largest step in the spectrum, as a fraction of the spectrum's level around it."""
    ringing, *earlier = _squared_steps(samples[:, AHEAD_FRAMES], AHEAD)
    # The noise of each bin is the worst from two bins below it up to where a knock may have glided.
    neighbours = (np.outer(range(SHORT_BINS), [1, NOISE_GLIDE]) + np.array([-2, 3])).clip(0, SHORT_BINS).astype(int)
    worst_noise = np.maximum.reduceat(np.pad(earlier, ((0, 0), (0, 1))), neighbours.ravel(), 1)[:, ::2]
    stands_out = ringing > MIN_OVER_NOISE * np.median(worst_noise, 0)
    if not stands_out.any():
        return 0.0

    heard = samples[:, np.arange(-SHORT // 8, SHORT // 2)] * taper(SHORT * 5 // 8, SHORT // 16, SHORT // 4)
    power = smooth(np.median(np.abs(fft.rfft(heard, SHORT)) ** 2, 0))
    power += FAINT_BAND_POWER * np.average(power, weights=band) + 1e-30
    squared_steps = np.minimum(ringing, _squared_steps(samples[:, JUST_AHEAD], JUST_AHEAD))
    steps = np.sqrt(squared_steps / power) * stands_out
    return float(np.max(steps * np.minimum(4 * band, 1)))


def _squared_steps(stretches: Floats, times: Integers) -> Floats:
    """The squared height [..., SHORT_BINS] of the step at each frequency that would ring as these stretches do.

    A step of height h rings as h / (π t), so this is a filter matched to that. The stretches are
    [microphones, ..., times], and the result is the median over the microphones.
    """
    matched = taper(len(times), len(times) // 4, len(times) // 8) / times
    frames = stretches * (2 * np.pi * matched / np.sum(matched / times)).astype(np.float32)
    squared: Floats = np.median(np.abs(fft.rfft(frames, SHORT)) ** 2, 0)
    return squared


def equalised(segment: Segment, chain_filter: Complexes) -> Segment:
    """The segment as it would be without a filter [BINS]. A band that cannot be restored counts as not played."""
    inverse = chain_filter.conj() / (np.abs(chain_filter) ** 2 + MAX_BOOST**-2)
    restored = (inverse * chain_filter).real[:: SIZE // SHORT]
    return replace(segment, spectra=segment.spectra * inverse, passband=segment.passband * restored)


def is_filtered(direct: DirectSound, segment: Segment) -> bool:
    """Whether the filter that was divided out is more than the difference between this unit and the calibrated one.

    A resonance that lies a little elsewhere, or a tweeter that is a little louder, is fitted by a filter as well.
    But such a filter is narrow or slight, whereas a tone control or a crossover changes wide bands.
    """
    if direct.chain_filter is None:
        return False
    squeeze = min(segment.device_rate / segment.rate, 1)  # the filter is known only in the band that was fitted
    edges = np.rint(WIDE_BAND_EDGES_HZ * squeeze / segment.rate * SIZE).astype(int)
    means = np.array([band.mean() for band in np.split(direct.chain_filter, edges)[1:-1]])
    return bool(np.abs(means[:, None] - means).max() > UNIT_TOLERANCE * np.abs(means).mean())


def chain_warnings(direct: DirectSound, segment: Segment, microphones: Sequence[int]) -> list[str]:
    """A warning for each thing that was corrected. `microphones` are the profile's numbers for the channels in use."""
    warnings, lags = [], direct.lags + segment.shifts
    if np.ptp(lags):
        warnings.append(f"{listed_lags(lags, segment, microphones)} This delay was corrected.")
    if is_filtered(direct, segment):
        warnings.append(
            "The sound passes a filter that it did not at calibration, such as a tone control or a crossover. "
            "This was corrected."
        )
    if segment.edge_hz:
        warnings.append(
            f"The sound ends at about {segment.edge_hz / 1000:.0f} kHz, as if the stream were made from a lower sample "
            "rate. Only the band below that was used."
        )
    return warnings


def listed_lags(lags: Floats, segment: Segment, numbers: Sequence[int], noun: str = "microphone") -> str:
    """`lags_in_words` for lags at the working rate. The sentence gives them in samples at the device's rate."""
    return lags_in_words(lags * segment.device_rate / segment.rate, numbers, noun)


def lags_in_words(lags: Floats, numbers: Sequence[int], noun: str = "microphone") -> str:
    """A sentence such as "Microphone 4 lags the others by 1.0 samples, microphone 5 by 1.0."."""
    lags = lags - lags.min()
    late = [(number, lag) for number, lag in zip(numbers, lags, strict=True) if lag > lags.max() / 100]
    first_number, first_lag = late[0]
    rest = "".join(f", {noun} {number} by {lag:.1f}" for number, lag in late[1:])
    return f"{noun.capitalize()} {first_number} lags the others by {first_lag:.1f} samples{rest}."


def calibration_warnings(device: DeviceModel, direct_path: Complexes) -> list[str]:
    """Warnings of what the profile leaves unknown or unchecked, given its weighted direct path [microphones, BINS]."""
    calibration, is_remote = device.loudspeaker.calibration, device.loudspeaker.is_remote
    has_direct_path, has_directivity = calibration.direct_path is not None, calibration.has_directivity
    warnings = []
    if not has_direct_path and not has_directivity:
        warnings.append("The profile has no calibration: a model stood in for it, and near walls may be missed.")
    elif not has_direct_path:
        warnings.append("The profile has no direct path: near walls may be missed.")
    elif not has_directivity and not is_remote:  # no calibration can measure a remote loudspeaker's directivity
        warnings.append("The profile has no directivity: walls behind the loudspeaker may be missed.")

    is_complete = has_direct_path and has_directivity
    if not is_complete and is_remote:
        warnings.append(
            "The channel order and the array's size cannot be checked with a loudspeaker outside the array's cabinet. "
            "Compare these walls with the room once."
        )
    elif not is_complete:
        warnings.append(
            "The channel order and the array's size cannot be checked with this profile. If either is wrong, so are "
            "the walls."
        )
    elif _all_alike(direct_path):
        warnings.append(
            "The channel order cannot be checked, as all microphones hear the loudspeaker alike. If it has changed "
            "since calibration, the azimuths are wrong."
        )
    return warnings


def _all_alike(direct_path: Complexes) -> bool:
    """Whether moving each channel to the next microphone would change nothing but the gains."""
    normalised = direct_path / (np.linalg.norm(direct_path, axis=1, keepdims=True) + 1e-30)
    correlations = np.sum(normalised * np.roll(normalised, 1, 0).conj(), 1).real
    return bool(1 - np.mean(correlations**2) < CAPSULE_SPREAD)
