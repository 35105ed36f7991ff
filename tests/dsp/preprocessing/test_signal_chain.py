"""A faulty signal chain gives the responses of a sound one and a warning, or a refusal that names the cause."""

import re
from dataclasses import replace

import numpy as np
import pytest
from chain_faults import (
    RATE,
    crossed_over,
    filtered,
    lagging,
    made_from,
    offset_binary,
    settling,
    with_treble,
    without_sign,
)
from scipy import signal
from simulators.imperfections import LOUDSPEAKERS
from walls_helpers import DEVICE, MODEL, assert_walls, take_in

from wallsense.calibration.procedure.open_take import hear_open
from wallsense.drivers.cards.virtual.device import VirtualDevice
from wallsense.drivers.cards.virtual.room import living_room
from wallsense.dsp.device import Calibration
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.geometry import speed_of_sound
from wallsense.dsp.pipeline import locate_walls
from wallsense.dsp.preprocessing.inputs import preprocess
from wallsense.dsp.spectra import SIZE, resized
from wallsense.dsp.sweep import exponential_sweep

ROOM = living_room((0.45, 160), (1.1, 250))
GEOMETRY = MODEL.with_loudspeaker(calibration=Calibration())
PAIR, ODD = np.array([0, 0, 0, 0, 1, 1]), np.arange(6) % 2


@pytest.fixture(scope="module")
def take():
    return take_in(ROOM)


@pytest.fixture(scope="module")
def clean(take):
    return aligned(take)


def spoilt(take, fault, *sizes):
    """The take with one of `chain_faults` applied to its recording. `sizes` are that fault's arguments."""
    return replace(take, recording=fault(take.recording, *sizes).astype(np.float32))


def aligned(heard, model=MODEL):
    return preprocess(heard, model, speed_of_sound(20))


def refusal(heard, model=MODEL):
    with pytest.raises(MeasurementError) as caught:
        aligned(heard, model)
    return caught.value


def error_db(alignment, clean):
    """The error against the clean responses, over their first 12 ms and within the alignment's passband."""
    weighting, band = resized(alignment.weighting, SIZE), resized(alignment.segment.passband + 0j, SIZE)
    got, wanted = (np.fft.irfft(one * weighting)[:, :400] for one in (alignment.responses, clean.responses * band))
    return 20 * np.log10(np.linalg.norm(got - wanted) / np.linalg.norm(wanted))


def lags_at_48k(alignment):
    return (alignment.lags - alignment.lags.min()) * RATE / alignment.segment.rate


def programme(top_hz, duration_s=3):
    """Held notes with their overtones, which leave gaps in the spectrum."""
    times, random = np.arange(duration_s * RATE) / RATE, np.random.default_rng(1)
    notes = sum(np.sin(2 * np.pi * hz * times + hz) for hz in random.uniform(100, top_hz, 40))
    sound = notes + filtered(2 * random.standard_normal(len(times)), 8, top_hz, "low")
    return 0.05 * sound / sound.std() * signal.windows.tukey(len(times), 0.02)


def test_a_sound_chain_gets_no_warning(clean):
    assert (clean.warnings, clean.direct.chain_filter, clean.segment.edge_hz) == ((), None, None)


@pytest.mark.parametrize(
    "lags", [0.5 * PAIR, PAIR, 3 * PAIR, 9 * (1 - PAIR), 64 * PAIR, 2000 * PAIR, 1.5 * ODD, np.arange(6) // 2], ids=str
)
def test_lags_are_measured_and_taken_out(take, clean, lags):
    alignment = aligned(spoilt(take, lagging, lags))
    assert lags_at_48k(alignment) == pytest.approx(lags, abs=0.05)
    assert error_db(alignment, clean) < -25
    assert f"by {lags.max():.1f}" in alignment.warnings[0]


@pytest.mark.parametrize("lags", [0 * PAIR, 3 * PAIR, 1.5 * ODD], ids=str)
def test_with_no_calibration_a_lag_that_a_cabinet_could_cause_is_left_alone(take, lags):
    alignment = aligned(spoilt(take, lagging, lags), GEOMETRY)
    assert not alignment.lags.any()
    assert not any("lags" in warning for warning in alignment.warnings)


@pytest.mark.parametrize("lags", [64 * PAIR, 2000 * PAIR], ids=str)
def test_with_no_calibration_a_lag_that_no_cabinet_could_cause_is_taken_out(take, lags):
    assert lags_at_48k(aligned(spoilt(take, lagging, lags), GEOMETRY)) == pytest.approx(lags, abs=0.25)


def test_channels_far_apart_in_no_pattern_are_refused_without_a_calibration(take):
    assert refusal(spoilt(take, lagging, [0, 90, 20, 150, 60, 7]), GEOMETRY).code == "channel_lag"


def test_a_quick_profile_does_not_hide_a_lag_that_no_cabinet_could_cause(take):
    lags = 64 * PAIR
    open_take = hear_open(spoilt(take_in(living_room()), lagging, lags), GEOMETRY, 20)
    assert "Microphone 4 lags" in open_take.notes[0]
    assert lags_at_48k(aligned(spoilt(take, lagging, lags), open_take.model())) == pytest.approx(lags, abs=0.25)


@pytest.mark.parametrize(
    "change",
    [
        (with_treble, -9, 3000),
        (with_treble, 8, 1500),
        (crossed_over, 600),
        (crossed_over, 2000),
        (crossed_over, 4500),
        (filtered, 2, 5000, "low"),
        (filtered, 2, 500, "high"),
    ],
    ids=lambda change: f"{change[0].__name__}{change[1:]}",
)
def test_a_filter_since_calibration_is_divided_out(take, clean, change):
    alignment = aligned(spoilt(take, *change))
    assert error_db(alignment, clean) < -22
    assert "filter" in alignment.warnings[0]


def test_the_filter_is_reported_for_several_takes_too(take):
    takes = [spoilt(one, with_treble, -9, 3000) for one in (take, take_in(ROOM, seed=1))]
    alignment = aligned(takes)
    hz = np.array([1000, 8000])
    found = np.abs(alignment.direct.chain_filter[np.rint(hz / alignment.segment.rate * SIZE).astype(int)])
    true = np.abs(1 + (10 ** (-9 / 20) - 1) * signal.freqz(*signal.butter(1, 3000, "high", fs=RATE), hz, fs=RATE)[1])
    assert found[1] / found[0] == pytest.approx(true[1] / true[0], rel=0.05)


@pytest.mark.parametrize("rate", [12_000, 16_000, 22_050])
def test_a_stream_made_from_a_lower_rate_keeps_the_band_below_its_edge(take, clean, rate):
    alignment = aligned(spoilt(take, made_from, rate))
    assert alignment.segment.edge_hz == pytest.approx(rate / 2, rel=0.12)
    assert error_db(alignment, clean) < -25
    assert "lower sample rate" in alignment.warnings[0]


@pytest.mark.parametrize("change", [(lagging, PAIR), (crossed_over, 2000), (made_from, 16_000)])
def test_the_walls_are_found_through_a_faulty_chain(take, change):
    assert_walls(locate_walls(spoilt(take, *change), MODEL), ROOM.walls(2))


@pytest.mark.parametrize("count", [500, 900, 1100])
def test_treble_that_lost_samples_moved_is_no_band_edge(take, count):
    frames = np.abs(signal.stft(take.recording[0], RATE, nperseg=480)[2])
    at_8_khz = 240 * int(np.argmax(frames[80]))
    lost = np.pad(np.delete(take.recording, slice(at_8_khz, at_8_khz + count), 1), ((0, 0), (0, count)))
    assert refusal(replace(take, recording=lost)).code == "dropout"


@pytest.mark.parametrize("size", [3, -40])
def test_a_thump_before_the_sweep_does_no_harm(take, clean, size):
    early = replace(take, recording=np.pad(take.recording, ((0, 0), (RATE // 4, 0))))
    assert error_db(aligned(spoilt(early, settling, size)), clean) < -30


def test_a_clipped_sweep_is_refused_though_a_long_silence_follows(take):
    hiss = 1e-4 * np.random.default_rng(0).standard_normal((6, 2 * RATE))
    assert refusal(replace(take, recording=np.hstack([np.clip(30 * take.recording, -1, 1), hiss]))).code == "clipped"


@pytest.mark.parametrize("model", [MODEL, GEOMETRY], ids=["calibrated", "geometry"])
@pytest.mark.parametrize(("up", "down"), [(160, 147), (1, 2), (99, 100)])
def test_a_wrong_speed_is_named_and_measured(take, model, up, down):
    error = refusal(spoilt(take, signal.resample_poly, up, down, 1), model)
    assert error.code == "wrong_speed"
    assert float(re.search(r"([\d.]+)%", error.message)[1]) == pytest.approx(100 * down / up, abs=0.15)


@pytest.mark.parametrize("model", [MODEL, GEOMETRY], ids=["calibrated", "geometry"])
def test_an_excitation_that_was_not_played_is_named(take, model):
    linear = 0.1 * signal.chirp(np.arange(RATE) / RATE, 100, 1, 20_000)
    for other in (linear, programme(8000, 1), exponential_sweep(RATE, 0.7), take.excitation[::-1]):
        error = refusal(replace(take, excitation=other), model)
        assert error.code in ("no_direct_sound", "wrong_speed")
        assert "excitation" in error.message


@pytest.mark.parametrize(("channels", "words"), [([0, 1] * 3, "0 = 2 = 4; 1 = 3 = 5"), ([0, 1, 2, 3, 4, 4], "4 = 5")])
def test_copied_channels_are_named(take, channels, words):
    error = refusal(replace(take, recording=take.recording[channels]), GEOMETRY)
    assert (error.code, words in error.message) == ("copied_channels", True)


@pytest.mark.parametrize("fault", [without_sign, offset_binary])
def test_words_without_their_sign_are_named(take, fault):
    assert refusal(spoilt(take, fault)).code == "sample_format"


@pytest.mark.parametrize("order", [[1, 0, 3, 2, 5, 4], [0, 2, 1, 3, 4, 5], [5, 0, 1, 2, 3, 4]], ids=str)
def test_channels_out_of_order_are_no_lags(take, order):
    error = refusal(replace(take, recording=take.recording[order]))
    assert (error.code, "order" in error.message) == ("profile_mismatch", True)


def test_other_capsules_on_a_symmetric_cabinet_are_not_out_of_order():
    device = VirtualDevice(loudspeaker=LOUDSPEAKERS["omni"])
    model, take, trebles_db = device.model(), take_in(ROOM, device), np.linspace(-1, 1, 6)

    def through(rows, gains_db):
        return np.array([with_treble(row, gain_db, 6000) for row, gain_db in zip(rows, gains_db, strict=True)])

    known = replace(
        model.loudspeaker.calibration, direct_path=through(model.loudspeaker.calibration.direct_path, trebles_db)
    )
    alignment = aligned(spoilt(take, through, trebles_db[::-1]), model.with_loudspeaker(calibration=known))
    assert "channel order cannot be checked" in alignment.warnings[0]


def test_the_profile_of_a_loudspeaker_in_another_place_is_no_set_of_lags(take):
    other = VirtualDevice(loudspeaker_m=DEVICE.loudspeaker_m + np.array([0.05, 0.04, 0]))
    assert refusal(take, other.model()).code == "profile_mismatch"


def test_a_profile_that_cannot_check_the_channel_order_says_so(take):
    assert "channel order and the array's size cannot be checked" in aligned(take, GEOMETRY).warnings[1]
    alike = np.tile(MODEL.loudspeaker.calibration.direct_path[0], (6, 1))
    model = MODEL.with_loudspeaker(calibration=replace(MODEL.loudspeaker.calibration, direct_path=alike))
    hiss = 1e-4 * np.random.default_rng(0).standard_normal(take.recording.shape)
    symmetric = replace(take, recording=take.recording[0] + hiss)
    assert "channel order cannot be checked" in aligned(symmetric, model).warnings[0]


def test_music_is_refused_for_lost_samples_and_missing_treble_but_not_for_its_gaps():
    music = take_in(ROOM, excitation=programme(10_000))
    assert aligned(music).warnings == ()
    lost = np.pad(np.delete(music.recording, slice(80_000, 80_064), 1), ((0, 0), (0, 64)))
    assert refusal(replace(music, recording=lost)).code == "dropout"
    assert refusal(take_in(ROOM, excitation=programme(900))).code == "narrow_band"
