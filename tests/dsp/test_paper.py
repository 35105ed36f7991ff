"""The paper's five methods in virtual rooms, with the direct sound removed exactly."""

from dataclasses import replace

import numpy as np
import pytest
from simulators.imperfections import LOUDSPEAKERS

from wallsense.drivers.cards.virtual.acoustics import impulse_responses
from wallsense.drivers.cards.virtual.device import ORIGIN_SAMPLE, VirtualDevice
from wallsense.drivers.cards.virtual.room import Boundary, Room, bare_walls, living_room
from wallsense.dsp.geometry import ring
from wallsense.dsp.paper import walls_by_method
from wallsense.dsp.report import turn_deg
from wallsense.dsp.settings import DEFAULT_METHOD, METHODS, Settings

PAPER_METHODS = [method for method in METHODS if method != DEFAULT_METHOD]
OMNI = LOUDSPEAKERS["omni"]


def walls_in(room, method, device=None, noise=1e-5, **settings):
    device = device or VirtualDevice()
    direct = impulse_responses(device, Room(temperature_c=room.temperature_c))
    reflections = impulse_responses(device, room)[:, : direct.shape[1]] - direct
    reflections += np.random.default_rng(0).normal(0, noise, direct.shape)
    return walls_by_method(method, reflections, ORIGIN_SAMPLE, device.model(12), Settings(**settings))


def assert_walls(found, *expected, within_m=0.01):
    assert [wall.distance_m for wall in found] == pytest.approx([place[0] for place in expected], abs=within_m)
    for wall, (_, azimuth_deg) in zip(found, expected, strict=True):
        assert abs(turn_deg(wall.azimuth_deg, azimuth_deg)) <= 5


@pytest.mark.parametrize("method", PAPER_METHODS)
@pytest.mark.parametrize("walls", [[], [(0.16, 73)], [(0.6, 42), (1.97, 312)]])
def test_walls_are_counted_and_placed(method, walls):
    assert_walls(walls_in(bare_walls(*walls), method, VirtualDevice(loudspeaker=OMNI)), *walls)


@pytest.mark.parametrize("method", PAPER_METHODS)
def test_loud_noise_is_not_a_wall(method):
    assert walls_in(Room(), method, noise=0.1, max_distance_m=1.0) == []


@pytest.mark.parametrize("method", ["l1", "cc-das"])
def test_directivity_gives_a_rear_walls_true_reflectance(method):
    walls = walls_in(living_room((0.7, 180), (1.2, 90), reflectance=0.7), method)
    assert_walls(walls, (0.7, 180), (1.2, 90))
    assert [wall.reflectance for wall in walls] == pytest.approx([0.7, 0.7], abs=0.12)


def test_l1_parts_echoes_that_arrive_together_and_drops_the_corners_image():
    walls = walls_in(bare_walls((0.5, 20), (0.5, 110)), "l1")
    assert_walls(sorted(walls, key=lambda wall: wall.azimuth_deg), (0.5, 20), (0.5, 110))


def test_ceiling_is_not_a_wall():
    assert walls_in(Room(ceiling=Boundary(1.2, 0.9)), "l1", VirtualDevice(loudspeaker=OMNI)) == []


@pytest.mark.parametrize("method", PAPER_METHODS)
@pytest.mark.parametrize(
    "device",
    [
        {"sample_rate": 16_000, "microphones_m": ring(4, 0.045)[::-1]},
        {"sample_rate": 96_000, "microphones_m": np.array([[3, 1, 0], [-2, 4, 0], [-4, -1, 1], [1, -4, 0]]) / 100},
        {"loudspeaker_m": np.array([0.9, -0.6, 0.1])},
    ],
)
def test_any_rate_array_and_loudspeaker_position(method, device):
    assert_walls(
        walls_in(bare_walls((1.1, 130)), method, VirtualDevice(loudspeaker=OMNI, **device)), (1.1, 130), within_m=0.03
    )


def test_settings_give_the_temperature_and_the_reach():
    room = replace(bare_walls((2.8, 0)), temperature_c=35.0)
    assert walls_in(room, "cc-das") == []
    assert_walls(walls_in(room, "cc-das", temperature_c=35.0, max_distance_m=3.0), (2.8, 0))
