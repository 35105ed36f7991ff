"""`wallsense init --from`, by which the installer takes over a trial folder."""

import shutil
import stat

import numpy as np
import pytest
from paths import PROFILE_FORMAT_1

from wallsense.calibration.profile import load_profile
from wallsense.cli.main import main
from wallsense.daemon.config import load_config
from wallsense.daemon.level import KnownLevel
from wallsense.daemon.protocol.endpoints import make_keys, read_pair

BY_LINES = """profile = "mine/device.toml"
state_dir = "here"
[sweep]
level_dbfs = -31  # the neighbours
[zmq]
publish = "ipc://a.sock"
control = "tcp://127.0.0.1:5599"
keys = "secrets"
[follow]
output = "out/filter.yml"
"""
INLINE = """profile = "mine/device.toml"
"state_dir" = "here"
sweep.level_dbfs = -31  # the neighbours
zmq = {publish = "ipc://a.sock", control = "tcp://127.0.0.1:5599", keys = "secrets"}
follow.output = "out/filter.yml"
"""


@pytest.fixture
def trial(tmp_path):
    shutil.copytree(PROFILE_FORMAT_1, tmp_path / "trial/mine")
    make_keys(tmp_path / "trial/secrets", "client")
    (tmp_path / "trial/wallsense.toml").write_text(BY_LINES)
    (tmp_path / "trial/out").mkdir()
    (tmp_path / "trial/out/filter.yml").write_text("# my crossover")
    return tmp_path / "trial"


@pytest.mark.parametrize("text", [BY_LINES, INLINE], ids=["by lines", "inline"])
def test_copy_works_with_the_trial_gone(trial, tmp_path, text):
    (trial / "wallsense.toml").write_text(text, "utf-16")
    secret = read_pair(trial / "secrets/service.key_secret")[1]
    home = tmp_path / "etc"
    assert main(["init", str(home), "--from", str(trial)]) == 0
    shutil.rmtree(trial)
    config = load_config(home / "wallsense.toml")
    assert (config.sweep.level_dbfs, str(config.zmq.control)) == (-31, "tcp://127.0.0.1:5599")
    assert (config.state_dir, config.zmq.publish.path) == (home / "state", home / "walls.sock")
    assert config.follow.output == home / "filter.yml"
    assert config.follow.output.read_text() == "# my crossover"
    assert read_pair(config.zmq.keys / "service.key_secret")[1] == secret
    assert stat.S_IMODE((config.zmq.keys / "service.key_secret").stat().st_mode) == 0o600
    carried, original = (load_profile(path) for path in (config.profile, PROFILE_FORMAT_1 / "device.toml"))
    np.testing.assert_array_equal(
        carried.model.loudspeaker.calibration.pickup, original.model.loudspeaker.calibration.pickup
    )
    assert carried.channels == original.channels
    assert "level_dbfs = -31  # the neighbours\n" in config.path.read_text()


def test_what_is_replaced_is_kept_and_a_second_run_changes_nothing(trial, tmp_path):
    main(["init", str(home := tmp_path / "etc")])
    make_keys(home / "keys", "phone")
    before = {name: (home / name).read_bytes() for name in ("wallsense.toml", "device.toml", "keys/phone.key")}
    for _ in range(2):
        assert main(["init", str(home), "--from", str(trial)]) == 0
    kept = ("wallsense.old-1.toml", "device.old-1.toml", "keys.old-1/phone.key")
    assert [(home / name).read_bytes() for name in kept] == list(before.values())
    assert not [*home.glob("*old-2*"), *home.glob("keys/phone*")]


def test_house_curve_and_the_sweeps_level_come_along(trial, tmp_path):
    (curve := tmp_path / "my curve.txt").write_text("80 2\n200 0\n")
    (trial / "wallsense.toml").write_text(f'{BY_LINES}[correction]\nhouse_curve = "../my curve.txt"\n')
    KnownLevel().remember(load_config(trial / "wallsense.toml"), -41)
    home = tmp_path / "etc"
    assert main(["init", str(home), "--from", str(trial)]) == 0
    config = load_config(home / "wallsense.toml")
    assert config.correction.house_curve.parent == home
    assert config.correction.house_curve.read_bytes() == curve.read_bytes()
    assert KnownLevel().recall(config) == -41


def test_trial_that_does_not_work_changes_nothing(trial, tmp_path, capsys):
    (trial / "mine/pickup.wav").unlink()
    assert main(["init", str(tmp_path / "etc"), "--from", str(trial)]) == 2
    assert "pickup.wav" in capsys.readouterr().err
    assert not (tmp_path / "etc").exists()
