"""Confidence and deviations carry what a profile does not know: the cabinet, its crossover, and its channels' lags."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import signal
from walls_helpers import MODEL, assert_walls, take_in

from wallsense.drivers.cards.virtual.room import living_room
from wallsense.dsp.device import Calibration
from wallsense.dsp.geometry import speed_of_sound
from wallsense.dsp.pipeline import locate_walls
from wallsense.dsp.placement import SURE_CONFIDENCE
from wallsense.dsp.preprocessing.inputs import preprocess
from wallsense.dsp.report import turn_deg
from wallsense.dsp.settings import Settings
from wallsense.dsp.spectra import delay, gate
from wallsense.dsp.walls.report import walls_of
from wallsense.dsp.walls.scene import explain_scene

GEOMETRY = MODEL.with_loudspeaker(calibration=Calibration())
QUICK = MODEL.with_loudspeaker(calibration=replace(MODEL.loudspeaker.calibration, directivity=None))
ROOM = living_room((0.7, 0))
LATE_PAIR = np.array([0, 0, 0, 0, 2.0, 2.0])  # samples at 32 kHz. These microphones lie to the right, so the wall turns


@cache
def aligned():
    return preprocess(take_in(ROOM), GEOMETRY, speed_of_sound(20))


def scene_of(responses, direct_late=0):
    """The scene that explains these responses, whose direct sound is `direct_late` samples late on each channel."""
    direct = replace(aligned().direct, arrivals=aligned().direct.arrivals + direct_late)
    cabinets = (aligned().templates, *aligned().rivals)
    alignments = (replace(aligned(), responses=responses, direct=direct, templates=one) for one in cabinets)
    return explain_scene([[alignment] for alignment in alignments], 2.0)


@pytest.mark.parametrize("model", [GEOMETRY, QUICK, MODEL], ids=["geometry", "quick", "full"])
def test_clear_walls_are_sure_with_every_kind_of_profile(model):
    room = living_room((0.5, 170), (1.1, 80))
    report = locate_walls(take_in(room), model)
    assert_walls(report, room.walls(2), 0.05, 10)
    assert min(wall.confidence for wall in report.walls) > 0.9


@pytest.mark.parametrize("crossover_hz", [1500, 2500])
def test_a_crossover_that_was_never_calibrated_neither_hides_a_wall_nor_moves_it(crossover_hz):
    room = living_room((0.6, 190), (1.2, 100))
    take, (_, poles) = take_in(room), signal.butter(2, crossover_hz, fs=48_000)
    both_ways = signal.lfilter(poles[::-1], poles, take.recording)  # what a Linkwitz-Riley crossover sums to
    assert_walls(locate_walls(replace(take, recording=both_ways), GEOMETRY), room.walls(2), 0.025, 5)


def test_a_wall_that_late_channels_have_turned_is_not_sure_and_its_deviation_covers_the_turn():
    walls = walls_of(scene_of(aligned().responses * delay(LATE_PAIR), LATE_PAIR), Settings())
    wall = min(walls, key=lambda found: abs(found.distance_m - 0.7))
    assert 10 < abs(turn_deg(wall.azimuth_deg, 0)) < 2 * wall.azimuth_sd_deg
    assert max(found.confidence for found in walls) < SURE_CONFIDENCE


def test_a_cabinet_that_bends_only_the_direct_sound_leaves_a_wall_sure():
    direct = gate(aligned().responses, -40, 60, 16)  # the wall's echo comes at sample 130
    (wall,) = walls_of(scene_of(aligned().responses - direct + direct * delay(LATE_PAIR), LATE_PAIR), Settings())
    assert abs(turn_deg(wall.azimuth_deg, 0)) < 3
    assert wall.azimuth_sd_deg < 3
    assert wall.confidence >= SURE_CONFIDENCE


def test_a_wall_is_not_sure_if_an_equally_likely_cabinet_explains_the_take_without_it():
    scene = scene_of(aligned().responses)
    no_wall = replace(scene, walls=())
    unlikely = replace(no_wall, log_odds=scene.log_odds - 20)
    contested, confirmed, unopposed = (
        walls_of(replace(scene, rivals=(rival,)), Settings())[0].confidence for rival in (no_wall, scene, unlikely)
    )
    assert contested == pytest.approx(0.5, abs=0.01)
    assert confirmed == pytest.approx(unopposed, abs=0.001)
    assert confirmed > contested + 0.2


def test_a_cabinet_that_the_model_does_not_fit_blurs_the_distance_behind_it_and_not_in_front():
    scene = scene_of(aligned().responses)
    (echoes,) = scene.echoes

    def deviation_m(cone_x_m, error_probability):
        templates = replace(
            echoes.alignment.templates,
            polar=replace(echoes.alignment.templates.polar, error_probability=error_probability),
        )
        device = GEOMETRY.with_loudspeaker(position_m=np.array([cone_x_m, 0, -0.09]))
        alignment = replace(echoes.alignment, templates=templates, device=device)
        return walls_of(replace(scene, echoes=[replace(echoes, alignment=alignment)]), Settings())[0].distance_sd_m

    assert deviation_m(0.04, 1.0) == pytest.approx(deviation_m(0.04, 0.1), rel=0.01)
    assert deviation_m(-0.04, 1.0) > 2 * deviation_m(-0.04, 0.1)
