"""Undoing a filter in the signal chain, and telling the user what was found there."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wallsense.dsp.arrays import Complexes
from wallsense.dsp.preprocessing.direct_sound import DirectSound
from wallsense.dsp.preprocessing.segment import SHORT, SIZE, Segment

MOST_BOOST = 30.0  # a band that a filter cut by more than these 30 dB counts as not played


def equalised(segment: Segment, chain_filter: Complexes) -> Segment:
    """The segment as it would be without a filter [BINS]."""
    inverse = chain_filter.conj() / (np.abs(chain_filter) ** 2 + MOST_BOOST**-2)
    restored = (inverse * chain_filter).real[:: SIZE // SHORT]
    return replace(segment, spectra=segment.spectra * inverse, passband=segment.passband * restored)


def chain_warnings(direct: DirectSound, segment: Segment, microphones: Sequence[int]) -> list[str]:
    """What was found and corrected. `microphones` are the profile's numbers for the channels in use."""
    warnings = []
    lags = direct.lags + segment.shifts
    if np.ptp(lags):
        lags = (lags - lags.min()) * segment.device_rate / segment.rate
        late = ", ".join(f"{index} by {lag:.1f}" for index, lag in zip(microphones, lags, strict=True) if lag >= 0.05)
        warnings.append(f"Some microphones lag the others, in samples: {late}. This was corrected.")
    if direct.chain_filter is not None:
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
