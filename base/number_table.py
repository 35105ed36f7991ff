"""Rows of numbers under a header, however a program or a spreadsheet parted and spelled them."""

import csv
import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise, product
from pathlib import Path

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.base.errors import InputError

Line = tuple[int, str]  # its number in the file, and its text
Refusal = Callable[[Path, str], InputError]  # for a problem with a file

DELIMITERS = ("\t", ";", " ", ",")  # where two read a file equally well, the earlier is meant
GROUPED = {  # by the decimal mark: a number with thousands separators
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(?:[,'\N{RIGHT SINGLE QUOTATION MARK}\s]\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(?:[.'\N{RIGHT SINGLE QUOTATION MARK}\s]\d{3})+(?:,\d*)?"),
}
COMMENT = re.compile(r'"?(?:#(?![A-Z]+[/!?])|[*;%!]|//)')  # but not a spreadsheet's #N/A or #VALUE!
TRAILING_COMMENT = re.compile(r"\s(?:[#*]\s|//|;\s?[^\W\d])")
LARGEST = 1e18  # of any value: its square still fits a 32-bit float
SAMPLED_ROWS = 200  # from which the dialect is told


@dataclass(frozen=True, slots=True)
class Dialect:
    delimiter: str
    decimal_mark: str

    def cells(self, line: str) -> list[str]:
        if line.count('"') == 2 and line[0] == line[-1] == '"':  # a spreadsheet took the whole row for one cell
            line = line[1:-1]
        if self.delimiter == " ":
            return [cell.strip('"') for cell in re.findall(r'"[^"]*"|[^ \t]+', line)]
        cells = line.split(self.delimiter)
        if '"' in line:
            with suppress(csv.Error):
                cells = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
        return [cell.strip() for cell in cells]

    def number(self, cell: str) -> float | None:
        if self.decimal_mark == "." or "." not in cell:
            try:
                return float(cell.replace(self.decimal_mark, "."))
            except ValueError:
                pass
        if not GROUPED[self.decimal_mark].fullmatch(cell):
            return None
        return float(re.sub(rf"[^-+\d{self.decimal_mark}]", "", cell).replace(",", "."))

    def numbers(self, line: str) -> list[float]:
        """Up to the first cell that holds none."""
        numbers = []
        for cell in self.cells(TRAILING_COMMENT.split(line, 1)[0]):
            if (number := self.number(cell)) is None:
                break
            numbers.append(number)
        return numbers


@dataclass(frozen=True, slots=True)
class NumberTable:
    path: Path
    refusal: Refusal
    header: list[str]  # comments, titles and units
    rows: list[Line]
    dialect: Dialect
    width: int  # the numbers with which most rows begin

    def titles(self) -> list[list[str]]:
        """The cells of each header line that are not empty."""
        return [[cell for cell in self.dialect.cells(line.lstrip("#*;%!/ ")) if cell] for line in self.header]

    def columns(self, count: int) -> Floats:
        """The first so many, [columns, rows]. What lies beyond them may be anything."""
        values = np.empty((len(self.rows), count))
        for index, (number, line) in enumerate(self.rows):
            row = self.dialect.numbers(line)
            if not count <= len(row) <= self.width:
                if len(row) < len([cell for cell in self.dialect.cells(line)[:count] if cell]):
                    raise self.refusal(self.path, f"line {number} is not a row of numbers: {line[:60]!r}.")
                raise self.refusal(self.path, f"line {number} has {len(row)} columns, and most rows {self.width}.")
            values[index] = row[:count]
        if len(damaged := np.flatnonzero(~(np.abs(values) < LARGEST).all(1))):
            raise self.refusal(
                self.path, f"line {self.rows[damaged[0]][0]} holds a value that is not a number, or far too large."
            )
        return values.T


def numbered_lines(text: str) -> list[Line]:
    lines = text.replace("\N{MINUS SIGN}", "-").split("\n")
    return [(number, line.strip()) for number, line in enumerate(lines, 1) if line.strip(' \t;,"')]


def find_table(lines: list[Line], path: Path, refusal: Refusal) -> NumberTable | None:
    """None if no line holds two numbers."""
    body = [line for line in lines if not COMMENT.match(line[1])]
    sample = [line for _, line in body[:: len(body) // SAMPLED_ROWS + 1]]
    dialect = max((Dialect(*pair) for pair in product(DELIMITERS, ".,")), key=lambda each: _fitness(each, sample))
    widths = Counter(width for line in sample if (width := len(dialect.numbers(line))) > 1)
    if not widths:
        return None
    width = widths.most_common(1)[0][0]
    first = next(index for index, (_, line) in enumerate(body) if _is_row(line, dialect, width))
    header = [line for number, line in lines if number < body[first][0]]
    return NumberTable(path, refusal, header, body[first:], dialect, width)


def _fitness(dialect: Dialect, sample: list[str]) -> tuple[int, int, int]:
    """Frequencies and sample numbers rise, which tells 1.000 for a thousand from 1.000 for one."""
    rows = [row for row in map(dialect.numbers, sample) if len(row) > 1]
    return len(rows), sum(earlier[0] < later[0] for earlier, later in pairwise(rows)), sum(map(len, rows))


def _is_row(line: str, dialect: Dialect, width: int) -> bool:
    """A first row with one damaged cell is still a row, so that it is named and not taken for a title."""
    cells = dialect.cells(line)
    numbers = [dialect.number(cell) is not None for cell in cells]
    if width == 2 and numbers == [False, True]:  # with one number left, only a word shows a title, as in `Angle 30`
        return not cells[0].lstrip("([")[:1].isalpha()
    return len(dialect.numbers(line)) >= width or sum(numbers) >= max(width - 1, 2)
