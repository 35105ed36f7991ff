"""Reading the points of a house curve from a text file, as REW, Dirac Live, a spreadsheet or a person writes it."""

from itertools import takewhile
from pathlib import Path

from wallsense.base.errors import InputError
from wallsense.base.level_table import KILOHERTZ_ADVICE, read_level_table
from wallsense.base.number_table import Line, numbered_lines
from wallsense.base.text import read_text

LIMIT_BYTES = 4 << 20  # REW's finest export of a measurement takes 2 MB
EXAMPLE = "Write a line such as `20 6.0` for each frequency in hertz and its level in decibels."
DIRAC_FIRST, DIRAC_AFTER = "BREAKPOINTS", ("LOWLIMITHZ", "HIGHLIMITHZ")  # the lines around a .targetcurve's points


def read_house_curve(path: Path) -> list[tuple[float, float]]:
    """The curve's points as pairs of hertz and decibels, lowest frequency first. The levels are as written.

    Raises:
        InputError: if the file cannot be read as one table of frequencies and levels.
    """
    lines = _without_dirac_fields(numbered_lines(read_text(path, LIMIT_BYTES)))
    table = read_level_table(lines, path, _refusal)
    if table.may_be_kilohertz:
        span = f"its frequencies run from {table.frequencies_hz[0]:g} to {table.frequencies_hz[-1]:g} Hz"
        raise _refusal(path, f"{span}, so it would change nothing that can be heard. {KILOHERTZ_ADVICE}")
    return list(zip(table.frequencies_hz.tolist(), table.levels_db.tolist(), strict=True))


def _without_dirac_fields(lines: list[Line]) -> list[Line]:
    """Keep only the points of a Dirac .targetcurve, whose other fields may be numbers too. Other files stay whole."""
    texts = [text for _, text in lines]
    if DIRAC_FIRST not in texts:
        return lines
    return list(takewhile(lambda line: line[1] not in DIRAC_AFTER, lines[texts.index(DIRAC_FIRST) + 1 :]))


def _refusal(path: Path, problem: str) -> InputError:
    return InputError("bad_house_curve", f"The house curve {path} cannot be used: {problem} {EXAMPLE}")
