"""Several loudspeakers in one take: in turn, in stereo and in mono, and beside a partner."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from simulators.streams import track
from two_drivers import FRONT, GEOMETRY, MODEL, PAIRED, card
from walls_helpers import assert_walls

from wallsense.drivers.cards.virtual.backend import VirtualBackend, VirtualLoudspeaker
from wallsense.drivers.cards.virtual.room import living_room
from wallsense.dsp.cross_spectra import inverse
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.loudspeakers import align_loudspeakers
from wallsense.dsp.pipeline import locate_walls
from wallsense.dsp.preparation import prepare
from wallsense.dsp.separation.feeds import playing
from wallsense.dsp.separation.parts import separate
from wallsense.dsp.separation.turns import in_turn
from wallsense.dsp.settings import Settings
from wallsense.dsp.sweep import TAIL_S, exponential_sweep
from wallsense.dsp.take import Take

RATE = MODEL.sample_rate
ROOM = living_room((0.25, 170), (0.9, 260))
WALLS = ROOM.walls(2)
SWEEPS = in_turn(exponential_sweep(RATE), MODEL)


@cache
def stereo():
    return track(None, RATE, 6, np.random.default_rng(0), outputs=2)[:, : 6 * RATE]


def narrowed(width):
    middle = stereo().mean(0)
    return middle + np.float32(width) * (stereo() - middle)


def pair():
    return VirtualBackend(FRONT, ROOM, others=(VirtualLoudspeaker(FRONT, (1,), apart_m=1.3, delay_s=0.001),))


def take_of(backend, excitation, tail_s=TAIL_S):
    return Take(backend.play_and_record(excitation, tail_s), excitation, RATE)


@cache
def swept():
    return take_of(card(ROOM), SWEEPS)


def each_aligned(heard, model):
    return align_loudspeakers(separate(heard, model), prepare(model, Settings()))


def test_sweeps_in_turn_give_each_wall_once():
    report = locate_walls(swept(), MODEL)
    assert_walls(report, WALLS)
    assert [one.heard for one in report.loudspeakers] == [True, True]


def test_a_spoilt_take_among_three_is_left_out():
    spoilt = replace(swept(), recording=swept().recording * np.nan)
    aligned = each_aligned([spoilt, swept(), take_of(card(ROOM, seed=1), SWEEPS)], MODEL)
    assert len(aligned.alignments) == 2
    assert "1 of 3 sweeps were left out." in aligned.warnings


@pytest.mark.parametrize(("dead", "working"), [("front", "rear"), ("rear", "front")])
def test_dead_driver_is_named_however_late_the_recording_began(dead, working):
    take = take_of(card(ROOM, **{dead: (5,)}, latency_s=1.9), SWEEPS, tail_s=4.0)
    report = locate_walls(take, MODEL)
    (alone,) = (one for one in MODEL.each() if one.loudspeaker.name == working)
    assert len(report.walls) == len(WALLS)
    assert_walls(report, locate_walls(replace(take, excitation=SWEEPS[alone.loudspeaker.outputs[0]]), alone).walls)
    assert [one.name for one in report.loudspeakers if one.heard] == [working]
    assert [warning.split()[:4] for warning in report.warnings] == [["Loudspeaker", dead, "is", "silent"]]


def test_dead_driver_is_named_without_a_calibration():
    aligned = each_aligned(take_of(card(ROOM, rear=(5,)), SWEEPS), GEOMETRY)
    assert [alignment.device.loudspeaker.name for alignment in aligned.alignments] == ["front"]
    assert any(warning.startswith("Loudspeaker rear was left out") for warning in aligned.warnings)


def test_dead_driver_is_named_though_its_channel_is_the_louder_and_unlike_the_other():
    unlike = np.stack([stereo()[0], 1.5 * stereo()[1, ::-1]])
    report = locate_walls(take_of(card(ROOM, rear=(5,)), unlike), MODEL)
    assert [one.heard for one in report.loudspeakers] == [True, False]
    assert any(warning.startswith("Loudspeaker rear") for warning in report.warnings)
    assert_walls(report, WALLS, 0.02, 4)


def test_dead_driver_is_named_in_a_sum():
    report = locate_walls(take_of(card(ROOM, rear=(5,)), narrowed(0)), MODEL)
    assert any(warning.startswith("Loudspeaker rear is silent") for warning in report.warnings)
    assert_walls(report, WALLS, 0.02, 4)


@pytest.mark.parametrize("excitation", [lambda: SWEEPS, stereo], ids=["sweeps", "music"])
def test_swapped_drivers_are_named_and_still_serve(excitation):
    report = locate_walls(take_of(card(ROOM, front=(1,), rear=(0,)), excitation()), MODEL)
    assert_walls(report, WALLS, 0.02, 4)
    assert sum("rear is wired to output 0" in w or "front is wired to output 1" in w for w in report.warnings) == 2


def test_two_drivers_on_one_output_serve_as_their_sum():
    report = locate_walls(take_of(card(ROOM, rear=(0,)), SWEEPS), MODEL)
    assert_walls(report, WALLS, 0.02, 4)
    assert any("rear is wired to output 0" in warning for warning in report.warnings)


@pytest.mark.parametrize(("width", "drift_ppm", "serving"), [(1, 40, ["front", "rear"]), (0.003, 0, ["front + rear"])])
def test_drivers_are_told_apart_as_far_as_the_channels_differ(width, drift_ppm, serving, monkeypatch):
    aligned = each_aligned(take := take_of(card(ROOM, drift_ppm=drift_ppm), narrowed(width)), MODEL)
    assert [alignment.device.loudspeaker.name for alignment in aligned.alignments] == serving
    monkeypatch.setattr("wallsense.dsp.pipeline.align_loudspeakers", lambda *_: aligned)  # once is enough
    assert_walls(locate_walls(take, MODEL), WALLS, 0.02, 4)


def test_recording_that_ends_in_the_second_turn_is_short_and_blames_no_driver():
    with pytest.raises(MeasurementError) as refusal:
        each_aligned(replace(swept(), recording=swept().recording[:, : 2 * RATE]), MODEL)
    assert refusal.value.code == "short"


@pytest.mark.parametrize(
    ("mono_hz", "serving", "for_bass"),
    [((0, 700), ["front", "rear"], ["front + rear"]), ((3000, 24_000), ["front + rear"], ["front + rear"])],
)
def test_bands_that_are_mono_are_read_from_the_sum(mono_hz, serving, for_bass):
    hertz = np.fft.rfftfreq(stereo().shape[1], 1 / RATE)
    sides = np.fft.irfft(np.fft.rfft(stereo() - narrowed(0)) * ((hertz < mono_hz[0]) | (hertz > mono_hz[1])))
    aligned = each_aligned(take_of(card(ROOM), narrowed(0) + sides), MODEL)
    assert [alignment.device.loudspeaker.name for alignment in aligned.alignments] == serving
    assert [part.alignment.device.loudspeaker.name for part in aligned.for_bass] == for_bass


def test_loop_that_repeats_exactly_still_shows_the_walls():
    loop = np.tile(stereo()[0, : 19 * RATE // 20], 7)
    assert_walls(locate_walls(take_of(card(ROOM, rear=(5,)), loop[None]), MODEL), WALLS, 0.02, 4)


def test_mono_that_is_panned_is_a_sum_in_that_balance():
    take = take_of(card(ROOM), narrowed(0) * np.float32([[0.4], [1.0]]))
    (alignment,) = each_aligned(take, MODEL).alignments
    assert alignment.device.loudspeaker.position_m[0] == pytest.approx((0.4 * 0.07 - 0.07) / 1.4, abs=0.002)
    assert_walls(locate_walls(take, MODEL), WALLS, 0.02, 4)


def test_sum_radiates_as_its_drivers_do_between_the_calibrated_angles():
    calibration, hertz = playing(MODEL, (1.0, 1.0)).loudspeaker.calibration, np.array([1000.0, 3000.0, 6000.0])
    steps = np.arange(calibration.directivity.shape[1]) - calibration.origin_sample
    summed = calibration.directivity @ np.exp(-2j * np.pi * np.outer(steps, hertz) / RATE)
    angles = np.radians(np.arange(len(summed)) * 360 / len(summed))
    expected = 0
    for source in card(ROOM).loudspeakers:
        exact = source.device.model(len(summed)).loudspeaker.calibration
        steps = np.arange(exact.directivity.shape[1]) - exact.origin_sample
        ahead_s = source.device.loudspeaker_m[0] * np.cos(angles) / 343.2
        own = exact.directivity @ np.exp(-2j * np.pi * np.outer(steps, hertz) / RATE)
        expected = expected + own * np.exp(2j * np.pi * np.outer(ahead_s, hertz))
    assert np.abs(summed - expected).max() < 0.05 * np.abs(expected).max()


def test_partner_would_be_a_wall_but_stereo_tells_it_apart():
    take = take_of(pair(), stereo())
    assert len(locate_walls(replace(take, excitation=stereo()[0]), MODEL.each()[0]).walls) > len(WALLS)
    assert_walls(locate_walls(take, PAIRED), WALLS, 0.02, 4)


@pytest.mark.parametrize("width", [0, 0.003])
def test_partner_in_mono_shortens_the_hearing_and_makes_no_wall(width):
    report = locate_walls(take_of(pair(), narrowed(width)), PAIRED)
    assert_walls(report, WALLS[:1], 0.02, 4)
    assert max(hearing.distance_m for hearing in report.hearing) < WALLS[1].distance_m
    assert not report.bass
    assert any("partner" in warning for warning in report.warnings)


@pytest.mark.parametrize(
    ("excitation", "model", "error", "code"),
    [
        (lambda: SWEEPS * [[0], [1]], PAIRED, InputError, "bad_excitation"),
        (lambda: SWEEPS * np.nan, MODEL, InputError, "bad_excitation"),
        (lambda: stereo()[:, :RATE], MODEL, MeasurementError, "short"),
    ],
    ids=["partner alone", "damaged", "a second of stereo"],
)
def test_refusal_names_its_cause(excitation, model, error, code):
    with pytest.raises(error) as refusal:
        each_aligned(replace(swept(), excitation=excitation()), model)
    assert refusal.value.code == code


@pytest.mark.parametrize("size", [1, 2, 5])
def test_inverse_matches_lapack(size):
    random = np.random.default_rng(size)
    roots = random.normal(size=(7, size, size)) + 1j * random.normal(size=(7, size, size))
    matrices, ridge = roots @ roots.conj().swapaxes(1, 2), random.uniform(0, 1, 7)
    expected = np.linalg.inv(matrices + ridge[:, None, None] * np.eye(size))
    np.testing.assert_allclose(inverse(matrices.transpose(1, 2, 0), ridge), expected.transpose(1, 2, 0), atol=1e-9)
