"""The end of `wallsense calibrate`: save the profile, and show the check."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from wallsense.calibration.procedure.check import Figure, Trial
from wallsense.calibration.procedure.outcome import Outcome
from wallsense.calibration.profile import Profile, save_profile
from wallsense.cli.tables import format_table, print_lines

RESULT_FORMAT = 1
VIRTUAL_NOTE = "This calibration is of a virtual device. A real one needs its own."
VERDICTS = {"pass": "PASS.", "fail": "FAIL.", "unchecked": "NOT CHECKED: no take could be held out."}


def deliver(outcome: Outcome, profile: Profile, output: Path, as_json: bool, notes: Sequence[str]) -> int:
    """A profile that fails goes beside `output`, where a running service will not take it up."""
    outcome = replace(outcome, notes=[*notes, *outcome.notes, *[VIRTUAL_NOTE] * profile.virtual])
    failed = outcome.verdict == "fail"
    path = output.with_name(f"{output.stem}.failed{output.suffix}") if failed else output
    kept = save_profile(replace(profile, model=outcome.model), path)
    if as_json:
        print(json.dumps(_message(outcome, path, kept)))
    else:
        lines = [
            line
            for part in outcome.parts
            if part.figures
            for line in (f"Loudspeaker {part.model.name}:", *_check_lines(part))
        ]
        lines = [*(lines or _check_lines(outcome)), *_remarks(outcome)]
        saved = f"{output} is as it was; the failed profile is {path}." if failed else f"Wrote {path}."
        lines.append(f"{VERDICTS[outcome.verdict]} {saved}" + f" The one before is kept as {kept}." * bool(kept))
        print_lines(lines)
    return int(failed)


def _check_lines(outcome: Outcome) -> list[str]:
    lines = []
    if outcome.trials:
        heads = ("wall at", "distance error", "azimuth error", "false walls")
        lines += [
            "Each take, by a profile made without it:",
            *format_table(heads, list(map(_row, outcome.trials)), ">>>>"),
            "",
        ]
    if outcome.figures:
        rows = [
            (
                figure.label,
                f"{round(figure.value, 1):g}",
                f"at {'least' if figure.at_least else 'most'} {figure.limit:g}",
                "ok" if figure.passed else "FAILED",
            )
            for figure in outcome.figures
        ]
        lines += [*format_table(("check", "result", "limit", ""), rows, "<><<"), ""]
    return lines


def _row(trial: Trial) -> tuple[str, ...]:
    errors = (f"{trial.errors[0]:+.1f} mm", f"{trial.errors[1]:+.1f}°") if trial.errors else ("not found", "")
    return f"{trial.taped.azimuth_deg:g}°", *errors, str(trial.false_walls)


def _remarks(outcome: Outcome) -> list[str]:
    return [*outcome.notes, *dict.fromkeys(figure.remedy for figure in outcome.figures if not figure.passed)]


def _message(outcome: Outcome, path: Path, kept: Path | None) -> dict[str, Any]:
    return {
        "format": RESULT_FORMAT,
        "verdict": outcome.verdict,
        "profile": str(path),
        "kept": kept and str(kept),
        **_checks(outcome),
        "notes": _remarks(outcome),
        "loudspeakers": [{"name": part.model.name, "verdict": part.verdict, **_checks(part)} for part in outcome.parts],
    }


def _checks(outcome: Outcome) -> dict[str, Any]:
    """Where several loudspeakers have a figure, the worst stands."""
    worst: dict[str, Figure] = {}
    for figure in outcome.figures:
        worst[figure.key] = min(worst.get(figure.key, figure), figure, key=_margin)
    return {
        "figures": {
            figure.key: {"value": round(figure.value, 2), "limit": figure.limit, "passed": bool(figure.passed)}
            for figure in worst.values()
        },
        "takes": [
            {
                "azimuth_deg": trial.taped.azimuth_deg,
                "error_mm": trial.errors and round(trial.errors[0], 1),
                "error_deg": trial.errors and round(trial.errors[1], 2),
                "false_walls": trial.false_walls,
            }
            for trial in outcome.trials
        ],
    }


def _margin(figure: Figure) -> float:
    return figure.value - figure.limit if figure.at_least else figure.limit - figure.value
