"""What is a wall and what is not, from a take to its report."""

import json
from dataclasses import replace

import numpy as np
import pytest
from simulators.furnishing import Scatterer
from simulators.imperfections import LOUDSPEAKERS, ImperfectDevice
from walls_helpers import MODEL, assert_walls, take_in

from wallsense.drivers.cards.virtual.device import VirtualDevice
from wallsense.drivers.cards.virtual.room import Boundary, Room, Table, bare_walls, living_room
from wallsense.dsp.device import Calibration
from wallsense.dsp.errors import InputError
from wallsense.dsp.geometry import ring
from wallsense.dsp.pipeline import analyse, locate_walls
from wallsense.dsp.preparation import prepare
from wallsense.dsp.report import Report
from wallsense.dsp.settings import METHODS, Settings
from wallsense.dsp.sweep import exponential_sweep

CORNER = living_room((0.45, 160), (1.1, 250))


@pytest.mark.parametrize(
    ("walls", "placement"),
    [
        ([], "free"),
        ([(0.15, 37)], "wall"),
        ([(0.1, 180)], "wall"),
        ([(1.98, 181)], "wall"),
        ([(0.5, 135), (0.5, 225)], "corner"),
        ([(0.7, 100), (1.2, 280)], "alcove"),
        ([(0.3, 190), (0.6, 100), (0.8, 280)], "alcove"),
    ],
)
def test_each_wall_is_found_once_and_none_of_its_further_bounces(walls, placement):
    room = living_room(*walls)
    report = locate_walls(take_in(room), MODEL)
    assert_walls(report, room.walls(2))
    assert (report.placement, report.warnings) == (placement, ())
    assert Report.from_json(json.loads(json.dumps(report.to_json("take"), allow_nan=False))).placement == placement


@pytest.mark.parametrize(
    "walls",
    [
        [(0.26, 135), (0.28, 45)],  # the two echoes merge into one from between the walls
        [(0.26, 245), (0.27, 155)],  # the corner's own echo is clearer than either wall's
        [(0.18, 130), (0.2, 40)],  # they come when a table's echo would
        [(0.17, 200), (0.18, 110)],  # neither wall is proposed by an echo of its own
    ],
)
def test_a_corner_whose_walls_are_equally_near_is_two_walls_and_not_one_between_them(walls):
    room = living_room(*walls)
    assert_walls(locate_walls(take_in(room), MODEL), room.walls(2), within_deg=10)


def test_floor_and_ceiling_are_surfaces_whose_side_is_not_claimed():
    report = locate_walls(take_in(Room(floor=Boundary(0.7), ceiling=Boundary(1.6))), MODEL)
    assert report.walls == ()
    floor, ceiling = report.surfaces
    assert (floor.if_below_m, ceiling.if_above_m) == pytest.approx((0.7, 1.6), abs=0.01)
    assert (floor.if_above_m, ceiling.if_below_m) == pytest.approx((0.61, 1.69), abs=0.01)


@pytest.mark.parametrize("late_samples", [6, 8, 10])
def test_the_edge_of_a_cabinet_that_was_never_calibrated_is_no_table(late_samples):
    take = take_in(Room(floor=Boundary(0.8)))
    with_edge = replace(take, recording=take.recording - 0.5 * np.roll(take.recording, late_samples, 1))
    report = locate_walls(with_edge, MODEL.with_loudspeaker(calibration=Calibration()))
    assert [surface for surface in report.surfaces if surface.if_below_m < 0.5] == []


def test_a_table_and_what_stands_on_it_are_not_walls():
    vases = (Scatterer((-0.3, 0.3, 0.0), 0.04), Scatterer((-0.2, -0.5, 0.05), 0.05))
    room = replace(living_room((0.9, 200)), table=Table(0.17), scatterers=vases)
    analysis = analyse(take_in(room), prepare(MODEL, Settings()))
    assert_walls(analysis.report, room.walls(2))
    assert analysis.report.surfaces[0].if_below_m == pytest.approx(0.17, abs=0.015)
    assert "weak" in [echo.label for echo in analysis.echoes]


@pytest.mark.parametrize("reflectance", [0.45, 0.7, 0.95])
def test_reflectance_is_the_walls_own(reflectance):
    (wall,) = locate_walls(take_in(bare_walls((0.8, 130, reflectance))), MODEL).walls
    assert wall.reflectance == pytest.approx(reflectance, abs=0.05)
    assert wall.confidence > 0.9


def test_a_wall_that_takes_the_treble_is_still_a_wall():
    room = replace(living_room(), front=Boundary(0.6, 0.65, dull_above_hz=2500))
    assert_walls(locate_walls(take_in(room), MODEL), room.walls(2))


def test_a_further_wall_needs_a_greater_distance():
    room = living_room((0.6, 0), (2.8, 90))
    take = take_in(room)
    assert_walls(locate_walls(take, MODEL), room.walls(2))
    assert_walls(locate_walls(take, MODEL, Settings(max_distance_m=3.0)), room.walls(3))


def test_the_given_temperature_sets_the_speed_of_sound():
    take = take_in(replace(living_room((1.8, 20)), temperature_c=35))
    (guessed,), (told,) = (locate_walls(take, MODEL, Settings(temperature_c=t)).walls for t in (None, 35))
    assert guessed.distance_m == pytest.approx(1.8 * np.sqrt(293.15 / 308.15), abs=0.004)
    assert told.distance_m == pytest.approx(1.8, abs=0.004)
    assert told.distance_sd_m < guessed.distance_sd_m


@pytest.mark.parametrize(
    "changes",
    [
        {"microphones_m": ring(4, 0.032), "sample_rate": 16_000},
        {"microphones_m": ring(8, 0.05)[::-1], "sample_rate": 44_100},
        {"microphones_m": ring(3, 0.04), "sample_rate": 96_000},
        {"microphones_m": ring(6, 0.04) + np.outer([1, -1] * 3, [0, 0, 0.02])},
        {"loudspeaker_m": np.array([0.06, -0.03, 0.08])},
        {"loudspeaker_m": np.array([1.2, 0.8, 0.1]), "loudspeaker": LOUDSPEAKERS["omni"]},
        {"loudspeaker": LOUDSPEAKERS["directional"]},
        {"loudspeaker": LOUDSPEAKERS["asymmetric"]},
    ],
    ids=["four-16k", "eight-44k", "three-96k", "not-flat", "offset", "remote", "directional", "asymmetric"],
)
def test_other_devices_find_the_same_walls(changes):
    device = VirtualDevice(**changes)
    assert_walls(locate_walls(take_in(CORNER, device), device.model(24)), CORNER.walls(2))


def test_a_housing_and_capsules_that_the_profile_does_not_know():
    device = ImperfectDevice(housing=True, tolerance_db=0.7)
    assert_walls(locate_walls(take_in(CORNER, device), MODEL), CORNER.walls(2), within_deg=3)


def test_parallax_removes_the_turn_of_a_rear_wall():
    take = take_in(bare_walls((0.3, 160)))
    models = [
        MODEL.with_loudspeaker(calibration=replace(MODEL.loudspeaker.calibration, parallax=flag))
        for flag in (False, True)
    ]
    without, modelled = (locate_walls(take, model).walls[0] for model in models)
    assert abs(modelled.azimuth_deg - 160) < 1 < abs(without.azimuth_deg - 160) < 2.5 * without.azimuth_sd_deg


@pytest.mark.parametrize(
    ("calibration", "warning"),
    [
        (Calibration(), "no calibration"),
        (replace(MODEL.loudspeaker.calibration, directivity=None), "no directivity"),
        (replace(MODEL.loudspeaker.calibration, direct_path=None), "no direct path"),
    ],
)
def test_a_profile_that_lacks_something_works_and_says_so(calibration, warning):
    room = living_room((0.7, 30), (1.2, 300))
    report = locate_walls(take_in(room), MODEL.with_loudspeaker(calibration=calibration))
    assert_walls(report, room.walls(2), within_m=0.02)
    assert warning in report.warnings[0]


@pytest.mark.parametrize("method", METHODS)
def test_every_method_finds_a_plain_wall(method):
    room = bare_walls((0.5, 30))
    assert_walls(locate_walls(take_in(room), MODEL, Settings(method=method)), room.walls(), 0.02, 5)


def test_a_recording_that_does_not_fit_the_device_is_named():
    take = take_in(CORNER)
    with pytest.raises(InputError, match="Expected 6 channels at 48000 Hz"):
        locate_walls(replace(take, recording=take.recording.T), MODEL)


def test_an_array_wider_than_the_range_finds_nothing_and_does_not_fail():
    device = VirtualDevice(microphones_m=ring(6, 0.45))
    report = locate_walls(take_in(bare_walls((1.0, 30)), device), device.model(), Settings(max_distance_m=0.3))
    assert report.walls == ()


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_evidence_of_many_microphones_does_not_overflow():
    device = VirtualDevice(microphones_m=ring(64, 0.035), loudspeaker_m=np.array([0.07, 0, -0.09]))
    room = living_room((0.42, 170, 0.9), (0.85, 260, 0.9))
    take = take_in(room, device, exponential_sweep(48_000, 0.5, -18))
    assert_walls(locate_walls(take, device.model(24)), room.walls(2))
