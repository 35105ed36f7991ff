"""Which way each preset's ring runs, and what the doctor says of a profile that has it the other way."""

import json
import shutil

import numpy as np
import pytest
from paths import DATA

from wallsense.calibration.doctor.handedness import check_handedness
from wallsense.calibration.profile import load_profile
from wallsense.cli.main import main
from wallsense.drivers.cards.boards import BOARDS

RELEASED = DATA / "boards-2bf4acb"
# Seen from the side with the sound inlets, as in the makers' pictures and guides.
CLOCKWISE = ["minidsp-uma8", "sipeed-6plus1", "respeaker-xvf3800", "respeaker-6mic", "matrix-voice", "matrix-creator"]
ANTICLOCKWISE = ["paper", "respeaker-usb-4mic"]


@pytest.mark.parametrize("name", CLOCKWISE + ANTICLOCKWISE)
def test_ring_runs_the_way_that_its_maker_shows(name):
    ring = BOARDS[name].microphones_m @ [1, 1j, 0]
    ring = ring[ring != 0]
    step_deg = 360 / len(ring) * (-1 if name in CLOCKWISE else 1)
    assert np.degrees(np.angle(ring[1:] / ring[:-1])) == pytest.approx(step_deg)


def test_grid_has_its_corners_clockwise_as_seen_from_the_side_that_hears():
    corners = BOARDS["minidsp-uma16"].microphones_m[[1, 7, 8, 14]] @ [1, 1j, 0]
    assert np.degrees(np.angle(corners[1:] / corners[:-1])) == pytest.approx(-90)
    assert {"minidsp-uma16", *CLOCKWISE, *ANTICLOCKWISE} == set(BOARDS)


@pytest.mark.parametrize("name", ["respeaker-xvf3800", "respeaker-6mic"])
def test_doctor_tells_the_owner_of_a_mirrored_profile(tmp_path, capsys, name):
    assert main(["init", str(tmp_path), "--board", name, "--virtual"]) == 0
    assert not check_handedness(load_profile(tmp_path / "device.toml"))
    shutil.copy(RELEASED / f"{name}.toml", tmp_path / "device.toml")
    capsys.readouterr()
    assert main(["doctor", "--json", "--config", str(tmp_path / "wallsense.toml")]) == 0
    assert "wrong_way_round" in [finding["code"] for finding in json.loads(capsys.readouterr().out)["findings"]]


@pytest.mark.parametrize(("keeps_positions", "is_mirrored"), [(True, False), (False, True)])
def test_channels_that_were_reordered_to_make_up_for_it_count_too(tmp_path, keeps_positions, is_mirrored):
    text = (
        (RELEASED / "respeaker-xvf3800.toml").read_text() if keeps_positions else '[array]\nboard = "respeaker-xvf3800"'
    )
    (tmp_path / "device.toml").write_text(text.replace("[array]", "[array]\nchannels = [3, 2, 5, 4]"))
    assert bool(check_handedness(load_profile(tmp_path / "device.toml"))) == is_mirrored
