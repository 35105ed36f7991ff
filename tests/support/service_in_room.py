"""The real service on the card of a `JackRoom`, which stands in a corner."""

from contextlib import contextmanager
from functools import cache

from jack_room import DEVICE, JackRoom
from running_service import CORNER, QUICK, running_service

from wallsense.drivers.cards.virtual.acoustics import impulse_responses
from wallsense.drivers.cards.virtual.device import VirtualDevice
from wallsense.drivers.cards.virtual.room import living_room

CARD = {"audio.backend": "portaudio", "audio.device": DEVICE, **QUICK}


@cache
def corner():
    """The impulse responses [microphones, samples] of the default virtual device in the corner."""
    return impulse_responses(VirtualDevice(), living_room(*CORNER))


@contextmanager
def service_in_room(settings, **options):
    """The running service and its room. `settings` are dotted config keys, and `options` are for `JackRoom`."""
    with JackRoom(corner(), **options) as room, running_service(settings) as service:
        yield service, room


def last_error(service, *codes):
    """Wait for a status whose last error has one of these codes, and return that status."""
    return service.wait_for("status", lambda status: (status["last_error"] or {}).get("code") in codes)


def measure(service):
    return service.ask("measure")
