"""The filter that a take went through, on the supposition that it is our own for this very place.

That filter is a fixed point: with it divided out of the take, the correction that is designed is the filter again.
"""

from dataclasses import replace

import numpy as np

from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.bass.reading import Reading
from wallsense.dsp.correction.biquad_fit import RIDGE
from wallsense.dsp.correction.design import DEFAULTS, DESIGN_RATE, FREQUENCIES_HZ, bank, fit_weights, target_db
from wallsense.dsp.correction.gain import PowerGain
from wallsense.dsp.report import Report

MOST_STEPS = 15
LONGEST_STEP_DB, NUDGE_DB, SETTLED_DB = 2.0, 0.05, 0.02


def own_filter(reading: Reading, walls: Report) -> Complexes | None:
    """Its spectrum [BINS], by Newton's steps on the sections' gains. None if they do not settle."""
    sections, predicted, reference = bank(DEFAULTS), PowerGain.predicted(walls, FREQUENCIES_HZ), reading.reference
    weights = fit_weights(DEFAULTS) / fit_weights(DEFAULTS).sum()
    frequencies_hz = np.concatenate([FREQUENCIES_HZ, reference.frequencies_hz])

    def responses(gains_db: Floats, at_hz: Floats = frequencies_hz) -> Complexes:
        tuned = (replace(section, gain_db=gain_db) for section, gain_db in zip(sections, gains_db, strict=True))
        return np.stack([section.response(at_hz, DESIGN_RATE) for section in tuned])

    def error_db(response: Complexes) -> Floats:
        designed, chain = np.split(response, [len(FREQUENCIES_HZ)])
        wanted_db = target_db(predicted.with_bands(reading.bands(chain)), DEFAULTS)
        error: Floats = 20 * np.log10(np.abs(designed)) - wanted_db
        return error

    gains_db = np.zeros(len(sections))
    for _ in range(MOST_STEPS):
        each = responses(gains_db)
        nudges, whole = responses(gains_db + NUDGE_DB) / each, each.prod(0)
        now_db = error_db(whole)
        slopes = np.stack([error_db(whole * nudge) - now_db for nudge in nudges], 1) / NUDGE_DB
        pulls = 20 * np.log10(np.abs(nudges[:, : len(FREQUENCIES_HZ)])) / NUDGE_DB * weights
        step_db = np.linalg.solve(pulls @ slopes + RIDGE * np.eye(len(sections)), pulls @ now_db + RIDGE * gains_db)
        gains_db -= step_db / max(np.abs(step_db).max() / LONGEST_STEP_DB, 1)
        if np.abs(step_db).max() < SETTLED_DB:
            spectrum: Complexes = responses(gains_db, reference.all_hz).prod(0)
            return spectrum
    return None
