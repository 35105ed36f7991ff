"""Stereo devices in random box rooms. There are three layouts:

cabinet  One cabinet with a driver on each side.
single   The same cabinet with only its left driver.
pair     A speaker with one driver, and a partner elsewhere in the room that plays the other channel.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
from simulators.box_rooms import FAMILIES, TOLERANCE_DB, Scene, make_room
from simulators.imperfections import LOUDSPEAKERS, ImperfectBackend, ImperfectDevice
from simulators.streams import track

from wallsense.base.arrays import Floats
from wallsense.drivers.cards.virtual.backend import VirtualLoudspeaker
from wallsense.dsp.device import DeviceModel, Loudspeaker
from wallsense.dsp.geometry import heading
from wallsense.dsp.separation.turns import in_turn
from wallsense.dsp.sweep import TAIL_S, exponential_sweep
from wallsense.dsp.take import Take

RATE = ImperfectDevice().sample_rate
AIM_DEG = 70.0  # the cabinet's drivers face this far to the left and to the right
RADIUS_M = 0.055  # their distance from the cabinet's axis
PARTNER_APART_M = (1.0, 2.5)  # range of distances to the partner
PARTNER_DELAY_S = (0.0, 0.01)  # range of delays with which the partner plays
TAKE_S = 10.0  # length of a take of music


def _aimed(azimuth_deg: float) -> ImperfectDevice:
    """A device whose driver is on the side of the cabinet that faces `azimuth_deg`."""
    place_m = ImperfectDevice().loudspeaker_m + RADIUS_M * heading(azimuth_deg)
    return ImperfectDevice(loudspeaker_m=place_m, loudspeaker=replace(LOUDSPEAKERS["box"], axis_deg=azimuth_deg))


def _model(drivers: dict[str, ImperfectDevice], partner_outputs: tuple[int, ...]) -> DeviceModel:
    loudspeakers = [
        Loudspeaker(driver.loudspeaker_m, driver.model().loudspeaker.calibration, name, (output,))
        for output, (name, driver) in enumerate(drivers.items())
    ]
    return DeviceModel(RATE, ImperfectDevice().microphones_m, tuple(loudspeakers), partner_outputs, fed_separately=True)


DRIVERS = {
    "single": {"": _aimed(AIM_DEG)},
    "cabinet": {"left": _aimed(AIM_DEG), "right": _aimed(-AIM_DEG)},
    "pair": {"left": ImperfectDevice()},
}
MODELS = {layout: _model(drivers, (1,) if layout == "pair" else ()) for layout, drivers in DRIVERS.items()}


def played(
    layout: str, kind: str, path: Path | None, random: np.random.Generator, duration_s: float = TAKE_S
) -> Floats:
    """The excitation of the kind "sweeps" (one for each driver in turn), "stereo" or "mono".

    Music has the shape [2, samples], except that the layout "single" gets only the left channel, as [samples].
    """
    if kind == "sweeps":
        return in_turn(exponential_sweep(RATE), MODELS[layout])
    both = track(path, RATE, duration_s, random, 2)[:, : round(duration_s * RATE)]
    return both[0] if layout == "single" else both if kind == "stereo" else np.tile(both.mean(0), (2, 1))


def make_card(layout: str, random: np.random.Generator) -> ImperfectBackend:
    """A sound card for this layout in a random room.

    The capsules' errors and the partner's place and delay are random, and the models in MODELS do not include them.
    """
    seed, room = int(random.integers(2**32)), make_room(FAMILIES["room"], random)
    first, *rest = (replace(driver, tolerance_db=TOLERANCE_DB, seed=seed) for driver in DRIVERS[layout].values())
    others = [VirtualLoudspeaker(driver, (output,)) for output, driver in enumerate(rest, 1)]
    if layout == "pair":
        others.append(
            VirtualLoudspeaker(first, (1,), random.uniform(*PARTNER_APART_M), random.uniform(*PARTNER_DELAY_S))
        )
    latency_s = random.uniform(0.005, 0.15)
    return ImperfectBackend(first, room, latency_s, gain_db=-6, distortion=0.003, seed=seed, others=tuple(others))


def make_scene(layout: str, excitation: Floats, random: np.random.Generator) -> Scene:
    card = make_card(layout, random)
    take = Take(card.play_and_record(excitation, TAIL_S), excitation, RATE)
    return Scene(take, MODELS[layout], card.room.walls(), layout)
