"""What happens in any home, and faults of sizes drawn at random: each gives the right walls, or its true cause."""

import re
from dataclasses import replace

import chain_faults as faults
import furnished
import numpy as np
import pytest
from chain_faults import RATE
from listening_helpers import tune
from scipy import signal
from scoring.homes import Trial
from walls_helpers import MODEL, assert_walls, take_in

from wallsense.drivers.cards.virtual.room import living_room
from wallsense.dsp.device import Calibration
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.pipeline import locate_walls
from wallsense.dsp.sweep import exponential_sweep

GEOMETRY = MODEL.with_loudspeaker(calibration=Calibration())
EVENTS = {
    "saturation": lambda x, random: faults.saturated(x, random.uniform(0.01, 0.1)),
    "talk": lambda x, random: faults.with_noise(x, random.uniform(-20, -5), random, talk=True),
    "fan": lambda x, random: faults.with_noise(x, random.uniform(-20, -5), random),
    "codec": lambda x, random: faults.coded(x, random.uniform(28, 40), random),
}
CORRECTED = {
    "late pair": lambda x, random: faults.lagging(
        x, np.eye(3)[random.integers(3)].repeat(2) * 2 ** random.uniform(0, 8)
    ),
    "late halves": lambda x, random: faults.lagging(x, np.arange(6) % 2 * random.uniform(1, 3)),
    "lower rate": lambda x, random: faults.made_from(x, 1000 * random.integers(14, 33)),
    "treble": lambda x, random: faults.with_treble(x, random.uniform(-12, 12), random.uniform(1000, 6000)),
    "crossover": lambda x, random: faults.crossed_over(x, random.uniform(300, 4500)),
    "thump": lambda x, random: faults.settling(np.pad(x, ((0, 0), (RATE // 4, 0))), random.uniform(1, 20)),
}


def spoilt(take, recording):
    return replace(take, recording=recording.astype(np.float32))


def refusal(take, model=MODEL):
    with pytest.raises(MeasurementError) as caught:
        locate_walls(take, model)
    return caught.value


@pytest.fixture(scope="module", params=range(3))
def corner(request):
    """A room, a take in it, and a seed."""
    random = np.random.default_rng(request.param)
    azimuth = random.uniform(0, 360)
    room = living_room((random.uniform(0.3, 0.7), azimuth), (random.uniform(0.8, 1.3), azimuth + 90))
    return room, take_in(room, seed=request.param), request.param


@pytest.mark.parametrize("event", EVENTS)
@pytest.mark.parametrize(("cabinet", "place"), [("box", "sideboard"), ("box", "bookcase"), ("round", "bookcase")])
def test_an_ordinary_event_in_a_home_blames_nothing_and_keeps_the_nearest_wall(cabinet, place, event):
    take, model, truth = furnished.take(cabinet, place), furnished.model(cabinet), furnished.truth(cabinet, place)
    random = np.random.default_rng(list(f"{cabinet}{place}{event}".encode()))
    report = locate_walls(spoilt(take, EVENTS[event](take.recording, random)), model)
    trial = Trial(truth, report)
    assert (trial.false, trial.denied) == ([], [])
    assert len(trial.missed) < len(truth.required)
    assert [warning for warning in report.warnings if "Microphone" in warning] == []


@pytest.mark.parametrize("fault", CORRECTED)
def test_a_fault_of_any_size_is_corrected(corner, fault):
    room, take, seed = corner
    take = spoilt(take, CORRECTED[fault](take.recording, np.random.default_rng([seed, *fault.encode()])))
    assert_walls(locate_walls(take, MODEL), room.walls(2), 0.02, 3)
    if not fault.startswith("late"):  # with no calibration, a short lag could be the cabinet's, and is left alone
        assert_walls(locate_walls(take, GEOMETRY), room.walls(2), 0.05, 10)


def test_samples_lost_in_the_sweeps_bass_are_refused():
    take = take_in(living_room((0.741, 178.3), (1.32, 88.3)), excitation=exponential_sweep(RATE))
    assert refusal(spoilt(take, np.delete(take.recording, slice(23_344, 23_570), 1))).code == "dropout"


def test_a_slot_that_slips_at_any_moment_is_refused(corner):
    _, take, seed = corner
    at = int(np.random.default_rng(seed).uniform(0.3, 0.8) * len(take.excitation))
    assert refusal(spoilt(take, faults.slipped(take.recording, at))).code in ("dropout", "profile_mismatch")


@pytest.mark.parametrize("model", [MODEL, GEOMETRY], ids=["calibrated", "geometry"])
def test_a_file_labelled_with_twice_its_rate_is_named(corner, model):
    take = corner[1]
    error = refusal(spoilt(take, signal.resample_poly(take.recording, 1, 2, 1)), model)
    assert error.code == "wrong_speed"
    assert float(re.search(r"([\d.]+)%", error.message)[1]) == pytest.approx(200, abs=0.15)


def test_saturation_that_spoils_a_take_is_named_and_never_asks_for_more_level():
    take = furnished.take("box", "bookcase")
    error = refusal(spoilt(take, faults.saturated(take.recording, 3)), furnished.model("box"))
    assert (error.code, "saturate" in error.message, "Lower the level" in error.message) == ("clipped", True, True)


def test_the_hiss_of_a_muted_converter_names_the_switch(corner):
    _, take, seed = corner
    error = refusal(spoilt(take, 3e-5 * np.random.default_rng(seed).standard_normal(take.recording.shape)))
    assert (error.code, "mutes" in error.message) == ("no_direct_sound", True)


def test_music_through_a_limiter_gives_no_false_wall(corner):
    room, _, seed = corner
    music = tune(5)
    take = take_in(room, excitation=faults.limited(music, (0.005, 0.02, 0.1)[seed]))
    assert_walls(locate_walls(replace(take, excitation=music), MODEL), room.walls(2), 0.02, 4)
