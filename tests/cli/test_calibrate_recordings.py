"""`wallsense calibrate` on a folder of takes."""

import json
import shutil

import numpy as np
import pytest
import soundfile
from calibration_takes import DEVICE, GEOMETRY, RATE, SWEEP, TRUE_WALLS, assert_finds, take_before

from wallsense.calibration.profile import Profile, load_profile, save_profile
from wallsense.cli.main import main
from wallsense.dsp.resampling import resample


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recorded")
    (folder / "takes").mkdir()
    save_profile(Profile.of(GEOMETRY), folder / "geometry.toml")
    soundfile.write(folder / "sweep.wav", SWEEP, RATE, "FLOAT")
    takes = {"open": take_before()} | {f"wall_{a:03}": take_before(wall) for a, wall in TRUE_WALLS.items()}
    for name, take in takes.items():
        soundfile.write(folder / "takes" / f"{name}.wav", take.recording.T, RATE, "PCM_24")
    return folder


@pytest.fixture
def folder(recorded, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(recorded, tmp_path / "work"))
    return tmp_path / "work"


def calibrate(options="--wall-distance 0.5"):
    fixed = "calibrate --geometry geometry.toml --excitation sweep.wav --takes takes --output device.toml"
    return main([*fixed.split(), *options.split()])


def keep_only(folder, *azimuths):
    for file in (folder / "takes").glob("wall_*"):
        if int(file.stem[5:]) not in azimuths:
            file.unlink()


def test_profile_passes_finds_walls_and_keeps_the_one_it_replaces(folder, capsys):
    shutil.copy("geometry.toml", "device.toml")
    assert calibrate("--wall-distance 0.5 --json --plot fit.png") == 0
    result = json.loads(capsys.readouterr().out)
    assert result["verdict"] == "pass"
    assert [take["azimuth_deg"] for take in result["takes"]] == list(TRUE_WALLS)
    assert result["figures"]["found"]["value"] == 12
    assert (folder / result["kept"]).read_bytes() == (folder / "geometry.toml").read_bytes()
    assert (folder / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert_finds(load_profile("device.toml").model, (0.9, 164.0))


def test_wrong_tape_fails_says_the_true_distance_and_leaves_the_profile(folder, capsys):
    keep_only(folder, 0, 90, 180, 270)
    (folder / "device.toml").write_text("# mine\n")
    assert calibrate("--wall-distance 0.39") == 1
    printed = capsys.readouterr().out
    assert "The wall sounds 0.50 m away, not 0.39 m" in printed
    assert "FAIL" in printed
    assert (folder / "device.toml").read_text() == "# mine\n"
    assert load_profile("device.failed.toml").model.loudspeaker.calibration.pickup is not None


def test_takes_at_another_rate_inverted_and_with_a_spare_channel(folder):
    keep_only(folder, 0, 60, 120, 180, 240, 300)
    for file in list((folder / "takes").iterdir()):
        samples = np.pad(0.01 - resample(soundfile.read(file)[0].T, RATE, 44_100), ((0, 1), (0, 0)))
        soundfile.write(file.with_name(f"{file.stem.upper()}.flac"), samples.T, 44_100, "PCM_24")
        file.unlink()
    assert calibrate() == 0
    assert_finds(load_profile("device.toml").model, (1.0, 60.0))


def test_swapped_takes_are_both_named_and_nothing_is_written(folder, capsys):
    keep_only(folder, 0, 90, 180, 270)
    for old, new in (("090", "x"), ("270", "090"), ("x", "270")):
        (folder / f"takes/wall_{old}.wav").rename(folder / f"takes/wall_{new}.wav")
    assert calibrate("--wall-distance 0.5 --plot why.svg") == 1
    assert "wall_090.wav: refused [wrong_way_round]" in (folder / "why.svg").read_text()
    message = capsys.readouterr().err
    assert "wall_090.wav: The wall is heard at about 27" in message
    assert "wall_270.wav (wrong_way_round)" in message
    assert not list(folder.glob("device*"))


def test_quick_form_says_what_it_loses(folder, capsys):
    assert calibrate("--quick") == 0
    assert "A model stands in for the directivity" in capsys.readouterr().out
    model = load_profile("device.toml").model
    assert model.loudspeaker.calibration.directivity is None
    assert_finds(model, (1.1, 60.0), within_m=0.04, within_deg=5)


def test_import_from_a_folder_timed_by_one_take(folder):
    keep_only(folder, 0)
    (folder / "polar").mkdir()
    for step, response in enumerate(DEVICE.model(12).loudspeaker.calibration.directivity):
        soundfile.write(folder / "polar" / f"{-30 * step % 360}.wav", np.pad(response, 333), RATE, "FLOAT")
    assert calibrate("--wall-distance 0.5 --directivity polar --clockwise") == 0
    assert_finds(load_profile("device.toml").model, (0.9, 164.0))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("", "Give --wall-distance"),
        ("--wall-distance 500", "in metres"),
        ("--wall-distance nan", "in metres"),
        ("--wall-distance 0.5 --temperature 68", "degrees Celsius"),
        ("--wall-distance 0.5 --level -20", "--level does not go with --takes"),
        ("--wall-distance 0.5 --clockwise", "--clockwise needs --directivity"),
        ("--wall-distance 0.5 --output nowhere/device.toml", "Cannot write"),
        ("--wall-distance 0.5 --takes .", "no open.wav"),
        ("--wall-distance 0.5 --directivity sweep.wav", "it holds one angle"),
    ],
)
def test_wrong_usage_is_named(folder, capsys, options, words):
    assert calibrate(options) == 2
    assert words in capsys.readouterr().err


@pytest.mark.parametrize(("name", "words"), [("wall_30.flac", "the same take"), ("wall-left.wav", "gives no azimuth")])
def test_misnamed_take_is_not_passed_over(folder, capsys, name, words):
    (folder / "takes" / name).touch()
    assert calibrate() == 2
    assert words in capsys.readouterr().err
