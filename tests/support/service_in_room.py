"""The real service on the card behind JACK, and more ways to spoil what that records."""

from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache

import numpy as np
from jack_room import DEVICE, JackRoom
from running_service import CORNER, QUICK, running_service

from wallsense.drivers.cards.virtual.acoustics import impulse_responses
from wallsense.drivers.cards.virtual.device import VirtualDevice
from wallsense.drivers.cards.virtual.room import living_room

CARD = {"audio.backend": "portaudio", "audio.device": DEVICE, **QUICK}


@cache
def corner():
    return impulse_responses(VirtualDevice(), living_room(*CORNER))


@contextmanager
def service_in_room(settings, **options):
    with JackRoom(corner(), **options) as room, running_service(settings) as service:
        yield service, room


def last_error(service, *codes):
    return service.wait_for("status", lambda status: (status["last_error"] or {}).get("code") in codes)


def measure(service):
    return service.ask("measure")


@dataclass
class Hiss:
    channel: int
    level_dbfs: float

    def __call__(self, block, since_s):
        noise = np.random.default_rng(round(since_s * 1e3)).standard_normal(block.shape[1])
        block[self.channel] += 10 ** (self.level_dbfs / 20) * noise
        return block


@dataclass
class Compress:
    """Automatic gain control: each channel's gain glides towards what would hold it at one level."""

    gains: object = 1.0

    def __call__(self, block, since_s):
        wanted = np.minimum(0.1 / (block.std(1) + 1e-9), 3)
        ramp = np.linspace(self.gains * np.ones(len(block)), (self.gains + wanted) / 2, block.shape[1], axis=1)
        self.gains = ramp[:, -1]
        return block * ramp
