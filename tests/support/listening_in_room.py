"""The real service listening to music in a `JackRoom`, whose last input is a loopback."""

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
    """The responses [inputs, samples] of the six microphones in a virtual room, and then of a plain wire."""
    responses = impulse_responses(VirtualDevice(), room)
    return np.vstack([responses, np.eye(1, responses.shape[1])])


@contextmanager
def listening_in_room(room, programme, settings=None, **options):
    """The running service and its card, on which `programme` plays in a loop."""
    with JackRoom(with_loopback(room), **options) as card:
        card.set_programme(programme)
        with running_service(LISTENING | (settings or {})) as service:
            yield service, card
