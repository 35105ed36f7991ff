"""The real service listening to two loudspeakers in a `JackRoom`, whose last two inputs are loopbacks."""

from contextlib import contextmanager

import numpy as np
from jack_room import JackRoom
from listening_in_room import LISTENING
from running_service import service_folder

from wallsense.calibration.profile import Profile, save_profile


def with_loopbacks(backend):
    """The responses [outputs, inputs, samples] of a virtual card, with a further input wired to each output."""
    length = max(responses.shape[1] for responses in backend.responses())
    heard = [np.pad(responses, ((0, 0), (0, length - responses.shape[1]))) for responses in backend.responses()]
    wires = np.eye(2)[..., None] * np.eye(1, length)
    return np.concatenate([heard, wires], axis=1)


@contextmanager
def listening_in_stereo(backend, model, programme, **options):
    """The running service, with `model` as its profile, and its card, on which `programme` plays in a loop."""
    settings = LISTENING | {"listen.reference_channels": [6, 7], "service.heartbeat_s": None}
    with JackRoom(with_loopbacks(backend), **options) as card, service_folder(settings) as service:
        card.set_programme(programme)
        save_profile(Profile.of(model), service.profile)
        yield service.start(), card
