"""What the commands show in a terminal: progress, tables, a report in words, and a plan drawn in characters.

Results go to standard output. Progress goes to standard error, as one line that is rewritten in a terminal, or as an
occasional plain line in a log. `serve` imports this file, so it must not load numpy.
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
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.report import Hearing, Report, Surface, Wall, no_wall

LOG_EVERY_S = 5.0  # How often progress is printed when standard error is not a terminal.
ERASE_LINE = "\r\x1b[K"

DEVIATIONS = 2  # "±" stands for this many standard deviations, in tables and in pictures.
SIDES = ("front", "front left", "left", "back left", "back", "back right", "right", "front right")  # Every 45°.
PLACEMENTS = {"wall": "by a wall", "corner": "in a corner", "alcove": "in an alcove"}

CELL_ASPECT = 2.0  # A character is about twice as tall as it is wide.
PLAN_REACH = 1.3  # The plan reaches out to this multiple of the furthest wall's distance,
MIN_PLAN_REACH_M = 1.0  # and at least this far.
SPEAKER = "^"
STROKES = "-/|\\"  # For walls at azimuths of 0°, 45°, 90° and 135°, and for those opposite them.

Item = TypeVar("Item")


class Terminal:
    """A dialogue on standard error, which leaves standard output to the result."""

    def say(self, text: str) -> None:
        print("\n".join(printable(line) for line in text.split("\n")), file=sys.stderr, flush=True)

    def ask(self, question: str, answers: str) -> str:
        """Returns one of the letters in `answers`. It is the first of them if the user just presses Enter."""
        while True:
            print(question, end=" " if sys.stdin.isatty() else "\n", file=sys.stderr, flush=True)
            line = sys.stdin.buffer.readline()
            if not line:
                raise MeasurementError("stopped", "The input ended before the last take. To ask nothing, give --yes.")
            answer = line.decode(errors="replace").strip().lower()[:1] or answers[0]
            if answer in answers:
                return answer


def progress(items: Sequence[Item], label: str) -> Iterator[Item]:
    """Yield the items, and show how many are done. Call `clear_progress` before printing anything in between."""
    started_s = shown_s = time.monotonic()
    try:
        for done, item in enumerate(items):
            now_s = time.monotonic()
            line = f"{label} {done + 1} of {len(items)}" if len(items) > 1 else label
            if done > 1:
                line += f", about {(now_s - started_s) / done * (len(items) - done):.0f} s left"
            if sys.stderr.isatty() or now_s - shown_s >= LOG_EVERY_S:
                show_progress(line)
                shown_s = now_s
            yield item
    finally:
        clear_progress()


@contextmanager
def working(label: str) -> Iterator[None]:
    """Show what is going on, for as long as the block lasts."""
    show_progress(f"{label}...")
    try:
        yield
    finally:
        clear_progress()


def show_progress(line: str) -> None:
    if sys.stderr.isatty():
        fitting = printable(line)[: shutil.get_terminal_size().columns - 1]  # a line that wraps cannot be erased
        print(ERASE_LINE + fitting, end="", file=sys.stderr, flush=True)
    else:
        print(printable(line), file=sys.stderr, flush=True)


def clear_progress() -> None:
    if sys.stderr.isatty():
        print(ERASE_LINE, end="", file=sys.stderr, flush=True)


def print_lines(lines: Sequence[str]) -> None:
    """Print to standard output. Control characters are escaped, and so is any that the terminal lacks, such as °."""
    encoding = sys.stdout.encoding or "utf-8"
    print("\n".join(map(printable, lines)).encode(encoding, "backslashreplace").decode(encoding), flush=True)


def format_table(heads: Sequence[str], rows: Sequence[Sequence[str]], alignments: str) -> list[str]:
    """The lines of a table. `alignments` has a "<" or a ">" for each column."""
    widths = [max(map(len, column)) for column in zip(heads, *rows, strict=True)]
    formats = [f"{alignment}{width}" for alignment, width in zip(alignments, widths, strict=True)]
    return ["   ".join(map(format, row, formats)).rstrip() for row in (heads, *rows)]


def print_report(message: Mapping[str, Any]) -> None:
    """Print a report, given in its JSON form, to standard output. A failure goes to standard error."""
    source = message.get("source", "report")
    if error := message.get("error"):
        named = error["message"] if source in error["message"] else f"{source}: {error['message']}"
        print(printable(f"wallsense: {named} [{error['code']}]"), file=sys.stderr, flush=True)
        return
    report, lines = Report.from_json(message), []
    if report.walls:
        heads = ("distance", "azimuth", "side", "reflectance", "confidence")
        lines += format_table(heads, [_wall_row(wall) for wall in report.walls], ">><>>")
    lines += [_describe_surface(surface) for surface in report.surfaces]
    if report.hearing:
        lines.append(_describe_hearing(report.hearing))
    lines += [f"Warning: {warning}" for warning in report.warnings]
    print_lines([f"{source}: {describe_placement(report)}", *(f"  {line}" for line in lines)])


def describe_placement(report: Report) -> str:
    if not report.cluttered:
        return PLACEMENTS[report.placement] if report.walls else no_wall([one.distance_m for one in report.hearing])
    return f"{PLACEMENTS[report.placement]}, among clutter" if report.walls else "too enclosed or cluttered to resolve"


def describe_position(wall: Wall) -> tuple[str, str]:
    """A wall's distance and its azimuth, each with its uncertainty."""
    return (
        f"{wall.distance_m:.3f}{_plus_or_minus(wall.distance_sd_m, 3)} m",
        f"{round(wall.azimuth_deg, 1) % 360:.1f}{_plus_or_minus(wall.azimuth_sd_deg, 1)}°",
    )


def _plus_or_minus(standard_deviation: float | None, decimals: int) -> str:
    return "" if standard_deviation is None else f" ± {DEVIATIONS * standard_deviation:.{decimals}f}"


def _wall_row(wall: Wall) -> tuple[str, ...]:
    distance, azimuth = describe_position(wall)
    side = SIDES[round(wall.azimuth_deg / 45) % len(SIDES)]
    return distance, azimuth, side, f"{wall.reflectance:.2f}", f"{wall.confidence:.0%}"


def _describe_surface(surface: Surface) -> str:
    sides = ((surface.if_below_m, "below"), (surface.if_above_m, "above"))
    places = [f"{distance_m:.2f} m {side}" for distance_m, side in sides if distance_m is not None]
    ending = ": a flat array cannot tell which." if len(places) > 1 else "."
    return f"A level surface lies {' or '.join(places)}{ending}"


def _describe_hearing(hearing: Sequence[Hearing]) -> str:
    shortest = min(hearing, key=lambda direction: direction.distance_m)
    longest_m = max(direction.distance_m for direction in hearing)
    if f"{shortest.distance_m:.1f}" == f"{longest_m:.1f}":
        return f"Heard out to {longest_m:.1f} m all round."
    return f"Heard out to {longest_m:.1f} m, but {shortest.distance_m:.1f} m at {shortest.azimuth_deg:.0f}°."


def draw_plan(walls: Sequence[Wall], columns: int, rows: int) -> list[str]:
    """The lines of a plan of the speaker and its walls, within so many columns and rows.

    The device's front is at the top. Each wall's number stands at its point that is nearest to the speaker.
    """
    half_rows = max(min((rows - 2) // 2, int((columns - 1) / (2 * CELL_ASPECT))), 1)
    half_columns = int(half_rows * CELL_ASPECT)
    furthest_m = max((wall.distance_m for wall in walls), default=0)
    row_m = max(MIN_PLAN_REACH_M, PLAN_REACH * furthest_m) / half_rows
    cells = [
        [_stroke(walls, -row, -column, row_m) for column in range(-half_columns, half_columns + 1)]
        for row in range(-half_rows, half_rows + 1)
    ]
    for number, wall in enumerate(walls, 1):
        nearest = cmath.rect(wall.distance_m / row_m, math.radians(wall.azimuth_deg))  # in rows: ahead + j·left
        cells[half_rows - round(nearest.real)][half_columns - round(CELL_ASPECT * nearest.imag)] = str(number)[-1]
    cells[half_rows][half_columns] = SPEAKER
    legend = f"{SPEAKER} is the speaker, facing up. A row is {100 * row_m:.0f} cm."
    return [*("".join(line).rstrip() for line in cells), legend[:columns]]


def _stroke(walls: Sequence[Wall], rows_ahead: int, columns_left: int, row_m: float) -> str:
    """The character for one cell of the plan.

    Only the wall that the cell lies furthest behind can show in it, and only if that wall passes through the cell. That
    makes two walls end where they meet.
    """

    def cells_behind(wall: Wall) -> float:
        azimuth = math.radians(wall.azimuth_deg)
        per_row, per_column = math.cos(azimuth), math.sin(azimuth) / CELL_ASPECT
        rows_behind = rows_ahead * per_row + columns_left * per_column - wall.distance_m / row_m
        return rows_behind / max(abs(per_row), abs(per_column))

    wall = max(walls, key=cells_behind, default=None)
    return STROKES[round(wall.azimuth_deg / 45) % 4] if wall and -0.5 <= cells_behind(wall) < 0.5 else " "
