"""Read the text files that measuring programs export. `read_text_export` tells four kinds apart by their contents.

- REW's impulse response has one sample a line, under a header of labelled numbers.
- HOLMImpulse's impulse responses have a column of sample numbers, and then a column for each measurement.
- A frequency response of one angle, as from REW or in a `.frd` file, has columns of hertz, decibels and perhaps phase.
- Frequency responses of all angles, as from Klippel, stand side by side under titles that name the angles.
"""

import re
from pathlib import Path

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.base.number_table import (
    COMMENT,
    MAX_VALUE,
    Dialect,
    Line,
    NumberTable,
    Refusal,
    find_table,
    numbered_lines,
)
from wallsense.base.text import read_text
from wallsense.calibration.importing.responses import (
    CLEARLY_VERTICAL_WORDS,
    MAX_ANGLES,
    ON_AXIS,
    ImpulseResponse,
    from_spectrum,
    unreadable,
    words_in,
)
from wallsense.dsp.errors import InputError

MAX_FILE_BYTES = 64 << 20
MAX_LINE_CHARACTERS = 1 << 15  # That is enough for 720 angles with two columns each.

NUMBER = r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?"  # With a decimal point or a decimal comma.
REW_FIELD = re.compile(rf'"?({NUMBER})\s*//\s*([\w ]*\w)')  # A line of REW's header: a number, then its label.
REW_MARK = "// sample interval"  # Only REW's impulse responses have this label.

TITLE_ROWS = 2  # The columns' titles are in the last rows of the header: their names, and perhaps their units.
ANGLE_TITLE = re.compile(rf"{ON_AXIS.pattern}|\d\s?(°|º|deg)", re.IGNORECASE)
FREQUENCY_TITLE = re.compile(r"freq|hz", re.IGNORECASE)
LEVEL_TITLE = re.compile(r"db|spl", re.IGNORECASE)
PHASE_TITLE = re.compile(r"pha|deg|°|rad|angle|arg", re.IGNORECASE)
NOT_DECIBEL_WORDS = {"ohm", "ohms", "impedance", "real", "re", "pa", "linear", "phase"}
# Where spaces separate the columns, a row with a colon is a remark, and one like `Freq (Hz)` has spaces inside a title.
NOT_ONE_WORD_A_COLUMN = re.compile(r":|^[^([].* [([/]")

NamedResponses = list[tuple[str, ImpulseResponse]]


def read_text_export(path: Path) -> NamedResponses:
    """Each response in a file, after the name of its column. The name is empty if the file holds only one."""
    lines = _lines(path)
    if is_rew_impulse(lines):
        return [("", rew_impulse(lines, path, unreadable))]
    table = find_table(lines, path, unreadable)
    if table is None:
        raise unreadable(path, "it holds no rows of numbers. Give a text export of HOLMImpulse, REW or Klippel.")
    if not _first_column_is_titled_frequency(table):
        if any(re.search(r"samplerate\s*:", line, re.IGNORECASE) for line in table.header):
            return _holm_impulses(table)
        if len(table.rows) > 1 and (np.diff(table.columns(1)) == 1).all() and path.suffix.lower() != ".frd":
            raise unreadable(path, "it counts samples, but its header is not HOLMImpulse's. Export it with the header.")
    if angles := _angle_titles(table):
        return _spectra_side_by_side(table, angles)
    return [("", _single_spectrum(table))]


def is_export(path: Path) -> bool:
    """Whether a file with an unknown suffix is text with rows of numbers."""
    try:
        lines = _lines(path)
    except InputError:
        return False
    table = find_table(lines, path, unreadable)
    has_columns = table is not None and len(table.dialect.numbers(table.rows[-1][1])) > 1
    return has_columns or is_rew_impulse(lines)


def _lines(path: Path) -> list[Line]:
    return export_lines(read_text(path, MAX_FILE_BYTES), path, unreadable)


def export_lines(text: str, path: Path, refusal: Refusal) -> list[Line]:
    """The numbered lines of an export's text. `path` is for messages."""
    # A no-break space between two digits separates thousands. Any other is an ordinary space.
    lines = numbered_lines(re.sub(r"(?<!\d)\xa0|\xa0(?!\d)", " ", text))
    for number, line in lines:
        if len(line) > MAX_LINE_CHARACTERS:
            raise refusal(path, f"line {number} has over {MAX_LINE_CHARACTERS:,} characters. Give a text export.")
    return lines


def _first_column_is_titled_frequency(table: NumberTable) -> bool:
    """A row with a digit in its first two cells is no title but a remark, such as `Frequency range 20 ...`."""
    titles = [row for row in table.titles()[-TITLE_ROWS:] if row and not re.search(r"\d", "".join(row[:2]))]
    return any(FREQUENCY_TITLE.search(row[0]) for row in titles)


def is_rew_impulse(lines: list[Line]) -> bool:
    return any(REW_MARK in line.lower() and not COMMENT.match(line) for _, line in lines)


def rew_impulse(lines: list[Line], path: Path, refusal: Refusal) -> ImpulseResponse:
    """The samples follow header lines such as `2.08E-5 // Sample interval (seconds)`."""
    last_field = max(
        index
        for index, (_, line) in enumerate(lines)
        if "//" in line and (REW_MARK in line.lower() or REW_FIELD.match(line))
    )
    header, body = [line for _, line in lines[: last_field + 1]], lines[last_field + 1 :]
    fields = {match[2].lower(): _number(match[1]) for match in map(REW_FIELD.match, header) if match}
    rows = [(number, line.strip('";,').replace(",", ".")) for number, line in body if not COMMENT.match(line)]
    samples = NumberTable(path, refusal, header, rows, Dialect(" ", "."), width=1).columns(1)[0]
    if not fields.get("sample interval", 0) > 0:
        raise refusal(path, "REW writes a positive sample interval, then one sample a line. Export it again.")
    if len(samples) < fields.get("response length", 0):
        raise refusal(
            path, f"it has {len(samples)} samples of {fields['response length']:g}. It was cut short: export it again."
        )
    # The header says how REW has scaled the response. That is undone, so that the angles keep their relative levels.
    remarks = " ".join(header).lower()
    gain = fields.get("peak value before normalisation", 1.0) if "ir is normalised" in remarks else 1.0
    gain *= 10 ** (np.clip(fields.get("data offset", 0.0), -200, 200) / 20)
    timed = "ir is the min phase version" not in remarks
    return ImpulseResponse(samples * gain, 1 / fields["sample interval"], fields.get("start time", 0.0), timed)


def _holm_impulses(table: NumberTable) -> NamedResponses:
    """The header's last line titles each measurement like `3 (H15)`, with its name in the brackets."""
    header, path = "\n".join(table.header), table.path
    rate = re.search(rf"samplerate\s*:\s*({NUMBER})", header, re.IGNORECASE)
    sample_numbers, *measurements = table.columns(table.width)
    if rate is None:
        raise unreadable(path, "it lacks the sample rate. Export it again.")
    jumps = np.flatnonzero(np.diff(sample_numbers) != 1)
    if len(jumps):
        line_number, _ = table.rows[jumps[0] + 1]
        raise unreadable(path, f"the sample numbers do not count on at line {line_number}.")
    last = re.search(r"last sample number in file\s*:\s*(-?\d+)", header, re.IGNORECASE)
    if last and sample_numbers[-1] < int(last[1]):
        raise unreadable(
            path, f"it ends at sample {sample_numbers[-1]:g} of {last[1]}. It was cut short: export it again."
        )
    count = len(measurements)
    # A name may hold one pair of brackets itself.
    names = re.findall(r"\(((?:[^()]|\([^()]*\))*)\)", table.header[-1]) if count > 1 else [""]
    if len(names) != count:
        raise unreadable(
            path, f"it has {count} measurements, but its last header line names {len(names)}, as in `0 (H00)`."
        )
    sample_rate = _number(rate[1])
    start_s = float(sample_numbers[0]) / max(sample_rate, 1)
    return [
        (name, ImpulseResponse(samples, sample_rate, start_s))
        for name, samples in zip(names, measurements, strict=True)
    ]


def _number(text: str) -> float:
    """A match of NUMBER as a float, limited so that arithmetic on it cannot overflow."""
    return min(max(float(text.replace(",", ".")), -MAX_VALUE), MAX_VALUE)


def _angle_titles(table: NumberTable) -> list[str]:
    """The titles in the last header row that names several angles and at most one other thing, if there is one."""
    for row in reversed(table.titles()):
        angles = [cell for cell in row if ANGLE_TITLE.search(cell)]
        if len(angles) > 1 and len(angles) >= len(row) - 1 and table.width > len(angles):
            return angles
    return []


def _spectra_side_by_side(table: NumberTable, angles: list[str]) -> NamedResponses:
    """Either all angles share the first column's frequencies, or each has frequencies, levels and perhaps phases."""
    count = len(angles)
    if count > MAX_ANGLES or table.width not in (count + 1, 2 * count, 3 * count):
        raise unreadable(
            table.path,
            f"it names {count} angles over {table.width} columns. Give each of at most {MAX_ANGLES} angles a "
            "column of frequencies and one of levels.",
        )
    columns = table.columns(table.width)
    groups = [columns[[0, n + 1]] for n in range(count)] if table.width == count + 1 else np.split(columns, count)
    is_vertical = CLEARLY_VERTICAL_WORDS.intersection(words_in(f"{table.path.stem} {table.header[0]}"))
    responses = []
    for angle, group in zip(angles, groups, strict=True):
        phases_rad = np.radians(group[2]) if len(group) > 2 else None
        name = f"vertical {angle}" if is_vertical else angle
        responses.append((name, _from_levels(group[0], group[1], phases_rad, table.path)))
    return responses


def _single_spectrum(table: NumberTable) -> ImpulseResponse:
    """The columns are hertz, decibels and degrees, in that order, unless their titles say otherwise."""
    table.check_commas()
    titles = _column_titles(table)
    frequency = _find_column(titles, FREQUENCY_TITLE) or 0
    level = _find_column(titles, LEVEL_TITLE, frequency)
    if level is None:
        level = 0 if frequency else 1
        if titles and NOT_DECIBEL_WORDS.intersection(words_in(titles[level])):
            raise unreadable(table.path, f"it has a column {titles[level][:40]!r}. Export the level in decibels.")
    phase = 2 if table.width > 2 else None
    if titles:
        phase = _find_column(titles, PHASE_TITLE, frequency, level)

    columns = table.columns(max(frequency, level, phase or 0) + 1)
    phases_rad = None
    if phase is not None:
        in_radians = titles and {"rad", "radians"}.intersection(words_in(titles[phase]))
        phases_rad = columns[phase] if in_radians else np.radians(columns[phase])
    return _from_levels(columns[frequency], columns[level], phases_rad, table.path)


def _column_titles(table: NumberTable) -> list[str]:
    """Each column's name and unit as one string, or an empty list if the header has no titles that fit the columns."""

    def fits_columns(row: list[str]) -> bool:
        if table.dialect.delimiter == " ":
            return len(row) == table.width and not NOT_ONE_WORD_A_COLUMN.search(" ".join(row))
        return len(row) >= table.width

    rows = [row for row in table.titles()[-TITLE_ROWS:] if fits_columns(row) and any(map(FREQUENCY_TITLE.search, row))]
    return [" ".join(cells) for cells in zip(*rows, strict=False)][: table.width]


def _find_column(titles: list[str], pattern: re.Pattern[str], *taken: int) -> int | None:
    """The index of the first title that matches, apart from the columns that are `taken`."""
    return next((index for index, title in enumerate(titles) if index not in taken and pattern.search(title)), None)


def _from_levels(frequencies_hz: Floats, levels_db: Floats, phases_rad: Floats | None, path: Path) -> ImpulseResponse:
    log_gains = np.clip(levels_db, -300, 300) * np.log(10) / 20
    return from_spectrum(frequencies_hz, np.exp(log_gains + 1j * (0.0 if phases_rad is None else phases_rad)), path)
