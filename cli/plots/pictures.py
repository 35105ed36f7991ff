"""Pictures for `--plot`. matplotlib is an extra, so it is loaded only when one is drawn."""

import importlib.util
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path

from wallsense.drivers.files.saving import check_writable
from wallsense.dsp.correction.design import DEFAULTS
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.errors import InputError
from wallsense.dsp.report import Wall
from wallsense.dsp.walls.report import Analysis

SUFFIXES = (".png", ".svg", ".pdf")


def check_plot(path: Path) -> None:
    """Raise whatever would stop the picture, so that a command can refuse before it makes any sound."""
    check_format(path)
    check_writable(path)


def check_format(path: Path) -> None:
    if importlib.util.find_spec("matplotlib") is None:
        raise InputError("missing_extra", "--plot needs matplotlib. Install it with: pip install matplotlib")
    if path.suffix.lower() not in SUFFIXES:
        raise InputError("bad_usage", f"Cannot draw into {path}. End its name with one of {', '.join(SUFFIXES)}.")


def plot_analysis(
    path: Path,
    analysis: Analysis,
    *,
    title: str = "",
    truth: Sequence[Wall] = (),
    correction: CorrectionSettings = DEFAULTS,
) -> None:
    """The plan, the correction, the echo map and the responses. `truth` is drawn where the walls are known."""
    check_plot(path)
    from wallsense.cli.plots.report import draw_correction, draw_echo_map, draw_plan, draw_responses
    from wallsense.cli.plots.style import ORANGE, picture

    with picture(path, title or "What the speaker hears", (12, 7.8)) as figure:
        (plan, echo_map), (curve, responses) = figure.subplots(2, 2, width_ratios=(1, 1.3), height_ratios=(1.9, 1))
        echo_map.sharex(responses)
        draw_plan(plan, analysis.report, truth)
        draw_correction(curve, analysis.report, correction)
        draw_echo_map(echo_map, analysis.echoes)
        draw_responses(responses, analysis)
        if len(heard := [own.name for own in analysis.report.loudspeakers if own.heard]) > 1:
            responses.set_title(f"Responses and echoes of the first to be heard, of {len(heard)} loudspeakers")
        if warnings := analysis.report.warnings:
            figure.supxlabel(
                textwrap.fill(" ".join(warnings), 170, max_lines=3), x=0.01, ha="left", size=9, color=ORANGE
            )


def plot_calibration(path: Path, model: DeviceModel, checks: Mapping[str, Sequence[tuple[Wall, Wall | None]]]) -> None:
    """For each loudspeaker: the directivity, the direct path and the fit.

    `checks` goes by their names. A check is a wall as taped, and as found if it was.
    """
    check_plot(path)
    from wallsense.cli.plots.calibration import draw_checks, draw_direct_path, draw_polar, draw_spread
    from wallsense.cli.plots.style import picture

    each = model.each()
    with picture(path, "Calibration", (12, 7.6 * len(each))) as figure:
        for one, panel in zip(each, figure.subfigures(len(each), squeeze=False).flat, strict=True):
            if model.fed_separately:
                panel.suptitle(f"Loudspeaker {one.loudspeaker.name}", weight="bold")
            grid = panel.add_gridspec(2, 2, width_ratios=(1, 1.3), height_ratios=(1.5, 1))
            draw_polar(panel.add_subplot(grid[0, 0], projection="polar"), one)
            draw_spread(panel.add_subplot(grid[0, 1]), one)
            draw_checks(panel.add_subplot(grid[1, 0]), checks.get(one.loudspeaker.name, ()))
            draw_direct_path(panel.add_subplot(grid[1, 1]), one)
