"""The power gain as the walls predict it and as it was measured, and the filter that undoes it."""

import numpy as np
from matplotlib.axes import Axes

from wallsense.cli.plots.style import BLUE, GREEN, GREY, LOUDSPEAKER_COLOURS, ORANGE, frequency_axis, legend_below
from wallsense.cli.tables import DEVIATIONS
from wallsense.dsp.arrays import Floats
from wallsense.dsp.correction.design import Correction, design_correction
from wallsense.dsp.correction.gain import PowerGain
from wallsense.dsp.correction.loudspeakers import seen_by_each
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.report import Report

SHOWN_HZ = (30.0, 2000.0)
FREQUENCIES_HZ = np.geomspace(*SHOWN_HZ, 240)


def draw_correction(axes: Axes, report: Report, settings: CorrectionSettings) -> None:
    correction = design_correction(report, settings)
    draw = _draw_several if len(correction.loudspeakers) > 1 else _draw_one
    reach_db = 1.4 * max(np.abs(draw(axes, report, correction, settings)).max(), 3)
    frequency_axis(axes, *SHOWN_HZ)
    summary = f"preamp {correction.preamp_db:.2f} dB".replace("-", "−") if correction.filters else "flat"
    axes.set(title=f"Correction: {summary}", ylabel="Level (dB)", ylim=(-reach_db, reach_db))
    legend_below(axes, 2 if len(correction.loudspeakers) < 3 else 4)


def _draw_one(axes: Axes, report: Report, correction: Correction, settings: CorrectionSettings) -> list[Floats]:
    """Returns the curves that must fit on the axes."""
    gain = PowerGain.predicted(report, FREQUENCIES_HZ)
    gain_db = gain.with_bands(() if settings.walls_only else report.bass)
    filter_db = correction.response_db(FREQUENCIES_HZ)
    axes.plot(FREQUENCIES_HZ, gain.predicted_db, color=ORANGE, linewidth=1.2, label="gain from the walls")
    if report.bass:
        centres_hz, gains_db, sds_db = np.transpose([(b.frequency_hz, b.gain_db, b.gain_sd_db) for b in report.bass])
        label = f"measured gain, ± {DEVIATIONS} sd"
        axes.errorbar(centres_hz, gains_db, DEVIATIONS * sds_db, fmt="o", color=GREEN, ms=3, lw=0.8, label=label)
    axes.plot(FREQUENCIES_HZ, filter_db, color=BLUE, linewidth=2, label="filter")
    axes.plot(FREQUENCIES_HZ, gain_db + filter_db, color=GREY, linewidth=1, linestyle="--", label="what is left")
    return [gain.predicted_db, gain_db, filter_db]


def _draw_several(axes: Axes, report: Report, correction: Correction, settings: CorrectionSettings) -> list[Floats]:
    """Each loudspeaker's gain and filter, in its colour."""
    curves = []
    for own, seen, colour in zip(correction.loudspeakers, seen_by_each(report), LOUDSPEAKER_COLOURS, strict=False):
        gain_db = PowerGain.predicted(seen, FREQUENCIES_HZ).with_bands(() if settings.walls_only else seen.bass)
        filter_db = Correction(own.filters).response_db(FREQUENCIES_HZ)
        axes.plot(FREQUENCIES_HZ, gain_db, color=colour, linewidth=1, linestyle=":")
        axes.plot(FREQUENCIES_HZ, filter_db, color=colour, linewidth=1.8, label=f"filter for {own.name}")
        curves += [gain_db, filter_db]
    axes.plot(FREQUENCIES_HZ, correction.response_db(FREQUENCIES_HZ), color=BLUE, linewidth=1, label="one for all")
    axes.plot([], [], color=GREY, linewidth=1, linestyle=":", label="gain to undo")
    return curves
