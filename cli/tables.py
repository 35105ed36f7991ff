"""Reports as tables for people. Free of numpy."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

from wallsense.daemon.protocol.summaries import no_wall
from wallsense.dsp.report import Report, Surface, Wall
from wallsense.dsp.text.reading import printable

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
