"""Random placements in rooms with known walls. They come in families, each of which adds one kind of difficulty."""

import math
import zlib
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from simulators.furnishing import Scatterer
from simulators.imperfections import LOUDSPEAKERS, ImperfectBackend, ImperfectDevice
from simulators.noises import bark, disturbed, knock

from wallsense.base.arrays import Floats
from wallsense.drivers.cards.virtual.acoustics import impulse_responses
from wallsense.drivers.cards.virtual.room import SIDES, Boundary, Room, Table
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.geometry import heading, ring
from wallsense.dsp.report import Wall
from wallsense.dsp.sweep import TAIL_S, exponential_sweep
from wallsense.dsp.take import Take

NEAR_M = (0.15, 2.0)  # range of distances to a near wall
TIGHT_CORNER_M = (0.15, 0.45)  # the range of distances to both walls of a tight corner
EVEN_WITHIN_M = 0.04  # those two distances differ by less than this
CLEAR_M = 2.3  # every other wall is at least this far away
TOLERANCE_DB = 0.5  # standard deviation of the capsules' sensitivity


@dataclass(frozen=True, slots=True)
class Family:
    """A kind of scene: the device, and the difficulties that surround it."""

    summary: str
    device: ImperfectDevice = field(default_factory=ImperfectDevice)
    angles: int = 36  # number of azimuths at which the profile gives the directivity
    near_walls: bool = True
    even_corner: bool = False  # whether it stands in a tight corner, about as far from one wall as from the other
    table: bool = False  # whether the device stands on a table, among small objects
    rough: bool = False  # whether the take has extra noise, clock drift, distortion, a knock and a bark
    skewed: bool = False  # whether the walls meet at angles other than 90°


@dataclass(frozen=True, slots=True, eq=False)
class Scene:
    """A take, the model with which to analyse it, and the true walls."""

    take: Take
    model: DeviceModel
    walls: tuple[Wall, ...]  # every wall of the room, however far away
    description: str


def _device(loudspeaker: str = "box", **changes: Any) -> ImperfectDevice:
    return ImperfectDevice(loudspeaker=LOUDSPEAKERS[loudspeaker], **changes)


FAMILIES = {
    "room": Family("a box room with floor, ceiling, dull walls and reverberation"),
    "table": Family("on a table, with objects nearby", table=True),
    "rough": Family("table, with 20 dB more noise, drift, distortion, a knock and a bark", table=True, rough=True),
    "even-corner": Family("in a tight corner, whose two echoes arrive together", even_corner=True),
    "open": Family("no wall within 2.3 m; on a table half of the time", near_walls=False),
    "directional": Family("room, with a loudspeaker whose rear is 20 to 35 dB down", _device("directional")),
    "asymmetric": Family("room, with a loudspeaker aimed 25° aside and its tweeter offset", _device("asymmetric")),
    "omni": Family("room, with a loudspeaker that radiates alike in all directions", _device("omni")),
    "housed": Family("room, with capsules on a housing that the profile omits", _device(housing=True)),
    "12-angles": Family("room, with the directivity known every 30°", angles=12),
    "4-mic-16k": Family(
        "room, 4 microphones at 32 mm, 16 kHz", _device(microphones_m=ring(4, 0.032), sample_rate=16_000)
    ),
    "8-mic-44k": Family(
        "room, 8 microphones at 52 mm, clockwise, 44.1 kHz",
        _device(microphones_m=ring(8, 0.0525)[::-1], sample_rate=44_100),
    ),
    "offset": Family(
        "room, 7 microphones with one at the centre, the loudspeaker 6 cm in front",
        _device(microphones_m=np.vstack([np.zeros(3), ring(6, 0.043)]), loudspeaker_m=np.array([0.06, 0.0, -0.05])),
    ),
    "skewed": Family("pyroomacoustics: four or five walls, none square, with floor and ceiling", skewed=True),
}


def make_scene(name: str, seed: int, index: int) -> Scene:
    """A random scene of the family `name`. The same three arguments always give the same scene."""
    family = FAMILIES[name]
    random = np.random.default_rng([zlib.crc32(name.encode()), seed, index])
    # The profile describes the design and not this unit, so it lacks the capsules' deviations and their housing.
    model = replace(family.device, housing=False).model(family.angles)
    device = replace(family.device, tolerance_db=TOLERANCE_DB, seed=int(random.integers(2**32)))
    room = make_room(family, random)
    if family.skewed:
        from simulators.skewed_rooms import skewed_room

        responses, walls = skewed_room(device, room, random)
    else:
        responses, walls = impulse_responses(device, room), room.walls()
    return Scene(_take(device, responses, family.rough, random), model, walls, _describe(room, family))


def make_room(family: Family, random: np.random.Generator) -> Room:
    """A random box room around the device, turned by a random angle."""

    def wall(distance_m: float) -> Boundary:
        dull_above_hz = random.uniform(2500, 10_000) if random.random() < 0.4 else math.inf
        return Boundary(distance_m, random.uniform(0.6, 0.97), dull_above_hz)

    # The near walls form a single wall, a corner or an alcove. Their distances are log-uniform.
    near_count = random.choice([1, 2, 3], p=[0.35, 0.55, 0.1]) if family.near_walls else 0
    distances_m = [*np.exp(random.uniform(*np.log(NEAR_M), near_count)), *random.uniform(CLEAR_M, 4.5, 4 - near_count)]
    if near_count == 3:
        distances_m[2] = random.uniform(0.8, NEAR_M[1])
    if family.even_corner:
        distances_m[:2] = random.uniform(*TIGHT_CORNER_M) + random.uniform(0, EVEN_WITHIN_M, 2)
    sides: dict[str, Any] = {name: wall(float(distance_m)) for name, distance_m in zip(SIDES, distances_m, strict=True)}
    floor_m = random.uniform(0.5, 1.3)
    room = Room(
        floor=Boundary(floor_m, random.uniform(0.5, 0.95), random.choice([3000, math.inf])),
        ceiling=Boundary(random.uniform(2.4, 3.0) - floor_m, random.uniform(0.8, 0.95)),
        turn_deg=random.uniform(0, 360),
        reverberation_s=random.uniform(0.3, 0.6),
        temperature_c=random.uniform(16, 25),
        **sides,
    )
    if family.table or (not family.near_walls and random.random() < 0.5):
        table = Table(random.uniform(0.13, 0.22), random.uniform(0.25, 0.6), random.uniform(0.8, 0.97))
        return replace(room, table=table, scatterers=_scatterers(distances_m, random))
    return room


def _scatterers(distances_m: list[float], random: np.random.Generator) -> tuple[Scatterer, ...]:
    """One to four small objects, 0.2 to 0.9 m from the device and inside the walls at `distances_m`."""
    scatterers: list[Scatterer] = []
    count = random.integers(1, 5)
    while len(scatterers) < count:
        x, y, _ = random.uniform(0.2, 0.9) * heading(random.uniform(0, 360))
        radius_m = random.uniform(0.02, 0.06)
        if np.all(np.array([x, y, -x, -y]) + radius_m < distances_m):
            scatterers.append(Scatterer((x, y, random.uniform(-0.1, 0.15)), radius_m))
    return tuple(scatterers)


def _take(device: ImperfectDevice, responses: Floats, rough: bool, random: np.random.Generator) -> Take:
    """Record a sweep through impulse responses [microphones, samples], with a random gain and latency."""
    rate, gain_db = device.sample_rate, random.uniform(-12, 0)
    backend = ImperfectBackend(
        device,
        latency_s=random.uniform(0.005, 0.15),
        gain_db=gain_db,
        noise_dbfs=gain_db + (-50 if rough else -70),
        drift_ppm=random.uniform(-80, 80) if rough else 0.0,
        distortion=random.uniform(0.01, 0.03) if rough else 0.001,
        seed=int(random.integers(2**32)),
    )
    sweep = exponential_sweep(rate)
    recording = backend.record(responses, sweep, TAIL_S)
    if rough:
        peak = np.abs(recording).max()
        for sound in (knock(rate, random), bark(rate, random)):
            amplitude, at_s = random.uniform(0.2, 1) * peak, random.uniform(0, len(sweep) / rate)
            recording = disturbed(recording, amplitude * sound, device, random, at_s)
    return Take(recording, sweep, rate)


def _describe(room: Room, family: Family) -> str:
    """The room's level surfaces, temperature and dull near walls, as text for the list of failures."""
    dull = [
        f"{side.distance_m:.2f} m above {side.dull_above_hz:.0f} Hz"
        for side in (getattr(room, name) for name in SIDES)
        if math.isfinite(side.dull_above_hz) and side.distance_m < CLEAR_M and not family.skewed
    ]
    levels = [
        f"{name} {level.distance_m:.2f} m" for name in ("table", "floor", "ceiling") if (level := getattr(room, name))
    ]
    return ", ".join([*levels, f"{room.temperature_c:.0f} °C", *(f"dull at {wall}" for wall in dull)])
