"""The panels of a measurement's picture. docs/pictures.md says how to read them.

`draw_plan` shows the speaker and its walls from above. `draw_echo_map` and `draw_responses` show what came back, by the
length of its path.
"""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from wallsense.base.arrays import Floats
from wallsense.cli.plots.style import (
    BLUE,
    GREEN,
    GREY,
    INK,
    LOUDSPEAKER_COLOURS,
    ORANGE,
    PALE,
    envelope_db,
    legend_below,
)
from wallsense.cli.terminal import DEVIATIONS, describe_position
from wallsense.dsp.analysis import Analysis, Label, LabelledEcho
from wallsense.dsp.correction.design import facing_azimuth_deg
from wallsense.dsp.geometry import azimuth_of, heading
from wallsense.dsp.report import Report, Surface, Wall

# The plan. Its reach is the distance from the speaker to its top edge.
PLAN_ASPECT = 1.2  # The plan's width over its height.
MIN_REACH_M = 0.6
REACH_WITHOUT_WALLS_M = 2.4
RIM_FRACTION = 0.07  # This fraction of the reach from the centre is just outside the device's marker.

# The marker, the colour and the legend for each kind of echo that is no wall's.
MARKS: dict[Label, tuple[str, str, str]] = {
    "hidden": ("s", ORANGE, "further bounce"),
    "elevated": ("^", GREEN, "from above or below"),
    "weak": ("D", INK, "too weak for a wall"),
    "faint": ("o", GREY, "too uncertain"),
    "beyond": (">", GREY, "out of range"),
}
RESPONSE_RANGE_DB = 75  # The responses are shown down to this far below their peak.
PATH_LABEL = "Length of the path (m)"


def draw_plan(axes: Axes, report: Report, truth: Sequence[Wall]) -> None:
    """The speaker and its walls from above, with its front towards the top. Any true walls are dashed."""
    wall_reaches_m = [1.55 * wall.distance_m for wall in (*report.walls, *truth)] or [REACH_WITHOUT_WALLS_M]
    reach_m = max(*wall_reaches_m, 1.2 * float(np.linalg.norm(report.loudspeaker_m[:2])), MIN_REACH_M)
    along_m = np.linspace(-2, 2, 801) * reach_m  # the points of a wall, from the one that is nearest to the speaker
    if report.hearing:
        _draw_hearing(axes, report)
    for index, wall in enumerate(report.walls):
        line_m, outwards = _line_m(wall, along_m), on_page(wall.azimuth_deg)
        behind_wall_m = np.vstack([line_m[[0, -1]], line_m[[-1, 0]] + 3 * reach_m * outwards])
        axes.fill(*behind_wall_m.T, color=PALE, zorder=2)
        visible = _behind_no_wall(line_m, report.walls, 0.005 * reach_m)
        axes.plot(*line_m[visible].T, color=BLUE, linewidth=1.6, zorder=4, label=_once(index, "wall"))
        if wall.distance_sd_m is not None and wall.azimuth_sd_deg is not None:
            sd_m = np.hypot(wall.distance_sd_m, along_m * np.radians(wall.azimuth_sd_deg))
            spread_m = DEVIATIONS * sd_m[:, None] * outwards
            band_m = np.vstack([(line_m + spread_m)[visible], (line_m - spread_m)[visible][::-1]])
            axes.fill(*band_m.T, color=BLUE, alpha=0.3, linewidth=0, zorder=3, label=_once(index, f"± {DEVIATIONS} sd"))
        _label_wall(axes, wall, reach_m)
    for index, wall in enumerate(truth):
        line_m = _line_m(wall, along_m)
        line_m = line_m[_behind_no_wall(line_m, truth, 0.005 * reach_m)]
        axes.plot(*line_m.T, color=ORANGE, dashes=(3, 5), linewidth=1.6, zorder=5, label=_once(index, "true wall"))
    _draw_device(axes, report, reach_m)
    axes.set(xlim=(-PLAN_ASPECT * reach_m, PLAN_ASPECT * reach_m), ylim=(-reach_m, reach_m), aspect="equal", anchor="N")
    axes.set(title=f"Placement: {report.placement}", xlabel="To the right (m)", ylabel="To the front (m)")
    legend_below(axes, columns=3)


def _once(index: int, label: str) -> str | None:
    """The label for the first of several like things, so that the legend lists them once."""
    return label if index == 0 else None


def on_page(azimuth_deg: ArrayLike) -> Floats:
    """Unit vectors [..., 2] on the page, where an azimuth of 0° points up."""
    return heading(np.add(azimuth_deg, 90))[..., :2]


def _line_m(wall: Wall, along_m: Floats) -> Floats:
    """The page's coordinates [points, 2] of points that lie so far along a wall."""
    return wall.distance_m * on_page(wall.azimuth_deg) + along_m[:, None] * on_page(wall.azimuth_deg + 90)


def _behind_no_wall(points_m: Floats, walls: Sequence[Wall], tolerance_m: float) -> list[int]:
    """The indexes of the points that lie behind no wall. Drawing only those makes a wall end at its corners."""
    behind_m = np.max([points_m @ on_page(wall.azimuth_deg) - wall.distance_m for wall in walls], 0)
    return list(np.flatnonzero(behind_m < tolerance_m))


def _label_wall(axes: Axes, wall: Wall, reach_m: float) -> None:
    """Draw a dotted line to a wall, and write its position behind it, where the text covers nothing."""
    outwards = on_page(wall.azimuth_deg)
    axes.plot(*np.outer(outwards, (0, wall.distance_m)), color=BLUE, linewidth=0.8, linestyle=":", zorder=4)
    text = "\n".join(describe_position(wall))
    x, y = (wall.distance_m + 0.15 * reach_m) * outwards
    axes.text(x, y, text, rotation=(wall.azimuth_deg + 90) % 180 - 90, ha="center", va="center", color=BLUE, zorder=6)


def _draw_hearing(axes: Axes, report: Report) -> None:
    azimuths_deg = np.arange(360)
    reported_deg = [hearing.azimuth_deg for hearing in report.hearing]
    reported_m = [hearing.distance_m for hearing in report.hearing]
    outline_m = np.interp(azimuths_deg, reported_deg, reported_m, period=360)[:, None] * on_page(azimuths_deg)
    axes.fill(*outline_m.T, facecolor=(BLUE, 0.06), edgecolor=(GREY, 0.7), linewidth=0.7, label="within hearing")


def _draw_device(axes: Axes, report: Report, reach_m: float) -> None:
    """The array, any loudspeaker that lies outside its marker, and an arrow that points away from the walls."""
    axes.plot(0, 0, "o", color=INK, markersize=13, zorder=7)
    axes.plot(0, 0, "^", color="white", markersize=6, zorder=8)
    x, y, _ = report.loudspeaker_m
    if len(report.loudspeakers) > 1:
        _draw_loudspeakers(axes, report, reach_m)
    elif np.hypot(x, y) > 0.06 * reach_m:
        axes.plot(-y, x, "s", color=INK, markersize=7, zorder=7, label="loudspeaker")
    if (facing_deg := facing_azimuth_deg(report)) is not None:
        tip_m = 0.4 * reach_m * on_page(facing_deg)
        axes.annotate("", tuple(tip_m), (0, 0), arrowprops={"arrowstyle": "-|>", "color": GREEN, "lw": 1.5}, zorder=6)
        axes.plot([], [], color=GREEN, label=f"away from the walls, {facing_deg:.0f}°")


def _draw_loudspeakers(axes: Axes, report: Report, reach_m: float) -> None:
    """A loudspeaker that the device's marker would cover is drawn at its rim. One that was not heard is hollow."""
    for index, loudspeaker in enumerate(report.loudspeakers):
        place_m = np.array([-loudspeaker.position_m[1], loudspeaker.position_m[0]])
        place_m *= max(1, RIM_FRACTION * reach_m / (np.hypot(*place_m) + 1e-9))
        colour = LOUDSPEAKER_COLOURS[index]
        fill, label = colour, f"loudspeaker {loudspeaker.name}"
        if not loudspeaker.heard:
            fill, label = "white", f"{label}, not heard"
        axes.plot(*place_m, "s", color=colour, markerfacecolor=fill, markersize=6, zorder=9, label=label)


def draw_echo_map(axes: Axes, report: Report, echoes: Sequence[LabelledEcho]) -> None:
    """Each echo by its path and azimuth. A marker's area grows with the reflectance.

    The walls and the level surfaces are the report's own. The single echoes only propose those, with a rough
    reflectance, and a wall may be found without one. So the echoes are shown only for what else was heard.
    """
    for index, wall in enumerate(report.walls):
        place = _echo_of_wall(wall, np.array(report.loudspeaker_m))
        label = _once(index, "wall: its distance and reflectance")
        axes.scatter(*place, _marker_area(wall.reflectance), color=BLUE, zorder=4, label=label)
        text, drop = f"{wall.distance_m:.3f} m, {wall.reflectance:.2f}", -16 if place[1] > 330 else 10
        backing = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}
        axes.annotate(text, place, (-8, drop), textcoords="offset points", color=BLUE, bbox=backing, zorder=5)
    for kind, (marker, colour, label) in MARKS.items():
        if of_kind := [echo for echo in echoes if echo.label == kind]:
            axes.scatter(
                [echo.range_m for echo in of_kind],
                [echo.azimuth_deg for echo in of_kind],
                [_marker_area(echo.reflectance) for echo in of_kind],
                marker=marker,
                facecolors="none",
                edgecolors=colour,
                zorder=3,
                label=label,
            )
    # An echo from straight above or below has no azimuth, so it is drawn as a line.
    for index, surface in enumerate(report.surfaces):
        path_m = _path_by_surface_m(surface, report.loudspeaker_m)
        axes.axvline(path_m, color=GREEN, linewidth=3, alpha=0.5, label=_once(index, "table, floor or ceiling"))
    for index, echo in enumerate(echo for echo in echoes if echo.label == "surface"):
        axes.axvline(echo.range_m, color=GREEN, linewidth=0.8, dashes=(2, 3), label=_once(index, "straight up or down"))
    axes.set_yticks(range(0, 361, 90), ["front 0°", "left 90°", "back 180°", "right 270°", "front 360°"])
    axes.set(title="Echoes: reported walls (filled) and the rest (hollow)", ylim=(-12, 372))
    axes.set_xlabel(PATH_LABEL)
    legend_below(axes, columns=3)


def _echo_of_wall(wall: Wall, loudspeaker_m: Floats) -> tuple[float, float]:
    """The path in metres and the azimuth in degrees of a wall's echo, which comes from the loudspeaker's image."""
    normal = heading(wall.azimuth_deg)
    image_m = loudspeaker_m + 2 * (wall.distance_m - normal @ loudspeaker_m) * normal
    return float(np.linalg.norm(image_m)), azimuth_of(image_m)


def _path_by_surface_m(surface: Surface, loudspeaker_m: Sequence[float]) -> float:
    """The path of a level surface's echo. It is the same whether the surface lies below or above."""
    x_m, y_m, z_m = loudspeaker_m
    height_m = (surface.if_above_m or 0) if surface.if_below_m is None else -surface.if_below_m
    return math.hypot(x_m, y_m, 2 * height_m - z_m)


def _marker_area(reflectance: float) -> float:
    return 12 + 170 * min(max(reflectance, 0), 1)


def draw_responses(axes: Axes, analysis: Analysis) -> None:
    """The envelope of the impulse responses, with the direct path and without it."""
    heard_db, echoes_db = envelope_db(analysis.responses), envelope_db(analysis.reflections)
    heard_db, echoes_db = heard_db - heard_db.max(), echoes_db - heard_db.max()
    axes.fill_between(
        analysis.path_m, -RESPONSE_RANGE_DB, heard_db, color=GREY, alpha=0.35, linewidth=0, label="as heard"
    )
    axes.plot(analysis.path_m, echoes_db, color=BLUE, linewidth=0.9, label="with the direct path removed")
    axes.set(xlim=(analysis.path_m[0], analysis.path_m[-1]), ylim=(-RESPONSE_RANGE_DB, 3))
    axes.set(title="Responses", xlabel=PATH_LABEL, ylabel="Level (dB)")
    axes.legend(loc="upper right", ncols=2)
