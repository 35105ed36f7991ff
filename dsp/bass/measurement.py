"""The measured bass of a take, unless the loudspeaker's own bass is no longer the calibration's."""

from dataclasses import replace

import numpy as np

from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.bass.bands import BassBand
from wallsense.dsp.bass.load import CENTRES_HZ
from wallsense.dsp.bass.own_filter import own_filter
from wallsense.dsp.bass.reading import LOW_HZ, Reading, passband_of
from wallsense.dsp.bass.reference import reference_for
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.report import Report

MILD_CUT_HZ = 25.0  # a roll-off below this corner is allowed for; a higher one has too many possible shapes
DEVIATIONS = 2.5
OWN_CUT_SHARE = 0.6  # of the cut, which may be left when our own filter is divided out
LEAD_TO_BOOST = 3.0  # in deviance: by how much our filter must fit the onset better than a roll-off does
TIE_SHARE = 0.015  # of the deviance: where early echoes hide the onset, two fits differ this much by chance
REST_HZ = 400.0  # around which the rest of the cut is taken to lie
FILTERED = "The bass is not measured: a filter has changed it since calibration, or noise hides it. The walls stand in."
THROUGH_CORRECTION = "The signal passed through the correction, and the bass allows for that. Route it past the filter."


def with_bass(report: Report, alignment: Alignment) -> Report:
    """The report with its `bass`, or with a warning that says why there is none. It takes a calibrated direct path."""
    if (reference := reference_for(alignment.device, alignment.segment)) is None:
        return report
    heard, passband = alignment.responses, passband_of(alignment.segment)
    if alignment.chain_filter is not None:  # it was fitted in the treble, and says nothing true of the bass
        heard = heard * alignment.chain_filter
    reading = Reading.of(heard, passband, reference)
    if reading.onset.cut_hz > MILD_CUT_HZ and (bands := _through_own_filter(reading, heard, passband, report)):
        return replace(report, bass=bands, warnings=(*report.warnings, THROUGH_CORRECTION))
    if alignment.chain_filter is None and (bands := _through_calibrated_chain(reading)):
        return replace(report, bass=bands)
    return replace(report, warnings=(*report.warnings, FILTERED))


def _through_calibrated_chain(reading: Reading) -> tuple[BassBand, ...]:
    cut_hz, sd_hz = reading.onset.cut_hz, reading.onset.cut_sd_hz
    if abs(cut_hz) > MILD_CUT_HZ + DEVIATIONS * sd_hz:
        return ()
    # What seems a boost is more often an echo that came too soon to be told apart.
    cut_hz = max(cut_hz, 0)
    sure_hz = cut_hz**3 / (cut_hz**2 + (DEVIATIONS * sd_hz) ** 2)
    chain = _roll_off(sure_hz, reading.reference.frequencies_hz)
    return reading.bands(chain, cut_hz / 2) if reading.is_possible(chain) else ()


def _through_own_filter(reading: Reading, heard: Complexes, passband: Floats, walls: Report) -> tuple[BassBand, ...]:
    """Every take has such a filter that fits its bass. It was there only if it also accounts for the onset."""
    reference, cut_hz = reading.reference, reading.onset.cut_hz
    if (chain := own_filter(reading, walls)) is None:
        return ()
    freed = Reading.of(heard / chain, passband, reference)
    if abs(freed.onset.cut_hz) > OWN_CUT_SHARE * cut_hz or not freed.is_possible():
        return ()
    rival = reference.onsets.fit(heard / _roll_off(cut_hz, reference.all_hz + 1), passband)
    # Mistaken for our filter, a roll-off hides gain. To cut too little then is harmless, but to boost is not.
    boosts = freed.power()[0][CENTRES_HZ < LOW_HZ].min() < 1
    if rival.deviance - freed.onset.deviance < (LEAD_TO_BOOST if boosts else -TIE_SHARE * rival.deviance):
        return ()
    # The bass fixes the filter's phase well, but not its depth further up, which would swing from take to take.
    s = 1j * reference.frequencies_hz / REST_HZ
    return freed.bands(np.exp(-freed.onset.cut_hz / REST_HZ * s / (1 + np.sqrt(2) * s + s * s)))


def _roll_off(corner_hz: float, frequencies_hz: Floats) -> Complexes:
    response: Complexes = 1j * frequencies_hz / (1j * frequencies_hz + corner_hz)
    return response
