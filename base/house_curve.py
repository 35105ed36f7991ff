"""Reading the points of a house curve from a text file, as REW, Dirac Live, a spreadsheet or a person writes it.

Lines that begin with a number are the rows of a table. Other lines are notes, or the titles of its columns. A curve
that is misread still gives a filter, and nobody sees that it is the wrong one. So whatever could be read in two ways
is refused, with the line or the cause.
"""

import re
from itertools import takewhile
from pathlib import Path

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.base.errors import InputError
from wallsense.base.number_table import COMMENT, Line, NumberTable, find_table, numbered_lines
from wallsense.base.text import read_text, shortened

LIMIT_BYTES = 4 << 20  # REW's finest export of a measurement takes 2 MB
EXAMPLE = "Write a line such as `20 6.0` for each frequency in hertz and its level in decibels."

BEGINS_WITH_NUMBER = re.compile(r'"?[-+]?[.,]?\d')
# A number with one slip of the finger (x200), with letters for digits (l000, lOO), or a missing value (#N/A, NaN).
MISTYPED_NUMBER = re.compile(r"(?=.*\d)[\W\dlIoO]*.?[\W\dlIoO]*|[lIoO]*|#.*|(?i:nan|-?inf(?:inity)?|n/?a)")
MAX_NUMBER_CHARACTERS = 30  # a longer cell is text, and is not matched against that pattern
SEPARATORS = ",; \t"  # a row may end in any of them
DIRAC_FIRST, DIRAC_AFTER = "BREAKPOINTS", ("LOWLIMITHZ", "HIGHLIMITHZ")  # the lines around a .targetcurve's points

FREQUENCY_TITLE = re.compile(r"fr[eé][qck]|hz|hertz|^f$", re.IGNORECASE)
LEVEL_TITLE = re.compile(r"db|level|gain|spl|mag|amp|offset|raw|target", re.IGNORECASE)
PHASE_TITLE = re.compile(r"phase|deg", re.IGNORECASE)
SPACE_BEFORE_UNIT = re.compile(r" +(?=[(\[/])|(?<=/) +")


def read_house_curve(path: Path) -> list[tuple[float, float]]:
    """The curve's points as pairs of hertz and decibels, lowest frequency first. The levels are as written.

    Raises:
        InputError: if the file cannot be read as one table of frequencies and levels.
    """
    lines = _without_dirac_fields(numbered_lines(read_text(path, LIMIT_BYTES)))
    rows = [(number, text.rstrip(SEPARATORS)) for number, text in lines if BEGINS_WITH_NUMBER.match(text)]
    texts = [(number, text) for number, text in lines if not BEGINS_WITH_NUMBER.match(text)]
    if len(rows) < 2:
        raise _refusal(path, "it has fewer than two points.")
    table = find_table(rows, path, _refusal)
    if table is None or table.header:  # a header here is a line that begins with a number, but is no row
        raise _not_a_row(path, rows[0])
    header = [(number, text) for number, text in texts if number < rows[0][0]]
    titles_line, titles = _column_titles(table, header)
    _check_for_mistyped_rows(table, texts, titles_line)
    frequencies, levels_db = _frequencies_and_levels(table, titles)
    falling = np.flatnonzero(np.diff(frequencies, prepend=0) < 0)
    if len(falling):
        raise _refusal(path, f"its frequencies must rise, and that of line {rows[falling[0]][0]} does not.")
    return list(zip(_in_hertz(path, frequencies, header).tolist(), levels_db.tolist(), strict=True))


def _without_dirac_fields(lines: list[Line]) -> list[Line]:
    """Keep only the points of a Dirac .targetcurve, whose other fields may be numbers too. Other files stay whole."""
    texts = [text for _, text in lines]
    if DIRAC_FIRST not in texts:
        return lines
    return list(takewhile(lambda line: line[1] not in DIRAC_AFTER, lines[texts.index(DIRAC_FIRST) + 1 :]))


def _column_titles(table: NumberTable, header: list[Line]) -> tuple[int, list[str]]:
    """The line number of the titles, and the title of each column.

    The titles are the last line above the table that has a cell for each column, and names a frequency in one. Without
    such a line, the number is that of the first row, and the titles are empty.
    """
    for number, text in reversed(header):
        cells = table.dialect.cells(SPACE_BEFORE_UNIT.sub("", text.lstrip("#*%!/ ")))
        titles, extra = cells[: table.width], cells[table.width :]
        if len(titles) == table.width and not any(extra) and any(map(FREQUENCY_TITLE.search, titles)):
            return number, titles
    return table.rows[0][0], [""] * table.width


def _check_for_mistyped_rows(table: NumberTable, texts: list[Line], titles_line: int) -> None:
    """Refuse a line of text that would be a row if its first cell were a number. Other lines of text are notes.

    Above and below the table, a line such as `Version 2` has that shape and is still a note. So there a line is refused
    only if its first cell also looks like a mistyped number.
    """
    dialect = table.dialect
    for number, text in texts:
        first, *others = dialect.cells(text.rstrip(SEPARATORS)) or [""]
        if first and COMMENT.match(text):  # `;3` is no comment, but a row whose first cell is empty
            continue
        has_row_shape = len(dialect.numbers(dialect.delimiter.join(["0", *others]))) == table.width
        is_within_table = titles_line < number < table.rows[-1][0]
        is_like_number = len(first) <= MAX_NUMBER_CHARACTERS and MISTYPED_NUMBER.fullmatch(first)
        if has_row_shape and (is_within_table or is_like_number):
            raise _not_a_row(table.path, (number, text))


def _frequencies_and_levels(table: NumberTable, titles: list[str]) -> tuple[Floats, Floats]:
    """Two columns [rows]: the first two, unless the titles name others, or the first only numbers the rows."""
    frequency = _frequency_column(table, titles)
    titled = [column for column, title in enumerate(titles) if column != frequency and LEVEL_TITLE.search(title)]
    later = [column for column in range(frequency + 1, table.width) if not PHASE_TITLE.search(titles[column])]
    if not (candidates := titled or later):
        raise _refusal(table.path, "its titles name a frequency, but no level.")
    columns = table.columns(max(frequency, candidates[0]) + 1)
    return columns[frequency], columns[candidates[0]]


def _frequency_column(table: NumberTable, titles: list[str]) -> int:
    """The index of the frequencies' column. A later one must rise to count, since a note can pass for titles."""
    rows = np.array([row for _, text in table.rows if len(row := table.dialect.numbers(text)) == table.width])
    rises = (rows[0] >= 0) & (rows[1:] > rows[:-1]).all(0)
    for column, title in enumerate(titles):
        if FREQUENCY_TITLE.search(title) and (column == 0 or rises[column]):
            return column
    numbers_rows = rows[0, 0] in (0, 1) and (rows[1:, 0] == rows[:-1, 0] + 1).all()
    return 1 if numbers_rows and table.width > 2 and rises[1] else 0


def _in_hertz(path: Path, frequencies: Floats, header: list[Line]) -> Floats:
    """The frequencies [rows] in hertz. If they look like kilohertz, the header must say that they are."""
    has_fraction = ((frequencies > 0) & (frequencies < 1)).any()
    looks_like_kilohertz = frequencies[-1] <= 24 or (frequencies[-1] < 100 and has_fraction)
    if not looks_like_kilohertz:
        return frequencies
    if any("khz" in text.lower() for _, text in header):
        return 1000 * frequencies
    raise _refusal(
        path,
        f"its frequencies run from {frequencies[0]:g} to {frequencies[-1]:g} Hz, so it would change nothing that can "
        "be heard. If they are kilohertz, or are in another column, put titles such as `Frequency (kHz), Level (dB)` "
        "above them.",
    )


def _not_a_row(path: Path, line: Line) -> InputError:
    problem = f"line {line[0]} is not a row of numbers: `{shortened(line[1])}`. If it is a note, begin it with #."
    return _refusal(path, problem)


def _refusal(path: Path, problem: str) -> InputError:
    return InputError("bad_house_curve", f"The house curve {path} cannot be used: {problem} {EXAMPLE}")
