"""Takes through a player that holds sound back. They match a quick card's, and a quick card is not kept waiting."""

from functools import cache

import numpy as np
import pytest
from jack_room import JackRoom
from simulators.network_player import NetworkPlayer
from simulators.streams import track
from test_portaudio import BACKEND, RATE
from two_drivers import MODEL as TWO_DRIVERS
from two_drivers import card as two_drivers
from walls_helpers import MODEL, assert_walls

from wallsense.calibration.level_search import LevelSearch
from wallsense.calibration.profile import Profile
from wallsense.drivers.cards.backend import record_take
from wallsense.drivers.cards.virtual.backend import VirtualBackend
from wallsense.drivers.cards.virtual.room import bare_walls
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.pipeline import locate_walls
from wallsense.dsp.separation.turns import sweeps_in_turn
from wallsense.dsp.sweep import exponential_sweep
from wallsense.dsp.take import Take

ROOM = bare_walls((0.5, 150), (0.9, 240))
SWEEP = exponential_sweep(RATE, 0.5, -20)
TWO_TURNS = np.concatenate([SWEEP, np.zeros(RATE // 2, np.float32), SWEEP])


@cache
def loud_music():
    return (10 * track(None, RATE, 3, np.random.default_rng(0))).clip(-1, 1)


def through_a_wire(heard, latency_s, excitation, losses_at_s=None):
    """The take and the seconds recorded for it. Channel 1 has `heard` after the latency, and 0 numbers the samples."""
    tape = 1e-4 * np.random.default_rng(0).standard_normal((2, 13 * RATE), np.float32)
    tape[0] = np.arange(tape.shape[1])
    tape[1, round(latency_s * RATE) :][: len(heard)] += heard
    asked = [0]

    def read(frames):
        first, asked[0] = asked[0], frames
        return tape[:, first:frames], ["input overflow"] if losses_at_s and first <= losses_at_s * RATE < frames else []

    return record_take(read, excitation, len(excitation) + RATE // 2, RATE, (1,)), asked[0] / RATE


@pytest.mark.parametrize("latency_s", [0, 0.02, 0.29])
@pytest.mark.parametrize("excitation", [SWEEP, TWO_TURNS], ids=["one", "two"])
def test_quick_card_is_neither_kept_longer_nor_cut(excitation, latency_s):
    take, recorded_s = through_a_wire(excitation, latency_s, excitation)
    assert (take[0, 0], recorded_s) == (0, len(excitation) / RATE + 0.5)


@pytest.mark.parametrize("latency_s", [0.35, 1, 2, 2.05, 3.9])
@pytest.mark.parametrize("excitation", [SWEEP, TWO_TURNS], ids=["one", "two"])
def test_late_take_begins_just_before_the_sweep_and_has_its_tail(excitation, latency_s):
    """The two turns are 1 s apart, so at 1 s the first is heard when the second is due."""
    take, recorded_s = through_a_wire(excitation, latency_s, excitation)
    np.testing.assert_array_equal(take[0], take[0, 0] + np.arange(len(excitation) + RATE // 2))
    assert latency_s - take[0, 0] / RATE == pytest.approx(0.1, abs=0.001)
    assert recorded_s < latency_s + len(excitation) / RATE + 0.6


@pytest.mark.parametrize("dead", [slice(None, RATE), slice(RATE, None)], ids=["first", "second"])
@pytest.mark.parametrize(("latency_s", "first_s"), [(0.02, 0), (0.8, 0.7)])
def test_dead_loudspeaker_is_not_taken_for_a_turn_of_latency(dead, latency_s, first_s):
    heard = TWO_TURNS.copy()
    heard[dead] = 0
    assert through_a_wire(heard, latency_s, TWO_TURNS)[0][0, 0] / RATE == pytest.approx(first_s, abs=0.001)


def test_harmonics_of_an_overload_are_not_taken_for_the_sweep():
    sweep = exponential_sweep(RATE, 2, -20)
    take, _ = through_a_wire(np.clip(100 * sweep + 0.5, -1, 1) - 0.5, 1.0, sweep)
    assert take[0, 0] / RATE == pytest.approx(0.9, abs=0.001)


@pytest.mark.parametrize("latency_s", [4.2, 9.5])
def test_player_beyond_the_limit_is_named_with_its_latency(latency_s):
    with pytest.raises(MeasurementError, match=f"heard {latency_s} s after") as refusal:
        through_a_wire(SWEEP, latency_s, SWEEP)
    assert refusal.value.code == "long_latency"


@pytest.mark.parametrize("excitation", [0 * SWEEP, np.sin(0.1 * np.arange(len(SWEEP)))], ids=["silence", "tone"])
def test_what_cannot_be_timed_is_not_waited_for(excitation):
    assert through_a_wire(0 * SWEEP, 0, excitation)[1] == 1.0


def test_losses_count_only_while_the_take_lasts():
    with pytest.raises(MeasurementError, match="input overflow"):
        through_a_wire(SWEEP, 2, SWEEP, losses_at_s=2.2)
    assert through_a_wire(0 * SWEEP, 0, SWEEP, losses_at_s=2.2)[0][0, 0] == 0


@pytest.mark.parametrize("buffer_s", [1, 2])
def test_search_plays_the_same_levels_through_a_player_that_still_holds_music(buffer_s):
    tried = []
    for player in (VirtualBackend(room=ROOM), NetworkPlayer(VirtualBackend(room=ROOM), buffer_s, loud_music())):
        level = LevelSearch()
        sweep, heard = level.run(lambda played, card=player: card.play_and_record(played, 0.5), Profile.of(MODEL), 0.5)
        tried.append([reading.level_dbfs for reading in level.readings])
    assert tried[1] == pytest.approx(tried[0], abs=1)
    assert_walls(locate_walls(Take(heard, sweep, RATE), MODEL), ROOM.walls())


def test_two_loudspeakers_are_told_apart_through_a_late_player():
    sweeps = sweeps_in_turn(TWO_DRIVERS, 0.5, -20)
    heard = NetworkPlayer(two_drivers(ROOM), 2.0, loud_music()).play_and_record(sweeps, 0.5)
    report = locate_walls(Take(heard, sweeps, RATE), TWO_DRIVERS)
    assert_walls(report, ROOM.walls())
    assert [(one.heard, one.miswired) for one in report.loudspeakers] == [(True, False)] * 2


def test_music_from_elsewhere_does_not_make_a_muted_loudspeaker_louder():
    def with_music(heard):
        return heard + 0.1 * np.resize(loud_music(), heard.shape[1])

    player, level = NetworkPlayer(VirtualBackend(gain_db=-200), 0.0, disturb=with_music), LevelSearch()
    level.run(lambda played: player.play_and_record(played, 0.5), Profile.of(MODEL), 0.5)
    assert [(reading.level_dbfs, reading.snr_db) for reading in level.readings] == [(-50, None)]


def test_real_card_waits_for_a_player_and_cuts_its_music_away():
    responses = np.zeros((3, 2 * RATE), np.float32)
    responses[:, -1] = 0.5
    with JackRoom(responses, noise_dbfs=-200) as room:
        room.set_programme(loud_music())
        BACKEND.play_and_record(np.zeros(RATE // 10), 0)  # time for the music to fill some of the buffer
        room.set_programme(None)
        heard = BACKEND.play_and_record(SWEEP, 0.5)
    latency = int(np.argmax(np.correlate(heard[0, : RATE // 2], SWEEP[RATE // 4 :][:4096]))) - RATE // 4
    assert latency == pytest.approx(0.1 * RATE, abs=10)
    expected = np.pad(0.5 * SWEEP, (latency, RATE // 2 - latency))
    np.testing.assert_allclose(heard, np.tile(expected, (3, 1)), atol=1e-5)
