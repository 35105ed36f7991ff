"""Finds a table of numbers in a text file, whichever program or spreadsheet wrote it.

Such files differ in the delimiter between columns, in the decimal mark, and in the comments and titles above the
numbers. `find_table` tries each pair of a delimiter and a decimal mark on a sample of the lines, and keeps the pair
that reads them best. The table begins at the first line that looks like most rows. A damaged row after that is refused
by its line number, and is never skipped.
"""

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

Line = tuple[int, str]  # a line's number in the file, from 1, and its text
Refusal = Callable[[Path, str], InputError]  # makes the caller's own error from a file and its problem

DELIMITERS = ("\t", ";", " ", ",")  # if two of them read a file equally well, the earlier one is chosen
DECIMAL_MARKS = (".", ",")
COMMAS_FOR_BOTH = re.compile(r"[\d.]+,\d+, +[-+]?\d+,\d")  # as in `20,5, 75,3`, where a space follows the delimiter
WITH_THOUSANDS = {  # for each decimal mark, a number with thousands separators, such as 12,345.6 or 12'345,6
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(?:[,'\N{RIGHT SINGLE QUOTATION MARK}\s]\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(?:[.'\N{RIGHT SINGLE QUOTATION MARK}\s]\d{3})+(?:,\d*)?"),
}
COMMENT = re.compile(r'"?(?:#(?![A-Z]+[/!?])|[*;%!]|//)')  # a comment's start. A spreadsheet's #N/A or #VALUE! is none
TRAILING_COMMENT = re.compile(r"\s(?:[#*]\s|//|;\s?[^\W\d])")  # the start of a comment that follows a row's numbers
MAX_VALUE = 1e18  # the limit on any value's magnitude, so that its square still fits a 32-bit float
MAX_SAMPLED_LINES = 200  # the dialect is chosen from this many lines, spread over the file


@dataclass(frozen=True, slots=True)
class Dialect:
    """How a file separates its columns and spells its numbers."""

    delimiter: str
    decimal_mark: str

    def cells(self, line: str) -> list[str]:
        """The cells of a line, without their quotes and surrounding spaces."""
        if line.count('"') == 2 and line[0] == line[-1] == '"':  # a spreadsheet took the whole row for one cell
            line = line[1:-1]
        if self.delimiter == " ":
            return [cell.strip('"') for cell in re.findall(r'"[^"]*"|[^ \t]+', line)]
        cells = line.split(self.delimiter)
        if '"' in line:
            with suppress(csv.Error):
                cells = next(csv.reader([line], delimiter=self.delimiter[0], skipinitialspace=True))
        return [cell.strip() for cell in cells]

    def number(self, cell: str) -> float | None:
        """The number in a cell, or None if it holds anything else."""
        if self.decimal_mark == "." or "." not in cell:  # beside decimal commas, a point can only separate thousands
            try:
                return float(cell.replace(self.decimal_mark, "."))
            except ValueError:
                pass
        if not WITH_THOUSANDS[self.decimal_mark].fullmatch(cell):
            return None
        without_thousands = re.sub(rf"[^-+\d{self.decimal_mark}]", "", cell)
        return float(without_thousands.replace(",", "."))

    def numbers(self, line: str) -> list[float]:
        """The numbers with which a line begins, up to its first cell that is not a number."""
        numbers = []
        for cell in self.cells(TRAILING_COMMENT.split(line, 1)[0]):
            if (number := self.number(cell)) is None:
                break
            numbers.append(number)
        return numbers


@dataclass(frozen=True, slots=True)
class NumberTable:
    """The rows of a file, still as text, and the lines above them."""

    path: Path
    refusal: Refusal
    header: list[str]  # the lines above the first row: comments, titles and units
    rows: list[Line]
    dialect: Dialect
    width: int  # how many numbers most rows begin with

    def titles(self) -> list[list[str]]:
        """For each line of the header, its cells that are not empty."""
        return [[cell for cell in self.dialect.cells(line.lstrip("#*;%!/ ")) if cell] for line in self.header]

    def columns(self, count: int) -> Floats:
        """The first `count` columns, as [count, rows]. Later columns may be empty or hold text.

        Raises:
            InputError: naming the first line that lacks one of those numbers, or has more numbers than most rows.
        """
        plain = self._plain_rows()
        values = self._checked_rows(count) if plain is None or count > self.width else plain[:, :count]
        is_usable = (np.abs(values) < MAX_VALUE).all(1)  # NaN fails the comparison too
        if not is_usable.all():
            line_number, _ = self.rows[is_usable.argmin()]
            raise self.refusal(self.path, f"line {line_number} holds a value that is not a number, or far too large.")
        return values.T

    def full_rows(self) -> Floats:
        """The rows that begin with `width` numbers, as [rows, width]. Any other row is left out."""
        if (plain := self._plain_rows()) is not None:
            return plain
        return np.array([row for _, text in self.rows if len(row := self.dialect.numbers(text)) == self.width])

    def check_commas(self) -> None:
        """Refuse rows such as `20,5,75,3`, which may hold two numbers or four."""
        if self.dialect.delimiter != "," or self.width < 4 or any("." in text or '"' in text for _, text in self.rows):
            return
        raise self.refusal(
            self.path,
            "its commas may separate the columns or the decimals. With decimal commas, export with semicolons or tabs "
            "between the columns.",
        )

    def _plain_rows(self) -> Floats | None:
        """All rows as [rows, width], if each holds just that many plain numbers. numpy reads those far faster."""
        texts = [text for _, text in self.rows]
        delimiter = self.dialect.delimiter
        if not any(map(str.strip, texts)):  # numpy warns of a table with no rows
            return None
        if self.dialect.decimal_mark == ",":
            if "," in delimiter or any("." in text for text in texts):
                return None
            texts = [text.replace(",", ".") for text in texts]
        try:
            values = np.loadtxt(texts, delimiter=delimiter.strip(" ") or None, comments=None, ndmin=2)
        except ValueError:
            return None
        return values if values.shape == (len(texts), self.width) else None

    def _checked_rows(self, count: int) -> Floats:
        """The first `count` numbers of each row, as [rows, count], read one line at a time."""
        values = np.empty((len(self.rows), count))
        for index, (line_number, text) in enumerate(self.rows):
            numbers = self.dialect.numbers(text)
            if not count <= len(numbers) <= self.width:
                filled_cells = [cell for cell in self.dialect.cells(text)[:count] if cell]
                if len(numbers) < len(filled_cells):
                    raise self.refusal(self.path, f"line {line_number} is not a row of numbers: {text[:60]!r}.")
                problem = f"line {line_number} has {len(numbers)} columns, and most rows {self.width}."
                raise self.refusal(self.path, problem)
            values[index] = numbers[:count]
        return values


def numbered_lines(text: str) -> list[Line]:
    """The lines that hold more than delimiters, each with its number. A typeset minus sign becomes a plain one."""
    lines = text.replace("\N{MINUS SIGN}", "-").split("\n")
    return [(number, line.strip()) for number, line in enumerate(lines, 1) if line.strip(' \t;,"')]


def find_table(lines: list[Line], path: Path, refusal: Refusal) -> NumberTable | None:
    """The table in these lines, or None if they hold no rows of two or more numbers."""
    body = [(number, text) for number, text in lines if not COMMENT.match(text)]
    sample = [text for _, text in body[:: len(body) // MAX_SAMPLED_LINES + 1]]
    dialects = [Dialect(delimiter, mark) for delimiter, mark in product(DELIMITERS, DECIMAL_MARKS)]
    dialect = max(dialects, key=lambda candidate: _score(candidate, sample))
    if sum(map(bool, map(COMMAS_FOR_BOTH.match, sample))) > len(sample) / 2:
        dialect = Dialect(", ", ",")
    widths = Counter(len(row) for row in _rows_of_numbers(dialect, sample))
    if not widths:
        return None
    width, _ = widths.most_common(1)[0]
    first = next(index for index, (_, text) in enumerate(body) if _is_row(text, dialect, width))
    rows = body[first:]
    header = [text for number, text in lines if number < rows[0][0]]
    return NumberTable(path, refusal, header, rows, dialect, width)


def _rows_of_numbers(dialect: Dialect, sample: list[str]) -> list[list[float]]:
    return [row for row in map(dialect.numbers, sample) if len(row) > 1]


def _score(dialect: Dialect, sample: list[str]) -> tuple[int, int, int]:
    """How well a dialect reads the sample: by the rows that it finds, then by their order, then by their numbers.

    The first column holds frequencies or sample numbers, which rise. That tells whether 1.000 is one or a thousand.
    """
    rows = _rows_of_numbers(dialect, sample)
    rising_steps = sum(earlier[0] < later[0] for earlier, later in pairwise(rows))
    return len(rows), rising_steps, sum(map(len, rows))


def _is_row(line: str, dialect: Dialect, width: int) -> bool:
    """Whether a line is a row and not a title. One with a single damaged cell is a row, so that it gets refused."""
    cells = dialect.cells(line)
    is_number = [dialect.number(cell) is not None for cell in cells]
    if width == 2 and is_number == [False, True]:
        # This may be a title such as `Angle 30`, or a row with a damaged first cell. A title begins with a letter.
        return not cells[0].lstrip("([")[:1].isalpha()
    return len(dialect.numbers(line)) >= width or sum(is_number) >= max(width - 1, 2)
