"""Undoing a filter in the signal chain, and telling the user what was found there."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.preprocessing.direct_sound.fit import DirectSound
from wallsense.dsp.preprocessing.segment import Segment
from wallsense.dsp.spectra import SHORT, SIZE

MOST_BOOST = 30.0  # a band that a filter cut by more than these 30 dB counts as not played
BAND_EDGES_HZ = np.array([350.0, 1400.0, 5600.0, 11_200.0])  # of the wide bands in which a filter's effect is judged
UNIT_TOLERANCE = 0.25  # 2 dB or 14° from one band to another: two units' drivers and crossovers differ by less


def equalised(segment: Segment, chain_filter: Complexes) -> Segment:
    """The segment as it would be without a filter [BINS]."""
    inverse = chain_filter.conj() / (np.abs(chain_filter) ** 2 + MOST_BOOST**-2)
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
