"""Frequency responses in a table: one angle a file, or every angle side by side as Klippel exports them."""

import re

import numpy as np

from wallsense.calibration.importing.names import ON_AXIS, VERTICAL, words_in
from wallsense.calibration.importing.reading import Reading, from_spectrum, unreadable
from wallsense.dsp.arrays import Floats
from wallsense.dsp.text.number_table import NumberTable

MOST_ANGLES = 720
TITLE_ROWS = 2  # names, then units
ANGLE_TITLE = re.compile(rf"{ON_AXIS.pattern}|\d\s?(°|º|deg)", re.IGNORECASE)
FREQUENCY_TITLE = re.compile(r"freq|hz", re.IGNORECASE)
LEVEL_TITLE = re.compile(r"db|spl", re.IGNORECASE)
PHASE_TITLE = re.compile(r"pha|deg|°|rad|angle|arg", re.IGNORECASE)
NO_LEVEL_WORDS = {"ohm", "ohms", "impedance", "real", "re", "pa", "linear", "phase"}


def read_spectra(table: NumberTable) -> list[tuple[str, Reading]]:
    titles = table.titles()
    for row in reversed(titles):
        angles = [cell for cell in row if ANGLE_TITLE.search(cell)]
        if len(angles) > 1 and len(angles) >= len(row) - 1 and table.width > len(angles):
            return _side_by_side(table, angles)
    return [("", _one_angle(table, _headings(table, titles[-TITLE_ROWS:])))]


def _headings(table: NumberTable, titles: list[list[str]]) -> list[str]:
    """Each column's title and unit, or none. Spaces that part the columns may part `Freq (Hz)` too."""
    spaced = table.dialect.delimiter == " "
    rows = [
        row
        for row in titles
        if (len(row) == table.width if spaced else len(row) >= table.width)
        and any(map(FREQUENCY_TITLE.search, row))
        and not (spaced and re.search(r":|^[^([].* [([/]", " ".join(row)))
    ]
    return [" ".join(cells) for cells in zip(*rows, strict=False)][: table.width]


def _titled(headings: list[str], title: re.Pattern[str], *taken: int) -> int | None:
    return next((n for n, heading in enumerate(headings) if n not in taken and title.search(heading)), None)


def _one_angle(table: NumberTable, headings: list[str]) -> Reading:
    """Hertz, decibels and degrees: in that order, unless the titles say otherwise."""
    dialect = table.dialect
    if dialect.delimiter == "," and table.width > 3 and not any("." in line or '"' in line for _, line in table.rows):
        raise unreadable(
            table.path,
            "its commas may part the columns or the decimals. With decimal commas, export with semicolons or tabs "
            "between the columns.",
        )
    frequency = _titled(headings, FREQUENCY_TITLE) or 0
    level = _titled(headings, LEVEL_TITLE, frequency)
    if level is None:
        level = 0 if frequency else 1
        if headings and NO_LEVEL_WORDS.intersection(words_in(headings[level])):
            raise unreadable(table.path, f"it has a column {headings[level][:40]!r}. Export the level in decibels.")
    phase = _titled(headings, PHASE_TITLE, frequency, level) if headings else 2 if table.width > 2 else None
    columns = table.columns(max(frequency, level, phase or 0) + 1)
    if phase is None:
        return _reading(table, columns[frequency], columns[level], None)
    in_radians = headings and {"rad", "radians"}.intersection(words_in(headings[phase]))
    phases = columns[phase] if in_radians else np.radians(columns[phase])
    return _reading(table, columns[frequency], columns[level], phases)


def _side_by_side(table: NumberTable, angles: list[str]) -> list[tuple[str, Reading]]:
    """Each angle has its own frequencies and levels, and perhaps phases; or all share the first column."""
    count = len(angles)
    if count > MOST_ANGLES or table.width not in (count + 1, 2 * count, 3 * count):
        raise unreadable(
            table.path,
            f"it names {count} angles over {table.width} columns. Give each of at most {MOST_ANGLES} angles a "
            "column of frequencies and one of levels.",
        )
    columns = table.columns(table.width)
    groups = [columns[[0, n + 1]] for n in range(count)] if table.width == count + 1 else np.split(columns, count)
    is_vertical = (VERTICAL - {"v"}).intersection(words_in(f"{table.path.stem} {table.header[0]}"))
    return [
        (
            f"vertical {angle}" if is_vertical else angle,
            _reading(table, hz, level_db, np.radians(rest[0]) if rest else None),
        )
        for angle, (hz, level_db, *rest) in zip(angles, groups, strict=True)
    ]


def _reading(table: NumberTable, frequencies_hz: Floats, levels_db: Floats, phases: Floats | None) -> Reading:
    exponents = np.clip(levels_db, -300, 300) * np.log(10) / 20 + 1j * (0.0 if phases is None else phases)
    return from_spectrum(frequencies_hz, np.exp(exponents), table.path)
