"""Reading a table of frequencies and levels, as REW, a microphone's maker, a spreadsheet or a person writes it.

Lines that begin with a number are the rows of a table. Other lines are notes, or the titles of its columns. A curve
that is misread still gives a filter, and nobody sees that it is the wrong one. So whatever could be read in two ways
is refused, with the line or the cause.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.base.number_table import COMMENT, Line, NumberTable, Refusal, find_table
from wallsense.base.text import shortened

BEGINS_WITH_NUMBER = re.compile(r'"?[-+]?[.,]?\d')
# A number with one slip of the finger (x200), with letters for digits (l000, lOO), or a missing value (#N/A, NaN).
MISTYPED_NUMBER = re.compile(r"(?=.*\d)[\W\dlIoO]*.?[\W\dlIoO]*|[lIoO]*|#.*|(?i:nan|-?inf(?:inity)?|n/?a)")
MAX_NUMBER_CHARACTERS = 30  # a longer cell is text, and is not matched against that pattern
SEPARATORS = ",; \t"  # a row may end in any of them

FREQUENCY_TITLE = re.compile(r"fr[eé][qck]|hz|hertz|^f$", re.IGNORECASE)
LEVEL_TITLE = re.compile(r"db|level|gain|spl|mag|amp|offset|raw|target", re.IGNORECASE)
PHASE_TITLE = re.compile(r"phase|deg", re.IGNORECASE)
SPACE_BEFORE_UNIT = re.compile(r" +(?=[(\[/])|(?<=/) +")
SPACE_AFTER_UNIT = re.compile(r"(?<=[)\]]) ")

KILOHERTZ_ADVICE = (
    "If they are kilohertz, or are in another column, put titles such as `Frequency (kHz), Level (dB)` above them."
)


@dataclass(frozen=True, slots=True, eq=False)
class LevelTable:
    """Two or more points, lowest frequency first. A frequency may be zero, and may be repeated."""

    frequencies_hz: Floats  # [points]
    levels_db: Floats  # [points], as written
    level_title: str  # of the levels' column. Empty if it has none

    @property
    def may_be_kilohertz(self) -> bool:
        """Whether the frequencies look like kilohertz, although the file does not say that they are."""
        return _look_like_kilohertz(self.frequencies_hz)


def read_level_table(lines: list[Line], path: Path, refusal: Refusal) -> LevelTable:
    """The frequencies and levels in the lines of a file.

    Raises:
        InputError: the one that `refusal` makes, if the lines cannot be read as one such table.
    """
    rows = [(number, text.rstrip(SEPARATORS)) for number, text in lines if BEGINS_WITH_NUMBER.match(text)]
    texts = [(number, text) for number, text in lines if not BEGINS_WITH_NUMBER.match(text)]
    if len(rows) < 2:
        raise refusal(path, "it has fewer than two points.")
    table = find_table(rows, path, refusal)
    if table is None or table.header:  # a header here is a line that begins with a number, but is no row
        raise refusal(path, _not_a_row(rows[0]))
    header = [(number, text) for number, text in texts if number < rows[0][0]]
    titles_line, titles = _column_titles(table, header)
    if not any(titles):
        table.check_commas()
    _check_for_mistyped_rows(table, texts, titles_line)
    frequency = _frequency_column(table, titles)
    level = _level_column(table, titles, frequency)
    frequencies, levels_db = table.columns(max(frequency, level) + 1)[[frequency, level]]
    falling = np.flatnonzero(np.diff(frequencies, prepend=0) < 0)
    if len(falling):
        raise refusal(path, f"its frequencies must rise, and that of line {rows[falling[0]][0]} does not.")
    is_kilohertz = _look_like_kilohertz(frequencies) and any("khz" in text.lower() for _, text in header)
    return LevelTable(1000 * frequencies if is_kilohertz else frequencies, levels_db, titles[level])


def _column_titles(table: NumberTable, header: list[Line]) -> tuple[int, list[str]]:
    """The line number of the titles, and the title of each column.

    The titles are the last line above the table that has a cell for each column, and names a frequency in one. Without
    such a line, the number is that of the first row, and the titles are empty.
    """
    for number, text in reversed(header):
        cells = table.dialect.cells(SPACE_BEFORE_UNIT.sub("", text.lstrip("#*%!/ ")))
        up_to_units = SPACE_AFTER_UNIT.split(" ".join(cells))
        if table.dialect.delimiter == " " and len(up_to_units) == table.width and text.endswith((")", "]")):
            cells = up_to_units  # each title ends in a unit, so it may hold spaces: `Freq (Hz) Group delay (ms)`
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
            raise table.refusal(table.path, _not_a_row((number, text)))


def _frequency_column(table: NumberTable, titles: list[str]) -> int:
    """The index of the frequencies' column. A later one must rise to count, since a note can pass for titles."""
    rows = table.full_rows()
    rises = (rows[0] >= 0) & (rows[1:] > rows[:-1]).all(0)
    for column, title in enumerate(titles):
        if FREQUENCY_TITLE.search(title) and (column == 0 or rises[column]):
            return column
    numbers_rows = rows[0, 0] in (0, 1) and (rows[1:, 0] == rows[:-1, 0] + 1).all()
    return 1 if numbers_rows and table.width > 2 and rises[1] else 0


def _level_column(table: NumberTable, titles: list[str], frequency: int) -> int:
    """The index of the levels' column: the one that its title names, or else the next one after the frequencies."""
    titled = [column for column, title in enumerate(titles) if column != frequency and LEVEL_TITLE.search(title)]
    later = [column for column in range(frequency + 1, table.width) if not PHASE_TITLE.search(titles[column])]
    if not (candidates := titled or later):
        raise table.refusal(table.path, "its titles name a frequency, but no level.")
    return candidates[0]


def _look_like_kilohertz(frequencies: Floats) -> bool:
    has_fraction = ((frequencies > 0) & (frequencies < 1)).any()
    return bool(frequencies[-1] <= 24 or (frequencies[-1] < 100 and has_fraction))


def _not_a_row(line: Line) -> str:
    return f"line {line[0]} is not a row of numbers: `{shortened(line[1])}`. If it is a note, begin it with #."
