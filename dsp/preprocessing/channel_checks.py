"""Which microphones to trust, and whether the direct sound is fit to measure by.

A band that ends early, as when a 48 kHz stream was made from 16 kHz, or a wireless link carries no treble.

Whether the signal chain stayed the same while a sweep played.

A sweep plays each band at its own moment. So samples that were lost, or a gain that jumped, leave a step in the
spectrum, and a step rings on both sides of the direct sound. No room and no causal filter sounds ahead of it.

Undoing a filter in the signal chain, and telling the user what was found there.

What a profile leaves unknown or unchecked, in the words of a report's warnings.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wallsense.base.arrays import Complexes, Floats, Integers
from wallsense.dsp import fft
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.preprocessing.direct_sound import DirectSound
from wallsense.dsp.preprocessing.directivity import useful_band
from wallsense.dsp.preprocessing.first_arrival import CAPSULE_SPREAD, noise_powers
from wallsense.dsp.preprocessing.segment import STRONGEST, Segment
from wallsense.dsp.spectra import BINS, SHORT, SHORT_BINS, SIZE, ramp, resized, smooth, taper

GAIN_RANGE = (0.25, 4.0)  # beside the median capsule: ±12 dB is no tolerance, but a fault
UNCALIBRATED_GAIN_RANGE = (0.04, 25.0)  # a directional loudspeaker alone spreads them by 20 dB
NOISY_RATIO = 5.0  # of rms noise, beside the median capsule
HARMLESS_NOISE = 3e-4  # rms beside the direct sound
MAX_UNEXPLAINED = 0.2  # of the direct sound's first peak
ODD_ONE_OUT, WELL_EXPLAINED = 0.3, 0.002  # of the first cycle, for one microphone, and for all the others
WIDEST_TONE_DB = 24.0  # from a filter's weakest band to its strongest: tone controls reach ±12 dB
SAME_GROUP = 0.15  # samples, between channels that share a converter
PLANE_SHARE = 0.85  # of the lags' variance: three converters round a ring reach 0.75


def noise_levels(spectra: Complexes) -> Floats:
    """Each microphone's rms noise, from ahead of the direct sound."""
    return np.sqrt(noise_powers(fft.irfft(spectra, SIZE))[:, 0])


def faulty_capsules(direct: DirectSound, spectra: Complexes, peak: float, calibrated: bool) -> dict[int, str]:
    """What is wrong with each microphone that must be left out. `peak` is the direct sound's in `spectra`."""
    noise, levels = noise_levels(spectra), np.stack([np.abs(direct.gains), np.linalg.norm(spectra, axis=1)])
    levels /= np.median(levels, 1, keepdims=True) + 1e-30  # a near wall can hide a direct sound, but not all the echoes
    least, most = GAIN_RANGE if calibrated else UNCALIBRATED_GAIN_RANGE
    faults, others_fit = {}, np.sort(direct.unexplained)[-2] < WELL_EXPLAINED
    for index in range(len(noise)):
        if noise[index] > max(NOISY_RATIO * np.median(noise), HARMLESS_NOISE * peak):
            faults[index] = "noisy"
        elif levels[:, index].max() < least:
            faults[index] = "dead"
        elif levels[:, index].min() > most:
            faults[index] = "far too loud"
        elif direct.unexplained[index] > ODD_ONE_OUT and (others_fit or direct.lags[index]):
            faults[index] = "unlike its calibration"
    return faults


def check_direct_sound(direct: DirectSound, microphones_m: Floats, band: Floats) -> None:
    """Raise unless the direct sound is the calibrated one. A near surface spares its start on some microphone."""
    if direct.has_reversed_way:
        raise reversed_driver()
    if direct.order is not None:
        raise MeasurementError(
            "profile_mismatch",
            f"The direct sound fits the profile better with the microphones in the order {list(direct.order)}. "
            "Check the channel order, and name the board's loopback channels in the profile.",
        )
    if (mismatch := float(np.percentile(direct.mismatches, 20))) > MAX_UNEXPLAINED:
        raise _mismatch(f"The direct sound matches the profile's by only {1 - min(mismatch, 1):.0%}.")
    if direct.lags.any() and _comes_from_elsewhere(direct.arrivals, microphones_m):
        raise _mismatch("The direct sound is early on one side of the array and late on the other.")
    if direct.chain_filter is not None:
        gains = np.abs(direct.chain_filter[:: SIZE // SHORT])[band > band.max() / 2]
        if (span_db := 20 * np.log10(gains.max() / gains.min())) > WIDEST_TONE_DB:
            raise _mismatch(f"The direct sound's tone differs from the profile's by {span_db:.0f} dB.")


def reversed_driver() -> MeasurementError:
    """Such a take is of no use for the walls either: the notch at its crossover would pass for a table."""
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
    """Converters split the channels into groups. A loudspeaker in another place shifts them by their positions."""
    ordered = np.sort(arrivals)
    two_groups = max(np.ptp(part) for part in np.split(ordered, [np.argmax(np.diff(ordered)) + 1])) < SAME_GROUP
    plane = np.column_stack([microphones_m[:, :2], np.ones(len(arrivals))])
    left = arrivals - plane @ np.linalg.lstsq(plane, arrivals)[0]
    return bool(not two_groups and left.var() < (1 - PLANE_SHARE) * arrivals.var())


EDGES_HZ = (3000.0, 12_800.0)  # lower, too little is left; higher, nothing that is used is lost
OWN_EDGE_HZ = 9000.0  # a loudspeaker that was never measured may end by itself above this
BELOW = (0.55, 0.8)  # of the edge's frequency: the band against which all that lies above is measured
CLIFF = 0.006  # in power, 22 dB: an echo's comb or a tone control takes less off so wide a band
UNMEASURED_CLIFF = 1e-4  # 40 dB: a cabinet's own shadow, if that was never measured, can take 30 dB off that band
CALIBRATION_NOISE = 1e-3  # in power: where the direct path holds no more, nothing can be missed
FADE = (0.62, 0.88)  # of the edge's frequency: a resampler's own roll-off and its aliases begin above that


def band_limited(segment: Segment, direct_path: Complexes, measured: bool) -> Segment:
    """The segment, faded out below any edge that the expected direct path [microphones, BINS] lacks.

    The resampler that made the edge is unknown, but the fade is known, and the model gets it through `passband`.
    `measured` says whether the direct path comes from a calibration.
    """
    edge_hz = None if segment.edge_hz else _edge_hz(segment, direct_path, CLIFF if measured else UNMEASURED_CLIFF)
    if edge_hz is None or (not measured and edge_hz > OWN_EDGE_HZ):
        return segment
    fade = ramp((FADE[1] - np.linspace(0, segment.rate / 2 / edge_hz, BINS)) / (FADE[1] - FADE[0])).astype(np.float32)
    passband = segment.passband * fade[:: SIZE // SHORT]
    return replace(segment, spectra=segment.spectra * fade, passband=passband, edge_hz=edge_hz)


def _edge_hz(segment: Segment, direct_path: Complexes, cliff: float) -> float | None:
    stretch = fft.irfft(segment.spectra, SIZE)[:, STRONGEST - SHORT // 2 : STRONGEST + SHORT // 2]
    heard = np.median(np.abs(fft.rfft(stretch * taper(SHORT, SHORT // 4, SHORT // 4), SHORT)) ** 2, 0)
    expected = np.median(np.abs(resized(direct_path, SHORT)) ** 2, 0) * segment.passband**2
    band, bin_hz = useful_band(segment.device_rate), segment.rate / SHORT
    edges = np.arange(round(EDGES_HZ[0] / bin_hz), min(round(EDGES_HZ[1] / bin_hz), SHORT_BINS - 1))
    edges = edges[segment.passband[(BELOW[1] * edges).astype(int)] > 0.1]  # what was not played is no measure
    (heard_below, heard_above), (expected_below, expected_above) = (_sides(p * band, edges) for p in (heard, expected))
    expected_above = expected_above - CALIBRATION_NOISE * expected_below
    cliffs = edges[(heard_above * expected_below < cliff * heard_below * expected_above) & (band[edges] > 0.1)]
    return float(cliffs[0] * bin_hz) if len(cliffs) else None


def _sides(power: Floats, edges: Integers) -> tuple[Floats, Floats]:
    """For each edge, the energy a little below it, and all the energy above it."""
    above = np.cumsum(power[::-1], dtype=np.float64)[::-1]
    return above[(BELOW[0] * edges).astype(int)] - above[(BELOW[1] * edges).astype(int)], above[edges]


AHEAD = np.arange(-256, -24)  # samples from the first arrival: a converter's own filter rings for less
JUST_AHEAD = np.arange(-72, -16)  # a step's ringing has grown by here, and a bark's has not
FRAMES = AHEAD - 256 * np.arange(4)[:, None]  # that stretch, and three earlier ones that hold only noise
LONG_AHEAD, DIRECT = np.arange(-STRONGEST // 2, AHEAD[0]), np.arange(AHEAD[-1], -AHEAD[-1])
NOISE_SPREAD = 1.2  # in frequency: what a knock leaves ahead of the direct sound glides by this much over those frames
NEAR_BINS = (np.outer(range(SHORT_BINS), [1, NOISE_SPREAD]) + np.array([-2, 3])).clip(0, SHORT_BINS).astype(int).ravel()
MIN_PROMINENCE = 12.0  # in power: noise alone reaches about 4
FAINT_BAND = 0.01  # of the typical power: a step in a band that holds less counts for less
LOUDEST_AHEAD = 0.01  # of the direct sound's power: a short sweep's harmonics stay below that
MIN_CREST = 30.0  # a pulse's power over that of the loudest tenth of the samples around it
MAX_RINGING = 0.005  # of the direct sound's energy: a gain control that leaves less does not harm the walls
LARGEST_STEP = 0.25  # of the spectrum's level: 2 dB, or 14°


def check_continuity(aligned: Complexes, band: Floats) -> None:
    """Raise if responses [microphones, BINS] that begin at time zero have a step within the band [SHORT_BINS]."""
    samples = fft.irfft(aligned * taper(BINS, BINS // 4, BINS // 16), SIZE)  # or rumble would leak into each frame
    in_band = fft.irfft(aligned * resized(band.astype(np.complex64), SIZE), SIZE)  # a band's own end rings too
    if _largest_step(samples, band) > LARGEST_STEP or _pulse_ahead(samples) or _ringing_ahead(in_band):
        raise MeasurementError(
            "dropout",
            "Part of the sweep is missing or out of step: samples were lost or slipped, or the gain moved. Measure "
            "again. If it persists, turn off gain control and echo cancelling, and avoid a lossy link.",
        )


def _pulse_ahead(samples: Floats) -> bool:
    """Whether the treble came long before the rest. A knock leaves a steady glide there, and no pulse."""
    ahead, direct = (np.median(samples[:, times] ** 2, 0) for times in (LONG_AHEAD, DIRECT))
    return bool(ahead.max() > max(LOUDEST_AHEAD * direct.max(), MIN_CREST * np.percentile(ahead, 90)))


def _ringing_ahead(samples: Floats) -> bool:
    """A gain control evens out the room's comb filter, which mirrors its echoes to before the direct sound."""
    ahead, *earlier = np.median(samples[:, FRAMES] ** 2, 0).sum(1)
    direct = np.median(samples[:, DIRECT] ** 2, 0).sum()
    return bool(ahead > max(MAX_RINGING * direct, MIN_PROMINENCE * max(earlier)))


def _largest_step(samples: Floats, band: Floats) -> float:
    """Its height, beside the spectrum's level around it."""
    ringing, *earlier = _matched(samples[:, FRAMES], AHEAD)
    noise = np.median(np.maximum.reduceat(np.pad(earlier, ((0, 0), (0, 1))), NEAR_BINS, 1)[:, ::2], 0)
    heard = samples[:, np.arange(-SHORT // 8, SHORT // 2)] * taper(SHORT * 5 // 8, SHORT // 16, SHORT // 4)
    level = smooth(np.median(np.abs(fft.rfft(heard, SHORT)) ** 2, 0))
    level += FAINT_BAND * np.average(level, weights=band) + 1e-30
    heights = np.minimum(ringing, _matched(samples[:, JUST_AHEAD], JUST_AHEAD))
    steps = np.sqrt(heights / level) * (ringing > MIN_PROMINENCE * noise)
    return float(np.max(steps * np.minimum(4 * band, 1)))


def _matched(stretches: Floats, times: Integers) -> Floats:
    """The squared height [..., SHORT_BINS] of the step that would ring as these do: h rings as h / (π t)."""
    match = taper(len(times), len(times) // 4, len(times) // 8) / times
    frames = stretches * (2 * np.pi * match / np.sum(match / times)).astype(np.float32)
    power: Floats = np.median(np.abs(fft.rfft(frames, SHORT)) ** 2, 0)
    return power


MAX_BOOST = 30.0  # a band that a filter cut by more than these 30 dB counts as not played
BAND_EDGES_HZ = np.array([350.0, 1400.0, 5600.0, 11_200.0])  # of the wide bands in which a filter's effect is judged
UNIT_TOLERANCE = 0.25  # 2 dB or 14° from one band to another: two units' drivers and crossovers differ by less


def equalised(segment: Segment, chain_filter: Complexes) -> Segment:
    """The segment as it would be without a filter [BINS]."""
    inverse = chain_filter.conj() / (np.abs(chain_filter) ** 2 + MAX_BOOST**-2)
    restored = (inverse * chain_filter).real[:: SIZE // SHORT]
    return replace(segment, spectra=segment.spectra * inverse, passband=segment.passband * restored)


def is_filtered(direct: DirectSound, segment: Segment) -> bool:
    """Whether the filter that was divided out is more than the difference between this unit and the calibrated one.

    A resonance that lies a little elsewhere, or a tweeter that is a little louder, is fitted by a filter as well.
    But that one is narrow or slight, where a tone control or a crossover changes wide bands.
    """
    if direct.chain_filter is None:
        return False
    squeeze = min(segment.device_rate / segment.rate, 1)  # the filter is known only in the band that was fitted
    edges = np.rint(BAND_EDGES_HZ * squeeze / segment.rate * SIZE).astype(int)
    means = np.array([band.mean() for band in np.split(direct.chain_filter, edges)[1:-1]])
    return bool(np.abs(means[:, None] - means).max() > UNIT_TOLERANCE * np.abs(means).mean())


def listed_lags(lags: Floats, segment: Segment, numbers: Sequence[int], noun: str = "microphone") -> str:
    """A sentence such as "Microphone 4 lags the others by 1.0 samples, microphone 5 by 1.0.", at the device's rate."""
    return lags_in_words(lags * segment.device_rate / segment.rate, numbers, noun)


def lags_in_words(lags: Floats, numbers: Sequence[int], noun: str = "microphone") -> str:
    """`listed_lags`, for lags that are in samples at the device's rate already."""
    lags = lags - lags.min()
    (first, by), *others = [(number, lag) for number, lag in zip(numbers, lags, strict=True) if lag > lags.max() / 100]
    rest = "".join(f", {noun} {number} by {lag:.1f}" for number, lag in others)
    return f"{noun.capitalize()} {first} lags the others by {by:.1f} samples{rest}."


def chain_warnings(direct: DirectSound, segment: Segment, microphones: Sequence[int]) -> list[str]:
    """What was found and corrected. `microphones` are the profile's numbers for the channels in use."""
    lags = direct.lags + segment.shifts
    warnings = [f"{listed_lags(lags, segment, microphones)} This delay was corrected."] if np.ptp(lags) else []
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


def calibration_warnings(device: DeviceModel, direct_path: Complexes) -> list[str]:
    """`direct_path` [microphones, bins] is weighted as the responses will be."""
    known = device.loudspeaker.calibration
    measured = known.direct_path is not None
    is_remote = device.loudspeaker.is_remote  # then no calibration can measure its directivity
    warnings = []
    if not measured and not known.has_directivity:
        warnings.append("The profile has no calibration: a model stood in for it, and near walls may be missed.")
    elif not measured:
        warnings.append("The profile has no direct path: near walls may be missed.")
    elif not known.has_directivity and not is_remote:
        warnings.append("The profile has no directivity: walls behind the loudspeaker may be missed.")
    if is_remote and not (measured and known.has_directivity):
        warnings.append(
            "The channel order and the array's size cannot be checked with a loudspeaker outside the array's cabinet. "
            "Compare these walls with the room once."
        )
    elif not measured or not known.has_directivity:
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
    """Whether moving each channel to the next microphone would go unnoticed, gains aside."""
    unit = direct_path / (np.linalg.norm(direct_path, axis=1, keepdims=True) + 1e-30)
    return bool(1 - np.mean(np.sum(unit * np.roll(unit, 1, 0).conj(), 1).real ** 2) < CAPSULE_SPREAD)
