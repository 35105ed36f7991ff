"""The search for a level, on a virtual card whose gain, noise and faults are known."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from running_service import CORNER
from simulators.noises import bark, knock
from two_drivers import MODEL as TWO_DRIVERS

from wallsense.calibration.level_search import CALIBRATION_SNR_DB, LevelReading, LevelSearch, read_level
from wallsense.calibration.profile import Profile
from wallsense.drivers.cards.boards import BOARDS
from wallsense.drivers.cards.virtual.backend import VirtualBackend, backend_from_profile
from wallsense.drivers.cards.virtual.device import VirtualDevice
from wallsense.drivers.cards.virtual.room import living_room
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.sweep import exponential_sweep
from wallsense.dsp.take import Take

RATE, ROOM = 48_000, living_room(*CORNER)
PROFILE = Profile.of(VirtualDevice().model(1))


def search(level, spoil=lambda heard, number: heard, profile=PROFILE, **card):
    """The levels that were played, and the last recording's peak. `spoil` is also given the sweep's number."""
    backend = VirtualBackend(room=ROOM, **card)
    _, heard = level.run(lambda sweep: spoil(backend.play_and_record(sweep, 0.5), len(level.readings)), profile, 0.5)
    return [reading.level_dbfs for reading in level.readings], np.abs(heard).max()


def test_level_rises_by_as_much_as_the_noise_does():
    quiet, noisy = (search(LevelSearch(), noise_dbfs=noise_dbfs)[0] for noise_dbfs in (-72, -57))
    assert quiet[0] == noisy[0] == -50
    assert noisy[-1] - quiet[-1] == pytest.approx(15, abs=2)
    assert np.diff(noisy).max() <= 20


def test_level_stops_short_of_clipping_and_of_the_cap_and_stays_low_in_a_silent_room():
    assert 0.2 < search(LevelSearch(), gain_db=25, noise_dbfs=-30)[1] < 0.5
    assert search(LevelSearch(cap_dbfs=-23), noise_dbfs=-50)[0][-1] == -23
    assert search(LevelSearch(), noise_dbfs=-110)[0] == [-50]


def test_calibration_goes_further_than_a_measurement_but_leaves_its_level_as_it_was():
    measured_dbfs = search(first := LevelSearch())[0][-1]
    tried, _ = search(second := LevelSearch(first.learnt_dbfs).insisting_on(CALIBRATION_SNR_DB))
    assert tried[0] == measured_dbfs == second.learnt_dbfs < tried[-1] - 10


@pytest.mark.parametrize("ceiling", [lambda x: np.clip(x, -1, 1), np.tanh], ids=["hard", "soft"])
@pytest.mark.parametrize(("over_db", "duration_s"), [(7, 1), (11, 0.5), (17, 2), (26, 3)])
def test_one_step_leaves_an_overload_6_to_13_db_under_the_ceiling(ceiling, over_db, duration_s):
    heard = VirtualBackend(room=ROOM).play_and_record(sweep := exponential_sweep(RATE, duration_s, -18), 0.5)
    heard *= 10 ** (over_db / 20) / np.abs(heard).max()
    reading = read_level(Take(0.3 * ceiling(heard), sweep, RATE), PROFILE.model, duration_s, -18)
    assert reading.distorted
    assert -13 < over_db + reading.max_level_dbfs + 18 < -6


@pytest.mark.parametrize("duration_s", [0.25, 2])
def test_noise_never_passes_for_distortion(duration_s):
    card = VirtualBackend(room=ROOM)
    for level_dbfs in range(-88, -30, 4):
        sweep = exponential_sweep(RATE, duration_s, level_dbfs)
        take = Take(card.play_and_record(sweep, 0.5), sweep, RATE)
        assert not read_level(take, PROFILE.model, duration_s, level_dbfs).distorted


def test_amplifier_that_saturates_is_left_below_its_limit_for_good():
    card, level = VirtualBackend(room=ROOM, gain_db=-20), LevelSearch()
    limit = 10 ** (-24 / 20)
    level.run(lambda sweep: card.play_and_record(np.clip(sweep, -limit, limit), 0.5), PROFILE, 0.5)
    assert level.level_dbfs < -20
    assert max(reading.level_dbfs for reading in level.readings) > level.level_dbfs >= level.learnt_dbfs


def test_knock_that_clips_is_not_held_against_the_level():
    def knocked(heard, number):
        heard[:, 30_000:30_050] = 1.0 if number == 0 else heard[:, 30_000:30_050]
        return heard

    tried, _ = search(level := LevelSearch(known_dbfs=-30), knocked)
    assert (tried[0], tried[1] < -30, level.learnt_dbfs) == (-30, True, -30)


@pytest.mark.parametrize("sound", [knock, bark])
@pytest.mark.parametrize("seed", range(4))
def test_other_sounds_do_not_pass_for_the_sweep(sound, seed):
    other = sound(RATE, random := np.random.default_rng(seed))[: RATE // 2]
    start = random.integers(RATE // 2)

    def disturbed(heard, _):
        heard[:, start : start + len(other)] += 0.3 * other / np.abs(other).max()
        return heard

    assert search(level := LevelSearch(), disturbed, gain_db=-200)[0] == [-50]
    assert level.learnt_dbfs is None


def test_search_that_is_cut_short_does_not_leave_its_first_quiet_level_for_good():
    def unplugged(heard, number):
        if number:
            raise MeasurementError("device_lost", "The card was unplugged.")
        return heard

    with pytest.raises(MeasurementError):
        search(level := LevelSearch(), unplugged)
    assert (len(level.readings), level.learnt_dbfs) == (1, None)


READINGS = st.builds(
    lambda level, snr_db, clipped, distorted, room_db: LevelReading(
        level, -10, snr_db, level + (-9 if clipped or distorted else room_db), clipped, distorted
    ),
    st.integers(-60, -12),
    st.none() | st.floats(10, 120),
    st.booleans(),
    st.booleans(),
    st.floats(-8, 60),
)


@given(st.lists(READINGS, min_size=1, max_size=4), st.none() | st.integers(-60, -12))
def test_kept_level_is_never_above_the_known_one_or_all_that_were_played_or_one_that_distorted(readings, known_dbfs):
    (level := LevelSearch(known_dbfs)).readings += readings
    highest_dbfs = max(one.level_dbfs for one in readings) if known_dbfs is None else known_dbfs
    limit_dbfs = min([highest_dbfs, *(one.level_dbfs for one in readings if one.distorted)])
    assert (known_dbfs is None and level.learnt_dbfs is None) or level.learnt_dbfs <= limit_dbfs


def test_lost_samples_do_not_make_it_louder():
    whole_dbfs = search(LevelSearch())[0][-1]
    tried, _ = search(LevelSearch(known_dbfs=whole_dbfs), lambda heard, _: np.delete(heard, np.s_[17_000:17_256], 1))
    assert tried == [whole_dbfs]


def test_loopback_of_a_board_that_rotates_does_not_pass_for_a_microphone():
    profile, card = replace(PROFILE, channels=BOARDS["respeaker-6mic"].channels), VirtualBackend(gain_db=-200)

    def play(sweep):
        return np.roll(np.vstack([card.play_and_record(sweep, 0.5), *[np.pad(sweep, (0, RATE // 2))] * 2]), 2, 0)

    (level := LevelSearch()).run(play, profile, 0.5)
    assert [(reading.level_dbfs, reading.snr_db) for reading in level.readings] == [(-50, None)]


@pytest.mark.parametrize("shift", [0, 2, 4, 6])
def test_board_that_rotates_backs_off_wherever_its_loudest_microphones_land(shift):
    profile, card = replace(PROFILE, channels=BOARDS["respeaker-6mic"].channels), VirtualBackend(room=ROOM, gain_db=-20)
    heard = card.play_and_record(exponential_sweep(RATE, 0.5, -20), 0.5)
    heard *= np.array([[0.7], [0.7], [0.7], [0.7], [1.1], [1.1]]) / np.abs(heard).max(1, keepdims=True)

    def play(sweep):
        microphones = (heard * np.abs(sweep).max() / 0.1).clip(-1, 1)
        return np.roll(np.vstack([microphones, *[np.pad(sweep, (0, RATE // 2))] * 2]), shift, 0)

    _, last = LevelSearch(known_dbfs=-20).run(play, profile, 0.5)
    assert np.abs(profile.channels.microphones(last)).max() < 0.5


def test_dead_loudspeaker_does_not_make_the_other_louder():
    card, ends_dbfs = backend_from_profile(TWO_DRIVERS, room=ROOM), []
    for gains in ([[1], [1]], [[1], [0.003]]):
        level = LevelSearch()
        level.run(lambda sweeps, gains=gains: card.play_and_record(sweeps * gains, 0.5), Profile.of(TWO_DRIVERS), 0.5)
        ends_dbfs.append(level.level_dbfs)
    assert ends_dbfs[1] <= ends_dbfs[0]
