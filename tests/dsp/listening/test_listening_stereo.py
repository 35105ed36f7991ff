"""The listener under stereo music: in a cabinet, beside a partner, and behind JACK."""

from functools import cache

import numpy as np
from listening_helpers import RATE, ROOM, assert_one_change, assert_room
from listening_in_room import LISTENING
from running_service import service_folder
from simulators.furnishing import turned
from simulators.imperfections import ImperfectBackend
from simulators.streams import Session, track
from stereo_in_room import listening_in_stereo
from two_drivers import FRONT, MODEL, PAIRED, card

from wallsense.calibration.profile import Profile, save_profile
from wallsense.drivers.cards.virtual.backend import VirtualLoudspeaker


@cache
def stereo():
    return track(None, RATE, 12, np.random.default_rng(0), outputs=2)[:, : 12 * RATE]


def mono():
    return np.tile(stereo().mean(0), (2, 1))


def test_cabinet_follows_a_turn_and_takes_no_change_from_stereo_to_mono_for_one():
    heard = Session(card(ROOM, gain_db=-6, drift_ppm=60), MODEL, iter([stereo(), mono(), stereo()]))
    assert_one_change(heard, 8)
    assert not any(news.changed for news in heard.run(9))
    assert heard.listener.estimator.memory.placement == 0
    heard.backend.room = turned(ROOM, 30)
    assert_one_change(heard, 9)


def test_partner_makes_no_wall_in_mono_and_stereo_then_reaches_past_it():
    pair = ImperfectBackend(
        FRONT, ROOM, gain_db=-6, others=(VirtualLoudspeaker(FRONT, (1,), apart_m=1.3, delay_s=0.001),)
    )
    heard = Session(pair, PAIRED, iter([mono(), stereo(), stereo()]))
    (first,) = heard.run(11)
    assert not first.report.walls
    assert max(hearing.distance_m for hearing in first.report.hearing) < ROOM.walls()[0].distance_m
    assert_room(list(heard.run(14))[-1].report.to_json(""), ROOM)


def test_service_tells_two_drivers_apart_through_their_loopbacks():
    with listening_in_stereo(card(ROOM), MODEL, stereo()) as (service, _):
        report = service.wait_for("walls")
    assert_room(report, ROOM)
    assert [one["heard"] for one in report["loudspeakers"]] == [True, True]
    assert not any("Loudspeaker" in warning and "wir" in warning for warning in report["warnings"])


def test_check_asks_for_a_reference_channel_for_each_output():
    with service_folder(LISTENING | {"listen.reference_channels": [6, 7, 8]}) as service:
        save_profile(Profile.of(MODEL), service.profile)
        done = service.command("serve", "--check")
    assert done.returncode == 2
    assert "each of the outputs [0, 1]" in done.stderr
