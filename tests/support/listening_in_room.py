"""The real service listening to a room behind JACK, whose last input is a loopback."""

from contextlib import contextmanager

import numpy as np
from jack_room import JackRoom
from running_service import running_service
from service_in_room import CARD

from wallsense.drivers.cards.virtual.acoustics import impulse_responses
from wallsense.drivers.cards.virtual.device import VirtualDevice

RATE = VirtualDevice().sample_rate
LISTENING = {**CARD, "listen.enabled": True, "listen.reference_channels": [6]}


def with_loopback(room):
    responses = impulse_responses(VirtualDevice(), room)
    return np.vstack([responses, np.eye(1, responses.shape[1])])


@contextmanager
def listening_in_room(room, programme, settings=None, **options):
    with JackRoom(with_loopback(room), **options) as card:
        card.set_programme(programme)
        with running_service(LISTENING | (settings or {})) as service:
            yield service, card
