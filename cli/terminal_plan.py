"""A plan of the speaker and its walls, in characters. The front of the device is at the top."""

import cmath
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
