"""`wallsense analyze`, on files as people save them."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import soundfile
from scipy.signal import lfilter, resample_poly

from wallsense.calibration.profile import Profile, save_profile
from wallsense.cli.main import main
from wallsense.drivers.cards.virtual.acoustics import impulse_responses
from wallsense.drivers.cards.virtual.backend import VirtualBackend
from wallsense.drivers.cards.virtual.device import VirtualDevice
from wallsense.drivers.cards.virtual.room import living_room
from wallsense.dsp.pipeline import locate_walls
from wallsense.dsp.sweep import exponential_sweep
from wallsense.dsp.take import Take

RATE = 48_000
WALLS = ((0.45, 160.0), (1.1, 250.0))
SAME = (0.001, 0.5)
DEVICE, ROOM = VirtualDevice(), living_room(*WALLS)
BACKEND = VirtualBackend(DEVICE, ROOM)
SWEEP = exponential_sweep(RATE)


@pytest.fixture(scope="module")
def take():
    return BACKEND.play_and_record(SWEEP, 0.5)


@pytest.fixture(scope="module")
def originals(tmp_path_factory, take):
    folder = tmp_path_factory.mktemp("analyze")
    save_profile(Profile.of(DEVICE.model(24)), folder / "device.toml")
    soundfile.write(folder / "sweep.wav", SWEEP, RATE, "FLOAT")
    soundfile.write(folder / "take.wav", take.T, RATE, "FLOAT")
    return folder


@pytest.fixture
def analyze(originals, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(originals, tmp_path / "work"))

    def run(*words, played=("--excitation", "sweep.wav")):
        status = main(["analyze", "--json", "--profile", "device.toml", *played, *words])
        return status, [json.loads(line) for line in capsys.readouterr().out.splitlines()]

    return run


@pytest.fixture(scope="module")
def clean(take):
    """The walls in the take before it was ever a file."""
    report = locate_walls(Take(take, SWEEP, RATE), DEVICE.model(24))
    return [(wall.distance_m, wall.azimuth_deg) for wall in report.walls]


def assert_walls(outcome, walls=WALLS, within=(0.01, 5.0)):
    status, (report,) = outcome
    assert status == 0, report
    found = np.array([(wall["distance_m"], wall["azimuth_deg"]) for wall in report["walls"]])
    assert found.shape == np.shape(walls), report
    assert (np.abs(found - walls) < within).all(), report


@pytest.mark.parametrize(
    ("name", "container", "subtype"),
    [
        ("a.wav", "WAV", "PCM_16"),
        ("a.wav", "WAV", "PCM_24"),
        ("a.wav", "WAV", "PCM_32"),
        ("a.wav", "WAV", "DOUBLE"),
        ("Å b.WAV", "WAVEX", "PCM_24"),
        ("a.flac", "FLAC", "PCM_24"),
        ("a.raw", "RF64", "FLOAT"),
    ],
)
def test_every_format_gives_the_walls(analyze, take, clean, name, container, subtype):
    soundfile.write(name, take.T, RATE, subtype, format=container)
    assert_walls(analyze(name), clean, SAME)


CHANGES = {
    "inverted": lambda take: (-take, RATE),
    "dc offset": lambda take: (take + np.linspace(-0.1, 0.2, 6)[:, None], RATE),
    "silence first": lambda take: (np.pad(take, ((0, 0), (5 * RATE, RATE))), RATE),
    "spare channels": lambda take: (np.vstack([take, np.resize(SWEEP, take.shape[1]), 0 * take[0]]), RATE),
    "32 kHz": lambda take: (resample_poly(take, 2, 3, axis=1), 32_000),
    "44.1 kHz": lambda take: (resample_poly(take, 147, 160, axis=1), 44_100),
    "96 kHz": lambda take: (resample_poly(take, 2, 1, axis=1), 96_000),
}


@pytest.mark.parametrize("change", CHANGES)
def test_ordinary_changes_give_the_same_walls(analyze, take, clean, change):
    samples, rate = CHANGES[change](take)
    soundfile.write("changed.wav", samples.T, rate, "PCM_24")
    assert_walls(analyze("changed.wav"), clean, SAME)


def test_excitation_may_be_stereo_padded_and_at_another_rate(analyze, clean):
    padded = np.pad(resample_poly(SWEEP, 147, 160), (44_100, 88_200))
    soundfile.write("sweep.wav", np.stack([padded, 0 * padded], 1), 44_100, "PCM_24")
    assert_walls(analyze("take.wav"), clean, SAME)


def test_any_programme_serves_as_the_excitation(analyze):
    programme = lfilter([0.02], [1, -0.9], np.random.default_rng(0).standard_normal(3 * RATE))
    soundfile.write("music.flac", programme, RATE, "PCM_24")
    soundfile.write("heard.wav", BACKEND.play_and_record(programme, 0.5).T, RATE, "FLOAT")
    assert_walls(analyze("heard.wav", played=("--excitation", "music.flac")))


def test_impulse_responses_at_another_rate(analyze):
    soundfile.write("ir.wav", resample_poly(impulse_responses(DEVICE, ROOM), 147, 160, axis=1).T, 44_100, "FLOAT")
    assert_walls(analyze("ir.wav", played=["--impulse-response"]))


def test_temperature_is_used(analyze):
    hot = VirtualBackend(DEVICE, replace(ROOM, temperature_c=40.0))
    soundfile.write("hot.wav", hot.play_and_record(SWEEP, 0.5).T, RATE, "FLOAT")
    assert_walls(analyze("hot.wav", "--temperature", "40"))


def test_max_distance_is_used(analyze):
    assert_walls(analyze("take.wav", "--max-distance", "0.8"), WALLS[:1])


def test_combined_sweeps_give_one_report_despite_a_bad_one(analyze, take):
    soundfile.write("clipped.wav", (take * 50).T, RATE, "PCM_16")
    soundfile.write("again.wav", BACKEND.play_and_record(SWEEP, 0.5).T, RATE, "PCM_24")
    outcome = analyze("--combine", "take.wav", "clipped.wav", "again.wav")
    assert_walls(outcome)
    assert "1 of 3" in outcome[1][0]["warnings"][0]


def test_bad_file_gives_an_error_line_and_the_rest_go_on(analyze, take):
    soundfile.write("clipped.wav", 50 * resample_poly(take, 147, 160, axis=1).T, 44_100, "PCM_16")
    soundfile.write("stereo.wav", take[:2].T, RATE)
    names = ["clipped.wav", "none.wav", "take.wav", "stereo.wav", "device.toml"]
    status, lines = analyze(*names)
    assert [line["source"] for line in lines] == names
    codes = [line["error"]["code"] if "walls" not in line else None for line in lines]
    assert codes == ["clipped", "file_missing", None, "channel_count", "bad_audio"]
    assert status == 2
    assert analyze("clipped.wav", "take.wav")[0] == 1


@pytest.mark.parametrize(
    "words", [("--plot", "a.png", "take.wav"), ("--max-distance", "nan"), ("--temperature", "293")]
)
def test_wrong_usage_prints_no_report(analyze, words):
    assert analyze(*words, "take.wav") == (2, [])


def test_plot_is_written(analyze, tmp_path):
    assert_walls(analyze("take.wav", "--plot", str(tmp_path / "plan.png")))
    assert (tmp_path / "plan.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("plot", ["nowhere/plan.png", "full.png"])
def test_plot_that_cannot_be_written_does_not_cost_the_report(analyze, tmp_path, plot):
    (tmp_path / "work/full.png").symlink_to("/dev/full")
    status, reports = analyze("take.wav", "--plot", plot)
    assert status == 2
    assert_walls((0, reports))


def test_refused_take_gets_a_picture_and_the_same_failure_even_if_that_cannot_be_written(analyze, take):
    soundfile.write("loud.wav", (100 * take).clip(-1, 1).T, RATE, "FLOAT")
    refused = analyze("loud.wav")
    assert (refused[0], refused[1][0]["error"]["code"]) == (1, "clipped")
    assert analyze("loud.wav", "--plot", "why.svg") == analyze("loud.wav", "--plot", "nowhere/why.svg") == refused
    assert all(words in Path("why.svg").read_text() for words in ("clips on microphone", "microphone 5: 0 dBFS"))


def test_folder_of_mono_files_gives_the_report_of_one_file(analyze, take, tmp_path):
    (folder := tmp_path / "tracks").mkdir()
    for number, track in enumerate(take, 7):
        soundfile.write(folder / f"Audio {number}.wav", track, RATE, "FLOAT")
    status, (tracks, whole) = analyze(str(folder), "take.wav")
    assert (status, tracks | {"source": "take.wav"}) == (0, whole)


def test_table_is_for_people_and_keeps_a_name_from_steering_the_terminal(analyze, capsys):
    shutil.copy("take.wav", "a\x1b[2J.wav")
    assert main(["analyze", "--profile", "device.toml", "--excitation", "sweep.wav", "a\x1b[2J.wav", "none.wav"]) == 2
    printed = capsys.readouterr()
    title, _, first, second, *_ = printed.out.splitlines()
    assert title == r"a\x1b[2J.wav: in a corner"
    assert [float(row.split()[0]) for row in (first, second)] == pytest.approx([0.45, 1.1], abs=0.005)
    assert ("back" in first, "right" in second) == (True, True)
    assert "none.wav" in printed.err
