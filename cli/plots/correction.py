"""The boundary gain, the filter that undoes it, and what is left."""

import numpy as np
from matplotlib.axes import Axes

from wallsense.cli.plots.style import BLUE, GREY, ORANGE, frequency_axis
from wallsense.dsp.correction.boundary import boundary_gain_db
from wallsense.dsp.correction.design import design_correction
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.report import Report

SHOWN_HZ = (30.0, 2000.0)


def draw_correction(axes: Axes, report: Report, settings: CorrectionSettings) -> None:
    frequencies_hz = np.geomspace(*SHOWN_HZ, 240)
    correction = design_correction(report, settings)
    gain_db, filter_db = boundary_gain_db(report, frequencies_hz), correction.response_db(frequencies_hz)
    axes.fill_between(frequencies_hz, gain_db, color=ORANGE, alpha=0.1, linewidth=0)
    axes.plot(frequencies_hz, gain_db, color=ORANGE, linewidth=1.2, label="boundary gain")
    axes.plot(frequencies_hz, filter_db, color=BLUE, linewidth=2, label="filter")
    axes.plot(frequencies_hz, gain_db + filter_db, color=GREY, linewidth=1, linestyle="--", label="both")
    frequency_axis(axes, *SHOWN_HZ)
    reach_db = 1.15 * max(np.abs(gain_db).max(), np.abs(filter_db).max(), 3)
    summary = f"preamp {correction.preamp_db:.2f} dB".replace("-", "−") if correction.filters else "flat"
    axes.set(title=f"Correction: {summary}", ylabel="Level (dB)", ylim=(-reach_db, reach_db))
    axes.legend(loc="upper right", ncols=3, columnspacing=1, handlelength=1.5)
