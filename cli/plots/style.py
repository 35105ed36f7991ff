"""What all pictures have in common: colours, style, some kinds of axis and legend, and how they are saved."""

import io
import textwrap
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from matplotlib.transforms import offset_copy

from wallsense.base.arrays import Floats
from wallsense.base.text import printable
from wallsense.drivers.files.saving import write_atomically

# Colour-blind readers can tell this blue, orange and green apart. Markers differ in shape as well.
INK, GREY, PALE, BLUE, ORANGE, GREEN = "#1f2933", "#7b8794", "#e4e7eb", "#0b69a3", "#d9620f", "#0c8f6b"
LOUDSPEAKER_COLOURS = ("#7b3294", "#b8860b", "#c2185b", "#00838f", "#5d4037", "#558b2f", "#3949ab", "#616161")
# In every picture, a curve's dashes say where it comes from. An expected curve is another with a filter added to it.
MEASURED: dict[str, Any] = {"linewidth": 1.8}
PREDICTED: dict[str, Any] = {"linewidth": 1.4, "linestyle": ":"}
EXPECTED: dict[str, Any] = {"linewidth": 1.3, "dashes": (4, 2)}
TARGET: dict[str, Any] = {"color": INK, "linewidth": 0.8, "dashes": (8, 2, 1, 2)}
STYLE: dict[str, Any] = {
    "font.size": 9,
    "text.color": INK,
    "text.parse_math": False,  # a file's name may hold dollar signs
    "axes.edgecolor": GREY,
    "axes.labelcolor": INK,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10.5,
    "axes.titleweight": "bold",
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": PALE,
    "grid.linewidth": 0.6,
    "xtick.color": GREY,
    "ytick.color": GREY,
    "legend.fontsize": 8,
    "legend.edgecolor": "none",
    "legend.framealpha": 0.85,
    "figure.constrained_layout.h_pad": 0.08,
    "figure.constrained_layout.w_pad": 0.12,
}
DOTS_PER_INCH = 100
FOOTNOTE_LINE_INCHES = 0.15
FOOTNOTE_CHARACTERS, HEADING_CHARACTERS = 170, 135  # in a line across a whole picture
LEGEND_DROP_POINTS = 28  # A legend lies this far below its axes, clear of the ticks and the label.


@contextmanager
def picture(path: Path, title: str, size_inches: tuple[float, float]) -> Iterator[Figure]:
    """A figure to draw on, which is saved when the block ends. It needs no display, and ignores matplotlibrc."""
    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name may have characters that the font lacks
        figure = Figure(size_inches, layout="constrained")
        figure.suptitle(printable(title), x=0.01, ha="left", fontsize=14, fontweight="bold")
        yield figure
        encoded = io.BytesIO()
        figure.savefig(encoded, format=path.suffix[1:].lower(), dpi=DOTS_PER_INCH)
    write_atomically(path, encoded.getvalue())


def footnote(figure: Figure, sentences: Iterable[str]) -> None:
    """Write any warnings at the foot of the picture, which grows to hold them."""
    if text := textwrap.fill(printable(" ".join(sentences)), FOOTNOTE_CHARACTERS, max_lines=4):
        figure.supxlabel(text, x=0.01, ha="left", size=9, color=ORANGE)
        figure.set_figheight(figure.get_figheight() + FOOTNOTE_LINE_INCHES * (text.count("\n") + 2))


def headed_panel(figure: Figure, text: str) -> SubFigure:
    """A panel that fills the picture, under a text that matters more than any curve."""
    panel = figure.add_subfigure(figure.add_gridspec(1)[0])
    wrapped = textwrap.fill(printable(text), HEADING_CHARACTERS, max_lines=5)
    panel.suptitle(wrapped, x=0.01, ha="left", size=11, color=ORANGE)
    return panel


def frequency_axis(axes: Axes, lowest_hz: float, highest_hz: float) -> None:
    """Make the x axis logarithmic, with ticks such as 500, 1k and 2k."""
    axes.set(xscale="log", xlim=(lowest_hz, highest_hz), xlabel="Frequency (Hz)")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda hz, _: f"{hz / 1000:g}k" if hz >= 1000 else f"{hz:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())


def legend_below(axes: Axes, columns: int) -> None:
    """Put a legend below the axes, with all its markers of one size, unless nothing has a label."""
    if axes.get_legend_handles_labels()[0]:
        below = offset_copy(axes.transAxes, axes.figure.figure, y=-LEGEND_DROP_POINTS, units="points")
        place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
        legend = axes.legend(**place, ncols=columns, columnspacing=1.2)
        for handle in legend.legend_handles:
            if isinstance(handle, PathCollection):
                handle.set_sizes([40])


def say_instead(axes: Axes, text: str) -> None:
    """Fill a panel that has nothing to draw with a text that says why."""
    axes.set_axis_off()
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", color=GREY)


def decibels(power: Floats) -> Floats:
    """Powers of any shape, in decibels. A power of zero gives -300 dB."""
    level_db: Floats = 10 * np.log10(np.maximum(power, 1e-30))
    return level_db


def envelope_db(responses: Floats) -> Floats:
    """The power [samples] of the analytic signal of responses [channels, samples], averaged over them, in decibels."""
    size = 2 * responses.shape[1]
    analytic = np.fft.ifft(np.fft.rfft(responses, size), size)[:, : responses.shape[1]]
    return decibels(np.mean(np.abs(analytic) ** 2, 0))


def series_colours(count: int) -> list[tuple[float, ...]]:
    """Colours for things that have an order, such as microphones or octaves."""
    return [tuple(colour) for colour in colormaps["viridis"](np.linspace(0.05, 0.85, count))]
