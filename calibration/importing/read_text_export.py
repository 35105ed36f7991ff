"""The text that HOLMImpulse and REW export."""

import re
from pathlib import Path

import numpy as np

from wallsense.calibration.importing.reading import Reading, from_spectrum, unreadable
from wallsense.drivers.files.text import read_text
from wallsense.dsp.arrays import Floats

LIMIT_BYTES = 64 << 20
NUMBER = r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?"
STARTS_AS_NUMBER = re.compile(rf'"?{NUMBER}"?(?:[\s;,]|$)')
IN_HEADER = re.compile(r'^"?(#[#\s]|#$|\*)|//|freq|sample', re.IGNORECASE)
REW_FIELD = re.compile(rf'"?({NUMBER})\s*//\s*([\w ]*\w)')

Line = tuple[int, str]  # its number in the file, and its text


def read_text_export(path: Path) -> list[tuple[str, Reading]]:
    """Each response in the file with its name, which is empty unless the file can hold several."""
    text = read_text(path, LIMIT_BYTES).replace("\N{MINUS SIGN}", "-")
    lines = [(number, line.strip()) for number, line in enumerate(text.splitlines(), 1) if line.strip(' \t;,"')]
    first = next((i for i, (_, line) in enumerate(lines) if STARTS_AS_NUMBER.match(line) and "//" not in line), None)
    if first is None:
        raise unreadable(path, "it holds no rows of numbers. Give a text export of HOLMImpulse or REW.")
    while first and not IN_HEADER.search(lines[first - 1][1]):  # a damaged first row is still a row
        first -= 1
    header = [line for _, line in lines[:first]]
    rows = [line for line in lines[first:] if line[1][0] not in "#*"]
    if any("// sample interval" in line.lower() for line in header):
        return [("", _rew_impulse(header, rows, path))]
    if any(re.search(r"samplerate\s*:", line, re.IGNORECASE) for line in header) and not _is_spectrum(header):
        return _holm_impulses(header, rows, path)
    if _is_spectrum(header) or path.suffix.lower() == ".frd":
        return [("", _frequency_response(rows, path))]
    raise unreadable(path, "its header is neither HOLMImpulse's nor REW's. Export it again, with the header.")


def _is_spectrum(header: list[str]) -> bool:
    return bool(header) and "freq" in header[-1].lower()


def _holm_impulses(header: list[str], rows: list[Line], path: Path) -> list[tuple[str, Reading]]:
    """A column of sample numbers, then one a measurement, headed like `3 (H15)`."""
    text = "\n".join(header)
    rate = re.search(rf"samplerate\s*:\s*({NUMBER})", text, re.IGNORECASE)
    table = _table(rows, path)
    if rate is None or table.shape[1] < 2:
        raise unreadable(path, "it lacks the sample rate, or the column of sample numbers. Export it again.")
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


def _rew_impulse(header: list[str], rows: list[Line], path: Path) -> Reading:
    """One sample a line, under header lines like `2.08E-5 // Sample interval (seconds)`."""
    fields = {match[2].lower(): _number(match[1]) for line in header if (match := REW_FIELD.match(line))}
    samples = _table([(number, line.strip('";,').replace(",", ".")) for number, line in rows], path)
    if samples.shape[1] != 1 or not fields.get("sample interval", 0) > 0:
        raise unreadable(path, "REW writes a positive sample interval, then one sample a line. Export it again.")
    if len(samples) < fields.get("response length", 0):
        raise unreadable(
            path, f"it has {len(samples)} samples of {fields['response length']:g}. It was cut short: export it again."
        )
    remarks = " ".join(header).lower()
    gain = fields.get("peak value before normalisation", 1.0) if "ir is normalised" in remarks else 1.0
    gain *= 10 ** (np.clip(fields.get("data offset", 0.0), -200, 200) / 20)
    timed = "ir is the min phase version" not in remarks
    return Reading(samples[:, 0] * gain, 1 / fields["sample interval"], fields.get("start time", 0.0), timed)


def _frequency_response(rows: list[Line], path: Path) -> Reading:
    """Hertz, decibels and, if there is a third column, degrees."""
    table = _table(rows, path)
    if table.shape[1] not in (2, 3):
        raise unreadable(
            path,
            f"it has {table.shape[1]} columns, not frequency, level and phase. With decimal commas, export with "
            "semicolons or tabs between the columns.",
        )
    phases = np.radians(table[:, 2]) if table.shape[1] == 3 else 0.0
    return from_spectrum(table[:, 0], np.exp(np.clip(table[:, 1], -300, 300) * np.log(10) / 20 + 1j * phases), path)


def _table(rows: list[Line], path: Path) -> Floats:
    """A comma is decimal unless nothing else parts the columns."""
    sample = rows[len(rows) // 2][1]
    commas_part = not re.search(r"[;\t]|[^,]\s", sample) and not re.search(r'"[^",]*,\d[^",]*"', sample)
    separator = re.compile(r"[\s,]+" if commas_part else r'"\s*,\s*"?|,"|,\s+|[\s;]+')
    table: list[list[float]] = []
    for number, line in rows:
        cells = [cell.strip('"') for cell in separator.split(line.strip('";,\t '))]
        try:
            table.append([_number(cell) for cell in cells if cell])
        except ValueError:
            raise unreadable(path, f"line {number} is not a row of numbers: {line[:60]!r}.") from None
        if len(table[-1]) != len(table[0]):
            raise unreadable(path, f"line {number} has {len(table[-1])} columns, and the first row {len(table[0])}.")
    values = np.array(table)
    damaged = np.flatnonzero(~np.isfinite(values).all(1))
    if len(damaged):
        raise unreadable(path, f"line {rows[damaged[0]][0]} holds a value that is not a number.")
    return values


def _number(text: str) -> float:
    return float(text.replace(",", "."))
