"""Typed values out of a TOML table, each refusal naming its file and key; and values back into TOML."""

import difflib
import json
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from wallsense.dsp.errors import InputError
from wallsense.dsp.text.reading import shortened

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
