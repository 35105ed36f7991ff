"""The panels of the seat's picture. docs/pictures.md says how to read them.

`draw_measured` shows what the microphone heard with no filter, and `draw_expected` what the filter should make of it.
`draw_proof` shows what was heard through the player, with the filter off and on.
"""

import numpy as np
from matplotlib.axes import Axes

from wallsense.base.arrays import Floats
from wallsense.cli.plots.style import (
    BLUE,
    EXPECTED,
    GREEN,
    GREY,
    MEASURED,
    ORANGE,
    PALE,
    PREDICTED,
    TARGET,
    frequency_axis,
    legend_below,
)
from wallsense.dsp.correction.proof import Proof, SeatCurves
from wallsense.dsp.seat.bands import CENTRES_HZ

SHOWN_HZ = (20.0, 2000.0)
SHOWN = (SHOWN_HZ[0] <= CENTRES_HZ) & (SHOWN_HZ[1] >= CENTRES_HZ)
MIN_REACH_DB = 15.0  # above and below the midrange
VERDICTS = {
    "yes": "the player applies the filter",
    "no": "the player does NOT apply the filter",
    "other": "the change is NOT the filter's",
    "flat": "the filter is too slight to check",
    "changed": "the player changes the sound",
}


def draw_measured(axes: Axes, curves: SeatCurves) -> None:
    if len(curves.positions_db) > 1:
        lines = axes.plot(CENTRES_HZ, curves.positions_db.T, color=ORANGE, linewidth=0.6, alpha=0.45)
        lines[0].set_label(f"measured, each of {len(lines)} positions")
    label = _with_error("measured, their mean" if len(curves.positions_db) > 1 else "measured", curves, curves.mean_db)
    axes.plot(CENTRES_HZ, curves.mean_db, color=ORANGE, label=label, **MEASURED)
    if curves.predicted_db is not None:
        axes.plot(CENTRES_HZ, curves.predicted_db, color=GREY, label="predicted by the speaker alone", **PREDICTED)
    _finish(axes, curves, f"{curves.output.title}: at the seat, with no filter")


def draw_expected(axes: Axes, curves: SeatCurves) -> None:
    axes.fill_between(CENTRES_HZ, curves.filter_db, color=BLUE, alpha=0.2, linewidth=0, label="the filter")
    label = _with_error("expected", curves, curves.expected_db)
    axes.plot(CENTRES_HZ, curves.expected_db, color=GREEN, label=label, **EXPECTED)
    _finish(axes, curves, "The same positions, with the filter")


def draw_proof(axes: Axes, proof: Proof) -> None:
    curves = proof.off
    for state, level_db, colour in (("off", curves.mean_db, ORANGE), ("on", proof.on_db, GREEN)):
        label = _with_error(f"measured, filter {state}", curves, level_db)
        axes.plot(CENTRES_HZ, level_db, color=colour, label=label, **MEASURED)
    if curves.filter_db.any():
        axes.plot(CENTRES_HZ, curves.expected_db, color=BLUE, label="expected, filter on", **EXPECTED)
    _finish(axes, curves, f"{curves.output.title}, in the check: {VERDICTS[proof.applied]}", columns=5)


def _with_error(label: str, curves: SeatCurves, level_db: Floats) -> str:
    return f"{label}: error {curves.error_db(level_db):.1f} dB"


def _finish(axes: Axes, curves: SeatCurves, title: str, columns: int = 2) -> None:
    """Add the target, and shade the frequencies that the error leaves out."""
    axes.plot(CENTRES_HZ, curves.target_db, label="target", **TARGET)
    judged_hz = CENTRES_HZ[curves.is_judged]
    axes.axvspan(SHOWN_HZ[0], judged_hz[0], color=PALE, alpha=0.5, linewidth=0, zorder=0, label="not in the error")
    axes.axvspan(judged_hz[-1], SHOWN_HZ[1], color=PALE, alpha=0.5, linewidth=0, zorder=0)
    frequency_axis(axes, *SHOWN_HZ)
    top_db = max(np.nanmax(curves.mean_db[SHOWN]) + 3, MIN_REACH_DB)
    axes.set(title=title, ylabel="Level (dB)", ylim=(-MIN_REACH_DB - 5, top_db))
    legend_below(axes, columns)
