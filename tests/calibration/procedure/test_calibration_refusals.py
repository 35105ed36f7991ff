"""Each mistake that spoils a take is named when the take is made."""

from dataclasses import replace

import numpy as np
import pytest
from calibration_takes import DEVICE, RATE, SETUP, SWEEP, heard_at, take_before
from simulators.furnishing import Scatterer

from wallsense.calibration.procedure import open_take
from wallsense.calibration.procedure.outcome import Trial, conclude, trial_figures
from wallsense.calibration.procedure.steps import ON_TABLE, OPEN, OPEN_AGAIN, AcceptedTakes, Step, accept
from wallsense.drivers.cards.virtual.backend import VirtualBackend
from wallsense.drivers.cards.virtual.room import living_room
from wallsense.dsp.correction.biquad import in_series
from wallsense.dsp.correction.equaliser import Biquad, Correction
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.report import Wall
from wallsense.dsp.take import Take

BASS_CUT = Correction((Biquad("peaking", 120.0, -6.0, 2.0), Biquad("low_shelf", 250.0, -4.0, 0.7)))


def refusal(step, take):
    """The error with which this take is refused."""
    heard = AcceptedTakes() if step == OPEN else heard_at(())
    with pytest.raises(MeasurementError) as caught:
        accept(step, take, SETUP, heard)
    assert not heard.walls
    return caught.value


@pytest.mark.parametrize(
    ("wall", "code", "words"),
    [
        ((1.1, 60.0), "wrong_distance", "about 1.1"),
        ((0.22, 60.0), "wrong_distance", "about 0.2 m"),
        ((3.0, 60.0), "wrong_distance", "should be at 0.5 m"),
        ((0.5, 300.0), "wrong_way_round", "turn the device clockwise"),
        ((0.5, 120.0), "wrong_angle", "not at 60°"),
    ],
)
def test_wall_that_is_not_where_it_should_be(wall, code, words):
    error = refusal(Step.before_wall(60), take_before(wall))
    assert error.code == code
    assert words in error.message


def test_open_take_beside_a_wall():
    error = refusal(OPEN, take_before((0.4, 10.0)))
    assert error.code == "not_in_the_open"
    assert "0.4 m" in error.message


@pytest.mark.parametrize("step", [OPEN, Step.before_wall(0)])
def test_noisy_room(step):
    assert refusal(step, take_before((0.5, 0.0), noise_dbfs=-22.0)).code == "too_noisy"


@pytest.mark.parametrize(("step", "walls"), [(OPEN, ()), (Step.before_wall(0), ((0.5, 0.0),))])
def test_dead_capsule(step, walls):
    take = take_before(*walls)
    error = refusal(step, replace(take, recording=take.recording * (np.arange(6) != 4)[:, None]))
    assert error.code == "faulty_microphone"
    assert "Microphone 4 " in error.message


def test_loudspeaker_that_does_not_play():
    noise = np.random.default_rng(0).normal(0, 1e-3, (6, RATE))
    assert refusal(OPEN, Take(noise, SWEEP, RATE)).code == "no_direct_sound"


def test_hand_left_on_the_device():
    room = replace(living_room((0.5, 0.0)), scatterers=(Scatterer((-0.1, 0.05, 0.05), 0.1),))
    take = Take(VirtualBackend(DEVICE, room).play_and_record(SWEEP, 0.2), SWEEP, RATE)
    assert "nearest echo is from about 0.1 m" in refusal(Step.before_wall(0), take).message


def test_capsule_that_was_half_covered_after_the_open_take():
    take = take_before((0.5, 0.0))
    muffled = replace(take, recording=take.recording * np.array([1, 1, 0.4, 1, 1, 1])[:, None])
    assert refusal(Step.before_wall(0), muffled).code == "direct_sound_changed"


def test_microphones_listed_in_no_order():
    def shuffled(take):
        return replace(take, recording=take.recording[[0, 3, 1, 5, 2, 4]])

    heard = AcceptedTakes()
    accept(OPEN, shuffled(take_before()), SETUP, heard)
    with pytest.raises(MeasurementError, match="positions and order"):
        accept(Step.before_wall(0), shuffled(take_before((0.5, 0.0))), SETUP, heard)


def test_a_quarter_circle_is_too_little():
    with pytest.raises(InputError, match="between 90° and 270°"):
        conclude(heard_at((0, 30, 60, 90)), None)


def test_quick_form_passes_only_if_the_direct_sound_repeats():
    heard = heard_at(())
    assert conclude(heard, None).verdict == "unchecked"
    accept(OPEN_AGAIN, take_before((3.0, 0.0)), SETUP, heard)
    assert conclude(heard, None).verdict == "pass"
    accept(OPEN_AGAIN, take_before((0.3, 0.0)), SETUP, heard)
    assert conclude(heard, None).verdict == "fail"


def test_check_fails_when_a_third_of_the_walls_are_missed_or_misplaced():
    def failed(missed=0, false_walls=0, found_m=0.5, found_deg=1.0):
        found = Wall(found_m, found_deg)
        trials = [Trial(Wall(0.5, 0.0), None if n < missed else found, n < false_walls) for n in range(12)]
        return [figure.key for figure in trial_figures(trials) if not figure.passed]

    assert failed(missed=4, false_walls=4) == []
    assert failed(missed=5) == ["found"]
    assert failed(false_walls=5) == ["false_walls"]
    assert failed(found_m=0.53, found_deg=355.0) == ["median_mm", "median_deg"]


def test_a_table_take_that_adds_nothing_is_left_out_with_a_note():
    heard = heard_at(())
    accept(ON_TABLE, take_before(), SETUP, heard)
    outcome = conclude(heard, None)
    assert (outcome.model.loudspeaker.calibration.on_table, outcome.verdict) == (None, "unchecked")
    assert "on the table was left out" in outcome.notes[-1]


def test_open_take_that_passed_through_our_correction_is_refused():
    size = len(SWEEP) + RATE // 4
    response = in_series(BASS_CUT.filters, np.fft.rfftfreq(size, 1 / RATE))
    filtered = np.fft.irfft(np.fft.rfft(SWEEP, size) * response, size)
    take = Take(VirtualBackend(DEVICE, living_room()).play_and_record(filtered, 0.0), SWEEP, RATE)
    with pytest.raises(MeasurementError, match="wallsense correct --off") as caught:
        accept(OPEN, take, replace(SETUP, published=BASS_CUT), AcceptedTakes())
    assert caught.value.code == "through_correction"


def test_driver_is_fitted_once_for_both_the_check_against_our_correction_and_the_profile(monkeypatch):
    fit_in_room, fits = open_take.fit_in_room, []

    def counted(heard, flight_s, first_echo_s, through):
        fits.append("through the correction" if np.ndim(through) else "alone")
        return fit_in_room(heard, flight_s, first_echo_s, through)

    monkeypatch.setattr(open_take, "fit_in_room", counted)
    accepted = AcceptedTakes()
    accept(OPEN, take_before(), replace(SETUP, published=BASS_CUT), accepted)
    assert conclude(accepted, None).model.loudspeaker.calibration.bass_model
    assert fits == ["alone", "through the correction"]
