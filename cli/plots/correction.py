"""The bass to expect before and after the correction, its target, and the filter."""

import numpy as np
from matplotlib.axes import Axes

from wallsense.cli.plots.style import BLUE, GREEN, GREY, INK, LOUDSPEAKER_COLOURS, ORANGE, frequency_axis, legend_below
from wallsense.dsp.arrays import Floats
from wallsense.dsp.correction.biquad_fit import FREQUENCIES_HZ
from wallsense.dsp.correction.design import Correction, design_correction
from wallsense.dsp.correction.gain import power_gain_db, seen_by_each
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.correction.target import neutral_db, taste_db
from wallsense.dsp.report import Report

SHOWN_HZ = (30.0, 2000.0)
LEVELS = {"room": "Level at the seats (dB)", "free_field": "Radiated power (dB)"}


def draw_correction(axes: Axes, report: Report, settings: CorrectionSettings) -> None:
    """Several loudspeakers are each drawn in their own colour."""
    correction, seen = design_correction(report, settings), seen_by_each(report)
    before_db = [_known_gain_db(own, settings) for own in seen]
    axes.plot(FREQUENCIES_HZ, taste_db(settings), color=INK, linewidth=1, linestyle="--", label="target")
    if len(seen) == 1:
        filter_db = correction.response_db(FREQUENCIES_HZ)
        source = "from the walls" if settings.walls_only or not seen[0].bass else "measured"
        axes.plot(FREQUENCIES_HZ, before_db[0], color=ORANGE, linewidth=1.2, label=f"before, {source}")
        axes.plot(FREQUENCIES_HZ, before_db[0] + filter_db, color=GREEN, linewidth=1.2, label="after, expected")
        axes.plot(FREQUENCIES_HZ, filter_db, color=BLUE, linewidth=2, label="filter")
    else:
        axes.plot([], [], color=GREY, linewidth=1, linestyle=":", label="before")
        axes.plot([], [], color=GREY, linewidth=0.7, label="after")
        for own, own_db, colour in zip(correction.loudspeakers, before_db, LOUDSPEAKER_COLOURS, strict=False):
            filter_db = Correction(own.filters).response_db(FREQUENCIES_HZ)
            axes.plot(FREQUENCIES_HZ, own_db, color=colour, linewidth=1, linestyle=":")
            axes.plot(FREQUENCIES_HZ, own_db + filter_db, color=colour, linewidth=0.7)
            axes.plot(FREQUENCIES_HZ, filter_db, color=colour, linewidth=2, label=f"filter for {own.name}")
    shown = (SHOWN_HZ[0] <= FREQUENCIES_HZ) & (SHOWN_HZ[1] >= FREQUENCIES_HZ)
    reach_db = 1.2 * max(np.nanmax(np.abs([*before_db, taste_db(settings), filter_db])[:, shown]), 3)
    frequency_axis(axes, *SHOWN_HZ)
    summary = f"preamp {correction.preamp_db:.2f} dB".replace("-", "−") if correction.filters else "flat"
    axes.set(title=f"Correction: {summary}", ylabel=LEVELS[settings.target], ylim=(-reach_db, reach_db))
    legend_below(axes, 4)


def _known_gain_db(report: Report, settings: CorrectionSettings) -> Floats:
    """The gain over the neutral one. It is NaN, which leaves a gap in a curve, where the report cannot tell it."""
    is_known = ((report.roll_off_hz or 0) <= FREQUENCIES_HZ) & (not report.directional_bass)
    return np.where(is_known, power_gain_db(report, settings) - neutral_db(settings), np.nan)
