"""Listening to a simulated stream: what is published, and what is not."""

from dataclasses import replace

import numpy as np
import pytest
from listening_helpers import RATE, ROOM, assert_one_change, session, tune
from running_service import device_model
from simulators.furnishing import moved, turned
from simulators.streams import Household
from walls_helpers import take_in

from wallsense.daemon.worker.listening import Listener
from wallsense.drivers.cards.virtual.device import VirtualDevice
from wallsense.drivers.cards.virtual.room import living_room
from wallsense.dsp.pipeline import locate_walls
from wallsense.dsp.resampling import resample
from wallsense.dsp.settings import Settings

TIMES_S = np.arange(5 * RATE) / RATE
SILENCE = np.zeros(len(TIMES_S))
TONE = 0.1 * np.sin(2 * np.pi * 1000 * TIMES_S)


def tune_resampled_by_way_of(rate):
    """The tune with nothing left above half of this rate."""
    return resample(resample(tune(5), RATE, rate), rate, RATE)


def tamper_with(heard, change):
    """Pass each block through `change` on its way to the listener."""
    hear = heard.listener.hear
    heard.listener.hear = lambda block: hear(change(block))


@pytest.mark.parametrize(
    "after", [moved(ROOM, -0.2), turned(ROOM, 30), living_room((2.6, 150))], ids=["moved", "turned", "into the open"]
)
def test_new_placement_is_published_once_within_ten_seconds(after):
    heard = session(tune(16), drift_ppm=80, latency_s=0.25)
    assert_one_change(heard, 6)
    heard.backend.room = after
    assert_one_change(heard, 10)
    assert heard.listener.waiting_for == "move"


def test_move_in_silence_is_found_when_the_music_returns():
    heard = session(tune(5), SILENCE, tune(8, seed=1))
    assert_one_change(heard, 6)
    heard.backend.room, heard.backend.latency_s = moved(ROOM, 0, 0.2), 1.2
    assert not list(heard.run(4))
    assert_one_change(heard, 8)


@pytest.mark.parametrize(
    ("programme", "reasons"),
    [
        (lambda: SILENCE, {"programme"}),
        (lambda: TONE, {"wider_band"}),
        (lambda: tune_resampled_by_way_of(400), {"wider_band"}),
        (lambda: tune_resampled_by_way_of(5000), {"wider_band", "confirmation"}),
        (lambda: 0.03 * (TIMES_S * 220 % 1 - 0.5), {"wider_band", "direct_sound"}),
    ],
    ids=["silence", "tone", "bass", "no treble", "one held note"],
)
def test_poor_programme_gives_no_walls_and_the_reason(programme, reasons):
    heard = session(programme(), programme())
    assert not list(heard.run(10))
    assert heard.listener.waiting_for in reasons


@pytest.mark.parametrize(("gain_db", "reason"), [(-200, "direct_sound"), (40, "lower_level")])
def test_muted_or_clipping_loudspeaker_gives_no_walls_and_the_reason(gain_db, reason):
    heard = session(tune(5))
    heard.backend.gain_db = gain_db
    assert not list(heard.run(5))
    assert heard.listener.waiting_for == reason


def test_volume_tracks_slips_and_household_noise_are_no_move():
    heard = session(tune(8), 0.2 * tune(5, seed=1), TONE[:RATE], SILENCE[:RATE], 2 * tune(16, seed=2), drift_ppm=-50)
    assert_one_change(heard, 5)
    heard.household = Household(VirtualDevice(), [], np.random.default_rng(0))
    for gain_db, slip_s in [(0, 0), (-15, 0), (-15, 3 / RATE), (-6, 0.002), (-6, 0.03), (-10, -0.04)]:
        heard.backend.gain_db = gain_db
        heard.backend.latency_s += slip_s
        assert not list(heard.run(4))
    assert heard.listener.waiting_for == "move"
    assert heard.listener.estimator.memory.placement == 0


def test_wall_that_sinks_into_the_noise_is_no_move():
    far_behind = living_room((0.4, 90), (1.8, 180))
    heard = session(tune(16), tune(16), tune(16), room=far_behind)
    assert_one_change(heard, 5)
    heard.listener.estimator.memory.forget()
    heard.backend.noise_dbfs = -38
    assert not list(heard.run(20))


def test_hissing_loopback_a_dead_capsule_and_broken_samples_do_no_harm():
    random, heard = np.random.default_rng(0), session(resample(resample(tune(8), RATE, 18_000), 18_000, RATE))

    def spoil(block):
        microphones = block.microphones * (np.arange(6) != 2)[:, None] + 0.01
        reference = block.reference + random.normal(0, 3e-4, len(block.reference))
        if heard.now_s == 1:
            microphones[:, 5], reference[9] = np.nan, np.inf
        return replace(block, microphones=microphones, reference=reference)

    tamper_with(heard, spoil)
    assert_one_change(heard, 8)


def test_microphones_in_the_wrong_order_are_refused():
    offset = VirtualDevice(loudspeaker_m=np.array([0.06, 0.0, -0.05]))
    heard = session(tune(5), device=offset)
    heard.listener = Listener(offset.model(12), Settings(), None, False)
    tamper_with(heard, lambda block: replace(block, microphones=np.roll(block.microphones, 2, 0)))
    assert not list(heard.run(5))
    assert heard.listener.detector.refusal.code == "profile_mismatch"


@pytest.mark.parametrize(
    ("held", "confirmed", "changes"), [(ROOM, True, []), (ROOM, False, [False]), (turned(ROOM, 30), True, [True])]
)
def test_held_result_is_confirmed_once_or_replaced(held, confirmed, changes):
    heard = session(tune(5))
    heard.listener = Listener(device_model(), Settings(), locate_walls(take_in(held), device_model()), confirmed)
    assert [news.changed for news in heard.run(5)] == changes


def test_near_wall_is_published_though_a_quick_profile_leaves_its_azimuth_unsure():
    heard, model = session(tune(8), room=living_room((0.16, 100))), device_model()
    model = model.with_loudspeaker(calibration=replace(model.loudspeaker.calibration, directivity=None, parallax=False))
    heard.listener = Listener(model, Settings(), None, False)
    (news,) = heard.run(8)
    (wall,) = news.report.walls
    assert wall.azimuth_sd_deg > 3
    assert wall.distance_m == pytest.approx(0.16, abs=2 * wall.distance_sd_m)
    assert wall.azimuth_deg == pytest.approx(100, abs=2.5 * wall.azimuth_sd_deg)
