from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import two_drivers
from walls_helpers import MODEL, assert_walls, take_in

from wallsense.drivers.cards.virtual.room import living_room
from wallsense.dsp import preparation
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.pipeline import locate_walls
from wallsense.dsp.preparation import MAX_KEPT_VARIANTS, prepare
from wallsense.dsp.preprocessing.inputs import preprocess
from wallsense.dsp.report import Wall
from wallsense.dsp.settings import Settings


@cache
def take():
    return take_in(living_room((0.6, 200)))


@cache
def take_with_dead_microphone():
    recording = take().recording.copy()
    recording[2] = 0
    return replace(take(), recording=recording)


@pytest.fixture
def bass_fits(monkeypatch):
    """The number of microphones of each device whose bass is prepared, which is the costly step."""
    fits, prepare_bass = [], preparation.prepare_bass

    def counted(device):
        fits.append(len(device.microphones_m))
        return prepare_bass(device)

    monkeypatch.setattr(preparation, "prepare_bass", counted)
    return fits


def test_a_prepared_device_keeps_its_settings_unless_others_are_given():
    prepared = prepare(MODEL, Settings(max_distance_m=0.4))
    assert locate_walls(take(), prepared).walls == ()
    assert_walls(locate_walls(take(), prepared, Settings()), [Wall(0.6, 200)])


def test_a_loop_over_one_device_fits_its_bass_once_whatever_the_temperature(bass_fits):
    device = replace(MODEL)
    cold, hot = (locate_walls(take(), device, Settings(temperature_c=celsius)) for celsius in (10, 30))
    assert bass_fits == [6]
    assert hot.walls[0].distance_m / cold.walls[0].distance_m == pytest.approx(349.0 / 337.3, rel=0.005)


def test_a_dead_microphone_is_prepared_for_once_and_the_bass_is_still_measured(bass_fits):
    prepared = prepare(MODEL, Settings())
    first, second = (locate_walls(take_with_dead_microphone(), prepared) for _ in range(2))
    assert bass_fits == [6, 5]
    assert first.bass
    assert first == second


@pytest.mark.parametrize("count", [1, 2])
def test_an_alignment_says_which_microphone_was_left_out_and_why(count):
    alignment = preprocess([take_with_dead_microphone()] * count, MODEL, 343.2)
    assert alignment.left_out == {2: "dead"}
    assert np.array_equal(alignment.device.microphones_m, np.delete(MODEL.microphones_m, 2, 0))


def test_a_sum_that_is_heard_again_and_again_is_kept_and_the_others_are_not():
    prepared = prepare(two_drivers.GEOMETRY, Settings())
    usual, passing = prepared.loudspeaker_for((1.0, 1.0)), prepared.loudspeaker_for((1.0, 0.5))
    for step in range(MAX_KEPT_VARIANTS):
        prepared.loudspeaker_for((1 / (step + 2), 1.0))
        assert prepared.loudspeaker_for((1.0, 1.0)) is usual
    assert prepared.loudspeaker_for((1.0, 0.5)) is not passing


def test_a_rate_too_low_for_walls_is_refused_before_anything_is_fitted():
    with pytest.raises(MeasurementError, match="1000 Hz holds no sound above 500 Hz"):
        prepare(replace(MODEL, sample_rate=1000), Settings())
