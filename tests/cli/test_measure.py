"""`wallsense measure` and `wallsense demo`."""

import json
import stat
import sys
from importlib.metadata import version
from types import SimpleNamespace

import pytest
from running_service import CORNER, IDLE, VIRTUAL, assert_walls, running_service, service_folder, wallsense
from scipy.signal import fftconvolve

from wallsense.cli.main import main
from wallsense.drivers.cards.virtual.backend import VirtualBackend
from wallsense.drivers.cards.virtual.room import living_room
from wallsense.dsp.bass.measurement import THROUGH_CORRECTION
from wallsense.dsp.correction.biquad import impulse_response
from wallsense.dsp.correction.equaliser import Correction

PNG = b"\x89PNG"


@pytest.fixture
def run(capsys):
    """Run the command in this process, so that the compiled code is loaded only once."""

    def run(*words):
        status = main([str(word) for word in words])
        return status, *capsys.readouterr()

    return run


def repeat_analysis(run, folder, monkeypatch):
    manifest = json.loads((folder / "measurement.json").read_text())
    monkeypatch.chdir(folder)
    assert (manifest["format"], manifest["version"]) == (1, version("wallsense"))
    return manifest["outcome"], json.loads(run(*manifest["command"][1:], "--json")[1])


def test_it_goes_through_a_running_service_unless_it_needs_the_audio(run, tmp_path):
    with running_service(IDLE) as service:
        status, output, _ = run("measure", "--json", "--control", service.control, "--level", "-30")
        assert (status, json.loads(output)["sequence"], json.loads(output)["level_dbfs"]) == (0, 1, -30)

        status, output, _ = run(
            "measure", "--config", service.config, "--save", tmp_path / "take", "--plot", tmp_path / "p.png"
        )
        assert status == 0
        assert "corner" in output
        assert (tmp_path / "p.png").read_bytes().startswith(PNG)
        assert stat.S_IMODE((tmp_path / "take").stat().st_mode) == 0o700
        assert service.status()["sequence"] == 1

        reply = service.ask("latest", save=str(tmp_path / "asked"), plot=str(tmp_path / "asked.png"))
        assert len(reply.pop("bass")) <= 64
        assert len(json.dumps(reply)) < 2000  # no room for audio
        assert sorted(path.name for path in tmp_path.iterdir()) == ["p.png", "take"]


@pytest.mark.parametrize(
    "settings", [{}, {"sweep.count": 3, "analysis.temperature_c": 24, "analysis.max_distance_m": 1.5}]
)
def test_analyze_reproduces_a_saved_report(run, tmp_path, monkeypatch, settings):
    with service_folder(VIRTUAL | settings) as service:
        status, output, _ = run("measure", "--json", "--config", service.config, "--save", tmp_path)
    assert status == 0
    assert_walls(report := json.loads(output), CORNER)
    saved, repeated = repeat_analysis(run, tmp_path, monkeypatch)
    assert saved == report
    assert repeated | {"source": "sweep"} | {key: report[key] for key in ("level_dbfs", "tried_dbfs")} == report


def test_folder_that_was_open_to_all_is_closed_before_it_gets_sound(run, tmp_path):
    tmp_path.chmod(0o755)
    with service_folder() as service:
        assert run("measure", "--config", service.config, "--save", tmp_path)[0] == 0
    assert [stat.S_IMODE(path.stat().st_mode) for path in (tmp_path, tmp_path / "take_1.wav")] == [0o700, 0o600]


def test_saved_take_that_passed_through_the_filter_replays_with_that_filter(run, tmp_path, monkeypatch):
    with running_service() as service:
        fir = impulse_response(Correction.from_json(service.wait_for("correction")), 48_000)
        card = VirtualBackend(room=living_room(*CORNER))

        def through_the_player(excitation, tail_s):
            return card.play_and_record(fftconvolve(excitation, fir)[: len(excitation)].astype("float32"), tail_s)

        player = SimpleNamespace(play_and_record=through_the_player)
        monkeypatch.setattr("wallsense.daemon.worker.measurement.open_backend", lambda *_: player)
        assert run("measure", "--config", service.config, "--save", tmp_path)[0] == 0
    saved, repeated = repeat_analysis(run, tmp_path, monkeypatch)
    assert THROUGH_CORRECTION in saved["warnings"]
    assert repeated["bass"] == saved["bass"] != []


def test_failed_measurement_is_saved_and_drawn_too(run, tmp_path, monkeypatch):
    with service_folder(VIRTUAL | {"virtual.noise_dbfs": 0}) as service:
        files = ("--save", tmp_path, "--plot", plot := service.folder / "refused.svg")
        status, output, errors = run("measure", "--json", "--config", service.config, *files)
        assert "clipped" in plot.read_text()
    assert (status, json.loads(output)["error"]["code"]) == (1, "clipped")
    assert "Saved in" in errors
    assert [outcome["error"]["code"] for outcome in repeat_analysis(run, tmp_path, monkeypatch)] == ["clipped"] * 2


def test_plot_that_cannot_be_written_does_not_cost_the_report(run, tmp_path):
    (tmp_path / "plot.png").symlink_to("/dev/full")
    with service_folder() as service:
        status, output, errors = run("measure", "--json", "--config", service.config, "--plot", tmp_path / "plot.png")
    assert (status, "[cannot_write]" in errors) == (2, True)
    assert_walls(json.loads(output), CORNER)


def test_refusals_come_before_any_sweep(run, tmp_path, monkeypatch):
    monkeypatch.setattr("wallsense.daemon.config.INSTALLED_CONFIG", tmp_path / "none.toml")
    monkeypatch.setattr("wallsense.daemon.worker.measurement.open_backend", None)
    monkeypatch.chdir(tmp_path)
    with service_folder() as service:
        for words, expected_status, code in [
            (["--save", "take"], 2, "no_config"),
            (["--control", service.control], 1, "no_service"),
            (["--config", service.config, "--save", service.folder], 2, "cannot_write"),
            (["--config", service.config, "--plot", "no/p.png"], 2, "cannot_write"),
        ]:
            status, _, errors = run("measure", *words)
            assert (status, f"[{code}]" in errors) == (expected_status, True), errors


def test_demo_finds_the_true_walls_and_draws_them(tmp_path):
    done = wallsense("demo", "--plot", tmp_path / "demo.png")
    assert done.returncode == 0, done.stderr
    rows = [line.split() for line in done.stdout.splitlines() if " mm, " in line]
    assert [(row[1], row[4]) for row in rows] == [("0.420", "170.0"), ("0.850", "260.0")]
    assert_walls(
        {"walls": [{"distance_m": float(r[6]), "azimuth_deg": float(r[9])} for r in rows]}, [(0.42, 170), (0.85, 260)]
    )
    assert (tmp_path / "demo.png").read_bytes().startswith(PNG)


def test_demo_tells_of_a_service_that_dies_after_a_long_silence(tmp_path, monkeypatch, capsys):
    python = tmp_path / "python"
    python.write_text("#!/bin/sh\nsleep 6\necho 'out of memory' >&2\nexit 1\n")
    python.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(python))
    assert main(["demo"]) == 1
    assert "The service ended early: out of memory" in capsys.readouterr().err
