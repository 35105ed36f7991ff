"""The pictures of `--plot`: of a measurement, a refused take, what is in use, a calibration, the seat and steering.

This file lays them out, and the other files here draw their panels. Those need matplotlib, which is an optional
extra, so they are imported only when a picture is drawn.
"""

import importlib.util
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from wallsense.base.house_curve import read_house_curve
from wallsense.base.schema import convert
from wallsense.base.text import printable, shortened
from wallsense.calibration.profile import Profile
from wallsense.cli.demo_seat import Seat
from wallsense.daemon.client import Client
from wallsense.daemon.protocol.messages import Message
from wallsense.drivers.files.saving import check_writable
from wallsense.dsp.analysis import Analysis
from wallsense.dsp.correction.design import DEFAULTS, design_correction
from wallsense.dsp.correction.equaliser import Correction
from wallsense.dsp.correction.proof import Proof, SeatCurves
from wallsense.dsp.correction.response import correction_response
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.curves import SteeringCurves
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.errors import InputError, MeasurementError, WallsenseError
from wallsense.dsp.report import Report, Wall
from wallsense.dsp.steering.cabinet import prepare_drivers
from wallsense.dsp.steering.curves import steering_beam
from wallsense.dsp.steering.filters import Steering
from wallsense.dsp.take import Recorded

if TYPE_CHECKING:  # these are slow to load
    from wallsense.calibration.procedure.outcome import Outcome
    from wallsense.daemon.worker.measurement import Measurement

SUFFIXES = (".png", ".svg", ".pdf")
OUTPUT_INCHES = 2.5  # the height of a row of panels that show an output each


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
    from wallsense.cli.plots.report import draw_echo_map, draw_plan, draw_responses
    from wallsense.cli.plots.response import draw_response, panel_rows
    from wallsense.cli.plots.style import footnote, picture

    report = Report.from_json(analysis.report.to_json(title))  # rounded, as the table and the service's filter take it
    settings = correction.with_curve_read(read_house_curve)
    designed = design_correction(report, settings)
    response = correction_response(report, settings, designed)
    is_sole = len(response.outputs) == 1
    heights = (5.0, 3.2) if is_sole else (6.4, 0.6 + OUTPUT_INCHES * panel_rows(response))
    with picture(path, shortened(title) or "What the speaker hears", (12, sum(heights))) as figure:
        grid = figure.add_gridspec(2, 2, width_ratios=(1, 1.3), height_ratios=heights)
        draw_plan(figure.add_subfigure(grid[0, 0]).subplots(), report, truth)
        echoes = figure.add_subfigure(grid[:, 1] if is_sole else grid[0, 1])
        echo_map, responses = echoes.subplots(2, sharex=True, height_ratios=(1.9, 1))
        echo_map.tick_params(labelbottom=True)
        draw_echo_map(echo_map, report, analysis.echoes)
        draw_responses(responses, analysis)
        draw_response(figure.add_subfigure(grid[1, 0] if is_sole else grid[1, :]), response, designed.preamp_db)
        heard = [loudspeaker.name for loudspeaker in report.loudspeakers if loudspeaker.heard]
        if len(heard) > 1:
            responses.set_title(f"Responses and paths, for the first of {len(heard)} loudspeakers heard")
        footnote(figure, report.warnings)


def plot_refusal(path: Path, error: WallsenseError, profile: Profile, recorded: Recorded, title: str) -> None:
    """Draw why a take was refused, and what there is of it.

    If the picture cannot be written, that is only printed, so that the refusal remains the command's outcome.
    """
    try:
        check_plot(path)
        _plot_refusal(path, error, profile, recorded, f"{shortened(title)}: refused [{error.code}]")
    except WallsenseError as failure:
        print(printable(f"wallsense: No picture was drawn. {failure.message} [{failure.code}]"), file=sys.stderr)


def plot_refused_measurement(path: Path, error: WallsenseError, measurement: "Measurement") -> None:
    """`plot_refusal` for the first take of a measurement that failed."""
    profile = measurement.profile
    recorded = Recorded(next(iter(measurement.recordings), None), profile.model.sample_rate, measurement.excitation)
    plot_refusal(path, error, profile, recorded, "Measurement")


def _plot_refusal(path: Path, error: WallsenseError, profile: Profile, recorded: Recorded, title: str) -> None:
    from wallsense.cli.plots import refusal
    from wallsense.cli.plots.style import headed_panel, picture, say_instead

    if recorded.samples is None or not recorded.samples.size:
        with picture(path, title, (12, 2)) as figure:
            say_instead(headed_panel(figure, error.message).subplots(), "There is no recording to show.")
        return
    channels = refusal.Channels.of(recorded.samples, profile)
    rate, excitation = recorded.sample_rate, recorded.excitation
    responses = {"": channels.heard} if recorded.are_responses and channels.heard.any() else {}
    if excitation is not None:
        responses = refusal.impulse_responses(channels, rate, excitation, profile)
    rows, row_inches = 2 if responses else 1, max(3.8, 1.4 + 0.25 * len(channels.names))
    with picture(path, title, (12, 0.9 + rows * row_inches)) as figure:
        panels = headed_panel(figure, error.message).subplots(rows, 2, squeeze=False)
        refusal.draw_recording(panels[0, 0], channels, rate, excitation)
        refusal.draw_spectra(panels[0, 1], channels, rate, excitation)
        if responses:
            refusal.draw_arrival(panels[1, 0], responses, channels.names, rate)
            refusal.draw_decay(panels[1, 1], responses, rate)


def plot_in_use(path: Path, client: Client) -> None:
    """Draw what the service uses, from its messages alone: the plan with any beam, and the bass with its filter.

    Raises:
        MeasurementError: `no_result` if nothing has been measured, or if the service sends no curves.
    """
    check_plot(path)
    from wallsense.cli.plots.report import draw_plan
    from wallsense.cli.plots.response import draw_response, panel_rows
    from wallsense.cli.plots.steering import draw_beam
    from wallsense.cli.plots.style import footnote, picture

    status = client.status()
    if status["sequence"] is None:
        raise MeasurementError("no_result", "There is no result to draw yet. Run `wallsense measure`.")
    walls, design = client.latest(), _design_in_use(client)
    curves = convert(design, SteeringCurves, source="The service's design", code="bad_correction", strict=False)
    if not (response := curves.response):
        raise MeasurementError("no_result", "The running service is too old to say what its filter does. Restart it.")
    report, is_on, is_steering = Report.from_json(walls), design["enabled"], "drivers" in design
    state = ("on" if is_on else "switched off") + (", and held" if status.get("held") else "")
    title = f"The {'steering' if is_steering else 'correction'} is {state}"
    is_sole = len(response.outputs) == 1
    heights = (6.2,) if is_sole else (5.6, 0.6 + OUTPUT_INCHES * panel_rows(response))
    with picture(path, title, (12, sum(heights))) as figure:
        widths = (1, 1.2) if is_sole else (1,)
        grid = figure.add_gridspec(len(heights), len(widths), width_ratios=widths, height_ratios=heights)
        plan_panel, response_panel = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
        plan = plan_panel.subplots()
        draw_plan(plan, replace(report, hearing=()) if curves.beam else report, ())
        day, _, clock = walls["measured_at"].partition("T")
        plan.set_title(f"Placement: {report.placement}, measured on {day} at {clock[:5]} UTC")
        if curves.beam:
            draw_beam(plan, curves.beam)
        draw_response(response_panel, response, design["preamp_db"], is_on=is_on, is_steering=is_steering)
        footnote(figure, dict.fromkeys((*report.warnings, *status["warnings"])))


def _design_in_use(client: Client) -> Message:
    """The steering's message if the service has one, since that takes the correction's place in the player."""
    try:
        return client.steering()
    except MeasurementError as error:
        if error.code != "no_result":
            raise
    return client.correction()


def plot_calibration(path: Path, outcome: "Outcome") -> None:
    """Draw a calibration, whether it passed or not: each loudspeaker's verdict, bass, directivity and direct path."""
    check_plot(path)
    from wallsense.cli.plots import calibration
    from wallsense.cli.plots.style import footnote, picture

    devices, parts = outcome.model.each(), {part.model.loudspeaker.name: part for part in outcome.parts or [outcome]}
    title = f"Calibration: {'not checked' if outcome.verdict == 'unchecked' else outcome.verdict.upper()}"
    with picture(path, title, (12, 10 * len(devices))) as figure:
        for device, panel in zip(devices, figure.subfigures(len(devices), squeeze=False).flat, strict=True):
            if outcome.model.fed_separately:
                panel.suptitle(f"Loudspeaker {shortened(device.loudspeaker.name)}", weight="bold")
            part = parts.get(device.loudspeaker.name)
            grid = panel.add_gridspec(3, 2, width_ratios=(1, 1.3), height_ratios=(1, 1.5, 1))
            calibration.draw_verdict(panel.add_subplot(grid[0, 0]), part)
            calibration.draw_bass(panel.add_subplot(grid[0, 1]), device)
            calibration.draw_polar(panel.add_subplot(grid[1, 0], projection="polar"), device)
            calibration.draw_directivity_map(panel.add_subplot(grid[1, 1]), device)
            calibration.draw_checks(panel.add_subplot(grid[2, 0]), part.trials if part else ())
            calibration.draw_direct_path(panel.add_subplot(grid[2, 1]), device)
        footnote(figure, outcome.remedies)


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
    from wallsense.cli.plots.response import draw_response
    from wallsense.cli.plots.seat import draw_expected, draw_measured, draw_proof
    from wallsense.cli.plots.style import picture

    rows = len(outputs) + len(proofs)
    title = "The bass at the seat" if rows else "The bass, with nothing measured at the seat"
    with picture(path, title, (12, 0.4 + 4 * max(rows, 1))) as figure:
        panels = list(figure.subfigures(max(rows, 1), squeeze=False).flat)
        if not rows:
            draw_response(panels[0], correction_response(report, settings, correction), correction.preamp_db)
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
    from wallsense.cli.plots.steering import draw_arrivals, draw_beam, draw_seat_response, draw_way_to_seat
    from wallsense.cli.plots.style import picture

    with picture(path, "Steering in a virtual room", (12, 5.4 * len(scenes))) as figure:
        for scene, panel in zip(scenes, figure.subfigures(len(scenes), squeeze=False).flat, strict=True):
            grid = panel.add_gridspec(2, 2, width_ratios=(1, 1.15))
            plan = panel.add_subplot(grid[:, 0])
            draw_plan(plan, replace(scene.report, hearing=()), scene.truth)
            draw_beam(plan, steering_beam(prepare_drivers(model, scene.steering.sample_rate), scene.steering))
            draw_way_to_seat(plan, scene.seat)
            plan.set_title(scene.caption)
            draw_seat_response(panel.add_subplot(grid[0, 1]), scene.seat)
            draw_arrivals(panel.add_subplot(grid[1, 1]), scene.seat)
