"""A damaged take gives the right walls or a named refusal, and never other walls."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from scipy import signal
from simulators.furnishing import moved, turned
from simulators.noises import bark, disturbed, knock
from walls_helpers import DEVICE, MODEL, assert_walls, take_in

from wallsense.drivers.cards.virtual.acoustics import impulse_responses
from wallsense.drivers.cards.virtual.room import living_room
from wallsense.dsp.bass.measurement import SLIPPED
from wallsense.dsp.deconvolution import Responses
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.pipeline import locate_walls
from wallsense.dsp.preprocessing.inputs import measure_drift

ROOM = living_room((0.45, 160), (1.1, 250))
RATE = DEVICE.sample_rate
LATENCY = 1200  # in samples: about that of the virtual card


@pytest.fixture(scope="module")
def take():
    return take_in(ROOM)


def walls_after(take, recording):
    return locate_walls(replace(take, recording=recording), MODEL)


def refusal(heard):
    with pytest.raises(MeasurementError) as caught:
        locate_walls(heard, MODEL)
    return caught.value.code


def with_rows(take, rows, values):
    recording = take.recording.copy()
    recording[rows] = values
    return recording


def sample_at(hz):
    """The sample of a take at which it hears this frequency of the sweep, which lasts 2 s from 28 Hz to 20 kHz."""
    return LATENCY + round(2 * RATE * np.log(hz / 28) / np.log(20_000 / 28))


def without(recording, start, count):
    """The recording with so many samples lost at `start`, and silence added at its end."""
    return np.pad(np.delete(recording, slice(start, start + count), 1), ((0, 0), (0, count)))


def test_drift_and_distortion_do_no_harm():
    assert_walls(locate_walls(take_in(ROOM, drift_ppm=-150, distortion=0.03), MODEL), ROOM.walls(2))


@pytest.mark.parametrize("sound", [knock, bark])
@pytest.mark.parametrize("at_hz", [430, 1600, 6000])
def test_a_noise_as_loud_as_the_sweep_does_no_harm(take, sound, at_hz):
    random, at_s = np.random.default_rng(5), sample_at(at_hz) / RATE
    noisy = disturbed(take.recording, np.abs(take.recording).max() * sound(RATE, random), DEVICE, random, at_s)
    assert_walls(walls_after(take, noisy), ROOM.walls(2))


def test_polarity_offset_and_a_long_silence_do_no_harm(take):
    assert_walls(walls_after(take, 0.1 - np.pad(take.recording, ((0, 0), (3 * RATE, 0)))), ROOM.walls(2))


@pytest.mark.parametrize(("fault", "words"), [(0, "4 is dead"), (0.05, "4 is noisy"), (None, "polarity")])
def test_one_bad_capsule_costs_a_warning(take, fault, words):
    hiss = np.random.default_rng(0).standard_normal(take.recording.shape[1])
    row = -take.recording[4] if fault is None else bool(fault) * take.recording[4] + fault * hiss
    report = walls_after(take, with_rows(take, 4, row))
    assert_walls(report, ROOM.walls(2))
    assert words in report.warnings[0]


@pytest.mark.parametrize("count", [3, 64, 1024])
def test_samples_lost_at_any_moment_never_give_other_walls(take, count):
    accepted = {}
    for hz in np.geomspace(136, 13_000, 16):
        with suppress(MeasurementError):
            accepted[hz] = walls_after(take, without(take.recording, sample_at(hz), count))
    for report in accepted.values():
        assert_walls(report, ROOM.walls(2), 0.02, 3)
    if count == 3:  # in the bass, three samples do no harm
        assert 0 < len(accepted) < 16
    else:  # a loss of whole cycles below the walls' band leaves no leap, and costs only the bass
        assert all(hz < 200 and SLIPPED in report.warnings and not report.bass for hz, report in accepted.items())


@pytest.mark.parametrize(
    ("damage", "code"),
    [
        (lambda x: np.clip(30 * x, -1, 1), "clipped"),
        (lambda x: 0 * x, "silent"),
        (lambda x: x[:, : sample_at(2400)], "short"),
        (lambda x: np.pad(x[:, 9000:], ((0, 0), (0, 9000))), "short"),
        (lambda x: x * (np.arange(x.shape[1]) < sample_at(240)), "dropout"),
        (lambda x: x * (np.arange(x.shape[1]) < sample_at(2400)), "dropout"),
        (lambda x: without(x, sample_at(3700), 256), "dropout"),
        (lambda x: x * np.where(np.arange(x.shape[1]) < sample_at(4700), 1, 0.25), "dropout"),
        (lambda x: np.where(np.arange(x.shape[1]) == 99, np.nan, x), "dropout"),
        (lambda x: np.roll(x, 2, 0), "profile_mismatch"),
        (lambda x: x * np.array([1, 0, 1, 0, 0, 1])[:, None], "too_few_microphones"),
        (lambda x: 1e-3 * np.random.default_rng(0).standard_normal(x.shape), "no_direct_sound"),
    ],
)
def test_a_refusal_names_its_cause(take, damage, code):
    assert refusal(replace(take, recording=damage(take.recording))) == code


def test_noise_shortens_the_hearing_behind_first_and_at_last_is_refused():
    quiet, noisy = (locate_walls(take_in(living_room(), noise_dbfs=level), MODEL) for level in (-70, -17))
    assert {hearing.distance_m for hearing in quiet.hearing} == {2.0}
    reach = {hearing.azimuth_deg: hearing.distance_m for hearing in noisy.hearing}
    assert reach[180] < reach[0]
    assert "180°" in noisy.warnings[0]
    assert refusal(take_in(living_room(), noise_dbfs=-28, gain_db=-20)) == "too_noisy"


def test_a_wall_well_within_the_hearing_is_found():
    reach = locate_walls(take_in(living_room(), noise_dbfs=-17), MODEL).hearing[6].distance_m
    room = living_room((0.6 * reach, 180, 0.7))
    assert_walls(locate_walls(take_in(room, noise_dbfs=-17), MODEL), room.walls(2), 0.02, 8)


def programme(band_hz, duration_s=2):
    noise = np.random.default_rng(2).standard_normal(duration_s * RATE)
    sound = signal.sosfilt(signal.butter(6, band_hz, "bandpass", fs=RATE, output="sos"), noise)
    return 0.05 * sound / sound.std() * signal.windows.tukey(len(sound), 0.02)


def test_a_programme_without_treble_widens_the_deviations():
    room = living_room((1.5, 20))
    wide, dull = (locate_walls(take_in(room, excitation=programme((50, top))), MODEL) for top in (16_000, 2500))
    assert_walls(wide, room.walls(2))
    assert_walls(dull, room.walls(2))
    assert dull.walls[0].azimuth_sd_deg > wide.walls[0].azimuth_sd_deg


@pytest.mark.parametrize("drift_ppm", [-90, 12])
def test_a_programme_survives_a_drifting_clock(drift_ppm):
    take = take_in(ROOM, excitation=programme((50, 12_000), 5), drift_ppm=drift_ppm)
    assert 1e6 * measure_drift(take, LATENCY) == pytest.approx(drift_ppm, abs=1)
    assert_walls(locate_walls(take, MODEL), ROOM.walls(2))


def test_responses_that_end_early_say_so():
    responses = impulse_responses(DEVICE, ROOM)
    assert refusal(Responses(responses[:, :100], RATE)) == "short"
    report = locate_walls(Responses(1e9 * responses[:, :260], RATE), MODEL)
    assert_walls(report, ROOM.walls(0.5))
    assert "end too soon" in report.warnings[0]
    assert report.hearing[0].distance_m == pytest.approx(0.7, abs=0.05)


def test_bass_alone_is_refused():
    assert refusal(take_in(ROOM, excitation=programme((40, 400)))) == "narrow_band"


def test_one_bad_sweep_among_three_does_no_harm(take):
    other = take_in(ROOM, seed=1)
    for bad in (
        replace(take, recording=without(take.recording, sample_at(3700), 256)),
        take_in(turned(ROOM, 40), seed=2),
    ):
        report = locate_walls([bad, take, other], MODEL)
        assert_walls(report, ROOM.walls(2))
        assert report.warnings == ("1 of 3 sweeps were left out.",)


def test_two_sweeps_that_heard_different_rooms_are_refused(take):
    assert refusal([take, take_in(moved(ROOM, 0.1))]) == "takes_disagree"


def test_four_sweeps_hear_further_than_one():
    takes = [take_in(living_room(), noise_dbfs=-34, gain_db=-20, seed=seed) for seed in range(4)]
    one, four = (locate_walls(heard, MODEL).hearing[6].distance_m for heard in (takes[0], takes))
    assert four > 1.5 * one


def test_a_fast_gain_control_before_a_near_wall_is_a_dropout():
    take = take_in(living_room((0.29, 20)))
    window = np.hanning(1000)
    level = np.sqrt(np.convolve(take.recording[0] ** 2, window / window.sum(), "same"))
    assert refusal(replace(take, recording=take.recording * np.minimum(0.05 / level, 30))) == "dropout"
