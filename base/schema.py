"""Turns parsed TOML or JSON into a declared record, or says in plain words what is wrong with it. Free of numpy.

A record is a dataclass or a `msgspec.Struct`. Its annotations are the whole schema:

    @dataclass
    class Sweep:
        duration_s: Annotated[float, between(0.25, 5)] = 2.0

msgspec checks the types and the limits. This module adds what msgspec leaves out: unknown keys, numbers that are not
finite, and messages for people, such as "wallsense.toml: sweep.duration_s is 20. Give a number from 0.25 to 5, in
seconds." The unit comes from the end of the key's name. A check that spans several fields goes in the record's
`__post_init__`, and raises `FieldError`.
"""

import difflib
import json
import re
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Annotated, Any, NamedTuple, TypeVar

import msgspec
from msgspec import Meta, inspect

from wallsense.base.errors import InputError
from wallsense.base.text import shortened

MAX_MAGNITUDE = 2**63  # TOML and JSON allow integers of any size, and numpy does not
UNITS = {  # by the last word of a key
    "c": "degrees Celsius",
    "db": "decibels",
    "dbfs": "dBFS",
    "deg": "degrees",
    "hz": "hertz",
    "m": "metres",
    "mb": "megabytes",
    "mm": "millimetres",
    "percent": "per cent",
    "rate": "hertz",
    "s": "seconds",
}

Record = TypeVar("Record")
Text = Annotated[str, Meta(pattern=r"^[^\x00]+$")]  # not empty, and safe to hand to the operating system

_RECORD_TYPES = (inspect.DataclassType, inspect.StructType, inspect.TypedDictType)
_LIST_TYPES = (inspect.ListType, inspect.VarTupleType)
_NUMBER_TYPES = (inspect.IntType, inspect.FloatType)
_type_info: Callable[[Any], inspect.Type] = cache(inspect.type_info)


def between(minimum: float, maximum: float) -> Meta:
    """An annotation that limits a number. Both ends are allowed."""
    return Meta(ge=minimum, le=maximum)


def wanted(description: str) -> Meta:
    """An annotation that words what follows "Give" in a refusal, for a field whose type says too little."""
    return Meta(extra={"wanted": description})


class FieldError(ValueError):
    """What a record's `__post_init__` raises. `convert` words it as "FILE: table.key complaint"."""

    def __init__(self, key: str, complaint: str) -> None:
        super().__init__(f"{key} {complaint}")

    @classmethod
    def wrong(cls, key: str, value: object, description: str) -> "FieldError":
        """The usual complaint: what the value is, and what to give instead."""
        return cls(key, f"is {shown(value)}. Give {description}.")


def convert(
    values: object,
    kind: type[Record],
    *,
    source: str | Path,
    code: str,
    strict: bool = True,
    dec_hook: Callable[[type, Any], Any] | None = None,
) -> Record:
    """Build a `kind` from dicts, lists, strings and numbers. A whole number may be written as 3.0.

    Args:
        source: What a message begins with: the file's path, or words such as "The request".
        code: The code of the InputError.
        strict: Whether an unknown key is refused. Otherwise it is ignored, so that a newer writer may add keys.
        dec_hook: Builds a type that msgspec does not know, such as `Path`. It raises ValueError for a wrong value.

    Raises:
        InputError: naming the source, the key, what was seen and what to give.
    """
    screening = _Screening(_type_info(kind), strict)
    try:
        return msgspec.convert(screening.screened(values), kind, dec_hook=dec_hook)
    except FieldError as error:
        raise InputError(code, f"{source}: {error}") from None
    except msgspec.ValidationError as error:
        raise InputError(code, f"{source}: {screening.explain(error)}") from None


def shown(value: object) -> str:
    """A value for a message: spelled as in a file, on one line, and cut short if it is long."""
    try:
        is_spelled_as_json = value is None or isinstance(value, str | int | list | tuple | dict)
        return shortened(json.dumps(value, ensure_ascii=False, default=str) if is_spelled_as_json else str(value))
    except (ValueError, RecursionError):  # an integer with thousands of digits, or endless nesting
        return "too large to show"


class _Entry(NamedTuple):
    """A key of the input, with its value and its declared type."""

    key: str  # in full, such as "loudspeakers[1].name"
    value: Any
    declared: inspect.Type

    def refusal(self) -> FieldError:
        description = _describe(self.declared, self.key)
        if isinstance(self.value, str) and isinstance(_bare(self.declared), _NUMBER_TYPES):
            description += ", with no quotes and no unit"
        return FieldError.wrong(self.key or "its content", self.value, description)


class _Screening:
    """One pass over the input before msgspec's. It remembers each entry, so that a refusal can show its value."""

    def __init__(self, root: inspect.Type, strict: bool) -> None:
        self._root = root
        self._strict = strict
        self._entries: dict[str, _Entry] = {}

    def screened(self, values: object) -> object:
        """A copy for msgspec. Raises FieldError for a key that is unknown or missing, or a number out of range."""
        return self._screen_entry("", values, self._root)

    def explain(self, error: msgspec.ValidationError) -> str:
        place = re.search(r" - at (?:`key` in )?`\$\.?([^`]*)`$", str(error))
        key = place[1] if place else ""
        if isinstance(error.__cause__, FieldError):
            return _joined(key, str(error.__cause__))
        while key not in self._entries:  # the fault is an item of a plain list, so the whole list is shown
            key = key[: max(key.rfind("."), key.rfind("["), 0)]
        entry = self._entries[key]
        if error.__cause__ and isinstance(_bare(entry.declared, entry.value), _RECORD_TYPES):
            return f"{key or 'its content'} is wrong: {error.__cause__}"  # a plain ValueError from `__post_init__`
        return str(entry.refusal())

    def _screen_entry(self, key: str, value: Any, declared: inspect.Type) -> Any:
        entry = self._entries[key] = _Entry(key, value, declared)
        return self._screen(key, value, declared, entry)

    def _screen(self, key: str, value: Any, declared: inspect.Type, entry: _Entry) -> Any:
        """`entry` is the nearest one that holds this value, and takes the blame for it."""
        kind = _bare(declared, value)
        if isinstance(value, dict) and isinstance(kind, _RECORD_TYPES):
            return self._screen_record(key, value, kind)
        if isinstance(value, dict) and isinstance(kind, inspect.DictType):
            return {name: self._screen(key, item, kind.value_type, entry) for name, item in value.items()}
        if isinstance(value, list | tuple) and isinstance(kind, _LIST_TYPES):
            return [self._screen(f"{key}[{i}]", item, kind.item_type, entry) for i, item in enumerate(value)]
        if isinstance(value, list | tuple) and isinstance(kind, inspect.TupleType):
            if len(value) != len(kind.item_types):
                raise entry.refusal()
            return [self._screen(f"{key}[{i}]", item, kind.item_types[i], entry) for i, item in enumerate(value)]
        if isinstance(value, int | float) and not abs(value) < MAX_MAGNITUDE:  # NaN fails the comparison too
            raise entry.refusal()
        if isinstance(value, float) and isinstance(kind, inspect.IntType) and value.is_integer():
            return int(value)
        if isinstance(value, str) and isinstance(kind, inspect.LiteralType) and value not in kind.values:
            raise entry.refusal()  # msgspec raises UnicodeEncodeError here for a lone surrogate, which JSON allows
        return value

    def _screen_record(self, key: str, values: dict[str, Any], kind: Any) -> dict[str, Any]:
        self._entries.setdefault(key, _Entry(key, values, kind))
        fields = {field.encode_name: field for field in kind.fields}
        screened = {}
        for name, value in values.items():
            if name in fields:
                screened[name] = self._screen_entry(_joined(key, name), value, fields[name].type)
            elif name == getattr(kind, "tag_field", None):
                screened[name] = self._screen_entry(_joined(key, name), value, inspect.LiteralType((kind.tag,)))
            elif self._strict:
                raise FieldError(_joined(key, shortened(name)), f"is not a known key. {self._advice(name, [*fields])}")
        for name, field in fields.items():
            if field.required and name not in values:
                raise FieldError(_joined(key, name), "is missing. Add it.")
        return screened

    def _advice(self, unknown: str, known: list[str]) -> str:
        """The nearest key of this table, and any other table that has the very key."""
        advice = [f"Did you mean {near}?" for near in difflib.get_close_matches(unknown.lower(), known, 1)]
        homes = [heading for heading, name in _all_keys(self._root) if name == unknown]
        if homes:
            advice.append(f"{unknown} belongs {' or '.join(homes)}.")
        return " ".join(advice) or f"The keys here are {', '.join(known)}."


def _bare(declared: inspect.Type, value: object = None) -> inspect.Type:
    """A type without its annotations. Of a union, it is the member that has the shape of `value`, else the first."""
    if isinstance(declared, inspect.Metadata):
        return _bare(declared.type, value)
    if not isinstance(declared, inspect.UnionType):
        return declared
    members = [_bare(member, value) for member in declared.types]
    return next((member for member in members if _has_shape(member, value)), members[0])


def _has_shape(kind: inspect.Type, value: object) -> bool:
    if isinstance(value, dict) and isinstance(kind, inspect.StructType) and kind.tag_field:
        return value.get(kind.tag_field) == kind.tag
    if isinstance(value, dict):
        return isinstance(kind, (*_RECORD_TYPES, inspect.DictType))
    return isinstance(value, list | tuple) and isinstance(kind, (*_LIST_TYPES, inspect.TupleType))


def _all_keys(declared: inspect.Type, table: str = "") -> Iterator[tuple[str, str]]:
    """Every key of a schema, each after the words that say where it goes."""
    kind = _bare(declared)
    place = f"in [{table}]" if table else "at the top, above every table"
    if isinstance(kind, _LIST_TYPES):
        kind, place = _bare(kind.item_type), f"in [[{table}]]"
    if isinstance(kind, _RECORD_TYPES):
        for field in kind.fields:
            yield place, field.encode_name
            yield from _all_keys(field.type, _joined(table, field.encode_name))


def _describe(declared: inspect.Type, key: str, plural: bool = False) -> str:
    """What a value of this type looks like, as the words that follow "Give"."""
    match declared:
        case inspect.Metadata(extra={"wanted": str(description)}):
            return description
        case inspect.Metadata():
            return _describe(declared.type, key, plural)
        case inspect.UnionType():
            members = (member for member in declared.types if not isinstance(member, inspect.NoneType))
            return " or ".join(dict.fromkeys(_describe(member, key, plural) for member in members))
        case inspect.IntType() | inspect.FloatType():
            noun = "whole number" if isinstance(declared, inspect.IntType) else "number"
            unit = UNITS.get(key.rpartition("_")[2])
            return (f"{noun}s" if plural else f"a {noun}") + _limits(declared) + (f", in {unit}" if unit else "")
        case inspect.BoolType():
            return "true or false, with no quotes"
        case inspect.LiteralType():
            return f"{'any' if plural else 'one'} of {', '.join(map(shown, declared.values))}"
        case inspect.ListType() | inspect.VarTupleType():
            items = _describe(declared.item_type, key, plural=True)
            count = _count(declared.min_length, declared.max_length)
            return f"{'lists' if plural else 'a list'} of {count}{items}"
        case inspect.TupleType():
            items = " and ".join(dict.fromkeys(_describe(item, key, plural=True) for item in declared.item_types))
            return f"{'lists' if plural else 'a list'} of {len(declared.item_types)} {items}"
        case inspect.DataclassType() | inspect.StructType() | inspect.TypedDictType():
            names = ", ".join(field.encode_name for field in declared.fields)
            return f"{'tables' if plural else 'a table'} with the keys {names}"
        case inspect.DictType():
            return f"{'tables' if plural else 'a table'} of {_describe(declared.value_type, key, plural=True)}"
        case inspect.AnyType():
            return "values" if plural else "a finite value"
    return 'texts, such as ["a", "b"]' if plural else "text in quotes"


def _limits(number: inspect.IntType | inspect.FloatType) -> str:
    if number.ge is not None and number.le is not None:
        return f" from {number.ge:.10g} to {number.le:.10g}"
    forms = {"of {} or more": number.ge, "above {}": number.gt, "of {} or less": number.le, "below {}": number.lt}
    limits = [form.format(f"{limit:.10g}") for form, limit in forms.items() if limit is not None]
    return f" {' and '.join(limits)}" if limits else ""


def _count(minimum: int | None, maximum: int | None) -> str:
    if maximum is None:
        return f"{minimum} or more " if minimum else ""
    return f"{maximum} " if minimum == maximum else f"{minimum or 0} to {maximum} "


def _joined(table: str, key: str) -> str:
    return f"{table}.{key}" if table else key
