"""A house curve as REW reads and writes it: a frequency and a level on each line that begins with a number."""

import re
from pathlib import Path

import numpy as np

from wallsense.dsp.arrays import Floats
from wallsense.dsp.errors import InputError
from wallsense.dsp.text.number_table import find_table, numbered_lines
from wallsense.dsp.text.reading import read_text

LIMIT_BYTES = 4 << 20  # REW's finest export of a measurement takes 2 MB
BEGINS_WITH_NUMBER = re.compile(r'"?[-+]?[.,]?\d')
MIDRANGE_HZ = 1000.0
EXAMPLE = "Write a line such as `20 6.0` for each frequency in hertz and its level in decibels."


def house_curve_db(path: Path, frequencies_hz: Floats) -> Floats:
    """Against its own level in the midrange: the volume is not the curve's to set. Its end values hold beyond it."""
    lines = [line for line in numbered_lines(read_text(path, LIMIT_BYTES)) if BEGINS_WITH_NUMBER.match(line[1])]
    if (table := find_table(lines, path, _refusal)) is None or len(lines) < 2:
        raise _refusal(path, "it has fewer than two points.")
    if table.header:
        raise _refusal(path, f"line {lines[0][0]} is not a row of numbers: {lines[0][1][:60]!r}.")
    points_hz, levels_db = table.columns(2)
    if len(falling := np.flatnonzero(np.diff(points_hz, prepend=0) < 0)):
        raise _refusal(path, f"its frequencies must rise, and that of line {lines[falling[0]][0]} does not.")
    octaves = np.log2(np.maximum(points_hz, 1))
    midrange_db = np.interp(np.log2(MIDRANGE_HZ), octaves, levels_db)
    curve_db: Floats = np.interp(np.log2(frequencies_hz), octaves, levels_db - midrange_db)
    return curve_db


def _refusal(path: Path, problem: str) -> InputError:
    return InputError("bad_house_curve", f"The house curve {path} cannot be used: {problem} {EXAMPLE}")
