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
    """`microphones` are the profile's numbers for the channels in use."""
    warnings = []
    if direct.lags.any():
        lags = (direct.lags - direct.lags.min()) * segment.device_rate / segment.rate
        late = ", ".join(f"{index} by {lag:.1f}" for index, lag in zip(microphones, lags, strict=True) if lag >= 0.05)
        warnings.append(f"Some microphones lag the others, in samples: {late}. This was corrected.")
    if direct.chain_filter is not None:
        warnings.append(
            "The sound passes a filter that it did not at calibration, such as a tone control or a crossover. "
            "This was corrected."
        )
    return warnings
