"""Frequency responses in a table: one angle a file, or every angle side by side as Klippel exports them."""

import re

import numpy as np

from wallsense.calibration.importing.names import ON_AXIS, VERTICAL, words_in
from wallsense.calibration.importing.number_table import NumberTable
from wallsense.calibration.importing.reading import Reading, from_spectrum, unreadable
from wallsense.dsp.arrays import Floats

MOST_ANGLES = 720
ANGLE_TITLE = re.compile(rf"{ON_AXIS.pattern}|\d\s?(°|º|deg)", re.IGNORECASE)
FREQUENCY_TITLE = re.compile(r"freq|hz", re.IGNORECASE)
PHASE_TITLE = re.compile(r"pha|deg|°|rad|angle|arg", re.IGNORECASE)
NO_LEVEL_WORDS = {"ohm", "ohms", "impedance", "real", "re", "pa", "linear"}


def read_spectra(table: NumberTable) -> list[tuple[str, Reading]]:
    titles = table.titles()
    for row in reversed(titles):
        angles = [cell for cell in row if ANGLE_TITLE.search(cell)]
        if len(angles) > 1 and len(angles) >= len(row) - 1 and table.width > len(angles):
            return _side_by_side(table, angles)
    return [("", _one_angle(table, [row for row in titles if len(row) >= table.width and _names_columns(row)]))]


def _names_columns(row: list[str]) -> bool:
    """Where spaces part the columns, they may part `Freq (Hz)` too, and then no title can be placed."""
    return bool(FREQUENCY_TITLE.search(row[0])) and not any(
        cell[0] in "([/" for cell in row[1:] if row[0][0] not in "(["
    )


def _one_angle(table: NumberTable, titles: list[list[str]]) -> Reading:
    """Hertz and decibels, then degrees in the third column or in the one whose title says so."""
    dialect = table.dialect
    titles = [row for row in titles if len(row) == table.width or dialect.delimiter != " "]
    if dialect.delimiter == "," and table.width > 3 and not any("." in line or '"' in line for _, line in table.rows):
        raise unreadable(
            table.path,
            "its commas may part the columns or the decimals. With decimal commas, export with semicolons or tabs "
            "between the columns.",
        )
    headings = [" ".join(cells) for cells in zip(*titles, strict=False)][: table.width]
    if headings and NO_LEVEL_WORDS.intersection(words_in(headings[1])) and "db" not in headings[1].lower():
        raise unreadable(table.path, f"its second column is {headings[1][:40]!r}. Export the level in decibels.")
    named = [index for index, heading in enumerate(headings) if index > 1 and PHASE_TITLE.search(heading)]
    phase = next(iter(named), None) if headings else 2 if table.width > 2 else None
    columns = table.columns((phase or 1) + 1)
    in_radians = phase and headings and {"rad", "radians"}.intersection(words_in(headings[phase]))
    phases = None if phase is None else columns[phase] if in_radians else np.radians(columns[phase])
    return _reading(table, columns[0], columns[1], phases)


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
