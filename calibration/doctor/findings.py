"""What `wallsense doctor` has to say."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

from wallsense.dsp.errors import WallsenseError


class Finding(NamedTuple):
    verdict: Literal["ok", "warning", "fault"]  # with a warning, measurements still work
    code: str | None
    message: str  # what was seen and, unless all is well, the remedy


def ok(message: str) -> Finding:
    return Finding("ok", None, message)


def warning(code: str, message: str) -> Finding:
    return Finding("warning", code, message)


def fault(code: str, message: str) -> Finding:
    return Finding("fault", code, message)


def refusal(error: WallsenseError) -> Finding:
    return fault(error.code, error.message)


def any_fault(findings: Iterable[Finding]) -> bool:
    return any(finding.verdict == "fault" for finding in findings)
