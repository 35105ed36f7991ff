"""A shelf or a cupboard above the speaker is part of the explanation, and no wall."""

from dataclasses import replace

import furnished
import pytest
from scoring.homes import Trial
from simulators.homes.cabinets import CABINETS
from simulators.homes.store import Store
from simulators.homes.takes import calibrate, record
from walls_helpers import MODEL, assert_walls, take_in

from wallsense.drivers.cards.virtual.room import Boundary, living_room
from wallsense.dsp.pipeline import locate_walls


def test_the_corner_under_a_cupboard_is_no_wall_and_that_under_a_shelf_hides_none():
    store = Store(furnished.FOLDER, CABINETS["box"])
    model = calibrate(store, on_table=True).model
    for name in ("kitchen_5_0_lived_in", "bookcase_5_2_lived_in"):
        home = store.load(name)
        trial = Trial(home.truth, locate_walls(record(store, home), model))
        assert (trial.missed, trial.false) == ([], [])


@pytest.mark.parametrize("side_m", [0.16, 0.3, 0.5])
@pytest.mark.parametrize("ceiling_m", [0.3, 1.6])
def test_a_side_wall_is_not_taken_for_a_shelf(side_m, ceiling_m):
    room = replace(living_room((side_m, 100), (1.1, 10)), ceiling=Boundary(ceiling_m))
    assert_walls(locate_walls(take_in(room), MODEL), room.walls(2))
