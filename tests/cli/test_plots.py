"""Pictures show what the report says, in every format, and refuse before any work is done."""

import re
import subprocess
import sys
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread
from round_speaker import WALL, drivers_with, model_with, report_of
from walls_helpers import MODEL

from wallsense.calibration.procedure.outcome import Outcome, Trial, trial_figures
from wallsense.calibration.profile import Profile
from wallsense.cli.main import main
from wallsense.cli.plots import style
from wallsense.cli.plots.pictures import (
    check_plot,
    plot_analysis,
    plot_calibration,
    plot_in_use,
    plot_refusal,
)
from wallsense.cli.plots.report import draw_plan
from wallsense.cli.terminal import print_report
from wallsense.daemon.worker.designers import Equaliser, Steerer
from wallsense.drivers.cards.virtual.backend import VirtualBackend, backend_from_profile
from wallsense.drivers.cards.virtual.device import VirtualDevice
from wallsense.drivers.cards.virtual.room import Table, living_room
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.device import Calibration
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.pipeline import analyse
from wallsense.dsp.preparation import prepare
from wallsense.dsp.report import Report, Wall
from wallsense.dsp.separation.turns import sweeps_in_turn
from wallsense.dsp.settings import Settings
from wallsense.dsp.steering.settings import SteeringSettings
from wallsense.dsp.sweep import TAIL_S, exponential_sweep
from wallsense.dsp.take import Recorded, Take


@pytest.fixture(scope="module")
def analysis():
    backend, sweep = VirtualBackend(room=living_room((0.5, 150), (0.9, 240))), exponential_sweep(48_000)
    return analyse(
        Take(backend.play_and_record(sweep, TAIL_S), sweep, 48_000), prepare(backend.device.model(), Settings())
    )


@pytest.fixture
def words_in(tmp_path, monkeypatch):
    """Draw into an SVG that keeps its text as text, and read that."""
    monkeypatch.setitem(style.STYLE, "svg.fonttype", "none")

    def draw(plot, *arguments, **options):
        plot(tmp_path / "picture.svg", *arguments, **options)
        return " ".join(ElementTree.parse(tmp_path / "picture.svg").getroot().itertext())

    return draw


def test_picture_names_walls_verdicts_and_warnings_and_keeps_the_title_as_typed(analysis, words_in):
    warned = replace(analysis, report=replace(analysis.report, warnings=("Microphone 3 is dead.",)))
    words = words_in(plot_analysis, warned, title="$\\x$ <台所>\x1b.wav")
    distances = [f"{wall.distance_m:.3f} ±" for wall in analysis.report.walls]
    for expected in (
        *distances,
        "corner",
        "further bounce",
        "floor or ceiling",
        "preamp",
        "3 is dead",
        "$\\x$ <台所>\\x1b",
    ):
        assert expected in words


def test_empty_analysis_makes_a_png(analysis, tmp_path):
    plot_analysis(tmp_path / "empty.PNG", replace(analysis, report=Report(walls=()), echoes=()))
    assert imread(tmp_path / "empty.PNG").std() > 0.05


def test_wall_on_the_left_is_drawn_on_the_left_and_ends_at_its_corner():
    axes = Figure().subplots()
    draw_plan(axes, Report(walls=(Wall(0.5, 90), Wall(0.8, 180))), ())
    x, y = next(line for line in axes.lines if line.get_label() == "wall").get_data()
    assert np.allclose(x, -0.5)
    assert y.min() == pytest.approx(-0.8, abs=0.01)


@pytest.mark.parametrize(
    ("model", "room"),
    [
        (MODEL, replace(living_room((0.4, 170, 0.5), (1.3, 260)), table=Table())),
        (MODEL.calibrated([Calibration()]), living_room((0.15, 10), (0.6, 100, 0.6), (0.9, 190))),
        (model_with(3), living_room((0.3, 200, 0.55), (1.5, 290))),
    ],
    ids=["on a table", "uncalibrated in an alcove", "three loudspeakers"],
)
def test_echoes_panel_marks_each_wall_of_the_table_where_its_echo_is(model, room, tmp_path, monkeypatch, capsys):
    sweeps = sweeps_in_turn(model, 0.3, -20)
    heard = backend_from_profile(model, room=room).play_and_record(sweeps, TAIL_S)
    analysis = analyse(Take(heard, sweeps, 48_000), prepare(model, Settings()))
    print_report(analysis.report.to_json("take"))
    rows = re.findall(r"(\d\.\d{3}) ± .*° +[a-z ]+ (\d\.\d\d) +\d+%", capsys.readouterr().out)
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    plot_analysis(tmp_path / "a.png", analysis)

    panels = {axes.get_title("left"): axes for axes in figures[0].axes}
    (echoes,) = (axes for title, axes in panels.items() if title.startswith("Echoes"))
    assert [text.get_text() for text in echoes.texts] == [f"{metres} m, {reflectance}" for metres, reflectance in rows]
    filled = np.vstack([marks.get_offsets() for marks in echoes.collections if len(marks.get_facecolor())])
    for (path_m, azimuth_deg), wall in zip(filled, room.walls(2.0), strict=True):
        assert path_m == pytest.approx(2 * wall.distance_m, abs=0.08)  # the cone lies within that of the array's axis
        assert azimuth_deg == pytest.approx(wall.azimuth_deg, abs=10)
        assert echoes.get_xlim()[0] < path_m < echoes.get_xlim()[1]
    if model.has_several_loudspeakers:  # each has a panel with the target, its bass, and that with its filter
        assert [len(panels[f"Loudspeaker {name}"].lines) for name in "123"] == [3, 3, 3]


def test_wall_with_no_echo_of_its_own_is_marked_with_the_digits_of_the_table(analysis, words_in):
    report = Report(walls=(Wall(0.7, 45, 0.5049),))  # the table rounds the message's 0.505
    assert "0.700 m, 0.51" in words_in(plot_analysis, replace(analysis, report=report, echoes=()))


def test_failed_calibration_shows_its_verdict_its_remedy_and_the_bass(words_in):
    trials = [Trial(Wall(0.5, 0), Wall(0.502, 359), 0), Trial(Wall(0.5, 180), None, 0)]
    outcome = Outcome(VirtualDevice(sample_rate=16_000).model(24), (), trial_figures(trials), trials)
    words = words_in(plot_calibration, outcome)
    for expected in ("Calibration: FAIL", "walls found, of 2", "FAILED", "Repeat the takes", "not found", "4 kHz"):
        assert expected in words
    assert "8 kHz" not in words
    # The virtual driver is a second-order high-pass at 70 Hz with a damping of 1.3, which is 6 dB down at 51 Hz.
    assert float(re.search(r"6 dB down at (\d+) Hz", words)[1]) == pytest.approx(51, abs=2)


def test_calibration_picture_says_what_the_profile_lacks(words_in):
    words = words_in(plot_calibration, Outcome(MODEL.calibrated([Calibration()]), (), ()))
    for expected in ("NOT CHECKED", "no directivity", "no direct path", "no take", "bass is not measured"):
        assert expected in words


class FakeClient:
    """Answers as a service does that has these messages."""

    def __init__(self, **messages):
        self._messages = messages

    def __getattr__(self, topic):
        def ask():
            if topic not in self._messages:
                raise MeasurementError("no_result", f"The {topic} is not enabled.")
            return self._messages[topic]

        return ask


def test_picture_of_what_is_in_use_needs_only_the_messages(words_in):
    report, settings = report_of(WALL, 2), CorrectionSettings()
    latest = report.to_json("sweep") | {"measured_at": "2026-03-04T05:06:07.000Z"}
    correction = Equaliser(settings).design(report, None, None) | {"enabled": False}
    steering = Steerer(drivers_with(2), SteeringSettings(), settings).design(report, None, None) | {"enabled": True}
    status = {"sequence": 1, "warnings": ["The disk is full."]}

    words = words_in(plot_in_use, FakeClient(status=status | {"held": True}, latest=latest, correction=correction))
    for expected in ("correction is switched off, and held", "0.350 m", "Loudspeaker 2", "from the walls", "is full"):
        assert expected in words
    words = words_in(plot_in_use, FakeClient(status=status, latest=latest, correction=correction, steering=steering))
    assert all(expected in words for expected in ("steering is on", "beam, 1500 Hz", "2026-03-04 at 05:06"))
    assert "held" not in words

    with pytest.raises(MeasurementError, match="no result to draw yet"):
        words_in(plot_in_use, FakeClient(status=status | {"sequence": None}))
    del correction["response"]
    with pytest.raises(MeasurementError, match="too old"):
        words_in(plot_in_use, FakeClient(status=status, latest=latest, correction=correction))


def test_refusal_shows_a_damaged_channel_a_spare_one_and_each_loudspeakers_response(words_in):
    model = model_with(2)
    sweeps = sweeps_in_turn(model, 0.25, -20)
    heard = np.pad(backend_from_profile(model).play_and_record(sweeps, TAIL_S), ((0, 1), (0, 0)))
    heard[2, 5000:5100] = np.nan
    error, recorded = MeasurementError("dropout", "Samples were <lost>."), Recorded(heard, 48_000, sweeps)
    words = words_in(plot_refusal, error, Profile.of(model), recorded, "take.wav")
    for expected in ("refused [dropout]", "were <lost>.", "not a number", "channel 6: silent", "played: −20 dBFS"):
        assert expected in words
    assert all(f"loudspeaker {name}" in words for name in "12")


@pytest.mark.parametrize(
    ("recorded", "expected"),
    [
        (Recorded(), "no recording"),
        (Recorded(np.zeros((6, 3)), 48_000, np.ones(9000)), "only silence"),
        (Recorded(np.array([[np.inf, 3e38, -3e38]] * 2, np.float32), 30, np.ones(2)), "channel 1"),
        (Recorded(np.eye(6, 2000, 100), 48_000, are_responses=True), "strongest arrival"),
    ],
)
def test_refusal_is_drawn_whatever_there_is_of_the_take(words_in, recorded, expected):
    assert expected in words_in(plot_refusal, MeasurementError("x", "Why."), Profile.of(MODEL), recorded, "take")


@pytest.mark.parametrize(
    ("name", "cause"), [("a.txt", "End its name"), ("missing/a.png", "Cannot write"), ("folder.png", "Cannot write")]
)
def test_bad_path_is_refused(tmp_path, name, cause):
    (tmp_path / "folder.png").mkdir()
    with pytest.raises(InputError, match=cause):
        check_plot(tmp_path / name)


def test_without_matplotlib_the_demo_names_the_extra_and_starts_nothing(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.setattr(subprocess.Popen, "__init__", lambda *_, **__: pytest.fail("the service was started"))
    assert main(["demo", "--plot", str(tmp_path / "a.png")]) == 2
    assert "pip install matplotlib" in capsys.readouterr().err
