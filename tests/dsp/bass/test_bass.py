"""The measured bass against the load on the cone in the wave solver, and what becomes of it when the chain changes."""

from dataclasses import replace
from functools import cache, partial

import furnished
import numpy as np
import pytest
from chain_faults import made_from
from scipy import signal
from simulators.homes.truth import THIRD_OCTAVES_HZ

from wallsense.dsp.bass.measurement import FILTERED, KNOB, SLIPPED, THROUGH_CORRECTION, measure_bass, prepare_bass
from wallsense.dsp.correction.biquad import filter_for, impulse_response, magnitude_db
from wallsense.dsp.correction.design import design_correction
from wallsense.dsp.correction.equaliser import FLAT, Biquad, Correction
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.device import Calibration
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.placement import bass_differs
from wallsense.dsp.preprocessing.inputs import preprocess
from wallsense.dsp.report import Report
from wallsense.dsp.spectra import taper

RATE = 48_000
NO_WALLS = Report(walls=())
FREE_FIELD = CorrectionSettings(target="free_field")
SCORED = slice(1, None)  # 125 to 500 Hz
FEW_HOMES = [("round", "bookcase"), ("round", "table"), ("box", "sideboard")]


def measured(cabinet, place, number=0, spoil=lambda recording: recording, model=None, published=FLAT):
    take, model = furnished.take(cabinet, place, number), model or furnished.model(cabinet)
    take = replace(take, recording=spoil(take.recording).astype(np.float32))
    bass = measure_bass(preprocess(take, model, 343.2), prepare_bass(model), filter_for(published, [0]))
    return replace(NO_WALLS, bass=bass.bands, warnings=bass.warnings)


@cache
def plain(cabinet, place):
    return measured(cabinet, place)


def error_db(cabinet, place, report=NO_WALLS):
    filter_db = magnitude_db(design_correction(report, FREE_FIELD).filters, THIRD_OCTAVES_HZ)
    left_db = furnished.truth(cabinet, place).power_gain_db + filter_db
    return np.sqrt(np.mean(left_db[SCORED] ** 2))


def at_thirds(report, field):
    values = [getattr(band, field) for band in report.bass]
    return np.interp(THIRD_OCTAVES_HZ, [band.frequency_hz for band in report.bass], values)


def high_pass(order, corner_hz):
    return lambda recording: signal.sosfilt(signal.butter(order, corner_hz, "high", fs=RATE, output="sos"), recording)


def through(correction):
    response = impulse_response(correction, RATE)
    return lambda recording: signal.fftconvolve(recording, response[None])[:, : recording.shape[1]]


@pytest.mark.parametrize(("cabinet", "place"), furnished.HOMES)
def test_most_of_the_error_goes_with_no_wall_known(cabinet, place):
    report = plain(cabinet, place)
    assert report.warnings == ()
    assert error_db(cabinet, place, report) < 0.5 * error_db(cabinet, place)


def test_deviations_are_about_as_large_as_the_errors():
    scores = [
        (at_thirds(plain(*home), "gain_db") - furnished.truth(*home).power_gain_db)
        / at_thirds(plain(*home), "gain_sd_db")
        for home in furnished.HOMES
    ]
    assert 0.4 < np.sqrt(np.mean(np.square(scores))) < 1.5


@pytest.mark.parametrize(("cabinet", "place"), FEW_HOMES[1:])
@pytest.mark.parametrize("kept", ["direct path alone", "5 ms"])
def test_poorer_calibration_still_helps(cabinet, place, kept):
    model = furnished.model(cabinet)
    known = replace(model.loudspeaker.calibration, on_table=None)
    if kept == "5 ms":  # as a floor 0.9 m below the stand leaves it
        size = known.origin_sample + RATE // 200
        known = replace(known, direct_path=known.direct_path[:, :size] * taper(size, 1, 24))
    else:
        known = replace(known, directivity=None, pickup=None)
    report = measured(cabinet, place, model=model.with_loudspeaker(calibration=known))
    assert error_db(cabinet, place, report) < 0.55 * error_db(cabinet, place)


def test_no_calibration_gives_no_bass():
    assert (
        measured("round", "table", model=furnished.model("round").with_loudspeaker(calibration=Calibration()))
        == NO_WALLS
    )


@pytest.mark.parametrize(("cabinet", "place"), FEW_HOMES)
def test_volume_does_not_matter(cabinet, place):
    quiet = measured(cabinet, place, spoil=lambda recording: recording / 10)
    assert at_thirds(quiet, "gain_db") == pytest.approx(at_thirds(plain(cabinet, place), "gain_db"), abs=0.05)


@pytest.mark.parametrize(("cabinet", "place"), FEW_HOMES)
@pytest.mark.parametrize("share", [0.95, 1.05])
def test_resonance_that_has_moved_costs_little(cabinet, place, share):
    driver = furnished.CABINETS[cabinet].drivers["front"]
    then, now = ([1, w / driver.quality, w * w] for w in 2 * np.pi * driver.resonance_hz * np.array([1, share]))
    report = measured(cabinet, place, spoil=lambda take: signal.lfilter(*signal.bilinear(then, now, RATE), take))
    assert error_db(cabinet, place, report) < 0.6 * error_db(cabinet, place)


@pytest.mark.parametrize(("cabinet", "place"), FEW_HOMES)
def test_capsules_that_now_roll_off_steeply_leave_it_to_the_walls(cabinet, place):
    assert measured(cabinet, place, spoil=high_pass(2, 150)) == replace(NO_WALLS, warnings=(FILTERED,))


@pytest.mark.parametrize(("cabinet", "place"), FEW_HOMES[1:])
def test_gentle_roll_off_is_allowed_for_like_a_bass_control(cabinet, place):
    report = measured(cabinet, place, spoil=high_pass(1, 100))
    assert report.warnings == (KNOB.format("down"),)
    assert error_db(cabinet, place, report) < 0.5 * error_db(cabinet, place)


@pytest.mark.parametrize(("cabinet", "place"), furnished.HOMES)
def test_roll_off_with_the_area_of_a_small_correction_is_not_taken_for_one(cabinet, place):
    report = measured(cabinet, place, spoil=high_pass(1, 60))
    assert THROUGH_CORRECTION not in report.warnings
    assert error_db(cabinet, place, report) <= error_db(cabinet, place)


@pytest.mark.parametrize(("cabinet", "place"), FEW_HOMES)
def test_mild_roll_off_is_allowed_for(cabinet, place):
    report = measured(cabinet, place, spoil=high_pass(1, 25))
    assert error_db(cabinet, place, report) < 0.7 * error_db(cabinet, place)


def test_rumble_takes_the_bands_that_it_covers_and_widens_no_others():
    def rumble(recording):
        noise = np.random.default_rng(0).standard_normal(recording.shape[1])
        noise = signal.sosfilt(signal.butter(8, 140, fs=RATE, output="sos"), noise)
        return recording + noise / noise.std() * np.abs(recording).max() / 5

    home = ("round", "sideboard")
    noisy = measured(*home, spoil=rumble)
    widening = at_thirds(noisy, "gain_sd_db") / at_thirds(plain(*home), "gain_sd_db")
    assert plain(*home).bass[0].frequency_hz < 100 < 140 < noisy.bass[0].frequency_hz < 200
    assert widening[-2:].max() < 1.2
    assert error_db(*home, noisy) < 0.7 * error_db(*home)


def test_samples_lost_in_the_bass_never_pass_for_another_place():
    random, causes = np.random.default_rng(0), []
    for at, count in zip(random.integers(10_000, 45_000, 16), np.geomspace(30, 500, 16).astype(int), strict=True):
        try:
            report = measured("round", "table", spoil=partial(np.delete, obj=slice(at, at + count), axis=1))
        except MeasurementError as refusal:
            causes.append(refusal.code)
        else:
            causes += report.warnings
            assert not bass_differs(plain("round", "table").bass, report.bass)
    assert set(causes) >= {"dropout", SLIPPED}


@pytest.mark.parametrize("rate", [12_000, 16_000])
@pytest.mark.parametrize("home", FEW_HOMES, ids=" ".join)
def test_a_stream_that_was_made_from_a_lower_rate_has_the_same_bass(home, rate):
    narrow = measured(*home, spoil=partial(made_from, rate=rate))
    assert np.mean(at_thirds(narrow, "gain_db") - at_thirds(plain(*home), "gain_db")) == pytest.approx(0, abs=0.5)


def test_ten_takes_are_one_place_and_another_place_is_not():
    first = plain("round", "bookcase")
    assert not any(bass_differs(first.bass, measured("round", "bookcase", number).bass) for number in range(1, 10))
    assert bass_differs(first.bass, plain("round", "sideboard").bass)


@pytest.mark.parametrize(("cabinet", "place"), FEW_HOMES)
def test_filter_in_the_sweeps_path_neither_undoes_itself_nor_runs_away(cabinet, place):
    first = report = plain(cabinet, place)
    for number in range(1, 4):
        published = design_correction(report)
        report = measured(cabinet, place, number, through(published), published=published)
        assert report.warnings == (THROUGH_CORRECTION,)
        assert not bass_differs(first.bass, report.bass)
        assert error_db(cabinet, place, report) < error_db(cabinet, place, first) + 0.5


def test_filter_of_the_place_before_is_allowed_for_if_it_is_known_and_named_if_it_is_not():
    earlier = design_correction(plain("round", "bookcase"), FREE_FIELD)
    known = measured("round", "table", spoil=through(earlier), published=earlier)
    assert known.warnings == (THROUGH_CORRECTION,)
    assert not bass_differs(known.bass, plain("round", "table").bass)
    assert measured("round", "table", spoil=through(earlier)) == replace(NO_WALLS, warnings=(FILTERED,))


@pytest.mark.parametrize(("cabinet", "place"), FEW_HOMES)
def test_published_filter_that_the_sweep_bypasses_changes_nothing(cabinet, place):
    assert measured(cabinet, place, published=design_correction(plain(cabinet, place))) == plain(cabinet, place)


@pytest.mark.parametrize(("cabinet", "place"), FEW_HOMES)
@pytest.mark.parametrize(("bass_db", "treble_db"), [(0, 3), (0, -4), (6, 4), (-5, 0)])
def test_tone_control_is_named_or_costs_little_though_our_filter_might_be_in_the_path(
    cabinet, place, bass_db, treble_db
):
    tone = Correction((Biquad("low_shelf", 120, bass_db, 0.707), Biquad("high_shelf", 3500, treble_db, 0.707)), -6)
    report = measured(cabinet, place, spoil=through(tone), published=design_correction(plain(cabinet, place)))
    if not bass_db:
        assert report.warnings == ()
    if report.warnings != (FILTERED,):
        assert error_db(cabinet, place, report) < 0.6 * error_db(cabinet, place)
