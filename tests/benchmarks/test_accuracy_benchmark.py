"""The accuracy benchmark counts found and false walls as it defines them, and its scenes are reproducible."""

import pytest
from scoring.box_rooms import Score
from simulators.box_rooms import make_scene

from wallsense.dsp.report import Wall

TRUTH = (Wall(0.5, 358), Wall(1.2, 88), Wall(2.03, 178))


@pytest.mark.parametrize(
    ("reported", "found", "ghosts"),
    [
        ([Wall(0.54, 7), Wall(1.2, 88)], 2, 0),
        ([Wall(0.56, 358), Wall(1.2, 99)], 0, 2),
        ([Wall(0.5, 358), Wall(0.51, 358)], 1, 1),
        ([Wall(1.99, 178)], 0, 0),
    ],
    ids=["within both limits", "past either limit", "one wall twice", "a true wall just out of range"],
)
def test_reported_wall_is_found_only_if_it_matches_an_unmatched_true_wall(reported, found, ghosts):
    score = Score()
    score.count(reported, TRUTH, 2.0)
    assert (score.walls, len(score.errors), score.ghosts) == (2, found, ghosts)


def test_open_scenes_have_no_near_wall_and_repeat():
    first, again = make_scene("open", 5, 0), make_scene("open", 5, 0)
    assert first.walls[0].distance_m >= 2.3
    assert (first.take.recording == again.take.recording).all()
