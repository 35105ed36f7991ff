"""A device that leans or lies on its side, against a virtual one that was built so."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from simulators.imperfections import LOUDSPEAKERS
from walls_helpers import assert_walls, take_in

from wallsense.calibration.doctor.diagnosis import Probe, diagnose_each
from wallsense.calibration.profile import Profile, load_profile, save_profile
from wallsense.cli.main import main
from wallsense.daemon.config import load_config
from wallsense.daemon.worker.measurement import virtual_backend
from wallsense.drivers.cards.virtual.backend import VirtualBackend
from wallsense.drivers.cards.virtual.device import VirtualDevice
from wallsense.drivers.cards.virtual.room import Table, living_room
from wallsense.dsp.pipeline import MAY_BE_TILTED, ON_EDGE, locate_walls
from wallsense.dsp.settings import Settings

UPRIGHT = VirtualDevice(loudspeaker=LOUDSPEAKERS["omni"])
MODEL = UPRIGHT.model()


def leaning(forward_deg, left_deg):
    """A turn about y brings the top forward, and one about −x brings it to the left."""
    turn = Rotation.from_rotvec([-left_deg, forward_deg, 0], degrees=True)
    return replace(
        UPRIGHT, microphones_m=turn.apply(UPRIGHT.microphones_m), loudspeaker_m=turn.apply(UPRIGHT.loudspeaker_m)
    )


@pytest.mark.parametrize("tilt_deg", [(-20, 0), (30, 35)])
def test_a_stated_tilt_gives_the_rooms_own_walls_and_floor(tilt_deg):
    room = living_room((0.5, 140), (0.9, 230))
    report = locate_walls(take_in(room, leaning(*tilt_deg)), replace(MODEL, tilt_deg=tilt_deg))
    assert_walls(report, room.walls(2), 0.015, 3)
    assert report.surfaces[0].if_below_m == pytest.approx(room.floor.distance_m, abs=0.03)


def test_on_its_side_the_table_is_suspected_and_then_no_wall():
    take = take_in(replace(living_room(), table=Table(0.07, 1.0)), leaning(0, 90))
    unaware, told = locate_walls(take, MODEL), locate_walls(take, replace(MODEL, tilt_deg=(0, 90)))
    assert MAY_BE_TILTED in unaware.warnings
    assert (told.walls, told.warnings[-1]) == ((), ON_EDGE)
    assert told.surfaces[0].if_below_m == pytest.approx(0.07, abs=0.015)


def test_a_near_wall_beside_a_table_suggests_no_tilt():
    report = locate_walls(take_in(replace(living_room((0.08, 180)), table=Table(0.16, 1.0)), UPRIGHT), MODEL)
    assert (len(report.walls), MAY_BE_TILTED in report.warnings) == (1, False)


def test_a_profile_keeps_its_tilt_and_its_upright_positions(tmp_path):
    save_profile(Profile.of(replace(MODEL, tilt_deg=(-15.0, 0.0))), tmp_path / "device.toml")
    model = load_profile(tmp_path / "device.toml").model
    assert model.tilt_deg == (-15, 0)
    assert np.allclose(model.microphones_m, UPRIGHT.microphones_m)


def test_the_doctor_finds_the_walls_of_a_device_that_leans():
    probe, room = Probe(MODEL.sample_rate, 0.5, -18.0), living_room((0.5, 140), (0.9, 230))
    recording = VirtualBackend(leaning(30, 35), room).play_and_record(probe.excitation(), 0)
    findings, _ = diagnose_each([recording], probe, Profile.of(replace(MODEL, tilt_deg=(30, 35))), Settings())
    distances_m, azimuths_deg = np.array(re.findall(r"([\d.]+) m at (\d+)°", str(findings)), float).T
    assert distances_m == pytest.approx([0.5, 0.9], abs=0.015)
    assert azimuths_deg == pytest.approx([140, 230], abs=3)


def test_the_virtual_device_leans_as_its_profile_says(tmp_path):
    assert main(["init", str(tmp_path), "--virtual"]) == 0
    card = virtual_backend(load_config(tmp_path / "wallsense.toml"), Profile.of(replace(MODEL, tilt_deg=(0, 45))))
    assert card.device.microphones_m == pytest.approx(leaning(0, 45).microphones_m)
