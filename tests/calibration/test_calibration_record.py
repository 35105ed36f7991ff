"""A calibration knows the geometry and the kind of device that it was made for."""

import json
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import soundfile
from paths import PROFILE_FORMAT_1

from wallsense.calibration.level_search import LevelSearch
from wallsense.calibration.procedure.steps import SavedTakes
from wallsense.calibration.profile import load_profile, save_profile
from wallsense.cli.main import main
from wallsense.daemon.config import load_config
from wallsense.daemon.worker.measurement import Measurement, open_backend
from wallsense.dsp.errors import InputError


@pytest.fixture
def path(tmp_path):
    save_profile(load_profile(PROFILE_FORMAT_1 / "device.toml"), tmp_path / "device.toml")
    return tmp_path / "device.toml"


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("[0.01, 0.0, -0.08]", "[0.06, 0.0, -0.08]", "loudspeaker at [0.01, 0.0, -0.08] m, but now"),
        ("-0.08]", "-0.077]", "position as [0.01, 0.0, -0.077] m"),
        ("[-0.02, 0.035, 0.0]", "[-0.02, 0.038, 0.0]", "microphone 1 at [-0.02, 0.035, 0.0] m"),
        ("\n]\nchannels = [3, 1, 2]", "[0, 0, 0]]\nchannels = [3, 1, 2, 0]", "3 microphones, but now lists 4"),
    ],
)
def test_geometry_edited_after_calibrating_is_refused_but_can_be_calibrated_again(path, old, new, words):
    edit(path, old, new)
    with pytest.raises(InputError, match=re.escape(words)) as caught:
        load_profile(path)
    assert caught.value.code == "stale_calibration"
    assert load_profile(path, calibrated=False).model.loudspeaker.calibration.direct_path is None


@pytest.mark.parametrize(("old", "new"), [("-0.08]", "-0.0804]"), ("[3, 1, 2]", "[0, 1, 2]"), ("16000", "48000")])
def test_rounding_rewiring_and_another_rate_keep_the_calibration(path, old, new):
    edit(path, old, new)
    assert load_profile(path).model.loudspeaker.calibration.direct_path is not None


def test_profile_with_no_record_is_taken_on_trust(tmp_path):
    edit(path := shutil.copytree(PROFILE_FORMAT_1, tmp_path / "old") / "device.toml", "-0.08]", "-0.05]")
    profile = load_profile(path)
    assert (profile.model.loudspeaker.position_m[2], profile.virtual) == (-0.05, False)


def test_import_alone_replaces_a_stale_calibration(path, capsys):
    edit(path, "-0.08]", "-0.05]")
    (polar := path.parent / "polar").mkdir()
    for angle in (0, 90, 180):
        soundfile.write(polar / f"{angle}.wav", np.eye(400)[100 + angle // 10] * (0.9 - angle / 400), 48_000)
    assert main(["calibrate", "--geometry", str(path), "--directivity", str(polar), "--no-takes"]) == 0
    assert "another geometry" in capsys.readouterr().out
    assert load_profile(path).model.loudspeaker.calibration.direct_path is None


def test_virtual_calibration_does_not_pass_for_a_real_one(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["init", "--virtual"]) == 0
    assert main(["calibrate", "--quick", "--yes", "--level", "-20"]) == 0
    assert "of a virtual device" in capsys.readouterr().out
    config, profile = load_config("wallsense.toml"), load_profile("device.toml")
    (measurement := Measurement(config, profile, LevelSearch())).record(open_backend(config, profile))
    soundfile.write("take.wav", measurement.recordings[0].T, 48_000, "FLOAT")
    soundfile.write("sweep.wav", measurement.excitation, 48_000, "FLOAT")
    assert main(["analyze", "--json", "--profile", "device.toml", "--excitation", "sweep.wav", "take.wav"]) == 0
    assert any("virtual room" in warning for warning in json.loads(capsys.readouterr().out)["warnings"])

    edit(Path("wallsense.toml"), 'backend = "virtual"', 'backend = "portaudio"')
    with pytest.raises(InputError, match="on the real device") as caught:
        open_backend(load_config("wallsense.toml"), profile)
    assert caught.value.code == "virtual_calibration"


def test_virtual_takes_stay_virtual_when_kept_or_resumed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    main(["init", "--virtual"])
    assert main(["calibrate", "--quick", "--yes", "--level", "-20", "--keep-takes", "kept"]) == 0
    assert main(["calibrate", "--takes", "kept", "--output", "again.toml"]) == 0
    assert load_profile("again.toml").virtual
    profile = replace(load_profile("device.old-1.toml"), virtual=True)
    assert SavedTakes(Path("kept"), profile).resumable()
    assert not SavedTakes(Path("kept"), replace(profile, virtual=False)).resumable()
    edit(Path("kept/resume.json"), ', "virtual": true', "")
    assert SavedTakes(Path("kept"), profile).resumable()
