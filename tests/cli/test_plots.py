"""Pictures show what the report says, in every format, and refuse before any work is done."""

import subprocess
import sys
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread

from wallsense.cli.main import main
from wallsense.cli.plots import style
from wallsense.cli.plots.pictures import check_plot, plot_analysis, plot_calibration
from wallsense.cli.plots.report import draw_plan
from wallsense.drivers.cards.virtual.backend import VirtualBackend
from wallsense.drivers.cards.virtual.device import VirtualDevice
from wallsense.drivers.cards.virtual.room import living_room
from wallsense.dsp.device import Calibration
from wallsense.dsp.errors import InputError
from wallsense.dsp.pipeline import analyse
from wallsense.dsp.preparation import prepare
from wallsense.dsp.report import Report, Wall
from wallsense.dsp.settings import Settings
from wallsense.dsp.sweep import TAIL_S, exponential_sweep
from wallsense.dsp.take import Take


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


def test_calibration_picture(words_in):
    checks = [(Wall(0.5, 0), Wall(0.502, 359)), (Wall(0.5, 180), None)]
    words = words_in(plot_calibration, VirtualDevice(sample_rate=16_000).model(24), {"1": checks})
    assert all(expected in words for expected in ("4 kHz", "not found", "distance (mm)"))
    assert "8 kHz" not in words


def test_calibration_picture_says_what_the_profile_lacks(words_in):
    words = words_in(plot_calibration, VirtualDevice().model().with_loudspeaker(calibration=Calibration()), {})
    assert all(expected in words for expected in ("no directivity", "no direct path", "no take"))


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
