"""What came back, by the length of its path: each echo with its label, and the responses that hold them."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from wallsense.cli.plots.style import BLUE, GREEN, GREY, INK, ORANGE, decibels, legend_below
from wallsense.dsp.analysis import Analysis, Label, LabelledEcho
from wallsense.dsp.arrays import Floats

MARKS: dict[Label, tuple[str, str, str]] = {  # marker, colour, legend
    "wall": ("o", BLUE, "wall, with its reflectance"),
    "hidden": ("s", ORANGE, "further bounce"),
    "elevated": ("^", GREEN, "from above or below"),
    "weak": ("D", INK, "too weak for a wall"),
    "faint": ("o", GREY, "too uncertain"),
    "beyond": (">", GREY, "out of range"),
}
SHOWN_DB = 75
PATH_LABEL = "Length of the path (m)"


def draw_echo_map(axes: Axes, echoes: Sequence[LabelledEcho]) -> None:
    """Filled marks were accepted and hollow ones rejected. A mark's area grows with the echo's reflectance."""
    for kind, (marker, colour, label) in MARKS.items():
        if judged := [echo for echo in echoes if echo.label == kind]:
            axes.scatter(
                [echo.range_m for echo in judged],
                [echo.azimuth_deg for echo in judged],
                [12 + 170 * np.clip(echo.reflectance, 0, 1) for echo in judged],
                marker=marker,
                facecolors=colour if kind == "wall" else "none",
                edgecolors=colour,
                zorder=4 if kind == "wall" else 3,
                label=label,
            )
    for index, echo in enumerate(echo for echo in echoes if echo.label == "surface"):
        # From straight above or below, so from no azimuth.
        axes.axvline(
            echo.range_m, color=GREEN, linewidth=3, alpha=0.5, label=None if index else "table, floor or ceiling"
        )
    for echo in echoes:
        if echo.label == "wall":
            place = (echo.range_m, echo.azimuth_deg)
            axes.annotate(
                f"{min(echo.reflectance, 1):.2f}", place, (-9, -3), textcoords="offset points", ha="right", color=BLUE
            )
    axes.set_yticks(range(0, 361, 90), ["front 0°", "left 90°", "back 180°", "right 270°", "front 360°"])
    axes.set(title="Echoes: accepted (filled) and rejected (hollow)", ylim=(-12, 372))
    axes.set_xlabel(PATH_LABEL)
    legend_below(axes, columns=3)


def draw_responses(axes: Axes, analysis: Analysis) -> None:
    heard_db, left_db = _envelope_db(analysis.responses), _envelope_db(analysis.reflections)
    heard_db, left_db = heard_db - heard_db.max(), left_db - heard_db.max()
    axes.fill_between(analysis.path_m, -SHOWN_DB, heard_db, color=GREY, alpha=0.35, linewidth=0, label="as heard")
    axes.plot(analysis.path_m, left_db, color=BLUE, linewidth=0.9, label="with the direct path removed")
    axes.set(xlim=(analysis.path_m[0], analysis.path_m[-1]), ylim=(-SHOWN_DB, 3))
    axes.set(title="Responses", xlabel=PATH_LABEL, ylabel="Level (dB)")
    axes.legend(loc="upper right", ncols=2)


def _envelope_db(responses: Floats) -> Floats:
    """The analytic signal's power, averaged over the microphones."""
    size = 2 * responses.shape[1]
    analytic = np.fft.ifft(np.fft.rfft(responses, size), size)[:, : responses.shape[1]]
    return decibels(np.mean(np.abs(analytic) ** 2, 0))
