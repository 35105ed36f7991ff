"""A report from a file that a program saved or a person typed. Free of numpy."""

import json
import re
from pathlib import Path
from typing import Any

from wallsense.drivers.files.text import read_text, shortened
from wallsense.drivers.files.toml_table import Table, is_number
from wallsense.dsp.errors import InputError
from wallsense.dsp.report import REPORT_FORMAT, Report, Surface, Wall

LIMIT_BYTES = 1 << 20
MOST_BOUNDARIES = 16  # of walls, and of surfaces
DISTANCE_RANGE_M = (0.01, 10.0)  # a larger number is in centimetres or millimetres
AZIMUTH_RANGE_DEG = (-360.0, 720.0)
SHARE = (0.0, 1.0)
EXAMPLE = '{"walls": [{"distance_m": 0.4, "azimuth_deg": 180}]}'
JSON_HINTS = (
    (r":\s*-?\d+,\d", "Write decimals with a point."),
    (r",\s*[]}]", "Remove the comma before the closing bracket."),
    (r"//|/\*|#|```", "Remove comments and code fences: JSON has none."),
    (r"['“”]", 'Use plain double quotes (").'),
)


def read_report(path: Path) -> Report:
    """The walls, the surfaces and the loudspeaker's position. Fields that are unknown or null are passed over."""
    report = _table(_only_value(path), path, "")
    if isinstance(error := report.values.get("error"), dict):
        cause = shortened(str(error.get("code")))
        raise InputError("bad_report", f"{path} holds a failed measurement ({cause}), so no walls. Measure again.")
    if report.integer("format", REPORT_FORMAT) != REPORT_FORMAT:
        raise report.wrong("format", f"a report of format {REPORT_FORMAT}, or update wallsense")
    if "walls" not in report:
        raise report.error("walls", f"is missing. A report looks like {EXAMPLE}.")
    position_m = report.values.get("loudspeaker_m", [0, 0, 0])
    limits = (-DISTANCE_RANGE_M[1], DISTANCE_RANGE_M[1])
    if not isinstance(position_m, list) or len(position_m) != 3 or not all(is_number(x, limits) for x in position_m):
        raise report.wrong("loudspeaker_m", "[x, y, z] in metres")
    return Report(
        walls=tuple(sorted(map(_wall, _items(report, "walls")), key=lambda wall: wall.distance_m)),
        surfaces=tuple(map(_surface, _items(report, "surfaces"))),
        loudspeaker_m=tuple(map(float, position_m)),
    )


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


def _items(report: Table, key: str) -> list[Table]:
    items = report.values.get(key, [])
    if not isinstance(items, list) or len(items) > MOST_BOUNDARIES:
        raise report.wrong(key, f"a list of at most {MOST_BOUNDARIES} objects")
    return [_table(item, report.file, f"{key}[{index}]") for index, item in enumerate(items)]


def _wall(wall: Table) -> Wall:
    wall.require("distance_m", "azimuth_deg")
    return Wall(
        wall.number("distance_m", 0.0, DISTANCE_RANGE_M),
        wall.number("azimuth_deg", 0.0, AZIMUTH_RANGE_DEG) % 360,
        wall.number("reflectance", 1.0, SHARE),
    )


def _surface(surface: Table) -> Surface:
    if "if_above_m" not in surface:
        surface.require("if_below_m")
    return Surface(
        surface.number("if_below_m", None, DISTANCE_RANGE_M),
        surface.number("if_above_m", None, DISTANCE_RANGE_M),
        surface.number("reflectance", 1.0, SHARE),
    )
