"""A plan of the speaker and its walls, in characters. The front of the device is at the top."""

import math
from collections.abc import Sequence

from wallsense.dsp.report import Wall

CELL_ASPECT = 2.0  # a character is about twice as tall as it is wide
MARGIN = 1.3  # the plan reaches this far past the furthest wall
LEAST_REACH_M = 1.0
SPEAKER = "^"
STROKES = "-/|\\"  # for walls at azimuths 0°, 45°, 90° and 135°, and opposite


def draw_plan(walls: Sequence[Wall], columns: int, rows: int) -> list[str]:
    """The lines of a plan that fits. Each wall's number stands at the foot of its perpendicular."""
    half_rows = max(min((rows - 2) // 2, int((columns - 1) / (2 * CELL_ASPECT))), 1)
    half_columns = int(half_rows * CELL_ASPECT)
    row_m = max([LEAST_REACH_M, *(MARGIN * wall.distance_m for wall in walls)]) / half_rows
    cells = [[" "] * (2 * half_columns + 1) for _ in range(2 * half_rows + 1)]

    def mark(front_m: float, left_m: float, character: str) -> None:
        row, column = half_rows - round(front_m / row_m), half_columns - round(CELL_ASPECT * left_m / row_m)
        if 0 <= row < len(cells) and 0 <= column < len(cells[0]):
            cells[row][column] = character

    for wall in walls:
        cosine, sine = _normal(wall)
        step_m = row_m / max(abs(sine), CELL_ASPECT * abs(cosine))  # one cell along the wall's longer axis
        for step in range(-2 * half_columns, 2 * half_columns + 1):
            front_m = wall.distance_m * cosine - step * step_m * sine
            left_m = wall.distance_m * sine + step * step_m * cosine
            if not any(_is_behind(other, front_m, left_m) for other in walls if other is not wall):
                mark(front_m, left_m, STROKES[round(wall.azimuth_deg / 45) % 4])
    for number, wall in enumerate(walls, 1):
        cosine, sine = _normal(wall)
        mark(wall.distance_m * cosine, wall.distance_m * sine, str(number)[-1])
    mark(0, 0, SPEAKER)
    legend = f"{SPEAKER} is the speaker, facing up. A row is {100 * row_m:.0f} cm."
    return [*("".join(line).rstrip() for line in cells), legend[:columns]]


def _normal(wall: Wall) -> tuple[float, float]:
    return math.cos(math.radians(wall.azimuth_deg)), math.sin(math.radians(wall.azimuth_deg))


def _is_behind(wall: Wall, front_m: float, left_m: float) -> bool:
    cosine, sine = _normal(wall)
    return front_m * cosine + left_m * sine > wall.distance_m
