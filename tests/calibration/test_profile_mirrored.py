"""ReSpeaker profiles from 0.1, whose presets were mirrored.

Each stored calibration was made by `wallsense init` and `wallsense calibrate --takes` of release 2bf4acb, or of
9459b4d where its name says so. The takes came from a virtual device that is wired as the board's maker draws it.
"""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from paths import DATA
from walls_helpers import assert_walls, take_in

from wallsense.calibration.profile import load_profile, save_profile
from wallsense.drivers.cards.virtual.device import BOX, VirtualDevice
from wallsense.drivers.cards.virtual.room import living_room
from wallsense.dsp.errors import InputError
from wallsense.dsp.geometry import heading
from wallsense.dsp.pipeline import locate_walls

CALIBRATED, BARE = DATA / "respeaker-0.1", DATA / "boards-2bf4acb"
ROOM = living_room((0.5, 290), (0.8, 20))


def ring(board, turn_deg=0.0, sign=1):
    """The positions [microphones, 3] in the maker's drawing, turned anticlockwise. `sign=-1` turns the board over."""
    if "6mic" in board:
        return 0.0463 * heading(turn_deg + sign * (240.0 - 60 * np.arange(6)))
    return 0.033 * np.sqrt(2) * heading(turn_deg + sign * (45.0 - 90 * np.arange(4)))


@pytest.fixture
def stored(tmp_path):
    def copy(name, inlets=None):
        path = shutil.copytree(CALIBRATED / name, tmp_path / name) / "device.toml"
        if inlets:
            path.write_text(path.read_text().replace("[array]", f'[array]\ninlets = "{inlets}"'))
        return path

    return copy


@pytest.fixture
def written(tmp_path):
    def load(array, board="respeaker-xvf3800"):
        (path := tmp_path / "device.toml").write_text(f'[array]\nboard = "{board}"\n{array}\n')
        return load_profile(path)

    return load


@pytest.mark.parametrize(
    ("name", "inlets", "sign", "axis_deg", "has_directivity"),
    [
        ("6mic-quick-9459b4d", None, 1, 0, False),
        ("6mic-quick-off-centre", None, 1, 0, False),
        ("xvf3800-quick", None, 1, 0, False),
        ("xvf3800-quick", "down", -1, 0, False),
        ("xvf3800-steps-of-60", None, 1, 0, False),
        ("xvf3800-steps-of-90", None, 1, 0, False),
        ("xvf3800-inlets-down", None, -1, 60, True),
        ("xvf3800-turned-anticlockwise", "up", 1, 60, True),
    ],
)
def test_wall_on_the_right_is_on_the_right_before_and_after_saving(
    stored, name, inlets, sign, axis_deg, has_directivity
):
    path = stored(name, inlets)
    profile, true_m = load_profile(path), ring(name, sign=sign)
    assert load_profile(path, calibrated=False).model.microphones_m == pytest.approx(true_m, abs=1e-6)
    save_profile(profile, path)
    device = VirtualDevice(
        sample_rate=profile.model.sample_rate,
        microphones_m=true_m,
        loudspeaker_m=profile.model.loudspeaker.position_m,
        loudspeaker=replace(BOX, axis_deg=axis_deg),
    )
    take = take_in(ROOM, device)
    for model in (profile.model, load_profile(path).model):
        assert model.loudspeaker.calibration.direct_path is not None
        assert model.loudspeaker.calibration.has_directivity == has_directivity
        assert_walls(locate_walls(take, model), ROOM.walls(2), 0.02, 4)


def test_directivity_that_was_filed_mirrored_is_loudest_where_the_loudspeaker_faces(stored):
    directivity = load_profile(stored("xvf3800-turned-anticlockwise", "up")).model.loudspeaker.calibration.directivity
    assert np.linalg.norm(directivity, axis=1).argmax() * 360 / len(directivity) == pytest.approx(60, abs=15)


def test_calibration_in_the_virtual_room_says_nothing_of_the_inlets(stored):
    path = stored("xvf3800-inlets-down")
    path.write_text(path.read_text().replace("virtual = false", "virtual = true"))
    assert load_profile(path, calibrated=False).model.microphones_m == pytest.approx(ring("xvf3800"), abs=1e-6)


def test_damaged_calibration_does_not_keep_the_owner_from_calibrating_again(stored):
    path = stored("xvf3800-quick")
    next(path.parent.glob("*.wav")).unlink()
    assert load_profile(path, calibrated=False).model.microphones_m == pytest.approx(ring("xvf3800"), abs=1e-6)


@pytest.mark.parametrize("board", ["respeaker-xvf3800", "respeaker-6mic"])
def test_profile_with_no_calibration_gets_the_makers_ring(board):
    assert load_profile(BARE / f"{board}.toml").model.microphones_m == pytest.approx(ring(board), abs=1e-6)


@pytest.mark.parametrize("board", ["respeaker-xvf3800", "respeaker-6mic"])
@pytest.mark.parametrize("sign", [1, -1], ids=["corrected", "mirrored"])
def test_array_that_was_turned_stays_turned(written, board, sign):
    profile = written(f"positions_m = {ring(board, 100, sign).round(4).tolist()}", board)
    assert profile.model.microphones_m == pytest.approx(ring(board, 100), abs=2e-4)


def test_positions_that_the_owner_measured_are_left_alone(written):
    measured_m = [[0.04, -0.03, 0], [0.04, 0.03, 0], [-0.04, 0.03, 0], [-0.04, -0.03, 0]]
    assert written(f"positions_m = {measured_m}").model.microphones_m.tolist() == measured_m


@pytest.mark.parametrize("positions", ["", f"positions_m = {ring('xvf3800', sign=-1).round(4).tolist()}"])
def test_channels_that_were_reordered_to_make_up_for_it_keep_their_true_places(written, positions):
    profile = written(f"channels = [3, 2, 5, 4]\n{positions}")
    assert profile.model.microphones_m == pytest.approx(ring("xvf3800")[[1, 0, 3, 2]], abs=1e-6)


@pytest.mark.parametrize(
    ("board", "expected_m"),
    [("respeaker-6mic", ring("6mic", sign=-1)), ("paper", 0.035 * heading(-60.0 * np.arange(6)))],
)
def test_preset_with_its_inlets_down_is_turned_over_and_stays_so(written, tmp_path, board, expected_m):
    save_profile(written('inlets = "down"', board), tmp_path / "saved.toml")
    assert load_profile(tmp_path / "saved.toml").model.microphones_m == pytest.approx(expected_m, abs=1e-6)


def test_inlets_without_a_board_are_refused(tmp_path):
    (path := tmp_path / "device.toml").write_text('[array]\ninlets = "down"\nring = { count = 4, radius_m = 0.03 }\n')
    with pytest.raises(InputError, match=r"array\.inlets .* there is no board"):
        load_profile(path)
