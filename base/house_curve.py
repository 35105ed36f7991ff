"""A house curve from a text file, as REW, Dirac Live, a spreadsheet or a person writes it.

A curve that is misread still gives a filter, and nobody sees that it is the wrong one. So whatever could be read in
two ways is refused, with the line or the cause.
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
MIDRANGE_HZ = 1000.0
EXAMPLE = "Write a line such as `20 6.0` for each frequency in hertz and its level in decibels."

BEGINS_WITH_NUMBER = re.compile(r'"?[-+]?[.,]?\d')
# A number with one slip of the finger (x200), with letters for digits (l000, lOO), or a missing value (#N/A, NaN).
MISTYPED_NUMBER = re.compile(r"(?=.*\d)[\W\dlIoO]*.?[\W\dlIoO]*|[lIoO]*|#.*|(?i:nan|-?inf(?:inity)?|n/?a)")
MAX_NUMBER_CHARACTERS = 30
SEPARATORS = ",; \t"  # a row may end in any of them
DIRAC_FIRST, DIRAC_AFTER = "BREAKPOINTS", ("LOWLIMITHZ", "HIGHLIMITHZ")  # the lines around a .targetcurve's points

FREQUENCY_TITLE = re.compile(r"fr[eé][qck]|hz|hertz|^f$", re.IGNORECASE)
LEVEL_TITLE = re.compile(r"db|level|gain|spl|mag|amp|offset|raw|target", re.IGNORECASE)
PHASE_TITLE = re.compile(r"phase|deg", re.IGNORECASE)
SPACE_BEFORE_UNIT = re.compile(r" +(?=[(\[/])|(?<=/) +")

# Taste moves no part of this band so far from the midrange. The skirt of a crossover does.
MUSIC_BAND_HZ, MAX_TASTE_DB = (100.0, 12_500.0), 20.0


def house_curve_db(path: Path, frequencies_hz: Floats) -> Floats:
    """The curve's level at each frequency, against its own level at 1 kHz: the volume is not the curve's to set.

    Its first and last levels hold beyond its ends.

    Raises:
        InputError: if the file cannot be read as one curve for the whole loudspeaker.
    """
    points_hz, levels_db = _read_points(path)
    octaves = np.log2(np.maximum(points_hz, 1))
    levels_db = levels_db - np.interp(np.log2(MIDRANGE_HZ), octaves, levels_db)
    _check_full_range(path, points_hz, levels_db)
    curve_db: Floats = np.interp(np.log2(frequencies_hz), octaves, levels_db)
    return curve_db


def _read_points(path: Path) -> tuple[Floats, Floats]:
    """The frequencies in hertz, which rise, and the level at each."""
    lines = _without_dirac_fields(numbered_lines(read_text(path, LIMIT_BYTES)))
    rows = [(number, text.rstrip(SEPARATORS)) for number, text in lines if BEGINS_WITH_NUMBER.match(text)]
    texts = [(number, text) for number, text in lines if not BEGINS_WITH_NUMBER.match(text)]
    if len(rows) < 2:
        raise _refusal(path, "it has fewer than two points.")
    if (table := find_table(rows, path, _refusal)) is None or table.header:
        raise _not_a_row(path, rows[0])
    header = [(number, text) for number, text in texts if number < rows[0][0]]
    titles_line, titles = _column_titles(table, header)
    _check_for_mistyped_rows(table, texts, titles_line)
    points, levels_db = _frequencies_and_levels(table, titles)
    if len(falling := np.flatnonzero(np.diff(points, prepend=0) < 0)):
        raise _refusal(path, f"its frequencies must rise, and that of line {rows[falling[0]][0]} does not.")
    return _in_hertz(path, points, header), levels_db


def _without_dirac_fields(lines: list[Line]) -> list[Line]:
    """Only the points of a .targetcurve, whose names and limits may be numbers too. Any other file stays whole."""
    texts = [text for _, text in lines]
    if DIRAC_FIRST not in texts:
        return lines
    return list(takewhile(lambda line: line[1] not in DIRAC_AFTER, lines[texts.index(DIRAC_FIRST) + 1 :]))


def _column_titles(table: NumberTable, header: list[Line]) -> tuple[int, list[str]]:
    """The number of the last line that names a frequency and fits the columns, and its title for each of them.

    Without such a line, the number is that of the first row, and the titles are empty.
    """
    for number, text in reversed(header):
        cells = table.dialect.cells(SPACE_BEFORE_UNIT.sub("", text.lstrip("#*%!/ ")))
        titles, extra = cells[: table.width], cells[table.width :]
        if len(titles) == table.width and not any(extra) and any(map(FREQUENCY_TITLE.search, titles)):
            return number, titles
    return table.rows[0][0], [""] * table.width


def _check_for_mistyped_rows(table: NumberTable, texts: list[Line], titles_line: int) -> None:
    """Lines of text are passed over, unless one is a row in all but its first cell.

    Above the table and below it, `Version 2` is a note. There the first cell must look like a number too.
    """
    dialect = table.dialect
    for number, text in texts:
        first, *others = dialect.cells(text.rstrip(SEPARATORS)) or [""]
        if first and COMMENT.match(text):  # an empty first cell may leave a semicolon in front
            continue
        has_row_shape = len(dialect.numbers(dialect.delimiter.join(["0", *others]))) == table.width
        is_within_table = titles_line < number < table.rows[-1][0]
        is_like_number = len(first) <= MAX_NUMBER_CHARACTERS and MISTYPED_NUMBER.fullmatch(first)
        if has_row_shape and (is_within_table or is_like_number):
            raise _not_a_row(table.path, (number, text))


def _frequencies_and_levels(table: NumberTable, titles: list[str]) -> tuple[Floats, Floats]:
    """The first two columns, unless the titles name others, or the first column only counts the rows."""
    frequency = _frequency_column(table, titles)
    titled = [column for column, title in enumerate(titles) if column != frequency and LEVEL_TITLE.search(title)]
    later = [column for column in range(frequency + 1, table.width) if not PHASE_TITLE.search(titles[column])]
    if not (candidates := titled or later):
        raise _refusal(table.path, "its titles name a frequency, but no level.")
    columns = table.columns(max(frequency, candidates[0]) + 1)
    return columns[frequency], columns[candidates[0]]


def _frequency_column(table: NumberTable, titles: list[str]) -> int:
    """Another column than the first counts only if it rises, since a sentence can pass for a row of titles."""
    rows = np.array([row for _, text in table.rows if len(row := table.dialect.numbers(text)) == table.width])
    rises = (rows[0] >= 0) & (rows[1:] > rows[:-1]).all(0)
    for column, title in enumerate(titles):
        if FREQUENCY_TITLE.search(title) and (column == 0 or rises[column]):
            return column
    counts_rows = rows[0, 0] in (0, 1) and (rows[1:, 0] == rows[:-1, 0] + 1).all()
    return 1 if counts_rows and table.width > 2 and rises[1] else 0


def _in_hertz(path: Path, points: Floats, header: list[Line]) -> Floats:
    """A curve that ends below the audible bass, or runs from a fraction to under 100, is not in hertz."""
    if points[-1] > 24 and not (points[-1] < 100 and ((points > 0) & (points < 1)).any()):
        return points
    if any("khz" in text.lower() for _, text in header):
        return 1000 * points
    raise _refusal(
        path,
        f"its frequencies run from {points[0]:g} to {points[-1]:g} Hz, so it would change nothing that can be heard. "
        "If they are kilohertz, or are in another column, put titles such as `Frequency (kHz), Level (dB)` above them.",
    )


def _check_full_range(path: Path, points_hz: Floats, levels_db: Floats) -> None:
    """Refuse the target of one driver, such as a woofer or a tweeter. It would silence the rest of the music.

    Either the midrange lies far down its skirt, or the skirt runs on through the music. One deep point alone is no
    skirt, but an owner who asks for the deepest cut.
    """
    in_music = (points_hz >= MUSIC_BAND_HZ[0]) & (points_hz <= MUSIC_BAND_HZ[1])
    skirt = np.flatnonzero(in_music & (levels_db < -MAX_TASTE_DB))
    if levels_db.max() > MAX_TASTE_DB:
        point = int(levels_db.argmax())
    elif len(skirt) > 1:
        point = int(skirt[levels_db[skirt].argmin()])
    else:
        return
    raise InputError(
        "bad_house_curve",
        f"The house curve {path} cannot be used: at {points_hz[point]:.0f} Hz it lies {abs(levels_db[point]):.0f} dB "
        f"{'above' if levels_db[point] > 0 else 'below'} its level at 1 kHz. That is like the target for one driver, "
        "such as a woofer, a subwoofer or a tweeter, but the filter acts on all of the music. Give the curve for the "
        f"whole loudspeaker, without a crossover's slopes and within {MAX_TASTE_DB:g} dB of its midrange.",
    )


def _not_a_row(path: Path, line: Line) -> InputError:
    problem = f"line {line[0]} is not a row of numbers: `{shortened(line[1])}`. If it is a note, begin it with #."
    return _refusal(path, problem)


def _refusal(path: Path, problem: str) -> InputError:
    return InputError("bad_house_curve", f"The house curve {path} cannot be used: {problem} {EXAMPLE}")
