"""A report from a file that a program saved or a person typed. Free of numpy."""

import difflib
import json
import re
from dataclasses import MISSING, fields, is_dataclass
from operator import itemgetter
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, get_args, get_origin, get_type_hints

from wallsense.base.text import read_text, shortened
from wallsense.drivers.files.toml import Limits, Table, is_point
from wallsense.dsp.errors import InputError
from wallsense.dsp.report import (
    FREQUENCY_RANGE_HZ,
    GAIN_RANGE_DB,
    MAX_BANDS,
    REPORT_FORMAT,
    ROLL_OFF_RANGE_HZ,
    SD_RANGE_DB,
    Hearing,
    Report,
    Surface,
)
from wallsense.dsp.settings import MAX_LOUDSPEAKERS, OUTPUTS

LIMIT_BYTES = 1 << 20
DISTANCE_RANGE_M = (0.01, 10.0)  # a larger number is in centimetres or millimetres
LIMITS: dict[str, Limits] = {  # of a field's number, or of each in its list
    **dict.fromkeys(("distance_m", "if_below_m", "if_above_m"), DISTANCE_RANGE_M),
    **dict.fromkeys(("loudspeaker_m", "position_m"), (-10.0, 10.0)),
    **dict.fromkeys(("reflectance", "confidence"), (0.0, 1.0)),
    **dict.fromkeys(("channels", "partner_channels"), OUTPUTS),
    "azimuth_deg": (-360.0, 720.0),
    "frequency_hz": FREQUENCY_RANGE_HZ,
    "roll_off_hz": ROLL_OFF_RANGE_HZ,
    "gain_db": GAIN_RANGE_DB,
    "gain_sd_db": SD_RANGE_DB,
}
LENGTHS = {"walls": 16, "surfaces": 16, "bass": MAX_BANDS, "loudspeakers": MAX_LOUDSPEAKERS}  # the most, of a list
ANY_SIZE, ANY_LENGTH = (-1e6, 1e6), 720  # for the other fields
WRAPPED_IN = ("basis", "anchor", "outcome")  # in result.json, the first of these is the report that the filter is for
ENVELOPE = ("format", "source", "placement", "true_walls")  # what our own messages add to a report
NEAR_MISS = 0.75  # difflib's likeness: "reflection" for "reflectance" just passes
EXAMPLE = '{"walls": [{"distance_m": 0.4, "azimuth_deg": 180}]}'
JSON_HINTS = (
    (r":\s*-?\d+,\d", "Write decimals with a point."),
    (r",\s*[]}]", "Remove the comma before the closing bracket."),
    (r"//|/\*|#|```", "Remove comments and code fences: JSON has none."),
    (r"['“”]", 'Use plain double quotes (").'),
)


def read_report(path: Path) -> Report:
    """From a report, the service's result.json or a saved take's measurement.json.

    Fields that are null or unknown are passed over, unless they look like a slip for one that is absent.
    """
    report = _table(_only_value(path), path, "")
    for key in () if "walls" in report else WRAPPED_IN:
        if key in report:
            _check_format(report)
            report = _table(report.values[key], path, key)
            break
    if isinstance(error := report.values.get("error"), dict):
        cause = shortened(str(error.get("code")))
        raise InputError("bad_report", f"{path} holds a failed measurement ({cause}), so no walls. Measure again.")
    _check_format(report)
    _check_spelling(report, Report, ENVELOPE)
    if "walls" not in report:
        raise report.error("walls", f"is missing. A report looks like {EXAMPLE}.")
    values = _checked(report, Report)
    used = list(values.get("partner_channels", ()))
    for index, own in enumerate(values.get("loudspeakers", ())):
        used += own["channels"]
        if not own["channels"] or len(set(used)) < len(used):
            raise report.error(f"loudspeakers[{index}].channels", "must list channels that nothing else has.")
    for key, order in (("walls", "distance_m"), ("bass", "frequency_hz")):
        values.get(key, []).sort(key=itemgetter(order))
    for wall in values["walls"]:
        wall["azimuth_deg"] %= 360
    return Report.from_json(values)


def _check_format(table: Table) -> None:
    if table.integer("format", REPORT_FORMAT) != REPORT_FORMAT:
        raise table.wrong("format", f"a report of format {REPORT_FORMAT}, or update wallsense")


def _check_spelling(table: Table, kind: type, also_known: tuple[str, ...] = ()) -> None:
    known = [field.name for field in fields(kind)]
    for key in table.values:
        but_for_unit = [name for name in known if name == f"{key.lower()}_m"]
        near = but_for_unit or difflib.get_close_matches(key.lower(), known, 1, NEAR_MISS)
        if key not in (*known, *also_known) and near and near[0] not in table:
            raise table.error(near[0], f"is missing, and {shortened(key)} is not a known key. Did you mean {near[0]}?")


def _checked(table: Table, kind: type) -> dict[str, Any]:
    """The table's values for the fields of a dataclass, each held to its annotation."""
    hints, values = get_type_hints(kind), {}
    if kind is Surface and "if_above_m" not in table:
        table.require("if_below_m")
    for field in fields(kind):
        choices = get_args(hints[field.name]) if isinstance(hints[field.name], UnionType) else (hints[field.name],)
        if field.name in table:
            limits = ANY_SIZE if kind is Hearing else LIMITS.get(field.name, ANY_SIZE)
            values[field.name] = _value(table, field.name, choices[0], limits)
        elif field.default is MISSING and field.default_factory is MISSING:
            if NoneType not in choices:
                table.require(field.name)
            values[field.name] = None
    return values


def _value(table: Table, key: str, kind: Any, limits: Limits) -> Any:
    value = table.values[key]
    if get_origin(kind) is tuple:
        if key.endswith("_m") and not is_point(value):
            raise table.wrong(key, "[x, y, z] in metres")
        most = LENGTHS.get(key, ANY_LENGTH)
        if not isinstance(value, list) or len(value) > most:
            raise table.wrong(key, f"a list of at most {most} items")
        named = {f"{key}[{index}]": item for index, item in enumerate(value)}
        items = Table(named, named, table.file, "bad_report", table.name)
        return [_value(items, name, get_args(kind)[0], limits) for name in named]
    if isinstance(kind, type) and is_dataclass(kind):
        inner = _table(value, table.file, f"{table.name}.{key}".lstrip("."))
        _check_spelling(inner, kind)
        return _checked(inner, kind)
    if kind is bool:
        return table.flag(key, None)
    if kind in (float, int):
        return (table.number if kind is float else table.integer)(key, None, limits)
    return table.text(key, None, get_args(kind))


def _only_value(path: Path) -> Any:
    text = read_text(path, LIMIT_BYTES).strip()

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        values: dict[str, Any] = {}
        for key, value in pairs:
            if key in values:
                raise InputError("bad_report", f'{path} gives "{shortened(key)}" twice in one object. Keep one.')
            values[key] = value
        return values

    if not text:
        raise InputError("bad_report", f"{path} is empty. A report looks like {EXAMPLE}.")
    try:
        value, end = json.JSONDecoder(object_pairs_hook=unique).raw_decode(text)
    except json.JSONDecodeError as error:
        around = text[max(error.pos - 30, 0) : error.pos + 10]
        advice = next((hint for pattern, hint in JSON_HINTS if re.search(pattern, around)), f"Write it as {EXAMPLE}.")
        place = f"{error.msg.removesuffix(' at')} at `{shortened(' '.join(around.split()))}`"
        raise InputError("bad_report", f"{path} is not a JSON report: {place}. {advice}") from None
    except (ValueError, RecursionError):
        raise InputError("bad_report", f"{path} is nested too deeply, or holds too long a number.") from None
    if rest := text[end:].strip():
        raise InputError("bad_report", f"{path} goes on after its report, with `{shortened(rest)}`. Keep one report.")
    return value


def _table(value: Any, path: Path, name: str) -> Table:
    if not isinstance(value, dict):
        raise InputError("bad_report", f"{path}: {name or 'the report'} is no object. A report looks like {EXAMPLE}.")
    given = {key: item for key, item in value.items() if item is not None}
    return Table(given, given, path, "bad_report", name)
