"""The power gain as the walls predict it and as it was measured, and the filter that undoes it."""

import numpy as np
from matplotlib.axes import Axes

from wallsense.cli.plots.style import BLUE, GREEN, GREY, ORANGE, frequency_axis
from wallsense.dsp.correction.design import design_correction
from wallsense.dsp.correction.gain import PowerGain
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.report import Report

SHOWN_HZ = (30.0, 2000.0)
DEVIATIONS = 2


def draw_correction(axes: Axes, report: Report, settings: CorrectionSettings) -> None:
    frequencies_hz = np.geomspace(*SHOWN_HZ, 240)
    correction, gain = design_correction(report, settings), PowerGain.predicted(report, frequencies_hz)
    gain_db = gain.with_bands(() if settings.walls_only else report.bass)
    filter_db = correction.response_db(frequencies_hz)
    axes.plot(frequencies_hz, gain.predicted_db, color=ORANGE, linewidth=1.2, label="from the walls")
    if report.bass:
        centres_hz, gains_db, sds_db = np.transpose([(b.frequency_hz, b.gain_db, b.gain_sd_db) for b in report.bass])
        label = f"measured, ±{DEVIATIONS} sd"
        axes.errorbar(centres_hz, gains_db, DEVIATIONS * sds_db, fmt="o", color=GREEN, ms=3, lw=0.8, label=label)
    axes.plot(frequencies_hz, filter_db, color=BLUE, linewidth=2, label="filter")
    axes.plot(frequencies_hz, gain_db + filter_db, color=GREY, linewidth=1, linestyle="--", label="left")
    frequency_axis(axes, *SHOWN_HZ)
    reach_db = 1.15 * max(np.abs([gain.predicted_db, gain_db, filter_db]).max(), 3)
    summary = f"preamp {correction.preamp_db:.2f} dB".replace("-", "−") if correction.filters else "flat"
    axes.set(title=f"Correction: {summary}", ylabel="Level (dB)", ylim=(-reach_db, 1.5 * reach_db))
    axes.legend(loc="upper right", ncols=4, columnspacing=0.8, handlelength=1.2, handletextpad=0.4, borderaxespad=0)
