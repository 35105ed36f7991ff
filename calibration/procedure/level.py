"""Find a level that is loud enough and no louder, by starting quietly."""

from collections.abc import Callable, Sequence

import numpy as np

from wallsense.calibration.procedure import pulses
from wallsense.calibration.procedure.open_take import AUDIBLE_DB, peak_over_noise_db, require_quiet
from wallsense.dsp.deconvolution import deconvolve
from wallsense.dsp.preprocessing.faults.screening import screen
from wallsense.dsp.preprocessing.segment import cut_segment
from wallsense.dsp.take import Take

FIRST_DBFS = -50.0
LARGEST_STEP_DB = 10.0
SMALLEST_STEP_DB = 2.0  # less is not worth another sweep
LOUDEST_UNHEARD_DBFS = -30.0  # if the microphones are muted, the loudspeaker may still be playing at full volume
WANTED_SIGNAL_TO_NOISE_DB = 80.0  # beyond it, a profile gets no better
HIGHEST_PEAK_DBFS = -9.0  # on the microphones: a wall in front adds up to 6 dB


def find_level(play: Callable[[float], Sequence[Take]], most_dbfs: float) -> float:
    """Raise the level until the noise no longer matters, the microphones near their limit, or `most_dbfs`.

    `play` gives a take of each loudspeaker. All get one level.
    """
    level_dbfs = min(FIRST_DBFS, most_dbfs)
    while True:
        takes = play(level_dbfs)
        peak = max(float(np.abs(take.recording - take.recording.mean(1, keepdims=True)).max()) for take in takes)
        each_db = [peak_over_noise_db(pulses.envelope(cut_segment(deconvolve(take)).spectra)) for take in takes]
        above_noise_db = max(each_db)
        step_db = min(
            LARGEST_STEP_DB,
            WANTED_SIGNAL_TO_NOISE_DB - min((db for db in each_db if db >= AUDIBLE_DB), default=above_noise_db),
            HIGHEST_PEAK_DBFS - 20 * float(np.log10(peak + 1e-12)),
            (most_dbfs if above_noise_db >= AUDIBLE_DB else min(most_dbfs, LOUDEST_UNHEARD_DBFS)) - level_dbfs,
        )
        if step_db < SMALLEST_STEP_DB:
            for take in takes:
                screen(take)
            require_quiet(above_noise_db)
            return level_dbfs
        level_dbfs += float(np.floor(step_db))
