"""A listener on a virtual stream, and programmes for it."""

from functools import cache
from itertools import chain

import numpy as np
from running_service import CORNER, assert_walls, device_model
from simulators.imperfections import ImperfectBackend
from simulators.streams import Session, track

from wallsense.drivers.cards.virtual.room import living_room

RATE = 48_000
ROOM = living_room(*CORNER)


@cache
def tune(duration_s, seed=0):
    return track(None, RATE, duration_s, np.random.default_rng(seed))[: round(duration_s * RATE)]


def session(*pieces, room=ROOM, **backend):
    programme = chain(pieces, [np.zeros(RATE)])
    return Session(ImperfectBackend(room=room, gain_db=-6, **backend), device_model(), programme)


def assert_room(report, room):
    assert_walls(report, [(wall.distance_m, wall.azimuth_deg) for wall in room.walls(2)])


def assert_one_change(heard, duration_s):
    (news,) = heard.run(duration_s)
    assert news.changed
    assert_room(news.report.to_json(""), heard.backend.room)
