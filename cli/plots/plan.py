"""The speaker and its walls from above, with its front towards the top of the page."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from wallsense.cli.plots.style import BLUE, GREEN, GREY, INK, LOUDSPEAKER_COLOURS, ORANGE, PALE, legend_below
from wallsense.cli.tables import DEVIATIONS, describe_position
from wallsense.dsp.arrays import Floats
from wallsense.dsp.correction.boundary import facing_azimuth_deg
from wallsense.dsp.geometry import heading
from wallsense.dsp.report import Report, Wall

WIDTH = 1.2  # over the height
LEAST_REACH_M = 0.6
OPEN_REACH_M = 2.4  # with no walls to frame
RIM_SHARE = 0.07  # of the reach: just outside the device's marker


def draw_plan(axes: Axes, report: Report, truth: Sequence[Wall]) -> None:
    distances_m = [1.55 * wall.distance_m for wall in (*report.walls, *truth)] or [OPEN_REACH_M]
    reach_m = max(*distances_m, 1.2 * float(np.linalg.norm(report.loudspeaker_m[:2])), LEAST_REACH_M)
    along_m = np.linspace(-2, 2, 801) * reach_m
    if report.hearing:
        _draw_hearing(axes, report)
    for index, wall in enumerate(report.walls):
        line_m, outwards = _line_m(wall, along_m), _on_page(wall.azimuth_deg)
        axes.fill(*np.vstack([line_m[[0, -1]], line_m[[-1, 0]] + 3 * reach_m * outwards]).T, color=PALE, zorder=2)
        inside = _within(line_m, report.walls, 0.005 * reach_m)
        axes.plot(*line_m[inside].T, color=BLUE, linewidth=1.6, zorder=4, label=None if index else "wall")
        if wall.distance_sd_m is not None and wall.azimuth_sd_deg is not None:
            deviation_m = np.hypot(wall.distance_sd_m, along_m * np.radians(wall.azimuth_sd_deg))
            spread_m, label = DEVIATIONS * deviation_m[:, None] * outwards, None if index else f"± {DEVIATIONS} sd"
            band_m = np.vstack([(line_m + spread_m)[inside], (line_m - spread_m)[inside][::-1]])
            axes.fill(*band_m.T, color=BLUE, alpha=0.3, linewidth=0, zorder=3, label=label)
        _label(axes, wall, reach_m)
    for index, wall in enumerate(truth):
        line_m = _line_m(wall, along_m)
        line_m = line_m[_within(line_m, truth, 0.005 * reach_m)]
        axes.plot(*line_m.T, color=ORANGE, dashes=(3, 5), linewidth=1.6, zorder=5, label=None if index else "true wall")
    _draw_device(axes, report, reach_m)
    axes.set(xlim=(-WIDTH * reach_m, WIDTH * reach_m), ylim=(-reach_m, reach_m), aspect="equal", anchor="N")
    axes.set(title=f"Placement: {report.placement}", xlabel="To the right (m)", ylabel="To the front (m)")
    legend_below(axes, columns=3)


def _on_page(azimuth_deg: ArrayLike) -> Floats:
    return heading(np.add(azimuth_deg, 90))[..., :2]


def _line_m(wall: Wall, along_m: Floats) -> Floats:
    return wall.distance_m * _on_page(wall.azimuth_deg) + along_m[:, None] * _on_page(wall.azimuth_deg + 90)


def _within(points_m: Floats, walls: Sequence[Wall], slack_m: float) -> list[int]:
    """The indexes of the points that are behind no wall, so that a wall ends at its corners."""
    behind_m = np.max([points_m @ _on_page(wall.azimuth_deg) - wall.distance_m for wall in walls], 0)
    return list(np.flatnonzero(behind_m < slack_m))


def _label(axes: Axes, wall: Wall, reach_m: float) -> None:
    """Along the wall and behind it, where it covers nothing."""
    outwards = _on_page(wall.azimuth_deg)
    axes.plot(*np.outer(outwards, (0, wall.distance_m)), color=BLUE, linewidth=0.8, linestyle=":", zorder=4)
    text = "\n".join(describe_position(wall))
    x, y = (wall.distance_m + 0.15 * reach_m) * outwards
    axes.text(x, y, text, rotation=(wall.azimuth_deg + 90) % 180 - 90, ha="center", va="center", color=BLUE, zorder=6)


def _draw_hearing(axes: Axes, report: Report) -> None:
    azimuths_deg = np.arange(360)
    known_deg, known_m = zip(*((item.azimuth_deg, item.distance_m) for item in report.hearing), strict=True)
    outline_m = np.interp(azimuths_deg, known_deg, known_m, period=360)[:, None] * _on_page(azimuths_deg)
    axes.fill(*outline_m.T, facecolor=(BLUE, 0.06), edgecolor=(GREY, 0.7), linewidth=0.7, label="within hearing")


def _draw_device(axes: Axes, report: Report, reach_m: float) -> None:
    axes.plot(0, 0, "o", color=INK, markersize=13, zorder=7)
    axes.plot(0, 0, "^", color="white", markersize=6, zorder=8)
    x, y, _ = report.loudspeaker_m
    if len(report.loudspeakers) > 1:
        _draw_loudspeakers(axes, report, reach_m)
    elif np.hypot(x, y) > 0.06 * reach_m:
        axes.plot(-y, x, "s", color=INK, markersize=7, zorder=7, label="loudspeaker")
    if (facing_deg := facing_azimuth_deg(report)) is not None:
        tip_m = 0.4 * reach_m * _on_page(facing_deg)
        axes.annotate("", tuple(tip_m), (0, 0), arrowprops={"arrowstyle": "-|>", "color": GREEN, "lw": 1.5}, zorder=6)
        axes.plot([], [], color=GREEN, label=f"away from the walls, {facing_deg:.0f}°")


def _draw_loudspeakers(axes: Axes, report: Report, reach_m: float) -> None:
    """Those within the cabinet are drawn at its rim, where they can be seen. One that was not heard is hollow."""
    for index, own in enumerate(report.loudspeakers):
        place_m = np.array([-own.position_m[1], own.position_m[0]])
        place_m *= max(1, RIM_SHARE * reach_m / (np.hypot(*place_m) + 1e-9))
        colour, label = LOUDSPEAKER_COLOURS[index], f"loudspeaker {own.name}" + ", not heard" * (not own.heard)
        axes.plot(*place_m, "s", color=colour, mfc=colour if own.heard else "white", ms=6, zorder=9, label=label)
