"""The loudspeakers that stand in the furnished homes. Each is rigid, with its array on top, in the device's frame."""

from dataclasses import dataclass

import numpy as np
from simulators.waves.solids import Solid, box, rotation

from wallsense.dsp.arrays import Floats
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.geometry import heading, ring

SAMPLE_RATE = 48_000
FRONT, REAR = "front", "rear"


@dataclass(frozen=True, eq=False)
class Driver:
    points_m: Floats  # [n, 3] on the cabinet's surface, which all move alike
    resonance_hz: float
    quality: float

    @property
    def position_m(self) -> Floats:
        return self.points_m.mean(0).round(4)


@dataclass(frozen=True, eq=False)
class Cabinet:
    name: str
    body: Solid
    microphones_m: Floats
    drivers: dict[str, Driver]

    @property
    def height_m(self) -> float:
        return 2 * float(self.body.half_size_m[2])

    def reach_m(self, azimuth_deg: float) -> float:
        """How far from the array's centre a wall in this direction would touch the cabinet."""
        radius_m = self.body.plan_radius_m
        return float(np.abs(heading(azimuth_deg)) @ (self.body.half_size_m - radius_m)) + radius_m

    def geometry(self, driver: str = FRONT) -> DeviceModel:
        """What its owner would write into a profile."""
        return DeviceModel(SAMPLE_RATE, self.microphones_m, self.drivers[driver].position_m)


def cone(x_m: float, z_m: float, radius_m: float) -> Floats:
    """A disc that faces along x, evenly covered by rings of points."""
    rings = [ring(6 * index + 3, radius_m * (index + 0.5) / 8) for index in range(8)]
    return np.vstack(rings) @ rotation(1, 90) + [x_m, 0, z_m]


BOX = Cabinet(
    "box",
    box("cabinet", (-0.07, 0.07), (-0.055, 0.055), (-0.19, 0), plan_radius_m=0.008),
    ring(6, 0.036),
    {FRONT: Driver(cone(0.07, -0.085, 0.02), 95.0, 0.9), REAR: Driver(cone(-0.07, -0.085, 0.02), 95.0, 0.9)},
)
ROUND = Cabinet(
    "round",
    box("cabinet", (-0.068, 0.068), (-0.068, 0.068), (-0.08, 0), plan_radius_m=0.068, edge_radius_m=0.01),
    ring(4, 0.045) @ rotation(2, 45).T,
    {FRONT: Driver(np.vstack([ring(96, 0.068) - [0, 0, z_m] for z_m in (0.06, 0.064, 0.068)]), 125.0, 1.1)},
)
CABINETS = {cabinet.name: cabinet for cabinet in (BOX, ROUND)}
