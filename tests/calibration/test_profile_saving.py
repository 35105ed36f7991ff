"""Saving a profile loses nothing, whenever it is cut short."""

import os
import shutil
import tomllib
from dataclasses import replace

import numpy as np
import pytest
import soundfile
from paths import PROFILE_FORMAT_1

from wallsense.calibration.profile import load_profile, save_profile
from wallsense.drivers.cards.boards import BOARDS
from wallsense.dsp.errors import InputError

OLD = load_profile(PROFILE_FORMAT_1 / "device.toml")


def louder(gain):
    """The stored profile, with its responses scaled and another temperature. A gain of 1 leaves it as it is."""
    calibration = OLD.model.loudspeaker.calibration
    scaled = {key: gain * getattr(calibration, key) for key in ("directivity", "direct_path", "pickup")}
    return replace(
        OLD, model=OLD.model.with_loudspeaker(calibration=replace(calibration, temperature_c=22.5 + gain - 1, **scaled))
    )


def contents(profile):
    """What a profile says, as plain values that can be compared."""
    model, calibration = profile.model, profile.model.loudspeaker.calibration
    arrays = (
        model.microphones_m.round(7),
        model.loudspeaker.position_m,
        calibration.directivity,
        calibration.direct_path,
        calibration.pickup,
    )
    numbers = (model.sample_rate, calibration.origin_sample, calibration.temperature_c, calibration.parallax)
    return profile.board, profile.channels, numbers, [np.asarray(array).tolist() for array in arrays]


@pytest.fixture
def path(tmp_path):
    return shutil.copytree(PROFILE_FORMAT_1, tmp_path / "device") / "device.toml"


def test_every_replaced_profile_stays_loadable(path):
    text = path.read_bytes()
    first, second = save_profile(louder(2), path), save_profile(louder(3), path)
    assert first.read_bytes() == text
    assert [contents(load_profile(p)) for p in (first, second, path)] == [contents(louder(n)) for n in (1, 2, 3)]
    assert save_profile(louder(3), path) is None


@pytest.mark.parametrize("board", BOARDS)
def test_board_and_wiring_survive(tmp_path, board):
    (tmp_path / "a.toml").write_text(f'array.board = "{board}"\nloudspeaker.channels = [1]')
    profile = load_profile(tmp_path / "a.toml")
    assert save_profile(profile, tmp_path / "b.toml") is None
    assert contents(load_profile(tmp_path / "b.toml")) == contents(profile)


def test_bass_model_survives_even_as_numpy_numbers(path):
    sections = {f"{name}_hz": np.float64(50) for name in ("cone", "port", "filter", "capsules")}
    dampings = {f"{name}_damping": np.float32(1.5) for name in ("cone", "port", "filter")}
    bass_model = sections | dampings | {"notch_hz_squared": 0}
    calibration = replace(OLD.model.loudspeaker.calibration, bass_model=bass_model, bass_obstacle="compressor")
    save_profile(replace(OLD, model=OLD.model.with_loudspeaker(calibration=calibration)), path)
    loaded = load_profile(path).model.loudspeaker.calibration
    assert (loaded.bass_model, loaded.bass_obstacle) == (bass_model, "compressor")


def test_crash_at_any_step_leaves_the_old_profile_or_the_new(path):
    outcomes = []
    for flush in range(1, 11):  # five files, and their folder after each
        copy = shutil.copytree(path.parent, path.parent.with_name(str(flush))) / path.name
        if not (pid := os.fork()):
            countdown = iter(range(flush - 1, -1, -1))
            os.fsync = lambda _, countdown=countdown: next(countdown) or os._exit(9)
            try:
                save_profile(louder(2), copy)
            finally:
                os._exit(0)
        assert os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]) == 9
        outcomes.append(contents(load_profile(copy)))
    assert outcomes == [contents(OLD)] * 9 + [contents(louder(2))]


def test_folder_that_cannot_be_written_is_named(tmp_path):
    with pytest.raises(InputError, match=r"Cannot write .*nowhere"):
        save_profile(OLD, tmp_path / "nowhere" / "device.toml")


@pytest.mark.parametrize("key", ["direct_path", "directivity", "pickup"])
def test_a_damaged_stretch_of_a_calibration_file_is_named(path, key):
    save_profile(louder(2), path)
    file = path.with_name(tomllib.loads(path.read_text())["calibration"][key])
    file.write_bytes(file.read_bytes()[:-64] + b"\x3c" * 64)
    with pytest.raises(InputError, match=f"{file.name}, which is damaged.*{key}_checksum"):
        load_profile(path)


def test_a_calibration_file_saved_again_with_the_same_samples_passes_its_checksum(path):
    save_profile(louder(2), path)
    file = path.with_name(tomllib.loads(path.read_text())["calibration"]["direct_path"])
    soundfile.write(file, *soundfile.read(file), "DOUBLE", format="RF64")
    assert contents(load_profile(path)) == contents(louder(2))
