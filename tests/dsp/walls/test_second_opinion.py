"""The wall finder on another simulator: pyroomacoustics."""

import numpy as np
import pyroomacoustics
import pytest
from scoring.box_rooms import Score
from simulators.box_rooms import make_scene
from walls_helpers import assert_walls

from wallsense.dsp.deconvolution import Responses
from wallsense.dsp.device import DeviceModel, Loudspeaker
from wallsense.dsp.pipeline import locate_walls
from wallsense.dsp.report import Wall
from wallsense.dsp.settings import Settings

MICROPHONES = np.vstack([pyroomacoustics.circular_2D_array([0, 0], 6, 0, 0.035), np.zeros(6)]).T


@pytest.mark.parametrize("loudspeaker", [(0.0, 0.0, -0.09), (1.5, -1.0, 0.2)])
def test_azimuth_runs_anticlockwise_from_x_and_distance_is_to_the_wall(loudspeaker):
    centre = np.array([0.6, 4.1, 1.1])
    room = pyroomacoustics.ShoeBox([6, 5, 2.8], fs=48_000, max_order=3, materials=pyroomacoustics.Material(0.2))
    room.add_source(centre + loudspeaker)
    room.add_microphone_array((centre + MICROPHONES).T)
    room.compute_rir()
    responses = Responses(np.array([response[:2400] for (response,) in room.rir]), 48_000)
    report = locate_walls(responses, DeviceModel(48_000, MICROPHONES, (Loudspeaker(np.array(loudspeaker)),)))
    assert_walls(report, [Wall(0.6, 180), Wall(0.9, 90)], 0.005, 1)
    assert report.surfaces[0].if_below_m == pytest.approx(1.1, abs=0.01)


def test_rooms_without_right_angles():
    score = Score()
    faults = [fault for index in range(8) for fault in score.add(make_scene("skewed", 7, index), Settings())]
    assert score.walls >= 8
    assert faults == []
