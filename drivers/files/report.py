"""Reads a report from a JSON file that a program saved or a person typed. Free of numpy.

The fields and their limits are declared in `dsp/report.py`. This module adds what a typed file needs: hints for
broken JSON, a check for misspelt keys, and putting walls and bands in order.
"""

import difflib
import json
import re
from dataclasses import is_dataclass, replace
from pathlib import Path
from typing import Any, get_args, get_type_hints

from wallsense.base.schema import convert, shown
from wallsense.base.text import read_text, shortened
from wallsense.dsp.errors import InputError
from wallsense.dsp.report import REPORT_FORMAT, Report

LIMIT_BYTES = 1 << 20
# The keys under which our own files hold a report, in order of preference. In result.json, `basis` is the report that
# the filter was designed for, and `anchor` is that in a file with no `basis`. A saved take has `outcome`.
REPORT_KEYS = ("basis", "anchor", "outcome")
MIN_MISSPELLING_SIMILARITY = 0.75  # difflib's ratio. "reflection" for "reflectance" just passes
MIN_SURFACE_DISTANCE_M = 0.001  # a measured table can be less than a centimetre below the array
EXAMPLE = '{"walls": [{"distance_m": 0.4, "azimuth_deg": 180}]}'
JSON_HINTS = (  # a pattern in the text around a syntax error, and the advice for it
    (r":\s*-?\d+,\d", "Write decimals with a point."),
    (r",\s*[]}]", "Remove the comma before the closing bracket."),
    (r"//|/\*|#|```", "Remove comments and code fences: JSON has none."),
    (r"['“”]", 'Use plain double quotes (").'),
)


def read_report(path: Path) -> Report:
    """Read a report, the service's result.json, or a saved take's measurement.json.

    A field that is null counts as absent. An unknown field is ignored, unless it looks like a misspelling of one that
    is absent.

    Raises:
        InputError: naming the file, the field and what to give.
    """
    values = _report_in(_parse_json(path), path)
    _check_spelling(values, Report, path)
    if "walls" not in values:
        raise InputError("bad_report", f"{path}: walls is missing. A report looks like {EXAMPLE}.")
    report = convert(values, Report, source=path, code="bad_report", strict=False)
    _check_surfaces(report, path)
    _check_channels(report, path)
    walls = [replace(wall, azimuth_deg=wall.azimuth_deg % 360) for wall in report.walls]
    return replace(
        report,
        walls=tuple(sorted(walls, key=lambda wall: wall.distance_m)),
        bass=tuple(sorted(report.bass, key=lambda band: band.frequency_hz)),
    )


def _parse_json(path: Path) -> Any:
    """The file's one JSON value, without the fields that are null."""

    def to_object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        values: dict[str, Any] = {}
        for key, value in pairs:
            if key in values:
                raise InputError("bad_report", f'{path} gives "{shortened(key)}" twice in one object. Keep one.')
            values[key] = value
        return {key: value for key, value in values.items() if value is not None}

    text = read_text(path, LIMIT_BYTES).strip()
    if not text:
        raise InputError("bad_report", f"{path} is empty. A report looks like {EXAMPLE}.")
    try:
        value, end = json.JSONDecoder(object_pairs_hook=to_object).raw_decode(text)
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


def _report_in(content: Any, path: Path) -> dict[str, Any]:
    """The object that holds the report's fields: the whole file, or what it has under one of REPORT_KEYS."""
    values = _checked_object(content, "the report", path)
    key = next((key for key in REPORT_KEYS if key in values), None)
    if key and "walls" not in values:
        values = _checked_object(values[key], key, path)
    if isinstance(values.get("error"), dict):
        code = shortened(str(values["error"].get("code")))
        raise InputError("bad_report", f"{path} holds a failed measurement ({code}), so no walls. Measure again.")
    return values


def _checked_object(value: Any, name: str, path: Path) -> dict[str, Any]:
    """Refuses a value that is not an object, or that states a format other than ours."""
    if not isinstance(value, dict):
        raise InputError("bad_report", f"{path}: {name} is no object. A report looks like {EXAMPLE}.")
    if value.get("format", REPORT_FORMAT) != REPORT_FORMAT:
        advice = f"Give a report of format {REPORT_FORMAT}, or update wallsense."
        raise InputError("bad_report", f"{path}: format is {shown(value['format'])}. {advice}")
    return value


def _check_spelling(values: dict[str, Any], declaration: Any, path: Path, prefix: str = "") -> None:
    """Refuses an unknown key that resembles an absent field, whose default would otherwise be used in silence."""
    field_types = get_type_hints(declaration)
    for key, value in values.items():
        if key not in field_types:
            meant = _similar_field(key.lower(), list(field_types))
            if meant and meant not in values:
                complaint = f"{prefix}{meant} is missing, and {shortened(key)} is not a known key"
                raise InputError("bad_report", f"{path}: {complaint}. Did you mean {meant}?")
        elif isinstance(value, list):
            item_type = next(iter(get_args(field_types[key])), None)
            for index, item in enumerate(value):
                if is_dataclass(item_type) and isinstance(item, dict):
                    _check_spelling(item, item_type, path, f"{prefix}{key}[{index}].")


def _similar_field(key: str, names: list[str]) -> str | None:
    if f"{key}_m" in names:  # "loudspeaker" more likely lacks the unit of "loudspeaker_m" than the s of "loudspeakers"
        return f"{key}_m"
    return next(iter(difflib.get_close_matches(key, names, 1, MIN_MISSPELLING_SIMILARITY)), None)


def _check_surfaces(report: Report, path: Path) -> None:
    for index, surface in enumerate(report.surfaces):
        name = f"{path}: surfaces[{index}]"
        distances_m = [distance_m for distance_m in (surface.if_below_m, surface.if_above_m) if distance_m is not None]
        if not distances_m:
            raise InputError("bad_report", f"{name}.if_below_m is missing. Add it, or if_above_m.")
        if min(distances_m) < MIN_SURFACE_DISTANCE_M:
            advice = f"Give {MIN_SURFACE_DISTANCE_M:g} m or more, also for a surface below."
            raise InputError("bad_report", f"{name} has a distance of {min(distances_m):g} m. {advice}")


def _check_channels(report: Report, path: Path) -> None:
    used = list(report.partner_channels)
    for index, loudspeaker in enumerate(report.loudspeakers):
        used += loudspeaker.channels
        if not loudspeaker.channels or len(set(used)) < len(used):
            complaint = "must list at least one channel, and none that another loudspeaker or the partner has"
            raise InputError("bad_report", f"{path}: loudspeakers[{index}].channels {complaint}.")
