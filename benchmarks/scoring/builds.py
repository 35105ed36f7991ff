"""Simulate takes, calibrations and the bass at the seats for the loudspeaker builds of simulators/builds.py.

This is the counterpart of scoring/seats.py for loudspeakers that consist of several point sources.
"""

from functools import lru_cache

import numpy as np
from scoring.seats import (
    DISTORTION,
    FREQUENCIES_HZ,
    GEOMETRY,
    NOISE_DBFS,
    SENSITIVITY,
    SWEEP,
    Placement,
    calibrated_by,
    turned,
)
from simulators.builds import ON_THE_FLOOR, Build, filtered
from simulators.imperfections import ImperfectBackend
from simulators.modal_rooms import RATE, ModalRoom

from wallsense.base.arrays import Floats
from wallsense.calibration.procedure.outcome import Outcome
from wallsense.dsp.sweep import TAIL_S
from wallsense.dsp.take import Take

SUBWOOFER_M = np.array([0.3, 1.9, 0.25])  # position in the room: on the floor, by the wall behind the loudspeaker


def record(room: ModalRoom, cone_m: Floats, build: Build, random: np.random.Generator, turn_deg: float = 0.0) -> Take:
    """A take of the build with its cone at `cone_m`, including rumble and distortion."""
    array_m = tuple(map(tuple, cone_m + turned(GEOMETRY.microphones_m - GEOMETRY.loudspeaker.position_m, turn_deg)))
    heard = sum(
        filtered(_responses(room, tuple(place_m), array_m), source.response)
        for source, place_m in zip(build.sources, _places_m(build, cone_m, turn_deg), strict=True)
    )
    card = ImperfectBackend(noise_dbfs=NOISE_DBFS, distortion=DISTORTION, seed=int(random.integers(2**32)))
    return Take(card.record(SENSITIVITY * filtered(heard, build.capsules), build.fed(SWEEP), TAIL_S), SWEEP, RATE)


def calibrated(build: Build, random: np.random.Generator, turns: int = 12) -> Outcome:
    """The outcome of calibrating the build, with `turns` takes in front of a wall."""
    return calibrated_by(lambda room, cone_m, turn_deg: record(room, cone_m, build, random, turn_deg), turns)


def seat_power(place: Placement, build: Build, turn_deg: float = 0.0) -> Floats:
    """The mean power at the seats at FREQUENCIES_HZ, as a ratio to the midrange.

    The build's free-field response is divided out, so that only the room's effect remains.
    """
    places_m = _places_m(build, place.source_m, turn_deg)
    pressure = sum(
        place.room.pressure(place_m, place.seats_m, FREQUENCIES_HZ) * source.response(1j * FREQUENCIES_HZ)
        for source, place_m in zip(build.sources, places_m, strict=True)
    )
    reference_power = place.room.midrange_power * build.free_field_power(places_m, FREQUENCIES_HZ)
    return np.mean(np.abs(pressure) ** 2, 0) / reference_power


def _places_m(build: Build, cone_m: Floats, turn_deg: float) -> Floats:
    """The positions of the build's sources in the room, as [sources, 3] in metres."""
    offsets_m = (source.offset_m for source in build.sources)
    return np.array(
        [SUBWOOFER_M if offset_m is ON_THE_FLOOR else cone_m + turned(offset_m, turn_deg) for offset_m in offsets_m]
    )


@lru_cache(maxsize=64)  # most builds have their cone in the same place, and so share these responses
def _responses(room: ModalRoom, source_m: tuple[float, ...], array_m: tuple[tuple[float, ...], ...]) -> Floats:
    """Impulse responses [microphones, samples] from a point source to the array."""
    heard = room.responses(np.array(source_m), np.array(array_m))
    return np.roll(heard, 200, 1).astype(np.float32)  # a delay, so that pre-ringing does not wrap to the end
