"""The text that measuring programs export: HOLMImpulse's and REW's impulse responses, or anyone's spectra."""

import re
from pathlib import Path

import numpy as np

from wallsense.calibration.importing.read_spectra import FREQUENCY_TITLE, read_spectra
from wallsense.calibration.importing.reading import Reading, unreadable
from wallsense.dsp.errors import InputError
from wallsense.dsp.text.number_table import COMMENT, LARGEST, Dialect, Line, NumberTable, find_table, numbered_lines
from wallsense.dsp.text.reading import read_text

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
