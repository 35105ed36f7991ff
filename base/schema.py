"""Turns parsed TOML or JSON into a declared record, or says in plain words what is wrong with it. Free of numpy.

A record is a dataclass or a `msgspec.Struct`. Its annotations are the whole schema:

    @dataclass
    class Sweep:
        duration_s: Annotated[float, between(0.25, 5)] = 2.0

msgspec checks the types and the limits. This module adds what msgspec leaves out: unknown keys, numbers that are not
finite, and messages for people, such as "wallsense.toml: sweep.duration_s is 20. Give a number from 0.25 to 5, in
seconds." The unit comes from the end of the key's name. A check that spans several fields raises `FieldError`, either
in the record's `__post_init__` or later, within `naming_source`.
"""

import difflib
import json
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import MISSING, fields
from functools import cache
from pathlib import Path
from typing import Annotated, Any, NamedTuple, NotRequired, TypedDict, TypeVar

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


def one_of(choices: Collection[str]) -> Meta:
    """An annotation that limits a text to these choices, where a `Literal` would have to repeat them."""
    return Meta(pattern=rf"^(?:{'|'.join(map(re.escape, choices))})\Z", extra={"choices": tuple(choices)})


def wanted(description: str) -> Meta:
    """An annotation that words what follows "Give" in a refusal, for a field whose type says too little."""
    return Meta(extra={"wanted": description})


def keys_of(*records: Any, **changes: Any) -> Any:
    """The schema of a table that is not quite one dataclass. Converting to it gives a dict of the keys that were given.

    It has the fields of all the `records`, with their annotations. Each of the `changes` declares an optional key, in
    place of any field of that name. A change of None leaves the field out.
    """
    declared = {
        field.name: field.type if field.default is field.default_factory is MISSING else NotRequired[field.type]
        for record in records
        for field in fields(record)
    }
    declared |= {name: None if kind is None else NotRequired[kind] for name, kind in changes.items()}
    return TypedDict("Table", {name: kind for name, kind in declared.items() if kind is not None})  # type: ignore[operator]


class FieldError(ValueError):
    """A complaint about one key, from a check that does not know which file or message the key is in."""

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
    is_toml: bool = False,
) -> Record:
    """Build a `kind` from dicts, lists, strings and numbers. A whole number may be written as 3.0.

    Args:
        source: What a message begins with: the file's path, or words such as "The request".
        code: The code of the InputError.
        strict: Whether an unknown key is refused. Otherwise it is ignored, so that a newer writer may add keys.
        dec_hook: Builds a type that msgspec does not know, such as `Path`. It raises ValueError for a wrong value.
        is_toml: Whether a message should tell the user how to head a table, where something else stands in its place.

    Raises:
        InputError: naming the source, the key, what was seen and what to give.
    """
    screening = _Screening(_type_info(kind), strict, is_toml)
    with naming_source(source, code):
        screened = screening.screened(values)
    try:
        return msgspec.convert(screened, kind, dec_hook=dec_hook)
    except msgspec.ValidationError as error:
        raise InputError(code, f"{source}: {screening.explain(error)}") from None
    except UnicodeEncodeError:  # JSON allows half of a surrogate pair, and msgspec fails on one where no text belongs
        raise InputError(code, f"{source}: it holds text that is not valid Unicode. Remove it.") from None


@contextmanager
def naming_source(source: str | Path, code: str) -> Iterator[None]:
    """Turns a FieldError into an InputError that reads "SOURCE: key complaint"."""
    try:
        yield
    except FieldError as error:
        raise InputError(code, f"{source}: {error}") from None


def shown(value: object) -> str:
    """A value for a message: spelled as in a file, on one line, and cut short if it is long."""
    if isinstance(value, float):
        return f"{value:.15g}"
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
        key, kind = self.key or "its content", _bare(self.declared)
        if isinstance(kind, _LIST_TYPES) and isinstance(self.value, list):
            minimum, maximum = kind.min_length or 0, kind.max_length
            if maximum is not None and not minimum <= len(self.value) <= maximum:
                return FieldError(key, f"lists {len(self.value)}. Give {minimum} to {maximum}.")
        description = _describe(self.declared, self.key)
        if isinstance(self.value, str) and isinstance(kind, _NUMBER_TYPES):
            description += ", with no quotes and no unit"
        return FieldError.wrong(key, self.value, description)


class _Screening:
    """A pass over the input, made before msgspec converts it.

    It makes the checks that msgspec lacks. It also remembers each key's value and type, because msgspec's error gives
    only the path to a fault.
    """

    def __init__(self, root: inspect.Type, strict: bool, is_toml: bool) -> None:
        self._root = root
        self._strict = strict
        self._is_toml = is_toml
        self._entries: dict[str, _Entry] = {}

    def screened(self, values: object) -> object:
        """A copy for msgspec. Raises FieldError for a key that is unknown or missing, or a number out of range."""
        return self._screen_entry("", values, self._root)

    def explain(self, error: msgspec.ValidationError) -> str:
        """The complaint for an error that msgspec raised about the screened copy."""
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
        """Screen a key's value, or an item within it. `entry` is that key, which a refusal names."""
        kind = _bare(declared, value)
        if isinstance(value, dict) and isinstance(kind, _RECORD_TYPES):
            return self._screen_record(key, value, kind)
        if self._is_toml and isinstance(kind, _RECORD_TYPES) and key == entry.key:
            heading = re.sub(r"\[\d+\]", "", key)
            raise FieldError.wrong(key, value, f"a table, headed [{heading}]")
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
        known = {field.encode_name: field for field in kind.fields}
        screened = {}
        for name, value in values.items():
            if name in known:
                screened[name] = self._screen_entry(_joined(key, name), value, known[name].type)
            elif name == getattr(kind, "tag_field", None):
                screened[name] = self._screen_entry(_joined(key, name), value, inspect.LiteralType((kind.tag,)))
            elif self._strict:
                raise FieldError(_joined(key, shortened(name)), f"is not a known key. {self._advice(name, [*known])}")
        for name, field in known.items():
            if field.required and name not in values:
                raise FieldError(_joined(key, name), "is missing. Add it.")
        return screened

    def _advice(self, unknown: str, known: list[str]) -> str:
        """Where an unknown key belongs, if another table has it, and which key of this table may have been meant."""
        nearest = difflib.get_close_matches(unknown.lower(), known, 1)
        places = " or ".join(place for place, name in _all_keys(self._root) if name == unknown)
        if nearest:
            return f"Did you mean {nearest[0]}?" + (f" If not, it belongs {places}." if places else "")
        return (f"It belongs {places}. " if places else "") + f"The keys here are {', '.join(known)}."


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
    """For every key of a schema, where it goes and its name, such as ("in [sweep]", "count")."""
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
        case inspect.Metadata(extra={"choices": tuple(choices)}):
            return _describe(inspect.LiteralType(choices), key, plural)
        case inspect.Metadata():
            return _describe(declared.type, key, plural)
        case inspect.UnionType():
            members = (member for member in declared.types if not isinstance(member, inspect.NoneType))
            return " or ".join(dict.fromkeys(_describe(member, key, plural) for member in members))
        case inspect.IntType(ge=int(only)) if only == declared.le and not plural:
            return str(only)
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
