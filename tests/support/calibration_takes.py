"""A virtual device with a housing, and the takes that a careful hand would record of it."""

from functools import cache

import numpy as np
import pytest
from remembered import remembered
from simulators.imperfections import LOUDSPEAKERS, ImperfectBackend, ImperfectDevice

from wallsense.calibration.procedure.steps import OPEN, AcceptedTakes, Setup, Step, accept
from wallsense.drivers.cards.virtual.room import living_room
from wallsense.dsp.device import Calibration
from wallsense.dsp.pipeline import locate_walls
from wallsense.dsp.report import turn_deg
from wallsense.dsp.sweep import exponential_sweep
from wallsense.dsp.take import Take

RATE = 48_000
DEVICE = ImperfectDevice(loudspeaker=LOUDSPEAKERS["asymmetric"], housing=True, tolerance_db=1.0)
GEOMETRY = DEVICE.model(1).with_loudspeaker(calibration=Calibration())
SETUP = Setup(GEOMETRY, 0.5, 20.0)
SWEEP = exponential_sweep(RATE, 0.5)
AZIMUTHS = range(0, 360, 30)
# Where the wall really is for each taped azimuth, since a hand is off by millimetres and degrees.
_hand = np.random.default_rng(5)
TRUE_WALLS = {azimuth: (_hand.normal(0.5, 0.002), _hand.normal(azimuth, 1.5)) for azimuth in AZIMUTHS}


@cache
def take_before(*walls, device=DEVICE, **card):
    """A take in a living room with these near walls, each as (metres, degrees). It has its own latency and gain."""
    seed = int(abs(hash(walls)) % 1000)
    backend = ImperfectBackend(device, living_room(*walls), seed=seed, gain_db=seed % 3 - 1, **card)
    return Take(backend.play_and_record(SWEEP, 0.2), SWEEP, RATE)


@cache
@remembered
def _all_accepted():
    accepted = AcceptedTakes()
    accept(OPEN, take_before(), SETUP, accepted)
    for azimuth, wall in TRUE_WALLS.items():
        accept(Step.before_wall(azimuth), take_before(wall), SETUP, accepted)
    return accepted


def heard_at(azimuths=AZIMUTHS):
    """The open take and the wall takes at these azimuths, as a calibration has accepted them."""
    every = _all_accepted()
    return AcceptedTakes(every.open_take, walls={azimuth: every.walls[azimuth] for azimuth in azimuths})


def assert_finds(model, wall, device=DEVICE, within_m=0.01, within_deg=2.0):
    """Assert that a measurement with this model finds this wall, and no other."""
    (found,) = locate_walls(take_before(wall, device=device), model).walls
    assert found.distance_m == pytest.approx(wall[0], abs=within_m), found
    assert abs(turn_deg(found.azimuth_deg, wall[1])) < within_deg, found


def in_band(responses, origin_sample, sample_rate=RATE):
    """The spectra [..., frequencies] of responses from 1 to 8 kHz in steps of 100 Hz, with the origin as time zero."""
    times_s = (np.arange(responses.shape[-1]) - origin_sample) / sample_rate
    return responses @ np.exp(-2j * np.pi * np.outer(times_s, np.arange(1000, 8001, 100)))


def difference_db(measured, true):
    """How much two results of `in_band` differ, apart from one delay and one gain, which a calibration may choose.

    Redelays the residual's energy in decibels relative to the signal's, and that delay in millimetres of path.
    """
    shifts_mm = np.arange(-400, 400, 0.25)
    delays = np.exp(2j * np.pi * np.outer(shifts_mm / 343_200, np.arange(1000, 8001, 100)))
    correlations = (delays @ (measured * true.conj()).reshape(-1, measured.shape[-1]).sum(0)).real
    explained = correlations.max() ** 2 / np.sum(np.abs(measured) ** 2) / np.sum(np.abs(true) ** 2)
    return 10 * np.log10(max(1 - explained, 1e-12)), shifts_mm[correlations.argmax()]
