"""docs/troubleshooting.md has a row for every code in the source, and for no other."""

import ast
import re

from paths import ROOT

PACKAGES = ("base", "dsp", "drivers", "calibration", "daemon", "cli")
CODE_ARGUMENT = {"InputError": 0, "MeasurementError": 0, "WallsenseError": 0, "fault": 0, "warning": 0, "Table": 3}


def codes_in_source():
    for path in (path for package in PACKAGES for path in (ROOT / package).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Call) and (index := CODE_ARGUMENT.get(getattr(node.func, "id", None))) is not None:
                for argument in node.args[index : index + 1]:
                    choices = (argument.body, argument.orelse) if isinstance(argument, ast.IfExp) else (argument,)
                    yield from (choice.value for choice in choices if isinstance(choice, ast.Constant))


def test_every_code_has_one_row_with_a_cause_and_a_remedy():
    page = (ROOT / "docs" / "troubleshooting.md").read_text("utf-8")
    cells = re.findall(r"(?m)^\| (`[\w`, ]+`) \| [^|]+ \| [^|]+ \|$", page)
    rows = re.findall(r"\w+", " ".join(cells))
    assert set(rows) == set(codes_in_source())
    assert len(rows) == len(set(rows))
