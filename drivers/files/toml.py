"""A TOML file that a person typed, with a hint for each usual slip. Free of numpy.

Typed values out of a TOML table, each refusal naming its file and key; and values back into TOML.
"""

import difflib
import json
import math
import re
import tomllib
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import Any, TypeVar

from wallsense.base.text import printable, read_and_guess, shortened
from wallsense.dsp.errors import InputError

TOML_LIMIT_BYTES = 64 << 10  # a profile of 64 microphones takes 4 kB
TOML_LIMIT_DEPTH = 16  # of brackets, and of a dotted key's parts: the parser's cost grows as their square
TOML_STRING_OR_COMMENT = re.compile(  # one that is left open runs to the end, so the search never starts over
    r'"{3}(?:[^"\\]|\\.?|"(?!""))*+"{0,5}|"(?:[^"\\\n]|\\.?)*+"?|'
    r"'{3}(?:[^']|'(?!''))*+'{0,5}|'[^'\n]*+'?|#[^\n]*",
    re.DOTALL,
)
HINTED_CHARACTERS = 1000  # of a faulty line: a search for a hint grows as the square of its length
TOML_HINTS = (
    (r"[“”‘’„]", 'Use plain quotes (").'),  # noqa: RUF001
    (r"[−–]", "Use a plain minus sign (-)."),
    (r"[\u00a0\u2000-\u200b\u202f\ufeff]", "It holds an invisible or non-breaking space: type the line again."),
    (r'"[^"]*\\', "Put text with backslashes in single quotes."),
    (r"=.*\d,\d", "Write decimals with a point: 0.035, not 0,035."),
    (r"(?<![\w.])\.\d", "Write a zero before the point: 0.035, not .035."),
    (r"=\s*[-+\d.]+\s*[^\W\d_]", "Give the number alone, with no unit."),
    (r"=\s*[^\W\d_]", "Put text in quotes, and write true and false in lower case."),
)


def read_toml(path: Path) -> dict[str, Any]:
    text, guessed = read_and_guess(path, TOML_LIMIT_BYTES)
    if _is_nested_too_deeply(text):
        raise InputError(
            "bad_toml",
            f"{path} is nested too deeply: the limit is {TOML_LIMIT_DEPTH} levels of brackets or of dotted keys. "
            "Check that it is the file you meant.",
        )
    try:
        values = tomllib.loads(text)
    except ValueError as error:
        raise InputError("bad_toml", f"{path} is not valid TOML: {_explain(error, text)}") from None
    if guessed and not repr(values).isascii():  # in a comment, a wrongly guessed letter does no harm
        raise InputError("bad_encoding", f"{path} has accented text in an unknown code page. Save it as UTF-8.")
    return values


def _is_nested_too_deeply(text: str) -> bool:
    bare = TOML_STRING_OR_COMMENT.sub(lambda found: "" if found[0][0] == "#" else "_", text)
    depths = accumulate(1 if bracket in "[{" else -1 for bracket in re.findall(r"[][{}]", bare))
    long_key = re.search(rf"(?:\.[\w \t-]++){{{TOML_LIMIT_DEPTH}}}", bare)
    return bool(long_key) or max(depths, default=0) > TOML_LIMIT_DEPTH


def _explain(error: Exception, text: str) -> str:
    place = re.search(r"at line (\d+)", str(error))
    if not place and "end of document" not in str(error):
        return "it holds too long a number."
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    hints = (
        []
        if "overwrite" in str(error)
        else [hint for pattern, hint in TOML_HINTS if re.search(pattern, line[:HINTED_CHARACTERS])]
    )
    return f"{printable(str(error))}, in `{shortened(line.strip())}`. {hints[0] if hints else 'Mend that line.'}"


Default = TypeVar("Default")
Limits = tuple[float, float]
UNLIMITED: Limits = (-math.inf, math.inf)


class Table:
    """One table of a file. Each getter returns `default` where its key is absent.

    Args:
        keys: All that it may hold. Any other is refused, with the nearest known one.
        code: Of every InputError that it raises.
    """

    def __init__(self, values: Mapping[str, Any], keys: Collection[str], file: Path, code: str, name: str = "") -> None:
        self.values, self.file, self.name, self._code = values, file, name, code
        self._prefix = f"{name}." if name else ""
        for key in values:
            if key not in keys:
                near = difflib.get_close_matches(key.lower(), keys, 1)
                advice = f"Did you mean {near[0]}?" if near else f"The keys here are {', '.join(keys)}."
                raise self.error(shortened(key), f"is not a known key. {advice}")

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def error(self, key: str, complaint: str) -> InputError:
        """For a check of the caller's own. It reads "FILE: table.key complaint"."""
        return InputError(self._code, f"{self.file}: {self._prefix}{key} {complaint}")

    def wrong(self, key: str, wanted: str) -> InputError:
        return self.error(key, f"is {shortened(toml_value(self.values[key]))}. Give {wanted}.")

    def require(self, *keys: str) -> None:
        for key in keys:
            if key not in self:
                raise self.error(key, "is missing. Add it.")

    def table(self, key: str, keys: Collection[str]) -> "Table":
        """Empty where it is absent."""
        values = self.values.get(key, {})
        if not isinstance(values, dict):
            raise self.wrong(key, f"a table, headed [{self._prefix}{key}]")
        return Table(values, keys, self.file, self._code, self._prefix + key)

    def tables(self, key: str, keys: Collection[str]) -> list["Table"]:
        items = self.values.get(key, [])
        if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
            raise self.wrong(key, f"a list of tables with the keys {', '.join(keys)}")
        return [Table(item, keys, self.file, self._code, f"{self._prefix}{key}[{i}]") for i, item in enumerate(items)]

    def number(self, key: str, default: Default, limits: Limits = UNLIMITED) -> float | Default:
        wanted = f"a number{_span(limits)}{self._unquote(key)}"
        return float(self.values[key]) if self.has(key, partial(is_number, limits=limits), wanted) else default

    def integer(self, key: str, default: Default, limits: Limits = UNLIMITED) -> int | Default:
        wanted = f"a whole number{_span(limits)}{self._unquote(key)}"
        return int(self.values[key]) if self.has(key, partial(_is_whole, limits), wanted) else default

    def integers(self, key: str, default: Default, limits: Limits = UNLIMITED) -> tuple[int, ...] | Default:
        given = self.has(key, list_of(partial(_is_whole, limits)), f"a list of whole numbers{_span(limits)}")
        return tuple(map(int, self.values[key])) if given else default

    def flag(self, key: str, default: Default) -> bool | Default:
        given = self.has(key, lambda value: isinstance(value, bool), "true or false, with no quotes")
        return bool(self.values[key]) if given else default

    def text(self, key: str, default: Default, choices: Collection[str] = ()) -> str | Default:
        wanted = f"one of {', '.join(map(toml_value, choices))}" if choices else "text in quotes"
        given = self.has(key, lambda value: _is_text(value) and (not choices or value in choices), wanted)
        return str(self.values[key]) if given else default

    def texts(self, key: str, default: Default) -> tuple[str, ...] | Default:
        given = self.has(key, list_of(_is_text), 'a list of texts, such as ["a", "b"]')
        return tuple(self.values[key]) if given else default

    def path(self, key: str, default: Default) -> Path | Default:
        """Relative to the file. Backslashes, as typed on Windows, part folders too."""
        name = self.text(key, None)
        return default if name is None else self.file.parent / name.replace("\\", "/")

    def has(self, key: str, is_right: Callable[[Any], bool], wanted: str) -> bool:
        """A value that is there but wrong is refused."""
        if key in self and not is_right(self.values[key]):
            raise self.wrong(key, wanted)
        return key in self

    def _unquote(self, key: str) -> str:
        return ", with no quotes and no unit" if isinstance(self.values.get(key), str) else ""


def is_number(value: object, limits: Limits = UNLIMITED) -> bool:
    """TOML also has true, nan, inf and integers of any size, and none of those will do."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return False
    return abs(value) < 2**63 and limits[0] <= value <= limits[1]


def is_point(value: object) -> bool:
    return isinstance(value, list) and len(value) == 3 and all(map(is_number, value))


def toml_value(value: object) -> str:
    """A value as TOML, with text escaped."""
    if isinstance(value, str | Path):
        # JSON's escapes are TOML's too, but JSON lets DEL stand, and a file name may hold bytes that are no text.
        return json.dumps(str(value).encode(errors="replace").decode(), ensure_ascii=False).replace("\x7f", "\\u007f")
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{toml_value(key)} = {toml_value(item)}" for key, item in value.items()) + "}"
    if isinstance(value, Sequence):
        return "[" + ", ".join(map(toml_value, value)) + "]"
    return str(value).lower() if isinstance(value, bool) else str(value)


def list_of(is_right: Callable[[Any], bool]) -> Callable[[Any], bool]:
    return lambda items: isinstance(items, list) and all(map(is_right, items))


def _is_whole(limits: Limits, value: Any) -> bool:
    return is_number(value, limits) and value == int(value)


def _is_text(value: object) -> bool:
    return isinstance(value, str) and value != "" and "\0" not in value


def _span(limits: Limits) -> str:
    if limits[1] == math.inf:
        return "" if limits == UNLIMITED else f" of {limits[0]:g} or more"
    return f" from {limits[0]:g} to {limits[1]:g}"
