"""Takes of healthy devices for false_alarms.py: a calibration, and measurements in every kind of place."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from simulators.box_rooms import FAMILIES, make_room
from simulators.designs import Design, draw_design
from simulators.homes import takes as home_takes
from simulators.homes.cabinets import CABINETS
from simulators.homes.store import Store
from simulators.imperfections import ImperfectBackend, ImperfectDevice
from simulators.noises import bark, disturbed, knock
from simulators.streams import track

from wallsense.base.arrays import Floats
from wallsense.calibration.procedure.guide import HAND_DEG, HAND_M
from wallsense.calibration.procedure.steps import OPEN, Step
from wallsense.drivers.cards.virtual.backend import VirtualLoudspeaker
from wallsense.drivers.cards.virtual.room import Boundary, Room, bare_walls
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.separation.turns import sweeps_in_turn
from wallsense.dsp.settings import SWEEP_S
from wallsense.dsp.sweep import TAIL_S
from wallsense.dsp.take import Take

WALL_M = 0.5  # distance to the wall during calibration
CORNER_M = (0.11, 0.25)  # range of distances to each wall of a tight corner
FOOT_M = (0.03, 0.1)  # range of heights of the woofer above a table
MUSIC_S = 4.0  # length of a take of music
STEREO_EVERY = 8  # one design in this many has two loudspeakers
# The measurements made with each design. "series" is three sweeps in one placement, and "music" plays music instead of
# the sweep.
PLACES = ("room", "corner", "table", "rough") * 3 + ("open", "series", "music")


@dataclass(frozen=True, eq=False)
class Measurement:
    """One take, or several of the same placement, and the kind of place in which they were made."""

    place: str
    heard: Take | list[Take]


@dataclass(frozen=True, eq=False)
class Series:
    """The takes of one design. One unit is calibrated, and each measurement is made by a different unit."""

    description: str
    geometry: DeviceModel
    calibration: dict[Step, Take]
    measurements: list[Measurement]


def drawn_series(seed: int, index: int) -> Series:
    """The takes of a random design in box rooms. The same arguments always give the same takes."""
    random = np.random.default_rng([seed, index])
    design = draw_design(random, stereo=index % STEREO_EVERY == STEREO_EVERY - 1)
    geometry = design.geometry()
    sweeps = sweeps_in_turn(geometry, SWEEP_S, -12.0)
    calibration = dict(_calibration_takes(design, sweeps, random))
    measurements = [Measurement(place, _measure(design, place, sweeps, random)) for place in PLACES]
    return Series(design.description, geometry, calibration, measurements)


def solved_series(folder: Path, cabinet: str, seed: int, units: int) -> Series:
    """The takes of a cabinet in the wave-solved homes of `folder`. `units` different units measure in each home."""
    store = Store(folder, CABINETS[cabinet])
    scenes = [store.load(file.stem) for file in sorted(store.folder.glob("*.json"))]
    steps = {step: scene for scene in scenes if (step := Step.named(scene.name))}
    calibration = {step: home_takes.record(store, steps[step], seed) for step in (OPEN, *steps)}
    measurements = [  # the scene's name seeds the unit, so each new name gives another unit
        Measurement("home", home_takes.record(store, replace(scene, name=f"{scene.name} {seed} {unit}")))
        for scene in scenes
        if not Step.named(scene.name)
        for unit in range(units)
    ]
    return Series(f"the {cabinet} cabinet", store.cabinet.geometry(), calibration, measurements)


def _calibration_takes(design: Design, sweeps: Floats, random: np.random.Generator) -> Iterator[tuple[Step, Take]]:
    """Yield each step with its take. The unit is on a stand in a large room, and is turned by hand."""
    card = _card(design.unit(random), Room(), random)
    around = {"floor": Boundary(random.uniform(0.9, 1.3), 0.8), "ceiling": Boundary(1.5, 0.9), "reverberation_s": 0.4}
    for step in (OPEN, *map(Step.before_wall, range(0, 360, 30))):
        walls = [] if step == OPEN else [random.normal((WALL_M, step.azimuth_deg), (HAND_M, HAND_DEG))]
        card.room = replace(bare_walls(*walls, reflectance=0.96), **around)
        yield step, Take(card.play_and_record(sweeps, TAIL_S), sweeps, card.device.sample_rate)


def _measure(design: Design, place: str, sweeps: Floats, random: np.random.Generator) -> Take | list[Take]:
    """Build a new unit of the design, and record it in a random room of the kind `place`."""
    room = make_room(FAMILIES.get(place, FAMILIES["room"]), random)
    if place == "corner":
        front_m, left_m = random.uniform(*CORNER_M, 2)
        room = replace(room, front=Boundary(front_m), left=Boundary(left_m), back=Boundary(random.uniform(2.5, 4.5)))
    if room.table:
        height_m = random.uniform(*FOOT_M) - design.loudspeakers[0].loudspeaker_m[2]
        room = replace(room, table=replace(room.table, distance_m=height_m))
    card = _card(design.unit(random), room, random)
    rate, played = card.device.sample_rate, sweeps
    if place == "music":
        played = track(None, rate, MUSIC_S, random, len(design.loudspeakers))[:, : round(MUSIC_S * rate)].squeeze()
    if place == "rough":
        card.noise_dbfs += 20
        card.drift_ppm, card.distortion = random.uniform(-80, 80), random.uniform(0.01, 0.03)
    if place == "series":
        return [Take(card.play_and_record(played, TAIL_S), played, rate) for _ in range(3)]
    recording = card.play_and_record(played, TAIL_S)
    if place == "rough":
        peak = np.abs(recording).max()
        for sound in (knock(rate, random), bark(rate, random)):
            amplitude, at_s = random.uniform(0.2, 1) * peak, random.uniform(0, played.shape[-1] / rate)
            recording = disturbed(recording, amplitude * sound, card.device, random, at_s)
    return Take(recording, played, rate)


def _card(unit: list[ImperfectDevice], room: Room, random: np.random.Generator) -> ImperfectBackend:
    """A sound card for the unit, with a gain that leaves as much headroom as the search for the level would."""
    gain_db = random.uniform(-18, -9)
    return ImperfectBackend(
        unit[0],
        room,
        latency_s=random.uniform(0.005, 0.15),
        gain_db=gain_db,
        noise_dbfs=gain_db - 70,
        distortion=0.003,
        seed=int(random.integers(2**32)),
        others=tuple(VirtualLoudspeaker(device, (output,)) for output, device in enumerate(unit[1:], 1)),
    )
