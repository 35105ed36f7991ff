"""The pictures of `--plot`: of a measurement, of a calibration, of the seat, and of the demo's steering.

This file lays them out, and the other files here draw their panels. Those need matplotlib, which is an optional
extra, so they are imported only when a picture is drawn.
"""

import importlib.util
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from wallsense.base.house_curve import read_house_curve
from wallsense.cli.demo_seat import Seat
from wallsense.drivers.files.saving import check_writable
from wallsense.dsp.analysis import Analysis
from wallsense.dsp.correction.design import DEFAULTS, design_correction
from wallsense.dsp.correction.equaliser import Correction
from wallsense.dsp.correction.proof import Proof, SeatCurves
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.errors import InputError
from wallsense.dsp.report import Report, Wall
from wallsense.dsp.steering.cabinet import prepare_drivers
from wallsense.dsp.steering.filters import Steering

SUFFIXES = (".png", ".svg", ".pdf")


class SteeredScene(NamedTuple):
    """One placement of the demo's round speaker."""

    caption: str
    report: Report
    truth: Sequence[Wall]
    steering: Steering
    seat: Seat


def check_plot(path: Path) -> None:
    """Raise if the picture could not be drawn or written, so that a command can refuse before it makes any sound."""
    check_format(path)
    check_writable(path)


def check_format(path: Path) -> None:
    """Raise if matplotlib is missing, or if the path's suffix is not that of a picture."""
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
    """Draw a measurement: the plan, the echo map, the correction and the responses.

    Args:
        truth: The true walls, if they are known, to be drawn over those that were found.
        correction: The settings with which the correction is designed.
    """
    check_plot(path)
    from wallsense.cli.plots.report import draw_correction, draw_echo_map, draw_plan, draw_responses
    from wallsense.cli.plots.style import ORANGE, picture

    with picture(path, title or "What the speaker hears", (12, 7.8)) as figure:
        (plan, echo_map), (curve, responses) = figure.subplots(2, 2, width_ratios=(1, 1.3), height_ratios=(1.9, 1))
        echo_map.sharex(responses)
        draw_plan(plan, analysis.report, truth)
        settings = correction.with_curve_read(read_house_curve)
        draw_correction(curve, analysis.report, settings, design_correction(analysis.report, settings))
        draw_echo_map(echo_map, analysis.echoes)
        draw_responses(responses, analysis)
        heard = [loudspeaker.name for loudspeaker in analysis.report.loudspeakers if loudspeaker.heard]
        if len(heard) > 1:
            responses.set_title(f"Responses and echoes, for the first of {len(heard)} loudspeakers heard")
        if analysis.report.warnings:
            footnote = textwrap.fill(" ".join(analysis.report.warnings), 170, max_lines=3)
            figure.supxlabel(footnote, x=0.01, ha="left", size=9, color=ORANGE)


def plot_calibration(path: Path, model: DeviceModel, checks: Mapping[str, Sequence[tuple[Wall, Wall | None]]]) -> None:
    """Draw a calibration: each loudspeaker's directivity, its check and its direct path.

    Args:
        checks: By the loudspeaker's name, the taped wall of each take, and the wall that was found there or None.
    """
    check_plot(path)
    from wallsense.cli.plots.calibration import draw_checks, draw_direct_path, draw_directivity_map, draw_polar
    from wallsense.cli.plots.style import picture

    devices = model.each()
    with picture(path, "Calibration", (12, 7.6 * len(devices))) as figure:
        for device, panel in zip(devices, figure.subfigures(len(devices), squeeze=False).flat, strict=True):
            if model.fed_separately:
                panel.suptitle(f"Loudspeaker {device.loudspeaker.name}", weight="bold")
            grid = panel.add_gridspec(2, 2, width_ratios=(1, 1.3), height_ratios=(1.5, 1))
            draw_polar(panel.add_subplot(grid[0, 0], projection="polar"), device)
            draw_directivity_map(panel.add_subplot(grid[0, 1]), device)
            draw_checks(panel.add_subplot(grid[1, 0]), checks.get(device.loudspeaker.name, ()))
            draw_direct_path(panel.add_subplot(grid[1, 1]), device)


def plot_seat(
    path: Path,
    report: Report,
    settings: CorrectionSettings,
    correction: Correction,
    outputs: Sequence[SeatCurves],
    proofs: Sequence[Proof],
) -> None:
    """Draw a row for each output that was measured at the seat, and one for each that was checked.

    With neither, draw what the speaker predicts by itself. Any house curve must be given as points.
    """
    check_plot(path)
    from wallsense.cli.plots.report import draw_correction
    from wallsense.cli.plots.seat import draw_expected, draw_measured, draw_proof
    from wallsense.cli.plots.style import picture

    rows = len(outputs) + len(proofs)
    title = "The bass at the seat" if rows else "The bass, with nothing measured at the seat"
    with picture(path, title, (12, 0.4 + 4 * max(rows, 1))) as figure:
        panels = list(figure.subfigures(max(rows, 1), squeeze=False).flat)
        if not rows:
            draw_correction(panels[0].subplots(), report, settings, correction)
        for curves, panel in zip(outputs, panels, strict=False):
            measured, expected = panel.subplots(1, 2)
            draw_measured(measured, curves)
            draw_expected(expected, curves)
        for proof, panel in zip(proofs, panels[len(outputs) :], strict=False):
            draw_proof(panel.subplots(), proof)


def plot_steering(path: Path, model: DeviceModel, scenes: Sequence[SteeredScene]) -> None:
    """Draw a row for each scene: the beam over the plan, and what a seat hears with it and without."""
    check_plot(path)
    from wallsense.cli.plots.report import draw_plan
    from wallsense.cli.plots.steering import draw_arrivals, draw_beam, draw_seat_response
    from wallsense.cli.plots.style import picture

    with picture(path, "Steering in a virtual room", (12, 5.4 * len(scenes))) as figure:
        for scene, panel in zip(scenes, figure.subfigures(len(scenes), squeeze=False).flat, strict=True):
            grid = panel.add_gridspec(2, 2, width_ratios=(1, 1.15))
            plan = panel.add_subplot(grid[:, 0])
            draw_plan(plan, replace(scene.report, hearing=()), scene.truth)
            draw_beam(plan, scene.steering, prepare_drivers(model, scene.steering.sample_rate), scene.seat)
            plan.set_title(scene.caption)
            draw_seat_response(panel.add_subplot(grid[0, 1]), scene.seat)
            draw_arrivals(panel.add_subplot(grid[1, 1]), scene.seat)
