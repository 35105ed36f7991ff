"""Frequency responses in a table: one angle a file, or every angle side by side as Klippel exports them.

The text that measuring programs export: HOLMImpulse's and REW's impulse responses, or anyone's spectra.
"""

import re
from pathlib import Path

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.base.number_table import COMMENT, LARGEST, Dialect, Line, NumberTable, find_table, numbered_lines
from wallsense.base.text import read_text
from wallsense.calibration.importing.reading import ON_AXIS, VERTICAL, Reading, from_spectrum, unreadable, words_in
from wallsense.dsp.errors import InputError

MAX_ANGLES = 720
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
    if count > MAX_ANGLES or table.width not in (count + 1, 2 * count, 3 * count):
        raise unreadable(
            table.path,
            f"it names {count} angles over {table.width} columns. Give each of at most {MAX_ANGLES} angles a "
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


LIMIT_BYTES = 64 << 20
LONGEST_LINE = 1 << 15  # characters: 720 angles in pairs of columns fit
NUMBER = r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?"
REW_FIELD = re.compile(rf'"?({NUMBER})\s*//\s*([\w ]*\w)')
REW_MARK = "// sample interval"


def read_text_export(path: Path) -> list[tuple[str, Reading]]:
    """Each response in the file with its name, which is empty unless the file can hold several."""
    lines = _lines(path)
    if _is_rew_impulse(lines):
        return [("", _rew_impulse(lines, path))]
    if (table := find_table(lines, path, unreadable)) is None:
        raise unreadable(path, "it holds no rows of numbers. Give a text export of HOLMImpulse, REW or Klippel.")
    if not any(
        row and FREQUENCY_TITLE.search(row[0]) for row in table.titles()[-2:] if not re.search(r"\d", "".join(row[:2]))
    ):
        if any(re.search(r"samplerate\s*:", line, re.IGNORECASE) for line in table.header):
            return _holm_impulses(table)
        if len(table.rows) > 1 and (np.diff(table.columns(1)) == 1).all() and path.suffix.lower() != ".frd":
            raise unreadable(path, "it counts samples, but its header is not HOLMImpulse's. Export it with the header.")
    return read_spectra(table)


def is_export(path: Path) -> bool:
    """Whether a file of unknown suffix is text with rows of numbers."""
    try:
        lines = _lines(path)
    except InputError:
        return False
    table = find_table(lines, path, unreadable)
    return _is_rew_impulse(lines) or (table is not None and len(table.dialect.numbers(table.rows[-1][1])) > 1)


def _lines(path: Path) -> list[Line]:
    text = read_text(path, LIMIT_BYTES)
    lines = numbered_lines(re.sub(r"(?<!\d)\xa0|\xa0(?!\d)", " ", text))  # between digits, it parts thousands
    for number, line in lines:
        if len(line) > LONGEST_LINE:
            raise unreadable(path, f"line {number} has over {LONGEST_LINE:,} characters. Give a text export.")
    return lines


def _is_rew_impulse(lines: list[Line]) -> bool:
    return any(REW_MARK in line.lower() for _, line in lines)


def _holm_impulses(numbers: NumberTable) -> list[tuple[str, Reading]]:
    """A column of sample numbers, then one a measurement, headed like `3 (H15)`."""
    header, rows, path = numbers.header, numbers.rows, numbers.path
    text = "\n".join(header)
    rate = re.search(rf"samplerate\s*:\s*({NUMBER})", text, re.IGNORECASE)
    table = numbers.columns(numbers.width).T
    if rate is None:
        raise unreadable(path, "it lacks the sample rate. Export it again.")
    broken = np.flatnonzero(np.diff(table[:, 0]) != 1)
    if len(broken):
        raise unreadable(path, f"the sample numbers do not count on at line {rows[broken[0] + 1][0]}.")
    last = re.search(r"last sample number in file\s*:\s*(-?\d+)", text, re.IGNORECASE)
    if last and table[-1, 0] < int(last[1]):
        raise unreadable(path, f"it ends at sample {table[-1, 0]:g} of {last[1]}. It was cut short: export it again.")
    count = table.shape[1] - 1
    names = re.findall(r"\(((?:[^()]|\([^()]*\))*)\)", header[-1]) if count > 1 else [""]
    if len(names) != count:
        raise unreadable(
            path, f"it has {count} measurements, but its last header line names {len(names)}, as in `0 (H00)`."
        )
    sample_rate = _number(rate[1])
    start_s = float(table[0, 0]) / max(sample_rate, 1)
    return [(name, Reading(column, sample_rate, start_s)) for name, column in zip(names, table.T[1:], strict=True)]


def _rew_impulse(lines: list[Line], path: Path) -> Reading:
    """One sample a line, under header lines like `2.08E-5 // Sample interval (seconds)`."""
    first = 1 + max(index for index, (_, line) in enumerate(lines) if REW_MARK in line.lower() or REW_FIELD.match(line))
    header = [line for _, line in lines[:first]]
    fields = {match[2].lower(): _number(match[1]) for line in header if (match := REW_FIELD.match(line))}
    rows = [(number, line.strip('";,').replace(",", ".")) for number, line in lines[first:] if not COMMENT.match(line)]
    samples = NumberTable(path, unreadable, header, rows, Dialect(" ", "."), width=1).columns(1)[0]
    if not fields.get("sample interval", 0) > 0:
        raise unreadable(path, "REW writes a positive sample interval, then one sample a line. Export it again.")
    if len(samples) < fields.get("response length", 0):
        raise unreadable(
            path, f"it has {len(samples)} samples of {fields['response length']:g}. It was cut short: export it again."
        )
    remarks = " ".join(header).lower()
    gain = fields.get("peak value before normalisation", 1.0) if "ir is normalised" in remarks else 1.0
    gain *= 10 ** (np.clip(fields.get("data offset", 0.0), -200, 200) / 20)
    timed = "ir is the min phase version" not in remarks
    return Reading(samples * gain, 1 / fields["sample interval"], fields.get("start time", 0.0), timed)


def _number(text: str) -> float:
    return min(max(float(text.replace(",", ".")), -LARGEST), LARGEST)
