"""The panels that show the bass and its filter. They draw the curves that a design's message carries.

Each output has a panel of its own, and all have the same scale.
"""

import math

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from wallsense.base.text import shortened
from wallsense.cli.plots.style import BLUE, EXPECTED, GREEN, GREY, MEASURED, ORANGE, PREDICTED, TARGET, frequency_axis
from wallsense.dsp.curves import SOURCES, OutputResponse, Response

MAX_COLUMNS = 4
MIN_REACH_DB, MAX_REACH_DB = 3.0, 20.0  # above and below 0 dB. A null at the seat may leave the panel
STEERED_SEAT = "predicted, with the modes measured at the seat"


def panel_rows(response: Response) -> int:
    return math.ceil(len(response.outputs) / MAX_COLUMNS)


def draw_response(
    panel: SubFigure, response: Response, preamp_db: float, *, is_on: bool = True, is_steering: bool = False
) -> None:
    """The target, and for each output the bass before the filter, the filter, and their sum."""
    outputs, rows = response.outputs, panel_rows(response)
    columns = math.ceil(len(outputs) / rows)
    if not is_on:
        summary = "switched off, so the filter in grey is not applied"
    elif any(any(output.filter_db) for output in outputs):
        summary = f"preamp {preamp_db:.2f} dB".replace("-", "−")
    else:
        summary = "flat"
    heading, reach_db = f"Correction: {summary}", _reach_db(response)
    legend: dict[str, Artist] = {}
    for index, output in enumerate(outputs):
        axes = panel.add_subplot(rows, columns, index + 1)
        _draw_output(axes, response, output, is_on, is_steering)
        axes.set(ylim=(-reach_db, reach_db), ylabel="" if index % columns else "Level (dB)")
        name = f"Loudspeaker {output.name}" if output.kind == "loudspeaker" else output.name.capitalize()
        axes.set_title(heading if len(outputs) == 1 else shortened(name))
        handles, labels = axes.get_legend_handles_labels()
        legend |= dict(zip(labels, handles, strict=True))
    if len(outputs) > 1:
        panel.suptitle(f"{heading}, for each of {len(outputs)} outputs", x=0.01, ha="left", size=10.5, weight="bold")
    panel.legend(legend.values(), legend.keys(), loc="outside lower center", ncols=2 if len(outputs) == 1 else 6)


def _draw_output(axes: Axes, response: Response, output: OutputResponse, is_on: bool, is_steering: bool) -> None:
    frequencies_hz, before_db = response.frequencies_hz, np.array(output.before_db, float)  # None becomes a gap
    label, line = SOURCES[output.source], PREDICTED
    if output.source == "seat":
        label, line = (STEERED_SEAT, PREDICTED) if is_steering else (label, MEASURED)
    filter_colour, expected_colour = (BLUE, GREEN) if is_on else (GREY, GREY)
    axes.plot(frequencies_hz, response.target_db, label="target", **TARGET)
    axes.fill_between(frequencies_hz, output.filter_db, color=filter_colour, alpha=0.2, lw=0, label="the filter")
    axes.plot(frequencies_hz, before_db, color=ORANGE, label=label, **line)
    expected_db = before_db + output.filter_db
    axes.plot(frequencies_hz, expected_db, color=expected_colour, label="expected with the filter", **EXPECTED)
    frequency_axis(axes, frequencies_hz[0], frequencies_hz[-1])


def _reach_db(response: Response) -> float:
    curves_db = [
        response.target_db,
        *(curve for each in response.outputs for curve in (each.before_db, each.filter_db)),
    ]
    return 1.2 * float(np.clip(np.nanmax(np.abs(np.array(curves_db, float))), MIN_REACH_DB, MAX_REACH_DB))
