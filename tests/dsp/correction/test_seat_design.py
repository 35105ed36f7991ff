"""What a measurement at the seat changes in the filter, and what it must leave alone."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scoring.seats import FREQUENCIES_HZ, Placement, band_levels_db, error_db
from seat_responses import at, bell_db, butterworth_db, heard
from sofa import draw_sofa, measured

from wallsense.drivers.cards.virtual.device import round_speaker
from wallsense.drivers.players.caps import capped_correction
from wallsense.dsp.correction.biquad import magnitude_db
from wallsense.dsp.correction.design import design_correction, with_subwoofers
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.report import LoudspeakerReport, Report, Wall
from wallsense.dsp.seat.bands import CENTRES_HZ
from wallsense.dsp.seat.measurement import BAND_COUNT, SeatMeasurement, SeatOutput
from wallsense.dsp.steering.cabinet import prepare_drivers
from wallsense.dsp.steering.design import design_steering

NO_WALLS = Report(walls=())
CORNER = Report(walls=(Wall(0.45, 180, 0.9), Wall(0.5, 270, 0.9)))
DRIVER_DB = butterworth_db(4, 40)
SUBWOOFER_DB = butterworth_db(4, 22) + 2 * butterworth_db(2, 100, "low")


def filter_db(*outputs, report=NO_WALLS, **keys):
    correction = design_correction(report, CorrectionSettings(**keys), SeatMeasurement(outputs) if outputs else None)
    return magnitude_db(correction.filters, CENTRES_HZ)


def test_shared_mode_is_cut_further_as_more_positions_show_it_and_never_too_far():
    cuts_db = [-at(80, filter_db(heard(*[DRIVER_DB + bell_db(80, 10)] * count))) for count in (1, 3, 9)]
    assert 4 < cuts_db[0] < cuts_db[1] < cuts_db[2] < 10
    assert cuts_db[1] > 6.5


def test_peak_at_one_position_and_dip_at_the_others_is_left():
    positions = [DRIVER_DB + bell_db(150, gain_db) for gain_db in (3, -3, -3)]  # their mean power is flat
    assert np.abs(filter_db(heard(*positions))).max() < 0.5


def test_level_of_each_position_does_not_matter():
    boomy, dull = DRIVER_DB + bell_db(80, 10), DRIVER_DB + bell_db(200, -4)
    assert filter_db(heard(boomy + 90, dull - 20)) == pytest.approx(filter_db(heard(boomy, dull)), abs=0.05)


@pytest.mark.parametrize("calibrated", [True, False])
@pytest.mark.parametrize(("order", "corner_hz"), [(2, 70), (2, 130), (4, 55), (4, 110), (5, 90), (8, 160)])
def test_roll_off_is_not_boosted(order, corner_hz, calibrated):
    positions = [np.maximum(butterworth_db(order, corner_hz), -35)] * 3  # on a floor of noise
    gain_db = filter_db(heard(*positions, calibrated=calibrated), lowest_hz=20, max_boost_db=12)
    assert gain_db.max() < 1
    assert gain_db[corner_hz < CENTRES_HZ].min() > -1


@pytest.mark.parametrize("count", [1, 3])
def test_null_is_not_boosted_but_a_shallow_dip_is(count):
    cancelled = 1 + 0.95 * np.exp(-1j * np.pi * CENTRES_HZ / 140)  # an echo that is half a period late at 140 Hz
    null_db = 20 * np.log10(abs(cancelled)).clip(None, 0) * (CENTRES_HZ < 280)
    assert at(140, filter_db(heard(*[DRIVER_DB + null_db] * count))) < 1
    assert at(140, filter_db(heard(*[DRIVER_DB + bell_db(140, -6, 0.2)] * count))) > 2


def test_uncalibrated_microphone_changes_the_deep_bass_less():
    rising_db = DRIVER_DB + 8 / (1 + (CENTRES_HZ / 55) ** 4)
    trusted, doubted = (at(45, filter_db(heard(*[rising_db] * 3, calibrated=known))) for known in (True, False))
    assert trusted < -2
    assert doubted > trusted + 1


def test_phone_that_lacks_the_bass_does_not_undo_a_corners_cut():
    alone_db = filter_db(report=CORNER)
    as_predicted_db = DRIVER_DB - alone_db + butterworth_db(2, 120)
    with_phone_db = filter_db(heard(*[as_predicted_db] * 3, calibrated=False), report=CORNER)
    assert at(60, alone_db) < -2
    assert with_phone_db[CENTRES_HZ > 45] == pytest.approx(alone_db[CENTRES_HZ > 45], abs=1)


def test_voicing_above_the_bass_is_left_alone():
    voiced_db = DRIVER_DB + bell_db(900, 3, 0.15) + bell_db(1500, -4, 0.2) + bell_db(5000, 6, 0.5) + bell_db(80, 8)
    assert np.abs(filter_db(heard(*[voiced_db] * 3))[CENTRES_HZ > 750]).max() < 0.3


def test_bands_that_were_not_measured_keep_the_speakers_own_correction():
    only_treble = heard(np.where(CENTRES_HZ > 900, 0.0, np.nan))
    assert filter_db(only_treble, report=CORNER) == pytest.approx(filter_db(report=CORNER), abs=0.4)


def test_walls_only_ignores_the_seat():
    boomy = heard(DRIVER_DB + bell_db(80, 10))
    assert np.array_equal(filter_db(boomy, report=CORNER, walls_only=True), filter_db(report=CORNER))


@pytest.mark.parametrize("top_hz", [300, 20_000])
def test_subwoofers_mode_is_cut_and_its_level_and_crossover_stay(top_hz):
    """Its file may end in the bass, or go on with nothing but noise."""
    level_db = np.where(top_hz > CENTRES_HZ, np.maximum(SUBWOOFER_DB + bell_db(45, 12), -45), np.nan)
    gain_db = filter_db(heard(*[level_db] * 3), lowest_hz=20)
    assert at(45, gain_db) < -7
    assert np.abs(gain_db[CENTRES_HZ > 65]).max() < 1.5


def test_each_loudspeaker_the_partner_and_the_subwoofer_get_the_cut_for_their_own_mode():
    own = tuple(LoudspeakerReport(name, (n,), (0.0, 0.0, 0.0)) for n, name in enumerate("LR"))
    report = Report(walls=(), loudspeakers=own, partner_channels=(2,))
    modes_hz, kinds = (70, 110, 170, 45), ("loudspeaker", "loudspeaker", "partner", "subwoofer")
    outputs = tuple(
        heard(*[(SUBWOOFER_DB if n == 3 else DRIVER_DB) + bell_db(hertz, 10)] * 3, channels=(n,), kind=kind, name=kind)
        for n, (hertz, kind) in enumerate(zip(modes_hz, kinds, strict=True))
    )
    correction = design_correction(report, seat=SeatMeasurement(outputs))
    assert capped_correction(correction.to_json(), CorrectionSettings()) == correction
    assert ([one.kind for one in correction.loudspeakers], correction.partner_channels) == (list(kinds), ())
    gains_db = np.array([magnitude_db(correction.filters_of([n]), np.array(modes_hz)) for n in range(4)])
    assert np.all(np.diag(gains_db) < -5)
    assert np.all(gains_db[~np.eye(4, dtype=bool)] > -2)
    assert with_subwoofers(correction, [3]) == correction


def test_subwoofer_that_was_not_measured_is_listed_with_the_common_filter():
    (listed,) = with_subwoofers(correction := design_correction(CORNER), [2]).loudspeakers
    assert (listed.kind, listed.channels, listed.filters) == ("subwoofer", (2,), correction.filters)


def test_steering_takes_a_mode_from_the_seat_but_not_the_level_of_the_bass():
    drivers = prepare_drivers(round_speaker(2), 48_000)
    as_predicted_db = DRIVER_DB - filter_db(report=CORNER) + 6 / (1 + (CENTRES_HZ / 1000) ** 8)
    outputs = [heard(*[as_predicted_db + bell_db(80, 10) - 8 * (CENTRES_HZ > 600)] * 3, channels=(n,)) for n in (0, 1)]
    alone, with_seat = (design_steering(CORNER, drivers, seat=seat) for seat in (None, SeatMeasurement(tuple(outputs))))
    change_db = magnitude_db(with_seat.filters, CENTRES_HZ) - magnitude_db(alone.filters, CENTRES_HZ)
    assert at(80, change_db) < -5
    assert np.abs(at([130, 200, 300], change_db)).max() < 2


def test_three_positions_even_the_bass_on_the_rest_of_a_sofa_in_a_room_with_modes():
    random, errors_db = np.random.default_rng(7), []
    place = Placement.draw(random, l_shaped=False)
    for _ in range(5):
        heads_m = draw_sofa(place, random)
        output = heard(*10 * np.log10(measured(place, heads_m[:3], "ported", random)))
        gain_db = np.interp(FREQUENCIES_HZ, CENTRES_HZ, filter_db(output))
        others = replace(place, seats_m=heads_m[9:]).seat_power()
        errors_db.append([error_db(band_levels_db(others, one_db)) for one_db in (0, gain_db)])
    before_db, after_db = np.transpose(errors_db)
    assert np.all(after_db < before_db)
    assert after_db.mean() < 0.8 * before_db.mean()


def wild_levels(seed):
    """Any levels that a request may carry: rough, with gaps, or only a few bands."""
    random = np.random.default_rng(seed)
    levels_db = random.normal(random.uniform(-250, 250), random.choice([1, 15, 200]), BAND_COUNT).clip(-300, 300)
    is_kept = random.random(BAND_COUNT) < random.choice([0.02, 0.5, 1])
    is_kept[random.integers(BAND_COUNT)] = True
    return tuple(level if kept else None for level, kept in zip(levels_db.tolist(), is_kept, strict=True))


@settings(max_examples=25)
@given(st.lists(st.integers(0, 2**32).map(wild_levels), min_size=1, max_size=3), st.booleans())
@pytest.mark.filterwarnings("error")
def test_any_measurement_gives_a_filter_within_the_caps(positions, calibrated):
    seat = SeatMeasurement((SeatOutput(positions=tuple(positions), calibrated=calibrated),))
    correction = design_correction(CORNER, seat=seat)
    assert capped_correction(correction.to_json(), CorrectionSettings()) == correction
