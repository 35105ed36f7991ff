"""The designed filter: its limits, its smoothness, and what it does to a room and to the measurement."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from running_service import assert_walls
from simulators.modal_sum import radiated_power

from wallsense.drivers.cards.virtual.backend import VirtualBackend
from wallsense.drivers.cards.virtual.room import living_room
from wallsense.drivers.players.caps import capped_correction
from wallsense.dsp.correction.biquad import impulse_response, magnitude_db
from wallsense.dsp.correction.design import design_correction
from wallsense.dsp.correction.equaliser import Correction
from wallsense.dsp.correction.settings import LIMITS, TARGETS, CorrectionSettings
from wallsense.dsp.errors import InputError
from wallsense.dsp.pipeline import analyse
from wallsense.dsp.preparation import prepare
from wallsense.dsp.report import (
    FREQUENCY_RANGE_HZ,
    GAIN_RANGE_DB,
    MAX_BANDS,
    SD_RANGE_DB,
    BassBand,
    Report,
    Surface,
    Wall,
)
from wallsense.dsp.settings import Settings
from wallsense.dsp.sweep import TAIL_S, exponential_sweep
from wallsense.dsp.take import Take


def bands(gains_db, sd_db=0.2):
    """Measured bands at each twelfth of an octave from 31 to 841 Hz."""
    return tuple(map(BassBand, TWELFTHS_HZ, gains_db, np.broadcast_to(sd_db, len(TWELFTHS_HZ))))


def ragged_bands(seed):
    """Wild gains with small standard deviations, as a disturbed take can give."""
    random, count = np.random.default_rng(seed), len(TWELFTHS_HZ)
    gains_db = np.convolve(random.normal(random.uniform(-10, 10), 20, count + 2), [1 / 3] * 3, "valid")
    return bands(gains_db.clip(*GAIN_RANGE_DB), random.uniform(0.01, 2, count))


ALL_HZ = np.geomspace(1, 23_000, 3001)
CORNER = Report(walls=(Wall(0.45, 180, 0.9), Wall(0.5, 270, 0.9)), surfaces=(Surface(0.5, None, 0.9),))
FREE_FIELD = CorrectionSettings(target="free_field")
TWELFTHS_HZ = 1000 * 2 ** (np.arange(-60, -2) / 12)
DISTANCES_M = st.floats(0.02, 3)
BANDS = st.builds(BassBand, *(st.floats(*limits) for limits in (FREQUENCY_RANGE_HZ, GAIN_RANGE_DB, SD_RANGE_DB)))
REPORTS = st.builds(
    Report,
    walls=st.lists(st.builds(Wall, DISTANCES_M, st.floats(0, 360), st.floats(0, 1)), max_size=5).map(tuple),
    surfaces=st.lists(st.builds(Surface, DISTANCES_M, st.none() | DISTANCES_M), max_size=3).map(tuple),
    bass=st.lists(BANDS, max_size=MAX_BANDS).map(tuple) | st.integers(0, 2**32).map(ragged_bands),
)
NUMBERS = {name: st.floats(*limits) for name, limits in LIMITS.items()}
SETTINGS = st.builds(CorrectionSettings, target=st.sampled_from(TARGETS), **NUMBERS)


@given(REPORTS, st.just(CorrectionSettings()) | SETTINGS)
def test_every_filter_is_stable_and_within_its_limits_at_every_frequency(report, settings):
    correction = design_correction(report, settings)
    response_db, slack_db = magnitude_db(correction.filters, ALL_HZ), 1e-3
    assert len(correction.filters) <= 16
    assert all(0 < section.frequency_hz < 4000 and section.q > 0 for section in correction.filters)
    assert capped_correction(correction.to_json(), settings) == correction
    assert -settings.max_cut_db - slack_db <= response_db.min() <= response_db.max() <= settings.max_boost_db + slack_db
    assert response_db[settings.lowest_hz >= ALL_HZ].max() <= slack_db
    assert response_db.max() + correction.preamp_db <= slack_db
    assert -settings.max_boost_db <= correction.preamp_db == design_correction(Report(walls=()), settings).preamp_db


def test_deep_notch_gets_the_whole_boost_and_the_bass_is_cut_freely():
    response_db = magnitude_db(design_correction(CORNER, FREE_FIELD).filters, ALL_HZ)
    assert 2.9 < response_db.max() <= 3
    assert response_db.min() < -7
    assert np.abs(response_db[ALL_HZ > 2000]).max() < 0.1


def test_no_walls_is_flat_even_on_a_table():
    assert design_correction(Report(walls=(), surfaces=(Surface(0.15, None),))).to_json() == {
        "format": 1,
        "preamp_db": -3,
        "filters": [],
        "facing_azimuth_deg": None,
    }


def test_room_target_keeps_the_gain_that_a_room_needs():
    low_hz = np.geomspace(50, 200, 20)
    kept_db = magnitude_db(design_correction(CORNER).filters, low_hz) - magnitude_db(
        design_correction(CORNER, FREE_FIELD).filters, low_hz
    )
    assert kept_db.mean() == pytest.approx(np.mean(10 * np.log10(1 + 76 / low_hz)), abs=0.5)  # Waterhouse, for 45 m³


@pytest.mark.parametrize("mode_hz", [47, 83, 131])
def test_cut_lies_on_a_mode_and_a_dip_as_narrow_is_left(mode_hz):
    target_db = 10 * np.log10(1 + 90 / np.maximum(TWELFTHS_HZ, 100))  # as the manual gives it
    mode = np.exp(-((np.log2(TWELFTHS_HZ / mode_hz) / 0.08) ** 2))
    peak_db, dip_db = (
        magnitude_db(design_correction(Report(walls=(), bass=bands(target_db + gain_db * mode))).filters, ALL_HZ)
        for gain_db in (10, -10)
    )
    assert ALL_HZ[np.argmin(peak_db)] == pytest.approx(mode_hz, rel=0.02)
    assert peak_db.min() < -7
    assert np.abs(peak_db)[(np.abs(np.log2(ALL_HZ / mode_hz)) > 0.5) & (ALL_HZ > 45)].max() < 1
    assert dip_db.max() < 0.7


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("bass_db", [-4, 2])
def test_taste_is_a_low_shelf_on_top_of_the_correction(target, bass_db):
    plain_db, with_db = (
        magnitude_db(
            design_correction(CORNER, CorrectionSettings(target=target, bass_db=db)).filters, np.array([55.0, 1500.0])
        )
        for db in (0, bass_db)
    )
    assert with_db - plain_db == pytest.approx([bass_db, 0], abs=0.4)


def test_report_that_is_not_finite_is_refused():
    with pytest.raises(InputError, match="not finite"):
        design_correction(Report(walls=(Wall(0.3, 0, float("nan")),)))


def test_filter_on_a_table_does_not_jump_as_the_last_wall_leaves_the_range():
    near, last = (Report(walls=(Wall(distance_m, 0),), surfaces=(Surface(0.1, None),)) for distance_m in (1.2, 1.99))
    band_hz = np.geomspace(60, 500, 50)
    assert magnitude_db(design_correction(near, FREE_FIELD).filters, band_hz).mean() < -2
    for settings in (FREE_FIELD, CorrectionSettings()):
        left_db = magnitude_db(design_correction(last, settings).filters, band_hz)
        assert np.abs(left_db).max() < 0.9  # the ripple of one image at 4 m


@pytest.mark.parametrize(("target", "kept_db"), [("free_field", 0), ("room", 2.8)])
@pytest.mark.parametrize("gain_db", [9, 12])
def test_measured_gain_is_cut_for_a_loudspeaker_that_reaches_20_hz(target, kept_db, gain_db):
    """Below 100 Hz, the manual's room target keeps 1 + 90/100 of the power, which is 2.8 dB."""
    report = Report(walls=(), bass=bands([gain_db] * len(TWELFTHS_HZ)))
    filters = design_correction(report, CorrectionSettings(target=target, lowest_hz=20)).filters
    assert magnitude_db(filters, np.geomspace(40, 100, 10)) == pytest.approx(kept_db - gain_db, abs=1)


def test_strength_scales_the_decibels():
    wall = Report(walls=(Wall(0.3, 0),))
    full, half, off = (design_correction(wall, replace(FREE_FIELD, strength=share)) for share in (1, 0.5, 0))
    assert magnitude_db(half.filters, ALL_HZ) == pytest.approx(magnitude_db(full.filters, ALL_HZ) / 2, abs=0.05)
    assert off == Correction(facing_azimuth_deg=180)


@pytest.mark.parametrize(
    "steps",
    [
        [(Wall(distance_m, 270), Wall(distance_m + 0.005, 270)) for distance_m in np.linspace(0.15, 0.6, 8)],
        [(Wall(0.5, azimuth_deg), Wall(0.5, azimuth_deg + 2)) for azimuth_deg in np.arange(224.0, 360, 15)],
    ],
    ids=["by 5 mm", "by 2°"],
)
def test_response_changes_little_when_a_wall_moves_little(steps):
    def response_db(wall):
        filters = design_correction(Report(walls=(Wall(0.4, 180), wall)), FREE_FIELD).filters
        return magnitude_db(filters, np.geomspace(60, 600, 50))

    before_db, after_db = (np.array([response_db(wall) for wall in walls]) for walls in zip(*steps, strict=True))
    assert np.abs(after_db - before_db).max() < 0.5
    assert np.ptp(before_db, axis=0).max() > 2


def test_free_field_flattens_the_power_in_a_room_known_only_by_its_modes():
    hertz, edges_hz = np.arange(50, 500, 0.5), np.geomspace(50, 500, 6)
    power = radiated_power(np.array([6.0, 4.5, 2.6]), np.array([0.3, 0.7, 0.9]), 0.4, hertz)
    report = Report(walls=(Wall(0.3, 180, 0.9), Wall(0.7, 270, 0.9)), surfaces=(Surface(0.9, None, 0.9),))
    corrected = power * 10 ** (magnitude_db(design_correction(report, FREE_FIELD).filters, hertz) / 10)
    means = [np.histogram(hertz, edges_hz, weights=w)[0] / np.histogram(hertz, edges_hz)[0] for w in (power, corrected)]
    before, after = np.linalg.norm(np.log(means), axis=1)
    assert after < 0.25 * before


@pytest.mark.parametrize("walls", [((0.2, 185), (0.35, 275)), ((0.5, 40), (1.3, 130))])
def test_sweep_through_the_filter_gives_the_same_walls_and_the_same_filter(walls):
    backend = VirtualBackend(room=living_room(*walls))
    sweep, model = exponential_sweep(48_000), backend.device.model()
    corrections = [Correction(), design_correction(CORNER)]  # no filter, another place's, then twice its own
    found = []
    for index in range(4):
        size = len(sweep) + 32_768
        played = np.fft.irfft(
            np.fft.rfft(sweep, size) * np.fft.rfft(impulse_response(corrections[index], 48_000), size)
        )
        take = Take(backend.play_and_record(played, TAIL_S), sweep, 48_000)
        report = analyse(take, prepare(model, Settings()), published=corrections[index]).report
        assert_walls(report.to_json("sweep"), walls)
        found.append([(wall.distance_m, wall.azimuth_deg) for wall in report.walls])
        corrections.append(design_correction(report))
    assert np.all(np.ptp(found, axis=0) < (0.002, 1))
    responses_db = np.array([magnitude_db(correction.filters, ALL_HZ) for correction in corrections[2:]])
    assert np.ptp(responses_db, axis=0).max() < 0.3


@pytest.mark.parametrize("value", [-7, 1e6, float("nan")])
@pytest.mark.parametrize("name", LIMITS)
def test_setting_out_of_range_is_named(name, value):
    with pytest.raises(InputError, match=name):
        replace(CorrectionSettings(), **{name: value})
