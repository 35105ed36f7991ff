"""Progress on standard error: one line that a terminal rewrites, or an occasional plain line for a log.

Reports as tables for people. Free of numpy.

A plan of the speaker and its walls, in characters. The front of the device is at the top.
"""

import cmath
import math
import shutil
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from wallsense.base.text import printable
from wallsense.daemon.protocol.messages import no_wall
from wallsense.dsp.report import Report, Surface, Wall

LOG_EVERY_S = 5.0
CLEAR = "\r\x1b[K"

Item = TypeVar("Item")


def progress(items: Sequence[Item], label: str) -> Iterator[Item]:
    """Yield the items, counting them off. Call `clear_progress` before printing anything meanwhile."""
    started_s = logged_s = time.monotonic()
    try:
        for done, item in enumerate(items):
            now_s = time.monotonic()
            line = f"{label} {done + 1} of {len(items)}" if len(items) > 1 else label
            if done > 1:
                line += f", about {(now_s - started_s) / done * (len(items) - done):.0f} s left"
            if sys.stderr.isatty() or now_s - logged_s >= LOG_EVERY_S:
                show(line)
                logged_s = now_s
            yield item
    finally:
        clear_progress()


@contextmanager
def working(label: str) -> Iterator[None]:
    """Say what is going on, for as long as the block lasts."""
    show(f"{label}...")
    try:
        yield
    finally:
        clear_progress()


def clear_progress() -> None:
    if sys.stderr.isatty():
        print(CLEAR, end="", file=sys.stderr, flush=True)


def show(line: str) -> None:
    if sys.stderr.isatty():  # a line that wrapped could not be cleared
        print(CLEAR + printable(line)[: shutil.get_terminal_size().columns - 1], end="", file=sys.stderr, flush=True)
    else:
        print(printable(line), file=sys.stderr, flush=True)


DEVIATIONS = 2  # what "±" stands for, in tables and in pictures
SIDES = ("front", "front left", "left", "back left", "back", "back right", "right", "front right")
PLACEMENTS = {"wall": "by a wall", "corner": "in a corner", "alcove": "in an alcove"}


def print_report(message: Mapping[str, Any]) -> None:
    """A report in its JSON form goes to standard output, and a failure to standard error."""
    source = message.get("source", "report")
    if error := message.get("error"):
        named = error["message"] if source in error["message"] else f"{source}: {error['message']}"
        print(printable(f"wallsense: {named} [{error['code']}]"), file=sys.stderr, flush=True)
        return
    report = Report.from_json(message)
    rows = [
        (
            *describe_position(wall),
            SIDES[round(wall.azimuth_deg / 45) % len(SIDES)],
            f"{wall.reflectance:.2f}",
            f"{wall.confidence:.0%}",
        )
        for wall in report.walls
    ]
    lines = format_table(("distance", "azimuth", "side", "reflectance", "confidence"), rows, ">><>>") if rows else []
    lines += [f"A level surface lies {_readings(surface)}." for surface in report.surfaces]
    if report.hearing:
        least, most = (pick(report.hearing, key=lambda hearing: hearing.distance_m) for pick in (min, max))
        lines.append(f"Heard out to {most.distance_m:.1f} m")
        nearer = f"{least.distance_m:.1f}" != f"{most.distance_m:.1f}"
        lines[-1] += f", but {least.distance_m:.1f} m at {least.azimuth_deg:.0f}°." if nearer else " all round."
    lines += [f"Warning: {warning}" for warning in report.warnings]
    print_lines([f"{source}: {describe_placement(report)}", *(f"  {line}" for line in lines)])


def describe_placement(report: Report) -> str:
    if not report.cluttered:
        return PLACEMENTS[report.placement] if report.walls else no_wall([one.distance_m for one in report.hearing])
    return f"{PLACEMENTS[report.placement]}, among clutter" if report.walls else "too enclosed or cluttered to resolve"


def describe_position(wall: Wall) -> tuple[str, str]:
    """Its distance and its azimuth, each with its uncertainty."""
    return (
        f"{wall.distance_m:.3f}{_spread(wall.distance_sd_m, 3)} m",
        f"{round(wall.azimuth_deg, 1) % 360:.1f}{_spread(wall.azimuth_sd_deg, 1)}°",
    )


def format_table(heads: Sequence[str], rows: Sequence[Sequence[str]], alignments: str) -> list[str]:
    """Lines of even columns. `alignments` has a "<" or a ">" for each."""
    widths = [max(map(len, column)) for column in zip(heads, *rows, strict=True)]
    formats = [f"{alignment}{width}" for alignment, width in zip(alignments, widths, strict=True)]
    return ["   ".join(map(format, row, formats)).rstrip() for row in (heads, *rows)]


def print_lines(lines: Sequence[str]) -> None:
    """To standard output, safe from control characters and from a terminal that has no degree sign."""
    encoding = sys.stdout.encoding or "utf-8"
    print("\n".join(map(printable, lines)).encode(encoding, "backslashreplace").decode(encoding), flush=True)


def _spread(deviation: float | None, digits: int) -> str:
    return "" if deviation is None else f" ± {DEVIATIONS * deviation:.{digits}f}"


def _readings(surface: Surface) -> str:
    readings = ((surface.if_below_m, "below"), (surface.if_above_m, "above"))
    possible = [f"{distance_m:.2f} m {side}" for distance_m, side in readings if distance_m is not None]
    return " or ".join(possible) + ": a flat array cannot tell which" * (len(possible) > 1)


CELL_ASPECT = 2.0  # a character is about twice as tall as it is wide
MARGIN = 1.3  # the plan reaches this far past the furthest wall
MIN_REACH_M = 1.0
SPEAKER = "^"
STROKES = "-/|\\"  # for walls at azimuths 0°, 45°, 90° and 135°, and opposite


def draw_plan(walls: Sequence[Wall], columns: int, rows: int) -> list[str]:
    """The lines of a plan that fits. Each wall's number stands at the foot of its perpendicular."""
    half_rows = max(min((rows - 2) // 2, int((columns - 1) / (2 * CELL_ASPECT))), 1)
    half_columns = int(half_rows * CELL_ASPECT)
    row_m = max([MIN_REACH_M, *(MARGIN * wall.distance_m for wall in walls)]) / half_rows
    cells = [
        [_stroke(walls, -row, -column, row_m) for column in range(-half_columns, half_columns + 1)]
        for row in range(-half_rows, half_rows + 1)
    ]
    for number, wall in enumerate(walls, 1):
        foot = cmath.rect(wall.distance_m / row_m, math.radians(wall.azimuth_deg))
        cells[half_rows - round(foot.real)][half_columns - round(CELL_ASPECT * foot.imag)] = str(number)[-1]
    cells[half_rows][half_columns] = SPEAKER
    legend = f"{SPEAKER} is the speaker, facing up. A row is {100 * row_m:.0f} cm."
    return [*("".join(line).rstrip() for line in cells), legend[:columns]]


def _stroke(walls: Sequence[Wall], rows_ahead: int, columns_left: int, row_m: float) -> str:
    """A cell shows the wall that it is furthest behind, if that passes through it. So walls end where they meet."""

    def cells_behind(wall: Wall) -> float:
        azimuth = math.radians(wall.azimuth_deg)
        a_row, a_column = math.cos(azimuth), math.sin(azimuth) / CELL_ASPECT
        return (rows_ahead * a_row + columns_left * a_column - wall.distance_m / row_m) / max(abs(a_row), abs(a_column))

    wall = max(walls, key=cells_behind, default=None)
    return STROKES[round(wall.azimuth_deg / 45) % 4] if wall and -0.5 <= cells_behind(wall) < 0.5 else " "
