"""A loudspeaker of any build, calibrated and placed in rooms with modes, and the bass at their seats."""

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

SUBWOOFER_M = np.array([0.3, 1.9, 0.25])  # on the floor, by the wall that the loudspeaker stands at


def record(room: ModalRoom, cone_m: Floats, build: Build, random: np.random.Generator, turn_deg: float = 0.0) -> Take:
    """With rumble and distortion."""
    array_m = tuple(map(tuple, cone_m + turned(GEOMETRY.microphones_m - GEOMETRY.loudspeaker.position_m, turn_deg)))
    heard = sum(
        filtered(_responses(room, tuple(place_m), array_m), source.response)
        for source, place_m in zip(build.sources, _places_m(build, cone_m, turn_deg), strict=True)
    )
    card = ImperfectBackend(noise_dbfs=NOISE_DBFS, distortion=DISTORTION, seed=int(random.integers(2**32)))
    return Take(card.record(SENSITIVITY * filtered(heard, build.capsules), build.fed(SWEEP), TAIL_S), SWEEP, RATE)


def calibrated(build: Build, random: np.random.Generator, turns: int = 12) -> Outcome:
    return calibrated_by(lambda room, cone_m, turn_deg: record(room, cone_m, build, random, turn_deg), turns)


def seat_power(place: Placement, build: Build, turn_deg: float = 0.0) -> Floats:
    """At FREQUENCIES_HZ, against the midrange. The build's own response in free field is left out."""
    places_m = _places_m(build, place.source_m, turn_deg)
    pressure = sum(
        place.room.pressure(place_m, place.seats_m, FREQUENCIES_HZ) * source.response(1j * FREQUENCIES_HZ)
        for source, place_m in zip(build.sources, places_m, strict=True)
    )
    even = place.room.midrange_power * build.free_field_power(places_m, FREQUENCIES_HZ)
    return np.mean(np.abs(pressure) ** 2, 0) / even


def _places_m(build: Build, cone_m: Floats, turn_deg: float) -> Floats:
    """[sources, 3], in the room."""
    offsets_m = (one.offset_m for one in build.sources)
    return np.array([SUBWOOFER_M if one is ON_THE_FLOOR else cone_m + turned(one, turn_deg) for one in offsets_m])


@lru_cache(maxsize=64)  # builds share their cone's place
def _responses(room: ModalRoom, source_m: tuple[float, ...], array_m: tuple[tuple[float, ...], ...]) -> Floats:
    heard = room.responses(np.array(source_m), np.array(array_m))
    return np.roll(heard, 200, 1).astype(np.float32)  # so that the pulse's lead comes first
