"""The real service listening to two sources behind JACK, whose last two inputs are loopbacks."""

from contextlib import contextmanager

import numpy as np
from jack_room import JackRoom
from listening_in_room import LISTENING
from running_service import service_folder

from wallsense.calibration.profile import Profile, save_profile


def with_loopbacks(backend):
    """[outputs, inputs, samples]."""
    length = max(responses.shape[1] for responses in backend.responses())
    heard = [np.pad(responses, ((0, 0), (0, length - responses.shape[1]))) for responses in backend.responses()]
    return np.concatenate([heard, np.eye(2)[..., None] * np.eye(1, length)], 1)


@contextmanager
def listening_in_stereo(backend, model, programme, **options):
    settings = LISTENING | {"listen.reference_channels": [6, 7], "service.heartbeat_s": None}
    with JackRoom(with_loopbacks(backend), **options) as card, service_folder(settings) as service:
        card.set_programme(programme)
        save_profile(Profile.of(model), service.profile)
        yield service.start(), card
